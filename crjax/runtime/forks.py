"""JAX's threads do not survive a fork, so in a forked process it would wait for them for ever."""

import os
import sys

from crjax.core.errors import FitError

USE_SPAWN = (
    "Start processes with spawn, as in ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn')) or "
    "multiprocessing.get_context('spawn').Pool()."
)

_has_computed = _is_forked = False


def refuse_forked() -> None:
    """Call this before JAX is asked to compute."""
    global _has_computed
    if _is_forked:
        raise FitError(f"This process was forked from one that had used JAX, which cannot run in it. {USE_SPAWN}")
    _has_computed = True


def _note_fork() -> None:
    global _is_forked
    # JAX has no public way to say whether the user's own code has started it, so this may be absent.
    backends = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)
    _is_forked = _has_computed or bool(backends)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
