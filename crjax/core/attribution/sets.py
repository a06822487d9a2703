"""The distinct sets that failures are reported as. A list of them is an (s, m) array, with all causes first."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from crjax.core.arrays import is_traced
from crjax.core.attribution.masking import is_set
from crjax.core.errors import DataError
from crjax.core.sample import Sample, as_reported
from crjax.core.sorting import namespace

# Traced sets cannot be counted in Python. Unless they are listed, there is room for this many.
ROOM_FOR_SETS = 16


def distinct_sets(candidates: np.ndarray) -> Bool[np.ndarray, "s m"]:
    """All causes, and then each masked set among these candidates."""
    sizes, m = np.count_nonzero(candidates, axis=1), candidates.shape[1]
    return np.vstack([np.ones(m, bool), np.unique(candidates[(sizes > 1) & (sizes < m)], axis=0)[::-1]])


def listed_sets(sets: Any, n_causes: int) -> Bool[np.ndarray, "s m"]:
    """The same, from a user's list of the causes' numbers."""
    causes = range(1, n_causes + 1)
    members = [list(one) if isinstance(one, Iterable) else [] for one in sets] if isinstance(sets, Iterable) else [[]]
    if not all(one and all(isinstance(cause, Integral) and cause in causes for cause in one) for one in members):
        raise DataError(f"sets must list sets of causes, numbered 1 to {n_causes}, such as [(1, 2)], not {sets!r}.")
    return distinct_sets(np.array([np.isin(causes, one) for one in members], bool).reshape(-1, n_causes))


def observed_sets(sample: Sample) -> Bool[Any, "s m"]:
    """The same, from a sample. If that is traced, the places that are left over hold empty sets."""
    if not is_traced(sample.candidates):
        return distinct_sets(np.asarray(sample.candidates))
    m, everything = sample.n_causes, jnp.ones(sample.n_causes, bool)

    def take_one(left: Array, _: None) -> tuple[Array, Array]:
        members = sample.candidates[left.argmax()] & left.any()
        return left & (sample.candidates != members).any(axis=1), members

    left = sample.failed & ~sample.known & ~sample.candidates.all(axis=1)
    return jnp.vstack([everything, lax.scan(take_one, left, length=min(2**m - m - 2, ROOM_FOR_SETS))[1]])


def staged_sets(sample: Sample, listed: np.ndarray | None) -> Bool[Any, "s m"]:
    """The reports that a second stage may follow up. If labels can be wrong, each single cause is one too."""
    sets = observed_sets(as_reported(sample)) if listed is None else listed
    return sets if sample.reported is None else namespace(sets).vstack([sets, np.eye(sample.n_causes, dtype=bool)])


def overlapping_pair(sets: np.ndarray) -> Bool[np.ndarray, "2 m"] | None:
    """Two sets that are neither nested nor disjoint, if there are any."""
    shared, sizes = sets.astype(int) @ sets.T, sets.sum(axis=1)
    pairs = np.argwhere((shared > 0) & (shared < np.minimum.outer(sizes, sizes)))
    return sets[pairs[0]] if len(pairs) else None


def reports(sample: Sample, sets: Bool[Array, "s m"]) -> tuple[Bool[Array, "s n"], Bool[Array, ""]]:
    """Which failures of open cause report each set, and whether any reports a set that is not there."""
    masked = sample.failed & ~sample.known
    found = is_set(as_reported(sample), sets).T & masked
    return found, (masked & ~found.any(axis=0)).any()
