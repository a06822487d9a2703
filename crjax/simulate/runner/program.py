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

from crjax.core.devices.targets import targeting
from crjax.runtime.disk_cache import on_disk
from crjax.runtime.forks import refuse_forked
from crjax.runtime.programs import LruCache, cached_program, compiler_options, target
from crjax.runtime.settings import compile_with_own_settings, own_settings
from crjax.simulate.runner.lowering import Summary, summarise
from crjax.simulate.runner.memory import bytes_held
from crjax.simulate.runner.processors import Processor

Indices = range | np.ndarray  # replicates' numbers

# On a CPU a batch should stay in cache. These limit the numbers in its largest array, and its replicates.
_CPU_NUMBERS = 2**17
_CPU_REPLICATES = 64

# On a GPU a batch should fill the memory. Compiled for an A100, replicates take 0.2 to 1.6 times `bytes_held`.
_MEMORY_MARGIN = 1.5

# jaxlib divides a batched LAPACK call of this many operations among XLA's thread pool, and waits for it from inside
# that pool. If there are as many such calls at once as there are cores, they deadlock. So batches stay below this size,
# or else run one at a time, under the lock.
_LAPACK_THREADED = 200_000
_ONE_AT_A_TIME = threading.Lock()


class _Code:
    """A program without the values of its constant arrays, which are passed in at each call."""

    def __init__(self, jaxpr: Any, platform: str) -> None:
        self.jaxpr = jaxpr
        self.platform = platform
        self.out_of_memory_at: dict[Any, int] = {}  # for each device, the size of a batch that ran out of memory

    def __call__(self, constants: list[Any], key: Array, inputs: list[Any]) -> list[Array]:
        return [jnp.asarray(result) for result in jax.core.eval_jaxpr(self.jaxpr, constants, key, *inputs)]

    @cached_property
    def lowered(self) -> Summary:
        """The summary of the program's StableHLO text. It is slow to make, and only a CPU's programs need it."""
        with own_settings(), targeting(self.platform):
            arguments = _shapes(self.jaxpr.constvars), jax.eval_shape(_key, 0), _shapes(self.jaxpr.invars[1:])
            return summarise(jax.jit(lambda *given: self(*given), keep_unused=True), *arguments)

    @cached_property
    def memory(self) -> int:
        """The bytes to allow for each replicate."""
        return int(_MEMORY_MARGIN * bytes_held(self.jaxpr)) + 1


_CODES = LruCache(16)


def _key(seed: Any) -> Array:
    return jax.random.key(seed, impl="threefry2x32")


