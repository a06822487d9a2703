"""The JAX settings under which the array level runs, whatever its caller's are."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from jax._src import config  # some options have no public context manager

from crjax.core.tracing.meshes import on_any_mesh

P = ParamSpec("P")
T = TypeVar("T")

# The options that the array level assumes. Tables and studies fix these and more, in `crjax.runtime.settings`.
ARRAY_SETTINGS: dict[str, Any] = {
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "allow",
    "default_matmul_precision": "highest",  # otherwise a GPU multiplies float32 with ten bits of mantissa
    "default_prng_impl": "threefry2x32",
    "legacy_random_uniform": True,
    "random_normal_mode": "low",
    "random_seed_offset": 0,
    "threefry_partitionable": True,
}


@contextmanager
def jax_settings(values: Mapping[str, Any]) -> Iterator[None]:
    """Set JAX's options within a context, in this thread. Any option that the installed JAX lacks is skipped."""
    with ExitStack() as stack:
        for name, value in values.items():
            if hasattr(config, name):
                stack.enter_context(getattr(config, name)(value))
        yield


def with_array_settings(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate an entry point of the array level, so that it runs under `ARRAY_SETTINGS`, on any mesh of devices."""

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        with jax_settings(ARRAY_SETTINGS):
            return on_any_mesh(function, *arguments, **options)

    return call
