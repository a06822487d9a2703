"""Curves as tidy tables."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from math import floor, log10, prod
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.curves.intervals import COLUMNS, Request
from crjax.core.curves.marginal import Population
from crjax.core.curves.stages import curve_status
from crjax.core.errors import DataError, warn
from crjax.core.floors import has_floor
from crjax.core.model import Profile
from crjax.core.small_samples import known_failures
from crjax.core.status import Status
from crjax.files.cells import listing
from crjax.results.analysis import Analysis
from crjax.results.curves.marginals import marginals_in, population
from crjax.results.curves.schedules import Labelled, Schedule, check_same_survival, given_each, table_with
from crjax.results.curves.thinning import evenly_spaced
from crjax.results.pooling import rubin
from crjax.results.pooling.pooled import in_each_table
from crjax.runtime.programs import to_numpy
from crjax.runtime.progress import progress_bar
from crjax.tables import Prepared
from crjax.tables.profiles import as_rows, read_survived
from crjax.tables.table import Table, as_frame

# Each stratum's curves take a pass over all the data. So with very many strata, as matched sets give, the default is to
# predict only the first few.
MOST_STRATA = 10_000
_FEW_STRATA = 12

# The most times that are chosen by default: for a profile, and for a marginal curve.
_MOST_TIMES = 1000
_MARGINAL_TIMES = 96

_MOST_LINES = 100_000_000  # a table of this many lines takes some gigabytes
_PATIENCE = 3  # seconds before a progress bar shows


def predict(
    analysis: Analysis, request: Request, newdata: Any, when: Any, *, with_se: bool = True, progress: bool = True
) -> pd.DataFrame:
    """The table of curves that `Fit.predict` gives. `when` is a `Schedule`, or the times alone."""
    labels, profiles = zip(*find_profiles(analysis, newdata, Schedule.of(when).column), strict=True)
    return _table(analysis, request, Schedule.of(when), labels, profiles, None, with_se, progress)


def contrast(
    analysis: Analysis, request: Request, a: Any, b: Any, when: Any, *, with_se: bool, progress: bool
) -> pd.DataFrame:
    """The table of differences or ratios, of the curves for `a` against those for `b`, that `Fit.contrast` gives."""
    sides = find_pairs(analysis, a, b, Schedule.of(when).column)
    (labels, profiles), (reference_labels, references) = (zip(*side, strict=True) for side in sides)
    form = "{} ~ {}" if analysis.by else "({}) ~ ({})" if isinstance(profiles[0], Population) else ""
    rows = (
        list(map(form.replace("~", "/" if request.ratio else "-").format, labels, reference_labels)) if form else labels
    )
    return _table(analysis, request, Schedule.of(when), rows, profiles, references, with_se, progress)


def predict_or_contrast(
    analysis: Analysis, request: Request, newdata: Any, against: Any, when: Any, *, with_se: bool = True
) -> pd.DataFrame:
    """The contrast of `newdata` with `against` if that is given, and otherwise the curves of `newdata`."""
    check_against(request, newdata, against)
    if against is None:
        return predict(analysis, request, newdata, when, with_se=with_se)
    return contrast(analysis, request, newdata, against, when, with_se=with_se, progress=False)


def check_against(request: Request, newdata: Any, against: Any) -> None:
    """Refuse `against` without `newdata`, and a ratio without `against`."""
    if against is not None and newdata is None:
        raise DataError("against is what the profile or group in newdata is compared with. Give newdata too.")
    if against is None and request.ratio:
        raise DataError("scale is that of a contrast. Name the profile or group to compare with in against.")


def find_pairs(analysis: Analysis, a: Any, b: Any, column: str | None = None) -> tuple[Labelled, Labelled]:
    """The labelled profiles of `a`, and for each the one of `b` that it is compared with, given the same time."""
    first = find_profiles(analysis, a, column)
    second = find_profiles(analysis, b)
    if len(second) != 1 and len(first) != len(second):
        raise DataError(f"a has {len(first)} profiles and b has {len(second)}. Give b one, or one for each of a's.")
    second *= len(first) // len(second)
    if column is None:
        return first, second
    survived = np.array([profile.given for _, profile in first])
    check_same_survival(analysis, b, column, survived)
    return first, given_each(second, survived)


def _table(
    analysis: Analysis,
    request: Request,
    when: Schedule,
    labels: Sequence[Any],
    profiles: Sequence[Profile],
    references: Sequence[Profile] | None,
    with_se: bool,
    progress: bool,
) -> pd.DataFrame:
    """The curves or their contrasts with `references`, with a line for each profile, cause and time."""
    if request.band and not with_se:
        raise DataError(
            "A band needs standard errors, which intervals=False turns off. Leave out band=True or intervals=False."
        )
    times, ahead = scheduled(analysis, request, when, profiles, references, with_se=with_se)
    causes = list(analysis.columns(request).values())
    shape = len(profiles), len(causes), times.shape[-1]
    if prod(shape) > _MOST_LINES:
        raise DataError(
            f"{shape[0]:,} profiles at {shape[2]:,} times would make {prod(shape):,} lines, and the limit is "
            f"{_MOST_LINES:,}. Choose fewer with times=, or predict the profiles in parts."
        )

    blocks = analysis.in_blocks(request, times, profiles, references, with_se=with_se)
    # The first block waits for the compiler, which says nothing of how long the rest will take. So the bar starts
    # later.
    first = next(blocks)
    columns = {name: np.empty(shape) for name in (*COLUMNS, *rubin.ADDED) if name in first[1]}
    show_bar = progress and len(first[1]["estimate"]) < len(profiles)
    with progress_bar(shown=show_bar, delay=_PATIENCE, total=len(profiles), unit=" profiles") as bar:
        for indices, block in chain([first], blocks):
            for name, values in block.items():
                columns[name][indices] = values[:, :, : len(causes)].swapaxes(1, 2)
            bar.update(len(block["estimate"]))
    if references is None:
        warn_of_excess(analysis, request, labels, columns["estimate"])
    keys = {
        "row": pd.Series(labels).array.repeat(prod(shape[1:])),
        "cause": pd.Series(causes, dtype=str).array.take(np.tile(np.arange(len(causes)).repeat(shape[2]), shape[0])),
        "time": np.broadcast_to(times[..., None, :], shape).flatten(),
    }
    keys |= {} if ahead is None else {"ahead": np.broadcast_to(ahead[..., None, :], shape).flatten()}
    return pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()}, copy=False)


def scheduled(
    analysis: Analysis,
    request: Request,
    when: Schedule,
    profiles: Sequence[Any],
    references: Any = None,
    *,
    with_se: bool,
) -> tuple[np.ndarray, np.ndarray | None]:
    """The times of some curves; and those times counted from `given`, if the user asked for them with `ahead`.

    The times have a line for each profile if each is given a time of its own.
    """
    if when.column is not None:
        replace(request, given=0.0).checked()  # refuses a kind of curve that cannot be given survival to a time
    survived: Any = request.given if when.column is None else np.array([[profile.given] for profile in profiles])
    if when.ahead is not None:
        ahead = analysis.data.read_times(when.ahead, "ahead")
        return survived + ahead, ahead
    times = _chosen_times(analysis, request, when.times, [profiles[0], *(references or ())[:1]], with_se=with_se)
    return times if when.column is None else np.broadcast_to(times, (len(profiles), len(times))), None


def _chosen_times(analysis: Analysis, request: Request, times: Any, sides: list[Any], *, with_se: bool) -> np.ndarray:
    """The user's `times`, or else the default times for a profile or for the two `sides` of a contrast."""
    data = analysis.data
    if times is not None:
        return data.read_times(times, "times")
    cheap = not with_se or analysis.se_in_one_pass(request, sides)
    every = cheap and not data.terms and len(sides) == 1 and analysis.offers.product_limit
    times = _failure_times(data, every=every and request.variance.kind != "bootstrap", cheap=cheap)
    if request.given is not None:
        times = np.append(request.given, times[times > request.given])
    return (
        times[evenly_spaced(len(times), _MARGINAL_TIMES)]
        if any(isinstance(side, Population) for side in sides)
        else times
    )


