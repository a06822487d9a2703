"""A GPU's algorithms, run on the CPU, give the values of the CPU's own. `test_kernels` has the two primitives."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.core.devices.targets import by_target, targeting
from crjax.core.numerics import blocks
from crjax.estimators import additive, cox, fine_gray, kernel, parametric
from tests import cohorts

N = 700  # enough for a CPU to work in blocks


def with_se(verb, *arguments, **options):
    """A function from a sample to the status, the estimates and the standard errors that `verb` gives."""

    def function(sample):
        found = verb(sample, *arguments, **options)
        return found.status, getattr(found, "coef", None), getattr(found, "estimate", None), found.se

    return function


def inspected(data):
    """The same cohort, with every other row's failure known only to lie in the second half of its follow-up."""
    found_late = data["cause"].any(axis=1) & (np.arange(N) % 2 == 0)
    return data | {"after": np.where(found_late, data["time"] / 2, np.nan)}


def gradient(sample):
    return 0, jax.grad(partial(cox.log_likelihood, sample, method="cc", ties="efron"))(jnp.full((3, 2), 0.2))


# Each case is a function of the sample, and a function that rewrites the cohort first.
CASES = {
    "jackknife": (with_se(cox.fit, method="cc", variance="jackknife"), dict),
    "efron": (with_se(cox.fit, method="dr", ties="efron"), dict),
    "gradient": (gradient, dict),
    "bootstrap": (with_se(additive.fit, method="dr", variance="bootstrap", resamples=20), dict),
    "curves": (with_se(fine_gray.curves, cohorts.PROFILE, cohorts.TIMES, method="impute"), dict),
    "kernel": (with_se(kernel.curves, cohorts.PROFILE, cohorts.TIMES, method="dr", bandwidth=[0.4, 0.5]), dict),
    "inspections": (with_se(parametric.fit), inspected),
}


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("case", CASES)
def test_whole_and_in_blocks(case, monkeypatch):
    function, rewritten = CASES[case]
    data = cohorts.simple(N)
    data = rewritten(data | {"time": data["time"] + 0.05})

    def run(platform, size):
        with targeting(platform):
            return jax.tree.leaves(jax.jit(function)(cohorts.sample(data, size)))

    status, *expected = run("cpu", N)
    assert status == 0
    whole = run("gpu", N)
    monkeypatch.setattr(blocks, "BLOCK", 2**11)
    monkeypatch.setattr(blocks, "GPU_BLOCK", 2**14 if case in ("jackknife", "bootstrap", "kernel") else 2**12)
    for found in (whole, run("gpu", N + 31)):  # JAX would remember its traces for the same size
        for ours, theirs in zip(found, [status, *expected], strict=True):
            assert_allclose(ours, theirs, rtol=1e-8, atol=1e-11)


@pytest.mark.long
def test_a_tables_profiles_and_marginal_curves():
    table = cohorts.frame(cohorts.simple(N))

    def results():
        fit = crjax.cox(table, cohorts.OUTCOME, "x + arm")
        profiles = fit.predict("incidence", table[["x", "arm"]], cohorts.TIMES, intervals=False)
        arms = fit.contrast("incidence", crjax.Marginal({"arm": 1}), crjax.Marginal({"arm": 0}), cohorts.TIMES)
        return np.concatenate([profiles.estimate, arms.estimate, arms.se, fit.summary().se])

    with targeting("gpu"):
        found = results()
    assert_allclose(found, results(), rtol=1e-7, atol=1e-11)


def test_the_target_is_known_at_once_or_else_when_the_program_is_lowered():
    function = jax.jit(lambda x: by_target(lambda: jnp.sin(x), lambda: jnp.cos(x)))
    with targeting("gpu"):
        assert function(0.0) == 1
    assert function(0.0) == 0
    text = jax.export.export(function, platforms=["cuda"])(0.0).mlir_module()
    assert re.findall(r"stablehlo\.(sine|cosine)", text) == ["cosine"]


@pytest.mark.slow
def test_a_users_own_jit_has_no_loop_over_refits_or_rows_for_a_gpu():
    def lengths(platform):
        """The bounds of the counted loops."""
        function = jax.jit(with_se(cox.fit, method="cc", ties="efron", variance="jackknife"))
        text = jax.export.export(function, platforms=[platform])(cohorts.sample(cohorts.simple(N), N)).mlir_module()
        bound = r"(%\S+) = stablehlo.constant dense<(\d+)>(?=.*cond \{\s+%\S+ = stablehlo.compare LT, \S+ \1,)"
        return {int(steps) for part in text.split("func.func") for _, steps in re.findall(bound, part, re.DOTALL)}

    assert max(lengths("cpu")) >= N
    assert max(lengths("cuda")) <= 12  # the coefficients, or a binary search
