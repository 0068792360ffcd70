"""``python -m planktide``."""

import sys

from planktide.cli import console

if __name__ == "__main__":
    sys.exit(console())
