"""Ratio tests and profile limits.

The figures from R are those of survival 3.5.3. Its `coxph` was profiled by holding a term in an offset, and its
`survreg` by fixing the scale, or by holding a quantile in an offset while the scale was optimised.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import crjax
from tests import cohorts
from tests.cohorts import OUTCOME
from tests.estimators.test_calibration import assert_rate

LATE = crjax.Outcome("t", "c", censored="0", entry="entry")
WHO = {"x": 0.3, "arm": 1}
LIMITS = ["lower", "upper"]
RATIO = {"kind": "likelihood_ratio"}


def rows(hide=None, m=2, n=60):
    table = cohorts.frame(cohorts.simple(n, m=m, hide=hide))
    table = table.assign(t=(table.t + 0.05).round(6), site=table.index % 2)
    return table.assign(entry=(table.t * 0.5 * (table.index % 3 == 0)).round(3))


def quietly(model, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=crjax.CrjaxWarning):
        return model(*arguments, **options)


@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("ties", "maximum", "statistics", "equal", "limits"),
    [
        ("breslow", -113.3881882, [1.690097, 1.825044], 3.494469, [[-1.514204, 0.301009], [-0.245501, 1.421681]]),
        ("efron", -112.5467188, [1.900223, 1.874638], 3.763076, [[-1.553773, 0.265952], [-0.238134, 1.428951]]),
    ],
)
def test_cox_with_strata_entry_and_ties_agrees_with_r(ties, maximum, statistics, equal, limits):
    fit = crjax.cox(rows(), LATE, "x + arm", strata="site", ties=ties, variance="robust")
    assert_allclose(fit.diagnostics["log_likelihood"], maximum, rtol=1e-9)
    assert_allclose([fit.test("arm", causes=j, **RATIO).statistic for j in "12"], statistics, rtol=1e-6)
    assert_allclose(fit.test("arm", **RATIO), [sum(statistics), 2, stats.chi2.sf(sum(statistics), 2)], rtol=1e-6)
    assert_allclose(fit.test("arm", equal=True, **RATIO)[:2], [equal, 1], rtol=1e-6)
    profiled = fit.summary(limits="profile")
    assert_allclose(profiled.xs("arm", level="term")[LIMITS], limits, atol=1e-6)
    assert_allclose(profiled[["ratio_lower", "ratio_upper"]], np.exp(profiled[LIMITS]))
    assert profiled[["estimate", "se", "p"]].equals(fit.summary()[["estimate", "se", "p"]])


@pytest.mark.long
def test_model_1_agrees_with_r_whatever_is_masked():
    table = rows()
    table.loc[(table.c != "0") & (table.index % 3 == 0), "c"] = "1|2"
    fit = crjax.cox_shared_effect(table, OUTCOME, "x + arm")
    assert_allclose(fit.diagnostics["log_likelihood"], -157.2648393, rtol=1e-9)
    assert_allclose(fit.test(["x", "arm"], **RATIO)[:2], [0.7272277, 2], rtol=1e-6)
    assert_allclose(fit.summary(limits="profile").loc[("(all)", "arm"), LIMITS], [-0.353029, 0.821857], atol=1e-6)


@pytest.mark.slow
def test_model_2_agrees_with_r_on_a_row_for_each_cause():
    fit = crjax.cox_shared_baseline(rows(), OUTCOME, "x + arm", variance="robust")
    assert_allclose(fit.diagnostics["log_likelihood"], -189.3383908, rtol=1e-9)
    assert_allclose(fit.test("arm", **RATIO)[:2], [3.087177, 2], rtol=1e-6)
    assert_allclose(fit.summary(limits="profile").loc[("1", "arm"), LIMITS], [-1.168970, 0.582846], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "statistic", "shape", "b10", "median"),
    [
        ("weibull", 2.709589, [1.031124, 1.982145], [0.2313356, 0.8364389], [1.057057, 3.123595]),
        pytest.param(
            "lognormal", 2.719960, [1 / 1.244136, 1 / 0.6801237], [0.1816851, 0.5810079], [0.772525, 2.616014],
            marks=pytest.mark.long,
        ),
    ],
)  # fmt: skip
def test_lives_and_b_lives_agree_with_r(family, statistic, shape, b10, median):
    fit = crjax.parametric(rows(), OUTCOME, "x + arm", family=family, variance="robust")
    assert_allclose(fit.test("arm", **RATIO)[:2], [statistic, 2], rtol=1e-6)
    lives = fit.lives(WHO, limits="profile").set_index(["cause", "quantity"]).loc["1"]
    assert_allclose(lives.loc[["shape", "median"], LIMITS], [shape, median], rtol=2e-6)
    quantiles = fit.quantile("net_survival", [0.9, 0.5], WHO, limits="profile")
    assert_allclose(quantiles.loc[quantiles.cause == "1", LIMITS], [b10, median], rtol=2e-6)


@pytest.mark.long
def test_with_masked_sets_the_systems_b10_matches_a_profile_of_the_transcription():
    """The first cause's level is solved for, so that the system's survival at the limit is 0.9."""
    data = cohorts.simple(hide="sets")
    data |= {"time": data["time"] + 0.05, "covariates": np.zeros((150, 0))}
    table = cohorts.frame(data | {"covariates": np.zeros((150, 2))})
    fit = crjax.parametric(table, OUTCOME, variance="robust")

    def log_likelihood(levels, shapes):
        cumulative = np.exp(levels) * data["time"][:, None] ** shapes
        hazards = (cumulative * shapes / data["time"][:, None] * data["cause"]).sum(axis=1)
        return np.log(hazards[data["cause"].any(axis=1)]).sum() - cumulative.sum()

    def highest(life):
        def loss(x):
            shapes, parts = np.exp(x[:3]), np.exp(np.append(x[3:], 0))
            return -log_likelihood(np.log(-np.log(0.9) * parts / parts.sum() / life**shapes), shapes)

        return -optimize.minimize(loss, np.zeros(5), method="BFGS", options={"gtol": 1e-7}).fun

    found = fit.quantile("survival", [0.9], limits="profile", level=0.9).iloc[0]
    falls = [2 * (fit.diagnostics["log_likelihood"] - highest(life)) for life in found[["estimate", *LIMITS]]]
    assert_allclose(falls, [0, *[stats.chi2.ppf(0.9, 1)] * 2], atol=1e-5)


def test_an_infinite_coefficient_has_a_test_and_one_finite_limit():
    table = rows().assign(lone=lambda table: ((table.c == "0") & (table.t > 0.5)) * 1.0)
    fit = quietly(crjax.cox, table, OUTCOME, "x + lone", variance="robust")
    assert_allclose(fit.test("lone", causes="1", **RATIO).statistic, 8.957280, rtol=1e-6)
    line = fit.summary(limits="profile").loc[("1", "lone")]
    assert_allclose(line[["estimate", *LIMITS, "ratio_lower"]], [-np.inf, -np.inf, -0.916487, 0], atol=1e-6)


@pytest.mark.slow
def test_profile_limits_beside_an_infinite_coefficient_are_those_without_its_category():
    """A category with no failures gets no hazard, and so leaves the risk sets."""
    for seed in range(25):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=60)
        latent = rng.exponential(size=(60, 3)) / np.exp(np.outer(x, [0, 0.4, -0.5]))
        table = pd.DataFrame({"t": latent.min(axis=1), "c": latent.argmin(axis=1).astype(str), "x": x})
        table["lone"] = ((table.c == "0") & (rng.random(60) < 0.5)) * 1.0
        found = [
            quietly(crjax.cox, part, OUTCOME, formula, variance="robust").summary(limits="profile")[LIMITS]
            for part, formula in [(table, "x + lone"), (table[table.lone == 0], "x")]
        ]
        assert_allclose(found[0].xs("x", level="term"), found[1], atol=1e-6)


@pytest.mark.long
def test_lives_have_limits_beside_infinite_coefficients():
    """With a category of one, the limits are those without that subject, but for its effect on the shapes."""
    table = rows("sets", 3, 90)
    table["one"] = (table.index == table.index[table.c == "1"][3]) * 1.0
    found = [
        quietly(crjax.parametric, part, OUTCOME, formula, variance="robust").quantile(
            "survival", [0.9], {"x": 0.3} | more, limits="profile"
        )[LIMITS]
        for part, formula, more in [(table, "x + one", {"one": 0}), (table[table.one == 0], "x", {})]
    ]
    assert_allclose(*found, rtol=0.05)


@pytest.mark.long
def test_a_mean_has_no_upper_limit_if_the_data_allow_an_infinite_one():
    fit = crjax.parametric(rows(), OUTCOME, "x + arm", family={"1": "gompertz", "2": "loglogistic"}, variance="robust")
    lower = fit.summary(limits="profile").lower
    assert lower["1", "(slope)"] < 0
    assert lower["2", "(log_shape)"] < 0
    lives = fit.lives(WHO, limits="profile")
    assert np.isinf(lives.upper).tolist() == (lives.quantity == "mean").tolist()


@pytest.mark.slow
def test_a_cause_with_no_failures_leaves_the_others_their_limits():
    outcome = crjax.Outcome("t", "c", censored="0", entry="entry", causes=["1", "2", "3"])
    fit = quietly(crjax.cox, rows(), outcome, "x + arm", strata="site", variance="robust")
    found = fit.summary(limits="profile").xs("arm", level="term")[LIMITS]
    assert_allclose(found, [[-1.514204, 0.301009], [-0.245501, 1.421681], [np.nan] * 2], atol=1e-6)
    with pytest.raises(crjax.FitError, match="no finite estimate"):
        fit.test("arm", **RATIO)


def masked_tables(replicates, n, end, draw):
    """A fifth of the subjects are in one arm, which has no effect. Nearly half of the failures are masked."""
    random, arm = np.random.default_rng(0), (np.arange(n) % 5 == 0) * 1.0
    for _ in range(replicates):
        lives, other = draw(random, (n, 3)), random.choice(3, n)
        cause = np.eye(3, dtype=bool)[lives.argmin(axis=1)]
        cause |= (np.eye(3, dtype=bool)[other] & (random.random((n, 1)) < 0.6)) | (random.random((n, 1)) < 0.1)
        time, covariates = lives.min(axis=1), np.column_stack([arm, arm])
        yield cohorts.frame(
            {"time": time.clip(max=end), "cause": cause & (time < end)[:, None], "covariates": covariates}
        )


@pytest.mark.long
def test_model_2s_tests_and_limits_keep_their_level_with_masked_sets():
    rates, hits = np.array([1, 1.5, 0.8]), []
    for table in masked_tables(1000, 250, 0.6, lambda random, shape: random.exponential(1 / rates, shape)):
        fit = quietly(crjax.cox_shared_baseline, table, OUTCOME, "arm", variance="robust")
        limits, truth = fit.summary(limits="profile"), [0, np.log(1.5), 0, np.log(0.8), 0]
        accepted = [fit.test("arm", equal=equal, **RATIO).p > 0.05 for equal in (False, True)]
        hits.append([*accepted, *(limits.lower < truth) & (truth < limits.upper)])
    print("Accepted, and covered:", np.mean(hits, axis=0))
    assert_rate(np.array(hits), 0.95)


@pytest.mark.long
def test_b10_limits_keep_their_level_with_masked_sets():
    shapes, scales, hits = np.array([0.8, 1.5, 3]), np.array([6, 2.5, 1.6]), []
    truth = scales * (-np.log(0.9)) ** (1 / shapes)
    for table in masked_tables(1000, 100, 1.0, lambda random, shape: scales * random.weibull(shapes, shape)):
        fit = quietly(crjax.parametric, table, OUTCOME, variance="robust")
        both = [quietly(fit.quantile, "net_survival", [0.9], limits=limits) for limits in ("profile", "wald")]
        hits.append([(one.lower < truth) & (truth < one.upper.fillna(np.inf)) for one in both])
    print("Covered by the profile limits, and by Wald's:", np.mean(hits, axis=0))
    assert_rate(np.array(hits)[:, 0], 0.95)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "hide", "options", "reason"),
    [
        (crjax.cox, "unknown", {"method": "wmc"}, "only the shares that its method gives"),
        (crjax.cox, None, {"weights": "w"}, "sampling weights"),
        (crjax.cox, None, {"cluster": "clinic"}, "rows of a cluster"),
        (crjax.additive, None, {}, "estimating equations"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (crjax.cox, "unknown", {"method": "cc"}, "only the shares that its method gives"),
                (crjax.fine_gray, None, {}, "estimating equations"),
                (crjax.parametric, "unknown", {"method": "ipw", "family": "exponential"}, "method 'likelihood' has"),
            ]
        ),
    ],
)
def test_other_fits_say_why_they_have_no_true_likelihood(model, hide, options, reason):
    table = rows(hide).assign(w=lambda table: 1 + table.x, clinic=np.arange(60) // 2)
    fit = quietly(model, table, OUTCOME, "x + arm", variance="robust", **options)
    assert "log_likelihood" not in fit.diagnostics or model is crjax.parametric
    for ask in (
        lambda: fit.test("x", **RATIO),
        lambda: fit.summary(limits="profile"),
        lambda: fit.table(limits="profile"),
    ):
        with pytest.raises(crjax.DataError, match=reason):
            ask()


def test_wrong_options_are_refused():
    fit = crjax.cox(rows(), LATE, "x + arm", strata="site", variance="robust")
    with pytest.raises(crjax.DataError, match="'wald' or 'likelihood_ratio'"):
        fit.test("x", kind="lr")
    with pytest.raises(crjax.DataError, match="'wald' or 'profile'"):
        fit.summary(limits=True)
    with pytest.raises(crjax.DataError, match="parametric"):
        fit.quantile("incidence", [0.1], WHO | {"site": 0}, limits="profile")
