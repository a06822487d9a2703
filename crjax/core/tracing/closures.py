"""Functions that close over arrays, which a JAX transformation may be tracing."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from crjax.core.arrays import pytree, static


@pytree
class Opened:
    """A function whose closed-over arrays are pytree leaves, so that a program can take them and differentiate in them.

    `jax.closure_convert` would leave traced integers inside the function, where they outlive their trace.
    """

    closed_over: list[Any]
    function: Callable[..., Any] = static(None)  # takes `closed_over`, and then the original's arguments

    @classmethod
    def of(cls, function: Callable[..., Any], *like: Any) -> "Opened":
        """Trace `function` once, for arguments with the shapes and types of `like`."""
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*like)
        values = list(closed.consts)
        leaves = jax.tree.leaves(like)
        structure = jax.tree.structure(shapes)
        # Trace again with the closed-over values as inputs, because some versions of JAX cannot separate the first
        # jaxpr from its values.
        bare = jax.make_jaxpr(lambda values, leaves: jax.core.eval_jaxpr(closed.jaxpr, values, *leaves))(values, leaves)

        def call(values: list[Any], *arguments: Any) -> Any:
            results = jax.core.eval_jaxpr(bare.jaxpr, bare.consts, *values, *jax.tree.leaves(arguments))
            return jax.tree.unflatten(structure, results)

        return cls(values, call)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(self.closed_over, *arguments)


def has_derivative(function: Callable[[Array], Any], at: Array) -> list[bool]:
    """For each leaf of `function(at)`, whether autodiff finds any path to it from `at`. Nothing is computed."""
    reached: set[int] = set()

    @partial(jax.custom_jvp, nondiff_argnums=(0,))
    def probe(position: int, value: Array) -> Array:
        return value

    def record_tangent(position: int, values: tuple[Array], tangents: tuple[Any]) -> tuple[Array, Any]:
        if not isinstance(tangents[0], SymbolicZero):
            reached.add(position)
        return values[0], tangents[0]

    def probed(x: Array) -> list[Array]:
        return [probe(position, leaf) for position, leaf in enumerate(jax.tree.leaves(function(x)))]

    probe.defjvp(record_tangent, symbolic_zeros=True)
    leaves = jax.eval_shape(lambda x: jax.jvp(probed, (x,), (x,))[0], at)
    return [position in reached for position in range(len(leaves))]
