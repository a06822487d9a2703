"""The standard error of any function of some coefficients and curves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from crjax.core.arrays import standard_error
from crjax.core.curves.intervals import Request
from crjax.core.curves.limits import risen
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


def _coefficient(model: Model, sample: Sample, state: Any, place: Any) -> OfVariables:
    return lambda at: model.reported(state, at.parameters.coef)[place, None, None]


class Part(NamedTuple):
    """One profile's curves; or one coefficient, as if it were a curve with one time and one cause."""

    value: np.ndarray
    known: np.ndarray  # where it is finite, and the data bear on its error
    result: Result
    blocks: list[tuple[slice, Result]]  # the same, for a few times at once
    risen: Any = np.inf  # how far it has come from its start, once any time has passed
    place: int | None = None  # of a coefficient among those that are reported

    @classmethod
    def coefficient(cls, solved: Solved, value: float, place: int) -> "Part":
        result = Statistic.by(_coefficient, solved.real_places(solved.solution.state.fitted.coef.size)[place])
        return cls(np.array([[value]]), np.isfinite([[value]]), result, [(slice(1), result)], place=place)

    @classmethod
    def curve(cls, solved: Solved, request: Request, times: np.ndarray, profile: Any) -> "Part":
        plan = Plan.of(solved, request, times, profile)
        ((value, _, watched, _),), span = plan.shown(times, request.monotone), plan.span(times)
        blocks: list[Any] = [(block, plan.at(times[block], each_costs=True)[0]) for block in plan.blocks(len(times))]
        moved = np.where(span > 0, risen(request.kind, span, value), np.inf)
        return cls(value, np.isfinite(value) & watched, plan.at(times, each_costs=True)[0], blocks, moved)


def delta_method(
    solved: Solved,
    how: Variance,
    covariance: np.ndarray,
    parts: list[Part],
    function: Callable[..., Any],
    on_scale: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """The standard errors of the vector `function(*values)`, and which of its lines use a curve that is near its start.

    A line that uses coefficients alone has their `covariance`, as in the summary, unless it is refitted.
    """
    lacking = np.isnan(function(*(np.where(part.known, part.value, np.nan) for part in parts)))
    values = tuple(part.value for part in parts)
    jacobians = jax.jacrev(lambda values: function(*values))(values)
    if not all(np.isfinite(np.asarray(jacobian)[~lacking]).all() for jacobian in jacobians):
        # In reverse, a line such as 0/0 spoils the others' derivatives too.
        jacobians = jax.jacfwd(lambda values: function(*values))(values)
    jacobians = [np.where(part.known, jacobian, 0) for part, jacobian in zip(parts, jacobians, strict=True)]
    in_coefficients, thin = np.zeros((len(lacking), len(covariance))), np.zeros_like(lacking)
    routed = np.full(len(lacking), how.refits_curves)
    for part, jacobian in zip(parts, jacobians, strict=True):
        if part.place is None:
            routed |= jacobian.any(axis=(1, 2))
        else:
            in_coefficients[:, part.place] += jacobian[:, 0, 0]
    variance = ((in_coefficients @ np.nan_to_num(covariance)) * in_coefficients).sum(axis=1)
    if routed.any():

        def at_refits(*values: np.ndarray) -> np.ndarray:
            return on_scale(np.asarray(jax.vmap(function)(*values)))

        by_route, thin = _by_route(Route.of_estimates(solved, how), parts, jacobians, at_refits)
        variance = np.where(routed, by_route, variance)
    return np.where(lacking, np.nan, standard_error(variance)), thin


def _by_route(route: Route, parts: list[Part], jacobians: list[np.ndarray], function: Any) -> tuple[Any, np.ndarray]:
    if len(jacobians[0]) * len(route.solved.sample.time) > MOST_INFLUENCE:
        raise DataError(f"The function returns {len(jacobians[0]):,} numbers, too many for so many rows. Derive fewer.")
    by_unit, in_coefficients, thin = 0.0, 0.0, np.zeros(len(jacobians[0]), bool)
    raised = [part.value.copy() for part in parts]  # by making them monotone
    for part, jacobian, rise in zip(parts, jacobians, raised, strict=True):
        for block, result in part.blocks:
            raw, influence, slopes = (x[: len(rise[block])] for x in to_numpy(route.influence(result)))
            rise[block] -= raw
            by_unit += np.tensordot(jacobian[:, block], np.nan_to_num(influence), 2)
            in_coefficients += np.tensordot(jacobian[:, block], np.nan_to_num(slopes), 2)
            near = np.broadcast_to(part.risen, rise.shape)[block] ** 2 <= TOO_FEW_FOR_WALD * (influence**2).sum(axis=2)
            thin |= (jacobian[:, block] * near).any(axis=(1, 2))

    def at_refits(*values: np.ndarray) -> np.ndarray:
        return function(*(raw[:, : len(rise)] + rise for raw, rise in zip(values, raised, strict=True)))

    return route.variance([part.result for part in parts], at_refits, route.from_units(by_unit, in_coefficients)), thin
