"""The standard errors of any smooth function of coefficients and curves, by the delta method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from crjax.core.arrays import standard_error
from crjax.core.curves.intervals import Request
from crjax.core.curves.limits import distance_from_start
from crjax.core.errors import DataError
from crjax.core.estimates import Variance
from crjax.core.floors import TOO_FEW_FOR_WALD
from crjax.core.influence import Result, Statistic
from crjax.core.model import Model, OfVariables
from crjax.core.sample import Sample
from crjax.runtime.plans import MOST_INFLUENCE, Plan
from crjax.runtime.programs import to_numpy
from crjax.runtime.route import Route
from crjax.runtime.solved import Solved


def _coefficient(model: Model, sample: Sample, state: Any, index: Any) -> OfVariables:
    """One reported coefficient as a result, of shape (1, 1)."""
    return lambda at: model.reported(state, at.parameters.coef)[index, None, None]


class Operand(NamedTuple):
    """One argument of the function: a profile's curves, or a coefficient as a curve with one time and one cause."""

    value: np.ndarray  # (times, causes), as the user sees it
    has_se: np.ndarray  # where the value is finite and the data can give it a standard error
    result: Result  # the raw value, as a function of the `Variables`
    blocks: list[tuple[slice, Result]]  # the result in blocks of times, whose influence fits in memory
    distance_from_start: Any = np.inf  # infinite where no time has passed, and for anything but a curve
    coefficient_index: int | None = None  # among the reported coefficients, if it is one of them

    @classmethod
    def coefficient(cls, solved: Solved, value: float, index: int) -> "Operand":
        """The coefficient at `index` among the fit's parameters, without padding."""
        result = Statistic.by(_coefficient, solved.unpadded_indices(solved.solution.state.fitted.coef.size)[index])
        return cls(np.array([[value]]), np.isfinite([[value]]), result, [(slice(1), result)], coefficient_index=index)

    @classmethod
    def curve(cls, solved: Solved, request: Request, times: np.ndarray, profile: Any) -> "Operand":
        """One profile's curves at some times."""
        plan = Plan.of(solved, request, times, profile)
        ((value, _, has_se, _),) = plan.side_estimates(times, request.monotone)
        span = plan.span(times)
        blocks: list[Any] = [
            (block, plan.sides_at(times[block], pass_per_time=True)[0]) for block in plan.blocks(len(times))
        ]
        distance = np.where(span > 0, distance_from_start(request.kind, span, value), np.inf)
        return cls(value, np.isfinite(value) & has_se, plan.sides_at(times, pass_per_time=True)[0], blocks, distance)


def delta_method(
    solved: Solved,
    policy: Variance,
    covariance: np.ndarray,
    operands: list[Operand],
    function: Callable[..., Any],
    on_scale: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """The standard errors of the vector `function(*values)`, and which of its entries use a curve near its start.

    The values are those of `operands`. An entry that uses coefficients alone takes its variance from their
    `covariance`, as the summary does, unless the policy refits every result. Other entries take the `Route` of curves.
    Refits are compared after `on_scale` has put them on the scale of the limits.
    """
    undefined = np.isnan(function(*(np.where(operand.has_se, operand.value, np.nan) for operand in operands)))
    values = tuple(operand.value for operand in operands)
    jacobians = jax.jacrev(lambda values: function(*values))(values)
    if not all(np.isfinite(np.asarray(jacobian)[~undefined]).all() for jacobian in jacobians):
        # In reverse mode, an entry such as 0/0 makes the other entries' derivatives NaN too.
        jacobians = jax.jacfwd(lambda values: function(*values))(values)
    jacobians = [np.where(operand.has_se, jacobian, 0) for operand, jacobian in zip(operands, jacobians, strict=True)]
    coefficient_jacobian = np.zeros((len(undefined), len(covariance)))
    near_start = np.zeros_like(undefined)
    needs_route = np.full(len(undefined), policy.refits_curves)
    for operand, jacobian in zip(operands, jacobians, strict=True):
        if operand.coefficient_index is None:
            needs_route |= jacobian.any(axis=(1, 2))
        else:
            coefficient_jacobian[:, operand.coefficient_index] += jacobian[:, 0, 0]
    variance = ((coefficient_jacobian @ np.nan_to_num(covariance)) * coefficient_jacobian).sum(axis=1)
    if needs_route.any():

        def at_refits(*values: np.ndarray) -> np.ndarray:
            return on_scale(np.asarray(jax.vmap(function)(*values)))

        by_route, near_start = _by_route(Route.of_estimates(solved, policy), operands, jacobians, at_refits)
        variance = np.where(needs_route, by_route, variance)
    return np.where(undefined, np.nan, standard_error(variance)), near_start


def _by_route(
    route: Route, operands: list[Operand], jacobians: list[np.ndarray], function: Any
) -> tuple[Any, np.ndarray]:
    """The variance of each entry of the function by the chain rule, and whether it uses a curve near its start.

    `jacobians` are the function's derivatives in each operand, (entries, times, causes).
    """
    if len(jacobians[0]) * len(route.solved.sample.time) > MOST_INFLUENCE:
        raise DataError(f"The function returns {len(jacobians[0]):,} numbers, too many for so many rows. Derive fewer.")
    by_unit = 0.0
    coefficient_jacobian = 0.0
    near_start = np.zeros(len(jacobians[0]), bool)
    # Once the raw curves are subtracted, these are how far making each curve monotone has moved it. The refits' raw
    # curves are moved by as much, so that they vary about the reported values.
    monotone_shifts = [operand.value.copy() for operand in operands]
    for operand, jacobian, shift in zip(operands, jacobians, monotone_shifts, strict=True):
        for block, result in operand.blocks:
            raw, influence, in_coefficients = (
                array[: len(shift[block])] for array in to_numpy(route.influence(result))
            )
            shift[block] -= raw
            by_unit += np.tensordot(jacobian[:, block], np.nan_to_num(influence), 2)
            coefficient_jacobian += np.tensordot(jacobian[:, block], np.nan_to_num(in_coefficients), 2)
            # A curve's squared distance from its start, over its variance, is about the number of its failures.
            near = np.broadcast_to(operand.distance_from_start, shift.shape)[block] ** 2 <= TOO_FEW_FOR_WALD * (
                influence**2
            ).sum(axis=2)
            near_start |= (jacobian[:, block] * near).any(axis=(1, 2))

    def at_refits(*values: np.ndarray) -> np.ndarray:
        return function(*(raw[:, : len(shift)] + shift for raw, shift in zip(values, monotone_shifts, strict=True)))

    return route.variance(
        [operand.result for operand in operands], at_refits, route.from_units(by_unit, coefficient_jacobian)
    ), near_start
