"""Verified causes: a second stage in which every failure is open."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.estimators import cox
from tests import cohorts, reference, reference_sets

OUTCOME = replace(cohorts.OUTCOME, verified="verified")


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["dr", "ipw", "impute"])
def test_shares(method):
    data, tilt = cohorts.verified(), {} if method == "ipw" else {"tilt": np.array([0, 0.7, -0.2])}
    found = crjax.estimators.shares(cohorts.sample(data), method=method, **tilt)
    for ours, expected in zip(found, reference_sets.second_stage(data, method, **tilt), strict=True):
        assert_allclose(ours[:300], expected, atol=1e-7)


@pytest.mark.long
def test_effects_and_standard_errors_under_jit():
    data = cohorts.verified()

    def literal(data):
        return reference.cox(data, *reference_sets.second_stage(data, "dr"))

    found = jax.jit(lambda data: cox.fit(crjax.Sample.from_arrays(**data, n_causes=3)))(data)
    assert_allclose(found.coef, literal(data), rtol=1e-6)
    assert_allclose(found.se, reference.robust_se(literal, data), rtol=1e-4)


def test_a_sample_keeps_the_labels_and_leaves_every_failure_open():
    sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 0, -1, 2], verified=[2, np.nan, 1, 1], n_causes=2, until=3.5)
    assert sample.reported.tolist() == [[True, False], [False, False], [True, True], [False, False]]
    assert sample.candidates.tolist() == [[True, True], [False, False], [True, True], [False, False]]
    assert sample.resolved.tolist() == [2, 0, 1, 0]
    assert crjax.stack([sample, sample]).reported.shape == (2, 4, 2)


def test_bad_arrays_are_refused():
    for verified in ([1, 1], [3, 0]):
        with pytest.raises(crjax.DataError, match="verified must be one of the causes, on a failure"):
            crjax.Sample.from_arrays([1, 2], [1, 0], verified=verified, n_causes=2)
    with pytest.raises(crjax.DataError, match="not both"):
        crjax.Sample.from_arrays([1, 2], [1, 0], verified=[1, 0], resolved=[1, 0], n_causes=2)


def test_a_worked_incidence():
    """Of 40 labelled a, 10 are verified and 2 are b. Of 60 labelled b, 30 are verified and 3 are a."""
    verified = [*"aaaaaaaabb", *[None] * 30, *"aaa", *"b" * 27, *[None] * 30]
    table = {"t": np.ones(100), "c": [*"a" * 40, *"b" * 60], "verified": verified}
    options = {"missing_model": "1", "cause_model": "1", "variance": "robust"}
    with pytest.warns(crjax.CrjaxWarning, match="Fewer than 30 of the failures that are reported as 'a'"):
        fit = crjax.nonparametric(table, replace(OUTCOME, censored=()), **options)
    found = fit.predict("incidence", times=[1]).iloc[0]
    assert found.estimate == pytest.approx(0.4 * 0.8 + 0.6 * 0.1)
    # Double sampling: the variance within the labels, and that between them.
    assert found.se**2 == pytest.approx(0.4**2 * 0.16 / 10 + 0.6**2 * 0.09 / 30 + 0.4 * 0.6 * 0.7**2 / 100)
    assert fit.diagnostics["verified"]["a"] == {"failures": 40, "verified": 10, "wrong": 2}
    assert fit.at_risk([1]).set_index("cause").failures.to_dict() == {"a": 11, "b": 29, "(not known)": 60, "(all)": 100}
    assert fit.cause_probabilities().a[[0, 8, 10, 99]].tolist() == pytest.approx([1, 0, 0.8, 0.1])
    printed = " ".join(str(fit).split())
    assert "10 of 40 a (2 wrong); 30 of 60 b (3 wrong)" in printed
    assert "whether it is verified does not depend on its true cause" in printed


def table_of(data):
    return cohorts.frame(data).assign(verified=np.where(data["verified"] > 0, data["verified"], np.nan))


def test_a_label_that_was_never_verified_is_an_error():
    table = table_of(cohorts.verified())
    with pytest.raises(crjax.DataError, match="'verified' verifies no failure that is reported as '2', at"):
        crjax.nonparametric(table.assign(verified=table.verified.mask(table.c == "2")), OUTCOME)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (crjax.cox, {"method": "cc"}, "'cc' cannot use verified"),
        (crjax.cox, {"masking": crjax.Masking.symmetric()}, "With verified causes nothing is assumed"),
        (crjax.cox, {"misclassification": crjax.Misclassification.known(np.eye(3))}, "resolved or verified causes"),
        (crjax.cox, {"cause_model": "verified"}, "part of the outcome"),
        (crjax.cox_shared_baseline, {}, "cannot use verified"),
        (crjax.parametric, {"method": "likelihood"}, "must be one of 'auto', 'dr'"),
    ],
)
def test_options_that_cannot_go_with_verified_causes(model, options, message):
    with pytest.raises(crjax.DataError, match=message):
        model(table_of(cohorts.verified()), OUTCOME, "x", **options)


def test_bad_columns_are_refused():
    table = table_of(cohorts.verified())
    with pytest.raises(crjax.DataError, match="but nobody failed"):
        crjax.cox(table.fillna(1), OUTCOME, "x")
    with pytest.raises(crjax.DataError, match="not one of the causes"):
        crjax.cox(table.replace({"verified": {3: 4}}), OUTCOME, "x")
    with pytest.raises(crjax.DataError, match="not both"):
        replace(OUTCOME, resolved="verified")
    with pytest.raises(crjax.DataError, match="give the column as verified= instead"):
        crjax.cox(table, replace(cohorts.OUTCOME, resolved="verified"), "x")
