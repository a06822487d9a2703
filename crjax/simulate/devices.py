"""Running the same studies on the CPU and on a GPU, to compare their results and their speed."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import jax
import numpy as np

from crjax import estimators
from crjax.core.errors import DataError
from crjax.core.targets import targeting
from crjax.simulate import designs
from crjax.simulate.checkpoints.folder import Chunks, joined
from crjax.simulate.designs.design import Design
from crjax.simulate.runner.agreement import difference, gaps
from crjax.simulate.runner.processors import threads
from crjax.simulate.runner.records import Record, Replicate
from crjax.simulate.runner.replicates import Replicates
from crjax.simulate.runner.workers import Workers

COMPARED = 32  # replicates on each card
_SECONDS = 0.5  # the shortest run that is timed


def _cases() -> dict[str, tuple[Callable[..., Design], Callable[..., Any]]]:
    """Every model, and what else runs differently on a GPU: curves, bands and refits."""
    model: Any = estimators
    unknown, masked = designs.lu_liang, designs.masked_model_2
    curve: dict[str, Any] = {"profile": [0.5, 0], "times": [0.2, 0.4, 0.6]}
    return {
        "additive": (unknown, model.additive.fit),
        "cox": (unknown, model.cox.fit),
        "cox_shared_effect": (masked, partial(model.cox_shared_effect.fit, method="masked")),
        "cox_shared_baseline": (masked, model.cox_shared_baseline.fit),
        "fine_gray": (unknown, model.fine_gray.fit),
        "parametric": (masked, model.parametric.fit),
        "nonparametric": (unknown, partial(model.nonparametric.curves, **curve | {"profile": None})),
        "kernel": (unknown, partial(model.kernel.curves, **curve, bandwidth=[0.3, 0.5])),
        "band": (unknown, partial(model.cox.curves, **curve, method="impute", band=True)),
        "jackknife": (unknown, partial(model.cox.fit, method="cc", variance="jackknife")),
        "bootstrap": (unknown, partial(model.additive.fit, variance="bootstrap", resamples=50)),
    }


CASES = _cases()


class Timing(NamedTuple):
    """Of one study on one kind of device."""

    first: float  # seconds for the first replicates, with tracing and compiling
    rate: float  # replicates in a second after that


class Comparison(NamedTuple):
    """Of one study on two kinds of device."""

    cpu: Timing
    other: Timing
    largest_gap: float  # between their numbers, as a share of the size
    fault: str | None  # if they differ by more than rounding


def accelerators() -> list[Any]:
    """The devices other than CPUs that JAX can use."""
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise DataError("JAX may not use the CPU, so there is nothing to compare with. Unset JAX_PLATFORMS.") from error
    return [device for device in jax.local_devices() if device.platform != "cpu"]


def _measure(case: str, n: int) -> tuple[Timing, Record]:
    """Run a study on the default devices, each of which gets some of the replicates that are returned."""
    (design, estimator), start = CASES[case], perf_counter()
    workers, replicates = Workers(None), Replicates(Replicate(design(n=n).draw, {case: estimator}))

    def run(chunks: int, size: int) -> Record:
        done: Chunks = {}
        workers.run(replicates, 0, [range(i * size, (i + 1) * size) for i in range(chunks)], done.__setitem__)
        return joined(done)[1][case]

    record = run(max(1, len(accelerators())), COMPARED)
    first, chunks = perf_counter() - start, threads(workers.processors)
    size = replicates.batch_size(workers.processors[0])
    while True:
        start = perf_counter()
        run(chunks, size)
        if (seconds := perf_counter() - start) >= _SECONDS:
            return Timing(first, chunks * size / seconds), record
        size *= 2


def compare(case: str, n: int) -> Comparison:
    """Run one of the `CASES` with samples of `n` rows on both kinds of device."""
    with jax.default_device("cpu"):
        cpu, expected = _measure(case, n)
    with nullcontext() if accelerators() else targeting("gpu"):  # without one, the CPU runs a GPU's algorithms
        other, found = _measure(case, n)
    if expected["status"].all():
        raise DataError(f"No sample of {n} rows can be fitted in the case {case!r}, so nothing is compared. Raise n.")
    fault = difference(expected, found, np.arange(len(found["status"])))
    return Comparison(cpu, other, max(gap.max() for gap in gaps(expected, found).values()), fault)
