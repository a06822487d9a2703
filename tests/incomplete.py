"""Tables with blank covariates, and completed versions of them that owe nothing to crjax's sampler."""

import numpy as np
import pandas as pd

import crjax

OUTCOME = crjax.Outcome("t", "c", censored="0", unknown="?")
FORMULA = "x + b + z + x:b"
EFFECTS = np.array([[0.5, 0.5, -0.4, 0.5], [-0.5, 0.5, 0.4, -0.3]])


def whole(n=400, seed=0, unknown=True):
    """Two causes that follow `EFFECTS`. Whether a cause is unknown depends on x. The category g has no effect."""
    random = np.random.default_rng(seed)
    z = random.normal(size=n)
    b = 1.0 * (random.logistic(size=n) < z / 2)
    x = z / 2 + b / 2 + random.normal(size=n)
    lives = random.exponential(size=(n, 2)) / (0.3 * np.exp(np.column_stack([x, b, z, x * b]) @ EFFECTS.T))
    censoring, hidden = random.uniform(0, 4, n), unknown & (random.logistic(size=n) < 0.7 * x - 1)
    cause = np.where(lives.min(axis=1) > censoring, "0", np.where(hidden, "?", (1 + lives.argmin(axis=1)).astype(str)))
    columns = {"t": np.minimum(lives.min(axis=1), censoring), "c": cause, "x": x, "b": b, "z": z}
    return pd.DataFrame(columns | {"g": random.choice([*"pqr"], n)})


def with_blanks(table, seed=0):
    """Blanks in x and b that depend on the outcome."""
    chance = np.random.default_rng([seed, 1]).random((2, len(table)))
    x = table.x.mask(chance[0] < 0.1 + 0.5 * (table.c == "1") * (table.z > 0))
    return table.assign(x=x, b=table.b.mask(chance[1] < 0.1 + 0.3 * (table.c == "2")))


def completed_by_noise(table, count=5):
    """Every fifth x has noise added, and every seventh b is drawn anew."""
    random, rows = np.random.default_rng(1), np.arange(len(table))
    return [
        table.assign(
            x=table.x + (rows % 5 == 0) * random.normal(size=len(table)),
            b=np.where(rows % 7 == 0, random.integers(0, 2, len(table)), table.b),
        )
        for _ in range(count)
    ]
