import numpy as np
import pytest

import crjax
from crjax.core.sample import pad


@pytest.fixture(scope="session")
def columns():
    """Three Weibull causes, one with a shape below 1, with delayed entry, counts, ties, a set and unknown causes."""
    rng = np.random.default_rng(0)
    n = 150
    z = np.column_stack([rng.normal(size=n), rng.integers(2, size=n)])
    rates = np.exp(z @ np.array([[0.3, 0], [0, -0.3], [-0.2, 0.2]]).T)
    latent = (rng.exponential(size=(n, 3)) / rates) ** (1 / np.array([0.5, 1, 1.6]))
    censoring = rng.uniform(0.2, 2, n)
    time = np.ceil(np.minimum(latent.min(axis=1), censoring) * 1000) / 1000
    candidates = latent.argmin(axis=1)[:, None] == np.arange(3)
    report = rng.uniform(size=n)
    candidates[(report < 0.2) & ~candidates[:, 2], :2] = True
    candidates[report > 0.85] = True
    candidates[censoring < latent.min(axis=1)] = False
    entry = np.where(rng.uniform(size=n) < 0.2, time * rng.uniform(0, 0.5, n), 0)
    return {"time": time, "cause": candidates, "covariates": z, "entry": entry, "counts": rng.integers(1, 3, n) * 1.0}


@pytest.fixture(scope="session")
def make(columns):
    """Samples of one shape, which share their compiled code."""
    return lambda **changes: pad(crjax.Sample.from_arrays(**columns | changes, n_causes=3), 320)


@pytest.fixture(scope="session")
def sample(make):
    return make()


@pytest.fixture(scope="session")
def hazards():
    """Each family's λ and Λ, (n, m), from its flat parameters, written out as the manual gives them."""

    def hazards(family, values, t, z):
        effect = z @ values[:6].reshape(3, 2).T
        level = values[6:9]
        other = values[9:]
        t = np.asarray(t)[:, None]
        if family == "linear":
            return level + effect + other * t, (level + effect) * t + other * t**2 / 2
        rate = np.exp(level + effect)
        if family == "weibull":
            shape = np.exp(other)
            return rate * shape * np.where(t > 0, t, 1) ** (shape - 1), rate * t**shape
        if family == "gompertz":
            return rate * np.exp(other * t), rate * np.expm1(other * t) / other
        return rate + 0 * t, rate * t

    return hazards


@pytest.fixture(scope="session")
def inspected(columns):
    """The same rows, with half of the failures found at an inspection: some at the first, and some soon after entry."""
    rng = np.random.default_rng(1)
    time = columns["time"]
    found = columns["cause"].any(axis=1) & (rng.uniform(size=len(time)) < 0.5)
    after = np.where(rng.uniform(size=len(time)) < 0.3, 0, time * rng.uniform(0.2, 1, len(time)))
    return columns | {"after": np.where(found, after, np.nan), "time": np.where(found, 1.2 * time, time)}
