"""A table's masked sets under their labels: how many were resolved, and what caused each failure."""

from typing import Any

import numpy as np
import pandas as pd

from crjax.core.attribution.confusion import confusion_in
from crjax.core.attribution.corrected import uncorrected
from crjax.core.attribution.sets import distinct_sets, overlapping_pair
from crjax.core.attribution.working_designs import with_group_terms
from crjax.core.errors import DataError
from crjax.core.model import Model, Solution
from crjax.core.numerics.sorting import invert
from crjax.core.sample import Sample
from crjax.results.analysis import Analysis
from crjax.tables import Prepared


def set_name(data: Prepared, members: np.ndarray) -> str:
    """A set as the printed fit shows it."""
    return "unknown" if members.all() else "|".join(np.array(data.causes, object)[members])


def describe_set(data: Prepared, members: Any, rows: Any = True) -> str:
    """In words for a message, a set and the rows among `rows` that report it."""
    return f"{set_name(data, members)!r}, at {data.describe_rows(rows & (data.candidates == members).all(axis=1))}"


def overlap(data: Prepared) -> str:
    """In words, two sets that are neither nested nor disjoint, which `dr` cannot take; empty if there are none."""
    pair = overlapping_pair(distinct_sets(data.candidates))
    return "" if pair is None else f"{describe_set(data, pair[0])}, overlaps {describe_set(data, pair[1])}"


def causes_in_doubt(data: Prepared) -> list[str]:
    """The causes that a failure of unknown or masked cause may be due to. If labels can be wrong, that is all."""
    if data.has_wrong_labels:
        return list(data.causes)
    return [data.causes[j] for j in np.flatnonzero(data.candidates[data.set_sizes > 1].any(axis=0))]


def resolved_by_set(data: Prepared) -> dict[str, dict[str, int]]:
    """For each set that is reported, its `failures` and how many of them were `resolved`.

    If labels were verified, it is for each label, with how many were `verified` and how many of those were `wrong`.
    """
    by_set = {}
    causes = np.asarray(data.resolved)
    for members in data.open_reports:
        reporting = np.where((data.candidates == members).all(axis=1), data.unweighted_counts, 0)
        counts = {"failures": reporting.sum(), "verified" if data.is_verified else "resolved": reporting @ (causes > 0)}
        if data.is_verified:
            counts["wrong"] = reporting @ ~np.append(True, members)[causes]
        by_set[set_name(data, members)] = {name: int(count) for name, count in counts.items()}
    return by_set


def groups_of(analysis: Analysis) -> list[Any]:
    """A mask of the sample's rows for each group of `by`, which has its own working models; without groups, [None]."""
    groups = range(len(analysis.data.group_labels))
    return [np.asarray(analysis.solved.sample.strata) == group for group in groups] or [None]


def attribution_in(model: Any, sample: Sample, state: Any, group: Any) -> tuple[Any, Sample, Any]:
    """A model's attribution, with the sample that it was fitted to and its state, for one of `groups_of`."""
    if group is not None:
        model, (sample, state) = model.inner, model.of_group(sample, state, group)
    return with_group_terms(uncorrected(model.attribution), confusion_in(model), sample), sample, state.attribution


def _by_attribution(model: Model, sample: Sample, solution: Solution, group: Any) -> Any:
    """Each row's probabilities of the causes under the working model of one group, in the order of the input."""
    attribution, sample, state = attribution_in(model, sample, solution.state, group)
    return attribution.cause_probabilities(sample, state)[invert(sample.order)]


def _by_likelihood(model: Model, sample: Sample, solution: Solution) -> Any:
    """Each row's probabilities of the causes under the fitted hazards, in the order of the input."""
    return model.residual_parts(sample, solution.state)[0][invert(sample.order)]


def cause_probabilities(analysis: Analysis) -> pd.DataFrame:
    """Each failure's probability of each cause, given what is known of it, as `Fit.cause_probabilities` gives them."""
    data = analysis.data
    if analysis.method not in ("dr", "impute", "masked", "gls", "likelihood"):
        name = analysis.own_method_description[0] if analysis.own_method_description else analysis.method
        raise DataError(f"The method {name!r} has no model for the cause. Fit with method='dr' or 'impute'.")
    if data.misclassification is not None and analysis.method not in ("impute", "likelihood"):
        raise DataError(
            f"With misclassification, the method {analysis.method!r} has a model for the reported cause alone. "
            "For the probabilities of the true causes, fit with method='impute'."
        )
    if data.n_imputations:
        by_table = analysis.over_tables(cause_probabilities)
        return pd.DataFrame(np.mean(by_table, axis=0), by_table[0].index, by_table[0].columns)
    values = data.candidates.astype(float)
    if (masked := np.flatnonzero(data.set_sizes > (0 if data.has_wrong_labels else 1))).size and len(data.causes) > 1:
        if analysis.method == "likelihood":
            values[masked] = analysis.call(_by_likelihood)[masked]
        else:
            values[masked] = sum(analysis.call(_by_attribution, group)[masked] for group in groups_of(analysis))
    failed = data.set_sizes > 0
    return pd.DataFrame(values[failed], data.index[failed], pd.Index(data.causes, name="cause"))