def warn_of_excess(analysis: Analysis, request: Request, labels: Sequence[Any], estimates: np.ndarray) -> None:
    """Warn if incidences from a separate model for each cause add up past 1. They are (profiles, causes, times)."""
    if analysis.offers.subdistribution and request.kind == "incidence" and not request.overlaps:
        totals = np.nansum(estimates, axis=1).max(axis=1)
        if (over := np.flatnonzero(totals > 1 + 1e-9)).size:
            warn(
                f"The incidences add up past 1, to as much as {totals.max():.3g}, for the profile in row "
                f"{listing(labels[row] for row in over.tolist())}. Each cause has its own model, and they cannot all "
                "be right. Those of cox always add up."
            )


def default_kind(data: Prepared) -> str:
    """The curve to show when none is named."""
    return "incidence" if data.causes else "survival"


def round_times(data: Prepared, after: float | None = None) -> np.ndarray:
    """A few evenly spaced round times within follow-up, or within what is left of it."""
    first, last = max(data.clock.start, after or 0), float(data.time[data.kept].max())
    if last <= first:
        return np.array([last])
    power = floor(log10((last - first) / 5))
    step = next(step for step in (1, 2, 5, 10) if (last - first) / (step * 10.0**power) < 5.5)
    multiples = np.arange(floor(first / (step * 10.0**power)) + 1, floor(last / (step * 10.0**power) + 1e-9) + 1)
    return np.minimum([float(f"{multiple * step}e{power}") for multiple in multiples], last)


