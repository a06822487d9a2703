"""The additive model's hazards for one profile: Nelson–Aalen jumps, and the drift βᵀ(z − Z̄) while anyone is at risk."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from crjax.core.arrays import divide, scale_rows
from crjax.core.attribution import Shares
from crjax.core.curves.accumulation import Hazards
from crjax.core.curves.hazards import Grid
from crjax.core.curves.increments import Contributions, Increments, Sums
from crjax.core.model import Parameters
from crjax.core.sample import Sample, covariate_mean
from crjax.estimators.additive.lin_ying import LinYing


def of_profile(sample: Sample, grid: Grid, equations: LinYing, shares: Callable[[Any], Shares]) -> Increments:
    """The increments of the hazards at the grid's profile. `shares` gives J and r from the working parameters."""

    def effects(parameters: Parameters) -> Float[Array, "m k"]:
        return parameters.coef.reshape(sample.n_causes, sample.covariates.shape[1])

    def terms(parameters: Parameters) -> Contributions:
        """Each row's shares; and its risk-set factor r and its rβᵀZ, from centred covariates."""
        events, exposure = shares(parameters.working)
        coef = effects(parameters)
        features = exposure[:, None]
        if coef.size:
            features = jnp.hstack([features, scale_rows(equations.covariates @ coef.T, exposure)])
        return Contributions(events, features, exposure)

    def hazards(parameters: Parameters, sums: Sums) -> Hazards:
        size = sums.features[:, :1]
        coef = effects(parameters)
        occupied = sample.timeline.occupied(sums.exposure, size[:, 0])[:, None]
        jump = grid.jumps(divide(sums.events, size, occupied))
        if not coef.size:
            return Hazards(jump)
        profile_excess = (grid.covariates - covariate_mean(sample, grid.rows)) @ coef.T
        rate = profile_excess - grid.rates(divide(sums.features[:, 1:], size, occupied))
        return Hazards(jump, jnp.where(grid.rates(occupied), grid.width[:, None], 0) * rate)

    return Increments(sample, terms, hazards)
