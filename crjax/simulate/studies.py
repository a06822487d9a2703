"""Running a study, or resuming one from its checkpoint."""

from collections.abc import Iterable, Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from crjax.core.errors import DataError
from crjax.runtime.progress import progress_bar
from crjax.simulate.checkpoints.folder import MANIFEST, Checkpoint, as_folder, joined
from crjax.simulate.checks import whole_number
from crjax.simulate.designs.design import Design
from crjax.simulate.results import Study
from crjax.simulate.runner.agreement import disagreement
from crjax.simulate.runner.estimators import Estimators, check_estimators
from crjax.simulate.runner.program import Program
from crjax.simulate.runner.records import Records, Replicate, Target, targets
from crjax.simulate.runner.replicates import Replicates, padded_program
from crjax.simulate.runner.workers import Workers


def study(
    design: Design,
    estimators: Estimators,
    *,
    replicates: int,
    seed: int = 0,
    truth: Mapping[str, Any] | None = None,
    times: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    executor: Any = None,
    chunk_size: int | None = None,
    progress: bool | str = True,
) -> Study:
    """Draw samples from a design and apply each estimator to all of them, compiled together, in float64.

    Replicate i draws with `jax.random.fold_in(jax.random.key(seed), i)`, whatever the chunks, devices and workers.

    Args:
        design: the `Design` to draw samples from.
        estimators: a dict from names to pure JAX functions of a sample. Each returns an `Estimate`, `Curves`, or an
            object or dict with `coef` ((m, k), (k,) or one number) and, optionally, `se`, `lower`, `upper` and
            `status`. One that requires a parameter `key` gets a random key. A plain Python function must be marked by
            `numpy_estimator`.
        replicates: how many samples to draw.
        seed: a whole number, which decides the samples.
        truth: a dict from estimators' names to their true values, shaped like the estimates. Curves need one, and the
            others default to the design's `truth`.
        times: the curves' times, or a dict of them by estimator. They label the terms, and the mean integrated squared
            error is taken over them.
        checkpoint: a folder that keeps finished chunks. Calling again resumes, or extends to more replicates. If the
            code has changed, some stored replicates are run again, and must agree to rounding.
        executor: a `concurrent.futures` executor or a Dask client to run the replicates on; by default, all local cores
            and devices.
        chunk_size: how many replicates make one task and one file. No more than that are computed at once.
        progress: whether a run of over a second shows a bar; or the bar's label.

    Returns:
        A `Study`, whose `summary` gives each estimator's performance with Monte Carlo errors.

    Example:
        >>> import crjax
        >>> design = crjax.simulate.designs.bordes_2014(n=100, mechanism="mcar")
        >>> wmc = lambda sample: crjax.estimators.additive.fit(sample, method="wmc")
        >>> summary = crjax.simulate.study(design, {"wmc": wmc}, replicates=200).summary()
        >>> bool((summary["bias"].abs() < 4 * summary["bias_mcse"]).all())
        True
    """
    return padded_study(
        design,
        estimators,
        padded_size=None,
        replicates=replicates,
        seed=seed,
        truth=truth,
        times=times,
        checkpoint=checkpoint,
        executor=executor,
        chunk_size=chunk_size,
        progress=progress,
    )


def check_design(design: Any) -> None:
    """Refuse anything but a design."""
    if not isinstance(design, Design):
        raise DataError(f"design must be a crjax.simulate.Design, such as designs.bordes_2014(), not {design!r}.")


def padded_study(
    design: Design,
    estimators: Estimators,
    padded_size: int | None,
    *,
    replicates: int,
    seed: int,
    truth: Any,
    times: Any,
    checkpoint: Any,
    executor: Any,
    chunk_size: Any,
    progress: bool | str,
) -> Study:
    """Run a `study`. With a `padded_size`, the estimators that allow it get samples padded to that many rows."""
    check_design(design)
    check_estimators(estimators)
    replicates = whole_number("replicates", replicates)
    seed = whole_number("seed", seed, least=0, most=2**63 - 1)
    chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size)
    folder = None if checkpoint is None else as_folder(checkpoint)
    workers = Workers(executor)

    replicate = Replicate(design.draw, estimators, padded_size)
    processor = workers.processors[0]
    source = Replicates(replicate, chunk_size)
    estimator_targets = targets(design, replicate, source.shapes(seed, processor), truth, times)
    store = None if folder is None else _checkpoint(folder, replicate, seed, estimator_targets)
    chunks = {} if store is None else store.resume(partial(disagreement, source, seed, processor))
    n_missing = sum(map(len, _missing(chunks, replicates, replicates)))
    spans = (
        _missing(chunks, replicates, chunk_size or workers.default_chunk_size(source, n_missing)) if n_missing else []
    )

    label = progress if isinstance(progress, str) else None
    n_done = replicates - n_missing
    with progress_bar(shown=bool(progress), desc=label, total=replicates, initial=n_done, unit="") as bar:

        def finished(span: range, records: Records) -> None:
            chunks[span] = records
            if store is not None:
                store.save(span, records)
            bar.update(len(span))

        workers.run(source, seed, spans, finished)
    indices, records = joined(chunks, replicates)
    return Study(records, estimator_targets, indices, seed)


def _checkpoint(folder: Path, replicate: Replicate, seed: int, estimator_targets: dict[str, Target]) -> Checkpoint:
    """The checkpoint that this study would have, with a fingerprint for the design and for each JAX estimator."""

    def fingerprint(what: str, program: Program) -> str:
        if (digest := program.fingerprint) is None:
            raise DataError(
                f"{what} calls back into Python, so a checkpoint could not tell whether it has changed. "
                "Remove the callback or debug print, make it a crjax.simulate.numpy_estimator, or leave out checkpoint."
            )
        return digest

    def program(function: Any) -> Program:
        alone = Replicate(replicate.draw, {"": function}, padded_size)
        return padded_program(alone) or Program(alone)

    # A folder keeps the padding of its first fingerprints, so that other sizes in a grid do not look like other code.
    drawing = Program(replicate.sample)
    padded_size = Checkpoint.open(folder).rows if (folder / MANIFEST).exists() else replicate.padded_size
    padded_size = padded_size if padded_size is not None and padded_size >= drawing.shapes.time.size else None
    design = fingerprint("The design", drawing)
    estimators = {
        name: None if name in replicate.numpy else fingerprint(f"Estimator {name!r}", program(function))
        for name, function in replicate.estimators.items()
    }
    return Checkpoint.describe(folder, seed, design, estimators, estimator_targets, padded_size)


def _missing(finished: Iterable[range], replicates: int, size: int) -> list[range]:
    """Spans of at most `size` that cover the replicates not yet run."""
    spans = []
    reached = 0
    for span in [*sorted(finished, key=lambda span: span.start), range(replicates, replicates)]:
        stop = min(span.start, replicates)
        spans += [range(start, min(start + size, stop)) for start in range(reached, stop, size)]
        reached = max(reached, span.stop)
    return spans
