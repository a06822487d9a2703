"""The kinds of estimator that a study takes, and how one is called."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array

from crjax.core.errors import DataError, FitError

Estimators = Mapping[str, Callable[..., Any]]

# Folded into a replicate's key. A design's own splits and draws count up from 0, and never get this far.
_ESTIMATORS_STREAM = 0x9E3779B9

_HOW_TO_TRACE = (
    "A study traces an estimator with JAX, and gives it a sample and, if it requires a parameter named `key`, a random "
    "key. If it is plain NumPy or calls other software, pass crjax.simulate.numpy_estimator(function)."
)


@dataclass(frozen=True)
class NumpyEstimator:
    """A function that a study calls on concrete samples, one at a time."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.function(*arguments, **options)


def numpy_estimator(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark an estimator as plain Python, so that a study runs it on the same samples as the others, without tracing.

    It gets a `Sample` of NumPy arrays, its own copy. If it requires a parameter `key`, that is a seed for
    `numpy.random.default_rng`. It returns what any estimator does or, for a sample that it cannot fit, only
    `{"status": code}` with a code other than 0. An exception stops the study.

    Example:
        >>> import crjax, numpy as np
        >>> median = crjax.simulate.numpy_estimator(lambda sample: {"coef": np.median(sample.covariates)})
        >>> design = crjax.simulate.designs.masked_model_1(n=20)
        >>> crjax.simulate.study(design, {"median": median}, replicates=50, truth={"median": 5}).failures().empty
        True
    """
    if not callable(function):
        raise DataError(f"numpy_estimator takes a function of a sample, not {function!r}.")
    return function if isinstance(function, NumpyEstimator) else NumpyEstimator(function)


def check_estimators(estimators: Any) -> None:
    """Refuse anything but functions with names."""
    if not isinstance(estimators, Mapping) or not estimators:
        raise DataError("estimators must be a dict from names to functions, such as {'dr': additive.fit}.")
    for name, function in estimators.items():
        if not isinstance(name, str) or not callable(function):
            raise DataError(f"Each estimator needs a text name and a function of a sample, not {name!r}: {function!r}.")


def keywords(estimator: Callable[..., Any], replicate_key: Array) -> dict[str, Array]:
    """What an estimator is given besides its sample: a key, if it requires one."""
    plain = isinstance(estimator, NumpyEstimator)
    if not _requires_key(estimator.function if isinstance(estimator, NumpyEstimator) else estimator):
        return {}
    key = jax.random.fold_in(replicate_key, _ESTIMATORS_STREAM)
    return {"key": jax.random.key_data(key) if plain else key}


def _requires_key(function: Callable[..., Any]) -> bool:
    """A decorator's own parameters count, since it may supply the key itself; unless it just passes on all it gets."""
    for follow_wrapped in (False, True):
        try:
            found = list(inspect.signature(function, follow_wrapped=follow_wrapped).parameters.values())
        except (TypeError, ValueError):
            continue
        if found and found[0].kind is not inspect.Parameter.VAR_POSITIONAL:
            return any(each.name == "key" and each.default is each.empty for each in found[1:])
    return False


@contextmanager
def naming(name: str, *, replicate: int | None = None, tracing: bool = False) -> Iterator[None]:
    """Make any error name the estimator, and keep its type."""
    try:
        yield
    except Exception as error:
        where = f"In estimator {name!r}" + ("" if replicate is None else f", at replicate {replicate}")
        advice = f"\n{_HOW_TO_TRACE}" if tracing and not isinstance(error, DataError | FitError) else ""
        if error.args == (str(error),):
            error.args = (f"{where}: {error}{advice}",)
        if where not in str(error):  # its arguments are data, such as a missing key, and not its message
            error.add_note(f"{where}.{advice}")
        raise
