"""Seeded simulations with a known truth. Tolerances are 3.5 Monte Carlo errors."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy.special import expit

import crjax
from crjax.core.estimates import Variance
from crjax.estimators import additive, cox, cox_shared_baseline, nonparametric
from crjax.estimators.nonparametric.group_tests import time_lost
from crjax.results.wald import against_first, wald_test
from crjax.runtime.route import statistics
from crjax.runtime.solved import Solved
from tests import cohorts


def over_replicates(function, data, chunk=100):
    """`function(sample, index of the chunk)` for each replicate. These runs are long enough to repay optimising."""

    def one(columns, index):
        return function(crjax.Sample.from_arrays(**columns, n_causes=columns["cause"].shape[1], n_strata=3), index)

    compiled = jax.jit(jax.vmap(one, (0, None)), compiler_options={"xla_backend_optimization_level": 1})
    parts = [compiled(cohorts.take(data, slice(i, i + chunk)), i) for i in range(0, len(data["time"]), chunk)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def assert_rate(hits, rate):
    assert (np.abs(hits.mean(axis=0) - rate) < 3.5 * np.sqrt(rate * (1 - rate) / len(hits))).all(), hits.mean(axis=0)


def assert_calibrated(estimates, truth):
    assert estimates.ok.all()
    error = np.asarray(estimates.coef) - truth
    assert (np.abs(error.mean(axis=0)) < 3.5 * error.std(axis=0) / np.sqrt(len(error))).all(), error.mean(axis=0)
    assert_rate(np.abs(error) < 1.959964 * np.asarray(estimates.se), 0.95)


def follow_up(random, hazards, censoring):
    """Times, causes from 0, and who failed, under constant hazards."""
    total = hazards.sum(axis=-1)
    failure = random.exponential(1 / total)
    cause = (random.uniform(0, total)[..., None] > hazards.cumsum(axis=-1)[..., :-1]).sum(axis=-1)
    return np.minimum(failure, censoring), cause, (failure < censoring)[..., None]


@pytest.mark.long
def test_dr_covers_on_bordes_mar_design():
    random = np.random.default_rng(0)
    shape = (2000, 1000)
    z = random.uniform(0, 2, shape)
    rate = 2 + 3 * z  # the two hazards, 1 + t/2 + z and 1 + t/2 + 2z, add up to rate + t
    failure = np.sqrt(rate**2 + 2 * random.exponential(size=shape)) - rate
    cause = np.where(random.random(shape) * (rate + failure) < 1 + failure / 2 + z, 1, 2)
    cause = np.where(random.random(shape) < expit(-0.2 + failure + z), cause, -1)
    censoring = random.exponential(1 / 3, shape)
    columns = zip(np.minimum(failure, censoring), cause * (failure < censoring), z, strict=True)
    samples = crjax.stack(crjax.Sample.from_arrays(*one, n_causes=2) for one in columns)
    assert_calibrated(jax.jit(jax.vmap(partial(additive.fit, method="dr")))(samples), [[1], [2]])


@pytest.mark.long
@pytest.mark.parametrize("module", [additive, cox, cox_shared_baseline])
def test_non_ignorable_masking(module):
    random = np.random.default_rng(0)
    shape = (600, 1000)
    z = random.random((*shape, 1))
    truth = np.array([1, 2, -0.3] if module is additive else [0.5, 0, -0.5])
    hazards = 1 + z * truth if module is additive else np.array([1, 1.3, 0.9]) * np.exp(z * truth)
    time, cause, failed = follow_up(random, hazards, random.uniform(0, 1.5, shape))
    data = {"time": time, "cause": cohorts.report_sets(random, cause) & failed, "covariates": z}
    masking = crjax.Masking.known(cohorts.as_table(cohorts.KNOWN))
    assert_calibrated(over_replicates(lambda sample, _: module.fit(sample, masking=masking), data), truth[:, None])


def two_causes(shape):
    """Hazards of 0.6 and 0.4, with causes that go missing more often early on."""
    random = np.random.default_rng(0)
    time, cause, failed = follow_up(random, np.broadcast_to([0.6, 0.4], (*shape, 2)), random.uniform(0, 4, shape))
    hidden = random.random(shape) > expit(0.3 + time)
    return {"time": time, "cause": (np.eye(2, dtype=bool)[cause] | hidden[..., None]) & failed}


def incidence(times):
    return np.outer(-np.expm1(-times), [0.6, 0.4])


@pytest.mark.long
def test_nonparametric_intervals_cover():
    times = np.array([0.25, 0.5, 1, 2])
    curves = over_replicates(lambda sample, _: nonparametric.curves(sample, None, times), two_causes((1000, 500)))
    assert_rate((curves.lower < incidence(times)) & (incidence(times) < curves.upper), 0.95)


@pytest.mark.long
def test_nonparametric_bands_cover():
    times = np.linspace(0.01, 2.5, 250)
    curves = over_replicates(
        lambda sample, seed: nonparametric.curves(sample, None, times, band=True, seed=seed), two_causes((600, 500)), 10
    )
    missed = ((curves.band_lower > incidence(times)) | (incidence(times) > curves.band_upper)).any(axis=1)
    assert (np.isfinite(curves.band_lower).sum(axis=1) > 100).all()
    assert 0.93 <= 1 - missed.mean() < 0.98


@pytest.mark.long
def test_the_group_test_holds_its_level():
    data = two_causes((1000, 600)) | {"strata": np.broadcast_to(np.arange(600) % 3, (1000, 600))}

    def areas(sample, _):
        model = nonparametric.build(sample, by_stratum=True)
        return statistics(Solved.of(model, sample), Variance(), time_lost, np.arange(3), np.float64(2), None)

    pairs = zip(*over_replicates(areas, data), strict=True)
    p = [[wald_test(against_first(3), *cause, None)["p"] for cause in zip(*pair, strict=True)] for pair in pairs]
    assert_rate(np.array(p) < 0.05, 0.05)
