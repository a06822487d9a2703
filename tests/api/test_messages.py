"""What the table level refuses or warns about, in the user's own labels."""

from dataclasses import replace

import numpy as np
import pytest

import crjax
from crjax import CrjaxWarning, DataError, FitError, Masking

FORMULA = "treated + age"


@pytest.fixture(scope="module")
def masked(trial):
    random = np.random.default_rng(0)
    known = trial.status.where(trial.status != "unknown", random.choice(["cancer", "other"], len(trial)))
    return trial.assign(
        status=known.mask(known.isin(["cancer", "other"]) & (random.random(len(trial)) < 0.3), "cancer|other")
    )


@pytest.fixture(scope="module")
def plain(outcome):
    return replace(outcome, unknown=())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict("risk"), "kind must be one of 'incidence'"),
        (lambda fit: fit.predict("incidence", times=[-1]), "none negative"),
        (lambda fit: fit.predict("incidence", times=["soon"]), "times must be numbers"),
        (lambda fit: fit.predict("incidence", {"age": 70}), "treated"),
        (lambda fit: fit.predict("incidence", level=95), "such as 0.95"),
        (lambda fit: fit.predict("incidence", bandwidth=1), "smooths a hazard"),
        (lambda fit: fit.predict("hazard", bandwidth=0), "positive length"),
        (lambda fit: fit.predict("incidence", band_range=(1, 2)), "without band=True"),
        (lambda fit: fit.predict("incidence", band=True, band_range=(2, 1)), "a later last one"),
        (lambda fit: fit.predict("incidence", monotone="yes"), "'isotonic'"),
        (lambda fit: fit.summary(level=0), "level must lie"),
        (lambda fit: fit.test("agee"), "Did you mean 'age'"),
        (lambda fit: fit.test("age", causes="cancer", equal=True), "at least two causes"),
        (lambda fit: fit.test_groups(), "by="),
        (lambda fit: fit.residuals("deviance"), "'martingale', 'cox_snell' or 'schoenfeld'"),
        (lambda fit: fit.sensitivity("stroke", [1]), "There is no cause 'stroke'"),
        (lambda fit: fit.sensitivity("cancer", []), "one or more finite"),
    ],
)
def test_bad_requests(fit, call, message):
    with pytest.raises(DataError, match=message):
        call(fit)


def test_masked_sets_pick_their_method_or_are_refused(masked, plain):
    fit = crjax.additive(masked, plain, FORMULA)
    assert fit.diagnostics["method"] == "masked"
    assert "symmetric masking" in " ".join(repr(fit).split())
    with pytest.raises(
        DataError, match=r"column 'status', at rows.*'impute' or 'masked'.* or recode those failures as unknown"
    ):
        crjax.additive(masked, plain, FORMULA, method="ipw")
    with pytest.raises(DataError, match="cannot use missing_model"):
        crjax.additive(masked, plain, FORMULA, missing_model="age")
    with pytest.raises(DataError, match="cannot use missing_model"):
        crjax.cox_shared_baseline(masked, plain, FORMULA, missing_model="age")
    with pytest.raises(DataError, match="needs a fit with method='dr'"):
        fit.sensitivity("cancer", [1])
    with pytest.raises(TypeError, match="unexpected keyword argument 'weight'"):
        crjax.additive(masked, plain, FORMULA, weight="age")


def test_a_masking_that_does_not_fit_names_its_sets_and_causes(masked, plain):
    def fit(table, probabilities):
        return crjax.additive(table, plain, FORMULA, masking=Masking.known(probabilities))

    assert fit(masked, {("Cancer", "other"): {"Cancer": 0.3, "other": 0.3}}).diagnostics["converged"]
    with pytest.raises(DataError, match=r"The set \{'cancer', 'other'\} is in column 'status', at rows"):
        fit(masked, {("cancer", "other"): {"cancer": 0, "other": 0}})
    with pytest.raises(DataError, match="There is no cause 'stroke'"):
        fit(masked, {("cancer", "stroke"): {"cancer": 0.3}})
    merged = masked.replace({"status": {"cancer": "cancer|other", "other": "cancer|other"}})
    with pytest.raises(DataError, match=r"The causes 'cancer', 'other' are reported as \{'cancer', 'other'\}"):
        fit(merged, {("cancer", "other"): {"cancer": 1, "other": 1}})
    with pytest.raises(FitError, match="The share of 'other' is 0"):
        crjax.additive(masked.replace({"status": {"other": "cancer"}}), plain, FORMULA)


def test_a_covariate_constant_among_complete_cases(trial, outcome):
    with pytest.raises(DataError, match="The effect of 'lost' is not identified"):
        crjax.additive(trial.assign(lost=1.0 * (trial.status == "unknown")), outcome, "age + lost", method="cc")


def test_masking_that_is_not_constant(trial, outcome):
    with pytest.warns(CrjaxWarning, match="does not look constant.*method='dr'.*Model 2.*mix of causes") as caught:
        crjax.additive(trial, outcome, FORMULA, method="masked")
    assert caught[0].filename == __file__


def test_separation_and_small_probabilities(trial, outcome):
    with pytest.warns(CrjaxWarning, match="separated"):
        crjax.additive(trial[(trial.status != "other") | (trial.treated == 0)], outcome, FORMULA)
    hidden = (trial.status != "alive") & (trial.age + 3 * np.cos(trial.index) > 72)
    table = trial.assign(status=trial.status.replace("unknown", "other").mask(hidden, "unknown"))
    with pytest.warns(CrjaxWarning, match="smallest probability is .* Nothing was trimmed"):
        crjax.additive(table, outcome, FORMULA)


def test_t_optimal_says_when_it_gives_wmc(trial, outcome):
    table = trial[(trial.status != "unknown") | (trial.status.eq("unknown").cumsum() <= 4)]
    with pytest.warns(CrjaxWarning, match="gives the wmc estimate.*only 4 failures"):
        assert not crjax.additive(table, outcome, FORMULA, method="t_optimal").diagnostics["combined"]


def test_an_infinite_coefficient_is_named(trial, plain):
    table = trial[(trial.status != "unknown") & ((trial.status != "other") | (trial.treated == 0))]
    with pytest.warns(CrjaxWarning, match="infinity: 'treated' for the cause 'other'"):
        fit = crjax.cox(table, plain, FORMULA)
    assert fit.summary().ratio["other", "treated"] == 0
    assert np.isfinite(fit.summary().drop(("other", "treated"))).all(axis=None)
    assert 0 < fit.test("treated", causes="cancer").p < 1
    with pytest.raises(FitError, match="no finite estimate"):
        fit.test("treated")


def test_few_clusters(trial, outcome):
    with pytest.warns(CrjaxWarning, match="only 2 clusters"):
        crjax.additive(trial, outcome, FORMULA, method="wmc", cluster="advanced")
    with pytest.raises(DataError, match="ignores sampling weights and clusters"):
        crjax.additive(trial, outcome, FORMULA, method="wmc", cluster="age", variance="model")
