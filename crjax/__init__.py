"""Competing risks with unknown or masked causes of failure."""

from crjax import estimators
from crjax.core.errors import CrjaxWarning, DataError, FitError
from crjax.core.masking import Masking
from crjax.core.sample import Sample, stack
from crjax.core.status import Status

__all__ = ["CrjaxWarning", "DataError", "FitError", "Masking", "Sample", "Status", "estimators", "stack"]
