"""Misclassification at the table level. An estimated one must add its delta-method variance to every result's."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax import Misclassification
from tests import cohorts

COUNTS = np.array([[90, 10], [6, 54]])
WHO, TIMES = {"x": 0.3, "arm": 1}, [0.3, 0.8]


def table(n=300):
    rows = cohorts.frame(cohorts.simple(n, m=2))
    return rows.assign(t=rows.t + 0.05, site=np.where(np.arange(n) % 2, "north", "south"), clinic=np.arange(n) % 12)


def fitted(model, misclassification, **options):
    formula = "arm" if model is crjax.nonparametric else "x + arm"
    return model(table(), cohorts.OUTCOME, formula, misclassification=misclassification, **options)


def known(first, second):
    return Misclassification.known([[1 - first, first], [second, 1 - second]])


def assert_delta_method(model, results, **options):
    """Check that estimating the misclassification adds the delta method's variance to each of `results(fit)`.

    The two rates of mistakes are independent binomials. The derivatives in them are found by fitting again.
    """
    rates, sizes, step = np.array([0.1, 0.1]), COUNTS.sum(axis=1), 1e-5

    def lines(misclassification):
        with warnings.catch_warnings(action="ignore", category=crjax.CrjaxWarning):
            return pd.concat(results(fitted(model, misclassification, **options)))

    exact, found = lines(known(*rates)), lines(Misclassification.from_counts(COUNTS))
    moved = [[lines(known(*rates + way * unit)).estimate for way in (step, -step)] for unit in np.eye(2)]
    added = (rates * (1 - rates) / sizes) @ [((above - below) / (2 * step)) ** 2 for above, below in moved]
    assert_allclose(found.estimate, exact.estimate, rtol=1e-9)
    assert_allclose(found.se**2 - exact.se**2, added, rtol=1e-5, atol=1e-12)
    assert (added > 0.01 * exact.se**2).any()


def summary_and_curve(fit):
    who = 1 if fit.diagnostics["model"] == "nonparametric" else WHO
    return [fit.summary(), fit.predict("incidence", who, TIMES, monotone=False)]


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (crjax.cox, {}),
        (crjax.cox, {"method": "impute", "ties": "efron"}),
        (crjax.cox, {"cluster": "clinic"}),
        (crjax.cox, {"variance": "bootstrap", "resamples": 20}),
        (crjax.additive, {"method": "ipw"}),
        (crjax.fine_gray, {"method": "masked"}),
        (crjax.cox_shared_effect, {}),
        (crjax.cox_shared_baseline, {}),
        (crjax.nonparametric, {"method": "wmc"}),
        (crjax.kernel, {"bandwidth": {"x": 0.6, "arm": 2}}),
        (crjax.parametric, {}),
        (crjax.parametric, {"method": "dr"}),
    ],
)
def test_every_model_and_kind_of_variance(model, options):
    assert_delta_method(model, summary_and_curve, **options)


@pytest.mark.long
def test_every_result_of_a_cox_fit():
    def results(fit):
        arms, running = [crjax.Marginal({"arm": arm}) for arm in (1, 0)], table().query("t < 0.5")
        yield fit.contrast("incidence", *arms, TIMES, monotone=False)
        yield fit.contrast("cumulative_hazard", WHO, WHO | {"arm": 0}, TIMES, scale="ratio", monotone=False)
        yield fit.predict("hazard", WHO, TIMES, monotone=False)
        yield fit.predict("time_lost", WHO, TIMES, without=2, given=0.1, monotone=False)
        yield fit.predict("incidence", table()[["x", "arm"]], TIMES, monotone=False, progress=False)
        yield fit.effect("x", [0.9])
        yield fit.forecast([0.5], running, given="t")
        yield fit.derive(lambda r: r.coef(1, "x") * r.predict("incidence", WHO, TIMES, monotone=False)[0, :, 1])
        yield fit.derive(lambda r: r.coef(1, "x") - r.coef(2, "x"))
        yield fit.sensitivity(1, [1]).drop(columns="tipping_point")
        yield fit.working_models().query("model == 'cause_model'")

    assert_delta_method(crjax.cox, lambda fit: list(results(fit)), method="impute", variance="robust")


@pytest.mark.long
def test_lives_and_scores():
    def results(fit):
        risks = np.linspace(0.1, 0.5, 300)[:, None, None] * np.ones((1, 1, 2))
        given = fit._analysis.data.options["misclassification"]
        scores = crjax.score(table(), cohorts.OUTCOME, risks, [0.8], groups=2, misclassification=given)
        return [fit.lives(WHO), fit.quantile("net_survival", [0.9], WHO), scores]

    assert_delta_method(crjax.parametric, results)


@pytest.mark.long
def test_tests_and_bands_allow_for_it():
    """With few validated, the other study's error swamps the sample's. It has two dimensions, so a band is narrow."""
    rows = cohorts.frame(cohorts.simple(20_000, m=2, hide=None))
    fits = [
        crjax.nonparametric(rows, cohorts.OUTCOME, "arm", misclassification=given)
        for given in (known(0.1, 0.1), Misclassification.from_counts([[36, 4], [4, 36]]))
    ]
    for test in ("log_rank", "gray", "time_lost"):
        exact, estimated = (fit.test_groups(test=test).statistic for fit in fits)
        assert (estimated < 0.9 * exact).all()
    bands = [fit.predict("cumulative_hazard", 1, [0.5], band=True).iloc[0] for fit in fits]
    exact, estimated = ((band.band_upper - band.band_lower) / (band.upper - band.lower) for band in bands)
    assert 1 < estimated < 1.15 < exact


def test_a_worked_share_of_failures():
    """Rogan and Gladen's corrected prevalence, and its variance."""
    rows = {"t": np.ones(200), "c": [*"a" * 80, *"b" * 120]}
    counts = Misclassification.from_counts({"b": {"a": 6, "b": 54}, "a": {"a": 80, "b": 20}})
    fit = crjax.nonparametric(rows, crjax.Outcome("t", "c", censored=()), misclassification=counts, variance="robust")
    found, share = fit.predict("incidence", times=[1]).iloc[0], (0.4 - 0.1) / 0.7
    assert found.estimate == pytest.approx(share)
    variance = 0.4 * 0.6 / 200 + share**2 * 0.8 * 0.2 / 100 + (1 - share) ** 2 * 0.1 * 0.9 / 60
    assert found.se**2 == pytest.approx(variance / 0.7**2)
    assert fit.diagnostics["misclassification"]["probabilities"]["a"] == {"a": 0.8, "b": 0.2}
    printed = " ".join(str(fit).split())
    assert "estimated from 160 failures in another study" in printed
    assert "Reported rightly: a 80.0%, b 90.0%." in printed
    assert "a mistake depends on neither time nor the covariates" in printed
    assert "Every cause is known" not in printed


