"""What a fit says of labels that can be wrong."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from crjax.core.attribution import misclassification
from crjax.core.attribution.misclassification import FEW_VALIDATED, Misclassification
from crjax.files.cells import listing
from crjax.tables import Prepared


def described(given: Misclassification) -> dict[str, Any]:
    """Its `kind`, its column `by`, and its `probabilities` in the form that `Misclassification.known` takes."""
    tables = [
        {cause: dict(zip(given.causes, line, strict=True)) for cause, line in zip(given.causes, matrix, strict=True)}
        for matrix in given.probabilities.tolist()
    ]
    found = {"kind": given.kind, "by": given.by}
    found["probabilities"] = dict(zip(given.groups, tables, strict=True)) if given.groups else tables[0]
    return found | ({"validated": int(given.values.sum())} if given.kind == "estimated" else {})


def _corrected_numbers(data: Prepared, found: dict[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
    """Some sets of rows, in words, and their corrected numbers of failures of each cause."""
    total = found["implied_failures"]
    if total.ndim > 1:
        yield from ((f" in the group {label!r}", own) for label, own in zip(data.group_labels, total, strict=True))
        return
    yield "", total
    for term, column, own in zip(data.terms, data.covariates.T, found["implied_by_term"], strict=False):
        if np.isin(column[:1000], (0, 1)).all() and np.isin(column, (0, 1)).all():  # most columns fail the first test
            yield from ((f" where {term!r} is 1", own), (f" where {term!r} is 0", total - own))


def _negative_numbers(data: Prepared, found: dict[str, Any]) -> Iterator[str]:
    rounding, negative = 1e-9 * np.abs(found["implied_failures"]).sum(), dict[str, str]()
    for where, numbers in _corrected_numbers(data, found):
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


def cautions(data: Prepared, found: dict[str, Any], summary: dict[str, Any]) -> Iterator[str]:
    """What the analyst should know, given a fit's diagnostics and their summary."""
    if data.misclassification is not None:
        yield from misclassification.cautions(data.misclassification)
    if "implied_failures" in found and data.causes:
        yield from _negative_numbers(data, found)
    elif data.misclassification is not None and (np.any(found.get("infinite")) or np.any(found.get("separated"))):
        yield (
            "A cause may seem never to occur, in some category or at all, because mistakes alone would account for its "
            "labels under the misclassification. Check that this suits these data."
        )
    counts = summary.get("verified", {})
    if few := [label for label, own in counts.items() if own["verified"] < min(FEW_VALIDATED, own["failures"] / 2)]:
        yield (
            f"Fewer than {FEW_VALIDATED} of the failures that are reported as {listing(few)} were verified. A mistake "
            "that was never seen is taken never to happen, so intervals may be too narrow."
        )
