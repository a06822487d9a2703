"""What blank covariates cost a pooled fit's coefficients."""

from typing import Any

import numpy as np

from crjax.core.errors import DataError
from crjax.display.journal.table import ResultTable
from crjax.display.names import Names
from crjax.results.findings import Findings


def imputations_table(
    findings: Findings, *, labels: Any = None, level: float = 0.95, digits: int | None = None
) -> ResultTable:
    """Each coefficient's fraction of missing information, and how much it would change with another seed."""
    data = findings.analysis.data
    names = Names(findings.analysis.data, labels)
    if not data.n_imputations:
        raise DataError("This fit is not pooled over imputations. Give it imputations=20, if its table has blanks.")

    def figure(value: float, form: str) -> str:
        return format(value, form) if np.isfinite(value) else ""

    cells = []
    summary = findings.summary(level)
    for (cause, term), line in zip(summary.index, summary.to_dict("records"), strict=True):
        texts = {
            "Missing information": figure(line["fmi"], ".0%"),
            "Monte Carlo error": figure(line["mcse"], "#.2g" if digits is None else f".{digits}f"),
            "Monte Carlo error / SE": figure(line["mcse"] / line["se"] if line["se"] else np.nan, ".0%"),
        }
        key = names.cause(cause), names.whole_term(term)
        cells += [(key, ("", names(heading)), text) for heading, text in texts.items()]
    notes = [
        "Missing information is the share of a coefficient's variance that is due to the blanks.",
        f"The Monte Carlo error is the coefficient's, from having only {data.n_imputations} imputations.",
    ]
    return ResultTable.of("What the blanks cost", ("cause", "term"), cells, notes)
