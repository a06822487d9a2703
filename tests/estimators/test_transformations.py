"""jit, vmap and grad, through every model."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.estimators import additive, cox, cox_shared_baseline, cox_shared_effect, nonparametric
from tests import cohorts
from tests.cohorts import PROFILE, TIMES

FITS = {
    "additive-dr": partial(additive.fit, method="dr"),
    "additive-t_optimal": partial(additive.fit, method="t_optimal"),
    "cox-ipw": partial(cox.fit, method="ipw"),
    "model2": cox_shared_baseline.fit,
}
CURVES = {
    "additive-dr": lambda sample: additive.curves(sample, PROFILE, TIMES, method="dr"),
    "model1-gls": lambda sample: cox_shared_effect.curves(sample, PROFILE, TIMES, method="gls"),
    "nonparametric-masked": lambda sample: nonparametric.curves(sample, None, TIMES, method="masked"),
}


@pytest.mark.long_after_first
@pytest.mark.parametrize("name", ["additive-dr", "cox-ipw", "model2"])
def test_vmap_over_samples_of_different_sizes(name):
    data = [cohorts.simple(n, seed=n) for n in (90, 150, 120)]
    batch = jax.jit(jax.vmap(FITS[name]))(crjax.stack(crjax.Sample.from_arrays(**one, n_causes=3) for one in data))
    assert batch.ok.all()
    for place, one in enumerate(data):
        alone = FITS[name](cohorts.sample(one))
        assert_allclose(batch.coef[place], alone.coef, rtol=1e-8)
        assert_allclose(batch.se[place], alone.se, rtol=1e-7)


@pytest.mark.long_after_first
@pytest.mark.parametrize(("verb", "name"), [*(("fit", name) for name in FITS), *(("curves", name) for name in CURVES)])
def test_gradients_match_finite_differences_and_vanish_on_padding(verb, name):
    data = cohorts.take(cohorts.simple(), np.r_[0:150, 0:10])
    random = np.random.default_rng(0)
    inputs = {
        "time": data["time"] + random.uniform(0.01, 0.04, 160),
        "covariates": data["covariates"],
        "weights": np.ones(160),
    }
    inputs["weights"][150:], inputs["time"][155:], inputs["covariates"][155:] = 0, np.nan, np.nan

    @jax.jit
    @jax.value_and_grad
    def scalar(inputs):
        sample = crjax.Sample.from_arrays(cause=data["cause"], n_causes=3, **inputs)
        if verb == "curves":
            return jnp.sum(CURVES[name](sample).estimate ** 2)
        estimate = FITS[name](sample)
        return jnp.sum(estimate.coef**2) + (estimate.se.sum() if name == "additive-dr" else 0)

    gradient = scalar(inputs)[1]
    for key, values in inputs.items():
        assert np.isfinite(gradient[key]).all()
        assert not gradient[key][150:].any()
        direction = random.normal(size=values.shape)
        direction[150:] = 0
        up, down = (scalar(inputs | {key: values + step * direction})[0] for step in (1e-7, -1e-7))
        assert_allclose(np.sum(gradient[key] * direction), (up - down) / 2e-7, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
def test_influence_is_the_gradient_in_the_weights():
    data = cohorts.simple()

    def coef(weights):
        return additive.fit(crjax.Sample.from_arrays(**data, weights=weights, n_causes=3), method="dr").coef.ravel()

    expected = jax.jit(jax.jacrev(coef))(np.ones(150)).T
    assert_allclose(additive.influence(cohorts.sample(data), method="dr")[:150], expected, atol=1e-12)


def test_a_drawn_time_has_the_derivative_of_its_inverse_hazard():
    def mean_time(rate):
        design = crjax.simulate.designs.from_hazards(lambda t, z: jnp.array([rate * t, rate * t]), [0.0], n=200)
        return design.draw(jax.random.key(0)).time.mean()

    value, derivative = jax.jit(jax.value_and_grad(mean_time))(2.0)
    assert_allclose(derivative, -value / 2, rtol=1e-10)  # each time is an exponential draw over twice the rate


@pytest.mark.slow
def test_a_family_may_close_over_a_traced_value():
    sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 1, 0, 1], n_causes=1)
    time = np.arange(1.0, 5)

    def fitted(a):
        estimate = crjax.estimators.parametric.fit(sample, family=lambda p, t, z: jnp.exp(p) * t**a, start=[0.0])
        return jnp.append(estimate.diagnostics["log_likelihood"], estimate.ancillary)

    def by_hand(a):
        level = jnp.log(3 / (time**a).sum())
        return jnp.array([3 * (level + jnp.log(a) - 1) + (a - 1) * np.log(8), level])

    assert_allclose(jax.jit(fitted)(1.5)[0], -5.952, atol=5e-4)
    powers = jnp.array([1.5, 0.7])
    assert_allclose(jax.vmap(jax.jacrev(fitted))(powers), jax.vmap(jax.jacrev(by_hand))(powers), rtol=1e-8)


@pytest.mark.slow
def test_a_method_may_close_over_a_traced_value():
    sample = cohorts.sample(cohorts.simple(m=2))

    def effect(share):
        class Split(crjax.estimators.Attribution):
            def shares(self, sample, state, parameters):
                events = jnp.where(sample.known[:, None], sample.candidates, jnp.array([share, 1 - share]))
                return crjax.estimators.Shares(events, jnp.ones_like(sample.time))

        return additive.fit(sample, method=Split()).coef[0, 0]

    value, derivative = jax.jit(jax.value_and_grad(effect))(0.3)
    assert_allclose([value, derivative], [effect(0.3), (effect(0.4) - effect(0.3)) / 0.1])  # it is linear in the shares
