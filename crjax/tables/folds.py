"""Dividing a table's independent units into folds, for cross-validation and cross-fitting."""

from numbers import Integral
from typing import Any

import numpy as np

from crjax.core.errors import DataError
from crjax.core.estimates import check_seed
from crjax.tables.prepared import Prepared


def assign_folds(data: Prepared, folds: Any, seed: int) -> np.ndarray:
    """Each row's fold. Clusters, or else subjects, are dealt out at random, and each kind of outcome evenly."""
    check_seed(seed)
    if data.cluster is None and data.unweighted_counts.max() > 1:
        raise DataError(
            "Folds need a row for each subject, and with counts a row stands for many, who would all be left out "
            "together. Repeat each row by its count, and fit that table."
        )
    unit = next(codes for codes in (data.cluster, data.subject, np.arange(len(data.time))) if codes is not None)
    present = np.unique(unit[data.kept])
    if not isinstance(folds, Integral) or not 2 <= int(folds) <= len(present):
        what = "subjects" if data.cluster is None else "clusters"
        raise DataError(
            f"folds must be a whole number from 2 to {len(present):,}, the number of {what}, not {folds!r}."
        )
    # An outcome is 0 if censored, 1 for a cause in doubt, and 1 + j for the cause j. Clusters are not sorted by it.
    outcome = data._known_causes + (data.set_sizes > 0)
    outcome = np.bincount(unit, outcome * (data.cluster is None))[present]
    draws = np.random.default_rng(int(seed) % 2**64).random(len(present))
    order = np.lexsort((draws, outcome))
    fold = np.zeros(unit.max() + 1, int)
    fold[present[order]] = np.arange(len(present)) % int(folds)
    return fold[unit]
