"""`variance="small_sample"` gives at the array level, traced or not, what a table's user gets."""

from functools import cache, partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import crjax
from tests import cohorts
from tests.cohorts import OUTCOME, PROFILE, TIMES

DATA = cohorts.simple(m=2)
CASES = {
    "few failures": ("cox", DATA),
    "a small category": (
        "additive",
        DATA | {"covariates": DATA["covariates"] * np.c_[np.ones(150), np.arange(150) < 9]},
    ),
    "enough failures": ("cox_shared_baseline", DATA | {"counts": np.full(150, 3)}),
    "few clusters": ("additive", DATA | {"cluster": np.arange(150) % 12}),
    "many clusters": ("additive", DATA | {"cluster": np.arange(150) % 60}),
    "matched sets": ("cox", cohorts.simple(m=2, hide=None) | {"strata": np.arange(150) % 30}),
}


@cache
def fit_and_curves(traced, name, stratum=None, **method):
    """A function that gives a sample's fit and curves. It is cached, so that like cases are compiled once."""
    module = getattr(crjax.estimators, name)
    options = {"variance": "small_sample"} | method

    def run(sample):
        return module.fit(sample, **options), module.curves(sample, PROFILE, TIMES[:3], stratum=stratum, **options)

    return jax.jit(run) if traced else run


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.filterwarnings("ignore::crjax.CrjaxWarning")
@pytest.mark.parametrize(
    ("case", "traced"),
    [("few failures", False), *(pytest.param(case, True, marks=pytest.mark.slow) for case in CASES)],
)
def test_small_sample_is_the_tables_rule(case, traced):
    name, data = CASES[case]
    columns = {column: column for column in data.keys() & {"counts", "cluster", "strata"}}
    method = {"method": "cc"} if "strata" in data else {}
    table = getattr(crjax, name)(cohorts.frame(data), OUTCOME, "x + arm", **columns, **method)
    stratum = {"stratum": 1} if "strata" in data else {}

    fit, curves = fit_and_curves(traced, name, **method, **stratum)(crjax.Sample.from_arrays(**data, n_causes=2))
    effects = table.summary().query("term != '(intercept)'")
    critical = stats.t.ppf(0.975, np.inf if fit.df is None else fit.df)
    assert_allclose((fit.coef + critical * fit.se).ravel(), effects.upper, rtol=1e-5)
    expected = table.predict("incidence", {"x": PROFILE[0], "arm": PROFILE[1], "strata": 1}, TIMES[:3])
    for column in ("estimate", "se", "lower", "upper"):
        assert_allclose(getattr(curves, column).T.ravel(), expected[column], rtol=1e-5, atol=1e-9)


@pytest.mark.slow
def test_a_study_uses_the_t_quantiles():
    def estimator(sample):
        return {"coef": 2.1 + 0 * sample.time[:1], "se": 1 + 0 * sample.time[:1], "df": 9}

    design = crjax.simulate.designs.masked_model_1(n=20)
    study = crjax.simulate.study(design, {"t": estimator}, replicates=4, truth={"t": [0]}, progress=False)
    assert [study.summary(level=level)["coverage"].item() for level in (0.95, 0.9)] == [1, 0]


@pytest.mark.slow
def test_small_sample_estimates_can_be_differentiated():
    def first(variance, weights):
        sample = crjax.Sample.from_arrays(**DATA, weights=weights, n_causes=2)
        return crjax.estimators.additive.fit(sample, method="ipw", variance=variance).coef[0, 0]

    gradients = [jax.jit(jax.grad(partial(first, variance)))(np.ones(150)) for variance in ("small_sample", "robust")]
    assert_allclose(*gradients, rtol=1e-9)
