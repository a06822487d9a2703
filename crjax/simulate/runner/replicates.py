"""Running replicates: the compiled program first, and then any NumPy estimators on the samples that it drew."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from crjax.core.errors import DataError
from crjax.runtime.settings import own_settings
from crjax.simulate.runner.estimators import naming
from crjax.simulate.runner.program import Indices, Program
from crjax.simulate.runner.records import Record, Records, Replicate, check_record

_PILOTS = 100  # replicates in which a NumPy estimator must give an estimate, to show its shape


class Replicates:
    """A study's replicates, by seed and number."""

    def __init__(self, replicate: Replicate) -> None:
        self.replicate, self.program = replicate, Program(replicate)

    def shapes(self, seed: int, chunk_size: int) -> Records:
        """Each estimator's record in outline. Call it before `run`: NumPy estimators show theirs only by running."""
        for name in self.replicate.numpy:
            self.replicate.blanks[name] = self._blank(name, seed, chunk_size)
        return self.program.shapes | self.replicate.blanks

    def run(self, seed: int, indices: Indices, *, device: Any, chunk_size: int) -> Records:
        """Every estimator's records for these replicates."""
        if not self.replicate.numpy:
            return self.traced(seed, indices, device=device, chunk_size=chunk_size)
        parts = []
        for batch, records in self._batches(seed, indices, device, chunk_size):
            for name in self.replicate.numpy:
                rows = [self._record(name, *each) for each in self._results(name, batch, records[name])]
                records[name] = jax.tree.map(lambda *values: np.stack(values), *rows)
            parts.append(records)
        return jax.tree.map(lambda *values: np.concatenate(values), *parts)

    def traced(self, seed: int, indices: Indices, *, device: Any, chunk_size: int) -> Records:
        """The JAX estimators' records, and the NumPy estimators' inputs."""
        options: dict[str, Any] = {"device": device, "chunk_size": chunk_size}
        try:
            return self.program.run(seed, indices, **options)
        except (jax.errors.JaxRuntimeError, ValueError):
            if self.program.fingerprint is None:  # XLA does not say whose callback failed, so try each part alone
                Program(self.replicate.draw).run(seed, indices, **options)
                for name, estimator in self.replicate.estimators.items():
                    alone = Program(Replicate(self.replicate.draw, {name: estimator}))
                    with naming(name):
                        alone.run(seed, indices, **options)
            raise

    def _batches(self, seed: int, indices: Indices, device: Any, chunk_size: int) -> Iterator[tuple[Indices, Records]]:
        """Only one batch of samples is held at a time."""
        size = min(self.program.batch_size(device), chunk_size)
        for start in range(0, len(indices), size):
            batch = indices[start : start + size]
            yield batch, self.traced(seed, batch, device=device, chunk_size=chunk_size)

    def _results(self, name: str, batch: Indices, inputs: Any) -> Iterator[tuple[int, Record, bool]]:
        """Each replicate's number, what a NumPy estimator gave for it, and whether that is a curve."""
        for row, index in enumerate(batch):
            sample, options = jax.tree.map(lambda values, row=row: np.array(values[row]), inputs)
            with own_settings(), naming(name, replicate=int(index)):
                found = self.replicate.read(name, self.replicate.estimators[name](sample, **options), np)
            yield int(index), *found

    def _blank(self, name: str, seed: int, chunk_size: int) -> Record:
        """A record of NaN, shaped like the estimator's first success or, failing that, its fullest failure."""
        batches = self._batches(seed, range(_PILOTS), jax.local_devices()[0], chunk_size)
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


def _failed(record: Record) -> bool:
    return bool(record["status"].any() or ("estimate" in record and not np.isfinite(record["estimate"]).any()))


def _outline(record: Record) -> dict[str, tuple[int, ...]]:
    return {field: record[field].shape for field in sorted(record)}
