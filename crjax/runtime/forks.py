"""Refusing to compute in a forked process, where JAX would wait for ever for threads that did not survive the fork."""

import os
import sys

from crjax.core.errors import FitError

USE_SPAWN = (
    "Start processes with spawn, as in ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn')) or "
    "multiprocessing.get_context('spawn').Pool()."
)

_has_computed = _is_forked = False


def refuse_forked() -> None:
    """Raise if this process was forked after JAX had started. Call it before JAX is asked to compute."""
    global _has_computed
    if _is_forked:
        raise FitError(f"This process was forked from one that had used JAX, which cannot run in it. {USE_SPAWN}")
    _has_computed = True


def _note_fork() -> None:
    """Record, in a child process, whether its parent had started JAX."""
    global _is_forked
    # JAX has no public way to say whether the user's own code has started it. Its private record may be absent.
    backends = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)
    _is_forked = _has_computed or bool(backends)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
