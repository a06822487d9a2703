"""Saying whom curves are for, and what they are."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crjax.core.curves.intervals import Request
from crjax.core.errors import DataError
from crjax.display.names import Names
from crjax.results.analysis import Analysis
from crjax.results.curves.marginals import marginals_in
from crjax.results.curves.predictions import MOST_STRATA, find_profiles
from crjax.results.parts import first_parts, partition, parts_of
from crjax.tables import CovariatePath, Marginal
from crjax.tables.profiles import as_rows, read_strata
from crjax.tables.table import Table
from crjax.tables.variables import fitted_columns, rows_with

MOST_PROFILES = 12  # unless they are asked for
_MOST_LISTED = 4  # groups or strata, whose first entries a note gives one by one
_CURVES = {"incidence": "cumulative incidence", "restricted_mean": "restricted mean survival time"}


class Whom(NamedTuple):
    """Some profiles, in words."""

    shown: list[str]  # each one's name; blank for a lone profile that has none
    notes: list[str]  # what they have in common
    contrast: bool = False

    @property
    def sentences(self) -> list[str]:
        return [f"{note}." for note in self.notes]


def curve_name(request: Request, *, contrast: bool = False) -> str:
    """What a curve, or a contrast of two, measures."""
    name = _CURVES.get(request.kind, request.kind.replace("_", " "))
    return (f"ratio of {name}" if request.ratio else f"difference in {name}" if contrast else name).capitalize()


def time_name(names: Names) -> str:
    """The time column, or the unit if times came from dates."""
    outcome = names.data.outcome
    return names(outcome.time if outcome.origin is None else f"{outcome.unit} since {outcome.origin}")


def ahead_name(names: Names) -> str:
    """The same, for times that are counted from the one survived."""
    outcome = names.data.outcome
    return f"{names(outcome.time if outcome.origin is None else outcome.unit)} ahead"


def narrowed(analysis: Analysis, newdata: Any, most: int = MOST_PROFILES) -> tuple[Analysis, list[str]]:
    """The analysis with its first few groups or strata if it has over `most`, and then a note that says so."""
    count = len(partition(analysis.data)[1])
    if newdata is not None or count <= most:
        return analysis, []
    return first_parts(analysis, MOST_PROFILES), [f"The first {MOST_PROFILES} of {count:,}; choose others with newdata"]


def part_names(names: Names, labels: Sequence[Any]) -> list[str]:
    """Of groups, or of strata."""
    grouping = names.data._strata if names.data.groups is None else names.data._groups
    places = {label: place for place, label in enumerate(grouping.labels)} if grouping.names else {}
    return [
        ", ".join(names.group(*pair) for pair in grouping.values(places[label]).items()) if places else ""
        for label in labels
    ]


def describe(
    analysis: Analysis,
    newdata: Any,
    names: Names,
    against: Any = None,
    request: Request | None = None,
    column: str | None = None,
) -> Whom:
    """Whom some curves are for, any causes that they are without and, with delayed entry, when their risks start.

    `column` is that of each profile's own time survived, if they have one.
    """
    whom, given = name_profiles(analysis, newdata, names, against), None if request is None else request.given
    whom.notes.extend(removal_notes(names, request))
    if column is not None:
        survived = [profile.given for _, profile in find_profiles(analysis, newdata, column)]
        whom, given = _with_survival(whom, survived), min(survived)
    if analysis.data.entry is None:
        return whom
    parts = [part for side in [newdata] + [against] * (against is not None) for part in _parts(analysis, side)]
    return whom._replace(notes=whom.notes + entry_notes(analysis, names, parts, given))


def _with_survival(whom: Whom, survived: Sequence[float]) -> Whom:
    """Each profile's time joins its name, which then needs no number unless it is still like another's."""
    bare = [re.sub(r"^profile \d+$| \(\d+\)$", "", name) for name in whom.shown]
    shown = [", ".join(filter(None, [name, f"from {time:,.10g}"])) for name, time in zip(bare, survived, strict=True)]
    return whom._replace(shown=_told_apart(shown), notes=[*whom.notes, "Each is given survival to its own time"])


def _told_apart(shown: list[str]) -> list[str]:
    return shown if len(set(shown)) == len(shown) else [f"{one} ({row})" for row, one in enumerate(shown)]


def removal_notes(names: Names, request: Request | None) -> list[str]:
    """Which causes some curves are without, if any."""
    if request is None or request.removed is None:
        return []
    removed = " and ".join(map(names.cause, compress(names.data.causes, request.removed)))
    return [f"Without {removed}, supposing that the causes act independently"]


def entry_notes(
    analysis: Analysis, names: Names, parts: Sequence[int] | None = None, given: float | None = None
) -> list[str]:
    """When some groups or strata, by default all, were first at risk; nothing if all were from 0, or by `given`."""
    data, kept = analysis.data, analysis.data.kept
    if data.entry is None:
        return []
    codes, labels = partition(data)
    first = pd.Series(data.entry[kept]).groupby(codes[kept]).min()
    first = first if parts is None else first[first.index.isin(parts)]
    if not (first > (given or 0)).any():
        return []
    if first.nunique() == 1:
        when = f"{first.min():g}"
    elif len(first) > _MOST_LISTED:
        when = f"{first.min():g} to {first.max():g}, by {'stratum' if data.groups is None else 'group'}"
    else:
        shown = part_names(names, [labels[part] for part in first.index])
        when = "; ".join(f"{time:g} for {name}" for time, name in zip(first, shown, strict=True))
    entry = f"the first entry ({time_name(names)} = {when})"
    if analysis.offers.family:
        return [f"Risks are counted from {given or 0:g}, so the model is extrapolated before {entry}"]
    return [f"Risks are counted from {entry}, given survival until then"]


def _parts(analysis: Analysis, newdata: Any) -> list[int]:
    """The groups or strata that some profiles are in."""
    data = analysis.data
    every = list(range(len(partition(data)[1])))
    if newdata is None or len(every) == 1:
        return every
    if analysis.by:
        return parts_of([profile for _, profile in find_profiles(analysis, newdata)])
    if not (marginals := marginals_in(newdata)):
        return [profile.stratum for profile in data.profiles(newdata)]
    settings = [Table(as_rows(one.values)) for one in marginals]
    if all(table.has(name) for table in settings for name in data._strata.names):
        return [read_strata(table, data._strata)[0] for table in settings]
    return every


def name_profiles(analysis: Analysis, newdata: Any, names: Names, against: Any = None) -> Whom:
    """Each profile's own label or, if it has only a row number, the values that set it apart."""
    labels, settings = _settings(analysis, newdata, names)
    count = len(labels)
    if against is not None:
        others, more = _settings(analysis, against, names)
        labels, settings = labels + others, settings + more
    columns = dict.fromkeys(name for one in settings for name in one)
    varying = [name for name in columns if len({str(one.get(name)) for one in settings}) > 1]
    common = {name: settings[0][name] for name in columns if name not in varying}
    marginals = marginals_in(newdata)

    def name(label: str | None, setting: Mapping[Any, Any], row: int) -> str:
        own = {column: setting[column] for column in varying if column in setting}
        if label is not None or not own:
            return label or ("" if len(labels) == 1 else "all subjects" if marginals else f"profile {row}")
        return names.group(*own.popitem()) if marginals and len(varying) == 1 else names.setting(own)

    shown = [name(*each, row) for row, each in enumerate(zip(labels, settings, strict=True))]
    if against is not None:
        shown = [f"{a} vs {b}" for a, b in zip(shown[:count], shown[count:] * count, strict=False)]
    notes = [f"For {names.setting(common)}"] if common else []
    if marginals:
        notes = [f"Averaged over {_population(marginals)}" + (f", with {names.setting(common)}" if common else "")]
    elif newdata is None and analysis.data.terms:
        notes = ["At the mean of each term" + " (or its commonest category)" * any(analysis.data.levels)]
    return Whom(_told_apart(shown), notes, against is not None)


