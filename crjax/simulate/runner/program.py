"""A function of a random key, traced once: what identifies it, and how batches of it are compiled and run."""

import hashlib
import threading
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal
from jax.extend.core.primitives import jit_p

from crjax.core.targets import targeting
from crjax.runtime.disk_cache import on_disk
from crjax.runtime.forks import refuse_forked
from crjax.runtime.programs import Kept, compiler_options, kept_program, target
from crjax.runtime.settings import compile_with_own_settings, own_settings
from crjax.simulate.runner.lowering import Summary, summarise
from crjax.simulate.runner.memory import bytes_held
from crjax.simulate.runner.processors import Processor

Indices = range | np.ndarray  # replicates' numbers

# On a CPU a batch should stay in cache: its largest array may hold this many numbers, and it this many replicates.
_CPU_NUMBERS, _CPU_REPLICATES = 2**17, 64

# Elsewhere a batch should fill the memory. Compiled for an A100, replicates take 0.2 to 1.6 times `bytes_held`.
_MEMORY_MARGIN = 1.5

# jaxlib spreads a batched LAPACK call of this many operations over XLA's thread pool, and waits for it from inside that
# pool, so as many such calls at once as there are cores deadlock. Batches stay below it, or else run one at a time.
_LAPACK_SPREADS = 200_000
_ALONE = threading.Lock()


class _Code:
    """A program without the values of its constant arrays, which are passed in at each call."""

    def __init__(self, jaxpr: Any, platform: str) -> None:
        self.jaxpr, self.platform = jaxpr, platform
        self.too_many: dict[Any, int] = {}  # for each device, a batch that ran out of memory

    def __call__(self, constants: list[Any], key: Array, inputs: list[Any]) -> list[Array]:
        return [jnp.asarray(result) for result in jax.core.eval_jaxpr(self.jaxpr, constants, key, *inputs)]

    @cached_property
    def lowered(self) -> Summary:
        """Only a CPU needs this."""
        with own_settings(), targeting(self.platform):
            arguments = _shapes(self.jaxpr.constvars), jax.eval_shape(_key, 0), _shapes(self.jaxpr.invars[1:])
            return summarise(jax.jit(lambda *given: self(*given), keep_unused=True), *arguments)

    @cached_property
    def memory(self) -> int:
        """The bytes to allow for each replicate."""
        return int(_MEMORY_MARGIN * bytes_held(self.jaxpr)) + 1


_CODES = Kept(16)


def _key(seed: Any) -> Array:
    return jax.random.key(seed, impl="threefry2x32")


