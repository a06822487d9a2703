"""The expected failures among some units, with their errors."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crjax.core.arrays import standard_error
from crjax.core.curves.limits import curve_limits
from crjax.core.errors import DataError, warn
from crjax.estimators.kinds import ALL_CAUSES
from crjax.files.cells import listing
from crjax.results.analysis import Analysis
from crjax.results.forecasts.count_limits import count_limits
from crjax.results.forecasts.few_failures import Kinds, thin_kinds
from crjax.results.forecasts.units import outlook, read_fleet
from crjax.results.pooling import rubin
from crjax.results.wald import critical_value
from crjax.runtime.derived import Part
from crjax.runtime.fleets import Outlook
from crjax.runtime.route import Route
from crjax.runtime.settings import own_settings


class Forecast(NamedTuple):
    """The arguments of `Fit.forecast`, read."""

    analysis: Analysis
    ahead: np.ndarray
    outlook: Outlook  # of the first table, if there are several
    outlooks: dict[Analysis, Outlook]

    @classmethod
    def read(cls, analysis: Analysis, ahead: Any, newdata: Any, given: Any, **options: Any) -> "Forecast":
        """`options` are `level`, `combine` and `without`."""
        ahead = analysis.data.read_times(ahead, "ahead")
        each = analysis.over_tables(lambda one: outlook(one, read_fleet(one.data, newdata, given), ahead, **options))
        if ALL_CAUSES in (each[0].request.names or ()):
            raise DataError(f"A forecast has lines for {ALL_CAUSES!r} already. Give combine another name.")
        return cls(analysis, ahead, each[0], dict(zip(analysis.tables, each, strict=True)))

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
        frames = self.analysis.over_tables(lambda one: self._replace(analysis=one, outlook=self.outlooks[one])._frame())
        if len(frames) == 1:
            return frames[0]
        counts = ["estimate", "se", "lower", "upper", "count_lower", "count_upper"]
        shares = [frame.assign(**(frame[counts] / self.size)) for frame in frames]
        how = self.outlook.request.level, self.analysis.variance.df
        frame = rubin.pooled_frame(shares, *how, scale="log-log", top=1)
        frame[[*counts, "mcse"]] *= self.size
        return frame.assign(count_lower=frame["count_lower"].round(), count_upper=frame["count_upper"].round())

    def _frame(self) -> pd.DataFrame:
        analysis, counts, level = self.analysis, self.outlook.units.counts, self.outlook.request.level
        with own_settings(), np.errstate(all="ignore"):
            mean, squares = np.empty((2, len(self.ahead), len(self.matrix)))
            kinds, vanished = list[Kinds](), np.zeros(mean.shape, bool)
            for place, chances in enumerate(self._chances()):
                each = np.stack([chances[members > 0].sum(axis=0) for members in self.matrix])
                mean[place], squares[place] = (each @ counts).clip(0, self.size), each.clip(0, 1) ** 2 @ counts
                if not analysis.offers.family:
                    kinds.append(thin_kinds(analysis, self.outlook, self.outlook.until[:, place], each))
                elif not self.outlook.is_settled and self.ahead[place]:
                    vanished[place] = (each == 0).any(axis=1)  # a family's rate that tends to 0 gives no limits
            se = np.where(vanished, np.nan, self._standard_errors(mean))
            limits = partial(self._limits, mean, se, kinds)
            lower, upper = (limit[0] for limit in limits(np.array([critical_value(level, analysis.variance.df)])))
            count = count_limits(mean, squares, self.size, lambda z: limits(z * self.outlook.request.widening), level)
        if vanished.any():
            warn(
                "Some units have a hazard that tends to 0, as none like them has failed of that cause. The data set no "
                "limit to it, so those lines have none. Merge rare categories or causes."
            )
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
        return np.where(mean == 0, np.nan_to_num(se), np.where(np.isnan(mean), np.nan, se))

    def _limits(self, mean: np.ndarray, se: np.ndarray, kinds: list[Kinds], critical: np.ndarray) -> tuple[Any, Any]:
        """For each of some critical values: those of the share of the units that fail, as for any incidence."""
        shares, critical = (mean / self.size, se / self.size), critical.reshape(-1, 1, 1)
        lower, upper = (self.size * x for x in curve_limits("incidence", 1, None, None, *shares, critical, False))
        if kinds:
            further = np.stack([own.further_variance(critical) for own in kinds], axis=1)
            upper = np.maximum(upper, np.minimum(mean + np.sqrt((critical * se) ** 2 + further), self.size))
        return lower, upper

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
