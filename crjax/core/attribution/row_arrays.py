"""Finding the arrays that a user's method indexes by `sample.order`, and so holds a value in for each row."""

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
    """`positions` are the variables that hold rows' positions. Those that are made from them are added."""

    def holds(atom: Any) -> bool:
        return not isinstance(atom, Literal) and atom in positions

    for step in jaxpr.eqns:
        if not any(map(holds, step.invars)):
            continue
        inner = step.params.get("jaxpr", step.params.get("call_jaxpr"))
        inner = getattr(inner, "jaxpr", inner)
        if step.primitive.name == "gather" and holds(step.invars[1]):
            shape = step.invars[0].aval.shape  # in values[order, 0] both axes are indexed, and the rows' is the longer
            yield max(shape[axis] for axis in step.params["dimension_numbers"].start_index_map)
        elif step.primitive.name in _KEEPING:
            positions.update(step.outvars)
        elif inner is not None and len(inner.invars) == len(step.invars):
            positions.update(own for own, given in zip(inner.invars, step.invars, strict=True) if holds(given))
            yield from _lengths(inner, positions)
            positions.update(given for own, given in zip(inner.outvars, step.outvars, strict=True) if holds(own))
            positions.difference_update(inner.invars, *(each.outvars for each in inner.eqns))  # it may be called again
