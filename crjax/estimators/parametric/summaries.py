"""Each cause's shape, scale, median and mean life for a profile, with errors by the delta method."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from crjax.core.arrays import standard_error
from crjax.core.errors import DataError
from crjax.estimators.parametric.families import BuiltIn


def has_lives(family: Any) -> bool:
    """Whether each cause has a law of its own, in closed form."""
    return isinstance(family, BuiltIn) and not family.linear


def check_lives(family: Any) -> BuiltIn:
    """The same family, unless it has no shape or scale."""
    if not has_lives(family):
        raise DataError("The linear family, and one of your own, have no shape or scale. Use quantile for their lives.")
    return family


def log_lives(
    family: BuiltIn, values: Float[Array, " p"], covariance: Float[Array, "p p"], profiles: Float[Array, "r k"]
) -> tuple[Float[Array, "r lives m"], Float[Array, "r lives m"]]:
    """The logarithms of `LIVES`, and their errors, from the reported parameters."""
    levels, shapes = family.places(profiles.shape[1])

    def of_cause(j: int, z: Array) -> tuple[Array, Array]:
        def lives(own: Array) -> Array:
            level = own[: len(z)] @ z + own[len(z)]
            return jnp.array(family.laws[j].log_lives(level, own[-1]), values.dtype)  # type: ignore[misc]

        # A parameter without an estimate spoils only the lives that depend on it.
        places = np.array([*levels[j], *([shapes[j]] if j in shapes else [])])
        known = jnp.isfinite(values[places])
        own, spread = jnp.where(known, values[places], 0), covariance[places][:, places]
        logs, slopes = lives(own), jax.jacfwd(lives)(own)
        slopes = jnp.where(jnp.isfinite(logs)[:, None], slopes, 0)
        logs = jnp.where(((slopes != 0) & ~known).any(axis=1) | ~known.any(), jnp.nan, logs)
        variance = ((slopes @ jnp.where(known[:, None] & known, spread, 0)) * slopes).sum(axis=1)
        return logs, jnp.where(jnp.isfinite(logs), standard_error(variance), jnp.nan)

    logs, se = zip(*(jax.vmap(of_cause, (None, 0))(j, profiles) for j in range(len(levels))), strict=True)
    return jnp.stack(logs, axis=2), jnp.stack(se, axis=2)
