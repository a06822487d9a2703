"""What a misclassification adds to a large fit's time: `python -m benchmarks.mistakes [ROWS]`.

A model's fits take turns in one process, since the machine's speed drifts by more than the differences between them.
"""

import sys
import time

import numpy as np

import crjax
from benchmarks.data import COVARIATES, three_causes

ROUNDS = 7
CHANCES = 0.85 * np.eye(3) + 0.05
COUNTS = np.round(200 * CHANCES)
MISCLASSIFICATIONS = {
    "none": None,
    "known": crjax.Misclassification.known(CHANCES),
    "estimated": crjax.Misclassification.from_counts(COUNTS),
    "estimated in 2 groups": crjax.Misclassification.from_counts({0: COUNTS, 1: COUNTS}, by="site"),
}
MODELS = {
    "Cox `dr`": crjax.cox,
    "Additive `dr`": crjax.additive,
    "Weibull": crjax.parametric,
    "Model 2": crjax.cox_shared_baseline,
}


def seconds(model, table, misclassification):
    start = time.perf_counter()
    model(table, crjax.Outcome("time", "seen", unknown=-1), COVARIATES, misclassification=misclassification).summary()
    return time.perf_counter() - start


def main(rows=1_000_000):
    table = three_causes(rows).assign(site=np.arange(rows) % 2)
    print("| model | seconds without |", " | ".join(list(MISCLASSIFICATIONS)[1:]), "|")
    print("|---" * (len(MISCLASSIFICATIONS) + 1) + "|")
    for name, model in MODELS.items():
        rounds = [[seconds(model, table, given) for given in MISCLASSIFICATIONS.values()] for _ in range(1 + ROUNDS)]
        plain, *others = np.median(rounds[1:], axis=0)  # the first round compiles
        print(f"| {name} | {plain:.2f} |", " | ".join(f"{other / plain:.2f}×" for other in others), "|", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
