"""The covariance of the groups' scores if the groups are alike.

A group without failures adds nothing to the sandwich, however many it was expected to have. So each test has its
textbook variance, from the pooled hazard or incidence with shares for counts. To that is added the variance that comes
from not knowing every cause. Throughout, `squares` is each group's weighted sum of squared shares at each point.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from crjax.core.arrays import cumulate, divide
from crjax.core.attribution import Shares
from crjax.core.floors import positive_part
from crjax.core.model import Model, Solution, Variables
from crjax.core.sample import Sample
from crjax.core.variance import robust_covariance
from crjax.estimators.nonparametric import group_tests
from crjax.estimators.nonparametric.group_tests import Comparison, Counts

Covariances = Float[Array, "m groups groups"]
Scores = tuple[Float[Array, "m groups"], Covariances]  # the scores that the shares give, and their covariance


def _tied_pairs(failures: Array, squares: Array) -> Array:
    """The analogue for shares of d (d − 1): the sum of the products of different failures' shares at one time."""
    return failures**2 - squares


def _log_rank(comparison: Comparison, counts: Counts, squares: Array) -> Covariances:
    """The hypergeometric variance."""
    size = counts.at_risk.sum(axis=2)
    failures = counts.failures.sum(axis=2)
    fraction_at_risk = divide(counts.at_risk[:, 0], size)
    variance = failures - divide(_tied_pairs(failures, squares.sum(axis=2)), size - 1, size > 1.5)
    diagonal = jax.vmap(jnp.diag)(variance.T @ fraction_at_risk)
    # In the einsum, t is a point, j a cause, and g and h are groups.
    return diagonal - jnp.einsum("tj,tg,th->jgh", variance, fraction_at_risk, fraction_at_risk)


def _by_cause_and_group(counts: Counts, covariance: Callable[[Array, Array], Array]) -> Covariances:
    """The sum over the groups of what `covariance(cause, group)` says that group's failures add."""
    m, groups = counts.failures.shape[1:]
    return lax.map(lambda j: lax.map(lambda k: covariance(j, k), jnp.arange(groups)).sum(axis=0), jnp.arange(m))


def _squares(loading: Float[Array, "points groups"], variance: Float[Array, " points"]) -> Array:
    return (loading * variance[:, None]).T @ loading


def _pooled_increments(counts: Counts) -> Float[Array, "points m"]:
    """The increments of the incidences that all groups share under the null (Gray 1988, equation 2.11)."""
    return divide(counts.failures.sum(axis=2), counts.observable.sum(axis=2))


def _gray(comparison: Comparison, counts: Counts, squares: Array) -> Covariances:
    """Gray's (1988) equation 2.10, with the corrections for ties that R's cmprsk makes."""
    observable = counts.observable[:, 0]
    pooled = _pooled_increments(counts)
    total = observable.sum(axis=1)
    free_before = 1 - comparison.before(pooled)
    surviving_after = counts.surviving[:, 0] - counts.increments.sum(axis=1)
    tied = _tied_pairs(counts.failures.sum(axis=2), squares.sum(axis=2))

    def covariance(j: Array, k: Array) -> Array:
        group_observable = observable[:, k]
        surviving_before = counts.surviving[:, 0, k]
        at_risk = counts.at_risk[:, 0, k]
        direct = group_observable[:, None] * (
            (jnp.arange(observable.shape[1]) == k) - divide(observable, total[:, None])
        )
        later = comparison.after(direct * divide(pooled[:, j], free_before[:, j])[:, None])
        alive = surviving_after[:, k] > 1e-9
        odds = divide(free_before[:, j] - pooled[:, j], surviving_after[:, k], alive)[:, None]
        expected = pooled[:, j] - divide(
            tied[:, j], total * (total * surviving_before - 1), total * surviving_before > 1.5
        )
        others = counts.failures[:, :, k].sum(axis=1) - counts.failures[:, j, k]
        others_tied = others * jnp.maximum(others - 1, 0)
        others -= divide(others_tied, at_risk - 1, at_risk > 1.5)
        of_cause = _squares(direct + (1 - odds) * later, divide(expected, group_observable))
        return of_cause + _squares(odds * later, divide(others, group_observable**2))

    return _by_cause_and_group(counts, covariance)


