"""How much memory a traced program needs, judged without compiling it."""

from math import prod
from typing import Any

from jax.extend.core import Literal, jaxprs_in_params


def bytes_held(jaxpr: Any) -> int:
    """The most bytes that a jaxpr holds at once, if each step keeps its results until their last use.

    Inputs are not counted. This is only a guide: a compiler fuses many of the arrays away, but copies others and
    reorders the steps.
    """
    steps = jaxpr.eqns
    last_use = {x: position for position, step in enumerate(steps) for x in step.invars if not isinstance(x, Literal)}
    last_use |= {x: len(steps) for x in jaxpr.outvars if not isinstance(x, Literal)}
    freed_after = [0] * (len(steps) + 1)
    held = 0
    peak = 0
    for position, step in enumerate(steps):
        sizes = [prod(x.aval.shape) * x.aval.dtype.itemsize if hasattr(x.aval, "dtype") else 0 for x in step.outvars]
        inner_peaks = map(bytes_held, jaxprs_in_params(step.params))
        peak = max(peak, held + max([sum(sizes), *inner_peaks]))
        for variable, size in zip(step.outvars, sizes, strict=True):
            freed_after[last_use.get(variable, position)] += size
        held += sum(sizes) - freed_after[position]
    return peak
