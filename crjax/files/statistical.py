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
    """A Stata, SPSS or SAS file as a table.

    A column whose every value has a label becomes categorical, and its codes are kept in the table's attrs.
    """
    options = {} if encoding is None else {"encoding": encoding}
    with library("pyreadstat", "stats", form) as pyreadstat:
        read = getattr(pyreadstat, _READERS[form])
        _, metadata = read(str(path), metadataonly=True, **options)
        check_cells(metadata.number_rows or 0, metadata.number_columns, MAX_CELLS)
        frame, metadata = read(str(path), disable_datetime_conversion=True, **options)
        labelled = dict(metadata.variable_value_labels)
        if form == "SAS" and (catalogues := _catalogues(path)):
            contents = (pyreadstat.read_sas7bcat(str(file), **options)[1].value_labels for file in catalogues)
            formats = {format_name(name): labels for catalogue in contents for name, labels in catalogue.items()}
            used = {column: format_name(name or "") for column, name in metadata.variable_to_label.items()}
            labelled = {column: formats[name] for column, name in used.items() if name in formats}

    if form == "Stata" and encoding is None and (guess := _undeclared_encoding(path, frame, labelled)):
        return read_statistical(path, form, guess)
    frame = frame.infer_objects()
    value_labels = {}
    for name in frame.columns:
        stored = metadata.readstat_variable_types[name]
        column = frame[name]
        width = metadata.variable_storage_width[name]
        if stored == "float":
            column = _shortest_decimals(column, None)
        elif stored == "double" and form.startswith("SAS") and 0 < width < 8:
            column = _shortest_decimals(column, width, hexadecimal=form == "SAS transport")
        if name in labelled:
            column, value_labels[name] = _label(column, labelled[name], is_text=stored == "string")
        if column.dtype.kind in "iuf":
            column = as_displayed(column, form.split()[0], metadata.original_variable_types.get(name) or "")
        frame[name] = column
    frame.attrs[VALUE_LABELS] = value_labels
    return frame


def _catalogues(path: Path) -> list[Path]:
    """The catalogues of formats beside a SAS file, whether their names are in upper or lower case.

    The file's own catalogue comes last, so that it overrides the one for the whole folder.
    """
    beside = {file.name.lower(): file for file in path.parent.glob("*.[sS][aA][sS]7[bB][cC][aA][tT]") if file.is_file()}
    return [beside[name] for name in ("formats.sas7bcat", f"{path.stem.lower()}.sas7bcat") if name in beside]


def _undeclared_encoding(path: Path, frame: pd.DataFrame, labelled: dict[str, dict[Any, str]]) -> str | None:
    """The likely code page of a file from before Stata 14, which names none; None if the assumed cp1252 will do."""
    with path.open("rb") as file:
        if re.search(rb"<release>(11[89]|1[2-9])", file.read(40)):  # from format 118 on, text is UTF-8
            return None
    cells = [cell for _, column in frame.items() if column.dtype.kind == "O" for cell in column.unique()]
    cells += [label for labels in labelled.values() for label in labels.values()]
    text = "\n".join(cell for cell in cells if isinstance(cell, str))
    guess = "cp1252" if text.isascii() else guess_code_page(text.encode("cp1252", errors="replace"))
    return None if guess == "cp1252" else guess


def _shortest_decimals(column: pd.Series, width: int | None, *, hexadecimal: bool = False) -> pd.Series:
    """The numbers as they were probably typed: the shortest decimals that would be stored as these.

    They were stored in a float32 if `width` is None, and otherwise in a double cut to `width` bytes. The doubles of a
    SAS transport file are IBM's, whose exponent is `hexadecimal`.
    """
    stored, codes = np.unique(column.to_numpy(np.float64, na_value=np.nan), return_inverse=True)
    inexact = np.flatnonzero(np.isfinite(stored) & (stored != np.round(stored)))
    if width is None:
        stored[inexact] = stored[inexact].astype(np.float32).astype(str).astype(np.float64)
        return pd.Series(stored[codes], name=column.name)
    for digits in range(1, 16):
        least = np.abs(stored[inexact])
        exponent = np.frexp(least)[1]
        # Cutting a double rounds it towards 0, so the typed number lies in [least, least + step). The sign and the
        # exponent take 8 of IBM's bits. They take 12 of IEEE's, which gains one back by an implicit leading 1.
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
