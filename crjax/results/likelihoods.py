"""What only a true likelihood gives: ratio tests, and limits by profiling it."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from crjax.core.attribution.confusion import count_estimated_probabilities
from crjax.core.errors import DataError, FitError, warn
from crjax.core.influence import Result, Statistic
from crjax.core.model import Model, OfVariables, Solution
from crjax.core.sample import Sample
from crjax.estimators import constrained
from crjax.files.cells import listing
from crjax.results.analysis import Analysis
from crjax.results.wald import chi_square_p, critical_value
from crjax.runtime.programs import to_numpy
from crjax.runtime.settings import own_settings

_MOST_STEPS = 40  # taken outwards from the estimate, to bracket a limit
_STARTS = 3  # the most starting points from which a constrained maximum is sought

# A limit is taken to be infinite if, at the pace at which the deviance grows, the distance from the estimate would have
# to double more than this many times to reach it.
_DOUBLINGS = 100


def is_profile(analysis: Analysis, limits: Any) -> bool:
    """Whether the user's `limits` asks for a profile likelihood, which the fit must then have."""
    if not isinstance(limits, str) or limits not in ("wald", "profile"):
        raise DataError(f"limits must be 'wald' or 'profile', not {limits!r}.")
    if limits == "profile":
        require_likelihood(analysis, "Profile limits need", "Leave out limits, for Wald's.")
    return limits == "profile"


def require_likelihood(analysis: Analysis, what: str, remedy: str) -> None:
    """Refuse a fit that maximises no true likelihood, and say why."""
    if reason := _why_not(analysis):
        raise DataError(f"{what} a true likelihood, and {reason}. {remedy}")
    if not np.isfinite(to_numpy(analysis.solved.solution.diagnostics["log_likelihood"])):
        raise FitError(f"{what} the likelihood's maximum, and this fit found none. See its warnings.")


def _why_not(analysis: Analysis) -> str:
    """Why the fit has no true likelihood, in words; empty if it has one."""
    data = analysis.data
    offers = analysis.offers
    masking = analysis.masking
    if data.n_imputations:
        return "a fit that is pooled over imputations has none"
    if masking is not None and masking.kind == "diagnostic":
        return "a diagnostic masking is estimated from the data"
    shared = len(analysis.solved.model.shape(analysis.solved.sample)) == 1  # then no label bears on the effects
    if count_estimated_probabilities(analysis.solved.model) and not shared:
        return "this fit's likelihood would take a misclassification that was estimated from counts as known"
    if not offers.likelihood:
        return f"{analysis.kind.name} solves estimating equations that are not the scores of a likelihood"
    if offers.likelihood == "of shares" and data.resolved is not None and data.is_open.any():
        return "with a second stage, this fit has only the shares that its method gives the failures"
    in_doubt = data.set_sizes.max() > 1 or data.has_wrong_labels
    if offers.likelihood == "of shares" and (
        in_doubt or analysis.own_method_description or (masking and masking.entries)
    ):
        way = "Its method 'likelihood' has one" if offers.family else "cox_shared_baseline and parametric have one"
        return f"this fit has only the shares that its method gives the failures. {way}, whatever causes are missing"
    if data.weights is not None:
        return "sampling weights make this fit's likelihood a pseudo-likelihood"
    if data.cluster is not None:
        return "the rows of a cluster are not independent, as this fit's likelihood takes them to be"
    return "" if offers.bootstrap else "near the bounds of nonnegative=True its ratios are not χ²"


def _linear(model: Model, sample: Sample, state: Any, matrix: Any, target: Any) -> OfVariables:
    """The result `matrix @ coefficients - target`, which a constrained fit holds at 0."""
    return lambda at: matrix @ model.reported(state, at.parameters.coef) - target


def _reported(model: Model, sample: Sample, solution: Solution) -> Any:
    return model.reported(solution.state, solution.state.fitted.coef)


def _contrast_constraint(analysis: Analysis, contrasts: np.ndarray, target: Any = 0.0) -> Result:
    """The constraint that some contrasts of the model's parameters equal `target`."""
    solved = analysis.solved
    matrix = np.zeros((len(contrasts), solved.solution.state.fitted.coef.size))
    matrix[:, solved.unpadded_indices(matrix.shape[1])] = contrasts
    return Statistic.by(_linear, matrix, np.float64(target))


def _maximise(analysis: Analysis, constraint: Result, start: Any = None) -> constrained.Constrained:
    """Maximise the likelihood under a constraint, from the coefficients `start` or else from the fit's."""
    start = to_numpy(analysis.solved.solution.state.fitted.coef) if start is None else start
    with own_settings():
        return to_numpy(analysis.solved.run(constrained.maximise, constraint, start, heavy=True))


def _natural_steps(analysis: Analysis, variances: np.ndarray) -> np.ndarray:
    """A natural step for each parameter: its standard error or, if it has none, 1 over the range of its term."""
    data = analysis.data
    ranges = dict(zip(data.terms, np.ptp(data.covariates, axis=0), strict=True))
    across = np.array([1 / (ranges.get(term) or 1) for _, term in analysis.kind.labels(data)])
    return np.sqrt(np.where(variances > 0, variances, across**2))


