"""Cross-validation: its criterion, what it does not depend on, and its accuracy against a known truth."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.estimators import kernel
from crjax.estimators.kernel.cross_validation import MOST_ROWS, _evenly_chosen, _outcomes

TIMES = np.array([0.2, 0.5])
POINTS = np.linspace(0.1, 0.9, 17)


def rates(x):
    return np.stack([np.exp(1.5 * np.sin(4 * np.pi * x)), np.ones_like(x)], axis=-1)


def wavy(seed, n):
    """The first hazard rises and falls twice along the covariate. About a quarter of causes are unknown."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=n)
    latent = rng.exponential(size=(n, 2)) / rates(x)
    censoring = rng.uniform(0, 3, n)
    failure = latent.min(axis=1)
    known = rng.uniform(size=n) < 1 / (1 + np.exp(-0.5 - x - failure))
    return (
        np.minimum(failure, censoring),
        np.where(censoring < failure, 0, np.where(known, latent.argmin(1) + 1, -1)),
        x,
    )


@pytest.mark.long
@pytest.mark.parametrize(("degree", "n", "replicates"), [(1, 800, 3), (0, 3 * MOST_ROWS, 1)])
def test_the_chosen_bandwidth_beats_a_quarter_and_four_times_it(degree, n, replicates):
    total = rates(POINTS).sum(axis=1)[:, None, None]
    truth = rates(POINTS)[:, None] / total * -np.expm1(-total * TIMES[:, None])

    @jax.jit
    def estimates(sample, width):
        return jax.vmap(lambda x: kernel.curves(sample, x, TIMES, degree=degree, bandwidth=width).estimate)(POINTS)

    for seed in range(replicates):
        sample = crjax.Sample.from_arrays(*wavy(seed, n), n_causes=2)
        chosen = kernel.fit(sample, degree=degree).diagnostics["bandwidth"]
        narrow, best, wide = (np.nanmean((estimates(sample, chosen * f) - truth) ** 2) for f in (0.25, 1, 4))
        assert best < min(narrow, wide)


def chosen(sample, bandwidth="cv"):
    return kernel.fit(sample, bandwidth=bandwidth, levels=(0, 0, 3)).diagnostics["bandwidth"]


@pytest.fixture(scope="module")
def mixed():
    """The wavy design with a useless continuous covariate and a useless categorical one."""
    time, cause, x = wavy(0, 300)
    rng = np.random.default_rng(1)
    z = np.column_stack([x, rng.uniform(size=300), rng.integers(3, size=300)])
    return {"time": time, "cause": cause, "covariates": z, "entry": np.zeros(300), "counts": np.ones(300)}


@pytest.mark.slow
def test_each_covariate_gets_its_own_bandwidth(make, mixed):
    widths = chosen(make(400, **mixed))
    assert 3 * widths[0] < widths[1]
    assert widths[2] > 0.3
    partly = chosen(make(400, **mixed), ["cv", 5.0, 1])
    assert partly[1:].tolist() == [5, 1]
    assert 0.03 < partly[0] < 0.25


@pytest.mark.slow
def test_padding_order_and_units_change_nothing(make, mixed):
    widths = chosen(make(400, **mixed))
    assert (chosen(make(400, **mixed)) == widths).all()
    shuffled = {name: column[::-1] for name, column in mixed.items()}
    shuffled["covariates"] = shuffled["covariates"] * [1e5, 1, 1] + [0, 2000, 0]
    assert_allclose(chosen(make(300, **shuffled)), widths * np.array([1e5, 1, 1]), rtol=1e-6)


@pytest.mark.slow
def test_counts_are_repeated_rows(make, columns):
    repeated = {name: np.repeat(column, columns["counts"].astype(int), axis=0) for name, column in columns.items()}
    repeated["counts"] = np.ones(len(repeated["time"]))
    assert_allclose(chosen(make(400, **repeated)), chosen(make(400)), rtol=1e-6)


def test_weighted_outcomes_average_to_the_aalen_johansen_estimate(make, columns):
    sample = make(cause=np.abs(columns["cause"]))
    weights, outcomes = jax.jit(_outcomes)(sample, 1.0 * sample.candidates)
    times = np.array([sample.time[scored].max() for scored in np.asarray(outcomes).any(axis=2).T])
    expected = crjax.estimators.nonparametric.curves(sample, None, times, method="cc").estimate
    assert_allclose(weights.sum(axis=0), 1)
    assert_allclose((weights[:, :, None] * outcomes).sum(axis=0), expected, rtol=1e-12)


def test_a_large_sample_is_thinned_evenly_to_whole_subjects():
    n = 2 * MOST_ROWS
    end = np.arange(1.0, n + 1)
    subject = np.tile(np.arange(n), 2)
    rows = {"time": np.r_[end / 2, end], "cause": np.repeat([0, 1], n), "entry": np.r_[0 * end, end / 2]}
    sample = crjax.Sample.from_arrays(**rows, subject=subject, n_causes=1)
    picked = np.asarray(jax.jit(_evenly_chosen)(sample))
    assert set(np.bincount(sample.subject[picked])) == {0, 2}
    assert np.diff(np.unique(sample.subject[picked])).max() <= 8
    assert (jax.jit(_evenly_chosen)(crjax.core.sample.pad(sample, 3 * n)) == picked).all()
