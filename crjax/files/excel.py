"""Excel and OpenDocument workbooks, read as their sheets are shown."""

from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.errors import DataError, warn
from crjax.files.cells import choices, key_of, listing, text_of
from crjax.files.clocks import durations_to_days
from crjax.files.grid import TOP_ROWS, build_table, find_header
from crjax.files.libraries import library
from crjax.files.limits import MAX_SHEET_CELLS, check_cells
from crjax.files.notation import Notation
from crjax.files.provenance import SHEET_ROW
from crjax.files.sheet_marks import Marks, check_workbook, read_marks

Grid = list[list[Any]]
_UNCALCULATED = "#FORMULA!"


def read_excel(path: Path, sheet: str | int | None, header: int | bool | None, notation: Notation) -> pd.DataFrame:
    """One sheet of a workbook as a table, with a warning wherever its author may see something else."""
    with library("python_calamine", "excel", "Excel") as calamine, path.open("rb") as file:
        check_workbook(path)
        book = calamine.CalamineWorkbook.from_filelike(file)
        page, marks = _choose_sheet(book, path, sheet)
        grid = page.to_python(skip_empty_area=False)
    _show_error_values(grid, marks)
    # Empty rows are found before merged cells are filled, so that a record two rows tall is not counted twice.
    filled = [position for position, row in enumerate(grid) if any(str(cell).strip() for cell in row)]
    _fill_down(grid, marks, set(filled))
    header_row = find_header([[text_of(cell) for cell in row] for row in grid[: TOP_ROWS + (header or 0)]], header)
    names = (
        None if header_row is None else [cell if isinstance(cell, str) else text_of(cell) for cell in grid[header_row]]
    )
    body = [position for position in filled if header_row is None or position > header_row]
    _warn_of_surprises(grid, marks, body)
    durations = durations_to_days(grid, body, path, book.sheet_names.index(page.name))
    rows = [grid[position] for position in body]
    cells = [[cell if type(cell) in (str, int, float) else text_of(cell) for cell in row] for row in rows]
    return build_table(names, cells, pd.Index(body, name=SHEET_ROW) + 1, notation, days=durations)


def _choose_sheet(book: Any, path: Path, sheet: str | int | None) -> tuple[Any, Marks]:
    """The sheet that `sheet` names or numbers, and its marks. By default it is the first visible one with cells."""
    names: list[str] = book.sheet_names
    worksheets = [
        index for index, metadata in enumerate(book.sheets_metadata) if str(metadata.typ).endswith("WorkSheet")
    ]
    # Merged cells come from `read_marks`. python-calamine 0.12 warns unless it is told whether to load them too, and
    # 0.11 does not take the keyword.
    takes_keyword = "load_merged_cells" in signature(book.get_sheet_by_index).parameters
    load_options = {"load_merged_cells": False} if takes_keyword else {}

    def load(index: int) -> tuple[Any, Marks]:
        try:
            marks = read_marks(path, index)
        except (LookupError, ValueError, SyntaxError) as error:  # calamine forgives more than an XML parser does
            marks = Marks()
            warn(
                f"The sheet {names[index]!r} is malformed ({error}), so its error values, such as #N/A, and its merged "
                "cells are read as blanks."
            )
        # A sheet is loaded as a full rectangle, so one stray cell in a far corner could take all the memory.
        check_cells(marks.height, marks.width, MAX_SHEET_CELLS)
        return book.get_sheet_by_index(index, **load_options), marks

    if sheet is not None:
        named = [index for index, name in enumerate(names) if isinstance(sheet, str) and key_of(name) == key_of(sheet)]
        exact = [index for index in named if names[index] == sheet]
        matches = exact or named or [index for index in range(len(names)) if index == key_of(sheet)]
        if not matches:
            raise DataError(f"There is no sheet {sheet!r}. {choices(sheet, names, 'sheets, numbered from 0,')}")
        if matches[0] not in worksheets:
            raise DataError(
                f"The sheet {names[matches[0]]!r} is a chart or a macro. Choose a sheet that has cells, with sheet=."
            )
        return load(matches[0])

    visible = [index for index in worksheets if str(book.sheets_metadata[index].visible).endswith(".Visible")]
    for indices in (visible, [index for index in worksheets if index not in visible]):
        loaded = ((page, marks) for page, marks in map(load, indices) if page.height)
        if first := next(loaded, None):
            filled = [first[0].name, *(page.name for page, _ in loaded)]
            if len(filled) > 1:
                warn(f"The workbook has the sheets {listing(filled)}. The first was read; choose one with sheet=.")
            if indices is not visible:
                warn(f"No visible sheet has any cells, so the hidden sheet {filled[0]!r} was read.")
            return first
    raise DataError("There is no table in it: it is empty.")


def _show_error_values(grid: Grid, marks: Marks) -> None:
    """Write each error value, such as #REF!, into its cell as a CSV file has it. Calamine leaves such cells blank."""
    texts = marks.error_values | dict.fromkeys(marks.uncalculated, _UNCALCULATED)
    if not texts:
        return
    height = max(len(grid), 1 + max(row for row, _ in texts))
    width = max(len(grid[0]) if grid else 0, 1 + max(column for _, column in texts))
    check_cells(height, width, MAX_SHEET_CELLS)
    grid += [[] for _ in range(height - len(grid))]
    for cells in grid:
        cells += [""] * (width - len(cells))
    for (row, column), text in texts.items():
        grid[row][column] = text


def _fill_down(grid: Grid, marks: Marks, filled: set[int]) -> None:
    """Copy the value of a cell that is merged down a column into each of the `filled` rows beside it."""
    for first, last, column, _ in marks.merged:
        for row in range(first + 1, min(last + 1, len(grid))):
            if row in filled and column < len(grid[row]) and grid[row][column] == "":
                grid[row][column] = grid[first][column]


def _warn_of_surprises(grid: Grid, marks: Marks, body: list[int]) -> None:
    """Warn where the table that is read may not be the one that its author sees."""
    if not body:
        return
    body_rows = np.array(body)
    if formulas := [_cell(*position) for position in marks.uncalculated]:
        warn(
            f"The workbook has no results for the formulas in {listing(formulas)}, which are read as {_UNCALCULATED}. "
            "Open it in a spreadsheet program, recalculate, and save it."
        )
    hidden_spans = (
        body_rows[slice(*np.searchsorted(body_rows, [span.start, span.stop]))] for span in marks.hidden_rows
    )
    if rows := [row + 1 for hidden in hidden_spans for row in hidden.tolist()]:
        warn(f"Rows that are hidden or filtered out were read too: {listing(rows)}. To leave them out, delete them.")
    columns = [column for span in marks.hidden_columns for column in range(span.start, min(span.stop, len(grid[0])))]
    if letters := [_letters(column) for column in columns if any(grid[row][column] != "" for row in body)]:
        warn(f"Columns that are hidden were read too: {listing(letters)}.")
    in_body = set(body)
    across = [
        f"{_cell(first, left)}:{_cell(last, right)}"
        for first, last, left, right in marks.merged
        if first in in_body and left < min(right, len(grid[0]) - 1) and grid[first][left] != ""
    ]
    if across:
        warn(f"The cells {listing(across)} are merged across columns. Only the first column was given the value.")


def _letters(column: int) -> str:
    """A column's name in a spreadsheet: A for 0, and AA for 26."""
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(65 + column % 26)


def _cell(row: int, column: int) -> str:
    return f"{_letters(column)}{row + 1}"
