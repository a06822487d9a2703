"""A pooled fit's diagnostics and warnings, from those of its tables."""

from collections.abc import Iterator, Sequence
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from crjax.tables import Prepared

# The diagnostics that mean nothing once tables are pooled, and how to take the worst of those that do.
_OF_ONE_TABLE = ("log_likelihood", "aic", "parameters", "steps", "used_lbfgs", "refitted", "floored")
_WORST = {"smallest_probability": min, "largest_weight": max, "separated": any, "converged": all, "combined": all}

# A Monte Carlo error may be this share of its standard error (White, Royston and Wood 2011, section 7.3).
_TOLERATED = 0.1


def summarise(data: Prepared, by_table: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The first table's diagnostics, with the worst of the figures that vary, and without those of one table alone."""
    summary = {name: value for name, value in by_table[0].items() if name not in _OF_ONE_TABLE}
    summary |= {name: worst(table[name] for table in by_table) for name, worst in _WORST.items() if name in summary}  # type: ignore[operator]
    if p_values := [table["constancy_p"] for table in by_table if "constancy_p" in table]:
        summary["constancy_p"] = float(np.median(p_values))
    if floored := list(dict.fromkeys(label for table in by_table for label in table.get("floored", ()))):
        summary["floored"] = floored
    subjects = data.unweighted_counts * data._ends_follow_up
    summary["imputations"] = len(by_table)
    summary["blanks"] = {str(name): int(subjects @ column.blank) for name, column in data.imputed.items()}
    summary["incomplete"] = int(subjects @ data.differs_between_tables(data.imputed))
    if data.sampling is not None:
        summary |= {"cycles": data.sampling.cycles, "auxiliary": list(data.sampling.auxiliary)}
    return summary


def cautions(data: Prepared, summary: pd.DataFrame) -> Iterator[str]:
    """What the analyst should know about the imputations, given the pooled coefficients."""
    if data.sampling is not None:
        yield from data.sampling.cautions
    noise = (summary["mcse"] / summary["se"]).dropna()
    if len(noise) and noise.max() > _TOLERATED:
        cause, term = noise.index[int(noise.argmax())]
        enough = data.n_imputations * (noise.max() / _TOLERATED) ** 2
        yield (
            f"More imputations are needed: with {data.n_imputations}, the Monte Carlo error of {term!r} for the cause "
            f"{cause!r} is {noise.max():.1%} of its standard error, so another seed would move it by about that "
            f"much. About imputations={10 * ceil(enough / 10)} would bring that under {_TOLERATED:.0%}."
        )
    if len(summary) and not data.imputed and not np.nan_to_num(summary["mcse"] / summary["se"]).max() > 1e-9:
        yield (
            "The pooled fits are all the same, so their standard errors allow for no imputation. Were the tables "
            "completed?"
        )
