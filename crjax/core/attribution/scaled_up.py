"""The `wmc` attribution, for causes that are missing completely at random."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from crjax.core.arrays import divide, pytree
from crjax.core.attribution.base import Attribution, Shares, known_causes, unknown_only_status
from crjax.core.model import Solution
from crjax.core.sample import Sample


@pytree
class ScaledUp(Attribution):
    """`wmc`: keep everyone at risk, and scale the known failures up by 1/α (Bordes, Dauxois and Joly 2014, §3).

    Its one parameter is α, the fraction of failures whose cause is known.
    """

    def solve(self, sample: Sample) -> Solution:
        return Solution(None, unknown_only_status(sample), {})

    def parameters(self, sample: Sample, state: Any, weights: Array) -> Array:
        return divide(jnp.where(sample.known, weights, 0).sum(), jnp.where(sample.failed, weights, 0).sum())

    def shares(self, sample: Sample, state: Any, parameters: Array) -> Shares:
        return Shares(divide(known_causes(sample), parameters), jnp.ones_like(sample.time))