class Program:
    """`function(key, *inputs)`, traced under crjax's settings, for inputs that are shaped like `example_inputs`.

    `shapes` has the shapes and types of its results. Two programs with the same operations share their compiled code,
    in memory and on disk.
    """

    def __init__(self, function: Callable[..., Any], *example_inputs: Any) -> None:
        refuse_forked()
        self._function = function
        self._example_inputs = example_inputs
        self._cache = LruCache(8)
        self.shapes = self._traced(target())[1]

    def _traced(self, platform: str) -> tuple[Any, Any]:
        """The function's closed jaxpr for one kind of device, and the shapes of its results."""

        def trace() -> tuple[Any, Any]:
            # The lambda makes JAX trace afresh. It would otherwise reuse its trace of the same function, though the
            # globals which that function reads may have changed.
            make = jax.make_jaxpr(lambda *inputs: self._function(*inputs), return_shape=True)
            with own_settings(), targeting(platform):
                return make(jax.eval_shape(_key, 0), *self._example_inputs)

        return self._cache.get(("trace", platform), trace)

    def _code(self, platform: str) -> _Code:
        """The code for one kind of device. Equal programs get the same object, and so share what is compiled for it."""
        jaxpr = self._traced(platform)[0].jaxpr

        def new_or_known() -> _Code:
            code = _Code(jaxpr, platform)
            if platform != "cpu" or (digest := code.lowered.digest) is None:
                return code
            return next(
                (old for old in _CODES.values() if old.platform == "cpu" and old.lowered.digest == digest), code
            )

        # Lowering takes as long as thousands of replicates, so a code is first looked up by its jaxpr's operations.
        return self._cache.get(("code", platform), lambda: _CODES.get((platform, _operations(jaxpr)), new_or_known))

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
        """How many replicates to vectorise, a power of 2.

        It does not depend on how many are run, so one program serves any number.
        """
        code = self._code(processor.platform)
        if processor.device.platform == "cpu":
            in_cache = _CPU_NUMBERS // code.lowered.largest_array
            most = min(_CPU_REPLICATES, in_cache, (_LAPACK_THREADED - 1) // code.lowered.lapack_work)
        else:
            most = min(processor.replicates, processor.memory // code.memory)
        if processor.device in code.out_of_memory_at:
            most = min(most, code.out_of_memory_at[processor.device] - 1)
        return 1 << max(1, most).bit_length() - 1

    def compiled(self, processor: Processor, size: int) -> Any:
        """The machine code for a batch: a function of the constants, the seed, the replicates' numbers and inputs."""
        code = self._code(processor.platform)
        device = processor.device

        def batch(constants: list[Any], seed: Array, indices: Array, inputs: list[Array]) -> list[Array]:
            def one_replicate(index: Array, replicate_inputs: list[Array]) -> list[Array]:
                return code(constants, jax.random.fold_in(_key(seed), index), replicate_inputs)

            return jax.vmap(one_replicate)(indices, inputs)

        def compile_it() -> Any:
            jaxpr = code.jaxpr
            sharding = jax.sharding.make_single_device_sharding(device)
            constants = _shapes(jaxpr.constvars, sharding)
            inputs = _shapes(jaxpr.invars[1:], sharding, size)
            seed, indices = (
                jax.ShapeDtypeStruct(*x, sharding=sharding) for x in (((), np.int64), ((size,), np.uint32))
            )
            jitted = jax.jit(batch, compiler_options=compiler_options(device.platform, small_kernels=True))
            with targeting(processor.platform):
                return compile_with_own_settings(jitted, constants, seed, indices, inputs)

        def load_or_compile() -> Any:
            digest = code.lowered.digest if device.platform == "cpu" else None
            return compile_it() if digest is None else on_disk((digest, processor.platform, size), device, compile_it)

        with own_settings():
            return cached_program((code, size, device), load_or_compile)

    def run(self, seed: int, replicates: Indices, *inputs: Any, processor: Processor, most: int | None) -> Any:
        """The results for these replicates, stacked as NumPy arrays, as their `inputs` must be too.

        At most `most` replicates are computed at once. A batch that runs out of memory is halved.
        """
        code = self._code(processor.platform)
        arrays = [np.array(replicates, np.uint32), *jax.tree.leaves(inputs)]
        while True:
            size = min(self.batch_size(processor), most or 2**31)
            try:
                results = self._in_batches(seed, arrays, processor, size)
            except jax.errors.JaxRuntimeError as error:
                # A batch can run out of memory, as when another process has taken some of the GPU's.
                if "RESOURCE_EXHAUSTED" not in str(error) or size == 1:
                    raise
                code.out_of_memory_at[processor.device] = size
            else:
                stacked = [np.concatenate(parts)[: len(replicates)] for parts in zip(*results, strict=True)]
                return jax.tree.unflatten(jax.tree.structure(self.shapes), stacked)

    def _in_batches(self, seed: int, arrays: list[np.ndarray], processor: Processor, size: int) -> list[list[Any]]:
        """Each batch's flat results. `arrays` holds the replicates' numbers, and then their flat inputs."""
        compiled = self.compiled(processor, size)
        count = len(arrays[0])
        results = []
        code = self._code(processor.platform)
        could_deadlock = processor.device.platform == "cpu" and code.lowered.lapack_work >= _LAPACK_THREADED
        with own_settings(), _ONE_AT_A_TIME if could_deadlock else nullcontext():
            constants = list(self._traced(processor.platform)[0].consts)
            constants_and_seed = jax.device_put((constants, np.int64(seed)), processor.device)
            for start in range(0, count, size):
                # A short last batch repeats its last replicate, so that there is one shape to compile.
                indices, *inputs = (x.take(range(start, start + size), axis=0, mode="clip") for x in arrays)
                results.append(list(map(np.asarray, compiled(*constants_and_seed, indices, inputs))))
        return results


def _shapes(variables: Any, sharding: Any = None, *batch: int) -> list[Any]:
    """The shapes and types of a jaxpr's variables, with any `batch` axes in front."""
    types = [variable.aval for variable in variables]
    return [jax.ShapeDtypeStruct(batch + x.shape, x.dtype, weak_type=x.weak_type, sharding=sharding) for x in types]


def _bytes(constant: Any) -> bytes:
    is_key = isinstance(constant, Array) and jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()


def _operations(jaxpr: Any) -> Hashable:
    """A key that is equal only for equal programs.

    Jitted parts compare by identity, which JAX's own caches preserve.
    """
    numbers = {variable: number for number, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    steps: list[Hashable] = [tuple(variable.aval for variable in numbers)]

    def operands(atoms: list[Any]) -> Hashable:
        return tuple((atom.aval, _bytes(atom.val)) if isinstance(atom, Literal) else numbers[atom] for atom in atoms)

    def comparable(value: Any) -> Hashable:
        """An operation's parameters, with each inner program that has no constants replaced by its own key."""
        if isinstance(value, tuple):
            return tuple(map(comparable, value))
        return _operations(value.jaxpr) if isinstance(value, ClosedJaxpr) and not value.consts else value

    for step in jaxpr.eqns:
        settings = tuple(step.params.items())
        steps.append(
            (step.primitive, operands(step.invars), settings if step.primitive is jit_p else comparable(settings))
        )
        for variable in step.outvars:
            numbers[variable] = len(numbers)
    return *steps, operands(jaxpr.outvars)
