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
_NUMPY_BATCH = 32  # such estimators may take seconds for each replicate


class Replicates:
    """A study's replicates, by seed and number, of which no more than `chunk_size` are computed at once."""

    def __init__(self, replicate: Replicate, chunk_size: int | None = None) -> None:
        self.replicate, self._most = replicate, chunk_size or (_NUMPY_BATCH if replicate.numpy else None)
        self.shared = padded_program(replicate)
        self.program = Program(replicate)

    def __reduce__(self) -> tuple[Any, ...]:
        return Replicates, (self.replicate, self._most)  # a worker traces for itself

    @property
    def fingerprint(self) -> str | None:
        """As for a `Program`."""
        parts: list[Any] = [program.fingerprint for program in (self.program, self.shared) if program is not None]
        return None if None in parts else "".join(parts)

    def batch_size(self, processor: Processor) -> int:
        """How many replicates are computed at once."""
        return min((self.shared or self.program).batch_size(processor), self._most or 2**31)

    def shapes(self, seed: int, processor: Processor) -> Records:
        """Each estimator's record in outline. Call it before `run`: NumPy estimators show theirs only by running."""
        for name in self.replicate.numpy:
            self.replicate.blanks[name] = self._blank(name, seed, processor)
        return self.program.shapes[0] | (self.shared.shapes if self.shared else {}) | self.replicate.blanks

    def run(self, seed: int, indices: Indices, processor: Processor) -> Records:
        """Every estimator's records for these replicates."""
        if not self.replicate.numpy:
            return self.traced(seed, indices, processor)
        parts = []
        for batch in self._batches(indices, processor):
            records = self.traced(seed, batch, processor)
            for name in self.replicate.numpy:
                rows = [self._record(name, *each) for each in self._results(name, batch, records[name])]
                records[name] = jax.tree.map(lambda *values: np.stack(values), *rows)
            parts.append(records)
        return _joined(parts)

    def traced(self, seed: int, indices: Indices, processor: Processor) -> Records:
        """The JAX estimators' records, and the NumPy estimators' inputs."""
        options: dict[str, Any] = {"processor": processor, "most": self._most}
        try:
            if self.shared is None:
                return self.program.run(seed, indices, **options)[0]
            parts = []
            for batch in self._batches(indices, processor):
                records, samples = self.program.run(seed, batch, processor=processor, most=self.batch_size(processor))
                parts.append(records | self.shared.run(seed, batch, samples, **options))
            return _joined(parts)
        except (jax.errors.JaxRuntimeError, ValueError):
            if self.fingerprint is None:  # XLA does not say whose callback failed, so try each part alone
                Program(self.replicate.draw).run(seed, indices, **options)
                for name, estimator in self.replicate.estimators.items():
                    alone = Program(Replicate(self.replicate.draw, {name: estimator}))
                    with naming(name):
                        alone.run(seed, indices, **options)
            raise

    def _batches(self, indices: Indices, processor: Processor) -> list[Indices]:
        """Only one batch of samples is held at a time."""
        size = self.batch_size(processor)
        return [indices[start : start + size] for start in range(0, len(indices), size)]

    def _results(self, name: str, batch: Indices, inputs: Any) -> Iterator[tuple[int, Record, bool]]:
        """Each replicate's number, what a NumPy estimator gave for it, and whether that is a curve."""
        for row, index in enumerate(batch):
            sample, options = jax.tree.map(lambda values, row=row: np.array(values[row]), inputs)
            with own_settings(), naming(name, replicate=int(index)):
                found = self.replicate.read(name, self.replicate.estimators[name](sample, **options), np)
            yield int(index), *found

    def _blank(self, name: str, seed: int, processor: Processor) -> Record:
        """A record of NaN, shaped like the estimator's first success or, failing that, its fullest failure."""
        batches = ((batch, self.traced(seed, batch, processor)) for batch in self._batches(range(_PILOTS), processor))
        seen = []
        for _, record, is_curve in (
            each for batch, drawn in batches for each in self._results(name, batch, drawn[name])
        ):
            seen.append((not _failed(record), len(record), record, is_curve))
            if not _failed(record):
                break
        *_, record, is_curve = max(seen, key=lambda each: each[:2])
        if "estimate" not in record and _failed(record):
            raise DataError(f"Estimator {name!r} gives no estimate in any of the first {_PILOTS} replicates.")
        check_record(name, record)
        if is_curve:
            self.replicate.curves.add(name)
        return {field: np.full(values.shape, np.nan) for field, values in record.items()}

    def _record(self, name: str, index: int, record: Record, _: bool) -> Record:
        blank = self.replicate.blanks[name]
        if _failed(record):
            record = blank | {f: v for f, v in record.items() if f in blank and v.shape == blank[f].shape}
        if (found := _outline(record)) != _outline(blank):
            raise DataError(
                f"Estimator {name!r} gives {found} at replicate {index}, but {_outline(blank)} before. Return the same "
                "fields and shapes each time, or a status other than 0."
            )
        return check_record(name, record)


def padded_program(replicate: Replicate) -> Program | None:
    """That of the estimators which can take a sample padded to the replicate's `rows`, if there are any."""
    if (rows := replicate.rows) is None:
        return None
    replicate.sealed.clear()
    program = Program(replicate.on_padded, Program(lambda key: pad(replicate.sample(key), rows)).shapes)
    return program if replicate.sealed else None


def _joined(parts: list[Records]) -> Records:
    return jax.tree.map(lambda *values: np.concatenate(values), *parts)


def _failed(record: Record) -> bool:
    return bool(record["status"].any() or ("estimate" in record and not np.isfinite(record["estimate"]).any()))


def _outline(record: Record) -> dict[str, tuple[int, ...]]:
    return {field: record[field].shape for field in sorted(record)}
