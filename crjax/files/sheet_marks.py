"""What a workbook says about a sheet, besides the values that calamine reads. Rows and columns count from 0."""

import re
import struct
import zipfile
from dataclasses import dataclass, field
from pathlib import Path

from crjax.core.errors import DataError, warn
from crjax.files.limits import MAX_SHEET_CELLS, check_bytes
from crjax.files.workbook_parts import (
    attributes,
    cell_position,
    cells_of,
    elements,
    is_zipped,
    xls_parts,
    xlsb_records,
    zipped_parts,
)

# Excel's error values, by their codes in the binary formats.
_ERROR_VALUES = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}
# An .xlsx sheet is worth parsing for marks only if it has an error, a hidden cell, a formula or a merged cell.
_NOTABLE = re.compile(rb"""t=["']e["']|hidden=["'][1t]|[<:]f[ >/]|mergeCell""")
_TRUE = ("1", "true")


@dataclass
class Marks:
    """A sheet's error values, formulas without results, merged and hidden cells, and extent."""

    error_values: dict[tuple[int, int], str] = field(default_factory=dict)
    uncalculated: list[tuple[int, int]] = field(default_factory=list)  # formulas that have no stored result
    merged: list[tuple[int, ...]] = field(default_factory=list)  # first row, last row, first column, last column
    hidden_rows: list[range] = field(default_factory=list)
    hidden_columns: list[range] = field(default_factory=list)
    height: int = 0  # the extent of the cells that hold a value; it may stay 0 for a sheet that cannot be too large
    width: int = 0

    def reach(self, row: int, column: int) -> None:
        """Extend the height and the width to take in this cell."""
        self.height, self.width = max(self.height, row + 1), max(self.width, column + 1)


def check_workbook(path: Path) -> None:
    """Refuse a workbook that is too large once unpacked, or encrypted."""
    if is_zipped(path):
        with zipfile.ZipFile(path) as archive:
            check_bytes(sum(part.file_size for part in archive.infolist()))
            manifest = "META-INF/manifest.xml"
            locked = manifest in archive.namelist() and b"encryption-data" in archive.read(manifest)
    else:
        content = path.read_bytes()
        # An .xls stream opens with a record of 16 bytes. FILEPASS comes next, or after a mark of write protection.
        filepass = re.search(rb"\x09\x08\x10\0\0\x06\x05\0.{12}(?:\x86\0\0\0)?\x2f\0", content, re.DOTALL)
        locked = filepass is not None or "EncryptedPackage\0".encode("utf-16-le") in content
    if locked:
        raise DataError("The workbook has a password. Open it, and save a copy without one.")


def read_marks(path: Path, position: int) -> Marks:
    """The marks of the sheet at this position among all the workbook's sheets."""
    if not is_zipped(path):
        return _xls(path, position)
    parts = zipped_parts(path, position)
    if parts.form == "xlsx":
        return _xlsx(parts.sheet, is_stale=b'fullCalcOnLoad="1"' in parts.book)
    return _xlsb(parts.sheet) if parts.form == "xlsb" else _ods(parts.sheet, position)


def _xlsx(xml: bytes, *, is_stale: bool) -> Marks:
    """The marks of an .xlsx sheet. A workbook `is_stale` if it asks to be recalculated on opening."""
    marks = Marks()
    corner = re.search(rb'dimension ref="\w+:([A-Z]+\d+)"', xml[:4096])
    row, column = cell_position(corner[1].decode()) if corner else (MAX_SHEET_CELLS, 0)
    if (row + 1) * (column + 1) <= MAX_SHEET_CELLS and not _NOTABLE.search(xml):
        return marks
    row = -1
    formulas = {}  # by cell, each formula's stored result, or None if it has none
    for name, element in elements(xml):
        if name == "row":
            row = int(element.get("r", row + 2)) - 1
            if element.get("hidden") in _TRUE:
                marks.hidden_rows.append(range(row, row + 1))
            namespace = element.tag.removesuffix("row")
            for column, cell in cells_of(element):
                value, kind = cell.findtext(f"{namespace}v"), cell.get("t")
                if value or kind == "inlineStr":
                    marks.reach(row, column)
                if value and kind == "e":
                    marks.error_values[row, column] = value
                if cell.find(f"{namespace}f") is not None:
                    formulas[row, column] = value or ("" if kind == "str" and value is not None else None)
        elif name == "col" and element.get("hidden") in _TRUE:
            marks.hidden_columns.append(range(int(element.attrib["min"]) - 1, int(element.attrib["max"])))
        elif name == "mergeCell":
            corners = [cell_position(reference) for reference in element.attrib["ref"].split(":")]
            marks.merged.append((corners[0][0], corners[-1][0], corners[0][1], corners[-1][1]))
    # Programs that cannot calculate store nothing, or store 0 and ask for everything to be calculated on opening.
    has_placeholders = is_stale and set(formulas.values()) == {"0"}
    marks.uncalculated = [position for position, value in formulas.items() if value is None or has_placeholders]
    return marks


