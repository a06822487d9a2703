"""What a large Cox fit's curves cost beside the fit: `python -m benchmarks.curves ROWS` prints the seconds as JSON."""

import json
import statistics
import sys
import time
from collections import defaultdict

import crjax
from benchmarks.data import COVARIATES, TIMES, three_causes
from benchmarks.timing import RUNS, peak_bytes


def measure(table):
    seconds = defaultdict(list)

    def timed(name, function, *arguments, **options):
        start = time.perf_counter()
        result = function(*arguments, **options)
        seconds[name].append(time.perf_counter() - start)
        return result

    for _ in range(RUNS + 1):
        fit = timed("the fit", crjax.cox, table, crjax.Outcome("time", "seen", unknown=-1), COVARIATES)
        timed("its first curve, with standard errors at 100 times", fit.predict, "incidence", table[:1], TIMES)
        timed("each later curve", fit.predict, "incidence", table[1:2], TIMES)
        timed("a curve with a band", fit.predict, "incidence", table[2:3], TIMES, band=True)
    return {name: statistics.median(times[1:]) for name, times in seconds.items()}


if __name__ == "__main__":
    print(json.dumps({"seconds": measure(three_causes(int(sys.argv[1]))), "peak": peak_bytes()}))
