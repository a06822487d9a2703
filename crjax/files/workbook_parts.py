"""The parts and records in which a workbook is stored, for reading what calamine does not report."""

import importlib
import re
import struct
import zipfile
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

Records = Iterator[tuple[int, bytes]]  # each one's type and body


class Parts(NamedTuple):
    """What a zipped workbook holds about one sheet. In OpenDocument, all sheets are one part."""

    form: str  # "xlsx", "xlsb" or "ods"
    sheet: bytes
    book: bytes = b""
    styles: bytes = b""


def zipped_parts(path: Path, position: int) -> Parts:
    """The parts that concern the sheet at this position among all the workbook's sheets."""
    with zipfile.ZipFile(path) as archive:
        parts = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
        if "content.xml" in parts:
            return Parts("ods", archive.read(parts["content.xml"]))
        main = next(name for name in parts if re.search(r"(^|/)workbook\d*\.(xml|bin)$", name))
        folder, _, file = main.rpartition("/")
        book = archive.read(parts[main])
        is_binary = file.endswith(".bin")
        if is_binary:
            sheets = (body for kind, body in xlsb_records(book) if kind == 156)  # BrtBundleSh
            links = [body[12 : 12 + 2 * body[8]].decode("utf-16-le") for body in sheets]
        else:
            links = [attributes(sheet)["id"] for sheet in ElementTree.fromstring(book).iterfind(".//{*}sheet")]
        relations = ElementTree.fromstring(archive.read(parts[f"{folder}/_rels/{file}.rels".lstrip("/")]))
        target = next(link.attrib["Target"] for link in relations if link.get("Id") == links[position]).lower()
        sheet = archive.read(parts.get(f"{folder}/{target}") or parts[target.lstrip("/")])
        styles = parts.get(f"{folder}/styles.{'bin' if is_binary else 'xml'}".lstrip("/"))
        return Parts("xlsb" if is_binary else "xlsx", sheet, book, archive.read(styles) if styles else b"")


def xls_parts(path: Path, position: int) -> tuple[Records, Records]:
    """The records of an .xls workbook itself, and of its sheet at this position. It needs the package olefile."""
    with importlib.import_module("olefile").OleFileIO(str(path)) as container:
        stream = container.openstream("Workbook" if container.exists("Workbook") else "Book").read()
    starts = [body[:4] for kind, body in _xls_records(stream, 0) if kind == 0x85]  # BoundSheet8
    return _xls_records(stream, 0), _xls_records(stream, int.from_bytes(starts[position], "little"))


def is_zipped(path: Path) -> bool:
    with path.open("rb") as file:  # not is_zipfile, which also finds the zipped theme inside an .xls
        return file.read(2) == b"PK"


def attributes(element: ElementTree.Element) -> dict[str, str]:
    """An element's attributes, by their names without namespaces."""
    return {name.rpartition("}")[2]: value for name, value in element.attrib.items()}


def elements(xml: bytes) -> Iterator[tuple[str, ElementTree.Element]]:
    """Each element as it ends, with its name. Rows are forgotten once they have been seen."""
    for _, element in ElementTree.iterparse(BytesIO(xml)):
        name = element.tag.rpartition("}")[2]
        yield name, element
        if name in ("row", "table-row"):
            element.clear()


def cell_position(reference: str) -> tuple[int, int]:
    """The row and column of a cell such as B7."""
    letters = reference.rstrip("0123456789")
    column = sum((ord(letter) - 64) * 26**power for power, letter in enumerate(letters.upper()[::-1]))
    return int(reference[len(letters) :]) - 1, column - 1


def cells_of(row: ElementTree.Element) -> Iterator[tuple[int, ElementTree.Element]]:
    """The column and the element of each cell in an .xlsx row. A cell with no reference follows the one before."""
    column = -1
    for cell in row:
        column = cell_position(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
        yield column, cell


def xlsb_records(content: bytes) -> Records:
    """Each record's type and body. The type and the size take seven bits from each of their bytes."""
    offset = 0
    while offset < len(content):
        type_and_size = [0, 0]
        for part in (0, 1):
            for shift in (0, 7, 14, 21):
                type_and_size[part] |= (content[offset] & 127) << shift
                offset += 1
                if content[offset - 1] < 128:
                    break
        yield type_and_size[0], content[offset : (offset := offset + type_and_size[1])]


def _xls_records(stream: bytes, offset: int) -> Records:
    """The type and body of each record in the section that starts at `offset`, apart from those of its charts."""
    depth = 0
    while offset + 4 <= len(stream):
        kind, size = struct.unpack_from("<2H", stream, offset)
        depth += (kind == 0x809) - (kind == 0x0A)  # BOF, EOF
        if depth == 0:
            return
        if depth == 1:
            yield kind, stream[offset + 4 : offset + 4 + size]
        offset += 4 + size
