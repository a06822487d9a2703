"""A fit's coefficients under their labels, in the order in which they are shown."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.errors import DataError
from crjax.core.estimates import Estimate
from crjax.estimators.kinds import ALL_CAUSES, Labels
from crjax.files.cells import choices
from crjax.results import wald
from crjax.results.analysis import Analysis
from crjax.results.pooling import rubin
from crjax.tables import Prepared


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Estimates and their covariance, indexed by (cause, term)."""

    estimates: pd.Series
    covariance: pd.DataFrame
    order: list[int]  # each estimate's index among the model's parameters
    ratios: bool  # whether they are log hazard ratios
    df: int | None  # the degrees of freedom of t quantiles, if there are few clusters
    by_table: tuple["Coefficients", ...] = ()  # each completed table's coefficients, if these are pooled

    @classmethod
    def of(cls, analysis: Analysis, estimate: Estimate) -> "Coefficients":
        """Label the estimate of one analysis."""
        values = np.append(estimate.coef, estimate.ancillary)
        labels = analysis.kind.labels(analysis.data)
        ratios_and_df = analysis.kind.proportional, analysis.variance.df
        return cls.labelled(analysis.data, labels, values, np.asarray(estimate.joint_covariance), *ratios_and_df)

    @classmethod
    def pooled(cls, by_table: Sequence["Coefficients"]) -> "Coefficients":
        """Pool the coefficients of some completed tables by Rubin's rules."""
        if len(by_table) == 1:
            return by_table[0]
        estimates, covariance = rubin.pooled_moments([table.moments for table in by_table])
        index = by_table[0].estimates.index
        pooled = {"estimates": pd.Series(estimates, index), "covariance": pd.DataFrame(covariance, index, index)}
        return replace(by_table[0], **pooled, by_table=tuple(by_table))  # type: ignore[arg-type]

    @classmethod
    def labelled(
        cls, data: Prepared, labels: Labels, values: np.ndarray, covariance: np.ndarray, ratios: bool, df: int | None
    ) -> "Coefficients":
        """Label the model's parameters, and sort them by cause. Within a cause, the effects of covariates come last."""
        cause_rank = {cause: position for position, cause in enumerate((*data.causes, ALL_CAUSES))}
        order = sorted(range(len(labels)), key=lambda i: (cause_rank[labels[i][0]], labels[i][1] in data.terms))
        index = pd.MultiIndex.from_tuples([labels[i] for i in order], names=["cause", "term"])
        ordered = pd.DataFrame(covariance[order][:, order], index, index)
        return cls(pd.Series(values[order], index), ordered, order, ratios, df)

    @property
    def empty(self) -> bool:
        """Whether the model has no coefficients."""
        return not self.order

    @property
    def tables(self) -> tuple["Coefficients", ...]:
        """Each completed table's coefficients if these are pooled, and otherwise these alone."""
        return self.by_table or (self,)

    @property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The estimates and their covariance, without labels."""
        return self.estimates.to_numpy(), self.covariance.to_numpy()

    @property
    def unlabelled(self) -> np.ndarray:
        """The covariance, in the order of the model's parameters."""
        unsort = np.argsort(self.order)
        return self.covariance.to_numpy()[unsort][:, unsort]

    def find(self, analysis: Analysis, cause: Any, term: Any) -> tuple[float, int]:
        """One estimate, and its index among the model's parameters. An effect that all causes share serves for any."""
        data = analysis.data
        lines = list(self.estimates.index)
        name = cause if cause == ALL_CAUSES else data.causes[data.cause_index(cause)]
        positions = {line[1]: position for position, line in enumerate(lines) if line[0] in (name, ALL_CAUSES)}
        if not isinstance(term, str) or term not in positions:
            advice = choices(term, list(positions), "terms") if positions else "It has no coefficients."
            raise DataError(f"The cause {name!r} has no term {term!r}. {advice}")
        return self.estimates.iloc[positions[term]], self.order[positions[term]]

    def table(self, level: float) -> pd.DataFrame:
        """The coefficients with their standard errors, Wald limits and p-values, as `Fit.summary` gives them."""
        frames = [
            wald.coefficient_table(table.estimates, np.diagonal(table.covariance), level, table.ratios, table.df)
            for table in self.tables
        ]
        return rubin.pooled_frame(frames, level, self.df)

    def combinations(self, loadings: np.ndarray, lines: list[tuple[str, str]], level: float) -> pd.DataFrame:
        """`table` for linear combinations of the coefficients at `lines`. Each row of `loadings` is a combination."""

        def of_table(estimates: np.ndarray, covariance: np.ndarray) -> pd.DataFrame:
            with np.errstate(invalid="ignore"):
                values = pd.Series(loadings @ estimates)
                variances = ((loadings @ covariance) * loadings).sum(axis=1)
            return wald.coefficient_table(values, variances, level, self.ratios, self.df)

        return rubin.pooled_frame([of_table(*moments) for moments in self._moments_of(lines)], level, self.df)

    def test(self, contrasts: np.ndarray, lines: list[tuple[str, str]]) -> dict[str, float]:
        """Wald's test that the `contrasts` of the coefficients at `lines` are all 0."""
        return rubin.joint_test(contrasts, self._moments_of(lines), self.df)

    def _moments_of(self, lines: list[tuple[str, str]]) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each table's estimates and covariance, for the (cause, term) pairs in `lines`."""
        positions = np.array([self.estimates.index.get_loc(line) for line in lines], int)
        return [
            (moments[0][positions], moments[1][positions][:, positions])
            for moments in (table.moments for table in self.tables)
        ]

    def influence(self, analysis: Analysis) -> pd.DataFrame:
        """The derivative of each coefficient in the case weight of each of the table's rows."""
        rows = analysis.data.index
        columns = self.estimates.index
        if self.empty:
            return pd.DataFrame(index=rows, columns=columns, dtype=float)
        return pd.DataFrame(analysis.influence()[:, self.order], rows, columns)
