"""The coordinates in which the solver works."""

from math import log
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from crjax.core.arrays import epsilon
from crjax.estimators.parametric.families import BuiltIn, Typical, flatten, unflatten
from crjax.estimators.parametric.search import Coordinates


class Chart(NamedTuple):
    """The usual coordinates: 0 is the start, and a unit step in any one moves no log hazard by more than 1."""

    typical: Typical
    start: Any
    scale: Float[Array, " p"]

    def params(self, x: Float[Array, " p"]) -> Any:
        return unflatten(flatten(self.start) + self.scale * x, self.start)


def straightened(family: BuiltIn, chart: Chart) -> Coordinates:
    """Coordinates in which each cause's Λ is a function of a + bᵀz + c log t, or a Gompertz's hazard of a + bᵀz + c t.

    With exact times and known causes the log-likelihood is concave in a, b and c. The power c is the softplus of its
    coordinate, which keeps it positive; it is NaN, and so out of reach, once its rounding would swamp a.
    """
    k = len(chart.typical.covariates)
    levels, shapes = family.places(k)
    powers, scaled = np.zeros((2, len(chart.scale)))  # the exponent of c in each shape, and in each level and effect
    source = np.arange(len(chart.scale))  # where the shape of each parameter's cause is
    for j, place in shapes.items():
        powers[place] = {"log_shape": 1, "log_sigma": -1}.get(str(family.laws[j].shape), 0)
        scaled[levels[j]] = family.laws[j].accelerated
        source[[*levels[j], place]] = place

    def to_usual(y: Array) -> Array:
        start = flatten(chart.start)
        natural = start + chart.scale * y
        power = jax.nn.softplus(jnp.where(powers[source] != 0, natural[source], 0)) / log(2)
        power = jnp.where(power < epsilon(y) ** -0.5, power, jnp.nan)
        usual = jnp.where(scaled != 0, natural / power, natural)
        return (jnp.where(powers != 0, powers.astype(y.dtype) * jnp.log(power), usual) - start) / chart.scale

    return Coordinates(to_usual, family.cause_of_each(k))
