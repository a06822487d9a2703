"""The prostate trial of Byar and Green, against an independent transcription's results. Skipped without the data."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax

DATA = Path(__file__).parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.exists(), reason="the prostate data are not part of the repository")


@pytest.fixture(scope="module")
def expected():
    return json.loads((DATA / "prostate_expected.json").read_text())


def fit(expected, model, method, *, sets=False, **options):
    keeps_sets = sets or method in ("masked", "auto")
    recode = {
        label: set(to if keeps_sets or len(to) == 1 else expected["causes"]) for label, to in expected["recode"].items()
    }
    outcome = crjax.Outcome("dtime", "status", censored="alive", recode=recode, causes=expected["causes"])
    table = crjax.read_table(DATA / "prostate.csv").dropna(subset="age")
    # The expected errors are the model's own where the papers give those, and otherwise robust.
    own = "shared" in model or (model == "additive" and method in ("wmc", "t_optimal"))
    options |= {"method": method, "variance": "model" if own else "robust"}
    return getattr(crjax, model)(table, outcome, None if model == "nonparametric" else expected["terms"], **options)


def assert_matches(frame, entry, transpose=False):
    for column, rtol in (("estimate", 1e-6), ("se", 1e-5)):
        assert_allclose(frame[column], np.ravel(entry[column], "F" if transpose else "C"), rtol=rtol)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("model", ["additive", "cox"])
def test_coefficients(expected, model):
    for method, entry in expected[model].items():
        assert_matches(fit(expected, model, method).summary(), entry)


@pytest.mark.slow
def test_shared_models(expected):
    assert_matches(fit(expected, "cox_shared_effect", "auto").summary(), expected["cox_shared_effect"])
    summary, entry = fit(expected, "cox_shared_baseline", "auto").summary(), expected["cox_shared_baseline"]
    assert_matches(summary.drop("(intercept)", level="term"), entry)
    assert_matches(summary.xs("(intercept)", level="term"), entry["intercept"])


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("model", "kind"),
    [("additive", "cumulative_hazard"), ("cox_shared_effect", "cumulative_hazard"), ("nonparametric", "incidence")],
)
def test_curves(expected, model, kind):
    profile = None if model == "nonparametric" else expected["profile"]
    for method, entry in expected[f"{model}_{kind}"].items():
        assert_matches(
            fit(expected, model, method).predict(kind, profile, expected["times"], monotone=False), entry, True
        )


@pytest.mark.long
def test_a_trials_further_analyses(expected):
    further, times = json.loads((DATA / "prostate_further.json").read_text()), expected["times"]
    for method, entry in further["fine_gray"].items():
        options = {"missing_model": "dtime"} if method == "dr" else {}
        assert_matches(fit(expected, "fine_gray", method, sets=True, **options).summary(), entry)
    assert_matches(fit(expected, "cox", "impute", sets=True, ties="efron").summary(), further["cox_efron"]["impute"])
    curves = fit(expected, "fine_gray", "impute", sets=True).predict(
        "incidence", expected["profile"], times, monotone=False
    )
    assert_matches(curves, further["fine_gray_incidence"]["impute"], True)
    arms = crjax.Marginal({"hx": 1}), crjax.Marginal({"hx": 0})
    difference = fit(expected, "cox", "impute", sets=True).contrast("incidence", *arms, times, monotone=False)
    assert_matches(difference, further["cox_marginal_incidence_difference"]["impute"], True)
