"""What is worked out once for every fit, and then shown in many ways."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from crjax.core.errors import warn
from crjax.results import diagnosis
from crjax.results.analysis import Analysis
from crjax.results.coefficients import Coefficients


@dataclass(frozen=True, eq=False)
class Findings:
    """An analysis that has results, with its coefficients and diagnostics."""

    analysis: Analysis
    coefficients: Coefficients
    diagnostics: dict[str, Any]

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

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """The lines of the summary that are effects of covariates."""
        frame = self.coefficients.table(level).reset_index()
        return frame[frame["term"].isin(self.analysis.data.terms)]
