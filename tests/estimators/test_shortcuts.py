"""Each shortcut against the plain autodiff that it stands in for."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.core import estimates
from crjax.core.attribution import logistic
from crjax.core.attribution.complete_cases import CompleteCase
from crjax.core.model import Model
from crjax.core.numerics import blocks
from crjax.core.numerics.predictors import with_intercept
from crjax.core.numerics.solver import autodiff
from crjax.estimators import additive, cox, fine_gray, parametric
from crjax.estimators.cox import efron
from crjax.estimators.cox.likelihood import Likelihood
from crjax.estimators.cox_shared_baseline import model as shared_baseline
from crjax.estimators.parametric.distributions import BUILT_IN
from tests import cohorts


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK", 1)  # blocks of 64 rows, the last of which overlaps


def assert_plain(derivatives, loss, point, data):
    plain = jax.jit(autodiff(loss))(point, data)
    for ours, expected in zip(jax.jit(derivatives)(point, data)[:3], plain, strict=True):
        assert_allclose(ours, expected, rtol=1e-11)


@pytest.mark.slow_after_first
@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    ("form", "options"),
    [
        ("rich", {"method": "cc"}),
        ("rich", {"method": "ipw"}),
        ("rich", {"method": "dr"}),
        ("simple", {"method": "ipw"}),
        ("simple", {"method": "dr", "tilt": np.array([0, 0.8, -0.3])}),
    ],
)
def test_the_additive_sandwich(form, options):
    sample = cohorts.sample(getattr(cohorts, form)())
    model = additive.build(sample, **options)
    state = estimates.solve(model, sample).state
    shortcut, plain = jax.jit(lambda *both: (model.influence(*both), Model.influence(model, *both)))(sample, state)
    assert_allclose(shortcut * sample.weights, plain * sample.weights, atol=1e-13)


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    ("module", "form", "options"),
    [
        (cox, "simple", {"method": "dr", "tilt": np.array([0, 0.8, -0.3])}),
        (cox, "rich", {"method": "dr"}),
        (cox, "simple", {"method": "cc"}),
        (cox, "rich", {"method": "ipw", "ties": "efron"}),
        (fine_gray, "simple", {"method": "dr"}),
    ],
)
def test_a_partial_likelihoods_influence_by_row(module, form, options, monkeypatch):
    monkeypatch.setattr("crjax.estimators.cox.model.is_small", lambda _: False)
    sample = cohorts.sample(getattr(cohorts, form)())
    model = module.build(sample, **options)
    state = estimates.solve(model, sample).state
    shortcut, plain = jax.jit(lambda *both: (model.influence(*both), Model.influence(model, *both)))(sample, state)
    assert_allclose(shortcut * sample.weights, plain * sample.weights, atol=1e-12)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("form", ["simple", "rich"])
def test_efrons_derivatives_at_the_tied_points_alone(form, monkeypatch):
    sample = cohorts.sample(getattr(cohorts, form)(hide=None), 200)
    events, exposure = CompleteCase().attribute(sample, None, sample.weights)
    tied = efron.tied_rows(sample, sample.weights, events[:, :1])
    likelihood = efron.Efron(sample.timeline, sample.covariates, events[:, :1], exposure, tied)
    coef = np.array([0.4, -0.7])
    monkeypatch.setattr(efron, "_POINTS", 2)
    assert (tied > 1).sum() > 2
    found = jax.jit(lambda one: one.derivatives(coef))(likelihood)
    monkeypatch.setattr(efron, "mean_log", efron._derivative)
    for ours, expected in zip(
        found, jax.jit(autodiff(lambda x, one: one.loss(x[None])))(coef, likelihood), strict=False
    ):
        assert_allclose(ours, expected, rtol=1e-11)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("form", ["simple", "rich"])
def test_coxs_derivatives_in_blocks(form):
    sample = cohorts.sample(getattr(cohorts, form)(hide=None), 200)
    shares = CompleteCase().attribute(sample, None, sample.weights)
    data = (sample.timeline, sample.covariates, shares._replace(events=shares.events[:, :1]))
    coef = np.array([0.4, -0.7])
    likelihood = Likelihood(*data[:2], *data[2])
    assert_plain(lambda x, one: one.derivatives(x), lambda x, one: one.loss(x[None]), coef, likelihood)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("form", ["simple", "rich"])
def test_model_2s_derivatives(form):
    sample = cohorts.sample(getattr(cohorts, form)(hide="sets"))
    model = shared_baseline.SharedBaseline(crjax.Masking.known(cohorts.as_table(cohorts.KNOWN)))
    data = jax.jit(model._data)(sample, with_intercept(sample.covariates), sample.weights)
    assert_plain(shared_baseline._newton_terms, shared_baseline._loss, np.cos(np.arange(8)), data)


@pytest.mark.slow_after_first
@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    "family", [pytest.param(name, marks=[pytest.mark.slow] * law.accelerated) for name, law in BUILT_IN.items()]
)
def test_a_built_in_familys_derivatives_and_chart(family):
    sample = replace(cohorts.sample(cohorts.rich("sets")), strata=None)
    model = parametric.build(sample, family=family, masking=crjax.Masking.known(cohorts.as_table(cohorts.KNOWN)))
    chart, _ = jax.jit(model._chart)(sample)
    data = jax.jit(model._data)(sample, chart, sample.weights)
    assert_plain(model._newton_terms, model._loss, 0.1 * np.cos(np.arange(len(chart.scale))), data)
    # The chart is made from the extremes alone, yet over all the rows each parameter's reach is 1.
    # An accelerated family's derivatives depend on the time and a covariate together, so the extremes miss some.
    if not BUILT_IN[family].accelerated:
        assert_allclose(jax.jit(model._reaches)(data)[0], 1, rtol=1e-12)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(("classes", "terms"), [(2, 3), (4, 7), (6, 5)])
def test_a_working_models_derivatives(classes, terms):
    random = np.random.default_rng(0)
    data = random.normal(size=(terms, 150)), random.random((classes, 150)), random.normal(size=classes - 1)
    data[1][:, random.random(150) < 0.4] = 0  # rows that are not failures
    point = 0.3 * np.cos(np.arange((classes - 1) * terms))

    def loss(coef):
        logits = jnp.pad(coef.reshape(-1, terms) @ data[0] + data[2][:, None], ((1, 0), (0, 0)))
        return -(data[1] * jax.nn.log_softmax(logits, axis=0)).sum()

    _, gradient, hessian = jax.jit(logistic._newton_terms)(point, data)
    assert_allclose(gradient, jax.jit(jax.grad(loss))(point), rtol=1e-11)
    assert_allclose(hessian, jax.jit(jax.hessian(loss))(point), rtol=1e-11)
