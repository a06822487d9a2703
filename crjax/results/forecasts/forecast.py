"""The expected number of failures among some units, with its standard error and limits."""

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
from crjax.runtime.derived import Operand
from crjax.runtime.fleets import Outlook
from crjax.runtime.route import Route
from crjax.runtime.settings import own_settings


class Forecast(NamedTuple):
    """A forecast that has been asked for: the arguments of `Fit.forecast`, checked and encoded."""

    analysis: Analysis
    ahead: np.ndarray
    outlook: Outlook  # the units and their horizons; those of the first completed table, if there are several
    outlooks: dict[Analysis, Outlook]  # the same for each completed table

    @classmethod
    def read(cls, analysis: Analysis, ahead: Any, newdata: Any, given: Any, **options: Any) -> "Forecast":
        """Check and encode the arguments of `Fit.forecast`. The `options` are `level`, `combine` and `without`."""
        ahead = analysis.data.read_times(ahead, "ahead")
        outlooks = analysis.over_tables(
            lambda table: outlook(table, read_fleet(table.data, newdata, given), ahead, **options)
        )
        if ALL_CAUSES in (outlooks[0].request.names or ()):
            raise DataError(f"A forecast has lines for {ALL_CAUSES!r} already. Give combine another name.")
        return cls(analysis, ahead, outlooks[0], dict(zip(analysis.tables, outlooks, strict=True)))

    @property
    def causes(self) -> list[str]:
        """The name of each column of the forecast, with all causes together last."""
        return [*self.analysis.columns(self.outlook.request).values(), ALL_CAUSES]

    @property
    def size(self) -> int:
        """The number of units."""
        return round(self.outlook.units.counts.sum())

    @property
    def matrix(self) -> np.ndarray:
        """Indicators, (columns, m), of the model's causes that each of the forecast's `causes` adds up."""
        every = range(self.analysis.solved.sample.n_causes)
        columns = self.outlook.request.columns or [(j,) for j in range(len(self.analysis.data.causes))]
        return np.array([np.isin(every, members) for members in (*columns, every)], float)

    def _chances(self) -> np.ndarray:
        """Each unit's chance of each cause, (horizons, m, units), with a warning if any is not known."""
        chances = np.moveaxis(self.outlook.chances(), 0, 2)
        if (removed := self.outlook.request.removed) is not None:
            chances[:, removed] = 0
        self._warn_of_gaps(np.isnan(chances).any(axis=1))
        return chances

    def operands(self) -> list[Operand]:
        """The expected failures of the model's causes at each horizon, as operands for `derive`."""
        values = (self._chances() @ self.outlook.units.counts)[:, None]
        by_horizon = zip(values, self.outlook.results(), strict=True)
        return [Operand(value, np.isfinite(value), result, [(slice(1), result)]) for value, result in by_horizon]

    def frame(self) -> pd.DataFrame:
        """The table that `Fit.forecast` gives. Over imputations, it is pooled as the share of the units that fail."""
        frames = self.analysis.over_tables(
            lambda table: self._replace(analysis=table, outlook=self.outlooks[table])._frame()
        )
        if len(frames) == 1:
            return frames[0]
        counts = ["estimate", "se", "lower", "upper", "count_lower", "count_upper"]
        shares = [frame.assign(**(frame[counts] / self.size)) for frame in frames]
        level_and_df = self.outlook.request.level, self.analysis.variance.df
        frame = rubin.pooled_frame(shares, *level_and_df, scale="log-log", top=1)
        frame[[*counts, "mcse"]] *= self.size
        return frame.assign(count_lower=frame["count_lower"].round(), count_upper=frame["count_upper"].round())

    def _frame(self) -> pd.DataFrame:
        """The forecast from one completed table."""
        analysis = self.analysis
        counts = self.outlook.units.counts
        level = self.outlook.request.level
        with own_settings(), np.errstate(all="ignore"):
            mean, squares = np.empty((2, len(self.ahead), len(self.matrix)))
            kinds = list[Kinds]()
            vanished = np.zeros(mean.shape, bool)
            for horizon, chances in enumerate(self._chances()):
                by_column = np.stack([chances[members > 0].sum(axis=0) for members in self.matrix])
                mean[horizon] = (by_column @ counts).clip(0, self.size)
                squares[horizon] = by_column.clip(0, 1) ** 2 @ counts
                if not analysis.offers.family:
                    kinds.append(thin_kinds(analysis, self.outlook, self.outlook.until[:, horizon], by_column))
                elif not self.outlook.is_settled and self.ahead[horizon]:
                    vanished[horizon] = (by_column == 0).any(axis=1)  # a family's rate that tends to 0 gives no limits
            se = np.where(vanished, np.nan, self._standard_errors(mean))
            limits = partial(self._limits, mean, se, kinds)
            lower, upper = (limit[0] for limit in limits(np.array([critical_value(level, analysis.variance.df)])))
            count = count_limits(mean, squares, self.size, lambda z: limits(z * self.outlook.request.widening), level)
        if vanished.any():
            warn(
                "Some units have a hazard that tends to 0, as none like them has failed of that cause. The data give "
                "no confidence limits for that hazard, so the forecasts that use it have none. Merge rare categories "
                "or causes."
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
        """The standard errors of the expected numbers, (horizons, columns)."""
        analysis = self.analysis
        se = np.full_like(mean, np.nan)
        if len(wanted := np.flatnonzero(np.isfinite(mean).any(axis=1))):
            route = Route.of_estimates(analysis.solved, analysis.variance)
            results = self.outlook.results()
            batches = [[results[horizon]] for horizon in wanted]
            _, variance = route.in_batches(batches, lambda _: self.matrix, large=self.outlook.is_large)
            se[wanted] = standard_error(variance)
        return np.where(mean == 0, np.nan_to_num(se), np.where(np.isnan(mean), np.nan, se))

    def _limits(self, mean: np.ndarray, se: np.ndarray, kinds: list[Kinds], critical: np.ndarray) -> tuple[Any, Any]:
        """The limits of the expected numbers, for each of some critical values.

        They are the limits of an incidence, for the share of the units that fail. The upper limit is then raised for
        any kind of unit that has had few failures.
        """
        shares = (mean / self.size, se / self.size)
        critical = critical.reshape(-1, 1, 1)
        lower, upper = (
            self.size * limit for limit in curve_limits("incidence", 1, None, None, *shares, critical, False)
        )
        if kinds:
            further = np.stack([at_horizon.further_variance(critical) for at_horizon in kinds], axis=1)
            upper = np.maximum(upper, np.minimum(mean + np.sqrt((critical * se) ** 2 + further), self.size))
        return lower, upper

    def _warn_of_gaps(self, lacking: np.ndarray) -> None:
        """Warn of horizons at which some units are `lacking` a chance, and of units younger than the first entry."""
        analysis = self.analysis
        data = self.analysis.data
        units = self.outlook.units
        if len(horizons := np.flatnonzero(lacking.any(axis=1))):
            first = horizons[self.ahead[horizons].argmin()]
            reason = "the fit has an infinite or undefined effect."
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
