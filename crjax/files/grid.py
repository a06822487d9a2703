"""From a grid of cells, as text files and spreadsheets have, to a table with names and types."""

import re
from collections.abc import Container, Sequence
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.errors import DataError, warn
from crjax.files.cells import BLANKS, clean, listing, value_of
from crjax.files.limits import MAX_COLUMNS
from crjax.files.notation import Notation, parse_numbers, twin_spellings
from crjax.files.provenance import SOURCE, TWINS, Source

TOP_ROWS = 200  # rows that are looked at to find the header and the separator
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
_DATUM = re.compile(r"[-+]?[\d.,/: -]*\d")  # a number, date or time, which is unlikely to be a column's name


def find_header(rows: Sequence[Sequence[str]], header: int | bool | None) -> int | None:
    """The position of the row of names, below any title. None if `header` is False."""
    if header is False:
        return None
    if header is not None:
        if header >= len(rows) or not any(map(str.strip, rows[header])):
            raise DataError(f"header={header} points at an empty line. Give the number of lines above the names.")
        return header
    filled = {position: [cell for cell in map(str.strip, row) if cell] for position, row in enumerate(rows)}
    filled = {position: cells for position, cells in filled.items() if cells}
    if not filled:
        raise DataError("There is no table in it: it is empty.")
    most_cells = max(map(len, filled.values()))
    well_filled = [position for position, cells in filled.items() if 2 * len(cells) > most_cells]

    def count_data(position: int) -> int:
        return sum(bool(_DATUM.fullmatch(cell)) for cell in filled[position])

    header_row = well_filled[0]
    for position in well_filled[1:]:  # a title can have several cells, but the names below it have more
        if len(filled[position]) > len(filled[header_row]) and not count_data(position):
            header_row = position
        elif len(filled[position]) > len(filled[header_row]) or len(filled[header_row]) >= most_cells - 1:
            break
    if 2 * count_data(header_row) > len(filled[header_row]):
        raise DataError(
            f"Line {header_row + 1} ({listing(filled[header_row], most=4)}) looks like data, not column names. Add a "
            f"line of names; or give header={header_row} if these are the names, or header=False to call them "
            "column1, column2, ..."
        )
    return header_row


def build_table(
    names: Sequence[str] | None,
    rows: Sequence[Sequence[Any]],
    row_numbers: pd.Index,
    notation: Notation,
    *,
    days: Container[int] = (),
) -> pd.DataFrame:
    """Type each column, and leave out nameless empty ones. Cells are text, or stored numbers.

    `row_numbers` are the rows' numbers in the file, and `days` the positions of the columns that hold durations.
    """
    if not rows:
        raise DataError("The table has no rows below its header.")
    width = len(rows[0])
    if width > MAX_COLUMNS:
        raise DataError(f"The table has {width:,} columns, and the limit is {MAX_COLUMNS:,}. Keep those you need.")
    written_names = [clean(name) for name in names or [""] * width]
    titles = [name or f"column{index + 1}" for index, name in enumerate(written_names)]
    cells = np.array(rows, dtype=object).T
    if _ends_in_total(cells):
        warn(f"The last row ({listing(filter(None, cells[:, -1]), most=3)}) was taken for a total, and left out.")
        cells = cells[:, :-1]
    numbers = parse_numbers(titles, list(cells), notation)
    columns = [parse_text(column) if parsed is None else parsed for column, parsed in zip(cells, numbers, strict=True)]
    kept = [index for index in range(width) if written_names[index] or not pd.isna(columns[index]).all()]
    durations = {index: _from_days(numbers[index]) for index in kept if index in days and numbers[index] is not None}
    frame = pd.DataFrame({index: durations.get(index, columns[index]) for index in kept})
    frame = frame.set_axis([titles[index] for index in kept], axis=1)
    spellings = {}
    for position, index in enumerate(kept):  # a column has an index in the file, and a position in the table
        if (parsed := numbers[index]) is not None and (twins := twin_spellings(cells[index], parsed)):
            spellings[position], frame.attrs.setdefault(TWINS, {})[titles[index]] = twins
    if kept:
        frame.attrs[SOURCE] = Source.of(frame, row_numbers[: len(frame)], spellings)
    return frame


def _from_days(days: Any) -> np.ndarray:
    """Numbers of days as timedeltas, to the microsecond."""
    return np.round(days * 86_400e6).astype("timedelta64[us]")


def _ends_in_total(cells: np.ndarray) -> bool:
    """Whether the last row starts with a word such as "Total", in a column that has no other like it."""
    column = next((column for column in cells if str(column[-1]).strip()), None)
    if column is None or len(column) < 3 or not _TOTAL.fullmatch(clean(str(column[-1]))):
        return False
    is_sparse = any(not str(cell).strip() for cell in cells[:, -1])
    return column[-1] not in column[:-1] and (is_sparse or not isinstance(value_of(column[0]), str))


def parse_text(cells: Any) -> pd.Series:
    """A column of labels, trimmed and with blanks missing; as booleans, if it has only TRUE and FALSE."""
    codes, distinct = pd.factorize(cells)
    texts = [clean(cell) if isinstance(cell, str) else str(value_of(cell)) for cell in distinct]
    values = [None if text.lower() in BLANKS else text for text in texts]
    if {text.lower() for text in values if text is not None} <= {"true", "false"}:
        flags = pd.array([None if text is None else text.lower() == "true" for text in values], dtype="boolean")
        column = pd.Series(flags.take(codes, allow_fill=True))
        return column if column.hasnans else column.astype(bool)
    return pd.Series(np.array([*values, None], dtype=object)[codes].tolist())
