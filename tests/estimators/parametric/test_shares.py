"""A parametric fit by shares, after a second stage."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.estimators import parametric
from tests.estimators.parametric.laws import assert_at_the_maximum, flat, row_terms


@pytest.fixture(scope="module")
def causes(columns):
    """A true cause for each masked failure."""
    drawn = (np.random.default_rng(2).uniform(size=(150, 3)) * columns["cause"]).argmax(axis=1) + 1
    return np.where(columns["cause"].sum(axis=1) > 1, drawn, 0)


@pytest.fixture(scope="module")
def resolved(causes):
    return np.where(np.arange(150) % 3 > 0, causes, 0)


def assert_maximises_by_shares(sample, data, method):
    events, exposure = (np.asarray(values[:150]) for values in crjax.estimators.shares(sample, method=method))

    def objective(values):
        terms, at_exit, at_entry = row_terms(("weibull",) * 3, values, data)
        logs, inspected = (events * np.log(terms)).sum(axis=1), ~np.isnan(data.get("after", np.nan))
        survival = np.where(inspected, 0, (exposure - events.sum(axis=1)) * at_exit)
        return data["counts"] @ (logs + survival - exposure * at_entry)

    estimate = parametric.fit(sample, method=method)
    assert_allclose(estimate.diagnostics["log_likelihood"], assert_at_the_maximum(objective, estimate, False))


def test_the_fit_maximises_the_likelihood_of_its_shares(make, columns, resolved):
    assert_maximises_by_shares(make(resolved=resolved), columns, "dr")


@pytest.mark.slow
def test_ipw_with_inspections(make, inspected, resolved):
    assert_maximises_by_shares(make(**inspected, resolved=resolved), inspected, "ipw")


def test_with_everything_resolved_it_is_the_full_data_fit(make, columns, causes):
    known = np.where(causes[:, None] > 0, causes[:, None] == [1, 2, 3], columns["cause"])
    ours, full = parametric.fit(make(resolved=causes)), parametric.fit(make(cause=known), variance="robust")
    assert_allclose(flat(ours), flat(full), rtol=1e-8)
    assert_allclose(ours.joint_covariance, full.joint_covariance, rtol=1e-6, atol=1e-10)


@pytest.mark.slow
def test_influence_accounts_for_the_working_models(make, causes, resolved):
    sample, row = make(resolved=resolved), np.flatnonzero(causes > resolved)[0]
    step = 1e-4 * (sample.order == row)
    up, down = (flat(parametric.fit(replace(sample, weights=sample.weights + s))) for s in (step, -step))
    assert_allclose(parametric.influence(sample)[row], (up - down) / 2e-4, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "likelihood"}, "'dr', 'ipw', 'impute'"),
        ({"masking": crjax.Masking.symmetric()}, "Leave out masking"),
        ({"variance": "model"}, "no model-based variance"),
    ],
)
def test_options_of_the_likelihood_are_refused(make, resolved, options, message):
    with pytest.raises(crjax.DataError, match=message):
        parametric.fit(make(resolved=resolved), **options)
