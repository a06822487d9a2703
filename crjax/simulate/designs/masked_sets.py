"""Designs in which masking depends on the covariates, with and without a second stage."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import sigmoid

from crjax.core.documentation import described
from crjax.simulate.checks import option
from crjax.simulate.designs.any_hazards import from_hazards
from crjax.simulate.designs.design import SHARED_ARGUMENTS, Design

_RATES = np.array([0.4, 0.3, 0.3])  # each cause's cumulative hazard at time 1 and z = 0
_SHAPE = 1.5  # of the Weibull hazards
# The covariates' effects, as (causes, terms): log hazard ratios, and hazard differences.
_EFFECTS = np.array([[0.5, -0.5], [-0.5, 0.5], [0.5, 0.5]])
_DIFFERENCES = np.array([[0.2, -0.1], [-0.2, 0.3], [0.1, 0.3]])


def _covariates(key: Array, n: int) -> Array:
    """z₁ is uniform on (−1, 1), and z₂ is a fair coin."""
    first, second = jax.random.uniform(key, (2, n))
    return jnp.column_stack([2 * first - 1, second < 0.5])


def three_causes(n: int, hazards: str = "proportional", **reporting: Any) -> Design:
    """A design with three causes, whose reporting is set by the keywords of `from_hazards` in `reporting`.

    The proportional hazards have one shape for all causes, so that the default model for the cause is right.
    """
    models = {
        "proportional": (lambda time, z: _RATES * time**_SHAPE * jnp.exp(_EFFECTS @ z), _EFFECTS),
        "additive": (lambda time, z: (_RATES + _DIFFERENCES @ z) * time, _DIFFERENCES),
    }
    return from_hazards(
        *option("hazards", hazards, models),
        n=n,
        covariates=_covariates,
        censoring=lambda key, z: 3 * jax.random.uniform(key, (len(z),)),
        terms=("z1", "z2"),
        **reporting,
    )


@described(SHARED_ARGUMENTS)
def nested_sets(*, n: int = 1500) -> Design:
    """Three Weibull causes with proportional hazards, masked at random as unknown or as the set {2, 3}.

    Both chances are logistic in time and the covariates, so the default working models are right.

    Returns:
        A `Design` whose `truth` is the (3, 2) log hazard ratios.

    Example:
        >>> import crjax
        >>> crjax.simulate.designs.nested_sets().truth.shape
        (3, 2)
    """
    return three_causes(
        n,
        masking=lambda time, z, cause: {(2, 3): sigmoid(-1.5 - z[:, 0] + z[:, 1] + 0.3 * time)},
        known=lambda time, z, cause: sigmoid(2 - z[:, 0] - z[:, 1] - 0.3 * time),
    )


@described(SHARED_ARGUMENTS)
def second_stage(*, n: int = 1500) -> Design:
    """Three Weibull causes with proportional hazards, masked as {1, 2} or {2, 3}, of which some are then resolved.

    The chances of masking depend on the true cause and on the covariates. A second stage resolves masked failures by a
    chance that is logistic in their set, time and the covariates.

    Returns:
        A `Design` whose `truth` is the (3, 2) log hazard ratios, and whose samples have `resolved` causes.

    Example:
        >>> import crjax, jax
        >>> jax.jit(crjax.simulate.designs.second_stage(n=100).draw)(jax.random.key(0)).resolved.shape
        (100,)
    """

    def masking(time: Array, z: Array, cause: Array) -> dict[tuple[int, ...], Array]:
        chance = sigmoid(0.5 + z[:, 0] + z[:, 1])
        return {(1, 2): chance * jnp.where(cause == 1, 0.8, 0.2), (2, 3): chance * jnp.where(cause == 2, 0.6, 0.3)}

    def resolved(time: Array, z: Array, candidates: Array) -> Array:
        return sigmoid(0.5 * candidates[:, 0] - 0.5 * z[:, 0] - 0.5 * z[:, 1] + 0.3 * time)

    return three_causes(n, masking=masking, resolved=resolved)
