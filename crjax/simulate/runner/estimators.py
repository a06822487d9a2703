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

# This is folded into a replicate's key to make the estimators' key. A design's own splits and draws count up from 0,
# and never reach it.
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

    Args:
        function: a function of a `Sample` of NumPy arrays, which is its own copy. If it requires a parameter `key`,
            that is a seed for `numpy.random.default_rng`. It returns what any estimator of a study does or, for a
            sample that it cannot fit, only `{"status": code}` with a code other than 0. An exception stops the study.

    Returns:
        The marked function, to put among a study's `estimators`. It can still be called directly.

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
    """Refuse anything but a dict, not empty, from names to functions."""
    if not isinstance(estimators, Mapping) or not estimators:
        raise DataError("estimators must be a dict from names to functions, such as {'dr': additive.fit}.")
    for name, function in estimators.items():
        if not isinstance(name, str) or not callable(function):
            raise DataError(f"Each estimator needs a text name and a function of a sample, not {name!r}: {function!r}.")


def keywords(estimator: Callable[..., Any], replicate_key: Array) -> dict[str, Array]:
    """What an estimator is given besides its sample: a key, if it requires one."""
    is_numpy = isinstance(estimator, NumpyEstimator)
    if not _requires_key(estimator.function if isinstance(estimator, NumpyEstimator) else estimator):
        return {}
    key = jax.random.fold_in(replicate_key, _ESTIMATORS_STREAM)
    return {"key": jax.random.key_data(key) if is_numpy else key}


def _requires_key(function: Callable[..., Any]) -> bool:
    """Whether a function has a parameter `key` with no default.

    A decorator may supply the key itself, so its own signature is the one that counts, unless it only passes on
    `*args`.
    """
    for follow_wrapped in (False, True):
        try:
            parameters = list(inspect.signature(function, follow_wrapped=follow_wrapped).parameters.values())
        except (TypeError, ValueError):
            continue
        if parameters and parameters[0].kind is not inspect.Parameter.VAR_POSITIONAL:
            return any(parameter.name == "key" and parameter.default is parameter.empty for parameter in parameters[1:])
    return False


@contextmanager
def naming(name: str, *, replicate: int | None = None, tracing: bool = False) -> Iterator[None]:
    """Make any exception name the estimator, and keep its type. With `tracing`, add advice on what can be traced."""
    try:
        yield
    except Exception as error:
        where = f"In estimator {name!r}" + ("" if replicate is None else f", at replicate {replicate}")
        advice = f"\n{_HOW_TO_TRACE}" if tracing and not isinstance(error, DataError | FitError) else ""
        if error.args == (str(error),):
            error.args = (f"{where}: {error}{advice}",)
        # Some exceptions' arguments are data, such as a missing key, and not their message. They get a note.
        if where not in str(error):
            error.add_note(f"{where}.{advice}")
        raise
