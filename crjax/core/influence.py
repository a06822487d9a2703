"""Any result's influence: its own part, plus its derivatives in the parameters times their influence; and its refits.

A result is a pytree whose `of(model, sample, state)` gives it as a function of the `Variables`. Each function here is
a program that serves every result and every model.
"""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from crjax.core import jackknife
from crjax.core.arrays import pytree, static
from crjax.core.attribution.confusion import estimated_in, with_deviations
from crjax.core.blocks import map_in_blocks
from crjax.core.estimates import Refits, Variance, resample
from crjax.core.model import Model, OfVariables, Parameters, Solution, Variables
from crjax.core.sample import Sample
from crjax.core.variance import gradients, unit_sums


class Result(Protocol):
    """Anything that can be given errors."""

    def of(self, model: Model, sample: Sample, state: Any) -> OfVariables: ...


@pytree
class Statistic:
    """The result that `function(model, sample, state, *arguments)` gives."""

    arguments: tuple[Any, ...]
    name: str = static("")  # of the function, which unlike the function itself identifies a program on disk

    @classmethod
    def by(cls, function: Callable[..., OfVariables], *arguments: Any) -> "Statistic":
        return cls(arguments, f"{function.__module__}:{function.__qualname__}")

    def of(self, model: Model, sample: Sample, state: Any) -> OfVariables:
        return resolve_name(self.name)(model, sample, state, *self.arguments)


class Influence(NamedTuple):
    """A result to first order."""

    value: Float[Array, "*shape"]
    by_unit: Float[Array, "*shape n"]  # its `unit_sums`
    jacobian: Float[Array, "*shape p"]  # in `Parameters.coef`


class FirstOrder(NamedTuple):
    """As much of a result's influence as its errors need, which can be had without holding each unit's."""

    variance: Any  # the robust one
    jacobian: Any  # (*shape, p)
    pooled: Any  # (pools, *shape): its sums over some `Pools`, if any were asked for


def influence(
    model: Model, sample: Sample, solution: Solution, result: Result, on_coefficients: Array, few_at_risk: Array | None
) -> Influence:
    """By a reverse pass for each of the result's values. The influence on the coefficients is given."""
    state, function = solution.state, result.of(model, sample, solution.state)

    def value(coef: Array, weights: Array) -> Array:
        return function(Variables(Parameters(model.working(sample, state, weights), coef), weights, few_at_risk))

    values, (jacobian, own) = gradients(value, sample, state.fitted.coef, sample.weights)
    return Influence(values, unit_sums(own + jacobian @ on_coefficients, sample), jacobian)


def at_fit(model: Model, sample: Sample, solution: Solution, result: Result) -> Array:
    """The result's values."""
    return result.of(model, sample, solution.state)(Variables.fitted(sample, solution.state))


def without_each(model: Model, sample: Sample, solution: Solution, result: Result, refits: Refits) -> Array:
    """The result at the fit, and then at each of the jackknife's refits."""
    function = result.of(model, sample, solution.state)

    def value(slot: Array, weights: Array) -> Array:
        parameters = jax.tree.map(lambda stack: stack[slot], refits.parameters)
        return function(Variables(parameters, weights, refitted=True))

    whole = function(Variables.fitted(sample, solution.state))
    return jnp.concatenate([whole[None], jackknife.without_each(value, whole, sample, refits.deletions)])


def _with_other_error(model: Model, sample: Sample, state: Any, step: Array) -> tuple[Model, Variables]:
    """The model and its parameters, if the study that estimated the misclassification had erred by a step."""
    moved = with_deviations(model, step)
    return moved, Variables(moved.parameters(sample, state, sample.weights), sample.weights)


def by_other_study(model: Model, sample: Sample, solution: Solution, result: Result) -> tuple[Array, Array]:
    """The result, and its derivative along each independent error of that study."""
    none = jnp.zeros(estimated_in(model), sample.time.dtype)

    def value(step: Array) -> Array:
        moved, at = _with_other_error(model, sample, solution.state, step)
        return result.of(moved, sample, solution.state)(at)

    def along(index: Array) -> tuple[Array, Array]:
        return jax.jvp(value, (none,), (none.at[index].set(1),))  # unlike `linearize`, it keeps no intermediate values

    values, derivatives = map_in_blocks(along, len(none), cost=sample.candidates.size)
    return values[0], derivatives


def coefficients_by_other_study(model: Model, sample: Sample, solution: Solution) -> Float[Array, "free p"]:
    """Those derivatives of the reported coefficients."""
    state, none = solution.state, jnp.zeros(estimated_in(model), sample.time.dtype)
    if (found := model.by_other_study(sample, state)) is not None:
        return found

    def coefficients(step: Array) -> Array:
        return model.reported(state, _with_other_error(model, sample, state, step)[1].parameters.coef)

    along = jax.linearize(coefficients, none)[1]
    return map_in_blocks(lambda index: along(none.at[index].set(1)), len(none), cost=sample.candidates.size)


def resampled(
    model: Model, sample: Sample, solution: Solution, stacks: list[tuple[Array, Result]], variance: Variance
) -> tuple[list[Array], Bool[Array, " resamples"]]:
    """Some stacks of like results, refitted to each bootstrap resample; and which of those fits ended alike."""

    def values(reweighted: Sample, state: Any) -> list[Array]:
        at = Variables.fitted(reweighted, state)
        return [lax.map(lambda numbered: numbered[1].of(model, reweighted, state)(at), stack) for stack in stacks]

    return resample(model, sample, solution, variance, values)
