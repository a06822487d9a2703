"""Compiling programs, and caching them for every caller: first in memory, within a bound, and then on disk."""

import gc
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, wraps
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from crjax.core.arrays import is_traced
from crjax.core.devices.targets import targeting
from crjax.runtime import disk_cache
from crjax.runtime.forks import refuse_forked
from crjax.runtime.settings import compile_with_own_settings, own_settings

T = TypeVar("T")

# Each program holds tens or hundreds of memory mappings, and XLA crashes when Linux's 65,530 run out.
_MOST_MAPPINGS = 45_000
_CALLS = count(1)
_GC_PAUSED = threading.Lock()

# XLA would hand some sums and products to Triton, which in jaxlib 0.10 fails to compile those that read a joined array.
_GPU_OPTIONS = {"xla_disable_hlo_passes": "triton-softmax-rewriter", "xla_gpu_enable_triton_gemm": False}


class LruCache:
    """A thread-safe cache that keeps the `size` most recently used values."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._lock = threading.RLock()
        # Each entry is a lock that is held while the value is made, and a list that then holds the value.
        self._items: OrderedDict[Hashable, tuple[Any, list[Any]]] = OrderedDict()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """The value for `key`, from `make` unless it is cached. If several threads ask at once, only one makes it."""
        with self._lock:
            lock, made = self._items.setdefault(key, (threading.RLock(), []))
            self._items.move_to_end(key)
            if len(self._items) > self._size:
                self._items.popitem(last=False)
        with lock:
            if not made:
                made.append(make())
        return made[0]

    def values(self) -> list[Any]:
        with self._lock:
            return [value for _, made in self._items.values() for value in made]

    def clear(self) -> None:
        with self._lock:
            self._items.clear()


_PROGRAMS = LruCache(128)


def make_room() -> None:
    """If memory mappings are running short, free all of crjax's programs, and those that JAX keeps for the caller."""
    with suppress(OSError):
        if Path("/proc/self/maps").read_bytes().count(b"\n") > _MOST_MAPPINGS:
            _PROGRAMS.clear()
            jax.clear_caches()
            gc.collect()


@contextmanager
def _gc_paused() -> Iterator[None]:
    """Pause the garbage collector, since tracing makes millions of objects and few cycles.

    The first thread to enter pauses it for all, and resumes it on leaving.
    """
    if not gc.isenabled() or not _GC_PAUSED.acquire(blocking=False):
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
        _GC_PAUSED.release()


def cached_program(key: Hashable, compile_it: Callable[[], T]) -> T:
    """The compiled program for `key`, from the cache in memory or else from `compile_it`."""

    def make() -> T:
        make_room()
        with _gc_paused():
            return compile_it()

    # Mappings can run short even while crjax compiles nothing, as when a caller's design function compiles its own
    # operations for each size of sample. So they are checked now and then.
    if next(_CALLS) % 128 == 0:
        make_room()
    return _PROGRAMS.get(key, make)


def cores() -> int:
    """The number of processor cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compiler_options(platform: str, *, quick: bool = False, small_kernels: bool = False) -> dict[str, Any]:
    """XLA's options for a program, without any that this jaxlib does not know.

    `quick` turns optimisation off, which cuts compile time about fourfold. On jaxlib 0.10, both it and `small_kernels`
    choose the older code generator, which compiles faster and makes better code for small kernels, such as a study's.
    """
    if platform != "cpu":
        return _known_options(_GPU_OPTIONS)
    options: dict[str, Any] = {"xla_backend_optimization_level": 0} if quick else {"xla_cpu_prefer_vector_width": 512}
    # XLA would hand sums along short axes, and all that is fused into them, to a library that is far slower at those.
    options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    if (quick or small_kernels) and jax.__version__.startswith("0.10."):
        options["xla_cpu_use_fusion_emitters"] = False
        options["xla_cpu_parallel_codegen_split_count"] = cores()  # more parts than cores only add time
    return _known_options(options)


def _known_options(options: dict[str, Any]) -> dict[str, Any]:
    return options if _are_known(*options.items()) else dict(filter(_are_known, options.items()))


@cache
def _are_known(*options: tuple[str, Any]) -> bool:
    """Whether XLA accepts these options. A later jaxlib may have dropped one, which must cost only speed."""
    try:
        jax.jit(lambda x: -x, compiler_options=dict(options)).lower(1.0).compile()
    except Exception:  # the exception's type has changed between versions
        return False
    return True


_jitted = cache(jax.jit)


def default_platform() -> str:
    """The platform that JAX will compile for."""
    device: Any = jax.default_device.value or jax.default_backend()
    return device if isinstance(device, str) else device.platform


def target() -> str:
    """The platform whose algorithms `run` uses."""
    return targeting.value or default_platform()


def run(function: Callable[..., T], *arguments: Any, quick: bool, heavy: bool = False) -> T:
    """Call `function` as a compiled program, in the caller's precision.

    Under a JAX transformation it is only traced. Otherwise it is compiled here, and cached in memory and on disk.

    With `quick` the machine code is not optimised, since for little work that would take far longer than it could save.
    `heavy` overrides that for a program that does much work on a small sample, such as a hundred refits, which then
    runs three to six times faster.
    """
    refuse_forked()
    # Within a trace, a mesh cannot be set aside for a program to run on one device.
    traces_on_mesh = not jax.sharding.get_abstract_mesh().empty and is_traced(jax.device_put(False))
    if is_traced(arguments) or traces_on_mesh or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return _jitted(function)(*arguments)
    x64 = bool(jax.enable_x64.value)

    @wraps(function, updated=())
    def fresh(*arguments: Any) -> Any:  # a new function each time, so that JAX's own caches let go of it
        return function(*arguments)

    def compile_it() -> Any:
        options = compiler_options(default_platform(), quick=quick and not heavy, small_kernels=quick)
        return compile_with_own_settings(jax.jit(fresh, compiler_options=options), *arguments, x64=x64)

    with own_settings(x64=x64), targeting(target()):
        leaves, structure = jax.tree.flatten(arguments)
        device = targeting.value, jax.default_device.value
        key = function, structure, tuple(map(jax.typeof, leaves)), quick, heavy, x64, device
        return cached_program(key, lambda: disk_cache.load_or_compile(key, compile_it))(*arguments)


def to_numpy(tree: T) -> T:
    """The pytree with NumPy leaves, unless it is traced.

    NumPy arrays keep their precision outside JAX's 64-bit mode, and operations on them compile nothing.
    """
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)