def _time_lost(comparison: Comparison, counts: Counts, squares: Array) -> Covariances:
    """The covariance of the groups' Aalen–Johansen areas.

    Each group is given the pooled incidence of the cause that is tested, and keeps its own for the other causes.
    """
    pooled = _pooled_increments(counts)
    remaining = comparison.remaining
    sizes = comparison.sizes
    # A group whose last members have failed would have gone on being observed as it was.
    observable = counts.observable[:, 0]
    last = cumulate(
        jnp.where(observable > 0, jnp.arange(len(observable))[:, None], -1.0), comparison.timeline.strata, largest=True
    )
    observable = jnp.where(last < 0, 0, jnp.take_along_axis(observable, last.astype(int), axis=0, mode="clip"))

    def covariance(j: Array, k: Array) -> Array:
        others = counts.increments[:, :, k].sum(axis=1) - counts.increments[:, j, k]
        either = pooled[:, j] + others
        surviving = jnp.maximum(1 - comparison.before(either) - either, comparison.after(jnp.abs(pooled[:, j])))
        spared = divide(comparison.after(pooled[:, j] * remaining), surviving)
        variance = divide((remaining - spared) ** 2 * pooled[:, j] + spared**2 * others, observable[:, k])
        centring = (jnp.arange(sizes.shape[1]) == k) - divide(sizes, sizes.sum(axis=1, keepdims=True))
        return _squares(sizes[:, k, None] * centring, variance)

    return _by_cause_and_group(counts, covariance)


def _covariances(score: Any, textbook: Any, model: Model, sample: Sample, solution: Solution, *compared: Any) -> Scores:
    """The values of a `score`, and their `textbook` covariance plus the part that is due to missing causes."""
    comparison = Comparison.of(sample, *compared)
    state = solution.state

    def of_weights(weights: Array) -> Shares:
        return model.shares(sample, state, Variables(model.parameters(sample, state, weights), weights))

    def scores(shares: Shares) -> tuple[Array, Counts]:
        counts = comparison.counts(shares)
        return score(comparison, counts), counts

    shares, to_weights = jax.vjp(of_weights, sample.weights)
    values, pull_back, counts = jax.vjp(scores, shares, has_aux=True)
    events, exposure = divide(shares.events, sample.weights[:, None]), divide(shares.exposure, sample.weights)
    plain = textbook(comparison, counts, comparison.by_group(events * shares.events))
    m, groups = values.shape

    def cost_of_missing_causes(j: Array) -> Array:
        """The sandwich, less what it is expected to be with every cause known and the shares as their chances."""
        units = (jnp.arange(m)[:, None] == j) * jnp.eye(groups, dtype=values.dtype)[:, None]
        by_event, by_exposure = by_share = jax.vmap(pull_back)(units)[0]
        through_events = (by_event * events).sum(axis=2)
        scale = jnp.sqrt(divide(1, jnp.abs(exposure)))
        complete = robust_covariance((through_events + by_exposure * exposure) * scale, sample)
        # In the einsum, g and h are groups, n is a row, and l is a cause.
        complete += jnp.einsum("gnl,nl,hnl->gh", by_event, shares.events, by_event)
        complete -= _squares((through_events * scale).T, sample.weights)
        return positive_part(robust_covariance(jax.vmap(to_weights)(by_share)[0], sample) - complete, plain[j])

    return values, plain + lax.map(cost_of_missing_causes, jnp.arange(m))


def log_rank(*arguments: Any) -> Scores:
    """The log-rank scores and their covariance under the null.

    The arguments are a model, its sample and its solution, and then the groups, the horizon and the blocks.
    """
    return _covariances(group_tests.log_rank_score, _log_rank, *arguments)


def gray(*arguments: Any) -> Scores:
    """Gray's scores and their covariance under the null.

    The arguments are a model, its sample and its solution, and then the groups, the horizon and the blocks.
    """
    return _covariances(group_tests.gray_score, _gray, *arguments)


def time_lost(*arguments: Any) -> Scores:
    """The scores for time lost, and their covariance under the null.

    The arguments are a model, its sample and its solution, and then the groups, the horizon and the blocks.
    """
    return _covariances(group_tests.time_lost_score, _time_lost, *arguments)
