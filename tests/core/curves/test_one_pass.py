"""Errors at all times in one pass, and bands from the same states, against plain autodiff."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.core.curves import bands, stages
from crjax.core.curves.intervals import Request
from crjax.core.curves.stages import Wanted
from crjax.core.estimates import Variance
from crjax.core.model import Profile
from crjax.core.variance import multiplier_draws
from crjax.estimators import additive, cox, cox_shared_baseline, cox_shared_effect, kernel, nonparametric
from crjax.runtime.curves import curves
from crjax.runtime.plans import Plan
from crjax.runtime.solved import Solved
from tests import cohorts

TIMES = np.array([0.5, 0.0, 0.23, 1.0, 0.5, 0.77, 1.62, 0.05])  # out of order, repeated, at and between failures
ONE, OTHER = Profile(np.array([[0.3, 1.0]]), None, 3), Profile(np.array([[0.8, 0.0]]), None, 7)
PATH = Profile(np.array([[0.3, 1.0], [0.9, 0.0], [0.1, 1.0]]), np.array([0, 0.23, 0.6]), 7)
GROUPS = [Profile(np.zeros((1, 0)), None, stratum) for stratum in (3, 7)]
slow = pytest.mark.slow


def solve(model, form, hide="unknown", **options):
    sample = cohorts.sample(getattr(cohorts, form)(hide=hide))
    if model is nonparametric:
        sample = replace(sample, covariates=sample.covariates[:, :0])
    return Solved.of(model.build(sample, **options), sample)


def by_autodiff(solved, kind, times, profile, less=None):
    wanted = Wanted(solved.profile(profile), less and solved.profile(less), kind=kind)
    return solved.run(stages.variance_by_autodiff, wanted, times)


@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("model", "form", "options", "kind", "whom"),
    [
        (cox, "simple", {"method": "dr"}, "incidence", [ONE]),
        (additive, "rich", {"method": "ipw"}, "incidence", [ONE, PATH]),
        (cox, "rich", {"method": "ipw"}, "survival", [PATH, ONE]),
        (cox, "rich", {"method": "masked", "hide": "sets"}, "net_survival", [ONE, OTHER]),
        (additive, "simple", {"method": "dr"}, "cumulative_hazard", [ONE]),
        (additive, "simple", {"method": "cc"}, "survival", [PATH]),
        (cox_shared_effect, "rich", {"method": "dr"}, "incidence", [OTHER]),
        (cox_shared_baseline, "rich", {"hide": "sets"}, "incidence", [PATH, ONE]),
        (nonparametric, "rich", {"by_stratum": True}, "incidence", GROUPS),
        (kernel, "simple", {"degree": 1, "bandwidth": [0.6, 2]}, "incidence", [ONE, OTHER]),
    ],
)
def test_variances(model, form, options, kind, whom):
    solved = solve(model, form, **options)
    found = curves(solved, Request(Variance(), kind=kind), TIMES, *whom)["se"] ** 2
    expected, defined = by_autodiff(solved, kind, TIMES, *whom), ~np.isnan(found)
    assert ("fixed", False) in solved._known._items or solved.model.local
    assert defined.mean() > 0.8
    assert_allclose(found[defined], np.asarray(expected)[defined], rtol=1e-9, atol=1e-16)


@slow
def test_vast_relative_risks_with_delayed_entry_fall_back_on_autodiff():
    random = np.random.default_rng(0)
    entry = random.uniform(0, 10, 200)
    z = random.normal(size=200)
    sample = crjax.Sample.from_arrays(
        entry + random.exponential(np.exp(-z)).clip(max=0.3), z > -9, z + 3 * entry, entry=entry, n_causes=1
    )
    solved, times = Solved.of(cox.build(sample, method="cc"), sample), np.linspace(0.5, 9, 8)
    state = solved.solution.state
    solved = replace(solved, solution=solved.solution._replace(state=state._replace(coef=state.coef.at[0, 0].set(1))))
    profile, request = Profile(np.array([[2.0]])), Request(Variance(), kind="cumulative_hazard")
    plan = Plan(solved, Wanted(solved.profile(profile), kind=request.kind), Variance(), traced=False)
    assert not plan._run(stages.variance_by_states, *plan._states(times))[1]
    expected = by_autodiff(solved, request.kind, times, profile)
    assert_allclose(curves(solved, request, times, profile)["se"] ** 2, expected, rtol=1e-12)
    assert_allclose(
        jax.jit(lambda times: curves(solved, request, times, profile)["se"])(times) ** 2, expected, rtol=1e-9
    )


def draws(solved, *whom):
    wanted = Wanted(*map(solved.profile, whom))
    states, parameters, _ = Plan(solved, wanted, Variance(), traced=True)._states(TIMES)
    draw = jax.jit(lambda *parts: bands.draws_from_states(*parts, TIMES, jax.random.key(0)))
    return wanted, draw(solved.sample, *stages._combined(states, parameters))


@slow
@pytest.mark.parametrize(("form", "whom"), [("simple", [ONE]), ("rich", [ONE, OTHER])])
def test_a_bands_draws_are_forward_derivatives(form, whom):
    solved = solve(additive, form, method="wmc")
    wanted, found = draws(solved, *whom)

    def plain(model, sample, solution):
        curve = wanted.of(model, sample, solution.state)
        return multiplier_draws(lambda weights: curve.raw(weights, TIMES), sample, jax.random.key(0), 5)

    assert_allclose(found[:5], solved.run(plain), atol=1e-13)


@slow
def test_units_that_share_multipliers_keep_their_covariance():
    sample = cohorts.sample(cohorts.simple(n=6000), 6000)
    solved = Solved.of(cox.build(sample, method="wmc"), sample)
    found = np.asarray(draws(solved, ONE)[1])
    # From 1,000 draws and 2,048 multipliers, a variance has a relative error of √(2/1000 + 2/2048) = 5.5%.
    assert_allclose((found**2).mean(axis=0), by_autodiff(solved, "incidence", TIMES, ONE), rtol=0.2)
