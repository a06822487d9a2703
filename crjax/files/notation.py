"""Reading numbers written with a decimal point or a decimal comma, and perhaps with thousands separators."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crjax.core.errors import DataError
from crjax.files.cells import BLANKS, clean

_OTHER_MARK = {".": ",", ",": "."}
_SIMPLE = re.compile(r"[-+\d.eE\n]*", re.ASCII)
_SIMPLE_BLANKS = ["", "NA", "."]


class Notation(NamedTuple):
    """What the user said about the numbers in a file, and the separator of its cells, if it has one."""

    decimal: str | None = None
    thousands: str | None = None
    sep: str | None = None


class _Reading(NamedTuple):
    """A column's numbers under one choice of decimal mark."""

    numbers: np.ndarray
    marked: str | None  # an example of a cell with a point or a comma, if there is any


def parse_numbers(names: Sequence[str], columns: Sequence[np.ndarray], notation: Notation) -> list[np.ndarray | None]:
    """Each column as numbers, or None if it is text.

    A column that can be read in two ways, as 1,234 can, follows the columns that can be read in only one.
    """
    decimal, thousands, sep = notation
    if decimal not in (None, ".", ",") or (thousands is not None and (len(thousands) > 1 or thousands == decimal)):
        raise DataError("decimal= must be '.' or ',', and thousands= one other character, or '' for none.")
    decimal = decimal or _OTHER_MARK.get(thousands or "")
    readings = [_readings(column, [decimal] if decimal else [".", ","], thousands) for column in columns]
    # A decimal mark is proven by a column that contains a mark, and can be read in only one way.
    proven = {mark for by_mark in readings if len(by_mark) == 1 for mark, reading in by_mark.items() if reading.marked}

    parsed: list[np.ndarray | None] = []
    for name, by_mark in zip(names, readings, strict=True):
        example = next((reading.marked for reading in by_mark.values()), None)
        if len(by_mark) == 2 and example is not None:
            # A point is a decimal point unless the file hints otherwise; a comma needs proof.
            hinted = sep == ";" or (sep != "," and (np.abs(by_mark[","].numbers) < 1000).any())
            is_plain = "." in example and "," not in proven and ("." in proven or not hinted)
            if not is_plain and (len(proven) != 1 or (sep == "," and "." in example)):
                raise DataError(
                    f"Column {name!r} has numbers such as {example!r}, in which the mark could be a decimal mark or "
                    "a thousands separator. Say which with decimal='.' or decimal=','."
                )
            parsed.append(by_mark["." if is_plain else min(proven)].numbers)
        elif not by_mark or (sep == "," and "." not in by_mark and "." in proven):  # then "1,2" is a list
            parsed.append(None)
        else:
            parsed.append(next(iter(by_mark.values())).numbers)
    return parsed


def twin_spellings(cells: np.ndarray, numbers: np.ndarray) -> tuple[pd.Categorical, list[str]] | None:
    """The column as text, and its twins: different spellings of one fraction, such as the codes 1.1 and 1.10.

    It is None if the column has no twins.
    """
    fractional = np.isfinite(numbers) & (numbers != np.round(numbers))
    if len(pd.unique(cells[fractional])) == len(pd.unique(numbers[fractional])):
        return None
    codes, distinct = pd.factorize(cells)
    values = np.empty(len(distinct))
    values[codes] = numbers
    texts = pd.Series(map(_spelling, distinct, values.tolist()), dtype=object)
    spelled = pd.Series(values, index=texts)[~texts.duplicated().to_numpy()].dropna()
    twins = sorted(spelled.index[spelled.duplicated(keep=False)])
    return (pd.Categorical(texts).take(codes), twins) if twins else None


def _spelling(cell: Any, number: float) -> str | None:
    """A number with a decimal point, and with the zeros that ended its fraction in the file."""
    if not np.isfinite(number) or number.is_integer():
        return str(int(number)) if number.is_integer() else None if np.isnan(number) else str(number)
    decimals = re.search(r"[.,](\d+)$", clean(cell)) if isinstance(cell, str) else None
    return f"{number:.{len(decimals[1])}f}" if decimals else np.format_float_positional(number)


