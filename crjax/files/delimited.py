"""Splitting delimited text into a header and rows of cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from crjax.core.errors import DataError, warn
from crjax.files.grid import TOP_ROWS, find_header

# A row is a tuple, since the garbage collector would visit millions of lists again and again.
Cells = tuple[str, ...]
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_SEPARATORS = ("\t", ";", ",", "|", " ")
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*(?:\r\n?|\n)', re.IGNORECASE)


def split_text(
    text: str, sep: str | None, header: int | bool | None
) -> tuple[Cells | None, list[Cells], list[int], str]:
    """The header (None if there is none), the rows, the line on which each starts, and the separator."""
    if declared := _DECLARATION.match(text):  # Excel may name the separator on a first line, such as "sep=;"
        sep, text = sep or declared[1], "\n" + text[declared.end() :]
    sep = {"\\t": "\t", "tab": "\t"}.get(sep, sep) if sep is not None else _guess_separator(text, header)
    if len(sep) != 1 or sep in '"\r\n':
        raise DataError(f"sep={sep!r} must be one character, such as ',', ';' or '\\t'.")
    records = list(_records(text, sep))
    header_row = find_header([cells for _, cells in records[: TOP_ROWS + (header or 0)]], header)
    names = None if header_row is None else records[header_row][1]
    body = [
        (line, cells)
        for line, cells in records[0 if header_row is None else header_row + 1 :]
        if any(map(str.strip, cells))
    ]
    if not body:
        return names, [], [], sep

    if names is not None and _has_row_names(text, names, body):
        names = ("", *names)
    width = len(body[0][1] if names is None else names)
    named_width = (
        width if names is None else max((column + 1 for column, name in enumerate(names) if name.strip()), default=0)
    )
    # A last line that is a single cell with a word in it is a note, such as "Source: the registry".
    while named_width > 2 and len(body) > 1 and len(body[-1][1]) == 1 and re.search(r"[^\W\d]{3}", body[-1][1][0]):
        line, cells = body.pop()
        warn(f"Line {line}, {cells[0][:60]!r}, was taken for a note below the table, and left out.")
    for line, cells in body:
        if len(cells) != width and (len(cells) < named_width or any(map(str.strip, cells[width:]))):
            raise DataError(
                f"Line {line} has {len(cells)} cells separated by {sep!r}, but the table has {width} columns. "
                "Mend that line (a cell that holds the separator needs quotes), or give sep= or header=."
            )
    rows = [(cells + ("",) * (width - len(cells)))[:width] for _, cells in body]
    return names, rows, [line for line, _ in body], sep


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in _LINE.finditer(text))


def _records(text: str, sep: str, *, strict: bool = True) -> Iterator[tuple[int, Cells]]:
    """Each record, with the line on which it starts. Unless it is `strict`, bad quoting ends the records quietly."""
    if strict and '" ' in text and sep != " ":  # padding after a closing quote is harmless, but csv refuses it
        mark = re.escape(sep)
        text = re.sub(rf'(?<![^{mark}\r\n])( *"(?:[^"]|"")*+") *(?![^{mark}\r\n])', r"\1", text)
    lines = _lines(text)
    reader = csv.reader(
        map(str.strip, lines) if sep == " " else lines, delimiter=sep, skipinitialspace=True, strict=strict
    )
    line = 1
    try:
        for cells in reader:
            yield line, tuple(cells)
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise DataError(
                f"Line {line} cannot be split into cells ({error}). Look for a quotation mark that is not closed."
            ) from error


def _guess_separator(text: str, header: int | bool | None) -> str:
    """The separator that gives the most lines, the header included, the same number of cells."""
    start = text[: 1 << 20]

    def merit(sep: str) -> tuple[bool, float]:
        """Whether a separator other than a space splits half of the rows alike; and the share that it does."""
        records = islice(_records(start, sep, strict=False), header or 0, (header or 0) + TOP_ROWS)
        rows = [cells for _, cells in records if "".join(cells).strip()]
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        if not widths:
            return False, 0.0
        width, count = widths.most_common(1)[0]
        # Decimal commas and sets can split every row of data evenly, but not the header, so a header breaks a tie.
        first = next(cells for cells in rows if len(cells) == width)
        is_header = not any(re.fullmatch(r"[-+.\d]+", cell) for cell in first[1:]) or header is False
        return sep != " " and 2 * count >= len(rows), count / len(rows) + 0.01 * is_header

    merits = {sep: merit(sep) for sep in _SEPARATORS}
    best = max(merits, key=merits.__getitem__)
    return best if merits[best][1] > 0.5 or (best != " " and merits[best][1] > 0) else ","


def _has_row_names(text: str, names: Cells, body: list[tuple[int, Cells]]) -> bool:
    """Whether each row starts with a quoted name that has no cell in the header, as R's write.table has it."""
    if any(len(cells) != len(names) + 1 for _, cells in body) or not any(cells[-1] for _, cells in body):
        return False
    line = next(islice(_lines(text), body[0][0] - 1, None))
    return line.startswith('"') and len({cells[0] for _, cells in body}) == len(body)
