"""The expected failures among some units, with their errors."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crjax.core.arrays import standard_error
from crjax.core.curves.limits import curve_limits, nearness
from crjax.core.errors import warn
from crjax.core.model import Edges
from crjax.estimators.kinds import ALL_CAUSES
from crjax.files.cells import listing
from crjax.results.analysis import Analysis
from crjax.results.forecasts.count_limits import count_limits
from crjax.results.forecasts.units import outlook, read_fleet
from crjax.results.wald import critical_value
from crjax.runtime.derived import Part
from crjax.runtime.fleets import Outlook
from crjax.runtime.route import Route
from crjax.runtime.settings import own_settings


class Forecast(NamedTuple):
    """The arguments of `Fit.forecast`, read."""

    analysis: Analysis
    ahead: np.ndarray
    outlook: Outlook

    @classmethod
    def read(cls, analysis: Analysis, ahead: Any, newdata: Any, given: Any, **options: Any) -> "Forecast":
        """`options` are `level`, `combine` and `without`."""
        ahead, units = analysis.data.read_times(ahead, "ahead"), read_fleet(analysis.data, newdata, given)
        return cls(analysis, ahead, outlook(analysis, units, ahead, **options))

    @property
    def causes(self) -> list[str]:
        return [*self.analysis.columns(self.outlook.request).values(), ALL_CAUSES]

    @property
    def size(self) -> int:
        """The number of units."""
        return round(self.outlook.units.counts.sum())

    @property
    def matrix(self) -> np.ndarray:
        """(columns, m): which of the model's causes each of `causes` adds up."""
        every = range(self.analysis.solved.sample.n_causes)
        columns = self.outlook.request.columns or [(j,) for j in range(len(self.analysis.data.causes))]
        return np.array([np.isin(every, own) for own in (*columns, every)], float)

    def _chances(self) -> np.ndarray:
        """(horizons, m, units), with a warning if any is not known."""
        chances = np.moveaxis(self.outlook.chances(), 0, 2)
        if (removed := self.outlook.request.removed) is not None:
            chances[:, removed] = 0
        self._warn_of_gaps(np.isnan(chances).any(axis=1))
        return chances

    def parts(self) -> list[Part]:
        """For `derive`: the model's causes at each horizon."""
        values = (self._chances() @ self.outlook.units.counts)[:, None]
        each = zip(values, self.outlook.results(), strict=True)
        return [Part(value, np.isfinite(value), result, [(slice(1), result)]) for value, result in each]

    def frame(self) -> pd.DataFrame:
        """See `Fit.forecast`."""
        analysis, counts, level = self.analysis, self.outlook.units.counts, self.outlook.request.level
        with own_settings(), np.errstate(all="ignore"):
            mean, squares = np.empty((2, len(self.ahead), len(self.matrix)))
            for place, chances in enumerate(self._chances()):
                each = np.stack([chances[members > 0].sum(axis=0) for members in self.matrix])
                mean[place], squares[place] = (each @ counts).clip(0, self.size), each.clip(0, 1) ** 2 @ counts
            se = self._standard_errors(mean)
            limits = partial(self._limits, mean, se, self._edges(mean, se))
            lower, upper = limits(critical_value(level, analysis.variance.df))
            count = count_limits(mean, squares, self.size, lambda z: limits(z * self.outlook.request.widening), level)
        if analysis.data.cluster is not None:
            warn(
                "The limits for the count take the units to fail independently. If those of a cluster tend to fail "
                "together, these are too narrow. The limits for the expected number do allow for the clusters."
            )
        columns = {
            "estimate": mean,
            "se": se,
            "lower": lower,
            "upper": upper,
            "count_lower": count[0],
            "count_upper": count[1],
        }
        keys = {
            "cause": pd.Series(np.repeat(self.causes, len(self.ahead)), dtype=str),
            "ahead": np.tile(self.ahead, len(self.causes)),
        }
        return pd.DataFrame(keys | {name: values.T.ravel() for name, values in columns.items()})

    def _standard_errors(self, mean: np.ndarray) -> np.ndarray:
        analysis, se = self.analysis, np.full_like(mean, np.nan)
        if len(wanted := np.flatnonzero(np.isfinite(mean).any(axis=1))):
            route, results = Route.of_estimates(analysis.solved, analysis.variance), self.outlook.results()
            batches = [[results[place]] for place in wanted]
            _, variance = route.in_batches(batches, lambda _: self.matrix, large=self.outlook.is_large)
            se[wanted] = standard_error(variance)
        if analysis.offers.family:  # a cause whose rate tends to 0 has no limits, as its curves have none
            return np.where((mean > 0) | (self.ahead[:, None] == 0), se, np.nan)
        return np.where(mean == 0, np.nan_to_num(se), np.where(np.isnan(mean), np.nan, se))

    def _limits(self, mean: np.ndarray, se: np.ndarray, edges: Edges | None, critical: Any) -> tuple[Any, Any]:
        """Those of the share of the units that fail, as for any incidence."""
        shares = mean / self.size, se / self.size
        lower, upper = curve_limits("incidence", 1, self.outlook.request.level, edges, *shares, critical, False)
        return lower * self.size, upper * self.size

    def _edges(self, mean: np.ndarray, se: np.ndarray) -> Edges | None:
        """For a forecast that rests on few failures: about how far one more would move the share that fail.

        A failure at time u adds N(u)/Y(u), where N of the units are then of that age and Y of the subjects at risk.
        """
        data, units = self.analysis.data, self.outlook.units
        if self.analysis.offers.family or not (nearness("incidence", 1, mean, se) > 0).any():
            return None
        heads, steps = data.head_counts * data.kept, np.zeros((len(self.ahead), 1))
        for place, until in enumerate(self.outlook.until.T):
            ages = np.linspace(max(units.given.min(), 0), until.max(), 513)[1::2]
            fleet = _spanning(units.given, until, units.counts, ages)
            at_risk = _spanning(0 * data.time if data.entry is None else data.entry, data.time, heads, ages)
            steps[place] = (fleet**2 / np.maximum(at_risk, 1)).sum() / max(fleet.sum(), 1) / self.size
        known = np.append(
            (heads @ (data.set_sizes > 0) + 1) / (heads @ (data.set_sizes == 1) + 1) * np.ones(len(self.causes) - 1), 1
        )
        step: Any = steps * known
        return Edges(step, step, 0 * step, 0 * step)

    def _warn_of_gaps(self, lacking: np.ndarray) -> None:
        """Say why a horizon is NaN, from the units that lack a chance at each; and if any is younger than the data."""
        analysis, data, units = self.analysis, self.analysis.data, self.outlook.units
        if len(horizons := np.flatnonzero(lacking.any(axis=1))):
            first, reason = horizons[self.ahead[horizons].argmin()], "the fit has an infinite or undefined effect."
            if not analysis.offers.family:
                reason = (
                    "they would pass the end of follow-up for subjects like them, which is "
                    f"{data.time[data.kept].max():g} at the latest, or the fit has too little data for them. Fit "
                    "crjax.parametric, which can extrapolate, or give the younger units alone as newdata."
                )
            warn(
                f"The forecast is NaN at ahead = {listing(self.ahead[horizons].tolist())}. At {self.ahead[first]:g}, "
                f"{units.counts @ lacking[first]:,.0f} of the {self.size:,} units have no prediction, as {reason}"
            )
        early = np.maximum(units.given, 0) < data.clock.start
        if early.any() and not analysis.offers.family:
            warn(
                f"{units.counts @ early:,.0f} of the units are younger than the first entry, at {data.clock.start:g}. "
                "Their failures before that age are not counted. crjax.parametric can extrapolate to them."
            )


def _spanning(starts: np.ndarray, ends: np.ndarray, counts: np.ndarray, times: np.ndarray) -> np.ndarray:
    """How many of some spans (start, end] hold each of some sorted times."""
    begun, ended = (np.bincount(np.searchsorted(times, x, "right"), counts, len(times) + 1) for x in (starts, ends))
    return np.cumsum(begun - ended)[:-1]
