"""The main table of a fit's results, which its printed form and its report are built around."""

import pandas as pd

from crjax.display import text
from crjax.results import predictions
from crjax.results.findings import Findings
from crjax.results.parts import first_parts, partition

_MOST_PARTS, _FEW_PARTS = 100, 12  # each group's or stratum's curves take passes over all the data


def headline(findings: Findings) -> dict[str, pd.DataFrame]:
    """The coefficients or, without any, curves at round times, under the sentence that introduces them."""
    analysis, data = findings.analysis, findings.analysis.data
    if not findings.coefficients.empty:
        return {text.effects_heading(analysis, 0.95): findings.coefficients.table(0.95)}
    kind, count = predictions.default_kind(data), len(partition(data)[1])
    heading = text.curves_heading(data, kind, 0.95)
    if count > _MOST_PARTS:
        analysis = first_parts(analysis, _FEW_PARTS)
        parts = "groups" if analysis.by else "strata"
        heading = f"The first {_FEW_PARTS} of {count:,} {parts}; predict gives any. {heading}"
    return {heading: predictions.predict(analysis, analysis.request(kind), None, predictions.round_times(data))}
