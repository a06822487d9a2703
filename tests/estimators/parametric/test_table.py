"""`crjax.parametric`: labels, messages and the members of its fit."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax import DataError, FitError

OUTCOME = crjax.Outcome("hours", "part", censored="running")


@pytest.fixture(scope="module")
def table(columns):
    parts = ["|".join(np.array(["fan", "pump", "valve"])[row]) or "running" for row in columns["cause"]]
    load, site = columns["covariates"].T
    return pd.DataFrame({"hours": 1000 * columns["time"], "part": parts, "load": load, "site": site})


@pytest.fixture(scope="module")
def fit(table):
    return crjax.parametric(table, OUTCOME, "load + site", variance="model")


def test_labels_follow_the_parameters(fit):
    summary = fit.summary()
    tree = fit.diagnostics["parameters"]
    assert summary.loc["pump"].index.tolist() == ["(log_rate)", "(log_shape)", "load", "site"]
    assert_allclose(summary["estimate"]["pump"], [tree["log_rate"][1], tree["log_shape"][1], *tree["coef"][1]])
    assert_allclose(summary["ratio"], np.exp(summary["estimate"]))
    assert f"AIC: {fit.diagnostics['aic']:.2f}" in str(fit)
    assert_allclose(fit.test("(log_shape)", causes="fan")["p"], summary["p"]["fan", "(log_shape)"])


def test_lives_follow_the_effects_in_the_printed_fit(fit):
    tree = fit.diagnostics["parameters"]
    unit = {"load": 1, "site": 0}
    shape = np.exp(tree["log_shape"])
    scale = np.exp(-(tree["log_rate"] + tree["coef"][:, 0]) / shape)
    lives = fit.lives(unit).set_index(["quantity", "cause"])
    assert_allclose([lives["estimate"]["shape"], lives["estimate"]["scale"]], [shape, scale])
    assert_allclose(lives["upper"]["shape"], fit.summary()["ratio_upper"].xs("(log_shape)", level="term"))
    assert_allclose(fit.quantile("net_survival", 0.9, unit)["estimate"], scale * (-np.log(0.9)) ** (1 / shape))

    text = str(fit)
    system = fit.quantile("survival", [0.9])["estimate"].item()
    assert_allclose(fit.predict("survival", times=[system], intervals=False)["estimate"], 0.9)
    assert text.index("Hazard ratio") < text.index("shape") < text.index("System")
    first_shape, b10 = (text.split(word)[1].split()[0] for word in ("shape", "System\n  B10"))
    assert (first_shape, b10) == (f"{shape[0]:.2f}", f"{system:,.{len(b10.partition('.')[2])}f}")
    assert "(log_rate)" not in text
    with pytest.raises(DataError, match="fixed covariates"):
        fit.lives(crjax.CovariatePath({"start": [0, 9], "load": [0, 1], "site": [0, 0]}))


def test_residuals_solve_the_score_equations(fit, table):
    martingale = fit.residuals("martingale")
    assert_allclose(table[["load", "site"]].assign(one=1).T @ martingale, 0, atol=1e-8)
    assert_allclose((martingale + fit.residuals("cox_snell")).sum(axis=1), table["part"] != "running", atol=1e-12)


def test_bands_and_contrasts(fit):
    a = {"load": 1, "site": 0}
    b = {"load": 0, "site": 0}
    times = [100, 400]
    first = fit.predict("cumulative_hazard", a, times, band=True, band_range=(50, 500))
    assert ((first["band_lower"] < first["lower"]) & (first["band_upper"] >= first["upper"])).all()
    assert (first["band_upper"] / first["estimate"] < (first["upper"] / first["estimate"]) ** 1.5).all()
    tree = fit.diagnostics["parameters"]
    contrast = fit.contrast("cumulative_hazard", a, b, times)
    assert_allclose(contrast["estimate"], first["estimate"] * -np.expm1(-tree["coef"][:, 0]).repeat(2))

    # The difference is rate t^shape (e^β − 1), and its standard error is the delta method's.
    influence = fit.influence["fan"]
    hours = 400
    rate, shape, ratio = np.exp([tree["log_rate"][0], tree["log_shape"][0], tree["coef"][0, 0]])
    gradient = rate * hours**shape * np.array([ratio - 1, (ratio - 1) * shape * np.log(hours), ratio, 0])
    assert_allclose(contrast["se"][1], np.linalg.norm(influence @ gradient), rtol=1e-8)


@pytest.mark.slow
def test_the_bootstrap_is_close_to_the_observed_information(table):
    bootstrap = crjax.parametric(table, OUTCOME, family="exponential", variance="bootstrap").summary()["se"]
    model = crjax.parametric(table, OUTCOME, family="exponential").summary()["se"]
    assert_allclose(bootstrap, model, rtol=0.25)


def test_the_linear_family_has_one_slope_no_ratios_and_warns_of_negative_hazards(table):
    late = table.assign(hours=table["hours"].where(table.index > 0, 3000), part=["running", *table["part"][1:]])
    with pytest.warns(crjax.CrjaxWarning, match="hazard is negative for"):
        summary = crjax.parametric(late, OUTCOME, "load + site", family="linear").summary()
    assert summary.index[[0, -1]].tolist() == [("fan", "(rate)"), ("(all)", "(slope)")]
    assert "ratio" not in summary


def steps(params, t, z):
    """Hazards that jump at 200 hours, with effects that all causes share."""
    return jnp.exp(params["level"] + params["coef"] @ z) @ jnp.array([jnp.minimum(t, 200), jnp.maximum(t - 200, 0)])


@pytest.mark.slow
def test_a_family_of_ones_own(table):
    known = table[~table["part"].str.contains("|", regex=False)]
    fit = crjax.parametric(known, OUTCOME, "site", family=steps, start={"coef": [0], "level": np.full((3, 2), -5)})
    summary = fit.summary()
    tree = fit.diagnostics["parameters"]
    assert summary.index[[0, 1, -1]].tolist() == [("fan", "(level[0])"), ("fan", "(level[1])"), ("(all)", "site")]
    assert "Parametric model (steps)" in str(fit)
    exposure = np.exp(tree["coef"][0] * known["site"]) @ known["hours"].clip(upper=200)
    early = known.query("hours < 200 and part == 'fan'")
    assert_allclose(np.exp(summary["estimate"]["fan", "(level[0])"]), len(early) / exposure)

    rates = np.exp(tree["level"])
    survival = np.exp(-rates.sum(axis=0) * [200, 300])
    expected = rates / rates.sum(axis=0) @ ((1 - survival) * [1, survival[0]])
    assert_allclose(fit.predict("incidence", {"site": 0}, [500])["estimate"], expected, atol=1e-6)

    with pytest.raises(FitError, match="not finite at the starting parameters"):
        crjax.parametric(known, OUTCOME, "site", family=steps, start={"coef": [0], "level": np.full((3, 2), 1e3)})


def test_a_failure_at_zero_is_named(table):
    row = table.index[table["part"] != "running"][0]
    with pytest.raises(DataError, match=rf"'hours' has a failure at time 0, at row {row}\b.*half of the step"):
        crjax.parametric(table.assign(hours=table["hours"].mask(table.index == row, 0)), OUTCOME, "load + site")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "gamma"}, "family must be one of"),
        ({"strata": "site"}, "no strata"),
        ({"method": "cc"}, "'likelihood', 'dr', 'ipw', 'impute'"),
        ({"missing_model": "load"}, r"cannot use missing_model\. Give method='dr'"),
        ({"optimizer": "adam"}, "optax optimiser"),
        ({"start": {"rate": 1}}, "finds its own"),
        ({"family": steps}, "needs start="),
        ({"family": steps, "start": {"level": "low"}}, "of numbers and arrays"),
        ({"family": steps, "start": {"coef": [0, 0]}}, r"shape \(3, 1\), or \(1,\)"),
        ({"family": steps, "start": {"coef": [0]}}, "KeyError.*3 causes and 1 covariates"),
        ({"family": lambda rate, t, z: rate * t, "start": 1}, "one cumulative hazard for each cause"),
    ],
)
def test_bad_options(table, options, message):
    with pytest.raises(DataError, match=message):
        crjax.parametric(table, OUTCOME, "load", **options)
