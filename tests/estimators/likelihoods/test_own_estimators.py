"""`minimise` and `infer`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.estimators import cox, cox_shared_baseline, cox_shared_effect, fine_gray, infer, minimise, parametric
from tests import cohorts

DESIGN, RESPONSE = np.split(np.random.default_rng(0).normal(size=(30, 4)), [3], axis=1)


def test_ridge_regression_and_its_derivatives_under_vmap():
    def ridge(penalty):
        def loss(tree):
            coef = jnp.append(tree["first"], tree["rest"])
            return ((RESPONSE[:, 0] - DESIGN @ coef) ** 2).sum() + penalty * coef @ coef

        return minimise(loss, {"first": 0, "rest": [0, 0]})["rest"][1]

    def closed_form(penalty):
        return jnp.linalg.solve(DESIGN.T @ DESIGN + penalty * np.eye(3), DESIGN.T @ RESPONSE)[2, 0]

    def with_derivatives(function):
        return jax.jit(jax.vmap(lambda x: (function(x), *jax.value_and_grad(jax.grad(function))(x))))(
            jnp.array([0, 9.0])
        )

    assert_allclose(with_derivatives(ridge), with_derivatives(closed_form), rtol=1e-10)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (lambda x: jnp.exp(x[0]) + x[1] ** 2, [np.nan] * 2),  # it falls for ever
        (lambda x: (x[0] + x[1] - 1) ** 2, [np.nan] * 2),
        (lambda x: x[0] - x[1] ** 2, [np.nan] * 2),
        (lambda x: jnp.log(x[0] - 1) + x[1], [np.nan] * 2),
        (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [1, 1]),
        (lambda x: 1e-20 * (jnp.cosh(x[0] - 3) + jnp.cosh(x[1] + 2)), [3, -2]),
        (lambda x: jnp.cosh(1e-6 * x[0] - 3) + jnp.cosh(1e6 * x[1]), [3e6, 0]),
        (lambda x: (x**2).sum(), [0, 0]),
    ],
    ids=["infinite", "flat", "unbounded", "not finite", "valley", "tiny", "other units", "at the start"],
)
def test_minimise_gives_nan_unless_there_is_an_isolated_minimum(loss, expected):
    assert_allclose(minimise(loss, np.zeros(2)), expected, rtol=1e-9, atol=1e-15)


def refit(module, like, options, sample):
    return minimise(
        lambda values: -module.log_likelihood(sample, *values, **options), jax.tree.map(np.zeros_like, like)
    )


CASES = {
    "cox-dr": (cox, cohorts.rich, {}),
    "cox-masked-efron": (cox, partial(cohorts.rich, "sets"), {"ties": "efron"}),
    "cox-cc": (cox, cohorts.rich, {"method": "cc"}),
    "model1": (cox_shared_effect, cohorts.rich, {}),
    "model2-diagnostic": (
        cox_shared_baseline,
        partial(cohorts.rich, "sets"),
        {"masking": crjax.Masking.diagnostic(cohorts.as_table(cohorts.DIAGNOSTIC))},
    ),
    "fine_gray-ipw": (fine_gray, cohorts.simple, {"method": "ipw"}),
    "gompertz-impute": (parametric, cohorts.simple, {"method": "impute", "family": "gompertz"}),
}


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("name", CASES)
def test_the_likelihoods_maximum_has_the_fits_estimates_and_robust_covariance(name):
    module, data, options = CASES[name]
    sample = cohorts.sample(data())
    expected = module.fit(sample, **options, variance="robust")
    found = infer(partial(refit, module, (expected.coef, expected.ancillary), options), sample)
    assert found.ok
    assert_allclose(np.append(*found.coef), np.append(expected.coef, expected.ancillary), rtol=1e-8)
    assert_allclose(found.covariance, expected.joint_covariance, rtol=1e-6, atol=1e-11)
    assert_allclose(found.se[0], expected.se, rtol=1e-7)


@pytest.mark.long
@pytest.mark.parametrize(
    "variance_options", [{"variance": "jackknife"}, {"variance": "bootstrap", "resamples": 20, "seed": 3}]
)
def test_the_likelihoods_maximum_has_the_fits_jackknife_and_bootstrap(variance_options):
    sample = cohorts.sample(cohorts.simple(90) | {"counts": 1 + np.arange(90) % 2}, 90)
    options = {"method": "ipw", "ties": "efron"}
    expected = cox.fit(sample, **options, **variance_options)
    found = infer(lambda sample: refit(cox, (expected.coef,), options, sample)[0], sample, **variance_options)
    assert_allclose(found.covariance, expected.covariance, rtol=1e-5)


def mean(sample):
    return sample.weights @ sample.time / sample.weights.sum()


TIME = np.random.default_rng(1).exponential(size=40)
CLUSTER = np.arange(40) % 8


def of_times(**columns):
    return crjax.Sample.from_arrays(TIME, np.ones(40, int), n_causes=1, **columns)


@pytest.mark.parametrize("clustered", [False, True])
def test_a_mean_has_its_textbook_standard_errors(clustered):
    sample = of_times(cluster=CLUSTER) if clustered else of_times()
    unit = CLUSTER if clustered else np.arange(40)
    deleted = np.array([TIME[unit != one].mean() for one in np.unique(unit)])
    assert_allclose(infer(mean, sample).se, np.linalg.norm(np.bincount(unit, TIME - TIME.mean())) / 40)
    assert_allclose(infer(mean, sample, variance="jackknife").se, np.linalg.norm(deleted - TIME.mean()))


def test_a_median_is_refused_unless_it_is_resampled():
    def median(sample):
        return sample.time[jnp.searchsorted(jnp.cumsum(sample.weights), sample.weights.sum() / 2)]

    with pytest.raises(crjax.DataError, match="use the bootstrap"):
        infer(median, of_times())
    weights = np.random.default_rng(0).exponential(size=(4000, 40)).cumsum(axis=1)
    literal = np.sort(TIME)[(weights < weights[:, -1:] / 2).sum(axis=1)].std()
    assert_allclose(infer(median, of_times(), variance="bootstrap", resamples=4000).se, literal, rtol=0.08)


@pytest.mark.parametrize(
    ("statistic", "variance", "message"),
    [
        (lambda sample: sample.time.mean(), "robust", "would have standard errors of 0"),
        (lambda sample: sample.time.mean(where=sample.weights > 0), "jackknife", "would have standard errors of 0"),
        (lambda sample: sample.time.mean(where=sample.weights > 0), "bootstrap", "would have standard errors of 0"),
        (
            lambda sample: sample.time.mean() + jnp.round(sample.weights.sum() / 1e3),
            "robust",
            "would have standard errors of 0",
        ),
        (lambda _: mean(of_times()), "robust", "the sample that it is given"),
        (lambda sample: {"a": mean(sample), "b": sample.time.std()}, "robust", r"statistic\['b'\] has no derivative"),
        (lambda sample: None, "robust", "gives no numbers"),
        (mean, "model", "variance is 'robust', 'jackknife' or 'bootstrap'"),
    ],
)
def test_infer_refuses(statistic, variance, message):
    with pytest.raises(crjax.DataError, match=message):
        infer(statistic, of_times(), variance=variance)


def test_under_jit_the_status_says_what_went_wrong():
    unweighted = jax.jit(partial(infer, lambda sample: sample.time.mean(), variance="bootstrap"))(of_times())
    assert unweighted.status == crjax.Status.IGNORES_WEIGHTS
    assert np.isnan(unweighted.se)
    assert infer(lambda sample: jnp.log(-mean(sample)), of_times()).status == crjax.Status.NOT_FINITE


@pytest.mark.parametrize(
    ("loss", "start", "message"),
    [(lambda x: x, [0, 0], r"one number, not shape \(2,\)"), (jnp.sum, {}, "no parameters"), (jnp.sum, "a", "a tree")],
)
def test_minimise_refuses(loss, start, message):
    with pytest.raises(crjax.DataError, match=message):
        minimise(loss, start)


@pytest.mark.slow
def test_an_own_estimator_goes_into_a_study():
    def own(sample):
        def fit(sample):
            return minimise(lambda tree: -cox_shared_effect.log_likelihood(sample, tree["effect"]), {"effect": [0.0]})

        return infer(fit, sample)

    estimators = {"own": own, "built in": partial(cox_shared_effect.fit, method="masked", variance="robust")}
    summary = crjax.simulate.study(crjax.simulate.designs.masked_model_1(n=60), estimators, replicates=16).summary()
    assert_allclose(summary.loc["own"].to_numpy(float), summary.loc["built in"].to_numpy(float), rtol=1e-6)