@pytest.mark.slow
def test_groups_are_matched_by_their_labels_and_may_be_blank_without_a_failure():
    rows, right = table(), np.eye(2)
    rows["site"] = rows.site.where(rows.c != "0")
    by_site = Misclassification.known({"South": right, "east": right, "north": [[0.9, 0.1], [0.2, 0.8]]}, by="site")
    fit = crjax.cox(rows, cohorts.OUTCOME, "x + arm", misclassification=by_site, variance="robust")
    assert fit.diagnostics["working_models"]["cause_model"] == "site[south] + t + x + arm"
    assert ("cause_model", "2 vs 1", "site[south]") in fit.working_models().index
    assert "where site is north: 1 90.0%, 2 80.0%" in str(fit)

    by_code = Misclassification.known({0: right, 1: [[0.9, 0.1], [0.2, 0.8]]}, by=np.arange(300) % 2)
    encoded = crjax.encode(rows, cohorts.OUTCOME, "x + arm", misclassification=by_site)
    for options in (encoded.options, {"misclassification": by_code}):
        assert_allclose(encoded.summary(crjax.estimators.cox.fit(encoded.sample, **options)).se, fit.summary().se)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (Misclassification.known(np.eye(3)), "names 3, but the causes in column 'c' are '1', '2'"),
        (Misclassification.known({1: {1: 1}}), "no line for the cause '2'"),
        (Misclassification.known({"north": np.eye(2)}, by="site"), "'south', for which the misclassification has no"),
        (Misclassification.known({"north": np.eye(2)}, by="place"), "place"),
        (Misclassification.known({"north": np.eye(2)}, by="blank"), "is blank for the failure"),
        (Misclassification.known({0: np.eye(2)}, by=np.zeros(300)), "the name of a column"),
        ({1: {1: 1}, 2: {2: 1}}, "must be a crjax.Misclassification"),
    ],
)
def test_one_that_does_not_suit_the_table_is_refused(given, message):
    with pytest.raises(crjax.DataError, match=message):
        crjax.cox(table().assign(blank=None), cohorts.OUTCOME, "x", misclassification=given)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (known(0.45, 0.45), "close to singular"),
        (Misclassification.from_counts([[90, 10], [0, 12]]), "fewer than 30 failures of '2'"),
        (Misclassification.from_counts([[21, 9], [10, 20]]), "standard errors of being singular"),
        (known(0, 0.6), "Fewer failures are reported as '1' than"),
    ],
)
def test_warnings(given, message):
    rows = {"t": np.ones(200), "c": [1] * 90 + [2] * 110}
    with pytest.warns(crjax.CrjaxWarning, match=message) as caught:
        fit = crjax.nonparametric(rows, crjax.Outcome("t", "c", censored=()), misclassification=given)
    assert [str(one.message) for one in caught] == fit.diagnostics["warnings"]


