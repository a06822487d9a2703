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

Record = dict[str, Any]  # "estimate", "status", and whichever of "df" and `_OPTIONAL` the estimator gives
Records = dict[str, Record]  # by estimator

ALL = "(all)"
_OPTIONAL = ("se", "lower", "upper", "band_lower", "band_upper")


class Target(NamedTuple):
    """An estimator's truth, shaped like its estimate: (causes, terms), (terms,) or, for a curve, (times, causes)."""

    truth: np.ndarray
    causes: list[Any]
    terms: list[Any]
    axes: str  # "coefficients"; "times"; or "positions", for a curve whose times were not given
    level: float | None = None  # of the estimator's own limits, if it says

    def by_cause(self, values: np.ndarray) -> np.ndarray:
        """Rearrange (replicates, *truth.shape) as (replicates, causes, terms)."""
        if self.axes == "coefficients":
            return values.reshape(len(values), len(self.causes), len(self.terms))
        return values.reshape(len(values), len(self.terms), len(self.causes)).swapaxes(1, 2)


class Replicate:
    """Draw one sample and apply every JAX estimator to it. Only what the measures need is returned, and so computed.

    In place of a NumPy estimator's record, it returns the sample and the keywords to call that estimator with. If it is
    given `rows`, the estimators that can take a `Sealed` sample are left to `on_padded`, whose program serves any
    smaller size too, and it returns the padded sample in their place.
    """

    def __init__(self, draw: Callable[[Array], Sample], estimators: Estimators, rows: int | None = None) -> None:
        self.draw, self.estimators, self.rows = draw, dict(estimators), rows
        self.numpy = [name for name, estimator in estimators.items() if isinstance(estimator, NumpyEstimator)]
        # Learnt from the first calls:
        self.curves: set[str] = set()
        self.levels: dict[str, float] = {}
        self.blanks: Records = {}  # each NumPy estimator's record, filled with NaN
        self.sealed: dict[str, int] = {}  # the estimators that `on_padded` applies, and the fits that each makes
        self.n_causes = self.n_covariates = 0

    def sample(self, key: Array) -> Sample:
        """The design's draw."""
        sample = with_numbers_as_inputs(self.draw, key)
        if not isinstance(sample, Sample) or sample.time.ndim != 1:
            raise DataError(f"A design's draw must return one crjax.Sample, not {type(sample).__name__}.")
        self.n_causes, self.n_covariates = sample.n_causes, sample.covariates.shape[1]
        return sample

    def __call__(self, key: Array) -> tuple[dict[str, Any], Sample | None]:
        sample, names = self.sample(key), sorted(self.estimators.keys() - self.sealed.keys())
        records = {name: self._apply(name, sample, key) for name in names}
        return records, pad(sample, self.rows) if self.rows and self.sealed else None

    def on_padded(self, key: Array, sample: Sample) -> Records:
        """The records of the estimators that can take it sealed. Any other is left out, to meet the sample itself."""
        records = {}
        for name in sorted(self.estimators.keys() - {*self.numpy}):
            with suppress(Exception, Unsealable):
                records[name] = self._apply(name, sealed := Sealed(sample), key)
                self.sealed[name] = sealed.fits
        return records

    def _apply(self, name: str, sample: Any, key: Array) -> Any:
        options = keywords(self.estimators[name], key)
        if name in self.numpy:
            return sample, options
        with naming(name, tracing=True):
            record, is_curve = self.read(name, self.estimators[name](sample, **options), jnp)
        if is_curve:
            self.curves.add(name)
        return check_record(name, record)

    def read(self, name: str, result: Any, xp: ModuleType) -> tuple[Record, bool]:
        """As `read_result`. The level of its limits is noted, if it gives one."""
        level = result.get("level") if isinstance(result, Mapping) else getattr(result, "level", None)
        if isinstance(level, float) and 0 < level < 1:
            self.levels[name] = float(level)
        return read_result(result, xp)


def read_result(result: Any, xp: ModuleType) -> tuple[Record, bool]:
    """The fields that an estimator gave, as arrays of `xp`, and whether they describe curves."""

    def part(field: str) -> Any:
        return result.get(field) if isinstance(result, Mapping) else getattr(result, field, None)

    is_curve = part("coef") is None
    given = {field: part(field) for field in _OPTIONAL} | {"estimate": part("estimate" if is_curve else "coef")}
    if isinstance(result, Estimate) and not hasattr(result.coef, "shape"):  # a statistic of `infer` that is a tree
        given |= {"estimate": ravel_pytree(result.coef)[0], "se": ravel_pytree(result.se)[0]}
    convert = np.array if xp is np else jnp.asarray  # a copy, since other software may reuse its buffers
    record = {field: convert(values, float) for field, values in given.items() if values is not None}
    if not is_curve and part("df") is not None:
        record["df"] = xp.broadcast_to(convert(part("df"), float), record["estimate"].shape)
    return record | {"status": xp.asarray(0 if part("status") is None else part("status"))}, is_curve


def check_record(name: str, record: Record) -> Record:
    """The record as a study keeps it, or a `DataError`."""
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

    found = {}
    for name in replicate.estimators:
        shape, is_curve = shapes[name]["estimate"].shape, name in replicate.curves
        if is_curve and name not in truth:
            raise DataError(f"Estimator {name!r} gives curves. Give truth={{{name!r}: design.curves(profile, times)}}.")
        values = as_numbers(f"The truth for {name!r}", truth.get(name, design.truth))
        if values.shape != shape:
            raise DataError(
                f"Estimator {name!r} gives an estimate of shape {shape}, but its truth has shape {values.shape}. "
                f"Give truth={{{name!r}: ...}} of the estimate's shape."
            )
        if is_curve:
            found[name] = _curve_target(name, values, times.get(name), causes)
        else:
            rows = _labels(causes, len(values), first=1) if values.ndim == 2 else [ALL]
            found[name] = Target(values, rows, _labels(terms, np.atleast_1d(values).shape[-1], first=0), "coefficients")
    return {name: target._replace(level=replicate.levels.get(name)) for name, target in found.items()}


def _names(what: str, given: Sequence[str] | None, default: Sequence[Any]) -> list[Any]:
    if given is not None and len(given) != len(default):
        raise DataError(f"The design names {len(given)} {what}, but its samples have {len(default)}.")
    return list(default if given is None else given)


def _labels(names: list[Any], count: int, *, first: int) -> list[Any]:
    """The names if there is one for each of `count` places, and otherwise numbers."""
    return names if len(names) == count else list(range(first, first + count))


def _curve_target(name: str, truth: np.ndarray, times: Any, all_causes: list[Any]) -> Target:
    count = len(np.atleast_1d(truth))
    columns = truth.size // count
    causes = [ALL] if columns == 1 < len(all_causes) else _labels(all_causes, columns, first=1)
    if times is None:
        return Target(truth, causes, list(range(count)), "positions")
    times = as_numbers("times", times).reshape(-1)
    if len(times) != count or not np.isfinite(times).all() or not (np.diff(times) > 0).all():
        raise DataError(f"times must be the {count} increasing times of {name!r}, not {times.tolist()}.")
    return Target(truth, causes, times.tolist(), "times")
