"""Running a study, resuming it, and reading a stored one."""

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
        design: what to draw from.
        estimators: names, and pure JAX functions of a sample. Each returns an `Estimate`, `Curves`, or an object or
            dict with `coef` ((m, k), (k,) or one number) and, optionally, `se`, `lower`, `upper` and `status`. One that
            requires a parameter `key` gets a random key. For plain Python, see `numpy_estimator`.
        replicates: how many samples.
        seed: a whole number.
        truth: targets by name, shaped like the estimates. Curves need one; the rest default to `design.truth`.
        times: the curves' times, or a dict of them by name. They label the terms, and MISE integrates over them.
        checkpoint: a folder that keeps finished chunks. Calling again resumes, or extends to more replicates. If
            the code has changed, some stored replicates are run again, and must agree to rounding.
        executor: a `concurrent.futures` executor or a Dask client; by default, all local cores and devices.
        chunk_size: how many replicates make one task and one file. No more than that are computed at once.
        progress: whether a run of over a second shows a bar; or the bar's label.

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
        rows=None,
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
    rows: int | None,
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
    """`study`, in which the estimators that allow it get samples padded to so many `rows`, if that is not None."""
    check_design(design)
    check_estimators(estimators)
    replicates, seed = whole_number("replicates", replicates), whole_number("seed", seed, least=0, most=2**63 - 1)
    chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size)
    folder, workers = None if checkpoint is None else as_folder(checkpoint), Workers(executor)

    replicate, here = Replicate(design.draw, estimators, rows), workers.processors[0]
    source = Replicates(replicate, chunk_size)
    wanted = targets(design, replicate, source.shapes(seed, here), truth, times)
    store = None if folder is None else _checkpoint(folder, replicate, seed, wanted)
    chunks = {} if store is None else store.resume(partial(disagreement, source, seed, here))
    left = sum(map(len, _missing(chunks, replicates, replicates)))
    spans = _missing(chunks, replicates, chunk_size or workers.default_chunk_size(source, left)) if left else []

    label, done = progress if isinstance(progress, str) else None, replicates - left
    with progress_bar(shown=bool(progress), desc=label, total=replicates, initial=done, unit="") as bar:

        def finished(span: range, records: Records) -> None:
            chunks[span] = records
            if store is not None:
                store.save(span, records)
            bar.update(len(span))

        workers.run(source, seed, spans, finished)
    indices, records = joined(chunks, replicates)
    return Study(records, wanted, indices, seed)


def _checkpoint(folder: Path, replicate: Replicate, seed: int, wanted: dict[str, Target]) -> Checkpoint:
    def fingerprint(what: str, program: Program) -> str:
        if (found := program.fingerprint) is None:
            raise DataError(
                f"{what} calls back into Python, so a checkpoint could not tell whether it has changed. "
                "Remove the callback or debug print, make it a crjax.simulate.numpy_estimator, or leave out checkpoint."
            )
        return found

    def program(function: Any) -> Program:
        alone = Replicate(replicate.draw, {"": function}, rows)
        return padded_program(alone) or Program(alone)

    # A folder keeps the padding of its first fingerprints, so that other sizes in a grid do not look like other code.
    drawing = Program(replicate.sample)
    rows = Checkpoint.open(folder).rows if (folder / MANIFEST).exists() else replicate.rows
    rows = rows if rows is not None and rows >= drawing.shapes.time.size else None
    design = fingerprint("The design", drawing)
    estimators = {
        name: None if name in replicate.numpy else fingerprint(f"Estimator {name!r}", program(function))
        for name, function in replicate.estimators.items()
    }
    return Checkpoint.describe(folder, seed, design, estimators, wanted, rows)


def _missing(finished: Iterable[range], replicates: int, size: int) -> list[range]:
    """Spans of at most `size` that cover the replicates not yet run."""
    spans, reached = [], 0
    for span in [*sorted(finished, key=lambda span: span.start), range(replicates, replicates)]:
        stop = min(span.start, replicates)
        spans += [range(start, min(start + size, stop)) for start in range(reached, stop, size)]
        reached = max(reached, span.stop)
    return spans
