import matplotlib
import numpy as np
import pytest

import crjax

matplotlib.use("agg")

OUTCOME = crjax.Outcome("years", "status", censored="alive", unknown="unknown")


@pytest.fixture(autouse=True)
def close_figures():
    from matplotlib import pyplot

    pyplot.close("all")  # the manual's examples and the notebooks leave their figures open
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def trial():
    return crjax.demo_table(n=600)


@pytest.fixture(scope="session")
def additive(trial):
    return crjax.additive(trial, OUTCOME, "treated + age")


@pytest.fixture(scope="session")
def groups(trial):
    return crjax.nonparametric(trial, OUTCOME, by="treated")


@pytest.fixture(scope="session")
def awkward_table():
    """Sixteen causes with troublesome labels, strata, delayed entry and counts. Only `$z$` = 1 fails of the last."""
    random, n = np.random.default_rng(0), 128
    labels = ["_first", "$x^$ and $", "<b>bold</b>", "a very long label " * 8 + "ends", *(f"c{j}" for j in range(12))]
    cause, z = np.tile(labels, 8), np.repeat([0, 1], n // 2)
    cause[(cause == "c11") & (z == 0)] = "none"
    time = random.integers(3, 11, n)
    table = {"<i>t</i> $_$": time, "c": cause, "$z$": z, "entry": random.integers(0, 3, n)}
    return table | {"site": np.tile(np.repeat(["_a", "$b$"], 16), 4), "count": random.integers(1, 4, n)}


@pytest.fixture(scope="session")
def awkward(awkward_table):
    outcome = crjax.Outcome("<i>t</i> $_$", "c", censored="none", entry="entry")
    with pytest.warns(crjax.CrjaxWarning, match="infinity"):
        return crjax.cox(awkward_table, outcome, ["$z$"], strata="site", counts="count")
