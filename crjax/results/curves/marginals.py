"""From a `Marginal` to the arrays that its curves are computed on."""

from typing import Any

import numpy as np

from crjax.core.curves.marginal import Population
from crjax.core.curves.separable import SUBJECTS
from crjax.core.errors import DataError
from crjax.results.analysis import Analysis
from crjax.results.curves.thinning import evenly_spaced
from crjax.runtime.padding import padded_count
from crjax.tables.populations import Marginal, subjects_of

_MOST_STRATA = 200

# If distinct subjects × knots exceeds the first number of a pair, the knots are thinned to the second. One pair is for
# a curve's values, and the other for their derivatives.
_THINNING = ((1.3e7, 512), (1e6, 128))


def marginals_in(newdata: Any) -> list[Marginal]:
    """The `Marginal` that `newdata` is, or the ones that it lists; empty if it holds other profiles."""
    marginals = [
        entry for entry in (newdata if isinstance(newdata, list | tuple) else [newdata]) if isinstance(entry, Marginal)
    ]
    if marginals and isinstance(newdata, list | tuple) and len(marginals) < len(newdata):
        raise DataError("A list of Marginals can hold nothing else. Predict the other profiles on their own.")
    return marginals


def population(analysis: Analysis, marginal: Marginal) -> Population:
    """The `Population` that a `Marginal` averages over.

    Subjects with the same stratum and covariates share a profile.
    """
    data = analysis.data
    if analysis.by:
        raise DataError(
            "A fit with by= has a curve for each group already. For a Marginal, fit a model with covariates."
        )
    subjects = subjects_of(marginal, data)
    flat = np.column_stack([subjects.strata, subjects.covariates.reshape(len(subjects.strata), -1)])
    distinct, profile_of = np.unique(flat, axis=0, return_inverse=True)
    strata, first, stratum, sizes = np.unique(distinct[:, 0].astype(int), True, True, True)
    if len(strata) > _MOST_STRATA:
        raise DataError(
            f"A marginal curve can span {_MOST_STRATA} strata, and this has {len(strata):,}. Set the stratum in the "
            "Marginal, or average over some of the strata with over=."
        )

    # Every stratum gets the same number of slots for profiles, and spare slots repeat its last profile.
    width = padded_count(-(-int(sizes.max()) // SUBJECTS), 1) * SUBJECTS
    covariates = distinct[first[:, None] + np.minimum(np.arange(width), sizes[:, None] - 1), 1:]
    slots = (stratum * width + np.arange(len(distinct)) - first[stratum])[profile_of.ravel()]
    slot_of_row = masses = None
    # Another table's subjects have fixed masses. The fitted subjects count by their case weights instead, so that the
    # standard errors allow for their being a sample.
    if subjects.rows is None:
        masses = np.bincount(slots, subjects.masses, len(strata) * width).reshape(-1, width)
    else:
        order = np.asarray(analysis.solved.sample.order)
        slot_of_row = np.full(len(order), -1)
        slot_of_row[subjects.rows] = slots
        slot_of_row = slot_of_row[order]

    drifts = analysis.offers.between_failures == "drifts" and bool(data.terms)
    knots = [_bends(analysis, code, drifts) for code in strata]
    most = max(map(len, knots))
    counts = [padded_count(most, 16) if width * len(strata) * most <= work else few for work, few in _THINNING]
    for_values, for_derivatives = (np.stack([_thinned(times, count) for times in knots]) for count in counts)
    covariates = covariates.reshape(len(strata), width, *subjects.covariates.shape[1:])
    starts = None if data.periods is None else data.periods.starts
    return Population(
        covariates,
        strata,
        slot_of_row,
        masses,
        (for_values, for_derivatives),
        starts,
        coarse=(most > counts[0], most > counts[1]),
    )


def _bends(analysis: Analysis, stratum: int, drifts: bool) -> np.ndarray:
    """The times at which a stratum's hazards jump, or their drift changes."""
    data = analysis.data
    rows = np.ones(len(data.time), bool) if data.strata is None else data.strata == stratum
    entries = data.entry[rows] if drifts and data.entry is not None else []
    return np.unique(np.concatenate([[0], entries, data.time[rows & (drifts | (data.set_sizes > 0))]]))


def _thinned(times: np.ndarray, count: int) -> np.ndarray:
    """Exactly `count` of the times, padded by repeating the last if there are too few.

    They are evenly spaced, with more towards the ends, where risk sets may be small and so the jumps large.
    """
    if len(times) > count:
        from_an_end = np.geomspace(1, len(times), count // 2).astype(int) - 1
        ends = np.union1d(from_an_end[::4], len(times) - 1 - from_an_end)
        times = times[np.union1d(ends, evenly_spaced(len(times), count - len(ends)))]
    return np.pad(times, (0, count - len(times)), mode="edge")
