"""Whether effects change over time, from the model's own loss with the times weighted."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from crjax.core.arrays import divide, prepend
from crjax.core.model import Model, OfVariables, Solution, Variables
from crjax.core.numerics.solver import invert_symmetric
from crjax.core.numerics.sorting import invert
from crjax.core.sample import Sample


def _coef(sample: Sample, at: Variables) -> Float[Array, "c k"]:
    return at.parameters.coef.reshape(-1, sample.covariates.shape[1])


def _kaplan_meier(model: Model, sample: Sample, state: Any) -> Float[Array, "points c"]:
    """Each cause's Kaplan–Meier estimate, over all strata, just before each of the timeline's points."""
    pooled, order = sample.timeline.pooled(sample.time, sample.entry)
    events, exposure = (values[order] for values in model.shares(sample, state, Variables.fitted(sample, state)))
    size, occupied = pooled.size(exposure)
    jumps = jnp.clip(divide(pooled.at_exits(events), size[:, None], occupied[:, None]), -1, 1)
    return prepend(1, lax.cumprod(1 - jumps))[jnp.searchsorted(pooled.time, sample.timeline.time)]


def scores(model: Model, sample: Sample, state: Any) -> OfVariables:
    """The score for an effect of each term times g(t), at the fitted coefficients.

    Here g is 1 minus that cause's Kaplan–Meier estimate.
    """
    in_time = lax.stop_gradient(1 - _kaplan_meier(model, sample, state))
    return lambda at: -jax.grad(model.loss_in_time(sample, state, at, in_time))(_coef(sample, at))


def local_effects(model: Model, sample: Sample, state: Any, in_time: Float[Array, "points 1"]) -> OfVariables:
    """The effects in a window of time, whose weights are `in_time`, by one Newton step from the fitted effects.

    An effect is NaN if the window holds no information on it.
    """
    fitted = Variables.fitted(sample, state)
    coef = _coef(sample, fitted)

    def hessians(in_time: Array) -> Float[Array, "c k k"]:
        gradient = jax.grad(model.loss_in_time(sample, state, fitted, in_time))
        units = jnp.broadcast_to(jnp.eye(coef.shape[1], dtype=coef.dtype)[:, None], (coef.shape[1], *coef.shape))
        return lax.map(lambda unit: jax.jvp(gradient, (coef,), (unit,))[1], units).swapaxes(0, 1)

    in_window, overall = lax.map(hessians, jnp.stack([in_time, jnp.ones_like(in_time)]))
    inverse = jax.vmap(invert_symmetric)(in_window, 1e4 * jnp.diagonal(overall, axis1=1, axis2=2))

    def effects(at: Variables) -> Array:
        score = jax.grad(model.loss_in_time(sample, state, at, in_time))(_coef(sample, at))
        return jnp.where(inverse.aliased, jnp.nan, _coef(sample, at) - (inverse.matrix * score[:, None]).sum(axis=2))

    return effects


def schoenfeld(model: Model, sample: Sample, solution: Solution) -> Float[Array, "n c k"]:
    """Schoenfeld residuals: each row's shares times its covariates minus the risk set's mean, in the input's order."""
    events = model.shares(sample, solution.state, Variables.fitted(sample, solution.state)).events
    events = divide(events, sample.weights[:, None])
    return (events[:, :, None] * model.deviations(sample, solution.state))[invert(sample.order)]
