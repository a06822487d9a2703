"""The errors and the warning that crjax raises."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parents[1])
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class DataError(ValueError):
    """The input cannot be analysed as given. The message names the column, the rows and the remedy.

    Example:
        >>> import crjax
        >>> crjax.Sample.from_arrays([-1], [1], n_causes=2)
        Traceback (most recent call last):
        crjax.core.errors.DataError: time must be finite and not negative: see rows [0]. ...
    """


class FitError(RuntimeError):
    """The input is valid, but the model cannot be fitted. The message says why, and what to try.

    Example:
        >>> import crjax
        >>> table = {"t": [1, 2, 3], "c": ["a", "a|b", "c"]}
        >>> crjax.nonparametric(table, crjax.Outcome("t", "c", censored=()))
        Traceback (most recent call last):
        crjax.core.errors.FitError: The share of 'b' is 0. ...
    """


class CrjaxWarning(UserWarning):
    """A result was computed, but something about it needs the analyst's attention.

    Example:
        >>> import crjax, warnings
        >>> with warnings.catch_warnings(action="ignore", category=crjax.CrjaxWarning):
        ...     fit = crjax.nonparametric({"t": [1, 2], "c": [1, 0], "g": ["a", None]}, crjax.Outcome("t", "c"), "g")
        >>> fit.diagnostics["warnings"]
        ["Dropped 1 of 2 rows for a blank value ('g' in 1)."]
    """


def warn(message: str) -> None:
    """Issue a `CrjaxWarning` that points at the caller's own line, however deep in crjax it arose."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, CrjaxWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Collect this thread's messages to `warn` in a list, in place of issuing them. Other threads are not affected."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)
