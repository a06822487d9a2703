"""Running independent pieces of a small analysis in several threads.

Compiling and running leave Python free to trace or draw, and a small program uses only one core. A large program uses
all the cores for much of its time, and two at once take more memory, so by default those run in turn.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import jax

from crjax.core.arrays import is_traced
from crjax.core.devices.targets import targeting
from crjax.core.model import is_small
from crjax.core.sample import Sample
from crjax.runtime.programs import cores
from crjax.runtime.settings import own_settings
from crjax.runtime.warning_filters import restored_filters

_THREAD_NAME = "crjax-background"

T = TypeVar("T")
# A function that starts a job, and returns a function that waits for the job's result.
Start = Callable[[Callable[[], Any]], Callable[[], Any]]


def like_this_thread(*, x64: bool = True) -> Callable[[Callable[[], Any]], Any]:
    """A function that runs a job in any thread with crjax's settings, and with this thread's device and target.

    JAX's settings belong to a thread, so a new thread does not inherit them.
    """
    device, platform = jax.default_device.value, targeting.value

    def run(job: Callable[[], T]) -> T:
        with own_settings(x64=x64), jax.default_device(device), targeting(platform):
            return job()

    return run


@contextmanager
def background(sample: Sample, *, allowed: bool = True, however_large: bool = False) -> Iterator[Start]:
    """A context that gives a `Start`, for jobs that work on `sample`.

    Where threads would not help, or are not `allowed`, a job runs when its result is first wanted. With
    `however_large`, threads are used for a large sample too.
    """
    threads = min(cores(), 4)
    concrete = allowed and not is_traced(sample) and not jax.config.jax_disable_jit  # type: ignore[attr-defined]
    nested = threading.current_thread().name.startswith(_THREAD_NAME)
    if not concrete or threads == 1 or nested or not (however_large or is_small(sample)):
        yield cache
        return
    as_here = like_this_thread(x64=bool(jax.enable_x64.value))
    pool = ThreadPoolExecutor(threads, _THREAD_NAME)
    with restored_filters():
        try:
            yield lambda job: pool.submit(copy_context().run, as_here, job).result
        finally:
            pool.shutdown(cancel_futures=True)


def together(sample: Sample, jobs: Iterable[Callable[[], T]], *, however_large: bool = False) -> list[T]:
    """Run the jobs in the `background`, and return their results in order."""
    with background(sample, however_large=however_large) as start:
        return [result() for result in list(map(start, jobs))]
