"""Compiling and keeping programs, for every caller: first in memory, within a bound, and then on disk."""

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
from crjax.core.targets import targeting
from crjax.runtime import disk_cache
from crjax.runtime.forks import refuse_forked
from crjax.runtime.settings import compile_with_own_settings, own_settings

T = TypeVar("T")

# Each program holds tens or hundreds of memory mappings, and XLA crashes when Linux's 65,530 run out.
_MOST_MAPPINGS = 45_000
_CALLS, _PAUSING = count(1), threading.Lock()

# XLA would hand some sums and products to Triton, which in jaxlib 0.10 fails to compile those that read a joined array.
_GPU_OPTIONS = {"xla_disable_hlo_passes": "triton-softmax-rewriter", "xla_gpu_enable_triton_gemm": False}


class Kept:
    """The most recently used of some things that are costly to make."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.RLock()
        self._items: OrderedDict[Hashable, tuple[Any, list[Any]]] = OrderedDict()  # a lock, and the thing once made

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """The thing for `key`, made now unless it is kept. Of several threads, one makes it."""
        with self._lock:
            making, made = self._items.setdefault(key, (threading.RLock(), []))
            self._items.move_to_end(key)
            if len(self._items) > self._size:
                self._items.popitem(last=False)
        with making:
            if not made:
                made.append(make())
        return made[0]

    def values(self) -> list[Any]:
        with self._lock:
            return [thing for _, made in self._items.values() for thing in made]

    def clear(self) -> None:
        with self._lock:
            self._items.clear()


_PROGRAMS = Kept(128)


def make_room() -> None:
    """If mappings are running short, free every program: ours, and those that JAX keeps for the caller's own code."""
    with suppress(OSError):
        if Path("/proc/self/maps").read_bytes().count(b"\n") > _MOST_MAPPINGS:
            _PROGRAMS.clear()
            jax.clear_caches()
            gc.collect()


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes millions of objects and few cycles. The first thread to get here sees to it for all."""
    if not gc.isenabled() or not _PAUSING.acquire(blocking=False):
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
        _PAUSING.release()


def kept_program(key: Hashable, compile_it: Callable[[], T]) -> T:
    """The machine code for `key`."""

    def make() -> T:
        make_room()
        with _without_collecting():
            return compile_it()

    if next(_CALLS) % 128 == 0:  # a caller's design function compiles its own operations for each size of sample
        make_room()
    return _PROGRAMS.get(key, make)


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compiler_options(platform: str, *, quick: bool = False, small_kernels: bool = False) -> dict[str, Any]:
    """What suits a program, among the options that this jaxlib knows.

    `quick` cuts compile time about fourfold. jaxlib 0.10's older code generator is quicker to run, and makes better
    code for `small_kernels`, such as a study's.
    """
    if platform != "cpu":
        return _known(_GPU_OPTIONS)
    options: dict[str, Any] = {"xla_backend_optimization_level": 0} if quick else {"xla_cpu_prefer_vector_width": 512}
    # XLA would hand sums along short axes, and all that is fused into them, to a library that is far slower at those.
    options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    if (quick or small_kernels) and jax.__version__.startswith("0.10."):
        options["xla_cpu_use_fusion_emitters"] = False
        options["xla_cpu_parallel_codegen_split_count"] = cores()  # each part has its cost
    return _known(options)


def _known(options: dict[str, Any]) -> dict[str, Any]:
    return options if _are_known(*options.items()) else dict(filter(_are_known, options.items()))


@cache
def _are_known(*options: tuple[str, Any]) -> bool:
    """A later jaxlib may have dropped an option, which must cost only speed."""
    try:
        jax.jit(lambda x: -x, compiler_options=dict(options)).lower(1.0).compile()
    except Exception:  # its type has changed between versions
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
    """Call `function`, compiled in the caller's precision: by JAX if it is being transformed, and otherwise here.

    With `quick`, the machine code is not optimised, which for little work would take far longer than it could save.
    A `heavy` one, as when it refits a hundred times, is optimised even so, and then runs three to six times faster.
    """
    refuse_forked()
    # Within a trace, a mesh cannot be set aside for a program to run on one device.
    traces_on_mesh = not jax.sharding.get_abstract_mesh().empty and is_traced(jax.device_put(False))
    if is_traced(arguments) or traces_on_mesh or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return _jitted(function)(*arguments)
    x64 = bool(jax.enable_x64.value)

    @wraps(function, updated=())
    def own(*arguments: Any) -> Any:  # a new function each time, so that JAX's own caches let go of it
        return function(*arguments)

    def compile_it() -> Any:
        options = compiler_options(default_platform(), quick=quick and not heavy, small_kernels=quick)
        return compile_with_own_settings(jax.jit(own, compiler_options=options), *arguments, x64=x64)

    with own_settings(x64=x64), targeting(target()):
        leaves, structure = jax.tree.flatten(arguments)
        where = targeting.value, jax.default_device.value
        key = function, structure, tuple(map(jax.typeof, leaves)), quick, heavy, x64, where
        return kept_program(key, lambda: disk_cache.load_or_compile(key, compile_it))(*arguments)


def to_numpy(tree: T) -> T:
    """The same pytree with NumPy leaves, unless it is traced. They keep their precision, and cost no compiling."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)
