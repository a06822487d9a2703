"""The linear family with its parameters held at or above 0, against SciPy's bounded optimiser."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import crjax
from crjax.estimators import parametric
from tests.estimators.parametric.laws import flat

BOUNDED = {"family": "linear", "nonnegative": True}


@pytest.fixture(scope="module")
def table():
    """The covariate lowers the second cause's hazard, so that its effect is at the bound."""
    rng = np.random.default_rng(0)
    z = rng.uniform(size=120)
    latent = rng.exponential(size=(120, 2)) ** 0.8 / np.column_stack([1 + 2 * z, 2 - 1.5 * z])
    time = latent.min(axis=1)
    cause = np.where(np.arange(120) % 5, latent.argmin(axis=1) + 1, -1)
    return pd.DataFrame({"t": time.clip(max=0.7), "c": cause * (time < 0.7), "z": z})


def sample_of(table):
    return crjax.Sample.from_arrays(table.t, table.c, table.z, n_causes=2)


@pytest.mark.slow
def test_the_maximum_within_the_bounds_and_the_whole_information(table):
    t = table.t.to_numpy()
    z = table.z.to_numpy()
    marks = np.column_stack([table.c.isin([j, -1]) for j in (1, 2)])
    hazards = np.column_stack([marks * z[:, None], marks, marks.sum(axis=1) * t])[table.c != 0]
    exposure = np.array([z @ t, z @ t, t.sum(), t.sum(), t @ t])

    def loss(x):
        return exposure @ x - np.log(hazards @ x).sum(), exposure - (1 / (hazards @ x)) @ hazards

    best = minimize(loss, np.ones(5), jac=True, bounds=[(0, None)] * 5, options={"ftol": 0, "gtol": 1e-10}).x
    found = parametric.fit(sample_of(table), **BOUNDED)
    assert found.ok
    assert found.diagnostics["at_bound"].tolist() == (best == 0).tolist() == [False, True, False, False, False]
    assert_allclose(flat(found), best, rtol=1e-6)
    scaled = hazards / (hazards @ best)[:, None]
    assert_allclose(found.joint_covariance, np.linalg.inv(scaled.T @ scaled), rtol=1e-5)


@pytest.mark.slow
def test_bounds_that_are_not_reached_change_nothing(table):
    mixed = sample_of(table.assign(z=table.z.where(table.c != 2, table.z**0.5)))
    free, bounded = (parametric.fit(mixed, family="linear", nonnegative=b, variance="robust") for b in (False, True))
    assert (flat(free) > 0).all()
    assert_allclose(flat(bounded), flat(free), rtol=1e-8)
    assert_allclose(bounded.joint_covariance, free.joint_covariance, rtol=1e-7)


@pytest.mark.slow
def test_the_table_level_warns_and_no_standard_error_is_zero(table):
    standard_errors = []
    for variance in ("model", "robust", "jackknife"):
        with pytest.warns(crjax.CrjaxWarning, match="at its bound of 0: 'z' for the cause '2'"):
            fit = crjax.parametric(table, crjax.Outcome("t", "c", unknown=-1), "z", variance=variance, **BOUNDED)
        standard_errors.append(fit.summary().se)
    assert_allclose(standard_errors[1:], [standard_errors[0]] * 2, rtol=0.25)
    assert "AIC" not in str(fit)


@pytest.mark.slow
def test_gradients_keep_to_the_bound(table):
    def results(power):
        sample = crjax.Sample.from_arrays(table.t.to_numpy() ** power, table.c, table.z, n_causes=2)
        found = parametric.fit(sample, **BOUNDED)
        return jax.numpy.append(found.coef, found.se)

    values, derivatives = jax.jit(jax.vmap(lambda x: jax.jvp(results, (x,), (1.0,))))(np.array([1 - 1e-5, 1, 1 + 1e-5]))
    assert not values[:, 1].any()
    assert_allclose(derivatives[1], (values[2] - values[0]) / 2e-5, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "weibull"}, "of no other"),
        ({"nonnegative": "yes"}, "True or False"),
        ({"variance": "bootstrap"}, "understates standard errors near a bound"),
    ],
)
def test_bad_options(table, options, message):
    with pytest.raises(crjax.DataError, match=message):
        parametric.fit(sample_of(table), **BOUNDED | options)
