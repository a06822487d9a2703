"""Bias and coverage of a simulated device's B10 lives: `python -m benchmarks.device [REPLICATES]`.

Bias is the mean error of log B10.
"""

import sys
from functools import partial

import jax
import numpy as np
import pandas as pd
from scipy import optimize, stats

import crjax
from crjax.estimators import parametric

PARTS = {
    "board": ("weibull", stats.weibull_min(0.7, scale=45_000)),
    "fan": ("lognormal", stats.lognorm(0.7, scale=9_000)),
    "pump": ("weibull", stats.weibull_min(3, scale=8_000)),
    "seal": ("loglogistic", stats.fisk(2, scale=13_000)),
}
FAMILIES, LAWS = zip(*PARTS.values(), strict=True)
UNITS, INTERVAL = 1500, 1500


def true_b10():
    system = optimize.brentq(lambda time: np.prod([law.sf(time) for law in LAWS]) - 0.9, 1, 1e5)
    return np.array([*(law.ppf(0.1) for law in LAWS), system])


def draw(random, units=UNITS):
    """The columns of a sample. How often a part is masked depends on the part, and a teardown on the time."""
    lives = np.column_stack([law.rvs(2 * units, random_state=random) for law in LAWS])
    entry = np.where(random.random(2 * units) < 0.2, random.uniform(0, 2000, 2 * units), 0)
    seen = np.flatnonzero(lives.min(axis=1) > entry)[:units]
    life, part, entry = lives.min(axis=1)[seen], lives.argmin(axis=1)[seen], entry[seen]

    end = entry + INTERVAL * random.integers(2, 6, units)
    failed = life <= end
    found, after = failed & (random.random(units) < 0.3), entry + INTERVAL * ((life - entry) // INTERVAL)
    time = np.where(found, after + INTERVAL, np.minimum(life, end))

    masked = failed & (random.random(units) < np.array([0.5, 0.25, 0.3, 0.55])[part])
    candidates = np.where(masked[:, None], part[:, None] // 2 == np.arange(4) // 2, part[:, None] == np.arange(4))
    torn_down = masked & (random.logistic(size=units) < 0.5 - time / 5000)
    columns = {"time": time, "cause": candidates & failed[:, None], "entry": entry}
    return columns | {"after": np.where(found, after, np.nan), "resolved": np.where(torn_down, part + 1, 0)}


@partial(jax.jit, static_argnums=1)
def b10(columns, kinds):
    """The estimate and limits of each part's B10, and then of the system's."""
    sample = crjax.Sample.from_arrays(**columns, n_causes=4)
    options = {"family": FAMILIES, "sets": [(1, 2), (3, 4)]}
    found = [parametric.quantile(sample, None, [0.9], kind=kind, **options) for kind in kinds]
    return jax.numpy.hstack([jax.numpy.vstack([one.estimate, one.lower, one.upper]) for one in found])


def simulate(replicates, system=True):
    random, truth, kinds = (
        np.random.default_rng(0),
        true_b10()[: 4 + system],
        ("net_survival", "survival")[: 1 + system],
    )
    with jax.enable_x64(True):
        estimate, lower, upper = np.stack([b10(draw(random), kinds) for _ in range(replicates)], axis=1)
    error, covered = 100 * np.log(estimate / truth), 100 * ((lower < truth) & (truth < upper))
    table = {"B10": truth, "failed fits": np.isnan(estimate).sum(axis=0)}
    for name, values in (("bias %", error), ("coverage %", covered)):
        table |= {name: np.nanmean(values, axis=0), f"{name} mcse": np.nanstd(values, axis=0) / replicates**0.5}
    return pd.DataFrame(table, [*PARTS, "system"][: len(truth)])


if __name__ == "__main__":
    print(simulate(int(sys.argv[1]) if len(sys.argv) > 1 else 1000).round(2).to_string())
