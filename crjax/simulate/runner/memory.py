"""How much memory a traced program needs, judged without compiling it."""

from math import prod
from typing import Any

from jax.extend.core import Literal, jaxprs_in_params


def bytes_held(jaxpr: Any) -> int:
    """The most that is held at once, if each step keeps its results until their last use. Inputs are not counted.

    A compiler fuses many of those arrays away, but copies others and reorders the steps.
    """
    steps = jaxpr.eqns
    last_use = {x: place for place, step in enumerate(steps) for x in step.invars if not isinstance(x, Literal)}
    last_use |= {x: len(steps) for x in jaxpr.outvars if not isinstance(x, Literal)}
    freed_after, held, most = [0] * (len(steps) + 1), 0, 0
    for place, step in enumerate(steps):
        sizes = [prod(x.aval.shape) * x.aval.dtype.itemsize if hasattr(x.aval, "dtype") else 0 for x in step.outvars]
        within = map(bytes_held, jaxprs_in_params(step.params))
        most = max(most, held + max([sum(sizes), *within]))
        for variable, size in zip(step.outvars, sizes, strict=True):
            freed_after[last_use.get(variable, place)] += size
        held += sum(sizes) - freed_after[place]
    return most
