"""The small tables that go with a data file: a masking, a misclassification, recodings and labels."""

from typing import Any

import numpy as np

from crjax.core.attribution.masking import Masking
from crjax.core.attribution.misclassification import Misclassification
from crjax.core.errors import DataError, warn
from crjax.files.cells import as_list, key_of, listing, text_of
from crjax.files.provenance import numbered_as_shown
from crjax.files.reading import read_table
from crjax.tables.columns import read_numbers
from crjax.tables.labels import Categories, Keys, read_labels, spelling
from crjax.tables.table import Table

_KNOWN, _DIAGNOSTIC = "p_set_given_cause", "p_cause_given_set"


def _read(path: str, what: str) -> Table:
    return Table(numbered_as_shown(read_table(path)), title=f"the {what} {path!r}")


def _refuse_blanks(table: Table, column: str, remedy: str) -> None:
    blank = np.array([not text_of(cell) for cell in table.written(column)])
    table.refuse(blank, f"Column {column!r} is blank", remedy)


def _lookup(table: Table, names: list[Any], column: str, key: Any) -> dict[Any, str]:
    """What `column` says for each line's name. Lines whose names have the same `key` must agree."""
    values = [spelling(cell) for cell in table.written(column)]
    _refuse_blanks(table, column, "Fill it in, or drop the line.")
    first = {key(name): value for name, value in zip(names[::-1], values[::-1], strict=True)}
    clashes = np.array([key_of(first[key(name)]) != key_of(value) for name, value in zip(names, values, strict=True)])
    table.refuse(
        clashes,
        f"The same name has a different {column} on an earlier line",
        "Keep one line for each name. Write a set of causes on one line, as a|b.",
    )
    return {name: first[key(name)] for name in names}


def read_recodings(path: str, categories: Categories, options: dict[str, Any]) -> dict[str, Any]:
    """The `options` of an `Outcome`, with those from a recoding file added.

    The file has a line for each `label`, whose `cause` is one cause, a set such as a|b, "censored" or "unknown". One
    file can serve many tables, so labels that are not among this table's `categories` are passed over, with a warning.
    """
    table = _read(path, "recoding file")
    labels = [spelling(cell) for cell in table.written("label")]
    _refuse_blanks(table, "label", "For blank causes, use --blank.")
    meanings = _lookup(table, labels, "cause", categories.keys)
    options = dict(options)
    present = {categories.keys(part.strip()) for cell in categories.cells for part in spelling(cell).split("|")}
    if absent := [label for label in meanings if categories.find(label) < 0 and categories.keys(label) not in present]:
        warn(f"The data do not have {listing(absent)}, from {table.title}.")
    recode = dict(options.get("recode", {}))
    for label, cause in meanings.items():
        if label in absent:
            continue
        if (role := key_of(cause)) in ("censored", "unknown"):
            options[str(role)] = [*as_list(options.get(str(role))), label]
        elif recode.setdefault(label, cause) != cause:
            raise DataError(f"--recode and {table.title} give {label!r} two meanings. Keep one.")
    return options | {"recode": recode}


def read_names(path: str) -> dict[Any, str]:
    """The keyword `labels`, from a file with a line for each `name` and `label`.

    If a name is a category, an optional `column` says which column it belongs to.
    """
    table = _read(path, "labels file")
    names: list[Any] = [text_of(cell) for cell in table.written("name")]
    if table.has("column"):
        names = [
            (text_of(column), name) if text_of(column) else name
            for column, name in zip(table.written("column"), names, strict=True)
        ]
    return _lookup(table, names, "label", str)


def read_masking(path: str, key: Keys) -> Masking:
    """A masking, from a file with a line for each `set` (as a|b) and `cause`.

    The name of the third column says which probability it holds. Known masking may add a column `until`: the time up to
    which a line holds, left blank for the last period. `key` says which spellings of a cause are one label in the data.
    """
    table = _read(path, "masking file")
    if table.has(_KNOWN) == table.has(_DIAGNOSTIC):
        raise DataError(f"The masking file {path!r} needs the columns set, cause and either {_KNOWN} or {_DIAGNOSTIC}.")
    column = _KNOWN if table.has(_KNOWN) else _DIAGNOSTIC
    probabilities = read_numbers(table, column)
    table.refuse(np.isnan(probabilities), f"Column {column!r} is blank", "Give a probability.")
    ends = read_numbers(table, "until") if table.has("until") else np.full(len(table), np.nan)
    ends = np.where(np.isnan(ends), np.inf, ends)
    if np.isfinite(ends).any() and (column == _DIAGNOSTIC or np.isfinite(ends).all()):
        raise DataError(f"Only {_KNOWN} can change by period, and the last period's lines must leave until blank.")

    periods: dict[float, dict[Any, dict[Any, float]]] = {end: {} for end in np.unique(ends)}
    lines = zip(ends, table.written("set"), table.written("cause"), probabilities, strict=True)
    for position, (end, reported, cause, value) in enumerate(lines):
        row = periods[end].setdefault(frozenset(key(member.strip()) for member in spelling(reported).split("|")), {})
        if key(cause) in row:
            fault = f"The cause {spelling(cause)!r} is listed twice for the set {spelling(reported)!r}, the second time"
            table.refuse(np.arange(len(table)) == position, fault, "Keep one.")
        row[key(cause)] = float(value)
    if column == _DIAGNOSTIC:
        return Masking.diagnostic(periods.get(np.inf, {}))
    return Masking.known(list(periods.values()) or {}, breaks=list(periods)[:-1])


def read_misclassification(path: str, by: str | None, key: Keys) -> Misclassification:
    """A misclassification, from a file with a line for each `true` and `reported` cause.

    A line has a `probability` or a `count`, and its group in any column `by`. `key` says which spellings of a cause are
    one label in the data.
    """
    table = _read(path, "misclassification file")
    if table.has("probability") == table.has("count") or not (table.has("true") and table.has("reported")):
        raise DataError(
            f"The misclassification file {path!r} needs the columns true, reported and either probability or count."
        )
    column = "count" if table.has("count") else "probability"
    numbers = read_numbers(table, column)
    table.refuse(np.isnan(numbers), f"Column {column!r} is blank", f"Give a {column}, which may be 0.")
    for name in ("true", "reported", *as_list(by)):
        _refuse_blanks(table, name, "Fill it in.")
    groups: list[Any] = [None] * len(table)
    if by is not None:
        codes, categories = read_labels(table, by, named=table.written(by))
        groups = [categories.cells[code] for code in codes]

    tables: dict[Any, dict[Any, dict[Any, float]]] = {}
    lines = zip(groups, table.written("true"), table.written("reported"), numbers, strict=True)
    for position, (group, true, reported, number) in enumerate(lines):
        line = tables.setdefault(group, {}).setdefault(key(true), {})
        if key(reported) in line:
            fault = f"The cause {spelling(true)!r} is listed twice as reported {spelling(reported)!r}, the second time"
            remedy = "Keep one. If they are of different groups, name that column with --misclassification-by."
            table.refuse(np.arange(len(table)) == position, fault, remedy)
        line[key(reported)] = float(number)
    make = Misclassification.from_counts if column == "count" else Misclassification.known
    return make(tables.get(None, {})) if by is None else make(tables, by=by)
