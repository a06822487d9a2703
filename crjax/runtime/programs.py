"""Running the compiled array level for a table: in float64, on a few fixed sizes, and compiling no more than pays."""

from collections.abc import Callable, Hashable
from contextvars import ContextVar
from functools import cache, lru_cache, wraps
from math import ceil, log10
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from crjax.runtime.disk_cache import load_or_compile
from crjax.runtime.settings import compile_with_own_settings, own_settings

T = TypeVar("T")

# Up to this many rows, optimising the machine code would take far longer than it could save.
_FEW_ROWS = 7000

# Programs that stay compiled. Each holds hundreds of memory mappings, and XLA crashes when Linux's 65,530 run out.
_KEPT = 32

# Where compiled programs are kept between processes. Only the command line sets it.
CACHE_FOLDER: ContextVar[Path | None] = ContextVar("CACHE_FOLDER", default=None)


def padded_size(rows: int) -> int:
    """The size to pad a table to, so that tables of similar size share compiled code.

    The steps are even on a log scale, finer where padding costs time, and fall halfway between round numbers.
    """
    steps = 3 if rows < 30_000 else 10
    return max(rows, ceil(10 ** ((ceil(log10(max(rows, 100)) * steps - 0.5) + 0.5) / steps)))


def padded_count(times: int) -> int:
    """How many times to ask a curve for: 4, 8, 12, 16, 24, 32, 48 and so on. Each costs a pass over the data."""
    step = max(4, 1 << max(0, (times - 1).bit_length() - 2))
    return -(-times // step) * step


@cache
def _quick_options() -> dict[str, Any]:
    """Compiler options that cut compile time about fourfold, among those that this jaxlib knows."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 0}
    if jax.__version__.startswith("0.10."):
        options["xla_cpu_use_fusion_emitters"] = False
    return options if jax.default_backend() == "cpu" else {}


@lru_cache(maxsize=_KEPT)
def _programs(function: Callable[..., Any], signature: Hashable) -> dict[Hashable, Any]:
    """Room for `function`'s machine code, which is freed when it drops out of this cache."""
    return {}


def _compiled(function: Callable[..., Any], quick: bool, folder: Path | None, arguments: tuple[Any, ...]) -> Any:
    @wraps(function, updated=())
    def own(*arguments: Any) -> Any:  # a new function each time, so that JAX's own caches let go of it
        return function(*arguments)

    jitted = jax.jit(own, compiler_options=_quick_options() if quick else None)
    return (
        compile_with_own_settings(jitted, *arguments) if folder is None else load_or_compile(folder, jitted, arguments)
    )


def run(function: Callable[..., T], model: Any, sample: Any, *arguments: Any) -> T:
    """Call `function(model, sample, ...)`, compiled, under crjax's settings."""
    arguments, folder = (model, sample, *arguments), CACHE_FOLDER.get()
    with own_settings():
        leaves, structure = jax.tree.flatten(arguments)
        programs = _programs(function, (structure, tuple(map(jax.typeof, leaves))))
        if (place := (folder, jax.default_device.value)) not in programs:
            programs[place] = _compiled(function, len(sample.time) <= _FEW_ROWS, folder, arguments)
        return programs[place](*arguments)


def to_numpy(tree: T) -> T:
    """The same pytree with NumPy leaves, which stay float64 whatever JAX's setting."""
    with own_settings():
        return jax.tree.map(np.asarray, tree)
