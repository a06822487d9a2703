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
    """A function whose closure is its leaves, so that a program can take it, and differentiate in them.

    `jax.closure_convert` would leave traced integers inside, where they outlive their trace.
    """

    closed_over: list[Any]
    function: Callable[..., Any] = static(None)  # of those, and then of the original's arguments

    @classmethod
    def of(cls, function: Callable[..., Any], *like: Any) -> "Opened":
        """Trace `function` once, for arguments of the shapes of those `like`."""
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*like)
        values, leaves, structure = list(closed.consts), jax.tree.leaves(like), jax.tree.structure(shapes)
        # Traced again, because in some versions of JAX the first program cannot be had without its values.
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
    def probe(place: int, value: Array) -> Array:
        return value

    def note(place: int, values: tuple[Array], tangents: tuple[Any]) -> tuple[Array, Any]:
        if not isinstance(tangents[0], SymbolicZero):
            reached.add(place)
        return values[0], tangents[0]

    def probed(x: Array) -> list[Array]:
        return [probe(place, leaf) for place, leaf in enumerate(jax.tree.leaves(function(x)))]

    probe.defjvp(note, symbolic_zeros=True)
    leaves = jax.eval_shape(lambda x: jax.jvp(probed, (x,), (x,))[0], at)
    return [place in reached for place in range(len(leaves))]
