"""A table's masked sets under their labels: how many were resolved, and what caused each failure."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.attribution.sets import distinct_sets, overlapping_pair
from crjax.core.errors import DataError
from crjax.core.model import Model, Solution, is_small
from crjax.core.sample import Sample, restrict
from crjax.core.sorting import invert
from crjax.results.analysis import Analysis
from crjax.runtime.padding import attributions_in
from crjax.runtime.programs import run, to_numpy
from crjax.runtime.settings import own_settings
from crjax.tables import Prepared


def set_name(data: Prepared, members: np.ndarray) -> str:
    """A set as the printed fit shows it."""
    return "unknown" if members.all() else "|".join(np.array(data.causes, object)[members])


def describe_set(data: Prepared, members: Any, rows: Any = True) -> str:
    """A set, and which of some rows report it."""
    return f"{set_name(data, members)!r}, at {data.describe_rows(rows & (data.candidates == members).all(axis=1))}"


def overlap(data: Prepared) -> str:
    """Two sets that `dr` cannot take together; empty if there are none."""
    pair = overlapping_pair(distinct_sets(data.candidates))
    return "" if pair is None else f"{describe_set(data, pair[0])}, overlaps {describe_set(data, pair[1])}"


def causes_in_doubt(data: Prepared) -> list[str]:
    """Those that a failure of unknown or masked cause may be due to."""
    return [data.causes[j] for j in np.flatnonzero(data.candidates[data.set_sizes > 1].any(axis=0))]


def resolved_by_set(data: Prepared) -> dict[str, dict[str, int]]:
    """For each set that is reported, its `failures` and how many of them were `resolved`."""
    found = {}
    for members in distinct_sets(data.candidates):
        heads = np.where((data.set_sizes > 1) & (data.candidates == members).all(axis=1), data.head_counts, 0)
        if heads.any():
            resolved = heads @ np.asarray(data.resolved, bool)
            found[set_name(data, members)] = {"failures": int(heads.sum()), "resolved": int(resolved)}
    return found


def for_each_attribution(analysis: Analysis, program: Any, *arguments: Any) -> list[Any]:
    """`program(attribution, sample, state, *arguments)` for each group of `by`, or else once for all rows."""
    solved, state = analysis.solved, analysis.solved.solution.state
    attribution, sample, quick = attributions_in(solved.model)[0], solved.sample, is_small(solved.sample)
    with own_settings():
        if analysis.by or not hasattr(state, "attribution"):  # solving again saves knowing where each model keeps it
            groups = [np.asarray(sample.strata) == group for group in range(len(analysis.data.group_labels))]
            sample = replace(sample, n_strata=1) if groups else sample
            groups = groups or [np.ones(len(sample.time), bool)]
            parts = [run(_solved_on, attribution, sample, rows, quick=quick) for rows in groups]
        else:
            parts = [(sample, state.attribution)]
        return [to_numpy(run(program, attribution, *part, *arguments, quick=quick)) for part in parts]


def _solved_on(attribution: Any, sample: Sample, rows: Any) -> tuple[Sample, Any]:
    sample = restrict(sample, rows)
    return sample, attribution.solve(sample).state


def _by_attribution(attribution: Any, sample: Sample, state: Any) -> Any:
    return attribution.cause_probabilities(sample, state)[invert(sample.order)]


def _by_likelihood(model: Model, sample: Sample, solution: Solution) -> Any:
    return model.residual_parts(sample, solution.state)[0][invert(sample.order)]


def cause_probabilities(analysis: Analysis) -> pd.DataFrame:
    """See `Fit.cause_probabilities`."""
    data = analysis.data
    if analysis.method not in ("dr", "impute", "masked", "gls", "likelihood"):
        name = analysis.own[0] if analysis.own else analysis.method
        raise DataError(f"The method {name!r} has no model for the cause. Fit with method='dr' or 'impute'.")
    values = data.candidates.astype(float)
    if (masked := np.flatnonzero(data.set_sizes > 1)).size:
        if analysis.method == "likelihood":
            values[masked] = analysis.call(_by_likelihood)[masked]
        else:
            values[masked] = np.sum(for_each_attribution(analysis, _by_attribution), axis=0)[masked]
    failed = data.set_sizes > 0
    return pd.DataFrame(values[failed], data.index[failed], pd.Index(data.causes, name="cause"))
