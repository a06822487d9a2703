"""The sweep operator, Newton's method and its fallback, and implicit derivatives of an optimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from crjax.core.numerics.solver import autodiff, diverging, implicit, invert_symmetric, minimise
from crjax.estimators.optimise import minimise_nonconvex


def test_the_sweep_inverts_and_drops_aliased_columns():
    design = np.random.default_rng(0).normal(size=(20, 4)) * [1, 1e6, 1, 1e-6]
    assert_allclose(invert_symmetric(jnp.array(design.T @ design)).matrix, np.linalg.inv(design.T @ design), rtol=1e-9)
    design[:, 2] = design[:, 0] + 1e-6 * design[:, 1]
    inverse, kept = invert_symmetric(jnp.array(design.T @ design)), np.ix_([0, 1, 3], [0, 1, 3])
    assert inverse.aliased.tolist() == [False, False, True, False]
    assert_allclose(inverse.matrix[kept], np.linalg.inv((design.T @ design)[kept]), rtol=1e-9)


def test_step_halving_rescues_newton_where_plain_steps_diverge():
    root = minimise(autodiff(lambda x, centre: jnp.sqrt(1 + (x[0] - centre) ** 2)), jnp.array([30.0]), 2.0)
    assert root.converged
    assert_allclose(root.value, 2, rtol=1e-12)


def test_an_optimum_at_infinity_is_told_from_a_failure():
    flat = minimise(autodiff(lambda x, _: jnp.exp(x[0]) + (x[1] - 1) ** 2), jnp.zeros(2), None)
    assert flat.converged
    assert diverging(flat, jnp.ones(2)).tolist() == [-1, 0]
    assert not minimise(autodiff(lambda x, _: jnp.nan * x[0] ** 2), jnp.ones(1), None).converged


def test_implicit_derivatives_of_two_orders():
    def log(a):
        def objective(x, a):
            return jnp.exp(x[0]) - a * x[0]

        root = minimise(autodiff(objective), jnp.zeros(1), a)
        return implicit(lambda x: objective(x, a), root.value, root.inverse.matrix)[0]

    values = jax.jit(lambda a: [log(a), jax.grad(log)(a), jax.grad(jax.grad(log))(a)])(3.0)
    assert_allclose(values, [np.log(3), 1 / 3, -1 / 9], rtol=1e-7)


@pytest.mark.slow
def test_implicit_derivatives_leak_no_tracer():
    def centre(a):
        return implicit(lambda x: ((x - a) ** 2).sum() / 2, a[None], jnp.eye(1))[0]

    with jax.checking_leaks():
        assert jax.grad(jax.jit(centre))(3.0) == 1


def test_lbfgs_takes_over_at_a_saddle():
    def objective(x, _):
        return (x[0] ** 2 - 1) ** 2 + x[1] ** 2

    solve = jax.jit(lambda start: minimise_nonconvex(objective, autodiff(objective), start, None))
    for start, falls_back in (([0.0, 1.0], True), ([0.1, 1.0], False)):
        root, fell_back = solve(jnp.array(start))
        assert fell_back == falls_back
        assert root.inverse.definite
        assert_allclose(np.abs(root.value), [1, 0], atol=1e-12)
