"""A user's own method, written with public names alone, against the built-in one that it copies."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax import estimators
from crjax.estimators import Attribution, Shares, logistic, multinomial
from tests import cohorts

OUTCOME = crjax.Outcome("years", "status", censored="alive", unknown="unknown")


def design(sample):
    return jnp.column_stack([jnp.ones_like(sample.time), sample.time, sample.covariates])


class MyDoublyRobust(Attribution):
    assumes = "Causes are missing at random."

    def parameters(self, sample, state, weights):
        on_failures = jnp.where(sample.failed, weights, 0)
        known = logistic(design(sample), sample.known, on_failures)
        return known, multinomial(design(sample), sample.candidates, on_failures, applied_to=sample.failed)

    def shares(self, sample, state, parameters):
        known, cause = (fit.probabilities(design(sample)) for fit in parameters)
        inverse = (sample.known / known)[:, None]
        return Shares(inverse * sample.candidates + (1 - inverse) * cause, jnp.ones_like(sample.time))


class ByPrior(Attribution):
    def __init__(self, prior, power=1):
        self.prior = prior
        self.power = power

    def shares(self, sample, state, parameters):
        odds = sample.candidates * (self.prior**self.power if self.power > 0 else 1)
        return Shares(odds / jnp.where(sample.failed, odds.sum(axis=1), 1)[:, None], jnp.ones_like(sample.time))


@pytest.mark.long
def test_a_users_dr_has_the_estimates_and_standard_errors_of_the_built_in_one():
    table = crjax.demo_table(n=600)
    mine, built_in = (crjax.cox(table, OUTCOME, "treated + age", method=method) for method in (MyDoublyRobust(), "dr"))
    pd.testing.assert_frame_equal(mine.summary(), built_in.summary(), rtol=1e-8)
    pd.testing.assert_frame_equal(*(fit.predict("incidence", band=True) for fit in (mine, built_in)), rtol=1e-7)
    assert mine.diagnostics["method"] == "MyDoublyRobust"
    assert "Method: MyDoublyRobust (your own)" in str(mine)
    assert MyDoublyRobust.assumes in str(mine)


@pytest.mark.long
@pytest.mark.parametrize(
    "analyse",
    [
        partial(crjax.additive, formula="treated + age"),
        partial(crjax.cox_shared_effect, formula="treated + age"),
        partial(crjax.nonparametric, by="treated"),
        partial(crjax.kernel, formula="age", bandwidth=15),
    ],
)
def test_every_model_that_takes_shares(analyse):
    fits = [analyse(crjax.demo_table(n=600), OUTCOME, method=method) for method in (MyDoublyRobust(), "dr")]
    pd.testing.assert_frame_equal(*(fit.predict("incidence", times=[2, 5]) for fit in fits), rtol=1e-7)


@pytest.mark.long
def test_in_a_study():
    methods = {"mine": MyDoublyRobust(), "dr": "dr"}
    fits = {name: partial(estimators.additive.fit, method=method) for name, method in methods.items()}
    found = crjax.simulate.study(crjax.simulate.designs.bordes_2014(n=300), fits, replicates=20).estimates()
    pd.testing.assert_frame_equal(found.loc["mine"], found.loc["dr"], rtol=1e-6)


def test_settings_may_change_and_be_differentiated():
    data = cohorts.simple(hide="sets")
    sample = crjax.Sample.from_arrays(**data, n_causes=3)
    method = ByPrior(np.array([1.0, 2, 5]))
    for power in (1, 0):
        method.power = power
        odds = data["cause"] * method.prior**power
        expected = odds / np.maximum(odds.sum(axis=1, keepdims=True), 1)
        assert_allclose(estimators.shares(sample, method=method).events, expected, rtol=1e-14)

    def total(prior):
        return estimators.shares(sample, method=ByPrior(prior)).events[:, 0].sum()

    step = np.array([1e-6, 0, 0])
    derivative = (total(method.prior + step) - total(method.prior - step)) / 2e-6
    assert_allclose(jax.grad(total)(method.prior)[0], derivative, rtol=1e-6)


def test_the_shares_of_a_built_in_method_are_in_the_order_of_the_input():
    data = cohorts.simple()
    sample = crjax.Sample.from_arrays(**data, n_causes=3)
    sizes = data["cause"].sum(axis=1)
    events, exposure = estimators.shares(sample, method="cc")
    assert_allclose(events, data["cause"] * (sizes == 1)[:, None])
    assert_allclose(exposure, sizes < 2)
    assert np.isnan(estimators.shares(cohorts.sample(cohorts.simple(hide="sets"), 150), method="wmc").events).all()


def test_the_regressions_agree_with_statsmodels():
    api = pytest.importorskip("statsmodels.api")
    random = np.random.default_rng(0)
    x = np.column_stack([1000 + random.normal(size=200), np.full(200, 2), random.random(200)])
    y = random.integers(0, 3, 200)
    fit = jax.jit(multinomial)(x, np.eye(3)[y], np.ones(200))
    expected = api.MNLogit(y, x).fit(disp=0)
    assert_allclose(fit.coef, expected.params, rtol=1e-6)
    assert_allclose(fit.probabilities(x), expected.predict(x), rtol=1e-7)
    influence = jax.jit(jax.jacrev(lambda weights: logistic(x, y > 0, weights).coef))(np.ones(200))
    assert_allclose(influence @ influence.T, api.Logit(y > 0, x).fit(disp=0, cov_type="HC0").cov_params(), rtol=1e-5)


def test_a_dict_keeps_its_order():
    class ByName(Attribution):
        def __init__(self):
            self.priors = [{"vascular": 0.9, "cancer": 0.1}]

        def shares(self, sample, state, parameters):
            return Shares(sample.candidates * jnp.array(list(self.priors[0].values())), jnp.ones_like(sample.time))

    sample = crjax.Sample.from_arrays([1], [-1], n_causes=2)
    assert estimators.shares(sample, method=ByName()).events.tolist() == [[0.9, 0.1]]


class Sneaky(Attribution):
    def shares(self, sample, state, parameters):
        return Shares(sample.candidates / (sample.weights @ sample.known), jnp.ones_like(sample.time))


class Misshapen(Attribution):
    def shares(self, sample, state, parameters):
        return sample.candidates


@dataclass
class Mutable:
    value: float


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": Sneaky()}, r"depend on sample\.weights.*parameters"),
        ({"method": Misshapen()}, r"must return Shares\(events, exposure\)"),
        ({"method": Attribution()}, "needs a shares"),
        ({"method": Sneaky}, r"an instance, such as Sneaky\(\)"),
        ({"method": ByPrior(Mutable(1))}, "holds a Mutable"),
        ({"method": ByPrior(Mutable(1).__repr__)}, "holds a method"),
        ({"method": ByPrior(1), "missing_model": design}, "cannot use missing_model"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(crjax.DataError, match=message):
        estimators.additive.fit(cohorts.sample(cohorts.simple()), **options)


@pytest.mark.slow
def test_nan_in_the_auxiliary_columns_of_censored_rows_does_no_harm():
    class WithMarker(Attribution):
        def design(self, sample):
            return jnp.column_stack([jnp.ones_like(sample.time), sample.auxiliary])

        def parameters(self, sample, state, weights):
            return logistic(self.design(sample), sample.known, weights * sample.failed)

        def shares(self, sample, state, parameters):
            weight = sample.known / parameters.probabilities(self.design(sample))
            return Shares(weight[:, None] * sample.candidates, jnp.where(sample.failed, weight, 1))

    random = np.random.default_rng(0)
    cause = random.choice([0, 1, 2, -1], 100)
    marker = np.where(cause == 0, np.nan, random.normal(size=100))
    sample = crjax.Sample.from_arrays(random.random(100), cause, random.random(100), n_causes=2, auxiliary=marker)
    own = jax.jit(partial(estimators.additive.fit, method=WithMarker()))(sample)
    built_in = estimators.additive.fit(sample, method="ipw", missing_model=WithMarker().design)
    assert own.ok
    assert_allclose(own.se, built_in.se, rtol=1e-7)
