"""What is done to a raw curve: monotone versions, smoothing, intervals, bands and the bootstrap."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import isotonic_regression

from crjax.estimators import additive, cox_shared_effect
from tests import cohorts, reference
from tests.cohorts import PROFILE, TIMES, sample

EXTREME = [2.5, 1.0]  # the third cause's fitted hazard dips below 0 here


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", ["incidence", "survival", "net_survival"])
def test_monotone_is_the_running_extreme_of_the_continuous_curve(kind):
    data = cohorts.simple()
    knots = np.unique(data["time"])
    times = np.sort(np.concatenate([knots, np.maximum(knots - 1e-12, 0), knots * 0.99]))
    profile = [-1.5, 0]  # far enough outside the data for negative hazards
    raw, monotone = (
        additive.curves(sample(data), profile, times, kind=kind, method="wmc", monotone=m) for m in (False, True)
    )
    expected = np.clip((np.maximum if kind == "incidence" else np.minimum).accumulate(raw.estimate), 0, 1)
    assert np.abs(expected - raw.estimate).max() > 0.01
    assert_allclose(monotone.estimate, expected, atol=1e-10)
    assert_allclose(monotone.se, raw.se, rtol=1e-12)
    assert (
        (monotone.lower >= 0)
        & (monotone.lower <= monotone.estimate)
        & (monotone.estimate <= monotone.upper)
        & (monotone.upper <= 1)
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize(("module", "profile"), [(cox_shared_effect, PROFILE), (additive, EXTREME)])
def test_isotonic_pools_adjacent_violators(module, profile):
    data = cohorts.simple(hide="sets")
    failures = np.unique(data["time"][data["cause"].any(axis=1)])
    times = np.column_stack([failures, failures + 0.02]).ravel()[:-1]
    options = {"kind": "cumulative_hazard", "method": "masked"}
    raw, pooled = (
        module.curves(sample(data), profile, times, monotone=m, **options).estimate for m in (False, "isotonic")
    )
    assert (np.diff(raw[::2], axis=0) < 0).any()
    assert_allclose(
        pooled[::2], np.maximum(np.transpose([isotonic_regression(y).x for y in raw[::2].T]), 0), atol=1e-12
    )
    assert (np.diff(pooled, axis=0) >= 0).all()


@pytest.mark.slow
def test_smoothed_hazard_integrates_a_boundary_kernel():
    data, width = cohorts.simple(), 0.42
    end = data["time"].max()
    times = np.array([0, 0.1, 1.0, end - 0.1])
    J, r = reference.attribution(data, "wmc")
    steps = list(
        reference.increments(data, J, r, reference.additive(data, J, r), lambda _: PROFILE, [], 0, proportional=False)
    )
    ours = additive.curves(sample(data), PROFILE, times, kind="hazard", bandwidth=width, method="wmc", monotone=False)
    for t, value in zip(times, ours.estimate, strict=True):
        low, high = max(-1, -t / width), min(1, (end - t) / width)
        a0, a1, a2 = (quad(lambda u, p=p: u**p * (1 - u**2), low, high)[0] for p in range(3))

        def kernel(time, t=t, a0=a0, a1=a1, a2=a2):
            u = (time - t) / width
            return max(1 - u**2, 0) * (a2 - a1 * u) / (a0 * a2 - a1**2) / width

        total, previous = 0, 0
        for time, drift, jump in steps:
            left, right = max(previous, t - width), min(time, t + width)
            total += kernel(time) * jump + (
                drift * quad(kernel, left, right)[0] / (time - previous) if left < right else 0
            )
            previous = time
        assert_allclose(value, total, rtol=1e-8)


@pytest.mark.slow
def test_default_smoothing_recovers_a_constant_hazard_at_the_boundary():
    data = cohorts.simple(n=20_000, hide=None)
    data["time"] = np.abs(data["time"] + np.random.default_rng(0).uniform(-0.025, 0.025, 20_000))
    curves = additive.curves(sample(data, 20_000), [0.3, 1], [0, 0.5, 1], kind="hazard", method="cc")
    assert (np.abs(curves.estimate - np.array([0.35, 0.8, 0.44])) < 3.5 * curves.se).all()
    assert (curves.se < 0.06).all()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", ["incidence", "cumulative_hazard"])
def test_intervals_and_bands(kind):
    data = cohorts.simple()
    first, last = np.quantile(data["time"][data["cause"].any(axis=1)], [0.1, 0.9], method="inverted_cdf")
    times = np.array([first - 0.01, first, 0.5, last, last + 0.01])
    curves = additive.curves(sample(data), PROFILE, times, kind=kind, method="wmc", band=True, level=0.9)
    estimate = np.asarray(curves.estimate)[1:4]
    scale, inverse_derivative = (
        (np.log, estimate) if kind != "incidence" else (lambda p: -np.log(-np.log(p)), -estimate * np.log(estimate))
    )

    def critical(limit):
        return (scale(limit[1:4]) - scale(estimate)) * inverse_derivative / curves.se[1:4]

    assert_allclose([-critical(curves.lower), critical(curves.upper)], 1.6448536269514722, rtol=1e-9)
    assert np.isnan(curves.band_lower).all(axis=1).tolist() == [True, False, False, False, True]

    def of_band(limit):
        """The band's critical value, on the scale of the square root or its arcsine, where it is not cut off at 0."""
        value, limit = estimate[1:], np.asarray(limit)[2:4]
        if kind != "incidence":
            return (limit**0.5 - value**0.5) * 2 * value**0.5 / curves.se[2:4]
        return (np.arcsin(limit**0.5) - np.arcsin(value**0.5)) * 2 * (value * (1 - value)) ** 0.5 / curves.se[2:4]

    assert_allclose(-of_band(curves.band_lower), of_band(curves.band_upper), rtol=1e-9)
    assert ((curves.band_lower <= curves.lower) & (curves.band_upper >= curves.upper))[1:4].all()

    # The same quantile from explicit influence functions and many more draws.
    grid = np.unique(data["time"][data["cause"].any(axis=1) & (data["time"] >= first) & (data["time"] <= last)])

    def literal(data):
        J, r = reference.attribution(data, "wmc")
        steps = reference.increments(
            data, J, r, reference.additive(data, J, r), lambda _: PROFILE, [], 0, proportional=False
        )
        return reference.curves(steps, grid, product=True)[kind]

    influence = reference.influence(literal, data)
    draws = np.tensordot(np.random.default_rng(0).normal(size=(20_000, 150)), influence, 1)
    expected = np.quantile(np.abs(draws / np.sqrt((influence**2).sum(axis=0))).max(axis=1), 0.9, axis=0)
    expected = stats.t.ppf(stats.norm.cdf(expected), data["cause"].any(axis=1).sum() / 10)
    assert_allclose(of_band(curves.band_upper)[0], expected, atol=0.15)  # about 3.5 Monte Carlo standard errors


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("units", ["rows", "counts", "clusters"])
def test_the_bootstrap_agrees_with_the_sandwich(units):
    data = cohorts.simple(n=300)
    if units != "rows":
        data = cohorts.take(data, np.repeat(np.arange(300), 2)) | {"cluster": np.arange(600) // 2}
    if units == "counts":
        data = cohorts.simple(n=300) | {"counts": np.random.default_rng(0).integers(1, 9, 300)}
    padded, options = sample(data, 600), {"method": "ipw"}
    resampled = additive.fit(padded, variance="bootstrap", resamples=400, **options)
    assert resampled.diagnostics["failed_resamples"] == 0
    assert_allclose(resampled.se, additive.fit(padded, **options).se, rtol=0.15)  # four Monte Carlo standard errors
    if units == "rows":
        curves = additive.curves(padded, PROFILE, TIMES[1:], variance="bootstrap", resamples=400, **options)
        assert_allclose(curves.se, additive.curves(padded, PROFILE, TIMES[1:], **options).se, rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("module", "method"), [(additive, "wmc"), (cox_shared_effect, "gls")])
def test_a_far_off_censored_time_does_not_change_early_hazards(module, method):
    data, smoothed = cohorts.simple(), []
    for last in (10, 1e7):
        data["time"][0], data["cause"][0] = last, False
        smoothed.append(module.curves(sample(data), PROFILE, TIMES, kind="hazard", method=method))
    assert_allclose([smoothed[0].estimate, smoothed[0].se], [smoothed[1].estimate, smoothed[1].se], rtol=1e-6)
