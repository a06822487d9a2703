"""A parametric fit by shares, with a second stage or without."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.cli import main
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
        logs = (events * np.log(terms)).sum(axis=1)
        inspected = ~np.isnan(data.get("after", np.nan))
        survival = np.where(inspected, 0, (exposure - events.sum(axis=1)) * at_exit)
        return data["counts"] @ (logs + survival - exposure * at_entry)

    estimate = parametric.fit(sample, method=method)
    assert_allclose(estimate.diagnostics["log_likelihood"], assert_at_the_maximum(objective, estimate, False))
    assert np.isnan(estimate.diagnostics["aic"])


@pytest.mark.slow
def test_the_fit_maximises_the_likelihood_of_its_shares(make, columns, resolved):
    assert_maximises_by_shares(make(resolved=resolved), columns, "dr")


@pytest.mark.long
def test_ipw_with_inspections(make, inspected, resolved):
    assert_maximises_by_shares(make(**inspected, resolved=resolved), inspected, "ipw")


@pytest.mark.long
@pytest.mark.parametrize("method", ["dr", "impute"])
def test_nested_sets_and_inspections_without_a_second_stage(make, inspected, method):
    assert_maximises_by_shares(make(**inspected), inspected, method)


@pytest.mark.slow
def test_with_everything_resolved_it_is_the_full_data_fit(make, columns, causes):
    known = np.where(causes[:, None] > 0, causes[:, None] == [1, 2, 3], columns["cause"])
    ours, full = parametric.fit(make(resolved=causes)), parametric.fit(make(cause=known), variance="robust")
    assert_allclose(flat(ours), flat(full), rtol=1e-8)
    assert_allclose(ours.joint_covariance, full.joint_covariance, rtol=1e-6, atol=1e-10)


@pytest.mark.slow
def test_influence_accounts_for_the_working_models(make, causes, resolved):
    sample = make(resolved=resolved)
    row = np.flatnonzero(causes > resolved)[0]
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


OUTCOME = crjax.Outcome("t", "c", unknown=-1, censored=())


@pytest.fixture(scope="module")
def coins():
    """Unit exponential times, and a coin outside the formula that decides both the cause and whether it is known."""
    kinds = [(1, 1, 30), (1, 2, 30), (1, -1, 140), (0, 1, 9), (0, 2, 171), (0, -1, 20)]
    times = -np.log((np.arange(15) + 0.5) / 15)
    return pd.DataFrame([(t / times.mean(), *kind) for t in times for kind in kinds], columns=["t", "a", "c", "n"])


def by_coin(table, method, outcome=OUTCOME, **options):
    models = {"dr": ("missing_model", "cause_model"), "ipw": ("missing_model",), "impute": ("cause_model",)}[method]
    options = dict.fromkeys(models, "a") | {"counts": "n"} | options
    return crjax.parametric(table, outcome, family="exponential", method=method, **options)


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("method", ["dr", "ipw", "impute"])
def test_working_models_remove_the_bias_of_a_column_outside_the_formula(coins, method):
    fit = by_coin(coins, method)
    assert_allclose(fit.predict("incidence", times=[1], intervals=False).estimate[0], 0.275 * (1 - np.exp(-1)))
    assert "AIC" not in str(fit)
    assert np.isnan(fit.diagnostics["aic"])

    # The share of cause 1 is the mean over the coin of its share among known causes, and the total rate is n / Σ t.
    share = (0.5 * 0.25 / 0.3 + 0.5 * 0.05 * 0.95 / 0.9 + 0.225**2) / 0.275**2
    total = coins.t.var(ddof=0) * ((0.5 / 0.3 + 0.5 / 0.9) if method == "ipw" else 1)  # ipw weights the times too
    assert_allclose(fit.summary().se.iloc[0] ** 2, (share + total) / 6000, rtol=1e-6)


@pytest.mark.slow
def test_a_fit_by_shares_shows_its_working_models_and_its_sensitivity(coins):
    fit = by_coin(coins, "dr")
    odds = fit.working_models().estimate.xs("a", level="term")
    assert_allclose(odds, np.log([(0.3 / 0.7) / 9, 1 / 19]))
    tilted = fit.sensitivity(1, [np.log(3)]).estimate.iloc[0]
    assert_allclose(np.exp(tilted), (30 + 140 * 0.75 + 9 + 20 * 3 / 22) / 400)


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("method", ["dr", "ipw"])
def test_the_jackknife_refits_the_working_models_without_each_subject(coins, method):
    few = coins[:12].assign(id=range(12), start=0.0)
    halves = pd.concat([few.assign(t=few.t / 2, c=0), few.assign(start=few.t / 2)], ignore_index=True)
    outcome = crjax.Outcome("t", "c", unknown=-1, entry="start")
    found = by_coin(halves, method, outcome, subject="id", variance="jackknife").summary()

    def log_rate(n):
        of_coin = [(few.a == a) * n for a in (0, 1)]
        shares = [own @ (few.c == 1) / (own @ (few.c > 0)) for own in of_coin]
        failures = sum(share * own.sum() for share, own in zip(shares, of_coin, strict=True))
        factor = sum((few.a == a) * own.sum() / (own @ (few.c > 0)) for a, own in enumerate(of_coin)) * (few.c > 0)
        return np.log(failures / (n * (factor if method == "ipw" else 1) @ few.t))

    differences = np.array([log_rate(few.n - (few.id == row)) for row in range(12)]) - log_rate(few.n)
    assert_allclose(found.iloc[0, :2], [log_rate(few.n), np.sqrt(few.n @ differences**2)], rtol=1e-5)


@pytest.mark.slow
def test_the_bootstrap_refits_the_working_models(coins):
    resampled, robust = (by_coin(coins, "dr", variance=kind).summary().se for kind in ("bootstrap", "robust"))
    assert_allclose(resampled, robust, rtol=3 / np.sqrt(2 * 500))


@pytest.mark.long
def test_sampling_weights_and_the_command_line(coins, tmp_path, capsys):
    coins.to_csv(tmp_path / "coins.csv", index=False)
    flags = "--time t --cause c --unknown=-1 --censored= --weights n --model parametric --family exponential"
    models = "--method dr --missing-model a --cause-model a"
    assert not main(["fit", str(tmp_path / "coins.csv"), *flags.split(), *models.split()])
    printed = capsys.readouterr().out
    assert "Method: dr" in printed
    assert f"{1 / 0.275:.2f}" in printed  # the mean life under cause 1
    assert "AIC" not in str(crjax.parametric(coins, OUTCOME, family="exponential", weights="n"))
