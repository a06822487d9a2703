"""Changes to the data's form that must not change any estimate or standard error."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from crjax.estimators import additive, cox, cox_shared_baseline, cox_shared_effect
from tests import cohorts
from tests.cohorts import PROFILE, TIMES

CASES = {
    "additive-cc": (additive, {"method": "cc"}),
    "additive-wmc": (additive, {"method": "wmc"}),
    "additive-t_optimal": (additive, {"method": "t_optimal"}),
    "additive-ipw": (additive, {"method": "ipw"}),
    "additive-dr": (additive, {"method": "dr"}),
    "cox-masked": (cox, {"method": "masked"}),
    "model1-gls": (cox_shared_effect, {"method": "gls"}),
    "model2": (cox_shared_baseline, {}),
}
every_case = pytest.mark.parametrize("case", CASES)


def base(hide="unknown"):
    """Every optional column that a test below changes, at its neutral value, so that all share compiled code."""
    data = cohorts.simple(hide=hide)
    n = len(data["time"])
    return data | {"time": data["time"] + 0.05, "entry": np.zeros(n), "subject": np.arange(n), "counts": np.ones(n)}


def results(case, data, profile=PROFILE, times=TIMES, size=cohorts.SIZE, **changes):
    module, options = CASES[case]
    sample = cohorts.sample(data, size)
    estimate = module.fit(sample, **options | changes)
    curves = module.curves(sample, profile, times, **options | changes)
    assert estimate.ok
    return [estimate.coef, estimate.covariance, curves.estimate, curves.se]


def assert_same(first, second, rtol=1e-9):
    for one, other in zip(first, second, strict=True):
        assert np.isfinite(one).all()
        assert_allclose(one, other, rtol=rtol, atol=rtol * np.abs(other).max())


@pytest.mark.long_after_first
@every_case
def test_row_order(case):
    order = np.random.default_rng(0).permutation(150)
    assert_same(results(case, cohorts.take(base(), order)), results(case, base()))


@pytest.mark.long_after_first
@every_case
def test_padding_rows_may_hold_anything(case):
    data = cohorts.take(base(), np.r_[0:20, 0:150])
    data["counts"][:20], data["time"][:10], data["time"][10:20], data["covariates"][:20] = 0, np.nan, 1e9, np.inf
    assert_same(results(case, data), results(case, base()))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["additive-dr", "additive-t_optimal"])
def test_no_padding_and_no_optional_columns(case):
    bare = {name: base()[name] for name in ("time", "cause", "covariates")}
    assert_same(results(case, bare, size=150), results(case, base()))


@pytest.mark.slow_after_first
@every_case
def test_splitting_rows(case):
    halves = cohorts.split(base(), np.arange(100), base()["time"] * 0.37)
    assert_same(results(case, halves), results(case, base()))


@every_case
def test_counts_stand_for_repeated_rows(case):
    counts = np.random.default_rng(0).integers(1, 4, 150)
    repeated = cohorts.take(base(), np.repeat(np.arange(150), counts)) | {"subject": np.arange(counts.sum())}
    assert_same(results(case, base() | {"counts": counts}), results(case, repeated))


@every_case
def test_shifting_a_covariate_by_a_million(case):
    shift = np.array([1e6, 0])
    moved = results(case, base() | {"covariates": base()["covariates"] + shift}, PROFILE + shift)
    assert_same(moved, results(case, base()), rtol=1e-7)


@every_case
def test_scaling_a_covariate_and_time(case):
    data = base()
    scale = np.array([1e5, 1])
    scaled = data | {"covariates": data["covariates"] * scale, "time": data["time"] * 1024}
    assert_same(results(case, scaled, PROFILE * scale, TIMES * 1024)[2:], results(case, data)[2:])


@every_case
def test_requested_times_change_no_value(case):
    others = results(case, base(), times=np.array([0.77, TIMES[3], 0.011, TIMES[1]]))
    assert_same(
        [part[np.array([3, 1])] for part in others[2:]], [part[1::2] for part in results(case, base())[2:]], 1e-13
    )


@pytest.mark.parametrize("method", ["wmc", "t_optimal", "ipw", "dr", "masked"])
def test_all_additive_methods_agree_when_nothing_is_missing(method):
    ordinary = results("additive-cc", base(None), variance="robust")
    assert_same(results("additive-cc", base(None), method=method, variance="robust"), ordinary, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("method", ["wmc", "ipw", "dr", "masked"])
def test_all_cox_methods_agree_when_nothing_is_missing(method):
    ours, ordinary = (cox.fit(cohorts.sample(cohorts.rich(None)), method=name) for name in (method, "cc"))
    assert_same([ours.coef, ours.covariance], [ordinary.coef, ordinary.covariance])
