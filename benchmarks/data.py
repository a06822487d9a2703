"""The data that both sides of each job are given."""

import numpy as np
import pandas as pd

from benchmarks import loops

COVARIATES = [f"z{i}" for i in range(1, 11)]
WIDE = [f"z{i}" for i in range(1, 31)]
HORIZONS = [0.25, 0.5, 1.0]
TIMES = np.linspace(0.01, 1, 100)


def cohort(rows):
    """Two causes with additive hazards. `cause` is complete; `seen` has 30% of the failures unknown (−1)."""
    random = np.random.default_rng(0)
    z = random.random((rows, 10))
    hazards = 0.3 + z @ np.column_stack([np.linspace(0, 0.2, 10), np.linspace(0.1, -0.02, 10)])
    return _followed(random, z, hazards)


def _followed(random, z, hazards):
    rows, total = len(z), hazards.sum(axis=1)
    # A grid of distinct times, further apart than R's tolerance for ties, so that no side sees any.
    failure, censoring = random.exponential(1 / total), random.uniform(0, 2, rows)
    time = np.minimum(failure, censoring)
    time += 1e-7 * (1 + time.argsort().argsort())
    cause = np.where(
        failure < censoring,
        1 + ((random.random(rows) * total)[:, None] > hazards.cumsum(axis=1)[:, :-1]).sum(axis=1),
        0,
    )
    hidden = (cause > 0) & (random.logistic(size=rows) > 0.2 + z[:, 0] + 0.5 * time)
    return pd.DataFrame(z, columns=COVARIATES).assign(time=time, cause=cause, seen=np.where(hidden, -1, cause))


def three_causes(rows):
    """Proportional hazards, with the columns of `cohort`."""
    random = np.random.default_rng(0)
    z = random.random((rows, 10))
    hazards = [0.5, 0.3, 0.2] * np.exp((z - 0.5) @ np.cos(np.arange(30)).reshape(10, 3) / 2)
    return _followed(random, z, hazards)


def wide(rows):
    """30 terms, of which half are binary, and 10 equally likely causes. `seen` has 30% of the failures unknown (−1)."""
    random = np.random.default_rng(0)
    z = random.normal(size=(rows, len(WIDE)))
    z[:, ::2] = z[:, ::2] > 0.5
    failure, censoring = random.exponential(np.exp(-0.3 * z[:, 0] - 0.2 * z[:, -1])), random.exponential(1, rows)
    seen = np.where(random.random(rows) < 0.3, -1, random.integers(1, 11, rows)) * (failure <= censoring)
    return pd.DataFrame(z, columns=WIDE).assign(time=np.minimum(failure, censoring), seen=seen)


def field_returns(rows):
    """A device of four Weibull parts. A tenth of the units are found failed at inspections, and a tenth fail in use."""
    random = np.random.default_rng(0)
    z, parts = random.random((rows, 2)), np.array(["board", "fan", "pump", "seal"])
    lives = [90, 11, 8, 25] * random.weibull([0.7, 2, 3.5, 1.3], (rows, 4)) * np.exp(-0.3 * z[:, [0, 1, 0, 1]])
    life, part, end = lives.min(axis=1), lives.argmin(axis=1), random.integers(1, 5, rows)
    failed = life <= end
    found = failed & (random.random(rows) < 0.1 / failed.mean())
    reported = np.where(random.random(rows) < 0.3, np.array(["board|fan", "pump|seal"])[part // 2], parts[part])
    return pd.DataFrame(z, columns=COVARIATES[:2]).assign(
        time=np.where(found, np.ceil(life), np.minimum(life, end)),
        after=np.where(found, np.floor(life), np.nan),
        part=np.where(failed, reported, "running"),
    )


def trial(rows):
    """`three_causes`, in which z1 is an arm."""
    table = three_causes(rows)
    return table.assign(z1=(table.z1 > 0.5) * 1.0)


def tied_trial(rows):
    table = trial(rows)
    return table.assign(time=np.ceil(table.time * 40) / 40)


def rare_cause(rows):
    """`three_causes`, with 30 known failures of the third."""
    table = three_causes(rows)
    return table.assign(seen=table.seen.mask((table.seen == 3) & ((table.seen == 3).cumsum() > 30), 2))


def with_blanks(rows):
    """`trial`, in which the arm and two numbers are each blank for about a fifth, more often after a failure."""
    table, random = trial(rows), np.random.default_rng(1)
    for column in COVARIATES[:3]:
        table[column] = table[column].mask(random.random(rows) < 0.1 + 0.2 * (table.cause > 0))
    return table


def matched_pairs(rows):
    return cohort(rows).assign(pair=np.arange(rows) // 2)


def small_cohort(_):
    return cohort(500)


def bordes(_):
    """One replicate, on which the two sides' answers are compared. For the timing, each side draws its own."""
    time, cause, z = loops.draw_bordes(np.random.default_rng(0))
    return pd.DataFrame({"time": time, "cause": cause, "z": z})


def masked(_):
    time, candidates, z = loops.draw_masked(np.random.default_rng(0))
    return pd.DataFrame(candidates, columns=["c1", "c2", "c3"]).assign(time=time, z=z)
