"""Separation in the working models, and other samples at the edge of what a method can take."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.estimators import additive
from crjax.results import working_models
from tests import cohorts, reference
from tests.cohorts import sample


def fit(data, method="dr", **options):
    return additive.fit(sample(data), method=method, **options)


@pytest.mark.parametrize("method", ["ipw", "dr"])
def test_separation_in_the_missingness_model_gives_the_limit(method):
    data, complete = cohorts.simple(), cohorts.simple(hide=None)
    always_known = data["covariates"][:, 1] == 1
    data["cause"][always_known] = complete["cause"][always_known]
    failed, known = data["cause"].any(axis=1), data["cause"].sum(axis=1) == 1
    design, exact = reference.working_design(data), data["cause"] * known[:, None]

    def limit(data):
        classes = np.column_stack([failed & ~known, known]) & ~always_known[:, None]
        pi = np.where(always_known, 1, reference.multinomial(design[:, :3], classes, data["weights"])[:, 1])
        if method == "ipw":
            return reference.additive(data, exact / pi[:, None], np.where(failed, known / pi, 1))
        augmentation = (failed - known / pi)[:, None] * reference.multinomial(design, exact, data["weights"])
        return reference.additive(data, exact / pi[:, None] + augmentation, 1)

    estimate, data = fit(data, method), data | {"weights": np.ones(150)}
    assert estimate.ok
    assert_allclose(estimate.coef, limit(data), atol=1e-9)
    assert_allclose(estimate.se, reference.robust_se(limit, data), rtol=1e-6)


def separated(kind):
    """A cohort in which the model for the cause is separated in the way that `kind` names."""
    data = cohorts.simple()
    known, z = data["cause"].sum(axis=1) == 1, data["covariates"]
    if kind == "a cause absent at one level":
        data["cause"][known & data["cause"][:, 2] & (z[:, 1] == 1)] = [True, False, False]
    elif kind == "a covariate decides the cause":
        data["cause"][known] = np.eye(3, dtype=bool)[(z[known, 0] * 3).astype(int)]
    elif kind == "one failure of a cause":
        data["cause"][known & data["cause"][:, 0]] = [False, True, False]
        data["cause"][np.flatnonzero(known)[z[known, 0].argmax()]] = [True, False, False]
    else:  # a level with no known cause
        data["cause"][data["cause"].any(axis=1) & (z[:, 1] == 1)] = True
    return data


@pytest.mark.parametrize(
    "kind",
    ["a cause absent at one level", "a covariate decides the cause", "one failure of a cause", "no known cause"],
)
def test_separation_in_the_cause_model_is_penalised_whatever_the_coding(kind):
    data = separated(kind)
    estimate = fit(data)
    assert estimate.ok
    assert estimate.diagnostics["separated"]
    assert np.isfinite(estimate.covariance).all()
    # Which cause is the reference, and the covariates' origin and sign, must not matter.
    recoded = fit(data | {"cause": data["cause"][:, ::-1], "covariates": 5 - data["covariates"]})
    assert_allclose(-recoded.coef[::-1], estimate.coef, atol=1e-8)
    assert_allclose(recoded.se[::-1], estimate.se, rtol=1e-5)


def test_no_penalty_without_separation_or_with_nothing_missing():
    assert not fit(cohorts.simple()).diagnostics["separated"]
    data = separated("a covariate decides the cause")
    data["cause"][data["cause"].all(axis=1)] = False
    assert not fit(data).diagnostics["separated"]


@pytest.mark.parametrize("absent", [0, 2])
def test_a_cause_that_is_never_seen_gets_nothing(absent):
    data = cohorts.simple(m=2)
    three = fit(data | {"cause": np.insert(data["cause"], absent, data["cause"].all(axis=1), axis=1)})
    assert not three.diagnostics["separated"]
    assert not three.coef[absent].any()
    assert_allclose(np.delete(three.se, absent, axis=0), fit(data).se, rtol=1e-7)


def test_auxiliary_covariates_may_be_blank_for_censored_rows():
    data = cohorts.simple()
    extra = np.where(data["cause"].any(axis=1), np.random.default_rng(2).normal(size=150), np.nan)

    def design(sample):
        columns = [np.ones(cohorts.SIZE), sample.time, sample.covariates, sample.auxiliary]
        return np.column_stack([*columns, 2 * sample.time])  # a collinear column is harmless

    estimate = fit(data | {"auxiliary": extra}, missing_model=design, cause_model=design)
    wider = data | {"covariates": np.column_stack([data["covariates"], np.nan_to_num(extra)])}
    assert not estimate.diagnostics["separated"]
    assert_allclose(estimate.coef, reference.additive(data, *reference.attribution(wider, "dr")), rtol=1e-9)


def test_tilt_follows_the_sensitivity_formula():
    data, tilt = cohorts.simple(), np.array([0, 0.8, 0])
    assert_allclose(
        fit(data, tilt=tilt).coef, reference.additive(data, *reference.attribution(data, "dr", tilt)), rtol=1e-9
    )


@pytest.mark.parametrize(
    ("cause", "status"),
    [([1, 1, 1], "NO_KNOWN_CAUSE"), ([0, 0, 0], "NO_FAILURES"), ([1, 1, 0], "INDISTINGUISHABLE_CAUSES")],
)
def test_statuses(cause, status):
    data = cohorts.simple()
    data["cause"][:] = cause
    assert crjax.Status(int(fit(data).status)).name == status


def test_traced_strata_get_their_terms_or_a_status():
    data = cohorts.simple() | {"strata": np.arange(150) % 2}
    traced = jax.jit(lambda data: additive.fit(crjax.Sample.from_arrays(**data, n_causes=3), method="ipw"))
    assert_allclose(traced(data).coef, reference.additive(data, *reference.attribution(data, "ipw")), rtol=1e-9)
    assert traced(data | {"strata": np.arange(150) % 17}).status == crjax.Status.TOO_MANY_STRATA


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "dr", "masking": crjax.Masking.symmetric()}, "cannot use masking"),
        ({"method": "ipw", "cause_model": np.ones}, "cannot use cause_model.*'dr'"),
        ({"method": "gls"}, "method must be one of"),
        ({"method": "dr", "variance": "model"}, "no model-based variance"),
        ({"method": "dr", "resamples": 10}, "resamples has no effect"),
        ({"method": "dr", "guard": False}, "guard belongs"),
        ({"method": "dr", "missing_model": "age"}, "is a function"),
    ],
)
def test_an_option_that_cannot_be_used_is_an_error(options, message):
    with pytest.raises(crjax.DataError, match=message):
        fit(cohorts.simple(), **options)


@pytest.mark.long
def test_the_check_adds_up_residuals_alike_in_small_and_large_samples(monkeypatch):
    outcome = crjax.Outcome("years", "status", censored="alive", unknown="unknown")
    solved = crjax.additive(crjax.demo_table(n=200), outcome, "age", variance="robust")._analysis.solved
    arguments = solved.model, solved.sample, solved.solution, None, 0
    small = jax.jit(lambda *x: working_models._cumulative_residuals(*x))(*arguments)
    monkeypatch.setattr(working_models, "is_small", lambda _: False)
    large = jax.jit(lambda *x: working_models._cumulative_residuals(*x))(*arguments)
    for one, other in zip(jax.tree.leaves(small), jax.tree.leaves(large), strict=True):
        assert one.max() > 0.1
        assert_allclose(one, other, atol=1e-10)
