"""Making the numbers in a design inputs of its program, so that scenarios which differ only in them share it.

JAX passes an array that a function closes over to the program at each call, but writes a single number into its code.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var


def with_numbers_as_inputs(function: Callable[..., Any], argument: Any) -> Any:
    """`function(argument)`, with its real numbers read from one array. Those in its loops and jitted parts stay."""
    results: list[Any] = []

    def traced_results(argument: Any) -> list[Any]:
        leaves, structure = jax.tree.flatten(function(argument))
        results.extend([leaves, structure])
        return [leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)]

    closed = jax.make_jaxpr(traced_results)(argument)
    numbers: dict[Any, float] = {}

    def as_input(atom: Any) -> Any:
        kind = atom.aval
        if not isinstance(atom, Literal) or kind.shape or not jnp.issubdtype(kind.dtype, jnp.floating):
            return atom
        numbers[variable := Var(kind)] = float(atom.val)
        return variable

    old = closed.jaxpr
    steps = [step.replace(invars=list(map(as_input, step.invars))) for step in old.eqns]
    inputs = [*old.constvars, *numbers, *old.invars]
    new = Jaxpr([], inputs, old.outvars, steps, old.effects, old.debug_info.with_unknown_names())
    array = jnp.asarray(np.array(list(numbers.values()), float))
    values = [jax.lax.index_in_dim(array, i, keepdims=False).astype(x.aval.dtype) for i, x in enumerate(numbers)]
    found = iter(jax.core.eval_jaxpr(new, [], *closed.consts, *values, argument))
    leaves, structure = results
    return jax.tree.unflatten(structure, [next(found) if isinstance(x, jax.core.Tracer) else x for x in leaves])
