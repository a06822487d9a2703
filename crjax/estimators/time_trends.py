"""Whether effects change over time, from the model's own loss with the times weighted."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from crjax.core.arrays import divide, prepend
from crjax.core.jackknife import Deletions, with_slopes
from crjax.core.model import Model, Solution
from crjax.core.sample import Sample
from crjax.core.solver import invert_symmetric
from crjax.core.sorting import invert

Statistics = tuple[Float[Array, "c k"], Float[Array, "c k n"]]  # with their slopes in the weights


def _coef(model: Model, sample: Sample, state: Any, weights: Array) -> Float[Array, "c k"]:
    return model.parameters(sample, state, weights).reshape(-1, sample.covariates.shape[1])


def _kaplan_meier(model: Model, sample: Sample, state: Any) -> Float[Array, "points c"]:
    """Each cause's, over all strata, just before each point."""
    pooled, order = sample.timeline.pooled(sample.time, sample.entry)
    events, exposure = (values[order] for values in model.shares(sample, state, sample.weights))
    size, occupied = pooled.size(exposure)
    jumps = jnp.clip(divide(pooled.at_exits(events), size[:, None], occupied[:, None]), -1, 1)
    return prepend(1, lax.cumprod(1 - jumps))[jnp.searchsorted(pooled.time, sample.timeline.time)]


def scores(model: Model, sample: Sample, solution: Solution, deletions: Deletions | None) -> Statistics:
    """The score for each term times 1 less that cause's Kaplan–Meier, at the fitted coefficients."""
    state, in_time = solution.state, lax.stop_gradient(1 - _kaplan_meier(model, sample, solution.state))

    def score(weights: Array) -> Array:
        return -jax.grad(model.loss_in_time(sample, state, weights, in_time))(_coef(model, sample, state, weights))

    return with_slopes(score, sample, deletions)


def local_effects(
    model: Model, sample: Sample, solution: Solution, deletions: Deletions | None, in_time: Float[Array, "points 1"]
) -> Statistics:
    """The effects in a window of time: one Newton step from the fitted ones. NaN if the window says nothing of one."""
    state, fitted = solution.state, _coef(model, sample, solution.state, sample.weights)
    gradient = jax.grad(model.loss_in_time(sample, state, sample.weights, in_time))
    units = jnp.broadcast_to(jnp.eye(fitted.shape[1], dtype=fitted.dtype)[:, None], (fitted.shape[1], *fitted.shape))
    hessians = lax.map(lambda unit: jax.jvp(gradient, (fitted,), (unit,))[1], units).swapaxes(0, 1)
    whole = lax.map(lambda unit: jax.jvp(jax.grad(_whole(model, sample, state)), (fitted,), (unit,))[1], units)
    inverse = jax.vmap(invert_symmetric)(hessians, 1e4 * jnp.diagonal(whole, axis1=0, axis2=2))

    def effects(weights: Array) -> Array:
        coef = _coef(model, sample, state, weights)
        score = jax.grad(model.loss_in_time(sample, state, weights, in_time))(coef)
        return coef - (inverse.matrix * score[:, None]).sum(axis=2)

    values, slopes = with_slopes(effects, sample, deletions)
    return jnp.where(inverse.aliased, jnp.nan, values), slopes


def _whole(model: Model, sample: Sample, state: Any) -> Any:
    return model.loss_in_time(sample, state, sample.weights, jnp.ones_like(sample.timeline.time)[:, None])


def schoenfeld(model: Model, sample: Sample, solution: Solution) -> Float[Array, "n c k"]:
    """Each row's shares times its covariates less the risk set's mean, in the order of the input."""
    events = divide(model.shares(sample, solution.state, sample.weights)[0], sample.weights[:, None])
    return (events[:, :, None] * model.deviations(sample, solution.state))[invert(sample.order)]
