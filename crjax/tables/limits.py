"""Limits on the size of a table. Each is far above real use, and is checked before the memory is asked for."""

from crjax.core.errors import DataError
from crjax.files.limits import MAX_CELLS

MAX_CAUSES = 100
MAX_LABELS = 10_000
MAX_CATEGORIES = 200
MAX_TERMS = 500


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


def check_design(rows: int, terms: int) -> None:
    """Refuse a design matrix that is too wide or too large."""
    if terms > MAX_TERMS or rows * terms > MAX_CELLS:
        raise DataError(
            f"The formula expands to {terms:,} terms on {rows:,} rows; the limits are {MAX_TERMS} terms and "
            f"{MAX_CELLS:,} cells. Use fewer categories or interactions."
        )
