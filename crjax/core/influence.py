"""The influence, the jackknife and the bootstrap of any result of a fit.

A result, such as a curve or a test's scores, is a pytree whose `of(model, sample, state)` gives it as a function of the
`Variables`. Its influence is its derivative in the case weights (its own part), plus its derivatives in the parameters
times the parameters' influence. Each function here is a program that serves every result and every model.

"The other study" is the one from which a misclassification's probabilities were estimated, if there is one.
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
from crjax.core.attribution.confusion import count_estimated_probabilities, with_sampling_error
from crjax.core.estimates import Refits, Variance, resample
from crjax.core.model import Model, OfVariables, Parameters, Solution, Variables
from crjax.core.numerics.blocks import map_in_blocks
from crjax.core.sample import Sample
from crjax.core.variance import gradients, unit_sums


class Result(Protocol):
    """Anything that can be given standard errors: a smooth function of a fit's `Variables`."""

    def of(self, model: Model, sample: Sample, state: Any) -> OfVariables: ...


@pytree
class Statistic:
    """The result that `function(model, sample, state, *arguments)` gives."""

    arguments: tuple[Any, ...]
    name: str = static("")  # of the function, which unlike the function itself identifies a program on disk

    @classmethod
    def by(cls, function: Callable[..., OfVariables], *arguments: Any) -> "Statistic":
        """Wrap a function, which must be importable by its name, with its further arguments."""
        return cls(arguments, f"{function.__module__}:{function.__qualname__}")

    def of(self, model: Model, sample: Sample, state: Any) -> OfVariables:
        return resolve_name(self.name)(model, sample, state, *self.arguments)


class Influence(NamedTuple):
    """A result's value, with its first derivatives."""

    value: Float[Array, "*shape"]
    by_unit: Float[Array, "*shape n"]  # each independent unit's scaled influence, from `unit_sums`
    jacobian: Float[Array, "*shape p"]  # the derivative in `Parameters.coef`


class FirstOrder(NamedTuple):
    """As much of a result's influence as its standard errors need, which can be had without holding each unit's."""

    variance: Any  # the sandwich variance
    jacobian: Any  # (*shape, p): the derivative in `Parameters.coef`
    pooled: Any  # (pools, *shape): the influence summed within each of some `Pools`, or None if none were given


def influence(
    model: Model, sample: Sample, solution: Solution, result: Result, on_coefficients: Array, few_at_risk: Array | None
) -> Influence:
    """A result's influence, by a reverse pass for each of its values.

    `on_coefficients` is the influence on `Parameters.coef`, and `few_at_risk` is the field of `Variables`.
    """
    state = solution.state
    function = result.of(model, sample, solution.state)

    def value(coef: Array, weights: Array) -> Array:
        return function(Variables(Parameters(model.working(sample, state, weights), coef), weights, few_at_risk))

    values, (jacobian, through_weights) = gradients(value, sample, state.fitted.coef, sample.weights)
    return Influence(values, unit_sums(through_weights + jacobian @ on_coefficients, sample), jacobian)


def at_fit(model: Model, sample: Sample, solution: Solution, result: Result) -> Array:
    """The result's values at the fitted parameters and the sample's own weights."""
    return result.of(model, sample, solution.state)(Variables.fitted(sample, solution.state))


def without_each(model: Model, sample: Sample, solution: Solution, result: Result, refits: Refits) -> Array:
    """The result at the fit, and then at each of the jackknife's refits."""
    function = result.of(model, sample, solution.state)

    def value(slot: Array, weights: Array) -> Array:
        parameters = jax.tree.map(lambda stack: stack[slot], refits.parameters)
        return function(Variables(parameters, weights, refitted=True))

    full_sample = function(Variables.fitted(sample, solution.state))
    return jnp.concatenate([full_sample[None], jackknife.without_each(value, full_sample, sample, refits.deletions)])


def _with_other_error(model: Model, sample: Sample, state: Any, step: Array) -> tuple[Model, Variables]:
    """The model and its refitted variables, if the other study's estimates were off by `step`, in standard units."""
    perturbed = with_sampling_error(model, step)
    return perturbed, Variables(perturbed.parameters(sample, state, sample.weights), sample.weights)


def by_other_study(model: Model, sample: Sample, solution: Solution, result: Result) -> tuple[Array, Array]:
    """The result, and its derivative along each independent component of the other study's sampling error."""
    no_error = jnp.zeros(count_estimated_probabilities(model), sample.time.dtype)

    def value(step: Array) -> Array:
        perturbed, at = _with_other_error(model, sample, solution.state, step)
        return result.of(perturbed, sample, solution.state)(at)

    def along(index: Array) -> tuple[Array, Array]:
        # Unlike `linearize`, `jvp` keeps no intermediate values.
        return jax.jvp(value, (no_error,), (no_error.at[index].set(1),))

    values, derivatives = map_in_blocks(along, len(no_error), cost=sample.candidates.size)
    return values[0], derivatives


def coefficients_by_other_study(model: Model, sample: Sample, solution: Solution) -> Float[Array, "free p"]:
    """The reported coefficients' derivatives along each independent component of the other study's sampling error."""
    state = solution.state
    no_error = jnp.zeros(count_estimated_probabilities(model), sample.time.dtype)
    if (by_shortcut := model.by_other_study(sample, state)) is not None:
        return by_shortcut

    def coefficients(step: Array) -> Array:
        return model.reported(state, _with_other_error(model, sample, state, step)[1].parameters.coef)

    along = jax.linearize(coefficients, no_error)[1]
    return map_in_blocks(lambda index: along(no_error.at[index].set(1)), len(no_error), cost=sample.candidates.size)


def resampled(
    model: Model, sample: Sample, solution: Solution, stacks: list[tuple[Array, Result]], variance: Variance
) -> tuple[list[Array], Bool[Array, " resamples"]]:
    """Results at the fit to each bootstrap resample; and which of those fits ended with the original fit's status.

    Each of the `stacks` holds results of one form, stacked along a first axis, after an array that numbers them.
    """

    def values(reweighted: Sample, state: Any) -> list[Array]:
        at = Variables.fitted(reweighted, state)
        return [lax.map(lambda numbered: numbered[1].of(model, reweighted, state)(at), stack) for stack in stacks]

    return resample(model, sample, solution, variance, values)
