"""Each device's algorithms, run on the CPU against NumPy, and the choice between them."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from crjax.core.arrays import cumulate, rarely
from crjax.core.devices import kernels

RANDOM = np.random.default_rng(0)
VALUES, SEGMENTS = RANDOM.normal(size=(3, 9, 2)), np.sort(RANDOM.integers(0, 4, (3, 9)))


def literal(values, segments, reverse=False, largest=False):
    """Running sums or maxima within segments, by their definition."""
    rows = np.arange(len(values))
    reached = [(segments == segments[i]) & ((rows >= i) if reverse else (rows <= i)) for i in rows]
    return np.array([(np.max if largest else np.sum)(values[included], axis=0) for included in reached])


@pytest.mark.parametrize("algorithm", [kernels._cumulate_in_sequence, kernels._cumulate_in_parallel])
@pytest.mark.parametrize("largest", [False, True])
@pytest.mark.parametrize("reverse", [False, True])
def test_both_algorithms_give_the_running_sums(algorithm, reverse, largest):
    function, values, segments = jax.jit(partial(algorithm, reverse=reverse, largest=largest)), VALUES[0], SEGMENTS[0]
    assert_allclose(function(values, segments[:, None]), literal(values, segments, reverse, largest), rtol=1e-13)
    assert_allclose(function(values), literal(values, 0 * segments, reverse, largest), rtol=1e-13)


def test_running_sums_under_vmap_and_grad():
    every_pair = [[literal(values, segments) for values in VALUES] for segments in SEGMENTS]
    assert_allclose(jax.vmap(cumulate)(VALUES, SEGMENTS), [every_pair[i][i] for i in range(3)])
    assert_allclose(jax.vmap(jax.vmap(cumulate, (2, None)), (None, 0))(np.moveaxis(VALUES, 0, 2), SEGMENTS), every_pair)
    check_grads(jax.jit(lambda x: cumulate(x**2, SEGMENTS[0], reverse=True) ** 2), (VALUES[0],), 2)


@pytest.mark.parametrize("columns", [1, 2])
def test_cross_under_vmap_and_grad(columns):
    left, right = VALUES[..., :columns], np.random.default_rng(1).normal(size=(9, 4, columns))
    both = jax.jit(jax.vmap(jax.vmap(kernels.cross, (0, None)), (None, 1)))
    assert_allclose(both(left, right), np.einsum("bni,naj->abij", left, right))
    check_grads(both, (left, right), 2)


def test_the_target_chooses_and_not_the_default_device():
    def function(values, segments):
        return kernels.cross(jnp.exp(values), cumulate(values, segments))

    def text(platform):
        return jax.export.export(jax.jit(jax.vmap(function)), platforms=[platform])(VALUES, SEGMENTS).mlir_module()

    on_cpu, on_gpu = text("cpu"), text("cuda")
    assert ("stablehlo.while" in on_cpu, "stablehlo.dot_general" in on_cpu) == (True, False)
    assert ("stablehlo.while" in on_gpu, "stablehlo.dot_general" in on_gpu) == (False, True)


def test_rare_work_is_done_for_those_that_need_it_and_is_otherwise_skipped():
    def function(x):
        return rarely(x > 5, lambda: jnp.sin(x), -x)

    both, values = jax.jit(jax.vmap(jax.vmap(function))), np.array([[1.0, 6], [2, 3]])
    assert_allclose(both(values), np.where(values > 5, np.sin(values), -values))
    assert_allclose(jax.grad(lambda x: both(x).sum())(values), np.where(values > 5, np.cos(values), -1))
    always = both.lower(values).compile().as_text().partition("ENTRY")[2]
    assert "conditional(" in always
    assert "/sin" not in always
