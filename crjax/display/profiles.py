"""The words for curves: what they measure, which profiles they are for, and from when their risks are counted."""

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

MOST_PROFILES = 12  # the most that are shown by default
_MOST_LISTED = 4  # a note gives the first entry of this many groups or strata one by one, and otherwise a range
_CURVES = {"incidence": "cumulative incidence", "restricted_mean": "restricted mean survival time"}


class ProfileDescription(NamedTuple):
    """Some profiles, in words."""

    names: list[str]  # blank for a lone profile that has no name
    notes: list[str]  # what the profiles have in common
    contrast: bool = False  # whether each is compared with a reference profile

    @property
    def sentences(self) -> list[str]:
        return [f"{note}." for note in self.notes]


def curve_name(request: Request, *, contrast: bool = False) -> str:
    """What a curve, or a contrast of two, measures."""
    name = _CURVES.get(request.kind, request.kind.replace("_", " "))
    return (f"ratio of {name}" if request.ratio else f"difference in {name}" if contrast else name).capitalize()


def time_name(names: Names) -> str:
    """What to call the time: its column's name, or its unit and origin if times came from dates."""
    outcome = names.data.outcome
    return names(outcome.time if outcome.origin is None else f"{outcome.unit} since {outcome.origin}")


def ahead_name(names: Names) -> str:
    """What to call a time that is counted from the time already survived."""
    outcome = names.data.outcome
    return f"{names(outcome.time if outcome.origin is None else outcome.unit)} ahead"


def narrowed(analysis: Analysis, newdata: Any, most: int = MOST_PROFILES) -> tuple[Analysis, list[str]]:
    """The analysis, cut to its first few groups or strata if it has over `most`, and a note if it was cut.

    It is never cut if the user has chosen profiles in `newdata`.
    """
    count = len(partition(analysis.data)[1])
    if newdata is not None or count <= most:
        return analysis, []
    return first_parts(analysis, MOST_PROFILES), [f"The first {MOST_PROFILES} of {count:,}; choose others with newdata"]


def part_names(names: Names, labels: Sequence[Any]) -> list[str]:
    """What to call the groups, or else the strata, that have these `labels`."""
    grouping = names.data._strata if names.data.groups is None else names.data._groups
    indices = {label: index for index, label in enumerate(grouping.labels)} if grouping.names else {}
    return [
        ", ".join(names.group(*pair) for pair in grouping.values(indices[label]).items()) if indices else ""
        for label in labels
    ]


def describe_profiles(
    analysis: Analysis,
    newdata: Any,
    names: Names,
    against: Any = None,
    request: Request | None = None,
    column: str | None = None,
) -> ProfileDescription:
    """The names of some curves' profiles, with notes on any causes removed and on any delayed entry.

    `column` is the column of `newdata` that holds each profile's own time survived, if there is one.
    """
    description = name_profiles(analysis, newdata, names, against)
    given = None if request is None else request.given
    description.notes.extend(removal_notes(names, request))
    if column is not None:
        survived = [profile.given for _, profile in find_profiles(analysis, newdata, column)]
        description = _with_survival(description, survived)
        given = min(survived)
    if analysis.data.entry is None:
        return description
    parts = [part for side in [newdata] + [against] * (against is not None) for part in _parts(analysis, side)]
    return description._replace(notes=description.notes + entry_notes(analysis, names, parts, given))


def _with_survival(description: ProfileDescription, survived: Sequence[float]) -> ProfileDescription:
    """Add each profile's time survived to its name, which then needs no number unless it is still like another's."""
    bare = [re.sub(r"^profile \d+$| \(\d+\)$", "", name) for name in description.names]
    shown = [", ".join(filter(None, [name, f"from {time:,.10g}"])) for name, time in zip(bare, survived, strict=True)]
    return description._replace(
        names=_told_apart(shown), notes=[*description.notes, "Each is given survival to its own time"]
    )


def _told_apart(names: list[str]) -> list[str]:
    """The names, each followed by its number if any two are the same."""
    return names if len(set(names)) == len(names) else [f"{name} ({row})" for row, name in enumerate(names)]


def removal_notes(names: Names, request: Request | None) -> list[str]:
    """Which causes some curves are without, if any."""
    if request is None or request.removed is None:
        return []
    removed = " and ".join(map(names.cause, compress(names.data.causes, request.removed)))
    return [f"Without {removed}, supposing that the causes act independently"]


