"""The rule by which a table's errors are made to cover in small samples. `crjax reproduce coverage` measures it."""

from dataclasses import replace
from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from crjax.core.arrays import is_traced
from crjax.core.estimates import Variance, choose_variance
from crjax.core.jackknife import heads_at_risk
from crjax.core.model import Model, Solution
from crjax.core.sample import Sample
from crjax.core.sorting import namespace

FEW_CLUSTERS = 50
FEW_AT_RISK = 30
FAILURES_PER_TERM = 20  # of known cause, for each of a cause's coefficients and for its baseline

_REFITS = 100


def known_failures(sample: Sample) -> Any:
    """How many failures are known or resolved to be of each cause, with their counts."""
    xp = namespace(sample)
    candidates, heads = xp.asarray(sample.candidates), xp.asarray(sample.weights) > 0
    if sample.resolved is not None:
        resolved = xp.asarray(sample.resolved)[:, None]
        candidates = candidates & ((resolved == 0) | (resolved == np.arange(1, sample.n_causes + 1)))
    heads = heads & (candidates.sum(axis=1) == 1)
    return (heads * (1.0 if sample.counts is None else xp.asarray(sample.counts))) @ candidates


def for_table(model: Model, sample: Sample, clusters: int | None = None, **options: Any) -> Variance:
    """`choose_variance`, in which "auto" is the table level's rule."""
    variance, auto = choose_variance(model, sample, **options), options.get("variance", "auto") == "auto"
    if clusters is not None and 1 < clusters < FEW_CLUSTERS and (auto or variance.kind == "jackknife"):
        return replace(choose_variance(model, sample, "jackknife"), seed=variance.seed, df=clusters - 1)
    if not auto:
        return variance
    shape, known = model.shape(sample), known_failures(sample)
    few = ((known > 0) & (known < FAILURES_PER_TERM * (shape[-1] + 1))).any()
    if not (prod(shape) or model.has_ancillary) or not (is_traced(few) or few):
        return replace(variance, adaptive=True)
    kind = "jackknife" if variance.kind == "robust" else variance.kind
    return replace(variance, kind=kind, adaptive=True, refits=_REFITS, needed=few if is_traced(few) else True)


def few_at_risk_scale(sample: Sample) -> Float[Array, " points"]:
    """Y/(Y − 1) where few are at risk: deleting one of Y moves a Nelson–Aalen jump that many times its derivative."""
    heads = heads_at_risk(sample)
    return jnp.where(heads < FEW_AT_RISK - 0.5, 1 + 1 / jnp.maximum(heads - 1, 1), 1)


def last_unscaled(model: Model, sample: Sample, solution: Solution) -> Float[Array, ""]:
    """The time before which that scale changes no curve, in any stratum."""
    timeline = sample.timeline
    counts = (timeline.width > 0) | (timeline.at_exits(sample.failed.astype(np.int32)) > 0)  # the first of tied points
    thin = counts & (few_at_risk_scale(sample) > 1)
    return jnp.where(thin, timeline.time - timeline.width, jnp.inf).min()
