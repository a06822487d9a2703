"""What one cell means: a blank, a number or a label. Every comparison of labels or names goes through here."""

import datetime
import difflib
import math
import re
import string
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

Label = int | float | str

# The texts, in lower case, that stand for a missing value.
BLANKS = frozenset({"", ".", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "#null!", "\\n"})
COLLECTIONS = (set, frozenset, list, tuple, range, np.ndarray, pd.Index, pd.Series)  # types that hold a masked set
_BOOLEANS = {"true": True, "false": False}
# A decimal number. Its one group captures the digits of a whole number, such as 7 or 7.0.
_NUMBER = re.compile(r"[+-]?(?:(\d{1,40})(?:\.0*)?|(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?)", re.ASCII)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff\u00ad"))  # zero-width marks and the soft hyphen
# East Asian full-width letters and digits lie 0xFEE0 above their ASCII forms in Unicode.
_FULL_WIDTH = {ord(mark) + 0xFEE0: mark for mark in string.ascii_letters + string.digits + ".-"}
_RESPELL = _INVISIBLE | _FULL_WIDTH
# Accents, spaces and punctuation, except where they are part of a number.
_DECORATION = re.compile(r"""[\u0300-\u036f_*"'’]|(?<!\d)[ .,;:]|[ .,;:](?!\d)|(?<=[^\W\d])-(?=[^\W\d])""")


def clean(text: str) -> str:
    """Remove what a reader cannot see: outer and repeated spaces, zero-width marks, two codings of one letter."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_RESPELL))
    return " ".join(text.split())


def value_of(cell: Any) -> Label:
    """The plain Python value that a cell stands for. A missing cell gives "", and a set gives "a|b"."""
    if type(cell) is not str:
        if isinstance(cell, bool | np.bool_):
            return bool(cell)
        if isinstance(cell, COLLECTIONS):
            return "|".join(sorted(map(text_of, np.ravel(cell) if isinstance(cell, np.ndarray) else cell)))
        if cell is None or cell is pd.NA or cell is pd.NaT or (isinstance(cell, float | np.floating) and cell != cell):
            return ""
        if isinstance(cell, datetime.datetime):
            return str(cell).removesuffix(" 00:00:00")
    text = clean(cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell))
    match = _NUMBER.fullmatch(text.replace("\u2212", "-"))
    if match is None:
        return _BOOLEANS.get(text.lower(), text)
    if match[1]:  # through int, so that long identifiers stay distinct
        return -int(match[1]) if match[0][0] == "-" else int(match[1])
    number = float(match[0])
    if not math.isfinite(number):
        return text
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def text_of(cell: Any) -> str:
    """A cell as it is shown: 1, 1.0 and " 1 " all give "1"."""
    return str(value_of(cell))


def key_of(cell: Any) -> Label:
    """A value that two cells share when they are one label: case, spacing and a number's spelling are ignored."""
    value = value_of(cell)
    return value.casefold() if isinstance(value, str) else value


def look_alikes(labels: Iterable[Any]) -> list[list[str]]:
    """Groups of labels that differ only in accents, spaces or punctuation, and may be meant as one."""
    groups: dict[str, list[str]] = {}
    for label in labels:
        if isinstance(label, str):
            groups.setdefault(_DECORATION.sub("", unicodedata.normalize("NFKD", label.casefold())), []).append(label)
    return [group for group in groups.values() if len(set(map(key_of, group))) > 1]


def order_of(key: Label) -> tuple[bool, Label, str]:
    """The sort key of a label, which puts numbers first, by size, and then text."""
    plain = key_of(key) if isinstance(key, str) else key
    return isinstance(plain, str), plain, str(key)


def as_list(given: Any) -> list[Any]:
    """One item or several, as a list."""
    if given is None:
        return []
    if isinstance(given, set | frozenset):
        return sorted(given, key=str)
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str | bytes) else [given]


def listing(items: Iterable[Any], *, most: int = 8) -> str:
    """The first few items, for a message."""
    items = list(items)
    shown = [repr(str(item)[:60]) if isinstance(item, str) else str(item) for item in items[:most]]
    return ", ".join(shown) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def choices(wanted: Any, available: Iterable[Any], what: str) -> str:
    """The end of a message about an absent name: its near matches, and the names that are `available`."""
    available = list(available)
    by_text = {str(item).casefold(): item for item in available[:2000]}
    near = difflib.get_close_matches(str(wanted).casefold(), list(by_text), n=3)
    guess = f"Did you mean {' or '.join(listing([by_text[text]]) for text in near)}? " if near else ""
    return f"{guess}The {what} are: {listing(available, most=20) or 'none'}."
