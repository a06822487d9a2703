"""A padded sample that only a model's `fit` and `curves` can open.

Those verbs give the same results whatever the padding, but a user's own code need not: `sample.time.mean()` does not.
So a grid of simulation studies first offers each estimator a sealed sample. If the estimator only passes it to those
verbs, samples of several sizes can share one compiled program.
"""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, NoReturn, TypeVar, cast

from crjax.core.estimates import Variance
from crjax.core.sample import Sample

F = TypeVar("F", bound=Callable[..., Any])

# Roughly how many plain fits a kind of variance costs. A refit of the jackknife takes about an eighth of one.
_FITS = {"bootstrap": Variance().resamples, "jackknife": 125, "small_sample": 12}


class Unsealable(BaseException):
    """The estimator needs the sample's own rows. It is not an `Exception`, so that the estimator does not catch it."""


class Sealed:
    """A sample that raises `Unsealable` on any direct use. It counts its `fits`, which tell what its padding costs."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self.fits = 0

    def __getattr__(self, name: str) -> NoReturn:
        raise Unsealable

    def _opened_for(self, options: Mapping[str, Any]) -> Sample:
        """The sample, unless an option would show it to the user's code or has a value for each row."""
        by_row = options.get("censoring") is not None or not isinstance(options.get("method", ""), str)
        by_row |= any(options.get(name) is not None for name in ("missing_model", "cause_model"))
        by_row |= bool(getattr(options.get("misclassification"), "groups", ()))
        if by_row or any(map(callable, options.values())):
            raise Unsealable
        self.fits += 1 + (options.get("resamples") or _FITS.get(options.get("variance", ""), 0))
        return self._sample


def opens_seals(verb: F) -> F:
    """Let a verb take a sealed sample. Its result must have no value for each row, and its cost be linear in n."""

    @wraps(verb)
    def call(sample: Any, *arguments: Any, **options: Any) -> Any:
        return verb(sample._opened_for(options) if isinstance(sample, Sealed) else sample, *arguments, **options)

    return cast(F, call)
