"""The design matrices of the working models."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from crjax.core.attribution.confusion import Confusion
from crjax.core.attribution.logistic import standardisation, standardise
from crjax.core.sample import Sample, stratum_codes
from crjax.core.status import Status, first_failure, flag

T = TypeVar("T")

# Past this many strata, as with matched sets, few have the failures to estimate a term of their own.
MOST_STRATA_TERMS = 100


def stratum_terms(sample: Sample) -> Bool[Array, "n s"]:
    """Indicators of each stratum but the first; none if there are more than `MOST_STRATA_TERMS`."""
    return stratum_codes(sample)[:, None] == jnp.arange(1, sample.n_strata if _has_terms(sample) else 1)


def _has_terms(sample: Sample) -> bool:
    """Whether the default design has terms for the strata."""
    return sample.strata is not None and sample.n_strata <= MOST_STRATA_TERMS


def _too_many_strata(sample: Sample) -> Bool[Array, ""]:
    """Whether a sample, if traced, has more strata than the `n_strata` that there is room for."""
    codes = stratum_codes(sample)
    present = sample.weights > 0
    return (present & (codes - jnp.where(present, codes, len(codes)).min() >= sample.n_strata)).any()


def dummies(levels: Sequence[int]) -> np.ndarray:
    """How to expand coded covariates into terms, given each one's number of categories (0 if it is numerical).

    The result has two rows: each term's covariate, and the code that the term indicates (0 for a numerical term).
    """
    terms = [(column, code) for column, count in enumerate(levels) for code in (range(1, count) if count else [0])]
    return np.array(terms, int).reshape(-1, 2).T


def default_design(sample: Sample, categories: Any = None) -> Float[Array, "n q"]:
    """An intercept, time, the covariates and the strata. The intercept is NaN if there is no room for all strata.

    If some covariates are codes of categories, `categories` is the result of `dummies`.
    """
    covariates = sample.covariates
    if categories is not None:
        covariates = covariates[:, categories[0]]
        codes = categories[1]
        covariates = jnp.where(codes > 0, covariates == codes, covariates)
    intercept = jnp.ones_like(sample.time)
    if _has_terms(sample):
        intercept = jnp.where(_too_many_strata(sample), jnp.nan, intercept)
    return jnp.vstack([intercept, sample.time, covariates.T, stratum_terms(sample).T]).T


def working_design(sample: Sample, design: Array | None) -> Array:
    """The given design, or else the default one, standardised over the failures."""
    design = default_design(sample) if design is None else design
    return standardise(design, jnp.where(sample.failed, sample.weights, 0))


def designs_of(attribution: Any) -> dict[str, Array | None]:
    """The working designs that an attribution has, by the names of their fields."""
    return {
        name: getattr(attribution, name) for name in ("missing_design", "cause_design") if hasattr(attribution, name)
    }


def with_group_terms(attribution: T, confusion: Confusion | None, sample: Sample) -> T:
    """The same attribution, whose designs have a term for each group of a misclassification but the first.

    The groups report their causes differently, so a model for the cause would be wrong without these terms, which
    follow the intercept. If both designs are the default, they stay one array, which `dr` then stores once.
    """
    if confusion is None or confusion.group is None:
        return attribution
    terms = confusion.groups_of(sample)[None] == jnp.arange(1, len(confusion.values))[:, None]

    def extended(design: Array) -> Array:
        return jnp.vstack([design.T[:1], terms, design.T[1:]]).T

    default = extended(default_design(sample))
    designs = designs_of(attribution).items()
    changes = {name: default if design is None else extended(design) for name, design in designs}
    return replace(attribution, **changes) if changes else attribution  # type: ignore[type-var]


def design_by_set(sample: Sample, design: Array | None, in_set: Bool[Array, "s n"]) -> Float[Array, "n s+q"]:
    """A working design on the masked failures, with an indicator for each set in place of its intercept."""
    design = default_design(sample) if design is None else design
    weights = jnp.where(in_set.any(axis=0), sample.weights, 0)
    return jnp.hstack([in_set.T, jnp.where(standardisation(design, weights)[2], 0, standardise(design, weights))])


def design_status(sample: Sample, design: Array | None, rows: Array | None = None) -> Array:
    """The status that says whether a design can be used on some `rows`, which by default are the failures."""
    crowded = _has_terms(sample) and _too_many_strata(sample)
    rows = sample.failed if rows is None else rows
    unusable = crowded if design is None else (rows[:, None] & ~jnp.isfinite(design)).any()
    return first_failure(flag(unusable & crowded, Status.TOO_MANY_STRATA), flag(unusable, Status.INVALID_INPUT))


def strata_left_out(sample: Sample, design: Array | None) -> dict[str, Array]:
    """The diagnostic that a default design has no terms for the strata."""
    return {"strata_left_out": jnp.array(True)} if design is None and sample.n_strata > MOST_STRATA_TERMS else {}
