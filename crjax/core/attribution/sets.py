"""The distinct sets that failures are reported as. A list of sets is an (s, m) mask, whose first set is all causes."""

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
from crjax.core.numerics.sorting import namespace
from crjax.core.sample import Sample, as_reported

# Traced sets cannot be counted in Python. Unless they are listed, there is room for this many.
ROOM_FOR_SETS = 16


def distinct_sets(candidates: np.ndarray) -> Bool[np.ndarray, "s m"]:
    """The set of all causes, and then each distinct masked set among these rows of candidates."""
    sizes = np.count_nonzero(candidates, axis=1)
    m = candidates.shape[1]
    return np.vstack([np.ones(m, bool), np.unique(candidates[(sizes > 1) & (sizes < m)], axis=0)[::-1]])


def listed_sets(sets: Any, n_causes: int) -> Bool[np.ndarray, "s m"]:
    """The list of sets that a user gives as tuples of the causes' numbers, checked."""
    causes = range(1, n_causes + 1)
    members = (
        [list(listed) if isinstance(listed, Iterable) else [] for listed in sets]
        if isinstance(sets, Iterable)
        else [[]]
    )
    if not all(
        listed and all(isinstance(cause, Integral) and cause in causes for cause in listed) for listed in members
    ):
        raise DataError(f"sets must list sets of causes, numbered 1 to {n_causes}, such as [(1, 2)], not {sets!r}.")
    return distinct_sets(np.array([np.isin(causes, listed) for listed in members], bool).reshape(-1, n_causes))


def observed_sets(sample: Sample) -> Bool[Any, "s m"]:
    """The list of the sets that a sample's failures report. For a traced sample it is padded with empty sets."""
    if not is_traced(sample.candidates):
        return distinct_sets(np.asarray(sample.candidates))
    m = sample.n_causes
    everything = jnp.ones(sample.n_causes, bool)

    def take_next_set(unlisted: Array, _: None) -> tuple[Array, Array]:
        members = sample.candidates[unlisted.argmax()] & unlisted.any()
        return unlisted & (sample.candidates != members).any(axis=1), members

    unlisted = sample.failed & ~sample.known & ~sample.candidates.all(axis=1)
    # Of the 2ᵐ subsets, the empty set, the m single causes and the set of all causes are not masked sets.
    return jnp.vstack([everything, lax.scan(take_next_set, unlisted, length=min(2**m - m - 2, ROOM_FOR_SETS))[1]])


def staged_sets(sample: Sample, listed: np.ndarray | None) -> Bool[Any, "s m"]:
    """The sets that a second stage may follow up. If labels can be wrong, each single cause is such a set too."""
    sets = observed_sets(as_reported(sample)) if listed is None else listed
    return sets if sample.reported is None else namespace(sets).vstack([sets, np.eye(sample.n_causes, dtype=bool)])


def overlapping_pair(sets: np.ndarray) -> Bool[np.ndarray, "2 m"] | None:
    """Two sets that are neither nested nor disjoint, if there are any."""
    shared = sets.astype(int) @ sets.T
    sizes = sets.sum(axis=1)
    pairs = np.argwhere((shared > 0) & (shared < np.minimum.outer(sizes, sizes)))
    return sets[pairs[0]] if len(pairs) else None


def failures_by_set(sample: Sample, sets: Bool[Array, "s m"]) -> tuple[Bool[Array, "s n"], Bool[Array, ""]]:
    """For each set, the failures of open cause that report it; and whether any reports a set that is not listed."""
    masked = sample.failed & ~sample.known
    in_set = is_set(as_reported(sample), sets).T & masked
    return in_set, (masked & ~in_set.any(axis=0)).any()
