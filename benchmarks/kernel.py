"""Time and memory of a cross-validated local linear fit to 50,000 rows: python benchmarks/kernel.py [dr|ipw]"""

import resource
import sys
import time

import numpy as np

import crjax

rng, n = np.random.default_rng(0), 50_000
x, y, group = rng.uniform(size=n), rng.normal(size=n), rng.choice(list("abc"), n)
rates = np.column_stack([np.exp(1.5 * np.sin(4 * np.pi * x)), np.exp(0.3 * y + 0.3 * (group == "b"))])
latent, censoring = rng.exponential(size=(n, 2)) / rates, rng.uniform(0, 3, n)
failure = latent.min(axis=1)
cause = np.where(censoring < failure, 0, np.where(rng.uniform(size=n) < 0.75, latent.argmin(axis=1) + 1, -1))
table = {"time": np.minimum(failure, censoring), "cause": cause, "x": x, "y": y, "group": group}
method = sys.argv[1] if len(sys.argv) > 1 else "dr"

started = time.process_time()
fit = crjax.kernel(table, crjax.Outcome("time", "cause", unknown=-1), "x + y + group", degree=1, method=method)
fitted = time.process_time()
fit.predict("incidence", {"x": 0.5, "y": 0, "group": "a"}, [0.1, 0.2, 0.5, 1])
print(f"Bandwidths: {fit.diagnostics['bandwidth']}")
print(f"CPU seconds: {fitted - started:.0f} to fit, {time.process_time() - fitted:.0f} to predict")
print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")  # Linux counts kB
