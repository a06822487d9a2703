import pytest

import crjax


@pytest.fixture(scope="session")
def trial():
    return crjax.demo_table(n=600)


@pytest.fixture(scope="session")
def outcome():
    return crjax.Outcome("years", "status", censored="alive", unknown="unknown")


@pytest.fixture(scope="session")
def fit(trial, outcome):
    return crjax.additive(trial, outcome, "treated + age", variance="robust")
