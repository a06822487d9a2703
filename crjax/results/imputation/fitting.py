"""From a table with blanks to the pooled findings of its completed versions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from crjax.core.attribution.masking import Masking
from crjax.core.errors import DataError, collected_warnings
from crjax.estimators.kinds import ModelKind
from crjax.results.analysis import Analysis
from crjax.results.findings import Findings
from crjax.results.imputation.sampler import completed_tables
from crjax.runtime.threads import together
from crjax.tables.blanks.reading import Incomplete


def check_model(kind: ModelKind) -> None:
    """Refuse a model that would be biased by imputations that are drawn to suit Cox models."""
    if kind.without_imputations:
        raise DataError(f"{kind.name} cannot use crjax's imputations: {kind.without_imputations}")


def pooled_findings(
    analyse: Callable[[Any], Analysis],
    incomplete: Incomplete,
    imputations: int,
    masking: Masking | None,
    seed: int,
    *,
    progress: bool = True,
) -> Findings:
    """Impute the blanks, fit each completed table with `analyse`, and pool the findings."""

    def findings(table: pd.DataFrame) -> Findings:
        with collected_warnings():  # the pooled fit gives each warning once
            return Findings.of(analyse(table))

    with collected_warnings():  # a bad option is refused before the wait
        sample = analyse(incomplete.provisional).solved.sample
    first, *others = completed_tables(incomplete, imputations, masking, seed, progress=progress)
    by_table = [findings(first)]  # the first table goes alone, to compile what the others need
    by_table += together(sample, [partial(findings, table) for table in others], however_large=True)
    return Findings.pooled(by_table)
