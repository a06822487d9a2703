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


def _pairs(table: Table, keys: list[Any], column: str, key: Any) -> dict[Any, str]:
    """What `column` says for each line's key. A line may be repeated, but not contradicted."""
    values = [spelling(cell) for cell in table.written(column)]
    table.refuse(
        np.array([not text_of(x) for x in values]), f"Column {column!r} is blank", "Fill it in, or drop the line."
    )
    first = {key(one): value for one, value in zip(keys[::-1], values[::-1], strict=True)}
    clashes = np.array([key_of(first[key(one)]) != key_of(value) for one, value in zip(keys, values, strict=True)])
    table.refuse(clashes, "An earlier line says something else of the same name", "Keep one. A set of causes is a|b.")
    return {one: first[key(one)] for one in keys}


def read_recodings(path: str, found: Categories, options: dict[str, Any]) -> dict[str, Any]:
    """An `Outcome`'s options, with a file's: a line for each `label`, whose `cause` may be censored, unknown or a|b.

    One file can serve many tables, so labels that were not `found` in this one are passed over, with a warning.
    """
    table = _read(path, "recoding file")
    labels = [spelling(cell) for cell in table.written("label")]
    table.refuse(
        np.array([not text_of(x) for x in labels]), "Column 'label' is blank", "For blank causes, use --blank."
    )
    meanings, options = _pairs(table, labels, "cause", found.keys), dict(options)
    present = {found.keys(part.strip()) for cell in found.cells for part in spelling(cell).split("|")}
    if absent := [x for x in meanings if found.find(x) < 0 and found.keys(x) not in present]:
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
    """`labels`, from a line for each `name` and `label`. A further `column` says whose category a name is."""
    table = _read(path, "labels file")
    names: list[Any] = [text_of(cell) for cell in table.written("name")]
    if table.has("column"):
        names = [
            (text_of(of), name) if text_of(of) else name
            for of, name in zip(table.written("column"), names, strict=True)
        ]
    return _pairs(table, names, "label", str)


def read_masking(path: str, key: Keys) -> Masking:
    """A line for each `set` (as a|b) and `cause`. The name of the third column says which probability it holds.

    Known masking may add a column `until`: the time up to which a line holds, left blank for the last period.
    `key` says which spellings of a cause are one, as they are in the data.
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
    for place, (end, reported, cause, value) in enumerate(lines):
        row = periods[end].setdefault(frozenset(key(member.strip()) for member in spelling(reported).split("|")), {})
        if key(cause) in row:
            fault = f"The cause {spelling(cause)!r} is listed twice for the set {spelling(reported)!r}, the second time"
            table.refuse(np.arange(len(table)) == place, fault, "Keep one.")
        row[key(cause)] = float(value)
    if column == _DIAGNOSTIC:
        return Masking.diagnostic(periods.get(np.inf, {}))
    return Masking.known(list(periods.values()) or {}, breaks=list(periods)[:-1])


def read_misclassification(path: str, by: str | None, key: Keys) -> Misclassification:
    """A line for each `true` and `reported` cause, with its `probability` or its `count`, and any group `by`.

    `key` says which spellings of a cause are one, as they are in the data.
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
        table.refuse(
            np.array([not text_of(x) for x in table.written(name)]), f"Column {name!r} is blank", "Fill it in."
        )
    groups: list[Any] = [None] * len(table)
    if by is not None:
        codes, categories = read_labels(table, by, named=table.written(by))
        groups = [categories.cells[code] for code in codes]

    tables: dict[Any, dict[Any, dict[Any, float]]] = {}
    lines = zip(groups, table.written("true"), table.written("reported"), numbers, strict=True)
    for place, (group, true, reported, number) in enumerate(lines):
        line = tables.setdefault(group, {}).setdefault(key(true), {})
        if key(reported) in line:
            fault = f"The cause {spelling(true)!r} is listed twice as reported {spelling(reported)!r}, the second time"
            remedy = "Keep one. If they are of different groups, name that column with --misclassification-by."
            table.refuse(np.arange(len(table)) == place, fault, remedy)
        line[key(reported)] = float(number)
    make = Misclassification.from_counts if column == "count" else Misclassification.known
    return make(tables.get(None, {})) if by is None else make(tables, by=by)
