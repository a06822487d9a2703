"""How far a doubly robust fit's conclusions depend on causes being missing at random."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.errors import DataError
from crjax.results import predictions
from crjax.results.analysis import Analysis
from crjax.results.coefficients import Coefficients

# Results follow a logistic curve in Δ, which is nearly straight between these.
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
    between: bool = False,
) -> pd.DataFrame:
    """See `Fit.sensitivity`. With `between`, the deltas are sorted, with enough others among them to join up."""
    of_curve = kind is not None or not analysis.kind.labels(analysis.data)
    if of_curve:
        request = analysis.request(kind or "incidence", level=level)
        times = predictions.round_times(analysis.data) if times is None else times
    elif newdata is not None or times is not None:
        raise DataError("newdata and times are for the sensitivity of a curve. Name its kind too.")
    if analysis.method != "dr":
        raise DataError(f"sensitivity needs a fit with method='dr', and this one has {analysis.method!r}.")
    direction = np.eye(len(analysis.data.causes))[analysis.data.cause_index(cause)]
    given = values = read_deltas(deltas)
    if between:
        values = np.union1d(given, _CLOSE_DELTAS.clip(given.min(), given.max()))

    @cache
    def at(delta: float) -> pd.DataFrame:
        tilted = analysis.tilted(delta * direction)
        if of_curve:
            return predictions.predict(tilted, request, newdata, times)
        return Coefficients.of(tilted, tilted.estimate()).table(level).reset_index()

    frame = pd.concat([at(delta).assign(delta=delta) for delta in values], ignore_index=True)
    frame = frame[["delta", *frame.columns[:-1]]]
    return frame if of_curve else frame.assign(tipping_point=np.tile(tipping_points(given, at), len(values)))


def read_deltas(deltas: Any) -> np.ndarray:
    """The user's departures from MAR as an array."""
    values = pd.to_numeric(pd.Series(np.ravel(deltas)), errors="coerce").to_numpy(float)
    if not values.size or not np.isfinite(values).all():
        raise DataError(f"deltas must be one or more finite log odds ratios, such as [-1, 0, 1], not {deltas!r}.")
    return values


def tipping_points(deltas: np.ndarray, at: Callable[[float], pd.DataFrame]) -> np.ndarray:
    """For each row of the results, the Δ nearest to 0 at which its interval includes 0; NaN if none within `deltas`."""
    from scipy.optimize import brentq  # slow to import

    def clearance(delta: float, row: int) -> float:
        """How far the interval is from 0, on the side where it lies under MAR."""
        return at(delta)["lower"].iloc[row] if at(0.0)["estimate"].iloc[row] > 0 else -at(delta)["upper"].iloc[row]

    def tipping_point(row: int) -> float:
        if not clearance(0.0, row) > 0:
            return 0.0 if clearance(0.0, row) <= 0 else np.nan
        found = []
        for outwards in (np.unique(deltas[deltas > 0]), np.unique(deltas[deltas < 0])[::-1]):
            for inner, outer in zip([0.0, *outwards], outwards, strict=False):
                if clearance(outer, row) <= 0:
                    found.append(brentq(clearance, inner, outer, args=(row,), xtol=1e-6))
                    break
        return min(found, key=abs, default=np.nan)

    return np.array([tipping_point(row) for row in range(len(at(0.0)))])
