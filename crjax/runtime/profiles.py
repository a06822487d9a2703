"""Curves for any number of profiles, in blocks that bound the memory."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np

from crjax.core.blocks import BLOCK, GPU_BLOCK
from crjax.core.curves import proportional
from crjax.core.curves.combinations import merged
from crjax.core.curves.intervals import Request
from crjax.core.curves.stages import Wanted
from crjax.core.model import INTEGRALS, OF_ALL_CAUSES, Model, Profile, Solution
from crjax.core.sample import Sample
from crjax.runtime.curves import curves
from crjax.runtime.padding import padded_times
from crjax.runtime.programs import cores, run, target, to_numpy
from crjax.runtime.settings import own_settings
from crjax.runtime.solved import Solved
from crjax.runtime.threads import like_this_thread

Columns = dict[str, np.ndarray]
Block = tuple[Any, Callable[[], Columns]]  # which profiles, and how to get their (profiles, times, columns) arrays

_MANY = 256  # profiles, which repay compiling a program for blocks of them
_WALKERS = 512  # profiles whose states stay in a core's first cache


def in_blocks(
    solved: Solved,
    request: Request,
    times: np.ndarray,
    profiles: Sequence[Profile],
    less: Sequence[Profile] | None,
    *,
    errors: bool,
) -> Iterator[tuple[Any, Columns]]:
    """The places of some profiles, and their curves or their differences from `less`, block by block. In float64.

    If each profile is `given` a time of its own, then `times` has a line for each.
    """
    as_here = like_this_thread()
    plain = all(isinstance(one, Profile) and one.starts is None for one in (*profiles, *(less or ())))
    if plain and not errors and less is None and _can_walk(solved, request, profiles):
        blocks = _walked(solved, request, times, profiles)
        with ThreadPoolExecutor(cores()) as pool:  # a walk keeps one core busy
            for stratum in blocks:
                places, jobs = zip(*stratum, strict=True)
                yield from zip(places, pool.map(as_here, jobs), strict=True)
        return
    columns = 1 if request.kind in OF_ALL_CAUSES else solved.sample.n_causes
    cost = (len(solved.sample.timeline.time) + times.shape[-1]) * solved.sample.n_causes
    room = 2 * BLOCK if target() == "cpu" else GPU_BLOCK
    size = min(_MANY, room // (cost * (min(64, times.shape[-1] * columns) if errors else 1)))
    heavy = errors and (request.band or request.variance.refits_curves)
    size = 1 if heavy or not plain or len(profiles) < _MANY or size < 8 else 1 << size.bit_length() - 1
    for start in range(0, len(profiles), size):
        span = slice(start, start + size)
        some = times[span] if times.ndim > 1 else times, profiles[span], None if less is None else less[span]
        yield span, as_here(partial(_vectorised, solved, request, *some, size, errors))


def _vectorised(
    solved: Solved,
    request: Request,
    times: np.ndarray,
    profiles: Sequence[Profile],
    less: Sequence[Profile] | None,
    size: int,
    errors: bool,
) -> Columns:
    if size == 1:
        found = curves(solved, request, times.ravel(), profiles[0], less[0] if less else None, errors=errors)
        return {name: values[None] for name, values in found.items()}
    filled = np.minimum(np.arange(size), len(profiles) - 1)

    def stacked(some: Sequence[Profile]) -> Profile:
        return jax.tree.map(lambda *each: np.stack(each)[filled], *some)

    when = padded_times(times[filled] if times.ndim > 1 else times, each_costs=True)
    arguments = request, when, stacked(profiles), less and stacked(less)
    found = to_numpy(solved.run(_with_errors if errors else _without_errors, *arguments))
    return {name: values[: len(profiles), : times.shape[-1]] for name, values in found.items()}


def _without_errors(
    model: Model, sample: Sample, solution: Solution, request: Request, times: Any, *whom: Any, errors: bool = False
) -> Any:
    solved = Solved(model, sample, solution, (len(sample.time), sample.covariates.shape[1]))
    return jax.vmap(partial(curves, solved, request, errors=errors), (0 if times.ndim > 1 else None, 0, 0))(
        times, *whom
    )


def _with_errors(*arguments: Any) -> Any:
    return _without_errors(*arguments, errors=True)


def _can_walk(solved: Solved, request: Request, profiles: Sequence[Profile]) -> bool:
    """Whether the estimates of profiles whose covariates never change are found by `proportional.walk`."""
    if request.given is not None or profiles[0].given is not None:
        return False
    if not solved.model.offers.proportional or request.kind in ("hazard", *INTEGRALS) or request.monotone == "isotonic":
        return False
    if solved.unsettled is not None or target() != "cpu":  # a GPU would wait for the host at each failure
        return False
    many = len(profiles) >= min(_MANY, 2 * BLOCK // len(solved.sample.time))
    return many and len(profiles) >= 8 * len({one.stratum for one in profiles})


def _walked(solved: Solved, request: Request, times: np.ndarray, profiles: Sequence[Profile]) -> Iterator[list[Block]]:
    """The blocks of each stratum in turn."""
    order, strata = np.argsort(times), np.array([one.stratum for one in profiles])
    ascending, back = padded_times(times[order], each_costs=True), np.argsort(order)
    covariates = np.concatenate([one.covariates for one in profiles])

    def block(rows: np.ndarray, jumps: Any, passed: Any, defined: Any, risk: Any) -> Columns:
        some = solved.profile(Profile(covariates[np.resize(rows, _WALKERS)]), request)
        wanted = Wanted(some, kind=request.kind, monotone=request.monotone)
        values = to_numpy(run(proportional.walk, wanted, jumps, passed, risk, quick=False))
        estimate = np.where(to_numpy(defined)[back], values[: len(rows), back], np.nan)
        return {"estimate": merged(request.columns, request.kind, estimate)}

    for stratum in np.unique(strata).tolist():
        rows = np.flatnonzero(strata == stratum)
        with own_settings():
            wanted = Wanted(solved.profile(profiles[rows[0]], request), ascending, kind=request.kind)
            baseline = solved.tabulated.run(proportional.baseline, wanted)
        yield [(some, partial(block, some, *baseline)) for some in np.split(rows, range(_WALKERS, len(rows), _WALKERS))]
