"""``python -m planktide``."""

import sys

from planktide.cli import main

if __name__ == "__main__":
    sys.exit(main())
