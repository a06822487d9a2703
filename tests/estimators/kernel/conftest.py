import numpy as np
import pytest

import crjax
from crjax.core.sample import pad


@pytest.fixture(scope="session")
def columns():
    """Two causes, some unknown, with ties, delayed entry and counts. The last covariate has three categories."""
    rng = np.random.default_rng(0)
    n = 90
    z = np.column_stack([rng.uniform(1990, 2020, n), rng.normal(size=n), rng.integers(3, size=n)])
    time = np.ceil(rng.exponential(size=n) * 20) / 20
    cause = rng.choice([-1, 0, 1, 2], n, p=[0.2, 0.2, 0.35, 0.25])
    entry = np.where(rng.uniform(size=n) < 0.3, np.floor(time * 10) / 20, 0)
    return {"time": time, "cause": cause, "covariates": z, "entry": entry, "counts": rng.integers(1, 3, n) * 1.0}


@pytest.fixture(scope="session")
def make(columns):
    """Samples of one shape, which share their compiled code."""
    return lambda size=200, **changes: pad(crjax.Sample.from_arrays(**columns | changes, n_causes=2), size)


@pytest.fixture(scope="session")
def sample(make):
    return make()
