"""Running chunks of replicates side by side: on local threads and devices, or on any executor."""

import pickle
import threading
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from functools import lru_cache, partial
from typing import Any, NamedTuple

import cloudpickle

from crjax.core.errors import DataError
from crjax.runtime.forks import USE_SPAWN
from crjax.runtime.settings import own_settings
from crjax.runtime.versions import installed
from crjax.simulate.runner.identity import Identity, WorkerCheck
from crjax.simulate.runner.processors import Processor, local_processors, take_memory_as_needed, threads
from crjax.simulate.runner.records import Records
from crjax.simulate.runner.replicates import Replicates

_BATCHES_IN_CHUNK = 16
_UNPACKING = threading.Lock()


def versions() -> dict[str, str]:
    """The versions that decide what a design or an estimator traces to."""
    return installed("crjax", "jax", "jaxlib")


class Workers:
    """Where a study's chunks run: on an `executor`, which may be a Dask client, or else on this process's devices."""

    def __init__(self, executor: Any) -> None:
        # `_count` is the number of workers, and `_sharers` is the most that share one machine's devices.
        self._count = self._sharers = getattr(executor, "_max_workers", 1)
        if hasattr(executor, "get_executor"):  # a Dask client
            machines: Counter[str] = Counter()
            for address, count in executor.nthreads().items():
                machines[address.rpartition(":")[0]] += count
            self._count = max(machines.total(), 1)
            self._sharers = max(machines.values(), default=1)
            executor = executor.get_executor(pure=False)
        if executor is not None and not isinstance(executor, Executor):
            raise DataError(f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}.")
        if (context := getattr(executor, "_mp_context", None)) is not None and context.get_start_method() == "fork":
            raise DataError(f"JAX deadlocks in forked processes. {USE_SPAWN}")
        self._executor: Executor | None = executor
        self._remote = executor is not None and not isinstance(executor, ThreadPoolExecutor)
        if self._remote:
            take_memory_as_needed()
        # The devices are found at once, as the default device belongs to the calling thread.
        self.processors = local_processors()
        self._call_id = uuid.uuid4().hex

    def _packed(self, replicates: Replicates) -> "_Packed":
        try:
            return _Packed(cloudpickle.dumps(replicates), versions(), self._call_id, self._sharers)
        except (TypeError, pickle.PicklingError) as error:
            raise DataError(
                f"The design or an estimator holds something that cannot go to a worker: {error}."
            ) from error

    def default_chunk_size(self, replicates: Replicates, count: int) -> int:
        """Whole batches: 16, or fewer if a thread or a worker would otherwise have no chunk of `count` replicates."""
        if self._executor is not None and self._remote:
            # A worker is asked, because it may have a GPU though this process has none.
            batch = self._executor.submit(_remote_batch_size, self._packed(replicates)).result()
        else:
            batch = replicates.batch_size(self.processors[0])
        per_worker = count // max(threads(self.processors), self._count)
        return batch if replicates.replicate.numpy else batch * min(_BATCHES_IN_CHUNK, max(1, per_worker // batch))

    def run(
        self, replicates: Replicates, seed: int, spans: Sequence[range], finished: Callable[[range, Records], None]
    ) -> None:
        """Run every span of replicates, and call `finished` in this thread as each one ends."""
        task: Callable[..., Any] = partial(_run, replicates, self.processors)
        # NumPy estimators run in the calling thread, since other software need not be safe in threads.
        if self._executor is None and replicates.replicate.numpy:
            for number, span in enumerate(spans):
                finished(span, task(seed, span, number))
            return
        with ExitStack() as cleanup:
            executor = self._executor
            check = None
            if executor is None:
                executor = cleanup.enter_context(ThreadPoolExecutor(threads(self.processors), "crjax-study"))
            if self._remote:
                task = partial(_run_remotely, self._packed(replicates))
                check = WorkerCheck(replicates, seed, self.processors[0])
            futures: dict[Future[Any], range] = {}
            cleanup.callback(lambda: [future.cancel() for future in futures])
            for number, span in enumerate(spans):
                futures[executor.submit(task, seed, span, number)] = span
            for future in as_completed(futures):
                span = futures.pop(future)
                result = future.result()
                finished(span, result if check is None else check.accepted(span, *result))


def _run(replicates: Replicates, processors: list[Processor], seed: int, span: range, number: int) -> Records:
    """One chunk's records. Chunks take turns on the processors, by their `number`."""
    return replicates.run(seed, span, processors[number % len(processors)])


class _Packed(NamedTuple):
    """A study, for a worker. Plain bytes pass through any executor's own pickling, which may not take closures."""

    replicates: bytes
    versions: dict[str, str]
    # Each call of a study has a new id, so that a worker unpacks it afresh. The bytes only name a module's functions,
    # and the module may have been reloaded.
    call_id: str
    sharers: int  # the workers that share a machine's devices


@lru_cache(maxsize=4)
def _loaded(replicates: bytes, call_id: str) -> tuple[Replicates, Identity]:
    """A study as a worker traces it, kept for the later chunks of the same call."""
    with own_settings():  # without 64-bit mode, float64 arrays would arrive as float32
        loaded = cloudpickle.loads(replicates)
    return loaded, Identity.of(loaded)


def _unpacked(packed: _Packed) -> tuple[Replicates, Identity, list[Processor]]:
    """On a worker: the study's replicates, what this process would run for them, and its devices."""
    if versions() != packed.versions:
        raise DataError(
            f"A worker has {versions()}, but the study was started with {packed.versions}. Install the same versions "
            "on every worker."
        )
    take_memory_as_needed()
    with _UNPACKING:
        return *_loaded(packed.replicates, packed.call_id), local_processors(packed.sharers)


def _remote_batch_size(packed: _Packed) -> int:
    replicates, _, processors = _unpacked(packed)
    return replicates.batch_size(processors[0])


def _run_remotely(packed: _Packed, *chunk: Any) -> tuple[Records, Identity]:
    replicates, identity, processors = _unpacked(packed)
    return _run(replicates, processors, *chunk), identity
