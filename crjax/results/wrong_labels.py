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


def cautions(data: Prepared, found: dict[str, Any], summary: dict[str, Any]) -> Iterator[str]:
    """What the analyst should know, given a fit's diagnostics and their summary."""
    if data.misclassification is not None:
        yield from misclassification.cautions(data.misclassification)
    if "implied_failures" in found and data.causes:
        totals = np.atleast_2d(found["implied_failures"])
        if negative := [cause for cause, own in zip(data.causes, totals.T, strict=True) if (own < -1e-9).any()]:
            yield (
                f"Fewer failures are reported as {listing(negative)}{' in some group' * (len(totals) > 1)} than the "
                "misclassification says that mistakes alone would give, so the corrected number is negative. Its "
                "results say little, and the misclassification may not suit these data."
            )
    counts = summary.get("verified", {})
    if few := [label for label, own in counts.items() if own["verified"] < min(FEW_VALIDATED, own["failures"] / 2)]:
        yield (
            f"Fewer than {FEW_VALIDATED} of the failures that are reported as {listing(few)} were verified. A mistake "
            "that was never seen is taken never to happen, so intervals may be too narrow."
        )