def _readings(cells: np.ndarray, marks: Sequence[str], thousands: str | None) -> dict[str, _Reading]:
    """The column's numbers under each decimal mark that fits all its cells."""
    if "." in marks and (simple := _read_simple(cells)) is not None:
        if simple.marked is None:
            return dict.fromkeys(marks, simple)
        if "," not in marks or not _pattern(",", thousands).fullmatch(simple.marked):
            return {".": simple}
    codes, distinct = pd.factorize(cells)
    texts = [clean(cell).replace("\u2212", "-") if isinstance(cell, str) else cell for cell in distinct]
    written = [text for text in texts if isinstance(text, str) and text.lower() not in BLANKS]
    marked = next((text for text in written if "." in text or "," in text), None)
    by_mark = {}
    for mark in marks:
        if all(map(_pattern(mark, thousands).fullmatch, written)):
            digits = str.maketrans({**dict.fromkeys(_thousands_separators(mark, thousands)), mark: "."})
            plain = [_python_literal(text, digits) for text in texts]
            if (numbers := _as_numbers(plain)) is not None:
                by_mark[mark] = _Reading(numbers[codes], marked)
    return by_mark


def _python_literal(cell: Any, digits: dict[int, str | None]) -> str:
    """A cell as text that `float` reads. The table `digits` drops thousands separators and makes the mark a point."""
    if not isinstance(cell, str):
        return repr(cell)
    return "nan" if cell.lower() in BLANKS else cell.translate(digits)


def _read_simple(cells: np.ndarray) -> _Reading | None:
    """A quick reading of the usual column, which has only digits and points, or None for any other column."""
    texts = cells.tolist()
    try:
        joined = "\n".join(texts)
        if any(f"\n{blank}\n" in f"\n{joined}\n" for blank in _SIMPLE_BLANKS):
            texts = np.where(np.isin(cells, _SIMPLE_BLANKS), "nan", cells).tolist()
            joined = "\n".join(texts)
        numbers = _as_numbers(texts) if _SIMPLE.fullmatch(joined.replace("nan", "")) else None
    except (TypeError, ValueError):
        return None
    if numbers is None:
        return None
    # The best example is a cell whose point cannot be a thousands separator, since that settles the mark.
    marked = re.search(r"^(?![-+]?[1-9]\d{0,2}\.\d{3}$).*\..*$", joined, re.MULTILINE) if "." in joined else None
    return _Reading(numbers, marked[0] if marked else next((text for text in texts if "." in text), None))


def _as_numbers(texts: list[str]) -> np.ndarray | None:
    """Integers if all are whole; None for identifiers too long to survive as floats."""
    numbers = np.array(texts, dtype=np.float64)
    large = np.flatnonzero(np.abs(numbers) >= 2**53)
    if any(texts[position].lstrip("+-").isdigit() for position in large):
        return None
    return numbers.astype(np.int64) if not large.size and (numbers == np.round(numbers)).all() else numbers


def _thousands_separators(mark: str, thousands: str | None) -> str:
    """The characters that may separate thousands when `mark` is the decimal mark."""
    if thousands is None:
        return _OTHER_MARK[mark] + " '\u2019"
    return " " if thousands.isspace() else thousands


def _pattern(mark: str, thousands: str | None) -> re.Pattern[str]:
    """The pattern of a number whose decimal mark is `mark`."""
    point, separators = re.escape(mark), re.escape(_thousands_separators(mark, thousands))
    grouped = rf"|[1-9]\d{{0,2}}(?:[{separators}]\d{{3}})+(?:{point}\d*)?" if separators else ""
    return re.compile(rf"[-+]?(?:(?:\d+(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?{grouped}|[Ii]nf)", re.ASCII)
