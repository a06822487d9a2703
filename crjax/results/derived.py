"""Any function of a fit's coefficients and curves, with its errors by the chain rule."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from crjax.core.curves.combinations import merged
from crjax.core.errors import DataError, warn
from crjax.files.cells import choices, listing
from crjax.results import wald
from crjax.results.curves import predictions
from crjax.results.curves.schedules import Schedule
from crjax.results.findings import Findings
from crjax.results.forecasts.forecast import Forecast
from crjax.results.pooling import rubin
from crjax.runtime.derived import Part, delta_method
from crjax.runtime.settings import own_settings

_SCALES = ("linear", "log", "logit")


class Results:
    """What the function of `Fit.derive` is given. It notes what is asked, so as to answer again with other values."""

    def __init__(self, findings: Findings) -> None:
        self._findings, self._asked = findings, list[tuple[list[Part], Any]]()
        self._replies: Any = None

    def _answer(self, find: Callable[[], tuple[list[Part], Any]]) -> Any:
        """The values of the parts that `find` gives, put together by the function that it gives."""
        if self._replies is None:
            self._asked.append(find())
            parts, finish = self._asked[-1]
            return finish([jnp.asarray(part.value) for part in parts])
        finish, values = next(self._replies)
        return finish(values)

    def _with(self, values: list[Any]) -> "Results":
        other, each = Results(self._findings), iter(values)
        other._replies = iter([(finish, [next(each) for _ in parts]) for parts, finish in self._asked])
        return other

    def coef(self, cause: Any, term: str) -> Any:
        """The estimate in that line of `summary`. An effect that all causes share may be asked of any of them."""

        def find() -> tuple[list[Part], Any]:
            analysis = self._findings.analysis
            value, place = self._findings.coefficients.find(analysis, cause, term)
            return [Part.coefficient(analysis.solved, value, place)], lambda values: values[0][0, 0]

        return self._answer(find)

    def predict(self, kind: str, newdata: Any = None, times: Any = None, **options: Any) -> Any:
        """The estimates of `Fit.predict`, as profiles × times × causes."""
        if unused := options.keys() - {"monotone", "bandwidth", "given", "ahead", "combine", "without"}:
            raise DataError(f"Within derive, predict gives the curves alone, and cannot use {listing(sorted(unused))}.")

        def find() -> tuple[list[Part], Any]:
            analysis = self._findings.analysis
            when = Schedule.read(times, options.pop("ahead", None), options.pop("given", None))
            request = analysis.request(kind, given=when.given, **options)
            profiles = [profile for _, profile in predictions.find_profiles(analysis, newdata, when.column)]
            each = analysis.data.tied(predictions.scheduled(analysis, request, when, profiles, errors=False)[0])
            lines = zip(np.broadcast_to(each, (len(profiles), each.shape[-1])), profiles, strict=True)
            parts = [Part.curve(analysis.solved, replace(request, columns=None), *line) for line in lines]
            return parts, lambda values: merged(request.columns, kind, jnp.stack(values))

        return self._answer(find)

    def forecast(
        self, ahead: Any, newdata: Any = None, *, given: Any = None, combine: Any = None, without: Any = None
    ) -> Any:
        """The estimates of `Fit.forecast`, as horizons × causes. The last column is that of all causes."""

        def find() -> tuple[list[Part], Any]:
            asked = Forecast.read(self._findings.analysis, ahead, newdata, given, combine=combine, without=without)
            return asked.parts(), lambda values: jnp.vstack(values) @ asked.matrix.T

        return self._answer(find)


def _flat(answer: Any) -> Any:
    arrays = answer.values() if isinstance(answer, Mapping) else [answer]
    return jnp.concatenate([jnp.asarray(values, float).ravel() for values in arrays])


def _index(answer: Any) -> pd.Index:
    """A line for each number: by its places in an array, or by its key and its place in that key's flattened array."""
    if not isinstance(answer, Mapping):
        shape = jnp.asarray(answer).shape
        return pd.MultiIndex.from_product(list(map(range, shape))) if len(shape) > 1 else pd.RangeIndex(prod(shape))
    if not any(jnp.asarray(x).ndim for x in answer.values()):
        return pd.Index(list(answer), name="name", tupleize_cols=False)
    lines = [(name, place) for name, x in answer.items() for place in range(jnp.asarray(x).size)]
    return pd.MultiIndex.from_tuples(lines, names=["name", "place"])


