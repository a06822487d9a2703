"""The most that a fit's likelihood can be while some result is held at 0. Ratio tests and profile limits rest on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from crjax.core.influence import Result
from crjax.core.model import Model, Solution, Variables
from crjax.core.numerics.solver import Derivatives, autodiff, minimise, rounding_scale
from crjax.core.sample import Sample

_STIFFER = 100  # the factor by which the penalty grows in each round
_ROUNDS = 9  # at most
# The search ends once the penalty is this fraction of the fall in the log-likelihood. The deviance's relative error is
# then about the square of that fraction.
_NEARLY_THERE = 1e-4


class Constrained(NamedTuple):
    """Where a constrained search ended."""

    deviance: Float[Array, ""]  # twice the fall in the log-likelihood from the fit's; NaN if the search failed
    coef: Float[Array, " p"]  # `Parameters.coef`


def maximise(model: Model, sample: Sample, solution: Solution, constraint: Result, start: Array) -> Constrained:
    """Maximise the log-likelihood, from `start`, while the `constraint` is held at 0.

    The constraint is enforced by a quadratic penalty that grows in each round, so that Newton's method can follow one
    that bends. Its values should be on a scale on which their standard errors are about 1, or less.
    """
    state = solution.state
    constraint_at = constraint.of(model, sample, solution.state)
    failures = jnp.where(sample.failed, sample.weights, 0).sum()  # the solver's tolerance suits a mean
    highest = model.log_likelihood(sample, state, state.fitted.coef)
    cost = sample.candidates.size

    @jax.jit  # this is called in several places, and jit traces it only once
    def fall_and_penalty(coef: Array, stiffness: Array) -> tuple[Array, Array]:
        values = constraint_at(Variables(state.fitted._replace(coef=coef), sample.weights, refitted=True))
        return highest - model.log_likelihood(sample, state, coef), stiffness * (values**2).sum() / 2

    def objective(coef: Array, stiffness: Array) -> Array:
        # Taking `highest` away again restores the log-likelihood's own size, from which the solver judges its rounding
        # error.
        return (jnp.add(*fall_and_penalty(coef, stiffness)) - highest) / failures

    # Far along an infinite coefficient, the gradient and the curvature are both rounding errors, and their ratio is a
    # step that can land anywhere. So the solver leaves alone a direction that has lost the curvature that it has at 0.
    likelihood = autodiff(lambda coef, _: model.log_likelihood(sample, state, coef) / failures, cost=cost)
    scale = rounding_scale(likelihood(jnp.zeros_like(start), None)[2])

    def derivatives(coef: Array, stiffness: Array) -> Derivatives:
        value, gradient, hessian = autodiff(objective, cost=cost)(coef, stiffness)
        return value, gradient, hessian, jnp.fmax(jnp.abs(jnp.diagonal(hessian)), jnp.abs(scale))

    def next_round(last: tuple[Array, Bool[Array, ""], Constrained]) -> tuple[Array, Array, Constrained]:
        stiffness = last[0] * _STIFFER
        root = minimise(derivatives, last[2].coef, stiffness)
        fall, penalty = fall_and_penalty(root.value, stiffness)
        done = root.converged & (penalty <= _NEARLY_THERE * jnp.maximum(fall, 1e-6))
        # To first order, the rest of the way to the constraint costs twice the penalty.
        deviance = jnp.where(done, 2 * jnp.maximum(fall + 2 * penalty, 0), jnp.nan)
        return stiffness, done, Constrained(deviance, root.value)

    first = jnp.ones_like(highest), jnp.array(False), Constrained(highest * jnp.nan, start)
    return lax.while_loop(lambda last: ~last[1] & (last[0] < float(_STIFFER) ** _ROUNDS), next_round, first)[2]
