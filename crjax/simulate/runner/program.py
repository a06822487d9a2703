"""A function of a random key, traced once: what identifies it, and how batches of it are compiled and run."""

import hashlib
import threading
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal
from jax.extend.core.primitives import jit_p

from crjax.runtime.forks import refuse_forked
from crjax.runtime.programs import Kept, compiler_options, kept_program
from crjax.runtime.settings import compile_with_own_settings, own_settings
from crjax.simulate.runner.lowering import Summary, summarise

Indices = range | np.ndarray  # replicates' numbers

# A batch's largest array may hold this many numbers, and a batch this many replicates. On a CPU it should stay in
# cache; an accelerator needs far more work at once.
_CPU_BATCH = 2**17, 64
_ACCELERATOR_BATCH = 2**24, 4096

# jaxlib spreads a batched LAPACK call of this many operations over XLA's thread pool, and waits for it from inside that
# pool, so as many such calls at once as there are cores deadlock. Batches stay below it, or else run one at a time.
_LAPACK_SPREADS = 200_000
_ALONE = threading.Lock()


@dataclass(eq=False)
class _Code:
    """A program without the values of its constant arrays, which are passed in at each call."""

    function: Callable[[list[Any], Array], list[Array]]
    lowered: Summary


_CODES = Kept(16)


def _key(seed: Any) -> Array:
    return jax.random.key(seed, impl="threefry2x32")


class Program:
    """`function(key)` under crjax's settings. Two programs with the same operations share their compiled code."""

    def __init__(self, function: Callable[[Array], Any]) -> None:
        refuse_forked()
        # JAX would remember its trace of the same function, though the globals that it reads may have changed.
        trace = jax.make_jaxpr(lambda key: function(key), return_shape=True)
        with own_settings():
            self._traced, self.shapes = trace(jax.eval_shape(_key, 0))

    @cached_property
    def _code(self) -> _Code:
        def lower() -> _Code:
            code = _lower(self._traced)
            same = (other for other in _CODES.values() if other.lowered.digest == code.lowered.digest)
            return code if code.lowered.digest is None else next(same, code)

        # Lowering takes as long as thousands of replicates, so first look for these very operations.
        with own_settings():
            return _CODES.get(_operations(self._traced.jaxpr), lower)

    @property
    def fingerprint(self) -> str | None:
        """A digest of the operations and constants, the same in any process; None if it calls back into Python."""
        if self._code.lowered.digest is None:
            return None
        digest = hashlib.sha256(self._code.lowered.digest.encode())
        with own_settings():
            for constant in self._traced.consts:
                digest.update(_bytes(constant))
        return digest.hexdigest()

    def batch_size(self, device: Any, share: int = 2**31) -> int:
        """How many replicates to vectorise on this device, a power of 2, if it is to run `share` of them."""
        numbers, most = _CPU_BATCH if device.platform == "cpu" else _ACCELERATOR_BATCH
        most = min(most, max(share, _CPU_BATCH[1]))  # a CPU's batch does not vary, so that it compiles once
        if device.platform == "cpu":
            most = min(most, (_LAPACK_SPREADS - 1) // self._code.lowered.lapack_work)
        return 1 << max(1, min(most, numbers // self._code.lowered.largest_array)).bit_length() - 1

    def run(self, seed: int, replicates: Indices, *, device: Any, chunk_size: int) -> Any:
        """The function's results for these replicates, stacked as NumPy arrays."""
        code, size = self._code, min(self.batch_size(device), chunk_size)

        def batch(constants: list[Any], seed: Array, indices: Array) -> list[Array]:
            return jax.vmap(lambda index: code.function(constants, jax.random.fold_in(_key(seed), index)))(indices)

        # A short last batch repeats its last replicate, so that there is one shape to compile.
        batches = np.pad(np.array(replicates, np.uint32), (0, -len(replicates) % size), mode="edge").reshape(-1, size)
        with own_settings():
            fixed = jax.device_put((list(self._traced.consts), np.int64(seed)), device)
            jitted = jax.jit(batch, compiler_options=compiler_options(device.platform, small_kernels=True))
            compiled = kept_program((code, size, device), lambda: compile_with_own_settings(jitted, *fixed, batches[0]))
            with _ALONE if device.platform == "cpu" and code.lowered.lapack_work >= _LAPACK_SPREADS else nullcontext():
                results = [list(map(np.asarray, compiled(*fixed, each))) for each in batches]
        stacked = [np.concatenate(parts)[: len(replicates)] for parts in zip(*results, strict=True)]
        return jax.tree.unflatten(jax.tree.structure(self.shapes), stacked)


def _bytes(constant: Any) -> bytes:
    is_key = isinstance(constant, Array) and jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()


def _operations(jaxpr: Any) -> Hashable:
    """Equal only for equal programs. Jitted parts compare by identity, which JAX's own caches preserve."""
    numbers = {variable: number for number, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    steps: list[Hashable] = [tuple(variable.aval for variable in numbers)]

    def names(atoms: list[Any]) -> Hashable:
        return tuple((a.aval, _bytes(a.val)) if isinstance(a, Literal) else numbers[a] for a in atoms)

    def opened(value: Any) -> Hashable:
        if isinstance(value, tuple):
            return tuple(map(opened, value))
        return _operations(value.jaxpr) if isinstance(value, ClosedJaxpr) and not value.consts else value

    for step in jaxpr.eqns:
        settings = tuple(step.params.items())
        steps.append((step.primitive, names(step.invars), settings if step.primitive is jit_p else opened(settings)))
        for variable in step.outvars:
            numbers[variable] = len(numbers)
    return *steps, names(jaxpr.outvars)


def _lower(traced: Any) -> _Code:
    def function(constants: list[Any], key: Array) -> list[Array]:
        return [jnp.asarray(result) for result in jax.core.eval_jaxpr(traced.jaxpr, constants, key)]

    constants = [
        jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type) for v in traced.jaxpr.constvars
    ]
    return _Code(function, summarise(jax.jit(function, keep_unused=True), constants, jax.eval_shape(_key, 0)))
