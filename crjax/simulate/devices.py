"""Running the same studies on the CPU and on a GPU, to compare their results and their speed."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import jax
import numpy as np

from crjax import estimators
from crjax.core.devices.targets import targeting
from crjax.core.errors import DataError
from crjax.simulate import designs
from crjax.simulate.checkpoints.folder import Chunks, joined
from crjax.simulate.designs.design import Design
from crjax.simulate.runner.agreement import difference, gaps
from crjax.simulate.runner.processors import threads
from crjax.simulate.runner.records import Record, Replicate
from crjax.simulate.runner.replicates import Replicates
from crjax.simulate.runner.workers import Workers

COMPARED = 32  # the replicates that are compared, for each GPU
_SECONDS = 0.5  # a run must last this long for its time to count


def _cases() -> dict[str, tuple[Callable[..., Design], Callable[..., Any]]]:
    """Each case's design and estimator: every model, and the curves, bands and refits that a GPU does differently."""
    models: Any = estimators
    with_unknown_causes = designs.lu_liang
    with_masked_sets = designs.masked_model_2
    curve: dict[str, Any] = {"profile": [0.5, 0], "times": [0.2, 0.4, 0.6]}
    return {
        "additive": (with_unknown_causes, models.additive.fit),
        "cox": (with_unknown_causes, models.cox.fit),
        "cox_shared_effect": (with_masked_sets, partial(models.cox_shared_effect.fit, method="masked")),
        "cox_shared_baseline": (with_masked_sets, models.cox_shared_baseline.fit),
        "fine_gray": (with_unknown_causes, models.fine_gray.fit),
        "parametric": (with_masked_sets, models.parametric.fit),
        "nonparametric": (with_unknown_causes, partial(models.nonparametric.curves, **curve | {"profile": None})),
        "kernel": (with_unknown_causes, partial(models.kernel.curves, **curve, bandwidth=[0.3, 0.5])),
        "band": (with_unknown_causes, partial(models.cox.curves, **curve, method="impute", band=True)),
        "jackknife": (with_unknown_causes, partial(models.cox.fit, method="cc", variance="jackknife")),
        "bootstrap": (with_unknown_causes, partial(models.additive.fit, variance="bootstrap", resamples=50)),
    }


CASES = _cases()


class Timing(NamedTuple):
    """How long one study takes on one kind of device."""

    first: float  # seconds for the first replicates, with tracing and compiling
    rate: float  # replicates per second, once the program is compiled


class Comparison(NamedTuple):
    """The timings of one study on the CPU and on another kind of device, and how far their results differ."""

    cpu: Timing
    other: Timing
    largest_gap: float  # the largest relative difference between their numbers
    fault: str | None  # where they differ by more than rounding, or None if they agree


def accelerators() -> list[Any]:
    """The devices other than CPUs that JAX can use."""
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise DataError("JAX may not use the CPU, so there is nothing to compare with. Unset JAX_PLATFORMS.") from error
    return [device for device in jax.local_devices() if device.platform != "cpu"]


def _measure(case: str, n: int) -> tuple[Timing, Record]:
    """Time one of the `CASES` on the default devices.

    Also give the record of `COMPARED` replicates from each device.
    """
    design, estimator = CASES[case]
    start = perf_counter()
    workers = Workers(None)
    replicates = Replicates(Replicate(design(n=n).draw, {case: estimator}))

    def run(chunks: int, size: int) -> Record:
        done: Chunks = {}
        workers.run(replicates, 0, [range(i * size, (i + 1) * size) for i in range(chunks)], done.__setitem__)
        return joined(done)[1][case]

    record = run(max(1, len(accelerators())), COMPARED)
    first_seconds = perf_counter() - start
    chunks = threads(workers.processors)
    size = replicates.batch_size(workers.processors[0])
    while True:
        start = perf_counter()
        run(chunks, size)
        if (seconds := perf_counter() - start) >= _SECONDS:
            return Timing(first_seconds, chunks * size / seconds), record
        size *= 2


def compare(case: str, n: int) -> Comparison:
    """Run one of the `CASES` with samples of `n` rows on both kinds of device."""
    with jax.default_device("cpu"):
        cpu, expected = _measure(case, n)
    with nullcontext() if accelerators() else targeting("gpu"):  # without one, the CPU runs a GPU's algorithms
        other, record = _measure(case, n)
    if expected["status"].all():
        raise DataError(f"No sample of {n} rows can be fitted in the case {case!r}, so nothing is compared. Raise n.")
    fault = difference(expected, record, np.arange(len(record["status"])))
    return Comparison(cpu, other, max(gap.max() for gap in gaps(expected, record).values()), fault)