def ratio_test(analysis: Analysis, contrasts: np.ndarray, variances: np.ndarray) -> dict[str, float]:
    """The likelihood ratio test that some contrasts of the model's parameters are all 0."""
    scales = np.abs(contrasts) @ _natural_steps(analysis, variances)
    statistic = float(_maximise(analysis, _contrast_constraint(analysis, contrasts / scales[:, None])).deviance)
    if np.isnan(statistic):
        raise FitError("The likelihood's maximum under this hypothesis could not be found. Use the Wald test.")
    df = int(np.linalg.matrix_rank(contrasts))
    return {"statistic": statistic, "df": df, "p": chi_square_p(statistic, df)}


def profile_limit(
    analysis: Analysis, constraint_at: Callable[[float], Result], estimate: float, step: float, level: float
) -> float:
    """The value, on the side of the `estimate` that `step` points to, at which the deviance is χ²'s quantile.

    `constraint_at(value)` is the constraint that the quantity has that value, and `step` is about its standard error.
    The limit is infinite if the deviance levels off first, and NaN if the search fails.
    """
    from scipy.optimize import brentq  # slow to import

    critical = critical_value(level)
    # For each distance from the estimate, in steps: the deviance's square root, and the coefficients that give it.
    profiled: dict[float, Any] = {0.0: (0.0, None)}

    def excess(distance: float) -> float:
        """How far the deviance's square root is above the critical value, at this distance; NaN if the search fails."""
        # Along an infinite coefficient the steps are rounding errors, so a search may fail from one start alone.
        for near in sorted(profiled, key=lambda other: abs(other - distance))[:_STARTS]:
            if distance not in profiled:
                maximum = _maximise(analysis, constraint_at(estimate + distance * step), profiled[near][1])
                if not np.isnan(maximum.deviance):
                    profiled[distance] = float(np.sqrt(maximum.deviance)), maximum.coef
        return profiled[distance][0] - critical if distance in profiled else np.nan

    def has_levelled_off(inner: float, outer: float) -> bool:
        """Whether the deviance grows too slowly between two distances ever to reach the critical value.

        Near an infinite estimate the deviance is level too, but there it grows quickly for its size.
        """
        root = profiled[outer][0]
        pace = (excess(outer) - excess(inner)) / np.log2(outer / inner)
        return _DOUBLINGS * pace < min(root, critical - root) if root > 0.01 else outer > 1e3

    inner, stride = 0.0, 1.05 * critical
    for _ in range(_MOST_STEPS):
        outer = inner + stride
        if np.isnan(beyond := excess(outer)):
            stride /= 4
        elif beyond >= 0:
            try:
                return estimate + step * brentq(excess, inner, outer, xtol=1e-7)
            except ValueError:  # a constrained search within the bracket failed
                break
        elif inner and has_levelled_off(inner, outer):
            return np.copysign(np.inf, step)
        else:
            inner, stride = outer, min(outer, 4 * stride)
    return np.nan


def warn_of_failures(names: Iterable[Any]) -> None:
    """Say which quantities have an estimate, but lack a limit."""
    if names := list(names):
        warn(f"The search for a profile limit failed for {listing(names)}, so it is NaN. The data say little there.")


def coefficient_limits(analysis: Analysis, estimates: np.ndarray, variances: np.ndarray, level: float) -> np.ndarray:
    """The profile limits of each of the model's parameters. An infinite estimate is its own limit on that side."""
    steps = _natural_steps(analysis, variances)
    limits = np.full((len(estimates), 2), np.nan)
    # The search starts from where the solver stopped, which is finite even if the estimate is not.
    stopped = analysis.call(_reported)
    stopped = stopped[analysis.solved.unpadded_indices(len(stopped))]

    def constraint_at(index: int, value: float) -> Result:
        return _contrast_constraint(analysis, np.eye(len(steps))[index, None] / steps[index], value / steps[index])

    for index in np.flatnonzero(~np.isnan(estimates)).tolist():
        for side, sign in enumerate((-1, 1)):
            if estimates[index] == sign * np.inf:
                limits[index, side] = estimates[index]
            else:
                step = sign * steps[index]
                limits[index, side] = profile_limit(
                    analysis, partial(constraint_at, index), stopped[index], step, level
                )
    failed = np.isnan(limits).any(axis=1) & ~np.isnan(estimates)
    warn_of_failures(label for label, lacks in zip(analysis.kind.labels(analysis.data), failed, strict=True) if lacks)
    return limits


def with_log_limits(
    analysis: Analysis, frame: Any, constraints: Iterable[Any], level: float, endless: Any = False
) -> Any:
    """A table of positive quantities, with profile limits in place of the delta method's.

    For each line, `constraints` has a function from a value to the constraint that the quantity's logarithm has that
    value. The lines that are `endless` are known to have no upper limit.
    """
    limits = frame[["lower", "upper"]].to_numpy(copy=True)
    lines = zip(constraints, frame["estimate"], frame["se"], np.broadcast_to(endless, len(frame)), strict=True)
    for line, (constraint_at, estimate, se, has_no_end) in enumerate(lines):
        if np.isfinite(estimate) and se > 0:
            search = partial(profile_limit, analysis, constraint_at, np.log(estimate))
            step = min(se / estimate, 1)
            with np.errstate(over="ignore"):
                limits[line] = np.exp([search(-step, level), np.inf if has_no_end else search(step, level)])
    failed = np.isnan(limits).any(axis=1) & np.isfinite(frame["estimate"])
    names = frame.loc[failed, ["cause", "quantity" if "quantity" in frame else "probability"]]
    warn_of_failures(names.itertuples(index=False, name=None))
    return frame.assign(lower=limits[:, 0], upper=limits[:, 1])