@pytest.mark.slow
def test_a_negative_number_of_failures_in_one_arm_or_in_all():
    rows = table().query("c != '1|2'")
    in_one_arm = rows.assign(c=rows.c.mask((rows.c == "2") & (rows.arm == 1) & (rows.index % 10 > 0), "1"))
    in_all = rows.assign(c=rows.c.mask((rows.c == "2") & (rows.index % 10 > 0), "1"))
    for changed, where in ((in_one_arm, "'2' where 'arm' is 1 than"), (in_all, "'2' than")):
        with pytest.warns(crjax.CrjaxWarning) as caught:
            fit = crjax.cox(changed, cohorts.OUTCOME, "x + arm", misclassification=known(0.1, 0.1), variance="robust")
        assert f"Fewer failures are reported as {where}" in str(caught[0].message)
        assert np.isfinite(fit.summary().se["1"]).all()
    assert fit.summary().estimate["2"].isna().all()  # and not infinite, in a direction that means nothing


@pytest.mark.slow
def test_what_needs_more_is_refused_by_name():
    fit = fitted(crjax.cox, known(0.1, 0.1))
    with pytest.raises(crjax.DataError, match="model for the reported cause alone"):
        fit.cause_probabilities()
    with pytest.raises(crjax.DataError, match="only the shares"):
        crjax.cox(table().query("c != '1|2'"), cohorts.OUTCOME, "x + arm", misclassification=known(0.1, 0.1)).test(
            "x", kind="likelihood_ratio"
        )
    with pytest.raises(crjax.DataError, match="estimated from counts as known"):
        fitted(crjax.cox_shared_baseline, Misclassification.from_counts(COUNTS)).summary(limits="profile")


@pytest.mark.slow
def test_the_probabilities_of_the_true_causes_follow_bayes_rule():
    rows, outcome = {"t": np.ones(200), "c": [1] * 80 + [2] * 120}, crjax.Outcome("t", "c", censored=())
    options = {"misclassification": known(0.2, 0.1)}
    by_impute = crjax.nonparametric(rows, outcome, method="impute", cause_model="1", **options)
    for fit in (by_impute, crjax.parametric(rows, outcome, family="exponential", **options)):
        assert_allclose(fit.cause_probabilities()["1"][[0, 199]], [3 / 7 * 0.8 / 0.4, 3 / 7 * 0.2 / 0.6], rtol=1e-7)
