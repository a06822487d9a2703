"""Any attribution to first order, as a table of its shares and their derivatives.

A program that is given this in place of the method holds no working model. So it is smaller, and serves every method.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from crjax.core.arrays import pytree
from crjax.core.attribution.base import Attribution, Shares
from crjax.core.sample import Sample
from crjax.core.variance import weight_jacobian


class Table(NamedTuple):
    """An attribution's shares with their derivatives. A row's m + 1 columns are its shares J and its factor r."""

    shares: Float[Array, "n m+1"]
    jacobian: Float[Array, "n m+1 q"]  # the derivative in the working models' parameters
    influence: Float[Array, "q n"]  # each row's influence on those parameters
    kept: Bool[Array, " n"]


def tabulate(attribution: Attribution, sample: Sample, state: Any, fitted: Any, zeros: Float[Array, " q"]) -> Table:
    """Tabulate an attribution at its `fitted` parameters. The length of `zeros` is their number after padding."""
    flat, unravel = ravel_pytree(fitted)

    def shares(change: Array) -> Array:
        moved = unravel(flat + change[: len(flat)].astype(flat.dtype))
        return jnp.column_stack(attribution.shares(sample, state, moved))

    def parameters(weights: Array) -> Array:
        return ravel_pytree(attribution.parameters(sample, state, weights))[0].astype(weights.dtype)

    jacobian, values = jax.jacfwd(lambda change: (shares(change),) * 2, has_aux=True)(zeros)
    influence = jnp.pad(weight_jacobian(parameters, sample), ((0, len(zeros) - len(flat)), (0, 0)))
    return Table(values, jacobian, influence, jnp.broadcast_to(attribution.kept(sample), sample.time.shape))


@pytree
class Tabulated(Attribution):
    """An attribution that is linear about a fit. It has no state, and its parameters are changes in the method's."""

    table: Table

    def parameters(self, sample: Sample, state: Any, weights: Array) -> Array:
        return self.table.influence @ (weights - sample.weights)

    def shares(self, sample: Sample, state: Any, parameters: Array) -> Shares:
        columns = self.table.shares + self.table.jacobian @ parameters
        return Shares(columns[:, :-1], columns[:, -1])

    def kept(self, sample: Sample) -> Array:
        return self.table.kept
