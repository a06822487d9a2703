"""Cox `dr` on `lu_liang`, with 128 replicates: `python -m benchmarks.grid one` scenario, or `all` eight."""

import sys
from functools import partial

import crjax

SCENARIOS = {
    "one": {"n": [400], "censoring": [0.15]},
    "all": {"n": [100, 200, 400, 800], "censoring": [0.15, 0.4]},
}

if __name__ == "__main__":
    estimators = {"dr": partial(crjax.estimators.cox.fit, method="dr")}
    design, scenarios = crjax.simulate.designs.lu_liang, SCENARIOS[sys.argv[1]]
    print(crjax.simulate.grid(design, scenarios, estimators, replicates=128, progress=False).summary())
