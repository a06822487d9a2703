"""Running chunks of replicates side by side: on local threads and devices, or on any executor."""

import pickle
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from functools import lru_cache, partial
from typing import Any

import cloudpickle
import jax

from crjax.core.errors import DataError
from crjax.runtime.forks import USE_SPAWN
from crjax.runtime.programs import cores
from crjax.runtime.settings import own_settings
from crjax.runtime.versions import installed
from crjax.simulate.runner.identity import Identity, WorkerCheck
from crjax.simulate.runner.records import Records, Replicate
from crjax.simulate.runner.replicates import Replicates

_BATCHES_IN_CHUNK = 16
_NUMPY_CHUNK = 32  # such estimators may take seconds for each replicate
_UNPACKING = threading.Lock()


def versions() -> dict[str, str]:
    """The versions that decide what a design or an estimator traces to."""
    return installed("crjax", "jax", "jaxlib")


def as_executor(executor: Any) -> Executor | None:
    """A `concurrent.futures` executor for a Dask client, or the executor itself."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is not None and not isinstance(executor, Executor):
        raise DataError(f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}.")
    if (context := getattr(executor, "_mp_context", None)) is not None and context.get_start_method() == "fork":
        raise DataError(f"JAX deadlocks in forked processes. {USE_SPAWN}")
    return executor


def default_chunk_size(replicates: Replicates, count: int, executor: Executor | None) -> int:
    """Whole batches: 16, or fewer if a thread or a device would otherwise have no chunk of `count` replicates."""
    share = max(1, count // max(_threads(), getattr(executor, "_max_workers", 1)))
    batch = replicates.program.batch_size(jax.local_devices()[0], share)
    if replicates.replicate.numpy:
        return min(batch, _NUMPY_CHUNK)
    return batch * min(_BATCHES_IN_CHUNK, max(1, share // batch))


def run_chunks(
    replicates: Replicates,
    seed: int,
    spans: Sequence[range],
    *,
    chunk_size: int,
    executor: Executor | None,
    finished: Callable[[range, Records], None],
) -> None:
    """Run every span of replicates, and call `finished` in this thread as each one ends."""
    if executor is None and replicates.replicate.numpy:  # other software need not be safe in threads
        for number, span in enumerate(spans):
            finished(span, _run(replicates, seed, span, number, chunk_size))
        return
    with ExitStack() as cleanup:
        if executor is None:
            executor = cleanup.enter_context(ThreadPoolExecutor(_threads(), "crjax-study"))
        task: Callable[..., Any] = partial(_run, replicates)
        check = None if isinstance(executor, ThreadPoolExecutor) else WorkerCheck(replicates, seed, chunk_size)
        if check is not None:
            # Plain bytes pass through any executor's own pickling, which may not take closures.
            task = partial(_run_packed, _pack(replicates.replicate), versions(), uuid.uuid4().hex)
        futures: dict[Future[Any], range] = {}
        cleanup.callback(lambda: [future.cancel() for future in futures])
        for number, span in enumerate(spans):
            futures[executor.submit(task, seed, span, number, chunk_size)] = span
        for future in as_completed(futures):
            span, result = futures.pop(future), future.result()
            finished(span, result if check is None else check.accepted(span, *result))


def _threads() -> int:
    """A batch of small fits keeps one core busy. An accelerator gets a second thread, to have the next batch ready."""
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return 2 * len(devices)
    return max(len(devices), cores())


def _run(replicates: Replicates, seed: int, span: range, number: int, chunk_size: int) -> Records:
    devices = jax.local_devices()
    return replicates.run(seed, span, device=devices[number % len(devices)], chunk_size=chunk_size)


def _pack(replicate: Replicate) -> bytes:
    try:
        return cloudpickle.dumps(replicate)
    except (TypeError, pickle.PicklingError) as error:
        raise DataError(f"The design or an estimator holds something that cannot go to a worker: {error}.") from error


@lru_cache(maxsize=4)
def _unpack(packed: bytes, call: str) -> tuple[Replicates, Identity]:
    """Each `call` of a study unpacks afresh: the bytes only name a module's functions, which may have been reloaded."""
    with own_settings():  # or float64 arrays would arrive cut down
        replicates = Replicates(cloudpickle.loads(packed))
    return replicates, Identity.of(replicates)


def _run_packed(packed: bytes, expected: dict[str, str], call: str, *chunk: Any) -> tuple[Records, Identity]:
    if versions() != expected:
        raise DataError(f"A worker has {versions()}, but the study was started with {expected}. Install the same.")
    with _UNPACKING:
        replicates, identity = _unpack(packed, call)
    return _run(replicates, *chunk), identity
