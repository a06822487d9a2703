"""`predict`: curves at effects that the user gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.estimators import cox, cox_shared_baseline, cox_shared_effect, fine_gray, parametric
from tests import cohorts, reference
from tests.cohorts import TIMES

PROFILES = np.array([[0.3, 1.0], [0.8, 0.0]])


def bent(z):
    return jnp.array([jnp.log(z[0]), z[0] * z[1], jnp.sin(3 * z[0])])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", ["incidence", "survival", "cumulative_hazard"])
def test_a_functions_curves_match_the_transcription(kind):
    data = cohorts.rich()
    strata = [7, 3]
    shares = reference.attribution(data, "wmc")
    scored = data | {"covariates": np.asarray(jax.vmap(bent)(data["covariates"]))}

    def literal(profile, stratum):
        own = np.asarray(bent(profile))
        steps = reference.increments(scored, *shares, np.eye(3), lambda _: own, TIMES, stratum, proportional=True)
        return reference.curves(steps, TIMES, product=False)[kind]

    found = cox.predict(cohorts.sample(data), bent, PROFILES, TIMES, kind=kind, stratum=strata, method="wmc")
    assert_allclose(found, list(map(literal, PROFILES, strata)), rtol=1e-9, atol=1e-14)


CASES = {
    "cox": (cox, {"method": "dr", "ties": "efron"}, {"given": 0.2, "combine": {"either": [1, 3]}}),
    "model1": (cox_shared_effect, {"method": "dr"}, {"kind": "hazard", "bandwidth": 0.5}),
    "model2": (cox_shared_baseline, {}, {"kind": "time_lost"}),
    "fine_gray": (fine_gray, {"method": "cc"}, {}),
    "weibull": (parametric, {}, {}),
}


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("name", CASES)
def test_at_the_fitted_coefficients_predict_gives_the_fits_curves(name):
    module, options, curve_options = CASES[name]
    data = cohorts.simple()
    sample = cohorts.sample(data | {"time": data["time"] + 0.05})
    times = [*TIMES, 99]
    estimate = module.fit(sample, **options)
    more = {"ancillary": estimate.ancillary} if estimate.ancillary.size else {}
    found = module.predict(sample, estimate.coef, PROFILES, times, **options, **curve_options, **more)
    expected = [module.curves(sample, one, times, **options, **curve_options).estimate for one in PROFILES]
    assert_allclose(found, expected, rtol=1e-8, atol=1e-13)


@pytest.mark.slow
def test_many_profiles_gradients_and_float32_agree_with_few():
    data = cohorts.simple()
    many = np.random.default_rng(0).random((300, 2))

    def curves(scale, profiles, dtype=np.float64):
        columns = data | {name: data[name].astype(dtype) for name in ("time", "covariates")}
        times = TIMES + 0.01  # so that rounding cannot move one past a failure
        return cox.predict(cohorts.sample(columns), lambda z: scale * bent(z), profiles, times, method="wmc")

    few = curves(0.7, many[-2:])
    assert_allclose(curves(0.7, many)[-2:], few, rtol=1e-10)
    value, gradient = jax.jit(jax.value_and_grad(lambda scale: curves(scale, many[-2:]).sum()))(0.7)
    assert_allclose(value, few.sum(), rtol=1e-10)
    assert_allclose(gradient, (curves(0.70001, many[-2:]) - curves(0.69999, many[-2:])).sum() / 2e-5, rtol=1e-6)
    with jax.enable_x64(False):
        single = curves(0.7, many, np.float32), curves(0.7, many[-2:], np.float32)
    assert single[0].dtype == single[1].dtype == np.float32
    assert_allclose([single[0][-2:], single[1]], [few, few], rtol=1e-4)


@pytest.mark.parametrize(
    ("message", "module", "profiles", "options"),
    [
        (r"profiles has shape \(2,\)", cox, [0.3, 1], {}),
        ("Give stratum= if", cox, PROFILES, {"stratum": 1}),
        ("cannot use band", cox, PROFILES, {"band": True}),
        ("kind must be", cox, PROFILES, {"kind": "risk"}),
        ("predict has none", cox_shared_effect, PROFILES, {"method": "gls"}),
        ("and no 'survival'", fine_gray, PROFILES, {"kind": "survival", "method": "wmc"}),
    ],
)
def test_refusals(message, module, profiles, options):
    with pytest.raises(crjax.DataError, match=message):
        module.predict(cohorts.sample(cohorts.simple()), bent, profiles, TIMES, **options)


def test_a_stratum_that_the_sample_lacks_is_refused():
    with pytest.raises(crjax.DataError, match="has no stratum 4"):
        cox.predict(cohorts.sample(cohorts.rich()), bent, PROFILES, TIMES, stratum=[3, 4])
