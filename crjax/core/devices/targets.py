"""Which kind of device a program is being traced for, where the best algorithm depends on that.

Tables and studies know their device, and trace only its algorithm. Under the user's own `jax.jit` it is not known until
the program is lowered, so both algorithms are traced, and JAX keeps the right one.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")

# `with targeting("cpu"):` names the platform, and `targeting.value` is that name or None. JAX's caches are keyed by it.
# Under `targeting("gpu")`, a CPU runs the algorithms of a GPU, which is how their values are tested.
targeting: Any = jax.make_user_context(None)


def by_target(on_cpu: Callable[[], T], elsewhere: Callable[[], T]) -> T:
    """The result of whichever of two algorithms suits the device."""
    if targeting.value is not None:
        return on_cpu() if targeting.value == "cpu" else elsewhere()

    def branch(platform: str) -> T:
        with targeting(platform):  # so that choices within it are not traced twice again
            return by_target(on_cpu, elsewhere)

    return lax.platform_dependent(cpu=lambda: branch("cpu"), default=lambda: branch("gpu"))
