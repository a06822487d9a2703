"""The errors and the warning that crjax raises."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parents[1])


class DataError(ValueError):
    """The input cannot be analysed as given. The message names the column, the rows and the remedy."""


class FitError(RuntimeError):
    """The input is valid, but the fit cannot be had. The message says why, and what to try."""


class CrjaxWarning(UserWarning):
    """A result was computed, but something about it needs the analyst's attention."""


def warn(message: str) -> None:
    """Issue a `CrjaxWarning` that points at the caller's own line, however deep in crjax it arose."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CrjaxWarning, stacklevel=level)
