"""Multiple imputation of blank covariates: completing a table, and pooling the fits."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from crjax.api.fit import Fit
from crjax.core.attribution.masking import Masking
from crjax.core.attribution.misclassification import Misclassification
from crjax.core.errors import DataError
from crjax.results.findings import Findings
from crjax.results.imputation.fitting import check_model
from crjax.results.imputation.sampler import check_request, completed_tables
from crjax.tables import Learner, Outcome
from crjax.tables.blanks.reading import read_blanks

Names = str | Sequence[str] | None


def imputed_tables(
    table: Any,
    outcome: Outcome,
    formula: Names,
    *,
    imputations: int = 20,
    auxiliary: Names = None,
    missing_model: Names | Learner = None,
    cause_model: Names | Learner = None,
    masking: Masking | None = None,
    misclassification: Misclassification | None = None,
    weights: str | None = None,
    counts: str | None = None,
    subject: str | None = None,
    cluster: str | None = None,
    strata: Names = None,
    censoring: Names = None,
    until: float | None = None,
    periods: Sequence[float] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> list[pd.DataFrame]:
    """Copies of a table whose blank covariates are imputed, to suit a Cox model of that formula for each cause.

    The causes stay as they were reported. A row with a count is written out as so many rows if it has a blank, or a
    cause in doubt. The arguments are those of the fit that is to follow: see `additive` and `fine_gray`.

    Args:
        table, outcome, formula: as for that fit. The formula must have every term that it will have.
        imputations: the number of copies.
        auxiliary: further columns, which predict the blank values or whether they are blank.
        missing_model, cause_model: their columns are imputed too, for the failures.
        masking, misclassification: how the causes are reported.
        weights, counts, subject, cluster, strata, censoring, until, periods: as for that fit.
        seed: the same seed gives the same tables.
        progress: whether to show a bar.

    Example:
        >>> import crjax
        >>> table = crjax.demo_table(n=300)
        >>> table.loc[::10, "age"] = None
        >>> outcome = crjax.Outcome("years", "status", censored="alive", unknown="unknown")
        >>> tables = crjax.imputed_tables(table, outcome, "treated + age", imputations=5)  # doctest: +SKIP
    """
    check_request(imputations, seed)
    options = {"missing_model": missing_model, "cause_model": cause_model, "misclassification": misclassification}
    options |= {"weights": weights, "counts": counts, "subject": subject, "cluster": cluster, "strata": strata}
    frame, incomplete = read_blanks(
        table, outcome, formula, auxiliary, options | {"censoring": censoring, "until": until, "periods": periods}
    )
    if incomplete is None:
        return [frame.copy() for _ in range(imputations)]
    return [one.copy() for one in completed_tables(incomplete, imputations, masking, seed, progress=progress)]


def pool(fits: Iterable[Fit]) -> Fit:
    """One fit, by Rubin's rules, from those of one regression model to several completed versions of a table.

    The tables may be from `imputed_tables`, or from any other program. They must have the same rows in the same order,
    and differ only in their covariates. Results gain the columns `df`, `fmi` (the fraction of missing information) and
    `mcse` (the Monte Carlo error of the estimate). One that cannot be pooled, such as the residuals, is a `DataError`.

    Example:
        >>> import crjax
        >>> table, outcome = {"t": [1, 2, 3, 4, 5], "c": [1, 2, 2, 1, 0]}, crjax.Outcome("t", "c")
        >>> fits = [crjax.cox(table | {"z": [1, 0, 1, 0, z]}, outcome, "z") for z in (0.9, 1.0, 1.1)]
        >>> crjax.pool(fits).summary().columns[-3:].tolist()
        ['df', 'fmi', 'mcse']
    """
    each = list(fits) if isinstance(fits, Iterable) else []
    if len(each) < 2 or not all(isinstance(fit, Fit) for fit in each):
        raise DataError("pool takes a list of two or more fits, one for each completed table.")
    for analysis in (fit._analysis for fit in each):
        if analysis.data.pooled:
            raise DataError(
                "One of the fits is pooled already. Give pool the fits of all the completed tables at once."
            )
        if not analysis.kind.labels(analysis.data):
            raise DataError(
                f"pool takes fits of a regression model, which have coefficients. This {analysis.kind.name} has none."
            )
        if analysis.data.sampling is not None:
            check_model(analysis.kind)
    return Fit(Findings.pooled([fit._findings for fit in each]))
