"""`log_likelihood`: against literal transcriptions, at the fits, and under JAX's transformations."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax import estimators
from crjax.estimators import cox, cox_shared_baseline, cox_shared_effect, fine_gray, parametric
from tests import cohorts, reference, reference_sets
from tests import reference_likelihoods as literal
from tests.estimators.parametric import laws

COEF = np.array([[0.4, -0.3], [-0.2, 0.5], [0.1, 0.2]])
KNOWN = crjax.Masking.known(cohorts.as_table(cohorts.KNOWN))


def bent(z):
    """Non-linear effects, which are not finite at the zeros of a padding row."""
    return jnp.array([jnp.log(z[0]), z[0] * z[1], jnp.sin(3 * z[0])])


def predictors(data, coef):
    return np.asarray(jax.vmap(coef)(data["covariates"])) if callable(coef) else data["covariates"] @ coef.T


@pytest.mark.parametrize("coef", [COEF, bent], ids=["linear", "function"])
@pytest.mark.parametrize("method", ["dr", *(pytest.param(x, marks=pytest.mark.slow) for x in ("cc", "ipw", "wmc"))])
def test_cox_with_entry_strata_ties_and_weights(method, coef):
    data = cohorts.rich()
    expected = literal.cox(data, *reference.attribution(data, method), predictors(data, coef))
    assert_allclose(cox.log_likelihood(cohorts.sample(data), coef, method=method), expected, rtol=1e-9)


@pytest.mark.slow
def test_a_function_is_imputed_by_default_and_takes_efrons_ties_and_a_masking():
    data = cohorts.rich("sets")
    shares = reference_sets.impute(data, known=cohorts.KNOWN)
    found = cox.log_likelihood(cohorts.sample(data), bent, masking=KNOWN, ties="efron")
    assert_allclose(found, literal.efron(data, *shares, predictors(data, bent)), rtol=1e-8)


@pytest.mark.parametrize("coef", [COEF[0], lambda z: bent(z)[0]], ids=["linear", "function"])
def test_model_1_is_the_likelihood_of_any_cause(coef):
    data = cohorts.rich("sets")
    expected = literal.cox(data, data["cause"].any(axis=1, keepdims=True), 1, predictors(data, coef)[:, None])
    assert_allclose(cox_shared_effect.log_likelihood(cohorts.sample(data), coef), expected, rtol=1e-12)


@pytest.mark.parametrize("coef", [COEF, bent], ids=["linear", "function"])
@pytest.mark.parametrize("masking", [None, pytest.param(KNOWN, marks=pytest.mark.slow)], ids=["symmetric", "known"])
def test_model_2(masking, coef):
    data = cohorts.rich("sets")
    reported = data["cause"] if masking is None else [cohorts.KNOWN.get(tuple(x), [0] * 3) for x in data["cause"]]
    expected = literal.shared_baseline(data, np.array(reported), predictors(data, coef) + np.array([0, 0.3, -0.6]))
    found = cox_shared_baseline.log_likelihood(cohorts.sample(data), coef, [0.3, -0.6], masking=masking)
    assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("coef", [COEF, bent], ids=["linear", "function"])
def test_fine_gray(coef):
    data = cohorts.simple() | {"strata": np.arange(150) % 2, "weights": np.linspace(0.5, 2, 150)}
    expected = literal.fine_gray(data, *reference.attribution(data, "wmc"), predictors(data, coef))
    assert_allclose(fine_gray.log_likelihood(cohorts.sample(data), coef, method="wmc"), expected, rtol=1e-12)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("family", [("weibull",) * 3, laws.MIXED, ("gompertz",) * 3], ids=str)
def test_families(family):
    data = {name: x for name, x in cohorts.rich("sets").items() if name in ("time", "entry", "cause", "covariates")}
    data["counts"], values = 1 + np.arange(175) % 3, np.r_[COEF.ravel(), -0.5, -1, 0.2, 0.3, 0.1, 0.2]
    found = parametric.log_likelihood(cohorts.sample(data), COEF, values[6:], family=family)
    assert_allclose(found, laws.log_likelihood(family, values, data), rtol=1e-11)


def own_family(params, t, z):
    return jnp.exp(params["level"] + params["coef"] @ z) * t


FITS = {
    "cox": (cox, None, {"method": "cc"}, True),
    "model2": (cox_shared_baseline, "sets", {}, True),
    "model1-efron": (cox_shared_effect, "sets", {"ties": "efron"}, True),
    "weibull": (parametric, "sets", {"masking": KNOWN}, True),
    "own-family": (parametric, "sets", {"family": own_family, "start": {"coef": [0, 0], "level": [0, 0, 0]}}, True),
    "cox-masked": (cox, "sets", {}, False),
    "fine_gray-groups": (fine_gray, "unknown", {"censoring": lambda sample: sample.covariates[:, 1] > 0}, False),
    "exponential-ipw": (parametric, "unknown", {"method": "ipw", "family": "exponential"}, False),
}


@pytest.mark.long_after_first
@pytest.mark.parametrize("name", FITS)
def test_the_fit_is_its_maximum_and_a_true_likelihood_gives_the_model_based_covariance(name):
    module, hide, options, true = FITS[name]
    data = cohorts.simple(hide=hide)
    sample = cohorts.sample(data | {"time": data["time"] + 0.05})
    estimate = module.fit(sample, **options, variance="model" if true else "robust")

    def function(values):
        coef, ancillary = jnp.split(values, [estimate.coef.size])
        return module.log_likelihood(sample, coef.reshape(estimate.coef.shape), ancillary, **options)

    values = laws.flat(estimate)
    maximum, gradient = jax.jit(jax.value_and_grad(function))(values)
    assert_allclose(gradient, 0, atol=1e-8)
    if true:
        assert_allclose(np.linalg.inv(-jax.jit(jax.hessian(function))(values)), estimate.joint_covariance, rtol=1e-6)
        assert_allclose(estimate.diagnostics["log_likelihood"], maximum, rtol=1e-12)
    elif module is cox:
        assert np.isnan(estimate.diagnostics["log_likelihood"])


def test_shares_that_were_found_once_serve_the_sample_and_its_minibatches():
    data = cohorts.simple()
    sample = crjax.Sample.from_arrays(**data, n_causes=3)
    shares = estimators.shares(sample, method="dr")
    assert_allclose(cox.log_likelihood(sample, bent, method=shares), cox.log_likelihood(sample, bent, method="dr"))

    @jax.jit
    def of_batch(rows):
        columns, own = jax.tree.map(lambda values: jnp.asarray(values)[rows], (data, shares))
        return cox.log_likelihood(crjax.Sample.from_arrays(**columns, n_causes=3), bent, method=own)

    rows = np.random.default_rng(0).permutation(150)[:40]
    batch = cohorts.take(data, rows)
    assert_allclose(of_batch(rows), literal.cox(batch, np.asarray(shares.events)[rows], 1, predictors(batch, bent)))


@pytest.mark.slow
@pytest.mark.parametrize("module", [cox, estimators.additive], ids=["cox", "additive"])
def test_a_fit_takes_given_shares_as_known(module):
    data = cohorts.simple()
    sample = crjax.Sample.from_arrays(**data, n_causes=3)
    shares = reference.attribution(data, "ipw")
    estimate = module.fit(sample, method=estimators.Shares(*shares))
    fit = reference.cox if module is cox else reference.additive
    assert_allclose(estimate.coef, fit(data, *shares), rtol=1e-8)
    if module is not cox:
        assert_allclose(estimate.se, reference.robust_se(lambda data: fit(data, *shares), data), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("module", [cox, cox_shared_baseline, fine_gray], ids=["cox", "model2", "fine_gray"])
def test_vmap_padding_and_float32(module):
    options = {} if module is cox_shared_baseline else {"method": "impute"}
    data = [cohorts.simple(n, seed=n) for n in (90, 150)]

    def likelihood(scale, sample):
        return module.log_likelihood(sample, lambda z: scale * bent(z) + 500, **options)

    def stacked(dtype):
        columns = [one | {name: one[name].astype(dtype) for name in ("time", "covariates")} for one in data]
        return crjax.stack(crjax.Sample.from_arrays(**one, n_causes=3) for one in columns)

    both = jax.jit(jax.vmap(jax.value_and_grad(likelihood), (None, 0)))
    values, gradients = both(0.7, stacked(np.float64))
    alone = partial(likelihood, sample=crjax.Sample.from_arrays(**data[0], n_causes=3))
    assert_allclose(values[0], alone(0.7), rtol=1e-10)
    assert_allclose(gradients[0], (alone(0.7 + 1e-5) - alone(0.7 - 1e-5)) / 2e-5, rtol=1e-6)
    with jax.enable_x64(False):
        single = both(0.7, stacked(np.float32))
    assert single[0].dtype == np.float32
    assert_allclose(single, (values, gradients), rtol=2e-4)


def test_predictors_that_lie_far_apart_leave_it_finite():
    sample = crjax.Sample.from_arrays([1, 2, 3], [1, 1, 1], [2, 1, 0], n_causes=1)
    assert_allclose(cox.log_likelihood(sample, [[900.0]]), 0, atol=1e-12)


def test_a_cause_with_no_failures_adds_nothing_and_a_failed_method_gives_nan():
    data = cohorts.simple(m=2, hide=None)
    three = data | {"cause": np.pad(data["cause"], ((0, 0), (0, 1)))}
    expected = literal.cox(data, data["cause"] * 1.0, 1, predictors(data, COEF[:2]))
    assert_allclose(cox.log_likelihood(cohorts.sample(three), COEF), expected, rtol=1e-12)
    assert np.isnan(cox.log_likelihood(cohorts.sample(cohorts.simple(hide="sets")), COEF, method="wmc"))


SAMPLE = partial(cohorts.sample, cohorts.simple())
WRONG = {
    r"coef has shape \(2, 3\), but must have shape \(3, 2\)": lambda: cox.log_likelihood(SAMPLE(), COEF.T),
    "coef must be an array of numbers": lambda: cox.log_likelihood(SAMPLE(), {"a": 1}),
    r"gives shape \(2,\), and not shape \(3,\)": lambda: cox.log_likelihood(SAMPLE(), lambda z: z, method="wmc"),
    "and not one number": lambda: cox_shared_effect.log_likelihood(SAMPLE(), bent),
    r"ancillary has shape \(1,\)": lambda: cox.log_likelihood(SAMPLE(), COEF, [1.0]),
    r"ancillary is missing, and must have shape \(2,\)": lambda: cox_shared_baseline.log_likelihood(SAMPLE(), COEF),
    "cannot use variance": lambda: cox.log_likelihood(SAMPLE(), COEF, variance="robust"),
    "cannot use method": lambda: cox_shared_baseline.log_likelihood(SAMPLE(), bent, method="dr"),
    "cannot use optimizer": lambda: parametric.log_likelihood(SAMPLE(), COEF, [0] * 6, optimizer=optax.adam(1)),
    "cannot use nonnegative": lambda: parametric.log_likelihood(SAMPLE(), COEF, family="linear", nonnegative=True),
    "default for a function.*cannot use missing_model": lambda: cox.log_likelihood(SAMPLE(), bent, missing_model=bent),
    "A family's coef is an array": lambda: parametric.log_likelihood(SAMPLE(), bent, [0] * 6),
    "take the same rows": lambda: cox.log_likelihood(SAMPLE(), COEF, method=estimators.Shares(np.eye(3), np.ones(3))),
    "Give one crjax.Sample": lambda: cox.log_likelihood(cohorts.simple(), COEF),
    "array level alone": lambda: crjax.cox({}, cohorts.OUTCOME, "x", method=estimators.Shares(np.eye(3), np.ones(3))),
}


@pytest.mark.parametrize("message", WRONG)
def test_wrong_shapes_and_options_are_refused(message):
    with pytest.raises(crjax.DataError, match=message):
        WRONG[message]()


def test_float32_keeps_its_digits_in_long_sums_of_like_terms():
    """Added in sequence, these risk sets would be wrong in their third digit."""
    n = 200_000
    arm = np.arange(200_000) % 10 == 0
    risk = np.where(arm, 10.0, 1)
    expected = (arm - np.cumsum((arm * risk)[::-1])[::-1] / np.cumsum(risk[::-1])[::-1]).sum()
    with jax.enable_x64(False):
        sample = crjax.Sample.from_arrays(np.arange(n, dtype="f4"), np.ones(n, int), arm.astype("f4"), n_causes=1)
        found = jax.jit(jax.grad(cox_shared_effect.log_likelihood, 1))(sample, jnp.log(jnp.array([10.0])))
    assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.slow
def test_a_long_samples_shortcuts_change_no_derivative(monkeypatch):
    sample = cohorts.sample(cohorts.simple())
    shares = estimators.shares(sample, method="dr")

    def derivatives():
        def function(coef, weights, covariates):
            return cox.log_likelihood(replace(sample, weights=weights, covariates=covariates), coef, method=shares)

        jax.clear_caches()
        inputs = (COEF, sample.weights, sample.covariates)
        every = (0, 1, 2)
        return jax.jit(lambda *x: (*jax.grad(function, every)(*x), *jax.jacfwd(jax.grad(function, every))(*x)))(*inputs)

    expected = derivatives()
    monkeypatch.setattr("crjax.core.arrays.LONG", 10)
    for found, plain in zip(derivatives(), expected, strict=True):
        assert_allclose(found, plain, rtol=1e-9, atol=1e-12)
    jax.clear_caches()
