"""What is worked out once for every fit, and then shown in many ways."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.errors import warn
from crjax.results import diagnosis, likelihoods
from crjax.results.analysis import Analysis
from crjax.results.coefficients import Coefficients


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
