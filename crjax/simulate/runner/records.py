"""What a study keeps of each estimate, and what it compares that with."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from crjax.core.errors import DataError
from crjax.core.estimates import Estimate
from crjax.core.sample import Sample, pad
from crjax.estimators.sealed import Sealed, Unsealable
from crjax.simulate.designs.design import Design, as_numbers
from crjax.simulate.designs.numbers import with_numbers_as_inputs
from crjax.simulate.runner.estimators import Estimators, NumpyEstimator, keywords, naming

# One estimator's results: "estimate", "status", and whichever of "df" and `_OPTIONAL` it gives.
Record = dict[str, Any]
Records = dict[str, Record]  # by estimator

ALL = "(all)"  # the cause of an estimate that all causes share
_OPTIONAL = ("se", "lower", "upper", "band_lower", "band_upper")


class Target(NamedTuple):
    """An estimator's truth, and the labels of its causes and terms.

    The truth is shaped like the estimate: (causes, terms), (terms,) or, for a curve, (times, causes). A curve's terms
    are its times.
    """

    truth: np.ndarray
    causes: list[Any]
    terms: list[Any]
    axes: str  # "coefficients"; "times"; or "positions", for a curve whose times were not given
    level: float | None = None  # of the estimator's own limits, if it states one

    def by_cause(self, values: np.ndarray) -> np.ndarray:
        """Rearrange (replicates, *truth.shape) as (replicates, causes, terms)."""
        if self.axes == "coefficients":
            return values.reshape(len(values), len(self.causes), len(self.terms))
        return values.reshape(len(values), len(self.terms), len(self.causes)).swapaxes(1, 2)


class Replicate:
    """A function of a key that draws one sample and applies every JAX estimator to it.

    Only what the measures need is returned, and so computed. In place of a NumPy estimator's record, it returns the
    sample and the keywords to call that estimator with.

    With a `padded_size`, the estimators that can take a `Sealed` sample are left to `on_padded`, whose program serves
    any smaller size too. The padded sample is then returned beside the other estimators' records.
    """

    def __init__(self, draw: Callable[[Array], Sample], estimators: Estimators, padded_size: int | None = None) -> None:
        self.draw = draw
        self.estimators = dict(estimators)
        self.padded_size = padded_size
        self.numpy = [name for name, estimator in estimators.items() if isinstance(estimator, NumpyEstimator)]
        # The other attributes are learnt when the estimators are first traced or called.
        self.curves: set[str] = set()  # the estimators that give curves
        self.levels: dict[str, float] = {}  # of each estimator's own limits, if it states one
        self.nan_records: Records = {}  # each NumPy estimator's record, filled with NaN
        self.sealed: dict[str, int] = {}  # the estimators that `on_padded` applies, and the fits that each makes
        self.n_causes = self.n_covariates = 0

    def sample(self, key: Array) -> Sample:
        """The design's draw."""
        sample = with_numbers_as_inputs(self.draw, key)
        if not isinstance(sample, Sample) or sample.time.ndim != 1:
            raise DataError(f"A design's draw must return one crjax.Sample, not {type(sample).__name__}.")
        self.n_causes = sample.n_causes
        self.n_covariates = sample.covariates.shape[1]
        return sample

    def __call__(self, key: Array) -> tuple[dict[str, Any], Sample | None]:
        sample = self.sample(key)
        names = sorted(self.estimators.keys() - self.sealed.keys())
        records = {name: self._apply(name, sample, key) for name in names}
        return records, pad(sample, self.padded_size) if self.padded_size and self.sealed else None

    def on_padded(self, key: Array, sample: Sample) -> Records:
        """The records of the estimators that can take the padded sample sealed.

        Any estimator that fails to is left out here, and is applied to the unpadded sample instead.
        """
        records = {}
        for name in sorted(self.estimators.keys() - {*self.numpy}):
            with suppress(Exception, Unsealable):
                records[name] = self._apply(name, sealed := Sealed(sample), key)
                self.sealed[name] = sealed.fits
        return records

    def _apply(self, name: str, sample: Any, key: Array) -> Any:
        """One estimator's record or, for a NumPy estimator, the arguments that it will be called with."""
        options = keywords(self.estimators[name], key)
        if name in self.numpy:
            return sample, options
        with naming(name, tracing=True):
            record, is_curve = self.read(name, self.estimators[name](sample, **options), jnp)
        if is_curve:
            self.curves.add(name)
        return check_record(name, record)

    def read(self, name: str, result: Any, xp: ModuleType) -> tuple[Record, bool]:
        """An estimator's record, and whether it is of curves. The level of its limits is noted, if it states one."""
        level = result.get("level") if isinstance(result, Mapping) else getattr(result, "level", None)
        if isinstance(level, float) and 0 < level < 1:
            self.levels[name] = float(level)
        return read_result(result, xp)


