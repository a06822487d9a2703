"""How far a fit's conclusions depend on causes being missing at random."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.errors import DataError
from crjax.results.analysis import Analysis
from crjax.results.coefficients import Coefficients
from crjax.results.curves import predictions
from crjax.results.curves.schedules import Schedule
from crjax.runtime.threads import together
from crjax.tables import Prepared
from crjax.tables.columns import finite_numbers

# The values of Δ that are filled in for a figure. Results follow a logistic curve in Δ, which is nearly straight
# between these.
_CLOSE_DELTAS = np.union1d(np.arange(-16, 17) / 4, np.arange(-12, 13))


def sensitivity(
    analysis: Analysis,
    cause: Any,
    deltas: Any,
    *,
    level: float,
    kind: str | None = None,
    newdata: Any = None,
    times: Any = None,
    against: Any = None,
    scale: str = "difference",
    given: Any = None,
    ahead: Any = None,
    combine: Any = None,
    without: Any = None,
    where: Any = None,
    rows: np.ndarray | None = None,
    between: bool = False,
    tipping: bool = True,
) -> pd.DataFrame:
    """The coefficients or a curve under each departure Δ from MAR, as `Fit.sensitivity` gives them.

    `rows` can take the place of `where`, as a mask over the rows that were used. With `between`, the deltas are sorted
    and filled in, closely enough for a line to join them. `tipping` adds the tipping points, where there are any.
    """
    of_curve = kind is not None or not analysis.kind.labels(analysis.data)
    if of_curve:
        when = Schedule.read(times, ahead, given)
        causes = {"combine": combine, "without": without}
        request = analysis.request(kind or "incidence", level=level, scale=scale, given=when.given, **causes)
        when = when.by_default(predictions.round_times(analysis.data, request.given))
    elif scale != "difference" or any(
        option is not None for option in (newdata, times, against, given, ahead, combine, without)
    ):
        raise DataError(
            "newdata, times, against, scale, given, ahead, combine and without are for the sensitivity of a curve. "
            "Name its kind too."
        )
    if analysis.method not in ("dr", "impute"):
        raise DataError(
            f"sensitivity needs a fit with method='dr' or 'impute', and this one has {analysis.method!r}. "
            "Fit the model again with one of those."
        )
    direction = np.eye(len(analysis.data.causes))[analysis.data.cause_index(cause)]
    rows = rows if where is None else _chosen_rows(analysis.data, where)
    if rows is not None:
        direction = rows.take(analysis.solved.sample.order, mode="clip")[:, None] * direction
    requested = values = read_deltas(deltas)
    if between:
        values = np.union1d(requested, _CLOSE_DELTAS.clip(requested.min(), requested.max()))

    @cache
    def results_at(delta: float) -> pd.DataFrame:
        # At Δ = 0 the fit itself serves, except for a curve with a tilt for each row. Such a tilt needs other programs,
        # and a curve's are too slow to compile twice.
        tilted = analysis.tilted(delta * direction) if delta or (of_curve and rows is not None) else analysis
        if of_curve:
            return predictions.predict_or_contrast(tilted, request, newdata, against, when)
        by_table = tilted.over_tables(lambda table: Coefficients.of(table, table.estimate()))
        return Coefficients.pooled(by_table).table(level).reset_index()

    run_together = partial(together, analysis.solved.sample)
    frames = run_together(partial(results_at, delta) for delta in values)
    frame = pd.concat([part.assign(delta=delta) for part, delta in zip(frames, values, strict=True)], ignore_index=True)
    frame = frame[["delta", *frame.columns[:-1]]]
    if not tipping or (of_curve and against is None):
        return frame
    points = run_together(
        partial(tipping_point, requested, results_at, float(scale == "ratio"), row)
        for row in range(len(results_at(0.0)))
    )
    return frame.assign(tipping_point=np.tile(points, len(values)))


def _chosen_rows(data: Prepared, where: Any) -> np.ndarray:
    """The user's `where`, which is a mask over their whole table, as a mask over the rows that were used."""
    table = data._rows
    if data.n_imputations and not isinstance(where, pd.Series) and np.shape(where) == (table.frame.index.nunique(),):
        where = pd.Series(where, table.frame.index.unique())  # rows with counts were written out, under their labels
    if isinstance(where, pd.Series) and not where.index.equals(table.frame.index):
        aligned = where.index.is_unique and (table.frame.index.is_unique or bool(data.n_imputations))
        where = where.reindex(table.frame.index) if aligned else None
    values = np.asarray(where)
    if values.shape != (len(table.frame),):
        raise DataError(
            f"where must be true or false for each of the fitted table's {len(table.frame):,} rows, as "
            "table['arm'] == 'treated' is."
        )
    used = pd.Series(values if table.positions is None else values[table.positions])
    table.refuse(~used.isin([True, False]).to_numpy(), "where is neither true nor false", "Make it one or the other.")
    return used.to_numpy(bool)


def read_deltas(deltas: Any) -> np.ndarray:
    """The user's departures from MAR as an array."""
    return finite_numbers(deltas, "deltas must be one or more finite log odds ratios, such as [-1, 0, 1]")


def tipping_point(deltas: np.ndarray, results_at: Callable[[float], pd.DataFrame], null: float, row: int) -> float:
    """The Δ nearest to 0 at which the interval in one line of the results includes `null`; NaN if none in `deltas`."""

    def clearance(delta: float) -> float:
        """How far the interval is from `null`, on the side where it lies under MAR; negative once it has got there."""
        return results_at(delta)["lower"].iloc[row] - null if above else null - results_at(delta)["upper"].iloc[row]

    above = results_at(0.0)["estimate"].iloc[row] > null
    crossings = []
    if not clearance(0.0) > 0:
        return 0.0 if clearance(0.0) <= 0 else np.nan
    for outwards in (np.unique(deltas[deltas > 0]), np.unique(deltas[deltas < 0])[::-1]):
        for inner, outer in zip([0.0, *outwards], outwards, strict=False):
            if clearance(outer) <= 0:
                from scipy.optimize import brentq  # slow to import

                crossings.append(brentq(clearance, inner, outer, xtol=1e-6))
                break
    return min(crossings, key=abs, default=np.nan)
