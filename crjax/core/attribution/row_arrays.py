"""Finding the arrays that a user's method indexes by `sample.order`, which must have a value for each input row."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
from jax.extend.core import Literal

from crjax.core.sample import Sample

# The operations that JAX puts between an index and its use, which leave a row's position as it is.
_KEEPING = {"select_n", "convert_element_type", "broadcast_in_dim", "reshape", "concatenate", "clamp", "min", "max"}


def indexed_lengths(function: Callable[[Any, Sample], Any], method: Any, sample: Sample) -> set[int]:
    """The lengths of the axes that `function(method, sample)` indexes by `sample.order`."""
    trace = jax.make_jaxpr(lambda order, method, rest: function(method, replace(rest, order=order)))
    jaxpr = trace(sample.order, method, sample).jaxpr
    return set(_lengths(jaxpr, {jaxpr.invars[0]}))


def _lengths(jaxpr: Any, positions: set[Any]) -> Iterator[int]:
    """The lengths of the axes that a jaxpr indexes by rows' positions.

    `positions` is the set of variables that hold such positions. Variables that are made from them are added to it.
    """

    def holds_positions(atom: Any) -> bool:
        return not isinstance(atom, Literal) and atom in positions

    for equation in jaxpr.eqns:
        if not any(map(holds_positions, equation.invars)):
            continue
        inner = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
        inner = getattr(inner, "jaxpr", inner)
        if equation.primitive.name == "gather" and holds_positions(equation.invars[1]):
            shape = equation.invars[0].aval.shape
            # In `values[order, 0]` both axes are indexed, and the rows' axis is taken to be the longer.
            yield max(shape[axis] for axis in equation.params["dimension_numbers"].start_index_map)
        elif equation.primitive.name in _KEEPING:
            positions.update(equation.outvars)
        elif inner is not None and len(inner.invars) == len(equation.invars):
            positions.update(
                inner_variable
                for inner_variable, outer_variable in zip(inner.invars, equation.invars, strict=True)
                if holds_positions(outer_variable)
            )
            yield from _lengths(inner, positions)
            positions.update(
                outer_variable
                for inner_variable, outer_variable in zip(inner.outvars, equation.outvars, strict=True)
                if holds_positions(inner_variable)
            )
            # Forget the inner jaxpr's variables, since it may be called again with other arguments.
            positions.difference_update(inner.invars, *(inner_equation.outvars for inner_equation in inner.eqns))
