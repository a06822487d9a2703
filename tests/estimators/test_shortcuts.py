"""Each hand-derived shortcut against the autodiff that it stands in for."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.core import arrays, estimates
from crjax.core.attribution.complete_cases import CompleteCase
from crjax.core.model import Model
from crjax.core.solver import autodiff
from crjax.estimators import additive
from crjax.estimators.cox import model as _cox_model
from crjax.estimators.cox_shared_baseline import model as _shared_baseline_model
from tests import cohorts


@pytest.mark.parametrize("method", ["cc", "ipw"])
def test_the_additive_sandwich(method):
    sample = cohorts.sample(cohorts.rich())
    model = additive.build(sample, method=method)
    state = estimates.solve(model, sample).state
    shortcut, plain = jax.jit(lambda *both: (model.influence(*both), Model.influence(model, *both)))(sample, state)
    assert_allclose(shortcut * sample.weights, plain * sample.weights, atol=1e-13)


@pytest.mark.parametrize("form", ["simple", "rich"])
def test_coxs_derivatives_in_blocks(form, monkeypatch):
    monkeypatch.setattr(arrays, "BLOCK", 1)  # blocks of 64 rows, the last of which overlaps
    sample = cohorts.sample(getattr(cohorts, form)(hide=None), 200)
    shares = CompleteCase().attribute(sample, None, sample.weights)
    data, coef = (
        (sample.timeline, sample.covariates, shares._replace(events=shares.events[:, :1])),
        np.array([0.4, -0.7]),
    )
    plain = jax.jit(autodiff(lambda coef, data: _cox_model._loss(coef[None], *data)))(coef, data)
    for ours, expected in zip(jax.jit(_cox_model._derivatives)(coef, data)[:3], plain, strict=True):
        assert_allclose(ours, expected, rtol=1e-11)


def test_model_2s_derivatives():
    sample, point = cohorts.sample(cohorts.rich("sets")), np.cos(np.arange(8))
    model = _shared_baseline_model.SharedBaseline(crjax.Masking.known(cohorts.as_table(cohorts.KNOWN)))
    data = jax.jit(model._data)(sample, sample.covariates, sample.weights)
    plain = jax.jit(autodiff(_shared_baseline_model._loss))(point, data)
    for ours, expected in zip(jax.jit(_shared_baseline_model._derivatives)(point, data), plain, strict=True):
        assert_allclose(ours, expected, rtol=1e-11)
