"""What a workbook says about a sheet, besides the values that calamine reads. Rows and columns count from 0."""

import importlib
import re
import struct
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from xml.etree import ElementTree

from crjax.core.errors import DataError, warn
from crjax.files.limits import MAX_SHEET_CELLS, check_bytes

_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}
_NOTABLE = re.compile(rb"""t=["']e["']|hidden=["'][1t]|[<:]f[ >/]|mergeCell""")
_TRUE = ("1", "true")


@dataclass
class Marks:
    errors: dict[tuple[int, int], str] = field(default_factory=dict)
    uncalculated: list[tuple[int, int]] = field(default_factory=list)  # formulas that have no stored result
    merged: list[tuple[int, ...]] = field(default_factory=list)  # first row, last row, first column, last column
    hidden_rows: list[range] = field(default_factory=list)
    hidden_columns: list[range] = field(default_factory=list)
    height: int = 0  # of the cells that hold a value, where the sheet might be too large
    width: int = 0

    def reach(self, row: int, column: int) -> None:
        self.height, self.width = max(self.height, row + 1), max(self.width, column + 1)


def check_workbook(path: Path) -> None:
    """Refuse a workbook that is too large once unpacked, or encrypted."""
    if _is_zipped(path):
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
    if not _is_zipped(path):
        return _xls(path, position)
    with zipfile.ZipFile(path) as archive:
        parts = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
        if "content.xml" in parts:
            return _ods(archive.read(parts["content.xml"]), position)
        main = next(name for name in parts if re.search(r"(^|/)workbook\d*\.(xml|bin)$", name))
        folder, _, file = main.rpartition("/")
        book = archive.read(parts[main])
        if file.endswith(".bin"):
            sheets = (body for kind, body in _xlsb_records(book) if kind == 156)  # BrtBundleSh
            links = [body[12 : 12 + 2 * body[8]].decode("utf-16-le") for body in sheets]
        else:
            links = [_attributes(sheet)["id"] for sheet in ElementTree.fromstring(book).iterfind(".//{*}sheet")]
        relations = ElementTree.fromstring(archive.read(parts[f"{folder}/_rels/{file}.rels".lstrip("/")]))
        target = next(link.attrib["Target"] for link in relations if link.get("Id") == links[position]).lower()
        sheet = archive.read(parts.get(f"{folder}/{target}") or parts[target.lstrip("/")])
    return _xlsb(sheet) if file.endswith(".bin") else _xlsx(sheet, is_stale=b'fullCalcOnLoad="1"' in book)


def _is_zipped(path: Path) -> bool:
    with path.open("rb") as file:  # not is_zipfile, which also finds the zipped theme inside an .xls
        return file.read(2) == b"PK"


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {name.rpartition("}")[2]: value for name, value in element.attrib.items()}


def _elements(xml: bytes) -> Iterator[tuple[str, ElementTree.Element]]:
    """Each element as it ends, with its name. Rows are forgotten once they have been seen."""
    for _, element in ElementTree.iterparse(BytesIO(xml)):
        name = element.tag.rpartition("}")[2]
        yield name, element
        if name in ("row", "table-row"):
            element.clear()


def _place(reference: str) -> tuple[int, int]:
    """The row and column of a cell such as B7."""
    letters = reference.rstrip("0123456789")
    column = sum((ord(letter) - 64) * 26**power for power, letter in enumerate(letters.upper()[::-1]))
    return int(reference[len(letters) :]) - 1, column - 1


