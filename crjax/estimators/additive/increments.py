"""The additive model's hazards for one profile: Nelson–Aalen jumps, and the drift βᵀ(z − Z̄) while anyone is at risk."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from crjax.core.arrays import divide, scale_rows
from crjax.core.attribution import Shares
from crjax.core.curves.accumulation import Hazards
from crjax.core.curves.hazards import Grid
from crjax.core.curves.increments import Sums, Terms
from crjax.core.sample import Sample, covariate_mean


def terms(shares: Shares, covariates: Float[Array, "n k"], coef: Float[Array, "m k"]) -> Terms:
    """Each row's shares, and its r and rβᵀZ, from centred covariates."""
    features = shares.exposure[:, None]
    if coef.size:
        features = jnp.hstack([features, scale_rows(covariates @ coef.T, shares.exposure)])
    return Terms(shares.events, features, shares.exposure)


def hazards(sample: Sample, grid: Grid, coef: Float[Array, "m k"], sums: Sums) -> Hazards:
    """From the sums of those terms."""
    size = sums.features[:, :1]
    occupied = sample.timeline.occupied(sums.exposure, size[:, 0])[:, None]
    jump = grid.jumps(divide(sums.events, size, occupied))
    if not coef.size:
        return Hazards(jump)
    own = (grid.covariates - covariate_mean(sample, grid.rows)) @ coef.T
    rate = own - grid.rates(divide(sums.features[:, 1:], size, occupied))
    return Hazards(jump, jnp.where(grid.rates(occupied), grid.width[:, None], 0) * rate)
