"""Running replicates: the compiled program first, and then any NumPy estimators on the samples that it drew."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from crjax.core.errors import DataError
from crjax.core.sample import pad
from crjax.runtime.settings import own_settings
from crjax.simulate.runner.estimators import naming
from crjax.simulate.runner.processors import Processor
from crjax.simulate.runner.program import Indices, Program
from crjax.simulate.runner.records import Record, Records, Replicate, check_record

_PILOTS = 100  # replicates in which a NumPy estimator must give an estimate, to show its shape
_NUMPY_BATCH = 32  # the default batch with NumPy estimators, which may take seconds for each replicate


class Replicates:
    """A study's replicates, by seed and number, of which no more than `chunk_size` are computed at once.

    `program` draws the samples and applies the JAX estimators. If some of those can take a padded sample, `padded` is
    their program, which a grid's sizes share.
    """

    def __init__(self, replicate: Replicate, chunk_size: int | None = None) -> None:
        self.replicate = replicate
        self._largest_batch = chunk_size or (_NUMPY_BATCH if replicate.numpy else None)
        self.padded = padded_program(replicate)
        self.program = Program(replicate)

    def __reduce__(self) -> tuple[Any, ...]:
        return Replicates, (self.replicate, self._largest_batch)  # a worker traces for itself

    @property
    def fingerprint(self) -> str | None:
        """The fingerprints of both programs, joined; or None if either calls back into Python."""
        parts: list[Any] = [program.fingerprint for program in (self.program, self.padded) if program is not None]
        return None if None in parts else "".join(parts)

    def batch_size(self, processor: Processor) -> int:
        """How many replicates are computed at once."""
        return min((self.padded or self.program).batch_size(processor), self._largest_batch or 2**31)

    def shapes(self, seed: int, processor: Processor) -> Records:
        """The fields and shapes of each estimator's record. Call this before `run`, which needs the NumPy estimators'.

        A NumPy estimator shows its shapes only by running, so it is tried on the first replicates.
        """
        for name in self.replicate.numpy:
            self.replicate.nan_records[name] = self._nan_record(name, seed, processor)
        return self.program.shapes[0] | (self.padded.shapes if self.padded else {}) | self.replicate.nan_records

    def run(self, seed: int, indices: Indices, processor: Processor) -> Records:
        """Every estimator's records for these replicates."""
        if not self.replicate.numpy:
            return self.traced(seed, indices, processor)
        parts = []
        for batch in self._batches(indices, processor):
            records = self.traced(seed, batch, processor)
            for name in self.replicate.numpy:
                rows = [self._conforming(name, *result) for result in self._numpy_results(name, batch, records[name])]
                records[name] = jax.tree.map(lambda *values: np.stack(values), *rows)
            parts.append(records)
        return _joined(parts)

    def traced(self, seed: int, indices: Indices, processor: Processor) -> Records:
        """The JAX estimators' records, and the NumPy estimators' inputs."""
        options: dict[str, Any] = {"processor": processor, "most": self._largest_batch}
        try:
            if self.padded is None:
                return self.program.run(seed, indices, **options)[0]
            parts = []
            for batch in self._batches(indices, processor):
                records, samples = self.program.run(seed, batch, processor=processor, most=self.batch_size(processor))
                parts.append(records | self.padded.run(seed, batch, samples, **options))
            return _joined(parts)
        except (jax.errors.JaxRuntimeError, ValueError):
            # XLA does not say whose callback failed, so the design and each estimator are tried alone.
            if self.fingerprint is None:
                Program(self.replicate.draw).run(seed, indices, **options)
                for name, estimator in self.replicate.estimators.items():
                    alone = Program(Replicate(self.replicate.draw, {name: estimator}))
                    with naming(name):
                        alone.run(seed, indices, **options)
            raise

    def _batches(self, indices: Indices, processor: Processor) -> list[Indices]:
        """The replicates in batches, so that only one batch of samples is held at a time."""
        size = self.batch_size(processor)
        return [indices[start : start + size] for start in range(0, len(indices), size)]

    def _numpy_results(self, name: str, batch: Indices, inputs: Any) -> Iterator[tuple[int, Record, bool]]:
        """Each replicate's number, what a NumPy estimator gave for it, and whether that is a curve."""
        for row, index in enumerate(batch):
            sample, options = jax.tree.map(lambda values, row=row: np.array(values[row]), inputs)
            with own_settings(), naming(name, replicate=int(index)):
                record_and_kind = self.replicate.read(name, self.replicate.estimators[name](sample, **options), np)
            yield int(index), *record_and_kind

    def _nan_record(self, name: str, seed: int, processor: Processor) -> Record:
        """A record of NaN, shaped like the estimator's first success or, failing that, its fullest failure."""
        batches = ((batch, self.traced(seed, batch, processor)) for batch in self._batches(range(_PILOTS), processor))
        trials = []
        for _, record, is_curve in (
            trial for batch, drawn in batches for trial in self._numpy_results(name, batch, drawn[name])
        ):
            trials.append((not _failed(record), len(record), record, is_curve))
            if not _failed(record):
                break
        *_, record, is_curve = max(trials, key=lambda trial: trial[:2])
        if "estimate" not in record and _failed(record):
            raise DataError(f"Estimator {name!r} gives no estimate in any of the first {_PILOTS} replicates.")
        check_record(name, record)
        if is_curve:
            self.replicate.curves.add(name)
        return {field: np.full(values.shape, np.nan) for field, values in record.items()}

    def _conforming(self, name: str, index: int, record: Record, _: bool) -> Record:
        """A NumPy estimator's record, checked to have its usual fields and shapes. What a failure lacks becomes NaN."""
        usual = self.replicate.nan_records[name]
        if _failed(record):
            record = usual | {
                field: values
                for field, values in record.items()
                if field in usual and values.shape == usual[field].shape
            }
        if (shapes := _outline(record)) != _outline(usual):
            raise DataError(
                f"Estimator {name!r} gives {shapes} at replicate {index}, but {_outline(usual)} before. Return the "
                "same fields and shapes each time, or a status other than 0."
            )
        return check_record(name, record)


def padded_program(replicate: Replicate) -> Program | None:
    """The program of the estimators that can take a sample of the replicate's `padded_size`, if there are any."""
    if (padded_size := replicate.padded_size) is None:
        return None
    replicate.sealed.clear()
    program = Program(replicate.on_padded, Program(lambda key: pad(replicate.sample(key), padded_size)).shapes)
    return program if replicate.sealed else None


def _joined(parts: list[Records]) -> Records:
    return jax.tree.map(lambda *values: np.concatenate(values), *parts)


def _failed(record: Record) -> bool:
    """Whether a replicate has a status other than 0, or no finite number in its estimate."""
    return bool(record["status"].any() or ("estimate" in record and not np.isfinite(record["estimate"]).any()))


def _outline(record: Record) -> dict[str, tuple[int, ...]]:
    """The shape of each of a record's fields."""
    return {field: record[field].shape for field in sorted(record)}
