"""`python -m crjax`."""

from crjax.cli import process

if __name__ == "__main__":
    process()
