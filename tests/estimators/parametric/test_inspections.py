"""Failures found at inspections, against adaptive quadrature."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.core import estimates
from crjax.estimators import parametric
from crjax.estimators.parametric import inspections
from crjax.runtime.solved import Solved
from tests.estimators.parametric import laws
from tests.estimators.parametric.laws import assert_at_the_maximum, flat, log_likelihood

WEIBULL = ("weibull",) * 3


def test_chances_for_weibull_shapes_from_three_tenths_to_eight():
    shapes = [(0.3, 0.3), (0.3, 1), (0.3, 8), (8, 0.3), (1, 3), (3, 8), (8, 8)]
    intervals = [(0, 1e-3), (0, 0.5), (0, 1.5), (0, 6), (1e-9, 1), (0.01, 3), (0.5, 1), (1.2, 40), (0.9, 0.9001)]
    shape = np.repeat(shapes, len(intervals), axis=0).T
    after, time = np.tile(intervals, (len(shapes), 1)).T
    scale = np.array([[1], [1.3]])
    integrate = partial(inspections.chances, lambda t, shape: (t / scale) ** shape)
    ours = jax.jit(integrate)(after, time, (after / scale) ** shape, shape)

    def hazards(u):
        return shape * (u / scale) ** shape * np.exp(((after / scale) ** shape - (u / scale) ** shape).sum(axis=0))

    # Each is integrated as a multiple of ours, so that the tolerance is relative even for the least likely.
    lower = np.log(np.maximum(after, 1e-60))
    width = np.log(time) - lower
    ratios = laws.quad_vec(lambda x: hazards(np.exp(lower + x * width)) * width / ours, 0, 1, epsrel=1e-12)[0]
    assert_allclose(ratios, 1, rtol=1e-9)


@pytest.mark.slow
def test_the_fit_maximises_the_likelihood(make, inspected):
    estimate = parametric.fit(make(**inspected))
    expected = assert_at_the_maximum(partial(log_likelihood, WEIBULL, columns=inspected), estimate)
    assert_allclose(estimate.diagnostics["log_likelihood"], expected, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_short_intervals_tend_to_exact_times(make, columns):
    failed = columns["cause"].any(axis=1)
    time = columns["time"]
    exact = parametric.fit(make(after=np.full(150, np.nan)))
    expected = log_likelihood(WEIBULL, flat(exact), columns)
    for width in (1e-3, 1e-6, 1e-12):
        after = np.where(failed, time * (1 - width), np.nan)
        found = parametric.fit(make(after=after))
        per_time = found.diagnostics["log_likelihood"] - np.nansum(columns["counts"] * np.log(time - after))
        assert_allclose(per_time, expected, rtol=width)
        assert_allclose(flat(found), flat(exact), atol=width + 1e-9)
        assert_allclose(found.joint_covariance, exact.joint_covariance, atol=width + 1e-8)


@pytest.mark.long
def test_one_inspection_for_all_leaves_the_shapes_unknown(make, columns):
    after = np.where(columns["cause"].any(axis=1), 0, np.nan)
    sample = make(time=np.ones(150), entry=np.zeros(150), after=after)
    assert parametric.fit(sample).status == crjax.Status.NOT_CONVERGED
    assert np.isnan(parametric.quantile(sample, [0, 0], [0.9], kind="net_survival").estimate).all()


def test_padding_and_order_change_nothing(make, inspected):
    junk = {"time": np.nan, "cause": True, "covariates": 1e300, "entry": -1, "counts": 0, "after": -5}
    other = {name: np.insert(column[::-1], 3, junk[name], axis=0) for name, column in inspected.items()}
    assert_allclose(*(flat(parametric.fit(make(**each))) for each in (inspected, other)), rtol=1e-9)


@pytest.mark.slow
def test_influence_and_residuals(make, inspected):
    sample = make(**inspected)
    row = np.flatnonzero(inspected["after"] > 0)[0]
    step = 1e-4 * (sample.order == row)
    up, down = (flat(parametric.fit(replace(sample, weights=sample.weights + s))) for s in (step, -step))
    assert_allclose(parametric.influence(sample)[row], (up - down) / 2e-4, rtol=1e-5, atol=1e-9)

    model = parametric.build(sample)
    found = ~np.isnan(inspected["after"])
    ours = jax.jit(estimates.residuals)(model, sample, Solved.of(model, sample).solution)
    after, entry, time, cause, z = (
        inspected[name][found] for name in ("after", "entry", "time", "cause", "covariates")
    )
    each = laws.laws(WEIBULL, flat(parametric.fit(sample)), z)
    chances = partial(laws.chances, each, np.maximum(after, entry), time)
    joint = cause * chances()
    expected = (cause * chances(lambda u: (each[1].logsf(entry) - each[1].logsf(u))[:, None])).sum(1) / joint.sum(1)
    assert_allclose(ours["cox_snell"][:150][found, 1], expected, rtol=1e-7)
    assert_allclose((ours["martingale"] + ours["cox_snell"])[:150][found], joint / joint.sum(1)[:, None], atol=1e-9)


def weibull(params, t, z):
    return jnp.exp(params["baseline"][0] + params["coef"] @ z) * t ** jnp.exp(params["baseline"][1])


@pytest.mark.long
def test_a_family_of_ones_own(make, inspected):
    start = {"coef": np.zeros((3, 2)), "baseline": ([0, 0, 0], [0, 0, 0])}
    estimate = parametric.fit(make(**inspected), family=weibull, start=start)
    assert_at_the_maximum(partial(log_likelihood, WEIBULL, columns=inspected), estimate)


@pytest.mark.long
def test_jit_vmap_and_grad_in_float32(make, inspected):
    single = {name: column.astype("f4" if column.dtype == float else bool) for name, column in inspected.items()}

    def log_scale(unit):
        scaled = single | {name: single[name] * unit for name in ("time", "entry")}
        scaled["after"] = jnp.where(np.isnan(single["after"]), np.nan, np.nan_to_num(single["after"]) * unit)
        log_rate, log_shape = parametric.fit(crjax.Sample.from_arrays(**scaled, n_causes=3)).ancillary[::3]
        return -log_rate / jnp.exp(log_shape)

    units = np.array([1, 1000], "f4")
    with jax.enable_x64(False):
        traced = jax.jit(jax.vmap(jax.value_and_grad(log_scale))).trace(units)
        values, derivatives = map(np.asarray, traced.lower().compile()(units))
        assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    log_rate, log_shape = parametric.fit(make(**inspected)).ancillary[::3]
    assert_allclose(values, np.log(units) - log_rate / np.exp(log_shape), atol=1e-4)
    assert_allclose(derivatives, 1 / units, rtol=1e-3)


@pytest.mark.long
def test_a_devices_b10_lives_are_unbiased_and_covered():
    """Four parts of three families, with masking that depends on the part, teardowns, inspections and late entry."""
    replicates, optimised = 250, os.environ | {"XLA_FLAGS": ""}  # the tests' unoptimised code is six times slower here
    script = f"from benchmarks.device import simulate; print(simulate({replicates}, system=False).to_json())"
    root = Path(crjax.__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", script], cwd=root, env=optimised, capture_output=True, check=True)
    table = pd.DataFrame(json.loads(done.stdout))
    assert not table["failed fits"].any()
    assert (table["bias %"].abs() < 3 * table["bias % mcse"]).all()
    assert_allclose(table["coverage %"], 95, atol=3 * np.sqrt(95 * 5 / replicates))
