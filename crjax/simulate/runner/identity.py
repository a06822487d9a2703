"""Whether a worker computes what the calling process would.

A module's functions go to a worker by name. The worker runs its own copy of the module, which may be out of date.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from crjax.core.errors import DataError
from crjax.core.tracing.bindings import Bindings
from crjax.simulate.runner.agreement import disagreement
from crjax.simulate.runner.processors import Processor
from crjax.simulate.runner.records import Records
from crjax.simulate.runner.replicates import Replicates

_COMPARED = 128  # replicates that must agree before a worker with other code is trusted


class Identity(NamedTuple):
    """What a process would run for a study."""

    program: str | None  # the fingerprint of all that JAX traces
    python: tuple[str, ...]  # digests of the functions that the fingerprint does not describe

    @classmethod
    def of(cls, replicates: Replicates) -> "Identity":
        """The identity in this process. If the program has no fingerprint, every function gets a digest instead."""
        replicate = replicates.replicate
        program = replicates.fingerprint
        functions = {
            name: getattr(estimator, "function", estimator) for name, estimator in replicate.estimators.items()
        }
        untraced = [functions[name] for name in replicate.numpy] if program else [replicate.draw, *functions.values()]
        return cls(program, tuple(Bindings(function).digest for function in untraced))


class WorkerCheck:
    """Accepts the chunks of a worker that has the caller's identity, and recomputes any other worker's first chunks."""

    def __init__(self, replicates: Replicates, seed: int, processor: Processor) -> None:
        self._replicates = replicates
        self._seed = seed
        self._processor = processor
        self._caller = Identity.of(replicates)
        self._agreed: Counter[Identity] = Counter()  # for each identity, how many replicates have agreed

    def accepted(self, span: range, records: Records, worker: Identity) -> Records:
        """A worker's records, unchanged. A `DataError` is raised if this process computes other values."""
        if worker == self._caller or self._agreed[worker] >= _COMPARED:
            return records
        difference = disagreement(self._replicates, self._seed, self._processor, np.array(span), records, list(records))
        if difference:
            raise DataError(
                f"A worker's results differ from this process's: on the worker, {difference} in this process. The "
                "worker has another version of the design's or an estimator's module, or other values of its globals. "
                "Restart the workers, as with Dask's client.restart(), and pass settings as arguments, as with "
                "functools.partial."
            )
        self._agreed[worker] += len(span)
        return records
