"""The JAX settings under which tables and studies run, whatever the caller's are."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import jax

from crjax.core.tracing.settings import ARRAY_SETTINGS, jax_settings
from crjax.runtime.forks import refuse_forked

# The default device is left to the caller: it says where to compute, and changes results by rounding only.
OWN_SETTINGS = ARRAY_SETTINGS | {
    # These change what a user's design or estimator computes.
    "enable_custom_prng": False,
    "softmax_custom_jvp": False,
    "use_high_dynamic_range_gumbel": False,
    # These forbid what fits do on purpose, such as giving NaN for what cannot be estimated.
    "debug_nans": False,
    "debug_infs": False,
    "debug_key_reuse": False,
    "check_static_indices": False,
    "check_tracer_leaks": False,
    "error_checking_behavior_divide": "ignore",
    "error_checking_behavior_nan": "ignore",
    "error_checking_behavior_oob": "ignore",
    "legacy_prng_key": "allow",
    "transfer_guard": "allow",
    # Programs are traced, compiled and run.
    "disable_jit": False,
    "eager_constant_folding": False,
    "no_execution": False,
    "no_tracing": False,
}


@contextmanager
def own_settings(*, x64: bool = True) -> Iterator[None]:
    """Put crjax's settings in force in this thread. Any mesh is set aside, as each program runs on one device."""
    settings = OWN_SETTINGS | {"enable_x64": x64}
    with jax_settings(settings), nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None):
        yield


def compile_with_own_settings(jitted: Any, *arguments: Any, x64: bool = True) -> Any:
    """Compile `jitted` for these arguments, with crjax's settings in force in its callbacks to Python too.

    XLA runs callbacks in threads of its own, where JAX would otherwise cut their inputs and results down to float32.
    """

    refuse_forked()

    def wrapped(callback: Any) -> Any:
        def call(*values: Any) -> Any:
            with own_settings(x64=x64):
                return callback(*values)

        return call

    # Recording where in Python each operation came from serves only XLA's own debugging, and is slow.
    with own_settings(x64=x64), jax_settings({"traceback_in_locations_limit": 0}):
        lowered = jitted.lower(*arguments)
        # JAX has no public way to reach the callbacks. If this private way goes, the only loss is that a callback in
        # float64 will need jax_enable_x64.
        private = getattr(getattr(lowered, "_lowering", None), "compile_args", None)
        if isinstance(private, dict) and private.get("host_callbacks"):
            private["host_callbacks"] = list(map(wrapped, private["host_callbacks"]))
        return lowered.compile()
