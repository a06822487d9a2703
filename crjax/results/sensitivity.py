"""How far a doubly robust fit's conclusions depend on causes being missing at random."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.errors import DataError
from crjax.results.analysis import Analysis


def refits(
    analysis: Analysis, cause: Any, deltas: Any, results: Callable[[Analysis], pd.DataFrame]
) -> tuple[pd.DataFrame, Callable[[float], pd.DataFrame]]:
    """`results` at each departure Δ, stacked with a column `delta`, and the function that gives them at any other."""
    if analysis.method != "dr":
        raise DataError(f"sensitivity needs a fit with method='dr', and this one has {analysis.method!r}.")
    direction = np.eye(len(analysis.data.causes))[analysis.data.cause_index(cause)]
    values = pd.to_numeric(pd.Series(np.ravel(deltas)), errors="coerce").to_numpy(float)
    if not values.size or not np.isfinite(values).all():
        raise DataError(f"deltas must be one or more finite log odds ratios, such as [-1, 0, 1], not {deltas!r}.")

    @cache
    def at(delta: float) -> pd.DataFrame:
        return results(analysis.tilted(delta * direction))

    stacked = pd.concat([at(delta).assign(delta=delta) for delta in values], ignore_index=True)
    return stacked[["delta", *stacked.columns[:-1]]], at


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
