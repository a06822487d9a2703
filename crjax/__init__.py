"""Competing risks with unknown or masked causes of failure."""

from crjax.core.errors import CrjaxWarning, DataError, FitError

__all__ = ["CrjaxWarning", "DataError", "FitError"]
