"""Competing risks with unknown or masked causes of failure."""

from importlib import import_module
from types import ModuleType

from crjax import estimators
from crjax.api import models as _models
from crjax.api.demo import demo_table
from crjax.api.encoding import encode
from crjax.api.fit import Fit
from crjax.api.imputations import imputed_tables, pool
from crjax.api.models import *  # noqa: F403
from crjax.api.scores import plot_calibration, score
from crjax.core.attribution.masking import Masking
from crjax.core.attribution.misclassification import Misclassification
from crjax.core.curves.intervals import Curves
from crjax.core.errors import CrjaxWarning, DataError, FitError
from crjax.core.estimates import Estimate
from crjax.core.sample import Sample, stack
from crjax.core.status import Status
from crjax.files.reading import read_table
from crjax.tables import CovariatePath, Learner, Marginal, Outcome

__version__ = "0.3.0"

__all__ = [
    "CovariatePath",
    "CrjaxWarning",
    "Curves",
    "DataError",
    "Estimate",
    "Fit",
    "FitError",
    "Learner",
    "Marginal",
    "Masking",
    "Misclassification",
    "Outcome",
    "Sample",
    "Status",
    "demo_table",
    "encode",
    "estimators",
    "imputed_tables",
    "plot_calibration",
    "pool",
    "read_table",
    "score",
    "simulate",  # noqa: F405
    "stack",
]
__all__ += _models.__all__


def __getattr__(name: str) -> ModuleType:
    # Studies are loaded on first use, so that a fit from the command line does not wait for them.
    if name == "simulate":
        return import_module("crjax.simulate")
    raise AttributeError(f"module 'crjax' has no attribute {name!r}")
