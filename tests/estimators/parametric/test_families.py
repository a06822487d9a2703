"""The lognormal and log-logistic families, and a family for each cause, against SciPy and R's survreg."""

import json
import shutil
import subprocess
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax import DataError, Status
from crjax.estimators import parametric
from crjax.estimators.parametric.families import BuiltIn, Typical, flatten, unflatten
from tests.estimators.parametric.laws import MIXED, assert_at_the_maximum, flat, log_likelihood

ACCELERATED = ["lognormal", "loglogistic"]


@pytest.mark.slow
@pytest.mark.long_after_first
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
    plain = flat(parametric.fit(sample, family=family))
    found = parametric.fit(moved, family=family)
    shape_shift = np.log(power) * (1 if family == "lognormal" else -1)
    assert found.ok
    assert_allclose(
        flat(found), np.r_[power * plain[:6], power * plain[6:9] + np.log(1e6), plain[9:] + shape_shift], 1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("family", ACCELERATED)
def test_limits_are_not_reported_as_estimates(family, sample, make, columns):
    candidates = columns["cause"].copy()
    group = columns["covariates"][:, 1]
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


SURVREG = """
d <- read.csv(commandArgs(TRUE)[1])
tight <- survival::survreg.control(rel.tolerance = 1e-13, maxiter = 100)
for (family in c("exponential", "weibull", "lognormal", "loglogistic")) {
  f <- survival::survreg(survival::Surv(time, cause == family) ~ load + site, d, dist = family, control = tight)
  cat("[", paste(sprintf("%.15g", c(f$loglik[2], coef(f), f$scale, sqrt(diag(f$var))[1:3])), collapse = ","), "]\\n")
}
"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_agreement_with_survreg(columns, tmp_path):
    families = ["exponential", "weibull", *ACCELERATED]
    load, site = columns["covariates"].T
    cause = np.where(columns["cause"].any(axis=1), np.resize(families, 150), "running")
    table = pd.DataFrame({"time": 500 * columns["time"], "cause": cause, "load": load, "site": site})
    table.to_csv(tmp_path / "table.csv")
    (tmp_path / "fit.R").write_text(SURVREG)
    printed = subprocess.run(["Rscript", "fit.R", "table.csv"], cwd=tmp_path, capture_output=True, check=True).stdout
    theirs = dict(zip(families, map(np.array, map(json.loads, printed.splitlines())), strict=True))

    outcome = crjax.Outcome("time", "cause", censored="running")
    fit = crjax.parametric(table, outcome, "load + site", family={name: name for name in families}, variance="model")
    assert_allclose(fit.diagnostics["log_likelihood"], sum(row[0] for row in theirs.values()), rtol=1e-11)
    lives = fit.lives({"load": 0, "site": 0}).set_index(["cause", "quantity"])
    for name, (_, intercept, *effects, scale, se, se_load, se_site) in theirs.items():
        ours = fit.summary().loc[name].loc[["load", "site"]]
        assert_allclose(ours["estimate"], np.array(effects) * (1 if name in ACCELERATED else -1 / scale), rtol=1e-7)
        assert name == "weibull" or np.allclose(ours["se"], [se_load, se_site], rtol=1e-6, atol=0)
        assert_allclose(lives["estimate"][name, "shape"], scale if name == "lognormal" else 1 / scale, rtol=1e-7)
        assert_allclose(lives.loc[(name, "scale"), ["estimate", "se"]].tolist(), np.exp(intercept) * np.r_[1, se], 1e-6)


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


@pytest.mark.parametrize("names", [("gompertz", "lognormal", "weibull"), ("linear",) * 3])
def test_working_parameters_are_the_inverse_of_reported_ones(names):
    family = BuiltIn(names)
    typical = Typical(np.array(7.0), np.array([3.0, -2]))
    like = family.template(2)
    values = np.cos(np.arange(len(flatten(like))))
    there_and_back = jax.jit(lambda x: flatten(family.working(family.reported(unflatten(x, like), typical), typical)))
    assert_allclose(there_and_back(values), values, rtol=1e-12)
