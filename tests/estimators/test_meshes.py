"""A batch that is spread over two devices gives the results of one. The devices need a process of their own."""

import os
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import crjax
from crjax import estimators
from tests import cohorts
from tests.cohorts import PROFILE, TIMES


def own_estimator(sample):
    def fit(sample):
        likelihood = partial(estimators.cox.log_likelihood, sample, method="wmc")
        return estimators.minimise(lambda coef: -likelihood(coef), np.zeros((2, 2)))

    return estimators.infer(fit, sample).se


RESULTS = {
    "cox": lambda sample: estimators.cox.fit(sample).se,
    "additive": lambda sample: estimators.additive.fit(sample, variance="small_sample").se,
    "model1": lambda sample: estimators.cox_shared_effect.curves(sample, PROFILE, TIMES).upper,
    "model2": lambda sample: estimators.cox_shared_baseline.fit(sample).se,
    "fine_gray": lambda sample: estimators.fine_gray.fit(sample, method="impute").se,
    "nonparametric": lambda sample: estimators.nonparametric.curves(sample, None, TIMES, method="wmc").se,
    "kernel": lambda sample: estimators.kernel.curves(sample, PROFILE, TIMES, bandwidth=[0.8, 2]).se,
    "parametric": lambda sample: estimators.parametric.fit(sample, family="exponential").se,
    "infer": own_estimator,
}


def compare(name):
    mesh = jax.make_mesh((2,), ("b",))
    sharded = PartitionSpec("b")
    data = [cohorts.simple(80, m=2, seed=seed) for seed in range(4)]
    batch = crjax.stack(crjax.Sample.from_arrays(**one, n_causes=2) for one in data)
    placed = jax.device_put(batch, NamedSharding(mesh, sharded))
    if name == "gradients":
        return compare_gradients(mesh, batch, placed)
    function = jax.vmap(RESULTS[name])
    expected = jax.jit(function)(batch)
    assert np.isfinite(expected).all()
    assert_allclose(jax.jit(function)(placed), expected, rtol=1e-8)
    assert_allclose(jax.jit(jax.shard_map(function, mesh=mesh, in_specs=sharded, out_specs=sharded))(placed), expected)


def compare_gradients(mesh, batch, placed):
    """Gradients in coefficients that the devices share, and in each device's own for a sample that they share."""
    coef = jnp.array([[0.3, -0.2], [0.1, 0.4]])
    sharded = PartitionSpec("b")
    shared = PartitionSpec()
    likelihood = partial(estimators.cox.log_likelihood, method="dr")

    def total(coef, samples):
        return jax.vmap(likelihood, (0, None))(samples, coef).sum()

    expected = jax.jit(jax.grad(total))(coef, batch)
    over_devices = partial(jax.shard_map, mesh=mesh, in_specs=(shared, sharded), out_specs=shared)
    summed = over_devices(lambda coef, samples: jax.lax.psum(total(coef, samples), "b"))
    with jax.set_mesh(mesh):
        assert_allclose(jax.jit(over_devices(jax.grad(total)))(coef, placed), expected)
        assert_allclose(jax.jit(jax.grad(summed))(coef, placed), expected)

    one = jax.tree.map(lambda leaf: leaf[0], batch)
    coefs = coef * np.arange(4.0)[:, None, None]
    chains = jax.vmap(jax.grad(partial(likelihood, one)))
    on_devices = jax.jit(jax.shard_map(chains, mesh=mesh, in_specs=sharded, out_specs=sharded))
    placed = jax.device_put(coefs, NamedSharding(mesh, sharded))
    assert_allclose(on_devices(placed), jax.jit(chains)(coefs))
    assert_allclose(jax.jit(chains)(placed), jax.jit(chains)(coefs))


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("name", [*RESULTS, "gradients"])
def test_two_devices_give_the_results_of_one(name):
    program = f"from tests.estimators.test_meshes import compare; compare({name!r})"
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1"}
    done = subprocess.run([sys.executable, "-c", program], env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
