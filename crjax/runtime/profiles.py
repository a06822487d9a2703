"""Curves for any number of profiles, in blocks that bound the memory."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np

from crjax.core.curves import proportional
from crjax.core.curves.combinations import merged
from crjax.core.curves.intervals import Request
from crjax.core.curves.stages import CurveResult
from crjax.core.model import INTEGRALS, OF_ALL_CAUSES, Model, Profile, Solution
from crjax.core.numerics.blocks import BLOCK, GPU_BLOCK
from crjax.core.sample import Sample
from crjax.runtime.curves import curves
from crjax.runtime.padding import padded_times
from crjax.runtime.programs import cores, run, target, to_numpy
from crjax.runtime.settings import own_settings
from crjax.runtime.solved import Solved
from crjax.runtime.threads import like_this_thread

Columns = dict[str, np.ndarray]
# The indices of some profiles, and a job that computes their arrays, each (profiles, times, columns).
Block = tuple[Any, Callable[[], Columns]]

_MANY_PROFILES = 256  # this many repay compiling a vectorised program, and are the most in one of its blocks
_PROFILES_PER_WALK = 512  # the states of this many profiles stay in a core's first cache


def in_blocks(
    solved: Solved,
    request: Request,
    times: np.ndarray,
    profiles: Sequence[Profile],
    references: Sequence[Profile] | None,
    *,
    with_se: bool,
) -> Iterator[tuple[Any, Columns]]:
    """For each block of profiles, their indices and the arrays of their curves, in float64.

    With `references`, which has one for each profile, the curves are contrasts. If each profile is `given` a time of
    its own, then `times` has a line for each.
    """
    as_here = like_this_thread()
    fixed_covariates = all(
        isinstance(profile, Profile) and profile.starts is None for profile in (*profiles, *(references or ()))
    )
    if fixed_covariates and not with_se and references is None and _can_walk(solved, request, profiles):
        blocks = _walk_blocks(solved, request, times, profiles)
        with ThreadPoolExecutor(cores()) as pool:  # a walk keeps one core busy
            for stratum in blocks:
                indices, jobs = zip(*stratum, strict=True)
                yield from zip(indices, pool.map(as_here, jobs), strict=True)
        return
    columns = 1 if request.kind in OF_ALL_CAUSES else solved.sample.n_causes
    cost = (len(solved.sample.timeline.time) + times.shape[-1]) * solved.sample.n_causes
    room = 2 * BLOCK if target() == "cpu" else GPU_BLOCK
    size = min(_MANY_PROFILES, room // (cost * (min(64, times.shape[-1] * columns) if with_se else 1)))
    heavy = with_se and (request.band or request.variance.refits_curves)
    # Profiles are taken one by one unless vectorising pays, and then a block's size is a power of two.
    size = (
        1 if heavy or not fixed_covariates or len(profiles) < _MANY_PROFILES or size < 8 else 1 << size.bit_length() - 1
    )
    for start in range(0, len(profiles), size):
        block = slice(start, start + size)
        arguments = (
            times[block] if times.ndim > 1 else times,
            profiles[block],
            None if references is None else references[block],
        )
        yield block, as_here(partial(_vectorised, solved, request, *arguments, size, with_se))


def _vectorised(
    solved: Solved,
    request: Request,
    times: np.ndarray,
    profiles: Sequence[Profile],
    references: Sequence[Profile] | None,
    size: int,
    with_se: bool,
) -> Columns:
    """The curves of one block of profiles, which is padded to `size` by repeating the last profile."""
    if size == 1:
        columns = curves(
            solved, request, times.ravel(), profiles[0], references[0] if references else None, with_se=with_se
        )
        return {name: values[None] for name, values in columns.items()}
    padded_indices = np.minimum(np.arange(size), len(profiles) - 1)

    def stacked(side: Sequence[Profile]) -> Profile:
        return jax.tree.map(lambda *leaves: np.stack(leaves)[padded_indices], *side)

    block_times = padded_times(times[padded_indices] if times.ndim > 1 else times, pass_per_time=True)
    arguments = request, block_times, stacked(profiles), references and stacked(references)
    columns = to_numpy(solved.run(_block_with_se if with_se else _block_curves, *arguments))
    return {name: values[: len(profiles), : times.shape[-1]] for name, values in columns.items()}


def _block_curves(
    model: Model, sample: Sample, solution: Solution, request: Request, times: Any, *sides: Any, with_se: bool = False
) -> Any:
    """The program that maps `curves` over stacked profiles. `sides` are the profiles, and their references or None."""
    solved = Solved(model, sample, solution, (len(sample.time), sample.covariates.shape[1]))
    return jax.vmap(partial(curves, solved, request, with_se=with_se), (0 if times.ndim > 1 else None, 0, 0))(
        times, *sides
    )


def _block_with_se(*arguments: Any) -> Any:
    """`_block_curves` with standard errors.

    A program on disk is known by its function's name, so this needs its own.
    """
    return _block_curves(*arguments, with_se=True)


def _can_walk(solved: Solved, request: Request, profiles: Sequence[Profile]) -> bool:
    """Whether `proportional.walk` can give the estimates of these profiles of fixed covariates, and would pay."""
    if request.given is not None or profiles[0].given is not None:
        return False
    if not solved.model.offers.proportional or request.kind in ("hazard", *INTEGRALS) or request.monotone == "isotonic":
        return False
    if solved.unsettled is not None or target() != "cpu":  # a GPU would wait for the host at each failure
        return False
    many = len(profiles) >= min(_MANY_PROFILES, 2 * BLOCK // len(solved.sample.time))
    return many and len(profiles) >= 8 * len({profile.stratum for profile in profiles})


def _walk_blocks(
    solved: Solved, request: Request, times: np.ndarray, profiles: Sequence[Profile]
) -> Iterator[list[Block]]:
    """The jobs of `proportional.walk` for each stratum in turn. A stratum's jobs share its baseline."""
    order = np.argsort(times)
    strata = np.array([profile.stratum for profile in profiles])
    ascending = padded_times(times[order], pass_per_time=True)
    unsort = np.argsort(order)
    covariates = np.concatenate([profile.covariates for profile in profiles])

    def block(rows: np.ndarray, jumps: Any, passed: Any, defined: Any, risk: Any) -> Columns:
        profile_block = solved.profile(Profile(covariates[np.resize(rows, _PROFILES_PER_WALK)]), request)
        wanted = CurveResult(profile_block, kind=request.kind, monotone=request.monotone)
        values = to_numpy(run(proportional.walk, wanted, jumps, passed, risk, quick=False))
        estimate = np.where(to_numpy(defined)[unsort], values[: len(rows), unsort], np.nan)
        return {"estimate": merged(request.columns, request.kind, estimate)}

    for stratum in np.unique(strata).tolist():
        rows = np.flatnonzero(strata == stratum)
        with own_settings():
            wanted = CurveResult(solved.profile(profiles[rows[0]], request), ascending, kind=request.kind)
            baseline = solved.tabulated.run(proportional.baseline, wanted)
        yield [
            (part, partial(block, part, *baseline))
            for part in np.split(rows, range(_PROFILES_PER_WALK, len(rows), _PROFILES_PER_WALK))
        ]
