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
    order: list[int]  # each one's place among the model's parameters
    ratios: bool  # whether they are log hazard ratios
    df: int | None  # of t quantiles, with few clusters
    each: tuple["Coefficients", ...] = ()  # of the completed tables, if these pool them

    @classmethod
    def of(cls, analysis: Analysis, estimate: Estimate) -> "Coefficients":
        """A fit's."""
        values, labels = np.append(estimate.coef, estimate.ancillary), analysis.kind.labels(analysis.data)
        how = analysis.kind.proportional, analysis.variance.df
        return cls.labelled(analysis.data, labels, values, np.asarray(estimate.joint_covariance), *how)

    @classmethod
    def pooled(cls, each: Sequence["Coefficients"]) -> "Coefficients":
        """Those of some completed tables, by Rubin's rules."""
        if len(each) == 1:
            return each[0]
        estimates, covariance = rubin.pooled_moments([one.moments for one in each])
        index = each[0].estimates.index
        found = {"estimates": pd.Series(estimates, index), "covariance": pd.DataFrame(covariance, index, index)}
        return replace(each[0], **found, each=tuple(each))  # type: ignore[arg-type]

    @classmethod
    def labelled(
        cls, data: Prepared, labels: Labels, values: np.ndarray, covariance: np.ndarray, ratios: bool, df: int | None
    ) -> "Coefficients":
        """Cause by cause, with the covariates last."""
        place = {cause: position for position, cause in enumerate((*data.causes, ALL_CAUSES))}
        order = sorted(range(len(labels)), key=lambda i: (place[labels[i][0]], labels[i][1] in data.terms))
        index = pd.MultiIndex.from_tuples([labels[i] for i in order], names=["cause", "term"])
        ordered = pd.DataFrame(covariance[order][:, order], index, index)
        return cls(pd.Series(values[order], index), ordered, order, ratios, df)

    @property
    def empty(self) -> bool:
        """Whether the model has none."""
        return not self.order

    @property
    def tables(self) -> tuple["Coefficients", ...]:
        """See `Analysis.tables`."""
        return self.each or (self,)

    @property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The estimates and their covariance, without labels."""
        return self.estimates.to_numpy(), self.covariance.to_numpy()

    @property
    def unlabelled(self) -> np.ndarray:
        """The covariance, in the order of the model's parameters."""
        back = np.argsort(self.order)
        return self.covariance.to_numpy()[back][:, back]

    def find(self, analysis: Analysis, cause: Any, term: Any) -> tuple[float, int]:
        """One estimate, and its place among the model's parameters."""
        data, lines = analysis.data, list(self.estimates.index)
        name = cause if cause == ALL_CAUSES else data.causes[data.cause_index(cause)]
        own = {line[1]: place for place, line in enumerate(lines) if line[0] in (name, ALL_CAUSES)}
        if not isinstance(term, str) or term not in own:
            advice = choices(term, list(own), "terms") if own else "It has no coefficients."
            raise DataError(f"The cause {name!r} has no term {term!r}. {advice}")
        return self.estimates.iloc[own[term]], self.order[own[term]]

    def table(self, level: float) -> pd.DataFrame:
        """See `Fit.summary`."""
        each = [
            wald.coefficient_table(x.estimates, np.diagonal(x.covariance), level, x.ratios, x.df) for x in self.tables
        ]
        return rubin.pooled_frame(each, level, self.df)

    def combinations(self, loadings: np.ndarray, lines: list[tuple[str, str]], level: float) -> pd.DataFrame:
        """The same for linear combinations of some lines."""

        def of_table(estimates: np.ndarray, covariance: np.ndarray) -> pd.DataFrame:
            with np.errstate(invalid="ignore"):
                values, variances = pd.Series(loadings @ estimates), ((loadings @ covariance) * loadings).sum(axis=1)
            return wald.coefficient_table(values, variances, level, self.ratios, self.df)

        return rubin.pooled_frame([of_table(*own) for own in self._moments_of(lines)], level, self.df)

    def test(self, contrasts: np.ndarray, lines: list[tuple[str, str]]) -> dict[str, float]:
        """Wald's test that some contrasts of some lines are all 0."""
        return rubin.joint_test(contrasts, self._moments_of(lines), self.df)

    def _moments_of(self, lines: list[tuple[str, str]]) -> list[tuple[np.ndarray, np.ndarray]]:
        places = np.array([self.estimates.index.get_loc(line) for line in lines], int)
        return [(own[0][places], own[1][places][:, places]) for own in (one.moments for one in self.tables)]

    def influence(self, analysis: Analysis) -> pd.DataFrame:
        """See `Fit.influence`."""
        rows, columns = analysis.data.index, self.estimates.index
        if self.empty:
            return pd.DataFrame(index=rows, columns=columns, dtype=float)
        return pd.DataFrame(analysis.influence()[:, self.order], rows, columns)
