import os
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import crjax


@pytest.fixture
def design():
    return crjax.simulate.Design(crjax.simulate.designs.bordes_2014(n=40).draw, [1.0], terms=["z"])


@pytest.fixture
def estimators():
    """The covariate's mean, which is quick to compile. The function is local, so that workers get it by value."""

    def mean(sample):
        z = sample.covariates
        return {"coef": z.mean(axis=0), "se": z.std(axis=0, ddof=1) / jnp.sqrt(len(z))}

    return {"mean": mean}


@pytest.fixture
def assert_same():
    """Check that two studies have the same estimates, to rounding."""

    def check(first, second):
        first, second = first.estimates(), second.estimates()
        assert first.index.equals(second.index)
        np.testing.assert_allclose(first, second, rtol=1e-9, atol=1e-12)

    return check


@pytest.fixture
def python():
    """Run a script in a new process."""

    def run(script, *arguments, **environment):
        environment = os.environ | {"PYTHONPATH": str(Path(crjax.__file__).parents[1])} | environment
        command = [sys.executable, "-c", script, *map(str, arguments)]
        return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600, check=False)

    return run
