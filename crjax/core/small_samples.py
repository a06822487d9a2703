"""The rule by which a table's errors, and those of `variance="small_sample"`, are made to cover in small samples."""

from dataclasses import replace
from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Float

from crjax.core.arrays import is_traced
from crjax.core.estimates import Variance, choose_variance
from crjax.core.jackknife import heads_at_risk
from crjax.core.model import Model
from crjax.core.sample import Sample, head_counts, known_to_be
from crjax.core.sorting import namespace
from crjax.core.variance import as_t

FEW_CLUSTERS = 50
FEW_AT_RISK = 30
FAILURES_PER_TERM = 20  # of known cause, for each of a cause's coefficients and for its baseline

_REFITS = 100
_MANY_STRATA, _SMALL_STRATUM = 20, 20


def _by_code(codes: Any, values: Any) -> Any:
    """The sum of `values` for each of some codes, which are below the number of rows."""
    if is_traced(codes, values):
        return jnp.bincount(codes, values, length=len(codes))
    return np.bincount(codes, values, len(codes))


def known_failures(sample: Sample) -> Any:
    """How many failures are known or resolved to be of each cause, with their counts."""
    return head_counts(sample) @ known_to_be(sample)


def count_clusters(sample: Sample) -> Any:
    """How many have any weight."""
    return (_by_code(sample.cluster, head_counts(sample)) > 0).sum()


def matched_set_size(model: Model, sample: Sample) -> Any:
    """The mean size of the strata if effects are estimated within many small ones that could be clusters; or else 0.

    The rows of a small stratum have dependent residuals. For pairs, a sandwich over rows gives half the variance.
    """
    if sample.strata is None or sample.cluster is not None or sample.n_strata < _MANY_STRATA:
        return 0
    if not prod(model.shape(sample)):
        return 0
    xp, counts = namespace(sample), head_counts(sample)
    strata, present = xp.asarray(sample.strata), counts > 0
    codes = xp.cumsum(xp.diff(strata, prepend=strata[:1]) != 0)
    count, nested = (_by_code(codes, counts) > 0).sum(), True
    if sample.subject is not None:
        subject = xp.asarray(sample.subject)
        rows = xp.maximum(_by_code(subject, 1.0 * present), 1)[subject]
        nested = (~present | (_by_code(subject, 1.0 * present * codes)[subject] == rows * codes)).all()
        counts = counts / rows
    size = counts.sum() / xp.maximum(count, 1)
    return size * (nested & (count >= _MANY_STRATA) & (size <= _SMALL_STRATUM))


def for_table(model: Model, sample: Sample, variance: str = "auto", **options: Any) -> Variance:
    """`choose_variance`, in which "auto" and "small_sample" are the table level's rule."""
    by_rule = variance in ("auto", "small_sample")
    chosen = choose_variance(model, sample, "auto" if by_rule else variance, **options)
    if by_rule:
        chosen = _for_few_failures(model, sample, chosen)
    if sample.cluster is not None and (by_rule or variance == "jackknife"):
        clusters = count_clusters(sample)
        few = (clusters > 1) & (clusters < FEW_CLUSTERS)
        over_all = Variance(chosen.seed, "jackknife", refits=FEW_CLUSTERS, floored=by_rule)
        if is_traced(few):
            df = jnp.where(few, clusters - 1, jnp.inf).astype(sample.time.dtype)
            return replace(chosen, df=df, instead=(few, replace(over_all, df=df)))
        return replace(over_all, df=int(clusters) - 1) if few else chosen
    if by_rule and chosen.kind != "model":
        matched, by_strata = matched_set_size(model, sample) > 0, replace(chosen, by_strata=True)
        return replace(chosen, instead=(matched, by_strata)) if is_traced(matched) else by_strata if matched else chosen
    return chosen


def _for_few_failures(model: Model, sample: Sample, variance: Variance) -> Variance:
    shape, known = model.shape(sample), known_failures(sample)
    variance = replace(variance, adaptive=True, floored=True)
    few = ((known > 0) & (known < FAILURES_PER_TERM * (shape[-1] + 1))).any()
    if not (prod(shape) or model.offers.family) or not (is_traced(few) or few):
        return variance
    kind = "jackknife" if variance.kind == "robust" else variance.kind
    return replace(variance, kind=kind, refits=_REFITS, needed=few if is_traced(few) else True)


def widening(level: Any, df: Any) -> Any:
    """The quantile of t for an interval at this level, over the normal one."""
    if df is None:
        return 1.0
    tail = (1 + level) / 2
    if is_traced(level):
        return as_t(ndtri(tail), df) / ndtri(tail)
    from scipy.special import stdtrit  # slow to import, and most fits never need it

    every = stdtrit(np.append(np.arange(1, FEW_CLUSTERS), np.inf), float(tail))
    ratios = every / every[-1]
    if is_traced(df):
        return jnp.asarray(ratios, df.dtype)[jnp.minimum(df, FEW_CLUSTERS).astype(int) - 1]
    return float(ratios[df - 1])


def few_at_risk_scale(sample: Sample) -> Float[Array, " points"]:
    """Y/(Y − 1) where few are at risk: deleting one of Y moves a Nelson–Aalen jump that many times its derivative."""
    heads = heads_at_risk(sample)
    return jnp.where(heads < FEW_AT_RISK - 0.5, 1 + 1 / jnp.maximum(heads - 1, 1), 1)


def corrects_few_at_risk(model: Model, variance: Variance) -> bool:
    """Whether curves get that scale. A family's do not rest on the risk set at any one time."""
    return variance.adaptive and not model.offers.family
