"""`sample_size`: against Schoenfeld's formula, and its search against power curves that are known."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import crjax
from crjax.simulate import planning, sample_size

CRITICAL = stats.norm.ppf(0.975)


def trial(n, ratio=0.6):
    """Equal arms, followed to time 1. Treatment changes the hazard of the first cause alone."""

    def draw(key):
        arm = jnp.arange(n) % 2
        lives = jax.random.exponential(key, (2, n)) / jnp.stack([0.3 * ratio**arm, jnp.full(n, 0.2)])
        time = lives.min(axis=0)
        return crjax.Sample.from_arrays(jnp.minimum(time, 1), (1 + lives.argmin(axis=0)) * (time < 1), arm, n_causes=2)

    return crjax.simulate.Design(draw, [[np.log(ratio)], [0]], terms=["treated"], causes=["disease", "other"])


@pytest.mark.long
def test_with_nothing_missing_it_is_schoenfelds():
    """Schoenfeld's formula is for effects near 0.

    At this ratio it gives a size about 2% below that of the formula which counts each arm's own failures.
    """
    hazards = 0.3 * np.array([1, 0.75])
    chances = hazards / (hazards + 0.2) * -np.expm1(-hazards - 0.2)
    expected = 4 * (CRITICAL + stats.norm.ppf(0.9)) ** 2 / np.log(0.75) ** 2 / chances.mean()
    estimator = partial(crjax.estimators.cox.fit, method="cc", variance="model")
    found = sample_size(partial(trial, ratio=0.75), estimator, cause="disease", term="treated", replicates=4000)
    print(found, expected)
    assert abs(found.n - expected) < 0.02 * expected + (found.upper - found.lower) * 3.5 / (2 * 1.96)


def normal_mean(n):
    def draw(key):
        return crjax.Sample.from_arrays(jnp.ones(n), jnp.ones(n, int), 0.2 + jax.random.normal(key, (n,)), n_causes=1)

    return crjax.simulate.Design(draw, [0.2], terms=["z"])


def z_test(sample):
    return {"coef": sample.covariates.mean(axis=0), "se": jnp.array([len(sample.time) ** -0.5])}


MEAN = partial(sample_size, normal_mean, cause="(all)", term="z")


def test_a_one_sided_test_against_a_margin():
    found = MEAN(z_test, null=-0.1, alternative="greater", power=0.8)
    expected = ((stats.norm.ppf(0.95) + stats.norm.ppf(0.8)) / 0.3) ** 2
    assert abs(found.n - expected) < 1 + (found.upper - found.lower) * 3.5 / (2 * 1.96)
    exact = stats.norm.cdf(0.3 * np.sqrt(found.curve.index.to_numpy()) - stats.norm.ppf(0.95))
    assert (abs(found.curve.power - exact) < 3.5 * np.sqrt(exact * (1 - exact) / 2000)).all()
    assert f"n = {found.n}" in repr(found)


@pytest.mark.slow
def test_fits_that_fail_do_not_reject():
    def failing(sample, key):
        return z_test(sample) | {"status": (jax.random.uniform(key) < 0.1) * crjax.Status.NOT_CONVERGED}

    with pytest.warns(crjax.CrjaxWarning, match="count as not rejecting"):
        found = MEAN(failing, power=0.72)
    expected = ((CRITICAL + stats.norm.ppf(0.8)) / 0.2) ** 2
    assert abs(found.n - expected) < (found.upper - found.lower) * 3.5 / (2 * 1.96)


@pytest.mark.parametrize(("size", "power", "lost"), [(35, 0.9, 0), (700, 0.8, 0), (12_000, 0.95, 0), (300, 0.9, 0.5)])
def test_the_limits_hold_the_size(size, power, lost):
    """A share of the subjects may be `lost` to a fixed cost, so that the power rises faster than the search expects."""
    random, mean = np.random.default_rng(0), CRITICAL + stats.norm.ppf(power)

    def search():
        drawn = {}

        def power_at(n):
            chance = stats.norm.cdf(mean * np.sqrt(max(n / size - lost, 0) / (1 - lost)) - CRITICAL)
            return drawn.setdefault(n, random.binomial(2000, chance) / 2000)

        return *planning._search(power_at, power, CRITICAL, (10, 20_000), 2000), len(drawn)

    _, lower, upper, sizes = np.transpose([search() for _ in range(400)])
    assert abs(((lower < size) & (size < upper)).mean() - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / 400)
    assert np.median(sizes) <= 7


@pytest.mark.parametrize(
    ("message", "estimator", "options"),
    [
        ("No n up to 200 reaches a power of 0.9", z_test, {"between": (20, 200)}),
        ("in the direction of the alternative", z_test, {"between": (20, 200), "alternative": "less"}),
        ("already 0.[78].* at n = 200", z_test, {"between": (200, 400), "power": 0.5}),
        ("There is no term 'x'", z_test, {"term": "x"}),
        ("gives no se", lambda sample: {"coef": z_test(sample)["coef"]}, {}),
        ("power must lie between", z_test, {"power": 90}),
        ("between must be", z_test, {"between": (200, 20)}),
        ("alternative must be one of", z_test, {"alternative": "smaller"}),
        ("replicates must be a whole number from 100", z_test, {"replicates": 50}),
    ],
)
def test_refusals(message, estimator, options):
    with pytest.raises(crjax.DataError, match=message):
        MEAN(estimator, **options)
