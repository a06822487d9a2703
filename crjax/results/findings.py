"""What is worked out once for every fit, and then shown in many ways."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from crjax.core.errors import warn
from crjax.results import diagnosis, likelihoods
from crjax.results.analysis import Analysis
from crjax.results.coefficients import Coefficients
from crjax.results.pooling import diagnosis as of_imputations
from crjax.results.pooling import matching
from crjax.results.pooling.pooled import Pooled
from crjax.results.repeated_warnings import shared_warnings

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Findings:
    """An analysis that has results, with its coefficients and diagnostics."""

    analysis: Analysis
    coefficients: Coefficients
    diagnostics: dict[str, Any]
    profiled: bool = False  # whether the limits of coefficients and lives are by profile likelihood

    @classmethod
    def of(cls, analysis: Analysis) -> "Findings":
        """Check and label an analysis.

        This raises if the fit has no results, and warns of what the analyst should know.
        """
        estimate = analysis.estimate()
        diagnosis.raise_for_status(analysis, estimate)
        diagnostics = diagnosis.summarise(analysis, estimate)
        cautions = list(diagnosis.cautions(analysis, estimate, diagnostics))
        diagnostics["warnings"] = [*analysis.data.notes, *cautions]
        for caution in cautions:
            warn(caution)
        return cls(analysis, Coefficients.of(analysis, estimate), diagnostics)

    @classmethod
    def pooled(cls, by_table: Sequence["Findings"]) -> "Findings":
        """Pool the findings of some completed tables. This gives their warnings once, and any about the imputations."""
        matching.check_alike([table.analysis for table in by_table])
        analysis = Pooled.of(matching.with_imputed_cells([table.analysis for table in by_table]))
        coefficients = Coefficients.pooled([table.coefficients for table in by_table])
        diagnostics = of_imputations.summarise(analysis.data, [table.diagnostics for table in by_table])
        diagnostics["warnings"] = shared_warnings([table.diagnostics["warnings"] for table in by_table])
        diagnostics["warnings"] += of_imputations.cautions(analysis.data, coefficients.table(0.95))
        for caution in diagnostics["warnings"]:
            warn(caution)
        return cls(analysis, coefficients, diagnostics)

    def over_tables(self, result: Callable[["Findings"], T]) -> list[T]:
        """`result` of each completed table's findings, or of these alone if they are not pooled."""
        coefficients_of = dict(zip(self.analysis.tables, self.coefficients.tables, strict=True))
        return self.analysis.over_tables(
            lambda table: result(replace(self, analysis=table, coefficients=coefficients_of[table]))
        )

    def with_limits(self, limits: Any) -> "Findings":
        """These findings, to be shown with the user's choice of `limits`: "wald" or "profile"."""
        return replace(self, profiled=likelihoods.is_profile(self.analysis, limits))

    def summary(self, level: float) -> pd.DataFrame:
        """The table of coefficients that `Fit.summary` gives, with profile limits if those were chosen."""
        coefficients = self.coefficients
        frame = self.coefficients.table(level)
        if not self.profiled or coefficients.empty:
            return frame

        def search() -> np.ndarray:
            estimates = coefficients.estimates.to_numpy()[np.argsort(coefficients.order)]
            return likelihoods.coefficient_limits(self.analysis, estimates, np.diagonal(coefficients.unlabelled), level)

        frame[["lower", "upper"]] = limits = self.analysis.solved.remembered(("profile", level), search)[
            coefficients.order
        ]
        if coefficients.ratios:
            with np.errstate(over="ignore"):
                frame[["ratio_lower", "ratio_upper"]] = np.exp(limits)
        return frame

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """The lines of the summary that are effects of covariates."""
        frame = self.summary(level).reset_index()
        return frame[frame["term"].isin(self.analysis.data.terms)]
