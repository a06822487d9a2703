"""What the table level warns of when a parametric fit ends at infinity or at a bound."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from crjax.estimators.kinds import Labels


def at_the_edge(labels: Labels, causes: Sequence[str], diagnostics: Mapping[str, Any]) -> Iterator[str]:
    """One warning for the causes whose likelihood has no maximum, and one for the parameters at their bound."""
    if lost := without_maximum(causes, diagnostics):
        why = (
            "Its shape parameter has no finite estimate, as happens when the failures could all have happened at one "
            "time with nobody seen working after it. Give such a cause a family with no shape, 'exponential', if a "
            "constant hazard suits it."
        )
        if diagnostics.get("negative_shares"):
            why += " Negative shares can do this too, and method='impute' and 'ipw' have none."
        kept = " The other causes' results are kept." * (len(lost) < len(causes))
        yield (
            f"The likelihood has no maximum for the cause {', '.join(map(repr, lost))}, so its parameters and lives "
            f"have no estimates, and curves that depend on them are NaN.{kept} {why}"
        )
    if np.any(diagnostics.get("at_bound", False)):
        held = (label for label, chosen in zip(labels, diagnostics["at_bound"], strict=True) if chosen)
        names = "; ".join(f"{term!r} for the cause {cause!r}" for cause, term in held)
        yield (
            f"The estimate is at its bound of 0: {names}. Standard errors are those that there would be with no bound, "
            "so intervals may reach below 0, and tend to be too wide."
        )


def without_maximum(causes: Sequence[str], diagnostics: Mapping[str, Any]) -> list[str]:
    """The labels of the causes whose likelihood has no maximum."""
    return [cause for cause, chosen in zip(causes, diagnostics.get("no_maximum", ()), strict=False) if chosen]
