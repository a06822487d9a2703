"""Competing risks with unknown or masked causes of failure."""

from importlib import import_module
from types import ModuleType

from crjax import estimators
from crjax.api import additive, cox, cox_shared_baseline, cox_shared_effect, kernel, nonparametric, parametric
from crjax.core.errors import CrjaxWarning, DataError, FitError
from crjax.core.masking import Masking
from crjax.core.sample import Sample, stack
from crjax.core.status import Status
from crjax.demo import demo_table
from crjax.results.fit import Fit
from crjax.tables import CovariatePath, Outcome, read_table

__version__ = "0.1.0"

__all__ = [
    "CovariatePath",
    "CrjaxWarning",
    "DataError",
    "Fit",
    "FitError",
    "Masking",
    "Outcome",
    "Sample",
    "Status",
    "additive",
    "cox",
    "cox_shared_baseline",
    "cox_shared_effect",
    "demo_table",
    "estimators",
    "kernel",
    "nonparametric",
    "parametric",
    "read_table",
    "simulate",
    "stack",
]


def __getattr__(name: str) -> ModuleType:
    # Studies are loaded on first use, so that a fit from the command line does not wait for them.
    if name == "simulate":
        return import_module("crjax.simulate")
    raise AttributeError(f"module 'crjax' has no attribute {name!r}")
