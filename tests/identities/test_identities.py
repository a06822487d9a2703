"""The same data give the same answer however they are written.

Each pair of an identity, a model or method, and a result is tried, though not every triple: every result under all the
rewritings at once, the main results under each identity alone, and the first case in full.
"""

import warnings

import pytest

import crjax
from tests.identities.results import RESULTS
from tests.identities.rewritings import CASES, IDENTITIES, REWRITINGS, both_sides, offers_cc

MAIN = ("summary", "incidence")
FIRST = next(iter(CASES))
COSTLY = [case for case in CASES if case.endswith(("mistakes", "verified", "imputed")) or "learners" in case]
WRITTEN = (*REWRITINGS, "all_at_once")  # the identities whose sides share their compiled programs

NOT_POOLED = ("influence", "residuals", "test_working_models", "score")
_SEMIPARAMETRIC = (crjax.cox, crjax.additive, crjax.fine_gray, crjax.cox_shared_effect)


def offered(case, identity, result):
    """Whether the fit has the result. If it has not, the result must refuse it."""
    model, _, options = CASES[case]
    method = {"cc_is_deleting": "cc", "nothing_missing": "cc"}.get(identity, options.get("method"))
    method = method or next((name for name in ("dr", "masked") if name in case.split("-")), "likelihood")
    true_likelihoods = ["weibull", "model2", "weibull-known-mistakes"]
    logistic = method in ("dr", "ipw", "impute") and "learners" not in case
    if identity == "nothing_missing":
        true_likelihoods += ["cox-dr", "cox-impute-efron-strata", "exponential-dr"]
    if case.endswith("imputed") and identity != "nothing_missing" and result in NOT_POOLED:
        return False
    return {
        "likelihood": case in true_likelihoods,
        "effect": model not in (crjax.nonparametric, crjax.kernel),
        "test": model not in (crjax.nonparametric, crjax.kernel),
        **dict.fromkeys(("without", "forecast", "score"), model is not crjax.fine_gray),  # each needs hazards, or given
        "lives": model is crjax.parametric,
        "test_time_trend": model in _SEMIPARAMETRIC,
        "cause_probabilities": method not in ("cc", "wmc", "ipw", "t_optimal") and case != "cox-dr-estimated-mistakes",
        "working_models": logistic,
        "test_working_models": logistic,
        "sensitivity": method in ("dr", "impute"),
    }.get(result, True)


def tried(case, identity, result):
    if identity == "renamed" and case.endswith("imputed"):  # other names give other draws, as another seed would
        return False
    if identity == "cc_is_deleting" and not offers_cc(case):
        return False
    if identity in ("cc_is_deleting", "nothing_missing") and not offered(case, identity, result):
        return False
    if result == "report":  # it is made of the other results
        return case == FIRST and identity != "nothing_missing"
    in_full = case == FIRST or identity == "all_at_once" or (case, identity) == ("nonparametric-wmc", "cc_is_deleting")
    return in_full or result in MAIN or (case, result) == ("weibull", "lives")


def about(value):
    """The default jackknife's refits stop at about three digits of what they add to an error."""
    return value if isinstance(value, str | None) else pytest.approx(value, rel=1e-5, abs=1e-8, nan_ok=True)


def cell(case, identity, result):
    """What is slow to compile is tried on the first case, and on the others only among the long tests."""
    marks = () if case == FIRST and result in MAIN and identity != "nothing_missing" else pytest.mark.slow
    if result in ("predict", "contrast", "test_groups", "test_time_trend", "without", "forecast", "score") and (
        case != FIRST or identity not in WRITTEN
    ):
        marks = pytest.mark.long
    if case != FIRST and (identity not in WRITTEN or result == "likelihood") and not case.startswith("nonparametric"):
        marks = pytest.mark.long
    if case in COSTLY and (identity != "all_at_once" or result not in MAIN):
        marks = pytest.mark.long
    if (case, identity, result) == ("cox-dr-learners-clusters", "all_at_once", "contrast"):
        # With or without learners. Weighting the covariates' mean by person-time would remove the difference.
        reason = "A marginal curve's jackknife is linear about the rows' mean covariates, which cutting rows moves."
        marks = [marks, pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True)]
    return pytest.param(case, identity, result, marks=marks)


@pytest.mark.parametrize(
    ("case", "identity", "result"),
    [cell(case, way, name) for case in CASES for way in IDENTITIES for name in RESULTS if tried(case, way, name)],
)
def test_identity(case, identity, result):
    one, other = both_sides(case, identity)
    with warnings.catch_warnings(action="ignore", category=crjax.CrjaxWarning):
        if not offered(case, identity, result):
            with pytest.raises(crjax.DataError):
                list(RESULTS[result](other))
            return
        for expected, found in zip(RESULTS[result](one), RESULTS[result](other), strict=True):
            assert found == {label: about(value) for label, value in expected.items()}


def test_every_public_result_is_in_the_table():
    options = {"incidence", "combine", "without", "likelihood"}
    assert {name for name in dir(crjax.Fit) if not name.startswith("_")} == RESULTS.keys() - options


def test_every_model_and_method_is_in_the_table():
    from crjax.api import models
    from crjax.display.method_words import METHODS

    assert {model.__name__ for model, _, _ in CASES.values()} == set(models.__all__)
    named = {options.get("method") for _, _, options in CASES.values()}
    assert named | {"cc", "masked", "likelihood"} >= METHODS.keys()  # the last two are some cases' defaults
