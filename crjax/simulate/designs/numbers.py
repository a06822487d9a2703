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
    """`function(argument)`, with the real numbers that are written into its code read from one array instead.

    Numbers inside its loops and its jitted parts stay in the code.
    """
    # Only the traced leaves of the result go through the jaxpr. The others are kept here, and put back at the end.
    results: list[Any] = []

    def traced_results(argument: Any) -> list[Any]:
        leaves, structure = jax.tree.flatten(function(argument))
        results.extend([leaves, structure])
        return [leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)]

    closed = jax.make_jaxpr(traced_results)(argument)
    numbers: dict[Any, float] = {}  # the value of each new input variable

    def as_input(atom: Any) -> Any:
        """A new variable in place of a real scalar literal. Any other operand stays as it is."""
        aval = atom.aval
        if not isinstance(atom, Literal) or aval.shape or not jnp.issubdtype(aval.dtype, jnp.floating):
            return atom
        numbers[variable := Var(aval)] = float(atom.val)
        return variable

    jaxpr = closed.jaxpr
    equations = [equation.replace(invars=list(map(as_input, equation.invars))) for equation in jaxpr.eqns]
    inputs = [*jaxpr.constvars, *numbers, *jaxpr.invars]
    rewritten = Jaxpr([], inputs, jaxpr.outvars, equations, jaxpr.effects, jaxpr.debug_info.with_unknown_names())
    array = jnp.asarray(np.array(list(numbers.values()), float))
    values = [jax.lax.index_in_dim(array, i, keepdims=False).astype(x.aval.dtype) for i, x in enumerate(numbers)]
    outputs = iter(jax.core.eval_jaxpr(rewritten, [], *closed.consts, *values, argument))
    leaves, structure = results
    return jax.tree.unflatten(structure, [next(outputs) if isinstance(x, jax.core.Tracer) else x for x in leaves])
