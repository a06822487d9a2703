"""Stata, SPSS and SAS files, with their stored precision and their value labels."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.errors import warn
from crjax.files.cells import clean, listing, text_of, value_of
from crjax.files.decoding import guess_code_page
from crjax.files.display_formats import as_displayed, format_name
from crjax.files.libraries import library
from crjax.files.limits import MAX_CELLS, check_cells
from crjax.files.provenance import VALUE_LABELS

_READERS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}


def read_statistical(path: Path, form: str, encoding: str | None) -> pd.DataFrame:
    """A column whose every value has a label becomes categorical. Its codes are kept in the table's attrs."""
    options = {} if encoding is None else {"encoding": encoding}
    with library("pyreadstat", "stats", form) as pyreadstat:
        read = getattr(pyreadstat, _READERS[form])
        _, about = read(str(path), metadataonly=True, **options)
        check_cells(about.number_rows or 0, about.number_columns, MAX_CELLS)
        frame, about = read(str(path), disable_datetime_conversion=True, **options)
        labelled = dict(about.variable_value_labels)
        if form == "SAS" and (catalogues := _catalogues(path)):
            found = (pyreadstat.read_sas7bcat(str(each), **options)[1].value_labels for each in catalogues)
            formats = {format_name(name): labels for each in found for name, labels in each.items()}
            used = {column: format_name(name or "") for column, name in about.variable_to_label.items()}
            labelled = {column: formats[name] for column, name in used.items() if name in formats}

    if form == "Stata" and encoding is None and (guess := _undeclared_encoding(path, frame, labelled)):
        return read_statistical(path, form, guess)
    frame, value_labels = frame.infer_objects(), {}
    for name in frame.columns:
        stored = about.readstat_variable_types[name]
        column, width = frame[name], about.variable_storage_width[name]
        if stored == "float":
            column = _as_typed(column, None)
        elif stored == "double" and form.startswith("SAS") and 0 < width < 8:
            column = _as_typed(column, width, hexadecimal=form == "SAS transport")
        if name in labelled:
            column, value_labels[name] = _label(column, labelled[name], is_text=stored == "string")
        if column.dtype.kind in "iuf":
            column = as_displayed(column, form.split()[0], about.original_variable_types.get(name) or "")
        frame[name] = column
    frame.attrs[VALUE_LABELS] = value_labels
    return frame


def _catalogues(path: Path) -> list[Path]:
    """The catalogues of formats beside a SAS file, in any case. Its own comes last, and so overrides the folder's."""
    beside = {each.name.lower(): each for each in path.parent.glob("*.[sS][aA][sS]7[bB][cC][aA][tT]") if each.is_file()}
    return [beside[name] for name in ("formats.sas7bcat", f"{path.stem.lower()}.sas7bcat") if name in beside]


def _undeclared_encoding(path: Path, frame: pd.DataFrame, labelled: dict[str, dict[Any, str]]) -> str | None:
    """Before Stata 14 a file does not name its code page. The likely one, if it is not the cp1252 that was assumed."""
    with path.open("rb") as file:
        if re.search(rb"<release>(11[89]|1[2-9])", file.read(40)):
            return None
    cells = [cell for _, column in frame.items() if column.dtype.kind == "O" for cell in column.unique()]
    cells += [label for labels in labelled.values() for label in labels.values()]
    text = "\n".join(cell for cell in cells if isinstance(cell, str))
    guess = "cp1252" if text.isascii() else guess_code_page(text.encode("cp1252", errors="replace"))
    return None if guess == "cp1252" else guess


def _as_typed(column: pd.Series, width: int | None, *, hexadecimal: bool = False) -> pd.Series:
    """The shortest decimals that are stored as these numbers: in a float32, or in a double cut to `width` bytes."""
    stored, codes = np.unique(column.to_numpy(np.float64, na_value=np.nan), return_inverse=True)
    inexact = np.flatnonzero(np.isfinite(stored) & (stored != np.round(stored)))
    if width is None:
        stored[inexact] = stored[inexact].astype(np.float32).astype(str).astype(np.float64)
        return pd.Series(stored[codes], name=column.name)
    for digits in range(1, 16):
        least = np.abs(stored[inexact])
        exponent = np.frexp(least)[1]
        step = np.ldexp(1.0, -4 * (-exponent // 4) + 8 - 8 * width if hexadecimal else exponent + 11 - 8 * width)
        short = np.array([float(f"{middle:.{digits}g}") for middle in least + step / 2])
        fits = (least <= short) & (short < least + step)
        stored[inexact[fits]] = np.copysign(short, stored[inexact])[fits]
        inexact = inexact[~fits]
    return pd.Series(stored[codes], name=column.name)


def _label(column: pd.Series, given: dict[Any, str], *, is_text: bool) -> tuple[pd.Series, dict[Any, str]]:
    """The column, as categories if its every value has a label, and its {code: label}."""
    # In a numeric column, text codes are those of missing values, such as Stata's .a.
    labels = {code: clean(label) for code, label in given.items() if clean(label) and isinstance(code, str) == is_text}
    codes = sorted(code for code in column.dropna().unique() if code in labels or str(code).strip())
    if all(code in labels for code in codes):
        uses = Counter(labels[code] for code in codes)
        labels = {code: label for code, label in labels.items() if label not in uses or code in codes}
        if shared := [code for code in codes if uses[labels[code]] > 1]:
            labels |= {code: f"{labels[code]} ({text_of(code)})" for code in shared}
            warn(
                f"Column {column.name!r} has codes that share a value label. They are kept apart, as "
                f"{listing(labels[code] for code in shared)}. If they are one, give them one code."
            )
        column = pd.Series(pd.Categorical(column.map(labels), categories=[labels[code] for code in codes]))
    return column, {value_of(code): label for code, label in labels.items()}
