"""The jackknife against literal refits without each unit."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.estimators import additive, cox, cox_shared_baseline, fine_gray, nonparametric, parametric
from tests import cohorts, reference
from tests.cohorts import PROFILE, TIMES


def literal(estimate, data):
    """The root of Σ (θ̂₍₋ᵤ₎ − θ̂)², in which a row with a count loses one copy, and counts that many times."""
    whole, n = np.asarray(estimate(data)), len(data["time"])
    unit, total = data.get("cluster", np.arange(n)), 0
    for label in np.unique(unit):
        copies = data["counts"][label] if "counts" in data else 1
        fewer = data | {"counts": data["counts"] - (unit == label)} if copies > 1 else cohorts.take(data, unit != label)
        total += copies * (np.asarray(estimate(fewer)) - whole) ** 2
    return np.sqrt(total)


def test_clusters_against_a_transcription():
    data = cohorts.rich()

    def estimate(data):
        return reference.cox(data, *reference.attribution(data, "dr"))

    found = cox.fit(cohorts.sample(data), method="dr", variance="jackknife")
    assert found.diagnostics["refitted"] == len(np.unique(data["cluster"]))
    assert_allclose(found.coef, estimate(data), rtol=1e-8)
    assert_allclose(found.se, literal(estimate, data), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("module", "options", "hide"),
    [
        (additive, {"method": "ipw"}, "unknown"),
        (cox, {"method": "impute", "ties": "efron"}, "sets"),
        (cox_shared_baseline, {}, "sets"),
        (fine_gray, {"method": "masked"}, "sets"),
        (parametric, {"family": "exponential"}, "sets"),
    ],
)
def test_rows_with_counts(module, options, hide):
    data = cohorts.simple(hide=hide)
    data["counts"] = 1.0 + np.arange(len(data["time"])) % 3
    found = module.fit(cohorts.sample(data), variance="jackknife", **options)
    expected = literal(lambda data: module.fit(cohorts.sample(data), variance="robust", **options).coef, data)
    assert_allclose(found.se, expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize(("module", "profile"), [(cox, PROFILE), (nonparametric, None)])
def test_curves(module, profile):
    data, curves = (
        cohorts.simple(),
        partial(module.curves, profile=profile, times=TIMES[1:], method="dr", monotone=False),
    )
    expected = literal(lambda data: curves(cohorts.sample(data)).estimate, data)
    assert_allclose(curves(cohorts.sample(data), variance="jackknife").se, expected, rtol=1e-5)


@pytest.mark.long
def test_under_jit_vmap_and_grad():
    datasets = [cohorts.simple(n=60, m=2, seed=seed) for seed in (1, 2)]
    fit = partial(additive.fit, method="dr", variance="jackknife")
    together = jax.jit(jax.vmap(fit))(crjax.stack(cohorts.sample(data, 64) for data in datasets))
    assert_allclose(together.se, [fit(cohorts.sample(data)).se for data in datasets], rtol=1e-6)

    def standard_error(first):
        covariates = datasets[0]["covariates"] + first * (np.arange(60) == 0)[:, None]
        return fit(crjax.Sample.from_arrays(**datasets[0] | {"covariates": covariates}, n_causes=2)).se[0, 0]

    both = jax.jit(jax.value_and_grad(standard_error))
    assert_allclose(both(0.0)[1], (both(1e-3)[0] - both(-1e-3)[0]) / 2e-3, rtol=1e-3)


def test_a_refit_that_diverges_keeps_its_derivative():
    data = cohorts.simple(hide=None)
    treated = np.flatnonzero(data["cause"][:, 2] & (data["covariates"][:, 1] == 1))
    data["cause"][treated[1:]] = False  # one treated failure of the third cause is left
    fit = partial(cox.fit, method="cc")
    whole, others = fit(cohorts.sample(data)), np.delete(np.arange(150), treated[0])
    assert fit(cohorts.sample(cohorts.take(data, others))).status == crjax.Status.INFINITE_COEFFICIENT
    refits = np.array([fit(cohorts.sample(cohorts.take(data, np.arange(150) != row))).coef[2] for row in others])
    influence = np.asarray(cox.influence(cohorts.sample(data), method="cc"))[treated[0], 4:]
    expected = np.sqrt(((refits - np.asarray(whole.coef[2])) ** 2).sum(axis=0) + influence**2)
    assert_allclose(fit(cohorts.sample(data), variance="jackknife").se[2], expected, rtol=1e-5)


@pytest.mark.slow
def test_a_refit_whose_likelihood_has_no_bound_keeps_its_derivative():
    """Doubly robust shares can be negative. Without any one of nine rows here, the second cause has no maximum."""
    sample = crjax.simulate.designs.lu_liang(n=60).draw(jax.random.fold_in(jax.random.key(0), 198))
    data = {"time": sample.time, "cause": sample.candidates, "covariates": sample.covariates}
    data = jax.tree.map(np.asarray, data)
    whole = cox.fit(cohorts.sample(data), variance="jackknife")
    refits = np.array([cox.fit(cohorts.sample(cohorts.take(data, np.arange(60) != row))).coef for row in range(60)])
    diverged = ~np.isfinite(refits).all(axis=2, keepdims=True)
    assert diverged.sum(axis=0).ravel().tolist() == [0, 9]
    influence = np.asarray(cox.influence(cohorts.sample(data)))[:60].reshape(60, 2, 2)
    assert_allclose(whole.se, np.sqrt((np.where(diverged, influence, refits - whole.coef) ** 2).sum(axis=0)), rtol=1e-5)


@pytest.mark.slow
def test_a_large_sample_refits_only_the_units_that_matter():
    data = cohorts.simple(n=3000, m=2, hide=None)
    rare = np.flatnonzero(data["cause"][:, 1])
    data["cause"][rare[15:]] = False
    fit = partial(cox.fit, method="cc")
    found, robust = (fit(cohorts.sample(data, 3000), variance=kind) for kind in ("jackknife", "robust"))
    assert 15 <= found.diagnostics["refitted"] < 100
    refits = np.array([fit(cohorts.sample(cohorts.take(data, np.arange(3000) != row), 3000)).coef for row in rare[:15]])
    influence = np.delete(cox.influence(cohorts.sample(data, 3000), method="cc"), rare[:15], axis=0)
    expected = np.sqrt(((refits - np.asarray(found.coef)) ** 2).sum(axis=0) + (influence**2).sum(axis=0).reshape(2, 2))
    assert_allclose(found.se[1], expected[1], rtol=1e-4)  # the other refits are for the common cause
    assert (found.se[0] > robust.se[0]).all()
    assert (found.se[1] > 1.05 * robust.se[1]).all()
