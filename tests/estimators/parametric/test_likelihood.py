"""The fit against the likelihood written out in NumPy, worked formulas, and lifelines."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax import Masking, Status
from crjax.core.sample import pad
from crjax.estimators import parametric
from tests.estimators.parametric.laws import flat


def assert_maximises(estimate, hazards, family, columns, probabilities):
    """The value, the zero gradient and, for a model-based covariance, the curvature of the literal log-likelihood."""
    failed = columns["cause"].any(axis=1)
    z = columns["covariates"]

    def log_likelihood(values):
        hazard, total = hazards(family, values, columns["time"], z)
        total = total - hazards(family, values, columns["entry"], z)[1]
        return columns["counts"] @ (np.log(np.where(failed, (probabilities * hazard).sum(axis=1), 1)) - total.sum(1))

    def derivatives(function, at):
        return np.array([(function(at + step) - function(at - step)) / 2e-4 for step in 1e-4 * np.eye(len(at))])

    values = flat(estimate)
    assert estimate.ok
    assert_allclose(estimate.diagnostics["log_likelihood"], log_likelihood(values), rtol=1e-11)
    assert_allclose(estimate.diagnostics["aic"], 2 * len(values) - 2 * log_likelihood(values), rtol=1e-11)
    covariance = np.linalg.inv(-derivatives(lambda at: derivatives(log_likelihood, at), values))
    assert_allclose(covariance @ derivatives(log_likelihood, values), 0, atol=1e-6)
    return covariance


@pytest.mark.long_after_first
@pytest.mark.parametrize("family", ["exponential", "weibull", "gompertz", "linear"])
def test_each_family_maximises_its_likelihood(family, sample, columns, hazards):
    estimate = parametric.fit(sample, family=family)
    covariance = assert_maximises(estimate, hazards, family, columns, columns["cause"])
    assert_allclose(estimate.joint_covariance, covariance, rtol=1e-4, atol=1e-6)
    assert_allclose(estimate.diagnostics["parameters"]["coef"], estimate.coef)


def test_known_masking_that_changes_over_time(sample, columns, hazards):
    unknown = {(1, 2, 3): {1: 0.1, 2: 0.2, 3: 0.3}}
    masking = Masking.known([{(1, 2): {1: p, 2: 0.1}} | unknown for p in (0.3, 0.5)], breaks=[0.2])
    early = columns["time"][:, None] <= 0.2
    size = columns["cause"].sum(axis=1, keepdims=True)
    pair = np.where(early, [0.3, 0.1, 0], [0.5, 0.1, 0])
    everything = np.array([0.1, 0.2, 0.3])
    probabilities = np.where(
        size == 1, (1 - pair - everything) * columns["cause"], np.where(size == 2, pair, everything)
    )
    estimate = parametric.fit(sample, family="exponential", masking=masking)
    assert_maximises(estimate, hazards, "exponential", columns, probabilities)


def test_diagnostic_masking_gives_a_proper_likelihood(sample, columns, hazards):
    masking = Masking.diagnostic({(1, 2): {1: 0.7, 2: 0.3}, (1, 2, 3): {1: 0.5, 2: 0.2, 3: 0.3}})
    candidates, counts = columns["cause"], columns["counts"]
    size = candidates.sum(axis=1, keepdims=True)
    given_set = np.where(size == 2, [0.7, 0.3, 0], np.where(size == 3, [0.5, 0.2, 0.3], candidates))
    same_set = (candidates[:, None] == candidates).all(axis=2) @ counts
    probabilities = same_set[:, None] * given_set / (counts @ given_set)
    estimate = parametric.fit(sample, family="exponential", masking=masking)
    assert_maximises(estimate, hazards, "exponential", columns, probabilities)
    with pytest.raises(crjax.DataError, match="no model-based variance"):
        parametric.fit(sample, family="exponential", masking=masking, variance="model")


def small(time, cause, family="exponential"):
    return parametric.fit(pad(crjax.Sample.from_arrays(time, cause, n_causes=2), 8), family=family)


def test_seven_rows_worked_by_hand():
    # Six failures in 20 units of time; of the five known causes, three are the first. One fails at 0, and two tie.
    estimate = small([4, 0, 2, 2, 5, 1, 6], [1, 2, 1, 2, 0, -1, 1])
    assert_allclose(np.exp(estimate.ancillary), [6 / 20 * 3 / 5, 6 / 20 * 2 / 5], rtol=1e-12)
    expected = 1 / 6 + np.array([[1 / 3, 0], [0, 1 / 2]]) - 1 / 5
    assert_allclose(estimate.joint_covariance, expected, rtol=1e-6)
    assert_allclose(estimate.diagnostics["log_likelihood"], 6 * np.log(0.3) + 3 * np.log(0.6) + 2 * np.log(0.4) - 6)


def test_small_cases():
    assert small([1, 2], [0, 0]).status == Status.NO_FAILURES
    assert small([1, 2], [-1, 0]).status == Status.NO_KNOWN_CAUSE
    one_row = small([4], [1])
    assert one_row.status == Status.INFINITE_COEFFICIENT
    assert_allclose(one_row.ancillary, [np.log(1 / 4), -np.inf])
    assert_allclose(one_row.joint_covariance[0, 0], 1, rtol=1e-6)


def test_weibull_refuses_a_failure_at_zero_but_not_censoring_there():
    time = [1, 2, 3, 5, 6, 7]
    cause = [1, 2, 1, 2, 0, 1]
    refused = small([0, *time], [1, *cause], "weibull")
    assert refused.status == Status.FAILURE_AT_ZERO
    assert np.isnan([*refused.ancillary, refused.diagnostics["log_likelihood"]]).all()
    assert_allclose(small([0, *time], [0, *cause], "weibull").ancillary, small(time, cause, "weibull").ancillary)


def test_a_shape_with_no_maximum_is_not_reported_as_a_fit():
    estimate = small([2, 2, 2, 2], [1, 2, 1, 2], "weibull")
    assert not estimate.ok
    assert not np.isfinite(estimate.ancillary).any()


@pytest.mark.parametrize("level", [0, 1])
def test_a_cause_absent_from_one_group(level, make, columns):
    candidates = columns["cause"].copy()
    group = columns["covariates"][:, 1]
    candidates[(group == level) & candidates[:, 2]] = [True, False, False]
    estimate = parametric.fit(make(cause=candidates))
    assert estimate.status == Status.INFINITE_COEFFICIENT
    expected = np.zeros(12)
    expected[[5, 8]] = [-1, 0] if level else [1, -1]
    assert_allclose(np.where(np.isinf(flat(estimate)), np.sign(flat(estimate)), 0), expected)
    assert (np.diagonal(estimate.joint_covariance)[expected == 0] < 1).all()


def test_a_cause_that_never_occurs_leaves_the_others(make, columns):
    candidates = np.where(columns["cause"][:, 2:], [True, False, False], columns["cause"])
    estimate = parametric.fit(make(cause=candidates))
    assert estimate.ancillary[2] == -np.inf
    assert np.flatnonzero(np.isnan(flat(estimate))).tolist() == [4, 5, 11]
    assert parametric.fit(make(cause=candidates), family="linear").status == Status.NOT_CONVERGED


def test_constant_and_collinear_covariates(make, columns):
    first = columns["covariates"][:, 0]
    for second in (np.full(len(first), 2019.3), 3 * first + 1):
        estimate = parametric.fit(make(covariates=np.column_stack([first, second])))
        assert estimate.status == Status.SINGULAR
        assert estimate.diagnostics["aliased"].tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize("family", ["weibull", "gompertz", "linear"])
def test_large_units_change_nothing(family, sample, make, columns):
    unit = 1e7
    scale = np.array([1e6, 1])
    moved = make(
        time=columns["time"] * unit, entry=columns["entry"] * unit, covariates=columns["covariates"] * scale + [0, 2020]
    )
    plain, large = parametric.fit(sample, family=family), parametric.fit(moved, family=family)
    scale = scale * (unit if family == "linear" else 1)
    assert_allclose(large.coef * scale, plain.coef, rtol=1e-8)
    assert_allclose(large.se * scale, plain.se, rtol=1e-7)
    shift = (columns["counts"] @ columns["cause"].any(axis=1)) * np.log(unit)
    assert_allclose(large.diagnostics["log_likelihood"] + shift, plain.diagnostics["log_likelihood"], rtol=1e-10)


def test_counts_are_repeated_rows_and_padding_is_nothing(sample, make, columns):
    repeated = {name: np.repeat(column, columns["counts"].astype(int), axis=0) for name, column in columns.items()}
    repeated["counts"] = np.ones(len(repeated["time"]))
    junk = {"time": np.nan, "cause": True, "covariates": 1e300, "entry": -1, "counts": 0}
    repeated = {name: np.insert(column, 3, junk[name], axis=0) for name, column in repeated.items()}
    for variance in ("model", "robust"):
        counted, spelt_out = (parametric.fit(s, variance=variance) for s in (sample, make(**repeated)))
        assert_allclose(flat(spelt_out), flat(counted), rtol=1e-9)
        assert_allclose(spelt_out.joint_covariance, counted.joint_covariance, rtol=1e-6, atol=1e-9)


def test_influence_is_the_derivative_of_a_refit(sample):
    influence = parametric.influence(sample)
    step = 1e-4 * (sample.order == 7)
    up, down = (flat(parametric.fit(replace(sample, weights=sample.weights + sign * step))) for sign in (1, -1))
    assert_allclose(influence[7], (up - down) / 2e-4, rtol=1e-5, atol=1e-9)


def test_sampling_weights_and_clusters_get_a_sandwich(sample, make, columns):
    weights = columns["counts"]
    cluster = np.arange(150) // 3
    estimate = parametric.fit(make(counts=None, weights=weights, cluster=cluster), family="exponential")
    sums = (weights[:, None] * parametric.influence(sample, family="exponential")[:150]).reshape(50, 3, -1).sum(axis=1)
    assert_allclose(estimate.joint_covariance, sums.T @ sums, rtol=1e-7, atol=1e-12)


def weibull(params, t, z):
    return jnp.exp(params["baseline"][0] + params["coef"] @ z) * t ** jnp.exp(params["baseline"][1])


def test_a_family_and_an_optimiser_of_ones_own(sample):
    start = {"coef": np.zeros((3, 2)), "baseline": ([0, 0, 0], [0, 0, 0])}
    own = parametric.fit(sample, family=weibull, start=start, optimizer=optax.adam(0.1))
    built_in = parametric.fit(sample)
    assert_allclose(flat(own), flat(built_in), rtol=1e-8)
    assert_allclose(own.joint_covariance, built_in.joint_covariance, rtol=1e-5, atol=1e-8)
    assert_allclose(own.diagnostics["parameters"]["baseline"][1], built_in.diagnostics["parameters"]["log_shape"])
    assert own.diagnostics["steps"] < built_in.diagnostics["steps"]  # Adam did most of the work


@pytest.mark.slow
def test_jit_vmap_and_grad(columns):
    def outputs(scale):
        scaled = columns | {"time": columns["time"] * scale, "entry": columns["entry"] * scale}
        estimate = parametric.fit(crjax.Sample.from_arrays(**scaled, n_causes=3), family="linear")
        return estimate.coef[0, 0] + estimate.se[0, 0]

    # Hazard differences, and their standard errors, are inversely proportional to the unit of time.
    scales = jnp.array([1.0, 2.0])
    lowered = jax.jit(jax.vmap(jax.value_and_grad(outputs))).lower(scales)
    assert "callback" not in lowered.as_text()
    values, derivatives = lowered.compile()(scales)
    assert_allclose(values[0], 2 * values[1], rtol=1e-7)
    assert_allclose(derivatives, -values / scales, rtol=1e-6)


@pytest.mark.long
def test_intervals_cover_the_truth():
    rng = np.random.default_rng(0)
    replicates = 1000
    n = 400
    coef, log_rate, shape = np.array([0.5, -0.3]), np.array([0, -0.3]), np.array([0.7, 1.5])
    z = rng.normal(size=(replicates, n, 1))
    latent = (rng.exponential(size=(replicates, n, 2)) / np.exp(log_rate + coef * z)) ** (1 / shape)
    failure = latent.min(axis=2)
    censoring = rng.uniform(0, 3, (replicates, n))
    known = rng.uniform(size=failure.shape) < 1 / (1 + np.exp(-(0.3 + failure + z[..., 0])))
    cause = np.where(censoring < failure, 0, np.where(known, latent.argmin(axis=2) + 1, -1))
    fit = jax.jit(jax.vmap(lambda *row: parametric.fit(crjax.Sample.from_arrays(*row, n_causes=2))))
    estimates = fit(np.minimum(failure, censoring), cause, z)
    assert estimates.ok.all()
    error = np.hstack([estimates.coef[..., 0], estimates.ancillary]) - np.r_[coef, log_rate, np.log(shape)]
    coverage = (np.abs(error) < 1.96 * np.sqrt(np.diagonal(estimates.joint_covariance, 0, 1, 2))).mean(axis=0)
    assert_allclose(coverage, 0.95, atol=3 * np.sqrt(0.95 * 0.05 / replicates))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Starting with pandas")
def test_weibull_agrees_with_lifelines_on_flchain():
    lifelines = pytest.importorskip("lifelines")
    covariates, outcome = pytest.importorskip("sksurv.datasets").load_flchain()
    chapter = covariates["chapter"].astype(object)
    cause = np.select([~outcome["death"], chapter == "Circulatory", chapter == "Neoplasms"], [0, 1, 2], 3)
    table = pd.DataFrame({"days": outcome["futime"], "cause": cause, "age": covariates["age"]})
    table = table.assign(male=(covariates["sex"] == "M") * 1.0).query("days > 0")
    fit = crjax.parametric(table, crjax.Outcome("days", "cause"), "age + male")

    total = 0
    for code in (1, 2, 3):
        peer = lifelines.WeibullAFTFitter().fit(table.assign(cause=table["cause"] == code), "days", "cause")
        total += peer.log_likelihood_
        shape = np.exp(peer.params_["rho_", "Intercept"])
        ours = fit.summary()["estimate"][str(code)]
        assert_allclose(ours[["age", "male"]], -shape * peer.params_["lambda_"][["age", "male"]], rtol=1e-3)
    assert_allclose(fit.diagnostics["log_likelihood"], total, rtol=0, atol=1e-6)
