"""Changing Python's warning filters, which all threads share, so that they end as they began."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_LOCK = threading.Lock()
_RESTORE = ExitStack()
_open_contexts = 0


@contextmanager
def restored_filters() -> Iterator[None]:
    """`warnings.catch_warnings` for threads that overlap: the first in saves the filters, and the last out restores.

    With `catch_warnings` alone, a thread that enters second and leaves last puts back the first thread's temporary
    filters for good. pandas, formulaic and matplotlib use `catch_warnings`, so this context also goes around any work
    that calls them from several threads.
    """
    global _open_contexts
    with _LOCK:
        if not _open_contexts:
            _RESTORE.enter_context(warnings.catch_warnings())
        _open_contexts += 1
    try:
        yield
    finally:
        with _LOCK:
            _open_contexts -= 1
            if not _open_contexts:
                _RESTORE.close()
