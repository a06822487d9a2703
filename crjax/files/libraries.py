"""The optional libraries that read binary files."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from crjax.core.errors import DataError


@contextmanager
def library(module: str, extra: str, form: str) -> Iterator[Any]:
    """Import the optional `module` that reads `form` files, and turn its complaints about a file into DataErrors."""
    try:
        imported = importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        raise DataError(f"Reading {form} files needs the extra crjax[{extra}]: pip install {package}") from error
    try:
        yield imported
    except (DataError, Warning):
        raise
    except BaseException as error:
        # Each library has its own exceptions for a damaged file, and a Rust library's panic is not even an Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise DataError(f"It is not a readable {form} file ({error}). Export it again, or save it as CSV.") from error
