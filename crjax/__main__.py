"""`python -m crjax`."""

import sys

from crjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
