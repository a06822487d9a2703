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
        """Raises if the fit has no results, and warns of what the analyst should know."""
        estimate = analysis.estimate()
        diagnosis.raise_for_status(analysis, estimate)
        diagnostics = diagnosis.summarise(analysis, estimate)
        cautions = list(diagnosis.cautions(analysis, estimate, diagnostics))
        diagnostics["warnings"] = [*analysis.data.notes, *cautions]
        for caution in cautions:
            warn(caution)
        return cls(analysis, Coefficients.of(analysis, estimate), diagnostics)

    @classmethod
    def pooled(cls, each: Sequence["Findings"]) -> "Findings":
        """Those of some completed tables, as one. It warns of what they did, and of what bears on the imputations."""
        matching.check_alike([one.analysis for one in each])
        analysis = Pooled.of(matching.with_imputed_cells([one.analysis for one in each]))
        coefficients = Coefficients.pooled([one.coefficients for one in each])
        diagnostics = of_imputations.summarise(analysis.data, [one.diagnostics for one in each])
        diagnostics["warnings"] = shared_warnings([one.diagnostics["warnings"] for one in each])
        diagnostics["warnings"] += of_imputations.cautions(analysis.data, coefficients.table(0.95))
        for caution in diagnostics["warnings"]:
            warn(caution)
        return cls(analysis, coefficients, diagnostics)

    def over_tables(self, result: Callable[["Findings"], T]) -> list[T]:
        """See `Analysis.over_tables`."""
        own = dict(zip(self.analysis.tables, self.coefficients.tables, strict=True))
        return self.analysis.over_tables(lambda one: result(replace(self, analysis=one, coefficients=own[one])))

    def with_limits(self, limits: Any) -> "Findings":
        """The same, to be shown with the user's choice of limits."""
        return replace(self, profiled=likelihoods.is_profile(self.analysis, limits))

    def summary(self, level: float) -> pd.DataFrame:
        """See `Fit.summary`."""
        found, frame = self.coefficients, self.coefficients.table(level)
        if not self.profiled or found.empty:
            return frame

        def search() -> np.ndarray:
            estimates = found.estimates.to_numpy()[np.argsort(found.order)]
            return likelihoods.coefficient_limits(self.analysis, estimates, np.diagonal(found.unlabelled), level)

        frame[["lower", "upper"]] = limits = self.analysis.solved.remembered(("profile", level), search)[found.order]
        if found.ratios:
            with np.errstate(over="ignore"):
                frame[["ratio_lower", "ratio_upper"]] = np.exp(limits)
        return frame

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """The lines of the summary that are effects of covariates."""
        frame = self.summary(level).reset_index()
        return frame[frame["term"].isin(self.analysis.data.terms)]
