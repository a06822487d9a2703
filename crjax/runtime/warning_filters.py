"""Changing Python's warning filters, which all threads share, so that they end as they began."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_LOCK = threading.Lock()
_RESTORE = ExitStack()
_inside = 0


@contextmanager
def restored_filters() -> Iterator[None]:
    """`warnings.catch_warnings` for threads that overlap: the first in saves, and the last out restores.

    With that alone, a thread that enters second and leaves last puts back the first one's temporary filters for good.
    pandas, formulaic and matplotlib use it, so this also goes around any work that calls them from several threads.
    """
    global _inside
    with _LOCK:
        if not _inside:
            _RESTORE.enter_context(warnings.catch_warnings())
        _inside += 1
    try:
        yield
    finally:
        with _LOCK:
            _inside -= 1
            if not _inside:
                _RESTORE.close()