def counted_rows(
    analysis: Analysis, newdata: Sequence[Any], profiles: Sequence[Any], names: Names
) -> list[tuple[str, np.ndarray]]:
    """Who is at risk under some curves: those in the categories that Marginals set, or else whole groups or strata."""
    data, settings = analysis.data, [one.values for side in newdata for one in marginals_in(side)]
    rows = analysis.data.kept
    if len(profiles) > 1 and settings and all(len(values) == 1 for values in settings):
        with suppress(DataError):  # a column of many numbers
            pairs = dict.fromkeys(pair for values in settings for pair in values.items())
            return [(names.group(*pair), rows & rows_with(data, *pair)) for pair in pairs]
    (codes, labels), parts = partition(data), parts_of(profiles)
    shown = part_names(names, [labels[part] for part in parts]) if len(labels) > 1 else [""]
    return [(name, rows & (codes == part)) for name, part in zip(shown, parts, strict=True)]


def _population(marginals: Sequence[Marginal]) -> str:
    return "the subjects" if all(one.over is None for one in marginals) else "the given table"


def _settings(analysis: Analysis, newdata: Any, names: Names) -> tuple[list[Any], list[Mapping[Any, Any]]]:
    """Each profile's label, or None if it has none; and its values."""
    if marginals := marginals_in(newdata):
        return [None] * len(marginals), [one.values for one in marginals]
    if analysis.by or newdata is None:
        parts = partition(narrowed(analysis, newdata, MOST_STRATA)[0].data)[1]
        parts = parts if newdata is None else [label for label, _ in find_profiles(analysis, newdata)]
        return list(part_names(names, parts)), [{}] * len(parts)
    if isinstance(newdata, CovariatePath):
        return ["the given path"], [{}]
    table = Table(as_rows(newdata), title="the new data")
    columns = {name: table.column(name).tolist() for name in fitted_columns(analysis.data) if table.has(name)}
    labels = [names(label) for label in table.index] if table.index.dtype.kind not in "iu" else [None] * len(table)
    return labels, [{name: values[row] for name, values in columns.items()} for row in range(len(table))]
