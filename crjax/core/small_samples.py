"""The rule that makes intervals cover in small samples: a table's default, and `variance="small_sample"`.

docs/intervals.md states the rule, with the simulations on which its thresholds were chosen and tested.
"""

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
from crjax.core.jackknife import number_at_risk
from crjax.core.model import Model
from crjax.core.numerics.sorting import namespace
from crjax.core.sample import Sample, known_to_be, unweighted_counts
from crjax.core.variance import as_t

FEW_CLUSTERS = 50  # with fewer clusters, all are jackknifed, and quantiles are those of t
FEW_AT_RISK = 30  # with fewer at risk, that time's part of a curve's influence is scaled up
# The jackknife is used if a cause has fewer known failures than this for each coefficient and for its baseline.
FAILURES_PER_TERM = 20

_REFITS = 100  # the most units that the rule's jackknife deletes
_MANY_STRATA = 20  # strata count as matched sets if there are at least this many
_SMALL_STRATUM = 20  # the largest mean size at which strata count as matched sets


def _by_code(codes: Any, values: Any) -> Any:
    """The sum of `values` for each code. The codes run from 0, and are below the number of rows."""
    if is_traced(codes, values):
        return jnp.bincount(codes, values, length=len(codes))
    return np.bincount(codes, values, len(codes))


def known_failures(sample: Sample) -> Any:
    """How many failures are known or resolved to be of each cause, with their counts."""
    return unweighted_counts(sample) @ known_to_be(sample)


def count_clusters(sample: Sample) -> Any:
    """How many clusters have any weight."""
    return (_by_code(sample.cluster, unweighted_counts(sample)) > 0).sum()


def matched_set_size(model: Model, sample: Sample) -> Any:
    """The mean size of the strata if they are matched sets, and otherwise 0.

    Matched sets are many small strata, within which effects are estimated, and which could be clusters because no
    subject is in two. The rows of a small stratum have dependent residuals. For pairs, a sandwich over rows gives half
    the variance.
    """
    if sample.strata is None or sample.cluster is not None or sample.n_strata < _MANY_STRATA:
        return 0
    if not prod(model.shape(sample)):
        return 0
    xp = namespace(sample)
    counts = unweighted_counts(sample)
    strata = xp.asarray(sample.strata)
    present = counts > 0
    codes = xp.cumsum(xp.diff(strata, prepend=strata[:1]) != 0)
    n_strata = (_by_code(codes, counts) > 0).sum()
    nested = True
    if sample.subject is not None:
        subject = xp.asarray(sample.subject)
        rows_of_subject = xp.maximum(_by_code(subject, 1.0 * present), 1)[subject]
        nested = (~present | (_by_code(subject, 1.0 * present * codes)[subject] == rows_of_subject * codes)).all()
        counts = counts / rows_of_subject
    size = counts.sum() / xp.maximum(n_strata, 1)
    return size * (nested & (n_strata >= _MANY_STRATA) & (size <= _SMALL_STRATUM))


def for_table(model: Model, sample: Sample, variance: str = "auto", **options: Any) -> Variance:
    """`choose_variance` for the table level, where "auto" and "small_sample" both stand for the small-sample rule."""
    by_rule = variance in ("auto", "small_sample")
    chosen = choose_variance(model, sample, "auto" if by_rule else variance, **options)
    if by_rule:
        chosen = _for_few_failures(model, sample, chosen)
    if sample.cluster is not None and (by_rule or variance == "jackknife"):
        clusters = count_clusters(sample)
        few = (clusters > 1) & (clusters < FEW_CLUSTERS)
        over_all_clusters = Variance(chosen.seed, "jackknife", refits=FEW_CLUSTERS, floored=by_rule)
        if is_traced(few):
            df = jnp.where(few, clusters - 1, jnp.inf).astype(sample.time.dtype)
            return replace(chosen, df=df, instead=(few, replace(over_all_clusters, df=df)))
        return replace(over_all_clusters, df=int(clusters) - 1) if few else chosen
    if by_rule and chosen.kind != "model":
        matched = matched_set_size(model, sample) > 0
        by_strata = replace(chosen, by_strata=True)
        return replace(chosen, instead=(matched, by_strata)) if is_traced(matched) else by_strata if matched else chosen
    return chosen


def _for_few_failures(model: Model, sample: Sample, variance: Variance) -> Variance:
    """Turn on the rule's corrections, with the jackknife if a cause has few known failures for its coefficients."""
    shape = model.shape(sample)
    known = known_failures(sample)
    variance = replace(variance, adaptive=True, floored=True)
    few = ((known > 0) & (known < FAILURES_PER_TERM * (shape[-1] + 1))).any()
    if not (prod(shape) or model.offers.family) or not (is_traced(few) or few):
        return variance
    kind = "jackknife" if variance.kind == "robust" else variance.kind
    return replace(variance, kind=kind, refits=_REFITS, needed=few if is_traced(few) else True)


def widening(level: Any, df: Any) -> Any:
    """The ratio of the t quantile to the normal one, for an interval at this level. It is 1 if `df` is None."""
    if df is None:
        return 1.0
    tail = (1 + level) / 2
    if is_traced(level):
        return as_t(ndtri(tail), df) / ndtri(tail)
    from scipy.special import stdtrit  # slow to import, and most fits never need it

    # Tabulate every number of degrees of freedom that the rule can give, since `df` may be traced.
    quantiles = stdtrit(np.append(np.arange(1, FEW_CLUSTERS), np.inf), float(tail))
    ratios = quantiles / quantiles[-1]
    if is_traced(df):
        return jnp.asarray(ratios, df.dtype)[jnp.minimum(df, FEW_CLUSTERS).astype(int) - 1]
    return float(ratios[df - 1])


def few_at_risk_scale(sample: Sample) -> Float[Array, " points"]:
    """Y/(Y − 1) at the points where the number at risk, Y, is small; and 1 elsewhere.

    Deleting one of Y subjects moves a Nelson–Aalen jump by that many times the subject's influence.
    """
    at_risk = number_at_risk(sample)
    return jnp.where(at_risk < FEW_AT_RISK - 0.5, 1 + 1 / jnp.maximum(at_risk - 1, 1), 1)


def corrects_few_at_risk(model: Model, variance: Variance) -> bool:
    """Whether curves get `few_at_risk_scale`. A parametric family's curves do not rest on any one risk set."""
    return variance.adaptive and not model.offers.family
