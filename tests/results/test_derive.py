"""`Fit.derive`, against the fit's own results, the delta method written out, and literal refits."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import crjax

OUTCOME = crjax.Outcome("years", "status", censored="alive", unknown="unknown")
TREATED, CONTROL, TIMES = {"treated": 1, "age": 70}, {"treated": 0, "age": 70}, [3, 5]
LIMITS = ["estimate", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def table():
    return crjax.demo_table(n=400)


def fitted(table, model=crjax.cox, **options):
    return model(table, OUTCOME, "treated + age", **options)


def share(results):
    incidence = results.predict("incidence", TREATED, [5], monotone=False)[0, 0]
    return incidence[0] / incidence.sum() + results.coef("cancer", "age")


def share_of(fit):
    incidence = fit.predict("incidence", TREATED, [5], intervals=False, monotone=False).estimate
    return incidence[0] / incidence.sum() + fit.summary().estimate["cancer", "age"]


@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (crjax.cox, {}),
        (crjax.additive, {}),
        (crjax.fine_gray, {}),
        (crjax.cox_shared_effect, {}),
        (crjax.cox_shared_baseline, {}),
        (crjax.parametric, {}),
        (crjax.parametric, {"variance": "jackknife"}),
        (crjax.additive, {"variance": "bootstrap", "resamples": 20}),
    ],
)
def test_it_gives_the_fits_own_results_back(table, model, options):
    fit = fitted(table, model, **options)
    line = fit.summary().xs("treated", level="term").iloc[0]
    found = fit.derive(lambda results: results.coef("cancer", "treated"), null=0)
    assert_allclose(found.loc[0, [*LIMITS, "z", "p"]], line[[*LIMITS, "z", "p"]], rtol=1e-8)

    def curves(results):
        treated, control = results.predict("incidence", pd.DataFrame([TREATED, CONTROL]), TIMES, monotone=False)
        return {"curve": treated.T, "difference": (treated - control).T}

    found, raw = fit.derive(curves), {"times": TIMES, "monotone": False}
    assert_allclose(found.loc["curve", LIMITS[:2]], fit.predict("incidence", TREATED, **raw)[LIMITS[:2]], rtol=1e-8)
    expected = fit.contrast("incidence", TREATED, CONTROL, **raw)
    assert_allclose(found.loc["difference", LIMITS[:2]], expected[LIMITS[:2]], rtol=1e-8)


def test_an_efficacy_against_a_margin(table):
    fit = fitted(table)
    line = fit.summary().loc["cancer", "treated"]
    found = fit.derive(lambda results: jnp.exp(results.coef("cancer", "treated")), scale="log", null=0.7, level=0.9)
    z = (line.estimate - np.log(0.7)) / line.se
    limits = np.exp(line.estimate + np.array([-1, 1]) * stats.norm.ppf(0.95) * line.se)
    assert_allclose(found.iloc[0], [line.ratio, line.ratio * line.se, *limits, z, 2 * stats.norm.sf(abs(z))])


def test_a_trend_over_causes_is_a_linear_contrast(table):
    fit, scores = fitted(table), np.array([-1, 0, 1])
    lines = fit.summary().xs("treated", level="term", drop_level=False)
    found = fit.derive(lambda results: jnp.array([results.coef(*line) for line in lines.index]) @ scores)
    covariance = fit.covariance.loc[lines.index, lines.index].to_numpy()
    assert_allclose(found.loc[0, ["estimate", "se"]], [scores @ lines.estimate, np.sqrt(scores @ covariance @ scores)])


def test_a_share_without_censoring_is_binomial():
    table = {"t": np.arange(1, 101), "c": np.tile([1, 1, 2, 1, 2], 20)}
    fit = crjax.nonparametric(table, crjax.Outcome("t", "c", censored=()), variance="robust")

    def first(results):
        incidence = results.predict("incidence", times=[50])[0, 0]
        return incidence[0] / incidence.sum()

    margin = stats.norm.ppf(0.975) / np.sqrt(50 * 0.6 * 0.4)
    limits = 1 / (1 + np.exp(-np.log(0.6 / 0.4) + np.array([margin, -margin])))
    assert_allclose(fit.derive(first, scale="logit").iloc[0], [0.6, np.sqrt(0.6 * 0.4 / 50), *limits])


@pytest.mark.slow
def test_a_curve_and_a_coefficient_together_against_finite_differences(table):
    table = table.assign(site=np.arange(len(table)) % 12, w=1.0)
    options = {"weights": "w", "cluster": "site", "variance": "robust"}

    def moved(site, step):
        return share_of(fitted(table.assign(w=1 + step * (table.site == site)), **options))

    influence = np.array([(moved(site, 1e-4) - moved(site, -1e-4)) / 2e-4 for site in range(12)])
    assert_allclose(fitted(table, **options).derive(share).se, np.linalg.norm(influence), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("model", [crjax.cox, crjax.parametric])
def test_the_jackknife_refits_the_function(table, model):
    table = table.assign(site=np.arange(len(table)) % 12)
    fit = fitted(table, model, cluster="site", variance="jackknife")
    refits = np.array([share_of(fitted(table[table.site != site], model, variance="robust")) for site in range(12)])
    (line,) = fit.derive(share, null=0.5).itertuples()
    assert_allclose(line.se, np.linalg.norm(refits - share_of(fit)), rtol=1e-5)
    assert_allclose(
        [line.upper - line.estimate, line.p], [stats.t.ppf(0.975, 11) * line.se, 2 * stats.t.sf(abs(line.z), 11)]
    )


def test_the_form_of_the_answer(table):
    fit = fitted(table)
    found = fit.derive(
        lambda results: results.predict("incidence", TREATED, TIMES, combine={"ill": ["cancer", "cardiovascular"]})
    )
    assert found.index.tolist() == [(0, 0, 0), (0, 0, 1), (0, 1, 0), (0, 1, 1)]
    expected = fit.predict("incidence", TREATED, TIMES, combine={"ill": ["cancer", "cardiovascular"]}).sort_values(
        "time", kind="stable"
    )
    assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-8)
    named = fit.derive(lambda results: {"z": results.coef("cardiovascular", "age"), "a": 1}, null={"a": 2, "z": 0})
    assert named.index.tolist() == ["z", "a"]
    assert named.se["a"] == 0


def test_a_line_that_is_0_over_0_spoils_no_other(table):
    def ratio(results):
        treated, control = results.predict("incidence", pd.DataFrame([TREATED, CONTROL]), [0, 5], monotone=False)
        return treated[:, 0] / control[:, 0]

    fit = fitted(table)
    expected = fit.contrast("incidence", TREATED, CONTROL, [0, 5], scale="ratio", monotone=False)
    assert_allclose(fit.derive(ratio, scale="log")[LIMITS[:2]], expected.loc[:1, LIMITS[:2]], rtol=1e-8)


@pytest.mark.slow
def test_what_the_data_cannot_say_has_no_limits():
    table = pd.DataFrame(
        {"t": np.arange(1, 201), "arm": np.arange(200) % 2, "c": np.tile([1, 1, 2, 0, 0, 0, 0, 0], 25)}
    )
    with pytest.warns(crjax.CrjaxWarning, match="runs to infinity"):
        fit = crjax.cox(table, crjax.Outcome("t", "c"), "arm")
    found = fit.derive(lambda results: 1 - jnp.exp(jnp.array([results.coef(2, "arm"), results.coef(1, "arm")])))
    assert found.estimate[0] == 1
    assert found.loc[0, LIMITS[1:]].isna().all()
    assert found.loc[1].notna().all()
    late = fit.derive(lambda results: results.predict("incidence", {"arm": 0}, [150, 500])[0, :, 0] ** 2)
    assert late.notna().all(axis=1).tolist() == [True, False]
    with pytest.warns(crjax.CrjaxWarning, match="within about two standard errors of its start"):
        early = fit.derive(lambda results: results.predict("incidence", {"arm": 0}, [2.5])[0, 0, 1])
    assert early.estimate[0] == 0
    assert early.loc[0, ["lower", "upper"]].isna().all()
    with pytest.warns(crjax.CrjaxWarning, match="outside the log scale's range"):
        negative = fit.derive(lambda results: -jnp.exp(results.coef(1, "arm")), scale="log")
    assert negative.iloc[0].isna().tolist() == [False, False, True, True]


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        ("age", {}, "takes a function"),
        (lambda results: 1, {}, "results.coef or results.predict"),
        (lambda results: "large" * (results.coef("cancer", "age") is not None), {}, "must return a number"),
        (lambda results: results.coef("cancer", "aeg"), {}, "no term 'aeg'"),
        (lambda results: results.coef("canser", "age"), {}, "no cause 'canser'"),
        (lambda results: np.exp(results.coef("cancer", "age")), {}, "jax.numpy"),
        (lambda results: float(results.coef("cancer", "age")), {}, "jax.numpy"),
        (lambda results: results.predict("incidence", TREATED, [1], band=True), {}, "cannot use 'band'"),
        (share, {"scale": "probit"}, "no scale 'probit'"),
        (share, {"scale": "logit", "null": 1}, "between 0 and 1"),
        (share, {"null": [1, 2]}, "null must be a number"),
        (share, {"level": 95}, "level must lie"),
    ],
)
def test_mistakes(table, function, options, message):
    with pytest.raises(crjax.DataError, match=message):
        fitted(table).derive(function, **options)


@pytest.mark.long
def test_a_test_of_a_true_share_holds_its_level_with_unequal_arms():
    random, rejected = np.random.default_rng(0), []

    def ratio_of_shares(results):
        incidence = results.predict("incidence", [1, 0], [1])[:, 0]
        shares = incidence[:, 0] / incidence.sum(axis=1)
        return shares[0] / shares[1]

    for _ in range(1000):
        arm = (np.arange(600) < 150) * 1
        life, end = random.exponential(1 / (1 + arm)), random.uniform(0, 3, 600)
        cause = np.where(random.random(600) < 0.2 + 0.2 * arm, -1, 1 + (random.random(600) < 0.4)) * (life < end)
        table = {"t": np.minimum(life, end), "c": cause, "arm": arm}
        fit = crjax.nonparametric(table, crjax.Outcome("t", "c", unknown=-1), by="arm", method="wmc")
        rejected.append(fit.derive(ratio_of_shares, scale="log", null=1).p[0] < 0.05)
    assert abs(np.mean(rejected) - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 1000)
