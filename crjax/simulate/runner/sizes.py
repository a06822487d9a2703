"""Which of a grid's sizes share one padded program."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax

from crjax.simulate.designs.design import Design
from crjax.simulate.runner.estimators import Estimators, check_estimators
from crjax.simulate.runner.program import Program
from crjax.simulate.runner.records import Replicate
from crjax.simulate.runner.replicates import padded_program

# Compiling a fit takes at least as long as running it on this many rows, over all replicates. Both times grow with the
# fit's complexity, so one figure serves every model. A rule that timed them would change the rounding from run to run.
_ROWS_IN_A_COMPILATION = 10**7
_APART = 1.2  # how much longer a fit takes when it is not compiled together with the draw


def shared_sizes(
    designs: Sequence[Design], estimators: Callable[[int], Estimators], replicates: int
) -> list[int | None]:
    """The rows to pad each design's samples to; None where a program of its own takes less time.

    `estimators` gives those of the design in some place.
    """
    alike: dict[Any, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for place, design in enumerate(designs):
        sample = Program(Replicate(design.draw, {}).sample).shapes
        layout = jax.tree.structure(sample), tuple((x.shape[1:], x.dtype) for x in jax.tree.leaves(sample))
        alike[layout][sample.time.size].append(place)

    def worth_padding(places: list[int], n: int, rows: int) -> bool:
        spare = _ROWS_IN_A_COMPILATION / ((_APART * rows - n) * replicates * len(places))
        if spare < 1:
            return False
        check_estimators(own := estimators(places[0]))
        padded_program(replicate := Replicate(designs[places[0]].draw, own, rows))
        fits = list(replicate.sealed.values())
        return bool(fits) and sum(fits) <= spare * len(fits)

    found: list[int | None] = [None] * len(designs)
    for by_size in alike.values():
        rows, *smaller = sorted(by_size, reverse=True)
        for n in smaller:
            if not worth_padding(by_size[n], n, rows):
                rows = n
                continue
            for place in by_size[n] + by_size[rows]:
                found[place] = rows
    return found
