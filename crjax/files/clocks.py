"""Reading the durations in a spreadsheet.

A duration is stored as a number of days. Under a clock's format, such as h:mm, calamine turns a day or more into a date
early in the calendar, gives 59.5 and 60.5 the same date, and drops a minus sign. So this module reads the stored
numbers from the workbook itself.
"""

import datetime
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from crjax.core.errors import DataError
from crjax.files.cells import BLANKS, clean, value_of
from crjax.files.workbook_parts import Records, cells_of, elements, is_zipped, xls_parts, xlsb_records, zipped_parts

Number = tuple[int, int, int, float]  # a cell's row, column, style and value
# The number of each style's format; and, by number, the codes of the formats that the workbook defines.
Styles = tuple[list[int], dict[int, str]]

_DAY = datetime.timedelta(days=1)
_LAST_YEAR = 1930  # a later date that is shown as a clock is a moment, and not a duration of over 30 years
_CLOCKS = {18, 19, 20, 21, 32, 33, 45, 47}  # Excel's built-in formats that show only hours, minutes and seconds
# The parts of a format's code whose letters are not fields of a date or time.
_NOT_SHOWN = re.compile(r'"[^"]*"|\\.|\[[^]]*\]|AM/PM', re.IGNORECASE)
_ISO = re.compile(r"(-?)P(?:(\d+)D)?T(\d+)H(\d+)M(\d+(?:\.\d+)?)S")  # as OpenDocument stores a day or more


def durations_to_days(grid: list[list[Any]], body: list[int], path: Path, position: int) -> list[int]:
    """Turn the durations in the `body` rows of the sheet at `position` into numbers of days, in place.

    The result lists the columns that hold only durations and blanks, apart from any word in the last row, such as
    "Total".
    """
    stored = cache(lambda: _numbers_shown_as_clocks(path, position))
    duration_columns = []
    for column in range(len(grid[0]) if body else 0):
        cells = {row: grid[row][column] for row in body}
        kinds = set(map(type, cells.values()))
        days = {row: length for row, cell in cells.items() if (length := _elapsed(cell)) is not None}
        if kinds & {datetime.time, datetime.date, datetime.datetime}:
            others = {row: cell for row, cell in cells.items() if row not in days and not _is_blank(cell)}
            clocks = _clocks(others, column, stored)
            if days or not all(0 <= length < 1 for length in clocks.values()):  # otherwise, times of day
                days |= clocks
        for row, length in days.items():
            grid[row][column] = length
        other_rows = [row for row, cell in cells.items() if row not in days and not _is_blank(cell)]
        ends_in_word = other_rows == body[-1:] and isinstance(value_of(cells[body[-1]]), str)
        if days and (not other_rows or ends_in_word):
            duration_columns.append(column)
    return duration_columns


def _is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and clean(cell).lower() in BLANKS


def _elapsed(cell: Any) -> float | None:
    """The number of days in a cell that can only be a duration, and None for any other cell."""
    if isinstance(cell, datetime.timedelta):
        return cell / _DAY
    if not (isinstance(cell, str) and (match := _ISO.fullmatch(cell))):
        return None
    days, hours, minutes, seconds = (float(part or 0) for part in match.groups()[1:])
    return (-1 if match[1] else 1) * (days + (3600 * hours + 60 * minutes + seconds) / 86_400)


def _clocks(cells: dict[int, Any], column: int, stored: Callable[[], dict[tuple[int, int], float]]) -> dict[int, float]:
    """By row, the days in each of a column's cells that is shown as a clock. It is empty if any is a real date."""
    if any(isinstance(cell, datetime.date) and cell.year > _LAST_YEAR for cell in cells.values()):
        return {}
    days = {}
    for row, cell in cells.items():
        if isinstance(cell, datetime.time | datetime.date) and (row, column) in stored():
            days[row] = stored()[row, column]
        elif isinstance(cell, datetime.time):
            days[row] = (datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min) / _DAY
    return days


def _numbers_shown_as_clocks(path: Path, position: int) -> dict[tuple[int, int], float]:
    """The stored number of each cell whose format shows only a clock, by its row and column."""
    with suppress(ImportError):  # `read_marks` has already warned that olefile is missing
        try:
            (formats, codes), numbers = _styles_and_numbers(path, position)
            clocks = {style for style, number in enumerate(formats) if _is_clock(number, codes.get(number))}
            return {(row, column): value for row, column, style, value in numbers if style in clocks} if clocks else {}
        except (LookupError, ValueError, SyntaxError, struct.error) as error:
            raise DataError(
                f"The sheet is malformed ({error}), so its durations cannot be told from dates. Open it in a "
                "spreadsheet program, and save it again."
            ) from error
    return {}


