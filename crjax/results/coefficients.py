"""A fit's coefficients under their labels, in the order in which they are shown."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.errors import DataError
from crjax.core.estimates import Estimate
from crjax.estimators.kinds import ALL_CAUSES, Labels
from crjax.files.cells import choices
from crjax.results import wald
from crjax.results.analysis import Analysis
from crjax.tables import Prepared


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Estimates and their covariance, indexed by (cause, term)."""

    estimates: pd.Series
    covariance: pd.DataFrame
    order: list[int]  # each one's place among the model's parameters
    ratios: bool  # whether they are log hazard ratios
    df: int | None  # of t quantiles, with few clusters

    @classmethod
    def of(cls, analysis: Analysis, estimate: Estimate) -> "Coefficients":
        """A fit's."""
        values, labels = np.append(estimate.coef, estimate.ancillary), analysis.kind.labels(analysis.data)
        how = analysis.kind.proportional, analysis.variance.df
        return cls.labelled(analysis.data, labels, values, np.asarray(estimate.joint_covariance), *how)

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
        return wald.coefficient_table(self.estimates, np.diagonal(self.covariance), level, self.ratios, self.df)

    def influence(self, analysis: Analysis) -> pd.DataFrame:
        """See `Fit.influence`."""
        rows, columns = analysis.data.index, self.estimates.index
        if self.empty:
            return pd.DataFrame(index=rows, columns=columns, dtype=float)
        return pd.DataFrame(analysis.influence()[:, self.order], rows, columns)
