"""What a fit says about its blank covariates, whether they were dropped or imputed."""

from typing import Any

from crjax.display.names import Names
from crjax.results.analysis import Analysis

_MANY_DROPPED = 0.05  # the share of dropped rows above which the printed fit suggests imputing


def sentences(analysis: Analysis, diagnostics: dict[str, Any], labels: Any) -> list[str]:
    """What was done about blank covariates, in sentences that follow the count of the rows."""
    data = analysis.data
    names = Names(analysis.data, labels)
    if data.n_imputations:
        by_column = ", ".join(f"{names(name)} in {count:,}" for name, count in diagnostics["blanks"].items())
        subjects = diagnostics["censored"] + diagnostics["failures"]
        n_incomplete = diagnostics["incomplete"]
        incomplete = f"{n_incomplete:,} subjects ({n_incomplete / subjects:.1%}) had blanks: {by_column}. "
        auxiliary = ", ".join(map(names, diagnostics.get("auxiliary", ())))
        details = f", each after {diagnostics['cycles']} cycles" if "cycles" in diagnostics else ""
        details += f", with the help of {auxiliary}" if auxiliary else ""
        return [f"{incomplete * bool(by_column)}Results are pooled over {data.n_imputations} imputations{details}."]
    if data.imputed:
        return [
            "This is one completed table, whose standard errors take its imputed values as known. Pool the fits of "
            "them all."
        ]
    in_formula = any(str(name) in data.dropped for name in data._design.names)
    many_dropped = data.n_dropped > _MANY_DROPPED * (data.n_dropped + len(data.time))
    if in_formula and many_dropped and not analysis.kind.without_imputations:
        return [
            "Dropping so many rows loses precision, and biases the results if blanks depend on the outcome. To keep "
            "them, give imputations=20 (--imputations 20 on the command line)."
        ]
    return []


def assumptions(analysis: Analysis) -> list[str]:
    """What a fit that is pooled over imputations assumes about its blanks. Any other fit has no such sentences."""
    if not analysis.data.n_imputations:
        return []
    if analysis.data.sampling is None:
        return ["The completed tables were drawn from a model that suits this one, and that uses the outcome."]
    return [
        "Whether a covariate is blank may depend on the outcome and the recorded columns, but not on its own value.",
        "Blanks are imputed from a Cox model for each cause, and from a linear or logistic regression of each column "
        "on the others. Those are about right, and censoring does not depend on the values that are blank.",
    ]