def _is_clock(number: int, code: str | None) -> bool:
    """Whether a format shows a time without a date. A built-in format has a `number` but no `code`."""
    if code is None:
        return number in _CLOCKS
    letters = set(_NOT_SHOWN.sub("", code).lower())
    return bool(letters & set("hs")) and not letters & set("dy")


def _styles_and_numbers(path: Path, position: int) -> tuple[Styles, Iterator[Number]]:
    if not is_zipped(path):
        book, sheet = xls_parts(path, position)
        return _xls_styles(book), _xls_numbers(sheet)
    parts = zipped_parts(path, position)
    if not parts.styles:
        return ([], {}), iter(())
    if parts.form == "xlsb":
        return _xlsb_styles(xlsb_records(parts.styles)), _xlsb_numbers(xlsb_records(parts.sheet))
    return _xlsx_styles(parts.styles), _xlsx_numbers(parts.sheet)


def _xlsx_styles(xml: bytes) -> Styles:
    root = ElementTree.fromstring(xml)
    codes = {
        int(element.attrib["numFmtId"]): element.get("formatCode", "") for element in root.iterfind("{*}numFmts/*")
    }
    return [int(element.get("numFmtId", 0)) for element in root.iterfind("{*}cellXfs/*")], codes


def _xlsx_numbers(xml: bytes) -> Iterator[Number]:
    row = -1
    for element in (element for name, element in elements(xml) if name == "row"):
        row = int(element.get("r", row + 2)) - 1
        for column, cell in cells_of(element):
            if cell.get("t", "n") == "n" and (value := cell.findtext("{*}v")):
                yield row, column, int(cell.get("s", 0)), float(value)


def _xlsb_styles(records: Records) -> Styles:
    formats, codes = [], {}
    in_cell_styles = False
    for kind, body in records:
        in_cell_styles |= kind == 617  # BrtBeginCellXFs, which follows the named styles
        if kind == 44:  # BrtFmt
            codes[int.from_bytes(body[:2], "little")] = body[6:].decode("utf-16-le")
        elif kind == 47 and in_cell_styles:  # BrtXF
            formats.append(int.from_bytes(body[2:4], "little"))
    return formats, codes


def _xlsb_numbers(records: Records) -> Iterator[Number]:
    row = 0
    for kind, body in records:
        if kind == 0:  # BrtRowHdr
            row = int.from_bytes(body[:4], "little")
        elif kind in (2, 5, 9):  # BrtCellRk, BrtCellReal, BrtFmlaNum
            value = _rk(body[8:12]) if kind == 2 else struct.unpack_from("<d", body, 8)[0]
            yield row, int.from_bytes(body[:4], "little"), int.from_bytes(body[4:7], "little"), value


def _xls_styles(records: Records) -> Styles:
    formats, codes = [], {}
    for kind, body in records:
        if kind == 0x41E:  # Format: its number, its length, whether a letter takes two bytes, and its code
            is_wide = body[4:5] == b"\1"
            code = body[5:].decode("utf-16-le") if is_wide else body[3:].decode("latin-1")
            codes[int.from_bytes(body[:2], "little")] = code
        elif kind == 0xE0:  # XF
            formats.append(int.from_bytes(body[2:4], "little"))
    return formats, codes


def _xls_numbers(records: Records) -> Iterator[Number]:
    for kind, body in records:
        if kind in (0x203, 0x06):  # Number, Formula
            yield struct.unpack_from("<3Hd", body)
        elif kind in (0x27E, 0xBD):  # RK, and MulRk, which has several numbers and then its last column
            row, first = struct.unpack_from("<2H", body)
            for column, offset in enumerate(range(4, len(body) - 5, 6), first):
                yield (
                    row,
                    column,
                    int.from_bytes(body[offset : offset + 2], "little"),
                    _rk(body[offset + 2 : offset + 6]),
                )


def _rk(packed: bytes) -> float:
    """Unpack Excel's RK number: 30 bits of an integer or a double, a flag for which, and a flag for hundredths."""
    bits = int.from_bytes(packed, "little", signed=True)
    value = bits >> 2 if bits & 2 else struct.unpack("<d", struct.pack("<2i", 0, bits & ~3))[0]
    return value / 100 if bits & 1 else float(value)