def _nulls(null: Any, answer: Any, scale: str) -> np.ndarray:
    named = answer if isinstance(answer, Mapping) else {None: answer}
    try:
        given = {name: np.asarray(null[name] if isinstance(null, Mapping) else null, float) for name in named}
        nulls = np.hstack([np.broadcast_to(given[name], np.shape(like)).ravel() for name, like in named.items()])
    except (KeyError, TypeError, ValueError):
        raise DataError(f"null must be a number, or have the form of the function's result, not {null!r}.") from None
    low, high = wald.SCALES[scale][2:]
    if not ((nulls > low) & (nulls < high)).all():
        raise DataError(f"With scale={scale!r}, null must lie between {low:g} and {high:g}, and not be {null!r}.")
    return nulls


def derive(findings: Findings, function: Any, scale: str, null: Any, level: float) -> pd.DataFrame:
    """See `Fit.derive`."""
    if not isinstance(scale, str) or scale not in _SCALES:
        raise DataError(f"There is no scale {scale!r}. {choices(scale, _SCALES, 'scales')}")
    if not callable(function):
        raise DataError("derive takes a function of the results, such as lambda results: results.coef('a', 'age').")
    frames, nulls = zip(*findings.over_tables(lambda one: _of_table(one, function, scale, null, level)), strict=True)
    return rubin.pooled_frame(frames, level, findings.analysis.variance.df, scale=scale, null=nulls[0])


def _of_table(findings: Findings, function: Any, scale: str, null: Any, level: float) -> tuple[pd.DataFrame, Any]:
    """The results from one table, and the null of each."""
    analysis, results, (link, inverse, low, high) = findings.analysis, Results(findings), wald.SCALES[scale]
    critical = wald.critical_value(level, analysis.variance.df)
    with own_settings(), np.errstate(all="ignore"):
        answer = function(results)
        try:
            estimate, index = np.asarray(_flat(answer)), _index(answer)
        except (TypeError, ValueError):
            raise DataError("The function must return a number, an array of numbers, or a dict of those.") from None
        if not (parts := [part for own, _ in results._asked for part in own]) or not estimate.size:
            raise DataError("The function must return something that it makes from results.coef or results.predict.")
        nulls, inside = None if null is None else _nulls(null, answer, scale), (estimate > low) & (estimate < high)
        stretch = np.where(inside, wald.stretch(scale, estimate), 1)

        def on_scale(values: np.ndarray) -> np.ndarray:
            """Refits are compared on the scale of the limits. This keeps the slope of 1 at the estimate."""
            return np.where(inside, link(values) * stretch, values)

        def of_values(*values: Any) -> Any:
            return _flat(function(results._with(list(values))))

        try:
            covariance = findings.coefficients.unlabelled
            se, thin = delta_method(analysis.solved, analysis.variance, covariance, parts, of_values, on_scale)
        except jax.errors.JAXTypeError as cause:
            raise DataError(
                "The function cannot be differentiated. Write it with jax.numpy, in place of numpy, math and float, "
                "and with jax.numpy.where in place of if."
            ) from cause
        centre, error = np.where(inside & ~(thin & (se == 0)), link(estimate), np.nan), se / stretch
        lower, upper = inverse(centre - critical * error), inverse(centre + critical * error)
        columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        if nulls is not None:
            columns["z"] = (centre - link(nulls)) / error
            columns["p"] = wald.two_sided_p(columns["z"], analysis.variance.df)
    if (outside := np.isfinite(estimate) & ~inside).any():
        warn(f"Line {listing(index[outside])} is outside the {scale} scale's range, so it has no limits.")
    if (thin := thin & np.isfinite(se)).any():
        warn(
            f"Line {listing(index[thin])} uses a curve that is within about two standard errors of its start, as with "
            "four failures or fewer, so its limits may be too narrow. Those of predict and contrast allow for that."
        )
    return pd.DataFrame(columns, index), nulls
