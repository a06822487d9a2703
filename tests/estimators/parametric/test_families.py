"""The lognormal and log-logistic families, and a family for each cause, against SciPy and R's survreg."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax import DataError, Status
from crjax.estimators import parametric
from tests.estimators.parametric.laws import MIXED, assert_at_the_maximum, flat, log_likelihood

ACCELERATED = ["lognormal", "loglogistic"]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("family", [MIXED, *((name,) * 3 for name in ACCELERATED)])
def test_each_maximises_its_likelihood(family, sample, columns):
    estimate = parametric.fit(sample, family=family)
    expected = assert_at_the_maximum(partial(log_likelihood, family, columns=columns), estimate)
    assert_allclose(estimate.diagnostics["log_likelihood"], expected, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("family", ACCELERATED)
@pytest.mark.parametrize("power", [0.03, 4])
def test_narrow_and_wide_laws_in_large_units(family, power, sample, make, columns):
    # A power of time multiplies the effects, the log scales and sigma.
    moved = make(time=1e6 * columns["time"] ** power, entry=1e6 * columns["entry"] ** power)
    plain, found = flat(parametric.fit(sample, family=family)), parametric.fit(moved, family=family)
    spread = np.log(power) * (1 if family == "lognormal" else -1)
    assert found.ok
    assert_allclose(flat(found), np.r_[power * plain[:6], power * plain[6:9] + np.log(1e6), plain[9:] + spread], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("family", ACCELERATED)
def test_limits_are_not_reported_as_estimates(family, sample, make, columns):
    candidates, group = columns["cause"].copy(), columns["covariates"][:, 1]
    candidates[(group == 1) & candidates[:, 2]] = [True, False, False]
    absent = parametric.fit(make(cause=candidates), family=family)
    assert absent.status == Status.INFINITE_COEFFICIENT
    assert np.flatnonzero(~np.isfinite(flat(absent))).tolist() == [5]
    assert absent.coef[2, 1] == np.inf

    never = parametric.fit(make(cause=np.where(columns["cause"][:, 2:], [1, 0, 0], columns["cause"])), family=family)
    assert never.status == Status.INFINITE_COEFFICIENT
    assert np.flatnonzero(~np.isfinite(flat(never))).tolist() == [4, 5, 8, 11]

    first = np.flatnonzero(columns["cause"].any(axis=1) & (columns["entry"] == 0))[0]
    at_zero = make(time=np.where(np.arange(150) == first, 0, columns["time"]))
    assert parametric.fit(at_zero, family=family).status == Status.FAILURE_AT_ZERO


@pytest.mark.parametrize(
    ("family", "message"),
    [
        ({"a": "weibull"}, "none for the cause 'b'"),
        ({"a": "weibull", "b": "weibull", "c": "weibull"}, "no cause 'c'"),
        ({"a": "weibull", "b": "normal"}, "family must be one of.*not 'normal'"),
        ({"a": "weibull", "b": lambda params, t, z: t}, "for all causes"),
        ({"a": "weibull", "b": "linear"}, "all of them or for none"),
        (["weibull", "lognormal"], "by its label"),
        ({}, "by its label"),
    ],
)
def test_bad_families(family, message):
    with pytest.raises(DataError, match=message):
        crjax.parametric({"t": [1, 2, 3], "c": ["a", "b", "-"]}, crjax.Outcome("t", "c", censored="-"), family=family)


def test_families_by_number_or_in_order(sample):
    spelt = parametric.build(sample, family={3: "Log-logistic", 1: "Weibull", 2: "log_normal"})
    assert spelt.family.names == ("weibull", "lognormal", "loglogistic")
    with pytest.raises(DataError, match="lists 2 families, but there are 3 causes"):
        parametric.fit(sample, family=["weibull", "lognormal"])
    with pytest.raises(DataError, match="names the cause 0"):
        parametric.fit(sample, family=dict.fromkeys(range(4), "weibull"))