def _failure_times(data: Prepared, *, every: bool, cheap: bool) -> np.ndarray:
    """The default times: `every` failure time, or an even choice of them.

    The choice is smaller unless standard errors are `cheap`, since each time and cause then takes a pass over the data.
    """
    failures = np.unique(data.time[data.kept & (data.set_sizes > 0)])
    affordable = int(np.clip(2e7 / (len(data.time) * max(2, len(data.causes)) ** 2), 16, _MOST_TIMES))
    if not every:
        failures = failures[evenly_spaced(len(failures), _MOST_TIMES if cheap else affordable)]
    return failures if len(failures) else np.array([data.time[data.kept].max()])


def find_profiles(analysis: Analysis, newdata: Any, column: str | None = None) -> Labelled:
    """The profiles, groups or populations that `newdata` names, each after its label.

    If a `column` is named, each profile is given survival to its time in that column.
    """
    data = analysis.data
    if column is not None:
        survived = read_survived(table_with(newdata, column), column, data.clock)
        return given_each(find_profiles(analysis, as_rows(newdata)), survived)
    if len(analysis.tables) > 1 and (newdata is None or marginals_in(newdata)):  # each table has its own
        by_profile = zip(*analysis.over_tables(lambda table: find_profiles(table, newdata)), strict=True)
        shared = [(versions[0][0], in_each_table([profile for _, profile in versions])) for versions in by_profile]
        return shared[: len(data.strata_labels) or 1] if newdata is None else shared
    if marginals := marginals_in(newdata):
        return [(str(marginal), population(analysis, marginal)) for marginal in marginals]
    if not analysis.by:
        encoded = data.profiles(newdata, _unbounded_terms(analysis))
        if newdata is None and len(encoded) > MOST_STRATA:
            warn(f"Curves are for the first {_FEW_STRATA} of {len(encoded):,} strata. Name others in the new data.")
            encoded = encoded[:_FEW_STRATA]
        profiles = [
            (line.label, Profile(np.atleast_2d(line.covariates), line.starts, int(line.stratum))) for line in encoded
        ]
        if analysis.kind.too_little_data and (
            rows := [row for row, profile in profiles if _is_sparse(analysis, profile)]
        ):
            warn(f"There is too little data near the profile in row {listing(rows)}: {analysis.kind.too_little_data}")
        return profiles
    if newdata is None:
        groups = list(range(len(data.group_labels)))
    else:
        groups = [data.group_index(label) for label in _group_labels(newdata, analysis.by)]
    return [(data.group_labels[group], Profile(np.zeros((1, 0)), None, group)) for group in groups]


def _unbounded_terms(analysis: Analysis) -> list[int]:
    """The indices of the terms whose effect on some cause is infinite or undefined."""
    solved = analysis.solved
    k = len(analysis.data.terms)
    diagnostics = to_numpy(solved.solution.diagnostics)
    if "infinite" not in diagnostics or not has_floor(solved.model, solved.sample):
        return []
    shape = solved.model.shape(solved.sample)
    infinite, undefined = (
        diagnostics[name][: prod(shape)].reshape(-1, shape[-1])[:, :k] for name in ("infinite", "undefined")
    )
    # A cause that never occurs has no effects at all, and its curves are 0 for any profile.
    lacking = (infinite != 0) | (undefined & (known_failures(solved.sample)[: len(undefined), None] > 0))
    return np.flatnonzero(lacking.any(axis=0)).tolist()


def _is_sparse(analysis: Analysis, profile: Profile) -> bool:
    """Whether a model that smooths has too little data near the profile to give it curves."""
    return bool(analysis.call(curve_status, profile) == Status.TOO_LITTLE_DATA)


def _group_labels(newdata: Any, by: tuple[str, ...]) -> list[Any]:
    """The labels of the groups that `newdata` names: as a label, a list of labels, or a dict or table of `by`."""
    if isinstance(newdata, Mapping):
        newdata = {
            name: value if isinstance(value, tuple | list) else np.atleast_1d(value) for name, value in newdata.items()
        }
    elif not hasattr(newdata, "columns"):
        several = np.ndim(newdata) > 0 and not (isinstance(newdata, tuple) and len(by) > 1)
        return list(newdata) if several else [newdata]
    table = Table(as_frame(newdata), title="the new data")
    return [row if len(by) > 1 else row[0] for row in zip(*(table.column(name) for name in by), strict=True)]
