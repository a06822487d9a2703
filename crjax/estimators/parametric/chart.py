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
    """The solver's usual coordinates: 0 is the start, and a unit step in any one moves no log hazard by more than 1."""

    typical: Typical
    start: Any  # the family's tree of working parameters at the start
    scale: Float[Array, " p"]  # the change in each of those for a unit step

    def params(self, x: Float[Array, " p"]) -> Any:
        """The family's tree of working parameters at the coordinates `x`."""
        return unflatten(flatten(self.start) + self.scale * x, self.start)


def straightened(family: BuiltIn, chart: Chart) -> Coordinates:
    """Coordinates in which each cause's Λ is a function of a + bᵀz + c log t, or a Gompertz's hazard of a + bᵀz + c t.

    With exact times and known causes the log-likelihood is concave in a, b and c. The power c is the softplus of its
    coordinate, which keeps it positive; it is NaN, and so out of reach, once its rounding would swamp a.
    """
    k = len(chart.typical.covariates)
    levels, shapes = family.indices(k)
    # A shape is the logarithm of c to one of these `powers`. The levels and effects that are `scaled` are divided by c.
    powers, scaled = np.zeros((2, len(chart.scale)))
    source = np.arange(len(chart.scale))  # for each parameter, the index of its cause's shape
    for j, index in shapes.items():
        powers[index] = {"log_shape": 1, "log_sigma": -1}.get(str(family.laws[j].shape), 0)
        scaled[levels[j]] = family.laws[j].accelerated
        source[[*levels[j], index]] = index

    def to_usual(y: Array) -> Array:
        start = flatten(chart.start)
        natural = start + chart.scale * y
        power = jax.nn.softplus(jnp.where(powers[source] != 0, natural[source], 0)) / log(2)
        power = jnp.where(power < epsilon(y) ** -0.5, power, jnp.nan)
        usual = jnp.where(scaled != 0, natural / power, natural)
        return (jnp.where(powers != 0, powers.astype(y.dtype) * jnp.log(power), usual) - start) / chart.scale

    return Coordinates(to_usual, family.cause_of_each(k))
