"""Limits on the size of the input. Each is far above real use, and is checked before the memory is asked for."""

from crjax.core.errors import DataError

MAX_CAUSES = 100
MAX_LABELS = 10_000
MAX_CATEGORIES = 200
MAX_TERMS = 500
MAX_CELLS = 500_000_000
MAX_SHEET_CELLS = 100_000_000
MAX_COLUMNS = 20_000
MAX_FILE_BYTES = 2**30


def check_distinct(name: str, distinct: int, limit: int, what: str, *, rows: int | None = None) -> None:
    """Refuse a column with more than `limit` values or, given its `rows`, with nearly one value to each row."""
    if distinct > limit:
        reason = f"and the limit is {limit:,}"
    elif rows is not None and distinct > max(20, 0.9 * rows):
        reason = f"in only {rows:,} rows"
    else:
        return
    raise DataError(
        f"Column {name!r} has {distinct:,} different {what}, {reason}. Is it an identifier or a measurement? "
        "Name another column, or merge its values into fewer groups."
    )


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
            "Export only the part that you need."
        )


def check_design(rows: int, terms: int) -> None:
    """Refuse a design matrix that is too wide or too large."""
    if terms > MAX_TERMS or rows * terms > MAX_CELLS:
        raise DataError(
            f"The formula expands to {terms:,} terms on {rows:,} rows; the limits are {MAX_TERMS} terms and "
            f"{MAX_CELLS:,} cells. Use fewer categories or interactions."
        )
