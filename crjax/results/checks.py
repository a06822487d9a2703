"""Numbers that check the data and the model: which causes are missing, the weights, and the residuals."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from crjax.core import estimates
from crjax.core.errors import DataError
from crjax.core.model import Model, Solution
from crjax.core.numerics.sorting import invert
from crjax.core.sample import Sample
from crjax.estimators.parametric.residual_hazards import FittedRows, Hazard
from crjax.results.analysis import Analysis
from crjax.results.curves.thinning import refined, thinned
from crjax.tables import Prepared


def shares_by_period(data: Prepared, rows: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """The share of `rows` that are `marked`, in periods of follow-up that hold about equally many of them.

    There is a period for every 25 subjects, and at most 8. The result's four lines are each period's mean time, its
    share, and Wilson's lower and upper 95% limits.
    """
    time = data.time[rows]
    marked = marked[rows]
    counts = data.unweighted_counts[rows]
    periods = int(np.clip(counts.sum() // 25, 1, 8))
    edges = np.quantile(time, np.arange(1, periods) / periods, weights=counts, method="inverted_cdf")
    period = np.unique(np.searchsorted(edges, time), return_inverse=True)[1]
    size = np.bincount(period, counts)
    z = 1.96
    share = np.bincount(period, counts * marked) / size
    centre = share + z**2 / (2 * size)
    margin = z * np.sqrt(share * (1 - share) / size + (z / (2 * size)) ** 2)
    limits = np.array([centre - margin, centre + margin]) / (1 + z**2 / size)
    return np.array([np.bincount(period, counts * time) / size, share, *limits])


def _row_weights(model: Model, sample: Sample, solution: Solution) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each row's time and inverse probability weight, and whether it is a failure of known or resolved cause."""
    known = sample.known if sample.resolved is None else sample.known | (sample.resolved > 0)
    return sample.time, model.inverse_probabilities(sample, solution.state), known & (sample.weights > 0)


def inverse_weights(analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """The time and the inverse probability weight of each failure of known cause."""
    if analysis.method not in ("ipw", "dr"):
        name = (analysis.own_method_description or [analysis.method])[0]
        raise DataError(f"Only method='ipw' and 'dr' have weights to draw, and this fit has {name!r}.")
    analysis.require_one_table("The inverse probability weights")
    time, weight, known = analysis.call(_row_weights)
    return time[known], weight[known]


def residuals(analysis: Analysis, kind: str) -> pd.DataFrame:
    """The martingale or Cox–Snell residuals, with a line for each row and a column for each cause."""
    name = str(kind).lower().replace("-", "_")
    data = analysis.data
    if name not in ("martingale", "cox_snell"):
        raise DataError(f"kind must be 'martingale', 'cox_snell' or 'schoenfeld', not {kind!r}.")
    if name == "cox_snell":
        _refuse_subdistributions(analysis)
    analysis.require_one_table("Residuals")
    values = analysis.by_row(analysis.with_dropped().call(estimates.residuals)[name])[:, : len(data.causes)]
    return pd.DataFrame(values, data.index, pd.Index(data.causes, name="cause"))


def _refuse_subdistributions(analysis: Analysis) -> None:
    if analysis.offers.subdistribution:
        raise DataError("A Fine–Gray model has no Cox–Snell residuals. Check it with test_time_trend.")


def _residual_parts(model: Model, sample: Sample, solution: Solution) -> Any:
    """Each row's shares, risk-set factor and fitted cumulative hazards, in the order of the input."""
    unsort = invert(sample.order)
    return [values[unsort] for values in model.residual_parts(sample, solution.state)]


def cox_snell_hazards(analysis: Analysis) -> list[tuple[np.ndarray, np.ndarray] | None]:
    """The Nelson–Aalen cumulative hazards of the Cox–Snell residuals: summed over causes, and then for each cause.

    Each is the x and y of a step function, or None if it has no failures, or residuals that are not finite.
    """
    data = analysis.data
    m = len(analysis.data.causes)
    _refuse_subdistributions(analysis)
    analysis.require_one_table("Residuals")
    shares, exposure, residual = analysis.call(_residual_parts)
    shares = analysis.by_row(shares)
    exposure = exposure[: len(data.time)]
    residual = analysis.by_row(residual)
    failed = data.set_sizes > 0
    mass = analysis.data.kept * data.unweighted_counts * (1 if data.weights is None else data.weights)
    # A subject's residual is the sum over its rows, and its outcome is that of its last row.
    if data.subject is not None:
        order = np.argsort(-data.time, kind="stable")
        subjects, last_rows = np.unique(data.subject[order], return_index=True)
        residual = np.column_stack([np.bincount(data.subject, column)[subjects] for column in residual.T])
        shares, exposure, failed, mass = (values[order[last_rows]] for values in (shares, exposure, failed, mass))

    def of_subjects(values: np.ndarray, at_risk: Any, events: np.ndarray) -> Any:
        return _steps(Hazard.of(values, mass * at_risk, mass * events)) if np.isfinite(values).all() else None

    summed = of_subjects(residual.sum(axis=1), 1, failed)
    if not analysis.offers.family:
        return [summed, *(of_subjects(residual[:, j], exposure, shares[:, j]) for j in range(m))]
    if (fitted_rows := FittedRows.of(analysis.solved)) is None:
        return [None] * (m + 1)
    summed = _steps(*fitted_rows.hazard(range(m))) if fitted_rows.inspected.any() else summed
    return [summed, *(_steps(*fitted_rows.hazard([j])) for j in range(m))]


def has_negative_residuals(curves: list[tuple[np.ndarray, np.ndarray] | None]) -> bool:
    """Whether any of the `cox_snell_hazards` starts below 0, by more than rounding."""
    return any(steps is not None and steps[0][0] < -1e-10 for steps in curves)


def _steps(hazard: Hazard, start: float = 0) -> tuple[np.ndarray, np.ndarray] | None:
    """A cumulative hazard from `start`, as the corners of a step function, thinned for drawing; None without jumps."""
    jumps = hazard.jumps != 0
    if not jumps.any():
        return None
    x = np.append(min(start, hazard.exits[0]), hazard.exits[jumps])
    y = start + np.append(0, np.cumsum(hazard.jumps[jumps]))
    drawn = refined(x, y[:, None], np.isin(x, thinned(x)), steps=True)
    return x[drawn], y[drawn]