class Program:
    """`function(key, *inputs)` under crjax's settings, for inputs of the shapes of those `like`.

    Two programs with the same operations share their compiled code, in memory and on disk.
    """

    def __init__(self, function: Callable[..., Any], *like: Any) -> None:
        refuse_forked()
        self._function, self._like, self._known = function, like, Kept(8)
        self.shapes = self._traced(target())[1]

    def _traced(self, platform: str) -> tuple[Any, Any]:
        def trace() -> tuple[Any, Any]:
            # JAX would remember its trace of the same function, though the globals that it reads may have changed.
            make = jax.make_jaxpr(lambda *inputs: self._function(*inputs), return_shape=True)
            with own_settings(), targeting(platform):
                return make(jax.eval_shape(_key, 0), *self._like)

        return self._known.get(("trace", platform), trace)

    def _code(self, platform: str) -> _Code:
        jaxpr = self._traced(platform)[0].jaxpr

        def new_or_known() -> _Code:
            code = _Code(jaxpr, platform)
            if platform != "cpu" or (digest := code.lowered.digest) is None:
                return code
            return next(
                (old for old in _CODES.values() if old.platform == "cpu" and old.lowered.digest == digest), code
            )

        # Lowering takes as long as thousands of replicates, so first look for these very operations.
        return self._known.get(("code", platform), lambda: _CODES.get((platform, _operations(jaxpr)), new_or_known))

    @property
    def fingerprint(self) -> str | None:
        """A digest of the operations and constants, the same in any process; None if it calls back into Python."""
        if (operations := self._code("cpu").lowered.digest) is None:
            return None
        digest = hashlib.sha256(operations.encode())
        with own_settings():
            for constant in self._traced("cpu")[0].consts:
                digest.update(_bytes(constant))
        return digest.hexdigest()

    def batch_size(self, processor: Processor) -> int:
        """How many replicates to vectorise, a power of 2. It does not depend on their number, so it compiles once."""
        code = self._code(processor.platform)
        if processor.device.platform == "cpu":
            in_cache = _CPU_NUMBERS // code.lowered.largest_array
            most = min(_CPU_REPLICATES, in_cache, (_LAPACK_SPREADS - 1) // code.lowered.lapack_work)
        else:
            most = min(processor.replicates, processor.memory // code.memory)
        if processor.device in code.too_many:
            most = min(most, code.too_many[processor.device] - 1)
        return 1 << max(1, most).bit_length() - 1

    def compiled(self, processor: Processor, size: int) -> Any:
        """The machine code for a batch: a function of the constants, the seed, the replicates' numbers and inputs."""
        code, device = self._code(processor.platform), processor.device

        def batch(constants: list[Any], seed: Array, indices: Array, inputs: list[Array]) -> list[Array]:
            def one(index: Array, own: list[Array]) -> list[Array]:
                return code(constants, jax.random.fold_in(_key(seed), index), own)

            return jax.vmap(one)(indices, inputs)

        def compile_it() -> Any:
            jaxpr, placed = code.jaxpr, jax.sharding.make_single_device_sharding(device)
            constants, inputs = _shapes(jaxpr.constvars, placed), _shapes(jaxpr.invars[1:], placed, size)
            seed, indices = (jax.ShapeDtypeStruct(*x, sharding=placed) for x in (((), np.int64), ((size,), np.uint32)))
            jitted = jax.jit(batch, compiler_options=compiler_options(device.platform, small_kernels=True))
            with targeting(processor.platform):
                return compile_with_own_settings(jitted, constants, seed, indices, inputs)

        def load_or_compile() -> Any:
            digest = code.lowered.digest if device.platform == "cpu" else None
            return compile_it() if digest is None else on_disk((digest, processor.platform, size), device, compile_it)

        with own_settings():
            return kept_program((code, size, device), load_or_compile)

    def run(self, seed: int, replicates: Indices, *inputs: Any, processor: Processor, most: int | None) -> Any:
        """The results for these replicates, `most` at a time, stacked as NumPy arrays. So are their `inputs`."""
        code, arrays = self._code(processor.platform), [np.array(replicates, np.uint32), *jax.tree.leaves(inputs)]
        while True:
            size = min(self.batch_size(processor), most or 2**31)
            try:
                results = self._in_batches(seed, arrays, processor, size)
            except jax.errors.JaxRuntimeError as error:  # as when another process has taken some of a card's memory
                if "RESOURCE_EXHAUSTED" not in str(error) or size == 1:
                    raise
                code.too_many[processor.device] = size
            else:
                stacked = [np.concatenate(parts)[: len(replicates)] for parts in zip(*results, strict=True)]
                return jax.tree.unflatten(jax.tree.structure(self.shapes), stacked)

    def _in_batches(self, seed: int, arrays: list[np.ndarray], processor: Processor, size: int) -> list[list[Any]]:
        compiled, count, results = self.compiled(processor, size), len(arrays[0]), []
        code = self._code(processor.platform)
        alone = processor.device.platform == "cpu" and code.lowered.lapack_work >= _LAPACK_SPREADS
        with own_settings(), _ALONE if alone else nullcontext():
            constants = list(self._traced(processor.platform)[0].consts)
            fixed = jax.device_put((constants, np.int64(seed)), processor.device)
            for start in range(0, count, size):
                # A short last batch repeats its last replicate, so that there is one shape to compile.
                indices, *inputs = (x.take(range(start, start + size), axis=0, mode="clip") for x in arrays)
                results.append(list(map(np.asarray, compiled(*fixed, indices, inputs))))
        return results


def _shapes(variables: Any, sharding: Any = None, *batch: int) -> list[Any]:
    types = [variable.aval for variable in variables]
    return [jax.ShapeDtypeStruct(batch + x.shape, x.dtype, weak_type=x.weak_type, sharding=sharding) for x in types]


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
