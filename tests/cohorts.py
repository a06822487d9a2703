"""Small simulated data sets for the tests. Samples are padded to one size, so that tests share compiled code."""

import numpy as np
import pandas as pd

import crjax
from crjax.core.sample import pad

OUTCOME = crjax.Outcome("t", "c", censored="0")
SIZE = 320
TIMES = np.array([0.0, 0.23, 0.5, 1.0])
PROFILE = np.array([0.3, 1.0])

# A non-ignorable masking of three causes: every set it allows, and P(set | cause).
KNOWN = {
    (1, 0, 0): [0.75, 0, 0],
    (0, 1, 0): [0, 0.55, 0],
    (0, 0, 1): [0, 0, 0.6],
    (1, 1, 0): [0.1, 0.35, 0],
    (0, 1, 1): [0, 0.05, 0.2],
    (1, 1, 1): [0.15, 0.05, 0.2],
}
DIAGNOSTIC = {members: np.array(row) / sum(row) for members, row in KNOWN.items()}


def as_table(rows):
    """`KNOWN` or `DIAGNOSTIC` in the form that `Masking` takes."""
    return {
        tuple(j + 1 for j in range(3) if members[j]): {j + 1: row[j] for j in range(3) if members[j]}
        for members, row in rows.items()
        if sum(members) > 1
    }


def report_sets(random, cause):
    """Candidates drawn from `KNOWN` for causes numbered from 0."""
    chances = np.array(list(KNOWN.values())).cumsum(axis=0).T[cause]
    return np.array(list(KNOWN), bool)[(random.random((*cause.shape, 1)) > chances[..., :-1]).sum(axis=-1)]


def simple(n=150, m=3, seed=0, hide="unknown"):
    """Tied times, failures at time 0, and causes that are `hide`: "unknown" at random, in "sets", or None."""
    random = np.random.default_rng(seed)
    covariates = np.column_stack([random.random(n), random.integers(0, 2, n)])
    hazards = 0.4 + covariates @ np.array([[0.5, 0.0, -0.2], [-0.2, 0.4, 0.1]])[:, :m]
    failure, censoring = random.exponential(1 / hazards.sum(axis=1)), random.uniform(0, 4, n)
    cause = (random.uniform(0, hazards.sum(axis=1))[:, None] > hazards.cumsum(axis=1)).sum(axis=1)
    time, candidates = np.round(np.minimum(failure, censoring) * 20) / 20, np.eye(m, dtype=bool)[cause]
    if hide == "unknown":
        candidates |= (random.logistic(size=n) > 1.5 - covariates[:, 0] - 0.3 * time)[:, None]
    elif hide == "sets":
        candidates = report_sets(random, cause)
    return {"time": time, "cause": candidates & (failure < censoring)[:, None], "covariates": covariates}


def rich(hide="unknown", m=3):
    """`simple`, with delayed entry, a covariate that changes, two strata, sampling weights and clusters."""
    data, random = simple(m=m, hide=hide), np.random.default_rng(1)
    n = len(data["time"])
    data["time"] = np.round(data["time"] + 0.05, 2)
    data["entry"] = np.floor(data["time"] * random.random(n) * (random.random(n) < 0.4) * 20) / 20
    data |= {"strata": random.choice([3, 7], n), "weights": random.uniform(0.5, 2, n)}
    data |= {"subject": np.arange(n), "cluster": random.integers(0, 40, n)}
    cut = np.ceil((data["entry"] + data["time"]) * 10) / 20
    data = split(data, np.flatnonzero(cut < data["time"])[:25], cut)
    data["covariates"][n:, 0] = random.random(25)
    return data


def verified(n=300, hide="unknown"):
    """`simple`, in which a third of the single labels are drawn at random, and over half the failures are verified."""
    data, true, random = simple(n, hide=hide), simple(n, hide=None)["cause"], np.random.default_rng(2)
    redrawn = (data["cause"].sum(axis=1) == 1) & (random.random(n) < 1 / 3)
    data["cause"][redrawn] = np.eye(3, dtype=bool)[random.integers(0, 3, n)][redrawn]
    return data | {"verified": (true @ [1, 2, 3]) * (random.logistic(size=n) < data["covariates"][:, 0])}


def split(data, rows, cut):
    """The same subjects, with each of `rows` cut in two at its time in `cut`. The first halves go last."""
    first = take(data, rows) | {"time": cut[rows], "cause": data["cause"][rows] & False}
    joined = {name: np.concatenate([data[name], first[name]]) for name in data}
    joined["entry"][rows] = cut[rows]
    return joined


def take(data, rows):
    return {name: column[rows] for name, column in data.items()}


def sample(data, size=SIZE):
    return pad(crjax.Sample.from_arrays(**data, n_causes=data["cause"].shape[-1]), size)


def frame(data):
    """The same rows as a table, which `OUTCOME` reads."""
    labels = ["|".join(str(j + 1) for j in np.flatnonzero(row)) or "0" for row in data["cause"]]
    columns = {name: data[name] for name in data.keys() - {"time", "cause", "covariates"}}
    return pd.DataFrame(
        {"t": data["time"], "c": labels, **dict(zip(["x", "arm"], data["covariates"].T, strict=True)), **columns}
    )
