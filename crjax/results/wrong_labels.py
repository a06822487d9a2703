"""What a fit says of labels that can be wrong."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from crjax.core.attribution import misclassification
from crjax.core.attribution.misclassification import FEW_VALIDATED, Misclassification
from crjax.files.cells import listing
from crjax.tables import Prepared


def summarise(given: Misclassification) -> dict[str, Any]:
    """A misclassification's `kind`, column `by` and `probabilities`, as `Misclassification.known` takes them."""
    tables = [
        {cause: dict(zip(given.causes, line, strict=True)) for cause, line in zip(given.causes, matrix, strict=True)}
        for matrix in given.probabilities.tolist()
    ]
    summary = {"kind": given.kind, "by": given.by}
    summary["probabilities"] = dict(zip(given.groups, tables, strict=True)) if given.groups else tables[0]
    return summary | ({"validated": int(given.values.sum())} if given.kind == "estimated" else {})


def _corrected_numbers(data: Prepared, diagnostics: dict[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
    """The corrected numbers of failures of each cause in some subsets of the rows, each after words for its subset.

    The subsets are the fit's groups, or else the whole table and each side of every binary term.
    """
    total = diagnostics["implied_failures"]
    if total.ndim > 1:
        yield from (
            (f" in the group {label!r}", numbers) for label, numbers in zip(data.group_labels, total, strict=True)
        )
        return
    yield "", total
    for term, column, numbers in zip(data.terms, data.covariates.T, diagnostics["implied_by_term"], strict=False):
        if np.isin(column[:1000], (0, 1)).all() and np.isin(column, (0, 1)).all():  # most columns fail the first test
            yield from ((f" where {term!r} is 1", numbers), (f" where {term!r} is 0", total - numbers))


def _negative_numbers(data: Prepared, diagnostics: dict[str, Any]) -> Iterator[str]:
    """A warning if the correction leaves any cause a negative number of failures."""
    rounding = 1e-9 * np.abs(diagnostics["implied_failures"]).sum()
    negative = dict[str, str]()
    for where, numbers in _corrected_numbers(data, diagnostics):
        for cause in np.flatnonzero(numbers < -rounding):
            negative.setdefault(data.causes[cause], where)
    if negative:
        which = "; ".join(repr(cause) + where for cause, where in negative.items())
        yield (
            f"Fewer failures are reported as {which} than "
            "mistakes alone would give under the misclassification, so the corrected number is negative. That cause's "
            "effects may have no estimate, and the other causes' incidences are too large or have none. The "
            "misclassification may not suit these data. If it does, method='impute' keeps every number at or above 0."
        )


def cautions(data: Prepared, diagnostics: dict[str, Any], summary: dict[str, Any]) -> Iterator[str]:
    """The warnings about wrong labels, given a fit's diagnostics and their summary."""
    if data.misclassification is not None:
        yield from misclassification.cautions(data.misclassification)
    if "implied_failures" in diagnostics and data.causes:
        yield from _negative_numbers(data, diagnostics)
    elif data.misclassification is not None and (
        np.any(diagnostics.get("infinite")) or np.any(diagnostics.get("separated"))
    ):
        yield (
            "A cause may seem never to occur, in some category or at all, because mistakes alone would account for its "
            "labels under the misclassification. Check that the misclassification suits these data."
        )
    counts = summary.get("verified", {})
    if few := [
        label for label, numbers in counts.items() if numbers["verified"] < min(FEW_VALIDATED, numbers["failures"] / 2)
    ]:
        yield (
            f"Fewer than {FEW_VALIDATED} of the failures that are reported as {listing(few)} were verified. A mistake "
            "that was never seen is taken never to happen, so intervals may be too narrow."
        )
