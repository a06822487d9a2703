"""Multiple imputation of blank covariates: completing a table, and pooling the fits."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from crjax.api.fit import Fit
from crjax.api.keywords import Columns, Cuts, Options
from crjax.core.attribution.masking import Masking
from crjax.core.attribution.misclassification import Misclassification
from crjax.core.documentation import described
from crjax.core.documentation.arguments import TABLE_ARGUMENTS
from crjax.core.errors import DataError
from crjax.results.findings import Findings
from crjax.results.imputation.fitting import check_model
from crjax.results.imputation.sampler import check_request, completed_tables
from crjax.tables import Learner, Outcome
from crjax.tables.blanks.reading import read_blanks


@described(TABLE_ARGUMENTS, Options)
def imputed_tables(
    table: Any,
    outcome: Outcome,
    formula: Columns,
    *,
    imputations: int = 20,
    auxiliary: Columns = None,
    missing_model: Columns | Learner = None,
    cause_model: Columns | Learner = None,
    masking: Masking | None = None,
    misclassification: Misclassification | None = None,
    weights: str | None = None,
    counts: str | None = None,
    subject: str | None = None,
    cluster: str | None = None,
    strata: Columns = None,
    censoring: Columns = None,
    until: float | None = None,
    periods: Cuts = None,
    seed: int = 0,
    progress: bool = True,
) -> list[pd.DataFrame]:
    """Impute a table's blank covariates several times, to suit a Cox model of that formula for each cause.

    Give the arguments of the fit that is to follow, and pool the fits with `pool`. The causes stay as they were
    reported. A row with a count is written out as so many rows if it has a blank, or a cause that is not known.

    Args:
        formula: the formula of the fit that is to follow. It must have every term that the fit will have.
        imputations: the number of completed tables.
        missing_model, cause_model: the working models of that fit. Their columns are imputed too, for the failures.
        seed: for the imputations. The same seed gives the same tables.
        progress: whether to show a progress bar.

    Returns:
        A list of completed copies of the table.

    References:
        Bartlett and Taylor (2016), whose sampler is extended here to causes that are not known.

    Example:
        >>> import crjax
        >>> table = crjax.demo_table(n=300)
        >>> table.loc[::10, "age"] = None
        >>> outcome = crjax.Outcome("years", "status", censored="alive", unknown="unknown")
        >>> tables = crjax.imputed_tables(table, outcome, "treated + age", imputations=5)
        >>> len(tables), bool(tables[0].age.notna().all())
        (5, True)
    """
    check_request(imputations, seed)
    options = {"missing_model": missing_model, "cause_model": cause_model, "misclassification": misclassification}
    options |= {"weights": weights, "counts": counts, "subject": subject, "cluster": cluster, "strata": strata}
    frame, incomplete = read_blanks(
        table, outcome, formula, auxiliary, options | {"censoring": censoring, "until": until, "periods": periods}
    )
    if incomplete is None:
        return [frame.copy() for _ in range(imputations)]
    return [
        completed.copy() for completed in completed_tables(incomplete, imputations, masking, seed, progress=progress)
    ]


def pool(fits: Iterable[Fit]) -> Fit:
    """Pool the fits of one regression model to several completed versions of a table, by Rubin's rules.

    Args:
        fits: two or more fits. Their tables may come from `imputed_tables` or from any other program. The tables must
            have the same rows in the same order, and differ only in their covariates.

    Returns:
        One `Fit`, whose results gain the columns `df`, `fmi` (the fraction of missing information) and `mcse` (the
        Monte Carlo error of the estimate). Asking for a result that cannot be pooled, such as the residuals, is a
        `DataError`.

    References:
        Barnard and Rubin (1999), for the degrees of freedom; and Li, Raghunathan and Rubin (1991), for joint tests.

    Example:
        >>> import crjax
        >>> table, outcome = {"t": [1, 2, 3, 4, 5], "c": [1, 2, 2, 1, 0]}, crjax.Outcome("t", "c")
        >>> fits = [crjax.cox(table | {"z": [1, 0, 1, 0, z]}, outcome, "z") for z in (0.9, 1.0, 1.1)]
        >>> crjax.pool(fits).summary().columns[-3:].tolist()
        ['df', 'fmi', 'mcse']
    """
    given = list(fits) if isinstance(fits, Iterable) else []
    if len(given) < 2 or not all(isinstance(fit, Fit) for fit in given):
        raise DataError("pool takes a list of two or more fits, one for each completed table.")
    for analysis in (fit._analysis for fit in given):
        if analysis.data.n_imputations:
            raise DataError(
                "One of the fits is pooled already. Give pool the fits of all the completed tables at once."
            )
        if not analysis.kind.labels(analysis.data):
            raise DataError(
                f"pool takes fits of a regression model, which have coefficients. This {analysis.kind.name} has none."
            )
        if analysis.data.sampling is not None:
            check_model(analysis.kind)
    return Fit(Findings.pooled([fit._findings for fit in given]))
