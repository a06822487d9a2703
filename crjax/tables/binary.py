"""Excel, Parquet, Stata, SAS and SPSS files, each through its library."""

import datetime
import importlib
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from crjax.core.errors import DataError, warn
from crjax.tables.cells import choices, clean, key_of, listing, text_of, value_of
from crjax.tables.grid import HEAD, build_table, find_header
from crjax.tables.limits import MAX_CELLS, MAX_SHEET_CELLS, check_bytes, check_cells
from crjax.tables.notation import Notation
from crjax.tables.table import VALUE_LABELS

STATISTICAL = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}


@contextmanager
def _library(module: str, extra: str, form: str) -> Iterator[Any]:
    """An optional library, whose complaints about a file become DataErrors."""
    try:
        library = importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        raise DataError(f"Reading {form} files needs the extra crjax[{extra}]: pip install {package}") from error
    try:
        yield library
    except (DataError, Warning):
        raise
    except Exception as error:  # each library has its own exceptions for a damaged file
        raise DataError(f"It is not a readable {form} file ({error}). Export it again, or save it as CSV.") from error


def read_excel(path: Path, sheet: str | int | None, header: int | bool | None, notation: Notation) -> pd.DataFrame:
    with _library("python_calamine", "excel", "Excel") as calamine, path.open("rb") as file:
        _check_workbook(path)
        book = calamine.CalamineWorkbook.from_filelike(file)
        page = book.get_sheet_by_name(_choose_sheet(book, sheet))
        grid = [[_from_excel(cell) for cell in row] for row in page.to_python(skip_empty_area=False)]
    top = find_header([[text_of(cell) for cell in row] for row in grid[: HEAD + (header or 0)]], header)
    names = None if top is None else [cell if isinstance(cell, str) else text_of(cell) for cell in grid[top]]
    body = grid[0 if top is None else top + 1 :]
    return build_table(names, [row for row in body if any(str(cell).strip() for cell in row)], notation)


def _check_workbook(path: Path) -> None:
    """A sheet is loaded as a full rectangle, so one stray cell in a far corner could take all the memory."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        check_bytes(sum(part.file_size for part in archive.infolist()))
        for name in archive.namelist():
            with archive.open(name) as part:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', part.read(4096))
            if corner:
                columns = sum((letter - 64) * 26**power for power, letter in enumerate(corner[1][::-1]))
                check_cells(int(corner[2]), columns, MAX_SHEET_CELLS)


def _choose_sheet(book: Any, sheet: str | int | None) -> str:
    names: list[str] = book.sheet_names
    if sheet is None:
        filled = [name for name in names if book.get_sheet_by_name(name).height] or names
        if len(filled) > 1:
            warn(f"The workbook has the sheets {listing(filled)}. The first was read; choose one with sheet=.")
        return filled[0]
    named = [name for name in names if isinstance(sheet, str) and key_of(name) == key_of(sheet)]
    numbered = [name for place, name in enumerate(names) if place == key_of(sheet)]
    if not named and not numbered:
        raise DataError(f"There is no sheet {sheet!r}. {choices(sheet, names, 'sheets, numbered from 0,')}")
    return (named or numbered)[0]


def _from_excel(cell: Any) -> Any:
    if isinstance(cell, datetime.timedelta):
        return cell / datetime.timedelta(days=1)
    return cell if type(cell) in (str, int, float) else text_of(cell)


def read_parquet(path: Path) -> pd.DataFrame:
    with _library("pyarrow.parquet", "parquet", "Parquet") as parquet, parquet.ParquetFile(path) as file:
        check_cells(file.metadata.num_rows, file.metadata.num_columns, MAX_CELLS)
        frame = file.read().to_pandas()
    # An index that pandas stored under a name is a column like any other.
    return frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)


def read_statistical(path: Path, form: str, encoding: str | None) -> pd.DataFrame:
    """A column whose every value has a label becomes categorical. Its codes are kept in the table's attrs."""
    options = {} if encoding is None else {"encoding": encoding}
    with _library("pyreadstat", "stats", form) as pyreadstat:
        read = getattr(pyreadstat, STATISTICAL[form])
        _, about = read(str(path), metadataonly=True, **options)
        check_cells(about.number_rows or 0, about.number_columns, MAX_CELLS)
        frame, about = read(str(path), **options)
        labelled = dict(about.variable_value_labels)
        catalogues = [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")] if form == "SAS" else []
        if catalogue := next(filter(Path.is_file, catalogues), None):
            formats = pyreadstat.read_sas7bcat(str(catalogue), **options)[1].value_labels
            labelled = {name: formats[used] for name, used in about.variable_to_label.items() if used in formats}

    value_labels = {}
    for name, given in labelled.items():
        codes = frame[name].dropna().unique()
        labels = {code: clean(label) for code, label in given.items() if clean(label)}
        if frame[name].dtype.kind in "iuf" or all(not isinstance(code, str) for code in codes):
            labels = {code: label for code, label in labels.items() if not isinstance(code, str)}  # Stata's .a to .z
        if all(code in labels for code in codes):
            order = list(dict.fromkeys(labels[code] for code in sorted(codes)))
            frame[name] = pd.Categorical(frame[name].map(labels), categories=order)
        value_labels[name] = {value_of(code): label for code, label in labels.items()}
    frame = frame.infer_objects()
    frame.attrs[VALUE_LABELS] = value_labels
    return frame
