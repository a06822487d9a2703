"""Limits on the size of a file. Each is far above real use, and is checked before the memory is asked for."""

from crjax.core.errors import DataError

MAX_CELLS = 500_000_000
MAX_SHEET_CELLS = 100_000_000
MAX_COLUMNS = 20_000
MAX_FILE_BYTES = 2**30


def check_bytes(size: int) -> None:
    """Refuse a file that is too large, as it is or once unpacked."""
    if size > MAX_FILE_BYTES:
        raise DataError(
            f"It is larger than the limit of {MAX_FILE_BYTES:,} bytes. Export only the columns that you need, "
            "or read it yourself and pass the table."
        )


def check_cells(rows: int, columns: int, limit: int) -> None:
    """Refuse a file that says that it has too many cells."""
    if rows * columns > limit:
        raise DataError(
            f"It spans {rows:,} rows and {columns:,} columns, and the limit is {limit:,} cells. "
            "Export only the columns that you need, or read it yourself and pass the table."
        )
