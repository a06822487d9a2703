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
_SEPARATE_COST = 1.2  # how much longer a fit takes when it is not compiled together with the draw


def shared_sizes(
    designs: Sequence[Design], estimators: Callable[[int], Estimators], replicates: int
) -> list[int | None]:
    """The size to pad each design's samples to, or None where a program of its own takes less time.

    `estimators` gives the estimators for the design at an index of `designs`.
    """
    # The designs' indices, by the layout of their samples and then by n. Only samples of one layout can share.
    by_layout: dict[Any, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for index, design in enumerate(designs):
        sample = Program(Replicate(design.draw, {}).sample).shapes
        layout = jax.tree.structure(sample), tuple((x.shape[1:], x.dtype) for x in jax.tree.leaves(sample))
        by_layout[layout][sample.time.size].append(index)

    def worth_padding(indices: list[int], n: int, padded_size: int) -> bool:
        """Whether padding these designs from n to `padded_size` rows takes less time than compiling for them."""
        # This many fits in each replicate would lose as much time to the padding as one takes to compile.
        affordable_fits = _ROWS_IN_A_COMPILATION / ((_SEPARATE_COST * padded_size - n) * replicates * len(indices))
        if affordable_fits < 1:
            return False
        check_estimators(scenario_estimators := estimators(indices[0]))
        padded_program(replicate := Replicate(designs[indices[0]].draw, scenario_estimators, padded_size))
        fits = list(replicate.sealed.values())
        return bool(fits) and sum(fits) <= affordable_fits * len(fits)

    padded_sizes: list[int | None] = [None] * len(designs)
    for by_size in by_layout.values():
        padded_size, *smaller = sorted(by_size, reverse=True)
        for n in smaller:
            if not worth_padding(by_size[n], n, padded_size):
                padded_size = n
                continue
            for index in by_size[n] + by_size[padded_size]:
                padded_sizes[index] = padded_size
    return padded_sizes
