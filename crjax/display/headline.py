"""The main tables of a fit's results, which its printed form and its report are built around."""

from typing import Any

import pandas as pd

from crjax.display import text
from crjax.results.curves import lives, predictions
from crjax.results.findings import Findings
from crjax.results.parts import first_parts, partition

_MOST_PARTS, _FEW_PARTS = 100, 12  # each group's or stratum's curves take passes over all the data


def headline(findings: Findings) -> dict[str, pd.DataFrame]:
    """The coefficients or, without any, curves at round times, under the sentence that introduces them."""
    analysis, data = findings.analysis, findings.analysis.data
    if not findings.coefficients.empty:
        return estimate_tables(findings, 0.95, None)
    kind, count = predictions.default_kind(data), len(partition(data)[1])
    heading = text.curves_heading(data, kind, 0.95)
    if count > _MOST_PARTS:
        analysis = first_parts(analysis, _FEW_PARTS)
        parts = "groups" if analysis.by else "strata"
        heading = f"The first {_FEW_PARTS} of {count:,} {parts}; predict gives any. {heading}"
    return {heading: predictions.predict(analysis, analysis.request(kind), None, predictions.round_times(data))}


def estimate_tables(findings: Findings, level: float, newdata: Any) -> dict[str, pd.DataFrame]:
    """The coefficients, if any. A parametric fit's lives come first, in place of the parameters that they restate."""
    analysis, summary = findings.analysis, findings.coefficients.table(level)
    tables = {}
    if (found := lives.with_b10(findings, newdata, level)) is not None:
        whom = "" if isinstance(newdata, pd.DataFrame) else text.typical_subject(analysis.data)
        heading = (
            f"Each cause's life if it acted alone{whom}, with {100 * level:g}% intervals. B10 is the time by which 10% "
            "have failed" + (", and (all) is the system." if len(analysis.data.causes) > 1 else ".")
        )
        tables[heading] = _lives_table(found)
        cause, term = map(summary.index.get_level_values, ("cause", "term"))
        summary = summary[term.isin(analysis.data.terms) | ~cause.isin(found["cause"][found["quantity"] == "scale"])]
    return tables if summary.empty else tables | {text.effects_heading(analysis, level): summary}


def _lives_table(found: pd.DataFrame) -> pd.DataFrame:
    sigma = (found["family"] == "lognormal") & (found["quantity"] == "shape")
    frame = found.assign(quantity=found["quantity"].mask(sigma, "sigma"))
    keys = ["row", "cause", "family", "quantity"][frame["row"].nunique() == 1 :]
    return frame.set_index(keys)[["estimate", "lower", "upper"]].map(_without_exponent)


def _without_exponent(value: float) -> str:
    """Four digits, as in every table, but 12,340 hours and not 1.234e+04."""
    return f"{float(f'{value:.4g}'):,.0f}" if 1e3 <= value < 1e12 else f"{value:.4g}".replace("nan", "NaN")
