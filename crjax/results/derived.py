"""Any smooth function of a fit's coefficients and curves, with its standard errors by the delta method."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from math import prod
from typing import Annotated, Any, TypedDict, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from crjax.core.curves.combinations import merged
from crjax.core.documentation import Default, described
from crjax.core.documentation.arguments import FORECAST_ARGUMENTS, RESULT_ARGUMENTS
from crjax.core.errors import DataError, warn
from crjax.files.cells import choices, listing
from crjax.results import wald
from crjax.results.curves import predictions
from crjax.results.curves.schedules import Schedule
from crjax.results.findings import Findings
from crjax.results.forecasts.forecast import Forecast
from crjax.results.pooling import rubin
from crjax.runtime.derived import Operand, delta_method
from crjax.runtime.settings import own_settings

_SCALES = ("linear", "log", "logit")


class _CurveOptions(TypedDict, total=False):
    """The keywords of `Fit.predict` that choose a curve, as opposed to its limits."""

    monotone: Annotated[bool | str, Default(True)]
    bandwidth: float | None
    given: float | str | None
    ahead: Any
    combine: Mapping[Any, Any] | None
    without: Any


class Results:
    """A fit's coefficients, curves and forecasts, as JAX arrays for the function that is passed to `Fit.derive`.

    That function is called several times, to differentiate it, so it must ask for the same things each time.

    Example:
        >>> import crjax
        >>> table = {"t": [1, 2, 3, 4, 5, 6], "c": [1, 2, 1, 0, 2, 1], "z": [1, 0, 1, 0, 1, 0]}
        >>> fit = crjax.additive(table, crjax.Outcome("t", "c"), "z")
        >>> fit.derive(lambda results: results.coef(1, "z") - results.coef(2, "z")).columns.tolist()
        ['estimate', 'se', 'lower', 'upper']
    """

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        # The user's function is called in two ways. The first call records each request: its operands, and the
        # function that assembles the answer from their values. Later calls replay those requests, in the same order,
        # with the values at which the function is being differentiated or refitted.
        self._requests = list[tuple[list[Operand], Any]]()
        self._replay: Any = None

    def _answer(self, find: Callable[[], tuple[list[Operand], Any]]) -> Any:
        """Record a request and answer it from the fit, or else answer it with the next values to replay.

        `find` gives the request's operands, and the function that assembles the answer from their values.
        """
        if self._replay is None:
            self._requests.append(find())
            operands, assemble = self._requests[-1]
            return assemble([jnp.asarray(operand.value) for operand in operands])
        assemble, values = next(self._replay)
        return assemble(values)

    def _replaying(self, values: list[Any]) -> "Results":
        """Results that answer the recorded requests with these values, of which there is one for each operand."""
        replayed = Results(self._findings)
        remaining = iter(values)
        replayed._replay = iter(
            [(assemble, [next(remaining) for _ in operands]) for operands, assemble in self._requests]
        )
        return replayed

    def coef(self, cause: Any, term: str) -> Any:
        """One coefficient, as in that line of `Fit.summary`.

        Args:
            cause: the cause's label. An effect that all causes share may be asked of any cause, or of "(all)".
            term: the term's name, as the summary spells it.

        Returns:
            The estimate, as a scalar.
        """

        def find() -> tuple[list[Operand], Any]:
            analysis = self._findings.analysis
            value, index = self._findings.coefficients.find(analysis, cause, term)
            return [Operand.coefficient(analysis.solved, value, index)], lambda values: values[0][0, 0]

        return self._answer(find)

    @described(RESULT_ARGUMENTS)
    def predict(self, kind: str, newdata: Any = None, times: Any = None, **options: Unpack[_CurveOptions]) -> Any:
        """The estimates of some curves, as `Fit.predict` gives them.

        Each time and cause of each profile takes a pass over the data, so ask only for the times that you need.

        Returns:
            An array of profiles × times × causes. Survival and the restricted mean have one column, for all causes.
        """
        if unused := options.keys() - _CurveOptions.__annotations__.keys():
            raise DataError(f"Within derive, predict gives the curves alone, and cannot use {listing(sorted(unused))}.")

        def find() -> tuple[list[Operand], Any]:
            analysis = self._findings.analysis
            keywords: dict[str, Any] = dict(options)
            when = Schedule.read(times, keywords.pop("ahead", None), keywords.pop("given", None))
            request = analysis.request(kind, given=when.given, **keywords)
            profiles = [profile for _, profile in predictions.find_profiles(analysis, newdata, when.column)]
            curve_times = analysis.data.tied(predictions.scheduled(analysis, request, when, profiles, with_se=False)[0])
            lines = zip(np.broadcast_to(curve_times, (len(profiles), curve_times.shape[-1])), profiles, strict=True)
            operands = [Operand.curve(analysis.solved, replace(request, columns=None), *line) for line in lines]
            return operands, lambda values: merged(request.columns, kind, jnp.stack(values))

        return self._answer(find)

    @described(FORECAST_ARGUMENTS, RESULT_ARGUMENTS)
    def forecast(
        self, ahead: Any, newdata: Any = None, *, given: Any = None, combine: Any = None, without: Any = None
    ) -> Any:
        """The expected numbers of failures to come among some units, as `Fit.forecast` gives them.

        Returns:
            An array of horizons × causes, with a last column for all causes together.
        """

        def find() -> tuple[list[Operand], Any]:
            forecast = Forecast.read(self._findings.analysis, ahead, newdata, given, combine=combine, without=without)
            return forecast.operands(), lambda values: jnp.vstack(values) @ forecast.matrix.T

        return self._answer(find)


def _flattened(answer: Any) -> Any:
    """All the numbers that the user's function returned, as one vector."""
    arrays = answer.values() if isinstance(answer, Mapping) else [answer]
    return jnp.concatenate([jnp.asarray(values, float).ravel() for values in arrays])


