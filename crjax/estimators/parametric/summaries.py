"""Each cause's shape, scale, median and mean life for a profile, with standard errors by the delta method."""

from dataclasses import replace
from functools import partial
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from crjax.core.arrays import is_traced, standard_error
from crjax.core.errors import DataError
from crjax.core.estimates import Estimate, Variance
from crjax.core.model import OfVariables, Solution
from crjax.core.numerics.sorting import namespace
from crjax.core.sample import Sample
from crjax.core.status import Status
from crjax.estimators.parametric.distributions import LIVES
from crjax.estimators.parametric.families import BuiltIn
from crjax.estimators.parametric.search import undetermined
from crjax.runtime.programs import to_numpy
from crjax.runtime.solved import Solved


def has_lives(family: Any) -> TypeGuard[BuiltIn]:
    """Whether each cause has a law of its own, in closed form."""
    return isinstance(family, BuiltIn) and not family.linear


def check_lives(family: Any) -> BuiltIn:
    """The same family, unless it has no shape or scale."""
    if not has_lives(family):
        raise DataError("The linear family, and one of your own, have no shape or scale. Use quantile for their lives.")
    return family


def parameters_for_lives(family: BuiltIn, solved: Solved, variance: Variance) -> tuple[Estimate, Any, Any]:
    """What `log_lives` needs: the estimate, its parameters as one vector, and the fit's flat directions, if it has any.

    If a cause never occurs in the reference category, its rate and an effect are both infinite, and yet their sum gives
    the other category finite lives. So the parameters are the values at which the solver stopped, and the flat
    directions say which functions of them the data determine.
    """
    solution = solved.solution
    flat = None
    if is_traced(solution) or to_numpy(solution.status) == Status.INFINITE_COEFFICIENT:
        diagnostics = to_numpy(solution.diagnostics)
        without_value = diagnostics["no_maximum"][family.cause_of_each(solved.size[1])]
        diagnostics = diagnostics | {"infinite": diagnostics["infinite"] * np.int8(0), "undefined": without_value}
        flat = solved.run(_flat_directions)
        solved = replace(solved, solution=solution._replace(diagnostics=diagnostics))
    estimate = solved.estimate(variance)
    return estimate, namespace(estimate).append(estimate.coef, estimate.ancillary), flat


def _flat_directions(model: Any, sample: Sample, solution: Solution) -> Array:
    return model.flat_directions(sample, solution.state)


def log_life_minus(model: Any, sample: Sample, state: Any, z: Array, cause: Any, life: Any, value: Any) -> OfVariables:
    """The logarithm of one cause's entry in `LIVES` for the covariates `z`, minus a `value`, for profile limits."""
    family = model.family
    levels, shapes = model.family.indices(len(z))

    def log_life(j: int, index: int, values: Array) -> Array:
        level = values[levels[j, :-1]] @ z + values[levels[j, -1]]
        return jnp.asarray(family.laws[j].log_lives(level, values[shapes.get(j, 0)])[index], values.dtype)

    branches = [partial(log_life, j, index) for j in range(len(levels)) for index in range(len(LIVES))]
    return lambda at: lax.switch(cause * len(LIVES) + life, branches, model.reported(state, at.parameters.coef)) - value


def log_lives(
    family: BuiltIn,
    values: Float[Array, " p"],
    covariance: Float[Array, "p p"],
    profiles: Float[Array, "r k"],
    flat: Float[Array, "p p"] | None = None,
) -> tuple[Float[Array, "r lives m"], Float[Array, "r lives m"]]:
    """The logarithms of `LIVES`, and their standard errors, from the reported parameters and their covariance.

    A life is NaN if the `flat` directions leave it `undetermined`.
    """
    levels, shapes = family.indices(profiles.shape[1])

    def of_cause(j: int, z: Array) -> tuple[Array, Array]:
        def lives(of_this_cause: Array) -> Array:
            level = of_this_cause[: len(z)] @ z + of_this_cause[len(z)]
            return jnp.array(family.laws[j].log_lives(level, of_this_cause[-1]), values.dtype)  # type: ignore[misc]

        # A parameter without an estimate spoils only the lives that depend on it.
        indices = np.array([*levels[j], *([shapes[j]] if j in shapes else [])])
        known = jnp.isfinite(values[indices])
        of_this_cause = jnp.where(known, values[indices], 0)
        cause_covariance = covariance[indices][:, indices]
        logs = lives(of_this_cause)
        jacobian = jax.jacfwd(lives)(of_this_cause)
        # An infinite mean has no gradient, and it is the shape that makes it infinite.
        gradient = jnp.where(jnp.isfinite(logs)[:, None], jacobian, np.arange(len(indices)) == len(indices) - 1)
        jacobian = jnp.where(jnp.isfinite(logs)[:, None], jacobian, 0)
        logs = jnp.where(((jacobian != 0) & ~known).any(axis=1) | ~known.any(), jnp.nan, logs)
        if flat is not None:
            logs = jnp.where(undetermined(gradient, flat[indices][:, indices]), jnp.nan, logs)
        variance = ((jacobian @ jnp.where(known[:, None] & known, cause_covariance, 0)) * jacobian).sum(axis=1)
        return logs, jnp.where(jnp.isfinite(logs), standard_error(variance), jnp.nan)

    logs, se = zip(*(jax.vmap(of_cause, (None, 0))(j, profiles) for j in range(len(levels))), strict=True)
    return jnp.stack(logs, axis=2), jnp.stack(se, axis=2)
