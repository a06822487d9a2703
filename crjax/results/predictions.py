"""Curves as tidy tables."""

from collections.abc import Mapping
from math import floor, log10
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.curves.intervals import Request
from crjax.core.errors import DataError, warn
from crjax.core.model import Model, Profile, Solution
from crjax.core.sample import Sample
from crjax.estimators.kinds import ALL_CAUSES
from crjax.files.cells import listing
from crjax.results.analysis import Analysis
from crjax.tables import Prepared
from crjax.tables.table import Table, as_frame

# Each stratum's curves take a pass over all the data, so for matched sets the default is a few of them.
_MOST_STRATA, _FEW_STRATA = 10_000, 12


def predict(analysis: Analysis, request: Request, newdata: Any, times: Any) -> pd.DataFrame:
    """See `Fit.predict`."""
    times = _times(analysis.data, times, every=errors_in_one_pass(analysis, request))
    frames = [
        _tidy(analysis.data, label, request.kind, times, analysis.curves(request, times, profile))
        for label, profile in find_profiles(analysis, newdata)
    ]
    return pd.concat(frames, ignore_index=True)


def contrast(analysis: Analysis, request: Request, a: Any, b: Any, times: Any) -> pd.DataFrame:
    """See `Fit.contrast`."""
    first, second = find_profiles(analysis, a), find_profiles(analysis, b)
    if len(second) != 1 and len(first) != len(second):
        raise DataError(f"a has {len(first)} profiles and b has {len(second)}. Give b one, or one for each of a's.")
    times, frames = _times(analysis.data, times, every=False), []
    for (label, profile), (other, less) in zip(first, second * (len(first) // len(second)), strict=True):
        row = f"{label} - {other}" if analysis.by else label
        frames.append(_tidy(analysis.data, row, request.kind, times, analysis.curves(request, times, profile, less)))
    return pd.concat(frames, ignore_index=True)


def errors_in_one_pass(analysis: Analysis, request: Request) -> bool:
    """Whether a curve's errors at all times cost no more than at one."""
    shortcut = analysis.kind.name == "nonparametric" and analysis.method != "t_optimal"
    return shortcut and request.kind != "hazard" and request.variance.kind != "bootstrap"


def default_kind(data: Prepared) -> str:
    """The curve to show when none is named."""
    return "incidence" if data.causes else "survival"


def round_times(data: Prepared) -> np.ndarray:
    """A few evenly spaced round times within follow-up."""
    first, last = data.clock.start, float(data.time.max())
    if last <= first:
        return np.array([last])
    power = floor(log10((last - first) / 5))
    step = next(step for step in (1, 2, 5, 10) if (last - first) / (step * 10.0**power) < 5.5)
    multiples = np.arange(floor(first / (step * 10.0**power)) + 1, floor(last / (step * 10.0**power) + 1e-9) + 1)
    return np.minimum([float(f"{multiple * step}e{power}") for multiple in multiples], last)


def _times(data: Prepared, times: Any, *, every: bool) -> np.ndarray:
    if times is None:
        failures = np.unique(data.time[data.set_sizes > 0])
        # Unless the model has a shortcut, each time's error takes a pass over all causes' data for each cause.
        most = (
            len(failures) if every else int(np.clip(2e7 / (len(data.time) * max(2, len(data.causes)) ** 2), 16, 1000))
        )
        if len(failures) > most:
            return failures[np.linspace(0, len(failures) - 1, most).round().astype(int)]
        return failures if len(failures) else np.array([data.time.max()])
    return data.read_times(times, "times")


def find_profiles(analysis: Analysis, newdata: Any) -> list[tuple[Any, Profile]]:
    """The profiles or groups that `newdata` names, each with its label."""
    data = analysis.data
    if not analysis.by:
        found = data.profiles(newdata)
        if newdata is None and len(found) > _MOST_STRATA:
            warn(f"Curves are for the first {_FEW_STRATA} of {len(found):,} strata. Name others in the new data.")
            found = found[:_FEW_STRATA]
        profiles = [(p.label, Profile(np.atleast_2d(p.covariates), p.starts, int(p.stratum))) for p in found]
        if analysis.kind.sparse and (rows := [row for row, one in profiles if not analysis.call(_enough_data, one)]):
            warn(f"There is too little data near the profile in row {listing(rows)}: {analysis.kind.sparse}")
        return profiles
    if newdata is None:
        groups = list(range(len(data.group_labels)))
    else:
        groups = [data.group_index(label) for label in _group_labels(newdata, analysis.by)]
    return [(data.group_labels[group], Profile(np.zeros((1, 0)), None, group)) for group in groups]


def _enough_data(model: Model, sample: Sample, solution: Solution, profile: Profile) -> Any:
    return model.enough_data(sample, profile)


def _group_labels(newdata: Any, by: tuple[str, ...]) -> list[Any]:
    """Groups may be named by a label, a list of labels, or a dict or table of the `by` columns."""
    if isinstance(newdata, Mapping):
        newdata = {
            name: value if isinstance(value, tuple | list) else np.atleast_1d(value) for name, value in newdata.items()
        }
    elif not hasattr(newdata, "columns"):
        several = np.ndim(newdata) > 0 and not (isinstance(newdata, tuple) and len(by) > 1)
        return list(newdata) if several else [newdata]
    table = Table(as_frame(newdata), title="the new data")
    return [row if len(by) > 1 else row[0] for row in zip(*(table.column(name) for name in by), strict=True)]


def _tidy(data: Prepared, label: Any, kind: str, times: np.ndarray, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    causes = (ALL_CAUSES,) if kind == "survival" else data.causes
    keys = {
        "row": pd.Series([label]).repeat(len(causes) * len(times)).array,
        "cause": pd.Series(causes, dtype=str).repeat(len(times)).array,
        "time": np.tile(times, len(causes)),
    }
    return pd.DataFrame(keys | {name: values[:, : len(causes)].T.ravel() for name, values in columns.items()})