def read_result(result: Any, xp: ModuleType) -> tuple[Record, bool]:
    """The fields that an estimator gave, as arrays of `xp` (NumPy or `jax.numpy`), and whether they describe curves."""

    def part(field: str) -> Any:
        return result.get(field) if isinstance(result, Mapping) else getattr(result, field, None)

    is_curve = part("coef") is None
    given = {field: part(field) for field in _OPTIONAL} | {"estimate": part("estimate" if is_curve else "coef")}
    # `infer` can give a tree of coefficients, which is flattened.
    if isinstance(result, Estimate) and not hasattr(result.coef, "shape"):
        given |= {"estimate": ravel_pytree(result.coef)[0], "se": ravel_pytree(result.se)[0]}
    convert = np.array if xp is np else jnp.asarray  # a copy, since other software may reuse its buffers
    record = {field: convert(values, float) for field, values in given.items() if values is not None}
    if not is_curve and part("df") is not None:
        record["df"] = xp.broadcast_to(convert(part("df"), float), record["estimate"].shape)
    return record | {"status": xp.asarray(0 if part("status") is None else part("status"))}, is_curve


def check_record(name: str, record: Record) -> Record:
    """The record as a study keeps it. Fields that are missing or of the wrong shape raise a `DataError`."""
    if (estimate := record.get("estimate")) is None:
        raise DataError(
            f"Estimator {name!r} gives no estimate. It must return an Estimate, Curves, or an object or dict with "
            "`coef` and, if it has one, `se`."
        )
    if estimate.ndim > 2 or not estimate.size:
        raise DataError(
            f"Estimator {name!r} gives an estimate of shape {estimate.shape}, but needs at least one number and at "
            "most two axes. For a model without coefficients, study its `curves`."
        )
    for field, values in record.items():
        if field != "status" and values.shape != estimate.shape:
            raise DataError(f"Estimator {name!r} gives {field} of shape {values.shape}, not {estimate.shape}.")
    for pair in ({"lower", "upper"}, {"band_lower", "band_upper"}):
        if len(pair & record.keys()) == 1:
            raise DataError(f"Estimator {name!r} must give both of {' and '.join(sorted(pair))}, or neither.")
    if record["status"].shape or not np.issubdtype(record["status"].dtype, np.integer):
        raise DataError(f"The status of estimator {name!r} must be one integer, 0 for success.")
    return record | {"status": record["status"].astype(np.int32)}


def targets(design: Design, replicate: Replicate, shapes: Records, truth: Any, times: Any) -> dict[str, Target]:
    """Each estimator's target, once `replicate` has been traced to give `shapes`."""
    if truth is not None and not isinstance(truth, Mapping):
        raise DataError("truth must be a dict from estimators' names to their true values.")
    truth = truth or {}
    if times is not None and not replicate.curves:
        raise DataError("times labels curves, and no estimator returns any. Leave it out.")
    times = times if isinstance(times, Mapping) else dict.fromkeys(replicate.curves, times)
    for option, given, known in (("truth", truth, shapes), ("times", times, replicate.curves)):
        for name in given:
            if name not in known:
                raise DataError(f"{option} names {name!r}, but applies only to {sorted(known)}.")
    causes = _names("causes", design.causes, range(1, replicate.n_causes + 1))
    terms = _names("terms", design.terms, [f"z{number + 1}" for number in range(replicate.n_covariates)])

    by_name = {}
    for name in replicate.estimators:
        shape = shapes[name]["estimate"].shape
        is_curve = name in replicate.curves
        if is_curve and name not in truth:
            raise DataError(f"Estimator {name!r} gives curves. Give truth={{{name!r}: design.curves(profile, times)}}.")
        values = as_numbers(f"The truth for {name!r}", truth.get(name, design.truth))
        if values.shape != shape:
            raise DataError(
                f"Estimator {name!r} gives an estimate of shape {shape}, but its truth has shape {values.shape}. "
                f"Give truth={{{name!r}: ...}} of the estimate's shape."
            )
        if is_curve:
            by_name[name] = _curve_target(name, values, times.get(name), causes)
        else:
            cause_labels = _labels(causes, len(values), first=1) if values.ndim == 2 else [ALL]
            by_name[name] = Target(
                values, cause_labels, _labels(terms, np.atleast_1d(values).shape[-1], first=0), "coefficients"
            )
    return {name: target._replace(level=replicate.levels.get(name)) for name, target in by_name.items()}


def _names(what: str, given: Sequence[str] | None, default: Sequence[Any]) -> list[Any]:
    """The design's names for its causes or terms, checked against their number, or else the default ones."""
    if given is not None and len(given) != len(default):
        raise DataError(f"The design names {len(given)} {what}, but its samples have {len(default)}.")
    return list(default if given is None else given)


def _labels(names: list[Any], count: int, *, first: int) -> list[Any]:
    """The names if there are `count` of them, and otherwise that many numbers, counting from `first`."""
    return names if len(names) == count else list(range(first, first + count))


def _curve_target(name: str, truth: np.ndarray, times: Any, all_causes: list[Any]) -> Target:
    """The target of an estimator of curves. One column for several causes, as for survival, is of them all."""
    count = len(np.atleast_1d(truth))
    columns = truth.size // count
    causes = [ALL] if columns == 1 < len(all_causes) else _labels(all_causes, columns, first=1)
    if times is None:
        return Target(truth, causes, list(range(count)), "positions")
    times = as_numbers("times", times).reshape(-1)
    if len(times) != count or not np.isfinite(times).all() or not (np.diff(times) > 0).all():
        raise DataError(f"times must be the {count} increasing times of {name!r}, not {times.tolist()}.")
    return Target(truth, causes, times.tolist(), "times")