def entry_notes(
    analysis: Analysis, names: Names, parts: Sequence[int] | None = None, given: float | None = None
) -> list[str]:
    """A note on when some groups or strata, by default all, were first at risk.

    There is none if all were at risk from time 0, or by the time `given`.
    """
    data = analysis.data
    kept = analysis.data.kept
    if data.entry is None:
        return []
    codes, labels = partition(data)
    first_entry = pd.Series(data.entry[kept]).groupby(codes[kept]).min()
    first_entry = first_entry if parts is None else first_entry[first_entry.index.isin(parts)]
    if not (first_entry > (given or 0)).any():
        return []
    if first_entry.nunique() == 1:
        when = f"{first_entry.min():g}"
    elif len(first_entry) > _MOST_LISTED:
        when = f"{first_entry.min():g} to {first_entry.max():g}, by {'stratum' if data.groups is None else 'group'}"
    else:
        shown = part_names(names, [labels[part] for part in first_entry.index])
        when = "; ".join(f"{time:g} for {name}" for time, name in zip(first_entry, shown, strict=True))
    entry = f"the first entry ({time_name(names)} = {when})"
    if analysis.offers.family:
        return [f"Risks are counted from {given or 0:g}, so the model is extrapolated before {entry}"]
    return [f"Risks are counted from {entry}, given survival until then"]


def _parts(analysis: Analysis, newdata: Any) -> list[int]:
    """The groups or strata that some profiles are in."""
    data = analysis.data
    all_parts = list(range(len(partition(data)[1])))
    if newdata is None or len(all_parts) == 1:
        return all_parts
    if analysis.by:
        return parts_of([profile for _, profile in find_profiles(analysis, newdata)])
    if not (marginals := marginals_in(newdata)):
        return [profile.stratum for profile in data.profiles(newdata)]
    settings = [Table(as_rows(marginal.values)) for marginal in marginals]
    if all(table.has(name) for table in settings for name in data._strata.names):
        return [read_strata(table, data._strata)[0] for table in settings]
    return all_parts


def name_profiles(analysis: Analysis, newdata: Any, names: Names, against: Any = None) -> ProfileDescription:
    """Name each profile by its own label or, if it has only a row number, by the values that set it apart.

    The values that all profiles share go in a note. With `against`, each name says what the profile is compared with.
    """
    labels, settings = _settings(analysis, newdata, names)
    count = len(labels)
    if against is not None:
        reference_labels, reference_settings = _settings(analysis, against, names)
        labels = labels + reference_labels
        settings = settings + reference_settings
    columns = dict.fromkeys(name for setting in settings for name in setting)
    varying = [name for name in columns if len({str(setting.get(name)) for setting in settings}) > 1]
    common = {name: settings[0][name] for name in columns if name not in varying}
    marginals = marginals_in(newdata)

    def name(label: str | None, setting: Mapping[Any, Any], row: int) -> str:
        differing = {column: setting[column] for column in varying if column in setting}
        if label is not None or not differing:
            return label or ("" if len(labels) == 1 else "all subjects" if marginals else f"profile {row}")
        return names.group(*differing.popitem()) if marginals and len(varying) == 1 else names.setting(differing)

    shown = [name(*label_and_setting, row) for row, label_and_setting in enumerate(zip(labels, settings, strict=True))]
    if against is not None:
        shown = [f"{a} vs {b}" for a, b in zip(shown[:count], shown[count:] * count, strict=False)]
    notes = [f"For {names.setting(common)}"] if common else []
    if marginals:
        notes = [f"Averaged over {_population(marginals)}" + (f", with {names.setting(common)}" if common else "")]
    elif newdata is None and analysis.data.terms:
        notes = ["At the mean of each term" + " (or its commonest category)" * any(analysis.data.levels)]
    return ProfileDescription(_told_apart(shown), notes, against is not None)


def counted_rows(
    analysis: Analysis, newdata: Sequence[Any], profiles: Sequence[Any], names: Names
) -> list[tuple[str, np.ndarray]]:
    """The name and the rows of each line of numbers at risk under some curves.

    The lines are for the categories that `Marginal` profiles set, or else for whole groups or strata.
    """
    data = analysis.data
    settings = [marginal.values for side in newdata for marginal in marginals_in(side)]
    rows = analysis.data.kept
    if len(profiles) > 1 and settings and all(len(values) == 1 for values in settings):
        with suppress(DataError):  # a column of many numbers has no categories
            pairs = dict.fromkeys(pair for values in settings for pair in values.items())
            return [(names.group(*pair), rows & rows_with(data, *pair)) for pair in pairs]
    codes, labels = partition(data)
    parts = parts_of(profiles)
    shown = part_names(names, [labels[part] for part in parts]) if len(labels) > 1 else [""]
    return [(name, rows & (codes == part)) for name, part in zip(shown, parts, strict=True)]


def _population(marginals: Sequence[Marginal]) -> str:
    return "the subjects" if all(marginal.over is None for marginal in marginals) else "the given table"


def _settings(analysis: Analysis, newdata: Any, names: Names) -> tuple[list[Any], list[Mapping[Any, Any]]]:
    """Each profile's label, or None if it has none; and the values that it gives to the fit's columns."""
    if marginals := marginals_in(newdata):
        return [None] * len(marginals), [marginal.values for marginal in marginals]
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
