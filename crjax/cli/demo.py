"""`crjax demo`: the analysis of a simulated trial, and a small study of what dropping unknown causes does."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import crjax
from crjax.api.demo import HAZARDS
from crjax.core.errors import DataError
from crjax.display.journal.table import ResultTable

_TRIALS = 100
_METHODS = {"dr": "Doubly robust", "cc": "Dropping unknown causes"}


def _fit(table: pd.DataFrame, method: str = "dr") -> crjax.Fit:
    outcome = crjax.Outcome("years", "status", censored="alive", unknown="unknown")
    return crjax.additive(table, outcome, "treated + advanced + age", method=method)


def _over_many_trials() -> ResultTable:
    """Each method's bias and coverage over many trials, since a single trial can favour either by chance."""
    tables = [crjax.demo_table(seed=seed) for seed in range(1, _TRIALS + 1)]
    truth = HAZARDS["treated"]
    cells: list[Any] = [([cause], ("", "Truth"), f"{value:.4f}") for cause, value in truth.items()]
    for method, name in _METHODS.items():
        effects = pd.concat(_fit(table, method).summary().xs("treated", level="term") for table in tables)
        for cause, trials in effects.groupby("cause"):
            true = truth[cause]
            error = trials["estimate"] - true
            bias = f"{error.mean():z.4f} ± {1.96 * error.sem():.4f}"
            covered = f"{np.mean((trials['lower'] <= true) & (true <= trials['upper'])):.0%}"
            cells += [([cause], (name, "Bias"), bias), ([cause], (name, "Covered"), covered)]
    note = "Biases have 95% Monte Carlo limits. Covered is how often the 95% interval held the truth."
    return ResultTable.of(f"The effect of treatment, over {_TRIALS} more such trials", ["cause"], cells, [note])


def demo(arguments: Namespace) -> None:
    """Analyse one simulated trial, and then show over many what dropping the unknown causes does."""
    print("A simulated cancer trial, in which a cause of death is more often missing for treated and older patients.\n")
    fitted = _fit(crjax.demo_table())
    print(fitted, end="\n\n")
    arms = pd.DataFrame({"treated": [0, 1], "advanced": 1, "age": 70})
    print(fitted.table("incidence", newdata=arms, times=[5]), end="\n\n", flush=True)
    print(_over_many_trials(), flush=True)
    try:
        fitted.report("crjax-demo.html", newdata=arms)
    except DataError as error:
        print(f"\nNo report was written. {error}")
    else:
        print("\nWrote a report with plots to crjax-demo.html. Open it in a browser.")
