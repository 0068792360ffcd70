"""The version, in a file of its own so that any part of the package can import it.

The first change after a release raises it, and begins a section of CHANGELOG.md.
"""

__version__ = "0.4.0"
