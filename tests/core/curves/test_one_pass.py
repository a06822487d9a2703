"""Standard errors at all times in one pass, and bands from the same states, against plain autodiff."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.core.curves import bands, stages
from crjax.core.curves.intervals import Request
from crjax.core.curves.stages import CurveResult
from crjax.core.estimates import Variance
from crjax.core.model import Profile, Variables
from crjax.core.small_samples import for_table
from crjax.core.variance import multiplier_draws, multipliers, unit_sums, weight_jacobian
from crjax.estimators import additive, cox, cox_shared_baseline, cox_shared_effect, kernel, nonparametric
from crjax.runtime import plans
from crjax.runtime import solved as solved_module
from crjax.runtime.curves import curves
from crjax.runtime.plans import Plan, in_one_pass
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


def plain(wanted, times):
    """A curve, or the difference of two, as a function of the case weights, by none of the runtime's shortcuts."""

    def of_weights(model, sample, solution):
        sides = [
            jax.device_put(replace(side_wanted, times=times)).of(model, sample, solution.state)
            for side_wanted in wanted
        ]

        def curve(weights):
            first, *others = (
                side(Variables(model.parameters(sample, solution.state, weights), weights)) for side in sides
            )
            return first - sum(others)

        return curve

    return of_weights


def by_autodiff(solved, kind, times, *profiles):
    """The robust variance of a curve or a difference, by a reverse pass for each value."""
    curve = plain([CurveResult(solved.profile(profile), kind=kind) for profile in profiles], times)

    def variance(model, sample, solution):
        return (unit_sums(weight_jacobian(curve(model, sample, solution), sample), sample) ** 2).sum(axis=2)

    return solved.run(variance)


@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("model", "form", "options", "kind", "profiles"),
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
def test_variances(model, form, options, kind, profiles):
    solved = solve(model, form, **options)
    found = curves(solved, Request(Variance(), kind=kind), TIMES, *profiles)["se"] ** 2
    expected, defined = by_autodiff(solved, kind, TIMES, *profiles), ~np.isnan(found)
    assert all(in_one_pass(solved, kind, one) for one in profiles)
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
    coef = state.coef.at[0, 0].set(1)
    state = state._replace(coef=coef, fitted=state.fitted._replace(coef=coef.ravel()))
    solved = replace(solved, solution=solved.solution._replace(state=state))
    profile, request = Profile(np.array([[2.0]])), Request(Variance(), kind="cumulative_hazard")
    assert not solved.on_sample(stages.variance_by_states, *Plan.of(solved, request, times, profile)._states(times))[1]
    expected = by_autodiff(solved, request.kind, times, profile)
    assert_allclose(curves(solved, request, times, profile)["se"] ** 2, expected, rtol=1e-12)
    assert_allclose(
        jax.jit(lambda times: curves(solved, request, times, profile)["se"])(times) ** 2, expected, rtol=1e-9
    )


def pooled(solved, *profiles):
    """The influence of a band's pools on a curve or a contrast, found from the states and by a pass for each value."""
    plan = Plan.of(solved, Request(Variance()), TIMES, *profiles)
    pools, m = solved.on_sample(bands.multiplier_pools, 0), solved.sample.n_causes
    by_states = np.asarray(solved.on_sample(stages.pooled_by_states, *plan._states(TIMES), pools))
    return by_states[:, : len(TIMES), :m], plan._by_passes(TIMES, pools).pooled[:, :, :m]


@pytest.mark.long_after_first
@slow
@pytest.mark.parametrize(("form", "profiles"), [("simple", [ONE]), ("rich", [ONE, OTHER])])
def test_a_bands_draws_are_forward_derivatives(form, profiles):
    solved, key = solve(additive, form, method="wmc"), jax.random.key(0)
    curve = plain([CurveResult(solved.profile(one)) for one in profiles], TIMES)
    expected = solved.run(
        lambda model, sample, solution: multiplier_draws(curve(model, sample, solution), sample, key, 5)
    )
    for influence in pooled(solved, *profiles):
        normals = np.array([multipliers(key, draw, len(influence), float) for draw in range(5)])
        assert_allclose(np.tensordot(normals, influence, 1), expected, atol=1e-13)


@slow
def test_units_that_share_multipliers_keep_their_covariance():
    sample = cohorts.sample(cohorts.simple(n=6000), 6000)
    solved = Solved.of(cox.build(sample, method="wmc"), sample)
    by_states, by_passes = pooled(solved, ONE)
    assert_allclose(by_states, by_passes, atol=1e-13)
    # From 2,048 multipliers, a variance has a relative error of √(2/2048) = 3.1%.
    assert_allclose((by_states**2).sum(axis=0), by_autodiff(solved, "incidence", TIMES, ONE), rtol=0.2)


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (cox, {"method": "dr"}),
        (additive, {"method": "ipw"}),
        (cox_shared_baseline, {"hide": "sets"}),
        (kernel, {"degree": 1, "bandwidth": [0.6, 2]}),
    ],
)
def test_no_shortcut_changes_the_rules_standard_errors(model, options, monkeypatch):
    """The rule includes the coefficients' jackknife, their floor, and the correction where few are at risk."""

    def standard_errors():
        solved = solve(model, "simple", **options)
        request = Request(for_table(solved.model, solved.sample))
        return [curves(solved, request, TIMES, *profiles)["se"] for profiles in ([ONE], [ONE, OTHER])]

    quick = standard_errors()
    monkeypatch.setattr(plans, "MOST_INFLUENCE", 0)
    monkeypatch.setattr(plans, "_MOST_BY_UNIT", 3000)  # four times in each block
    monkeypatch.setattr(solved_module, "_MOST_TABULATED", 0)
    assert_allclose(standard_errors(), quick, rtol=1e-8, atol=1e-14)


@pytest.mark.long
def test_blocks_of_passes_under_a_transformation(monkeypatch):
    sample, options = cohorts.sample(cohorts.simple()), {"method": "wmc", "kind": "hazard", "variance": "small_sample"}
    expected = additive.curves(sample, ONE.covariates[0], TIMES, **options).se
    monkeypatch.setattr(plans, "BLOCK", 3 * sample.candidates.size)
    with jax.checking_leaks():
        found = jax.jit(lambda sample: additive.curves(sample, ONE.covariates[0], TIMES, **options).se)(sample)
    assert_allclose(found, expected, rtol=1e-5)