def _index(answer: Any) -> pd.Index:
    """A label for each number: its position in an array, or its key and its position in that key's flattened array."""
    if not isinstance(answer, Mapping):
        shape = jnp.asarray(answer).shape
        return pd.MultiIndex.from_product(list(map(range, shape))) if len(shape) > 1 else pd.RangeIndex(prod(shape))
    if not any(jnp.asarray(values).ndim for values in answer.values()):
        return pd.Index(list(answer), name="name", tupleize_cols=False)
    lines = [(name, position) for name, values in answer.items() for position in range(jnp.asarray(values).size)]
    return pd.MultiIndex.from_tuples(lines, names=["name", "place"])


def _nulls(null: Any, answer: Any, scale: str) -> np.ndarray:
    """The null value for each number that the user's function returned, checked against the scale's range."""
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
    """The estimates, standard errors, limits and tests of `function(results)`, as `Fit.derive` gives them."""
    if not isinstance(scale, str) or scale not in _SCALES:
        raise DataError(f"There is no scale {scale!r}. {choices(scale, _SCALES, 'scales')}")
    if not callable(function):
        raise DataError("derive takes a function of the results, such as lambda results: results.coef('a', 'age').")
    frames, nulls = zip(
        *findings.over_tables(lambda table: _of_table(table, function, scale, null, level)), strict=True
    )
    return rubin.pooled_frame(frames, level, findings.analysis.variance.df, scale=scale, null=nulls[0])


def _of_table(findings: Findings, function: Any, scale: str, null: Any, level: float) -> tuple[pd.DataFrame, Any]:
    """The frame of `derive` for one completed table, and the null value of each of its lines."""
    analysis = findings.analysis
    results = Results(findings)
    link, inverse, low, high = wald.SCALES[scale]
    critical = wald.critical_value(level, analysis.variance.df)
    with own_settings(), np.errstate(all="ignore"):
        answer = function(results)
        try:
            estimate = np.asarray(_flattened(answer))
            index = _index(answer)
        except (TypeError, ValueError):
            raise DataError("The function must return a number, an array of numbers, or a dict of those.") from None
        if (
            not (operands := [operand for requested, _ in results._requests for operand in requested])
            or not estimate.size
        ):
            raise DataError("The function must return something that it makes from results.coef or results.predict.")
        nulls = None if null is None else _nulls(null, answer, scale)
        inside = (estimate > low) & (estimate < high)
        inverse_slope = np.where(inside, wald.inverse_link_derivative(scale, estimate), 1)

        def on_scale(values: np.ndarray) -> np.ndarray:
            """Put refits on the scale of the limits, rescaled so that the derivative at the estimate is 1."""
            return np.where(inside, link(values) * inverse_slope, values)

        def of_values(*values: Any) -> Any:
            return _flattened(function(results._replaying(list(values))))

        try:
            covariance = findings.coefficients.unlabelled
            se, near_start = delta_method(analysis.solved, analysis.variance, covariance, operands, of_values, on_scale)
        except jax.errors.JAXTypeError as cause:
            raise DataError(
                "The function cannot be differentiated. Write it with jax.numpy, in place of numpy, math and float, "
                "and with jax.numpy.where in place of if."
            ) from cause
        # A line has no limits outside the scale's range, or if a curve at its start leaves it no variance.
        centre = np.where(inside & ~(near_start & (se == 0)), link(estimate), np.nan)
        se_on_scale = se / inverse_slope
        lower, upper = inverse(centre - critical * se_on_scale), inverse(centre + critical * se_on_scale)
        columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        if nulls is not None:
            columns["z"] = (centre - link(nulls)) / se_on_scale
            columns["p"] = wald.two_sided_p(columns["z"], analysis.variance.df)
    if (outside := np.isfinite(estimate) & ~inside).any():
        warn(f"Line {listing(index[outside])} is outside the {scale} scale's range, so it has no limits.")
    if (near_start := near_start & np.isfinite(se)).any():
        warn(
            f"Line {listing(index[near_start])} uses a curve that is within about two standard errors of its start, as "
            "with four failures or fewer, so its limits may be too narrow. Those of predict and contrast allow for "
            "that."
        )
    return pd.DataFrame(columns, index), nulls