def _xlsx(xml: bytes, *, is_stale: bool) -> Marks:
    marks = Marks()
    corner = re.search(rb'dimension ref="\w+:([A-Z]+\d+)"', xml[:4096])
    row, column = _place(corner[1].decode()) if corner else (MAX_SHEET_CELLS, 0)
    if (row + 1) * (column + 1) <= MAX_SHEET_CELLS and not _NOTABLE.search(xml):
        return marks
    row, formulas = -1, {}
    for name, element in _elements(xml):
        if name == "row":
            row, column = int(element.get("r", row + 2)) - 1, -1
            if element.get("hidden") in _TRUE:
                marks.hidden_rows.append(range(row, row + 1))
            space = element.tag.removesuffix("row")
            for cell in element:
                column = _place(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
                value, kind = cell.findtext(f"{space}v"), cell.get("t")
                if value or kind == "inlineStr":
                    marks.reach(row, column)
                if value and kind == "e":
                    marks.errors[row, column] = value
                if cell.find(f"{space}f") is not None:
                    formulas[row, column] = value or ("" if kind == "str" and value is not None else None)
        elif name == "col" and element.get("hidden") in _TRUE:
            marks.hidden_columns.append(range(int(element.attrib["min"]) - 1, int(element.attrib["max"])))
        elif name == "mergeCell":
            corners = [_place(reference) for reference in element.attrib["ref"].split(":")]
            marks.merged.append((corners[0][0], corners[-1][0], corners[0][1], corners[-1][1]))
    # Programs that cannot calculate store nothing, or store 0 and ask for everything to be calculated on opening.
    has_placeholders = is_stale and set(formulas.values()) == {"0"}
    marks.uncalculated = [place for place, value in formulas.items() if value is None or has_placeholders]
    return marks


def _ods(xml: bytes, position: int) -> Marks:
    marks, row, columns = Marks(), 0, 0
    for name, element in _elements(xml):
        if name == "table":
            if position == 0:
                break
            marks, row, columns, position = Marks(), 0, 0, position - 1
        elif name == "table-column":
            about = _attributes(element)
            span = range(columns, columns := columns + int(about.get("number-columns-repeated", 1)))
            if about.get("visibility", "visible") != "visible":
                marks.hidden_columns.append(span)
        elif name == "table-row":
            about = _attributes(element)
            rows, column = range(row, row := row + int(about.get("number-rows-repeated", 1))), 0
            if about.get("visibility", "visible") != "visible":
                marks.hidden_rows.append(rows)
            for cell in element:
                about = _attributes(cell)
                span = range(column, column := column + int(about.get("number-columns-repeated", 1)))
                down, across = (int(about.get(f"number-{way}-spanned", 1)) - 1 for way in ("rows", "columns"))
                if down or across:
                    marks.merged.append((rows[0], rows[0] + down, span[0], span[0] + across))
                if "value-type" in about:
                    marks.reach(rows[-1], span[-1])
                is_error = any(key.endswith("value-type") and kind == "error" for key, kind in cell.attrib.items())
                if is_error and marks.height * marks.width <= MAX_SHEET_CELLS:
                    marks.errors |= {(r, c): "".join(cell.itertext()) for r in rows for c in span}
                elif "formula" in about and "value-type" not in about and not len(cell):
                    marks.uncalculated.append((rows[0], span[0]))
    return marks


def _xlsb_records(content: bytes) -> Iterator[tuple[int, bytes]]:
    """Each record's type and body. The type and the size take seven bits from each of their bytes."""
    at = 0
    while at < len(content):
        head = [0, 0]
        for part in (0, 1):
            for shift in (0, 7, 14, 21):
                head[part] |= (content[at] & 127) << shift
                at += 1
                if content[at - 1] < 128:
                    break
        yield head[0], content[at : (at := at + head[1])]


def _xlsb(content: bytes) -> Marks:
    marks, row = Marks(), 0
    for kind, body in _xlsb_records(content):
        if kind == 0:  # BrtRowHdr
            row = int.from_bytes(body[:4], "little")
            if body[11] & 16:
                marks.hidden_rows.append(range(row, row + 1))
        elif 2 <= kind <= 11:  # a cell with a value
            marks.reach(row, column := int.from_bytes(body[:4], "little"))
            if kind in (3, 11):  # BrtCellError, BrtFmlaError
                marks.errors[row, column] = _ERRORS.get(body[8], "#VALUE!")
        elif kind == 60 and body[16] & 1:  # BrtColInfo
            first, last = struct.unpack_from("<2I", body)
            marks.hidden_columns.append(range(first, last + 1))
        elif kind == 176:  # BrtMergeCell
            marks.merged.append(struct.unpack_from("<4I", body))
    return marks


def _xls_records(stream: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    """The type and body of each record in the section that starts here, without those of charts inside it."""
    depth = 0
    while at + 4 <= len(stream):
        kind, size = struct.unpack_from("<2H", stream, at)
        depth += (kind == 0x809) - (kind == 0x0A)  # BOF, EOF
        if depth == 0:
            return
        if depth == 1:
            yield kind, stream[at + 4 : at + 4 + size]
        at += 4 + size


def _xls(path: Path, position: int) -> Marks:
    marks = Marks()
    try:
        olefile = importlib.import_module("olefile")
    except ImportError:
        warn("Errors and merged cells in an .xls file are read as blanks, unless you: pip install olefile")
        return marks
    with olefile.OleFileIO(str(path)) as container:
        stream = container.openstream("Workbook" if container.exists("Workbook") else "Book").read()
    starts = [body[:4] for kind, body in _xls_records(stream, 0) if kind == 0x85]  # BoundSheet8
    for kind, body in _xls_records(stream, int.from_bytes(starts[position], "little")):
        first, second = struct.unpack("<2H", body[:4].ljust(4, b"\0"))
        if kind == 0x205 and body[7]:  # BoolErr
            marks.errors[first, second] = _ERRORS.get(body[6], "#VALUE!")
        elif kind == 0x06 and body[6] == 2 and body[12:14] == b"\xff\xff":  # Formula
            marks.errors[first, second] = _ERRORS.get(body[8], "#VALUE!")
        elif kind == 0x208 and body[12] & 32:  # Row
            marks.hidden_rows.append(range(first, first + 1))
        elif kind == 0x7D and body[8] & 1:  # ColInfo
            marks.hidden_columns.append(range(first, second + 1))
        elif kind == 0xE5:  # MergeCells
            marks.merged += struct.iter_unpack("<4H", body[2 : 2 + 8 * first])
    return marks