def _ods(xml: bytes, position: int) -> Marks:
    """The marks of one OpenDocument sheet. All sheets are in the one `xml`, so the earlier ones are passed over."""
    marks = Marks()
    row, columns = 0, 0
    for name, element in elements(xml):
        if name == "table":
            if position == 0:
                break
            marks = Marks()
            row, columns = 0, 0
            position -= 1
        elif name == "table-column":
            properties = attributes(element)
            span = range(columns, columns := columns + int(properties.get("number-columns-repeated", 1)))
            if properties.get("visibility", "visible") != "visible":
                marks.hidden_columns.append(span)
        elif name == "table-row":
            properties = attributes(element)
            rows = range(row, row := row + int(properties.get("number-rows-repeated", 1)))
            column = 0
            if properties.get("visibility", "visible") != "visible":
                marks.hidden_rows.append(rows)
            for cell in element:
                properties = attributes(cell)
                span = range(column, column := column + int(properties.get("number-columns-repeated", 1)))
                down, across = (int(properties.get(f"number-{way}-spanned", 1)) - 1 for way in ("rows", "columns"))
                if down or across:
                    marks.merged.append((rows[0], rows[0] + down, span[0], span[0] + across))
                if "value-type" in properties:
                    marks.reach(rows[-1], span[-1])
                is_error = any(key.endswith("value-type") and kind == "error" for key, kind in cell.attrib.items())
                if is_error and marks.height * marks.width <= MAX_SHEET_CELLS:
                    marks.error_values |= {(r, c): "".join(cell.itertext()) for r in rows for c in span}
                elif "formula" in properties and "value-type" not in properties and not len(cell):
                    marks.uncalculated.append((rows[0], span[0]))
    return marks


def _xlsb(content: bytes) -> Marks:
    marks = Marks()
    row = 0
    for kind, body in xlsb_records(content):
        if kind == 0:  # BrtRowHdr
            row = int.from_bytes(body[:4], "little")
            if body[11] & 16:
                marks.hidden_rows.append(range(row, row + 1))
        elif 2 <= kind <= 11:  # a cell with a value
            marks.reach(row, column := int.from_bytes(body[:4], "little"))
            if kind in (3, 11):  # BrtCellError, BrtFmlaError
                marks.error_values[row, column] = _ERROR_VALUES.get(body[8], "#VALUE!")
        elif kind == 60 and body[16] & 1:  # BrtColInfo
            first, last = struct.unpack_from("<2I", body)
            marks.hidden_columns.append(range(first, last + 1))
        elif kind == 176:  # BrtMergeCell
            marks.merged.append(struct.unpack_from("<4I", body))
    return marks


def _xls(path: Path, position: int) -> Marks:
    marks = Marks()
    try:
        records = xls_parts(path, position)[1]
    except ImportError:
        warn(
            "Error values such as #N/A, merged cells and times in an .xls file may be misread, unless you: pip install "
            "olefile"
        )
        return marks
    for kind, body in records:
        # A record opens with two numbers: a cell's row and column, a row, a span of columns, or a count of ranges.
        first, second = struct.unpack("<2H", body[:4].ljust(4, b"\0"))
        if kind == 0x205 and body[7]:  # BoolErr
            marks.error_values[first, second] = _ERROR_VALUES.get(body[6], "#VALUE!")
        elif kind == 0x06 and body[6] == 2 and body[12:14] == b"\xff\xff":  # Formula
            marks.error_values[first, second] = _ERROR_VALUES.get(body[8], "#VALUE!")
        elif kind == 0x208 and body[12] & 32:  # Row
            marks.hidden_rows.append(range(first, first + 1))
        elif kind == 0x7D and body[8] & 1:  # ColInfo
            marks.hidden_columns.append(range(first, second + 1))
        elif kind == 0xE5:  # MergeCells
            marks.merged += struct.iter_unpack("<4H", body[2 : 2 + 8 * first])
    return marks
