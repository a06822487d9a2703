"""Whether some fits are of one model to completed versions of one table, and which cells those differ in."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from crjax.core.errors import DataError
from crjax.files.cells import as_list
from crjax.results.analysis import Analysis
from crjax.tables import Prepared
from crjax.tables.blanks.reading import WORKING_MODELS
from crjax.tables.columns import take_rows
from crjax.tables.labels import Labels
from crjax.tables.learners import terms_of
from crjax.tables.prepared import Imputed
from crjax.tables.variables import fitted_columns

_OF_ROWS = ("time", "entry", "after", "candidates", "resolved", "weights", "counts", "subject", "cluster", "strata")
_COMPARED_ROWS = 500  # the formulas' terms are compared on this many rows


def _same(one: Any, other: Any) -> bool:
    return one is other if one is None or other is None else np.array_equal(one, other, equal_nan=True)


def _settings(analysis: Analysis) -> dict[str, Any]:
    """The choices that must agree between fits that are pooled, under the names that a message gives them."""
    data = analysis.data
    policy = analysis.variance
    misclassification = analysis.data.misclassification
    masking = analysis.masking and (analysis.masking.kind, analysis.masking.entries, repr(analysis.masking.values))
    return {
        "model": (analysis.kind.name, analysis.kind.title, getattr(analysis.solved.model, "ties", None)),
        "method": analysis.own_method_description or analysis.method,
        "causes": data.causes,
        "terms": data.terms,
        "periods": data.periods and data.periods.names,
        "working models": (
            [as_list(terms_of(data.options[option], option)) for option in WORKING_MODELS],
            data.learned is None,
        ),
        "masking": masking,
        "misclassification": misclassification and np.asarray(misclassification.values).tolist(),
        "variance": (policy.kind, policy.adaptive, policy.df),
    }


def _differences(first: Analysis, other: Analysis) -> Iterator[str]:
    """In words, each way in which the `other` fit differs from the `first`."""
    ours, theirs = _settings(first), _settings(other)
    yield from (f"its {name}" for name in ours if ours[name] != theirs[name])
    if not all(_same(getattr(first.data, name), getattr(other.data, name)) for name in (*_OF_ROWS, "censoring")):
        yield "its rows: their number, order, times, causes, strata or weights"


def _has_same_terms(first: Prepared, other: Prepared) -> bool:
    """Whether the other's formula, with the knots and centres that it learned, gives the first's terms."""
    if first._design.evaluator is None:
        return True
    rows = np.unique(np.linspace(0, len(first.time) - 1, _COMPARED_ROWS).astype(int))
    columns = [take_rows(column, rows) for column in first._design.fitted]
    periods = rows % first._design.n_periods
    try:
        ours, theirs = (data._design.at_candidates(columns, periods) for data in (first, other))
    except DataError:  # past the knots of a spline
        return False
    return bool(np.allclose(ours, theirs, rtol=1e-9, atol=1e-9 * np.ptp(ours, axis=0)))


def check_alike(analyses: Sequence[Analysis]) -> None:
    """Refuse fits whose results do not estimate the same things."""
    for place, other in enumerate(analyses[1:], start=1):
        for difference in _differences(analyses[0], other):
            raise DataError(
                f"Fit {place} (counting from 0) differs from the first in {difference}. pool takes fits of one model "
                "to tables that differ only in their imputed covariates."
            )
        if not _has_same_terms(analyses[0].data, other.data):
            raise DataError(
                f"Fit {place} (counting from 0) learned other knots or centres from its table than the first did, so "
                "their coefficients mean different things. Write those into the formula, as in ns(age, knots=[50, 70], "
                "lower_bound=20, upper_bound=95), or fit the tables just as crjax.imputed_tables gives them."
            )


def with_imputed_cells(analyses: Sequence[Analysis]) -> list[Analysis]:
    """The analyses, with a record of which cells were imputed. If the tables have none, it is the cells that differ."""
    if all(
        analysis.data.imputed and analysis.data.imputed.keys() == analyses[0].data.imputed.keys()
        for analysis in analyses
    ):
        return list(analyses)
    by_table = [fitted_columns(analysis.data) for analysis in analyses]
    blanks = {}
    for name, first in by_table[0].items():
        values = [columns[name].codes if isinstance(first, Labels) else columns[name] for columns in by_table]  # type: ignore[union-attr]
        if (blank := np.any([columns != values[0] for columns in values], axis=0)).any():
            blanks[name] = blank
    imputed = [{name: Imputed(columns[name], blank) for name, blank in blanks.items()} for columns in by_table]
    return [
        replace(table, data=replace(table.data, imputed=columns, sampling=None))
        for table, columns in zip(analyses, imputed, strict=True)
    ]
