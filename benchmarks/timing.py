"""Timing one Python side in a process of its own: `python -m benchmarks.timing module:function TABLE.pkl`.

It prints one line of JSON. peers.R prints the same for the R sides.
"""

import json
import statistics
import sys
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

RUNS = 5
PATIENCE = 20  # seconds after which a slow side is not run again


class Side(NamedTuple):
    run: Callable
    answer: Callable  # from the result of `run` to the numbers that are compared
    scale: float = 1  # a loop may time a fraction of the replicates


def peak_bytes():
    """Linux's high-water mark, which unlike getrusage does not inherit the parent's. NaN elsewhere."""
    status = Path("/proc/self/status")
    return 1024 * float(status.read_text().split("VmHWM:")[1].split()[0]) if status.exists() else np.nan


def measure(side, least):
    walls, cpus = [], []
    while len(walls) <= RUNS and (sum(walls) < PATIENCE or len(walls) < least):
        result = None  # or two results would be alive at the peak
        wall, cpu = time.perf_counter(), time.process_time()
        result = side.run()
        walls.append(time.perf_counter() - wall)
        cpus.append(time.process_time() - cpu)
    later = slice(1 if len(walls) > 1 else 0, None)
    median = statistics.median(walls[later])
    return {
        "seconds": median * side.scale,
        "first_extra": walls[0] - median,
        "cores": sum(cpus[later]) / sum(walls[later]),
        "peak": peak_bytes(),
        "answer": np.ravel(side.answer(result)).tolist(),
    }


if __name__ == "__main__":
    module, function = sys.argv[1].split(":")
    side = getattr(import_module(f"benchmarks.{module}"), function)(pd.read_pickle(sys.argv[2]))
    print(json.dumps(measure(side, least=2 if module == "ours" else 1)))  # crjax's first call compiles
