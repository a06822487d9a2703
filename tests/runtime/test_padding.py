"""Problems of similar size share their programs, and padding never shows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.estimators import additive, cox, cox_shared_baseline, kernel, nonparametric
from crjax.runtime.padding import padded_size
from tests import cohorts


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles a program."""
    events = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def sample_of(n, k=2):
    data = cohorts.simple(n, seed=n)
    return crjax.Sample.from_arrays(data["time"], data["cause"], np.random.default_rng(n).random((n, k)), n_causes=3)


def test_a_padded_size_is_not_padded_further():
    assert all(padded_size(padded_size(n)) == padded_size(n) >= n for n in range(1, 70_000))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "analyse",
    [
        lambda sample, k: cox.fit(sample),
        lambda sample, k: cox.curves(sample, [0.5] * k, np.linspace(0.1, 1, 3 * k)),
        lambda sample, k: additive.influence(sample, method="ipw"),
    ],
)
def test_other_rows_terms_and_times_compile_nothing(analyse, compilations):
    analyse(sample_of(200), 2)
    compilations.clear()
    for n in range(201, 221):
        analyse(sample_of(n, 1 + n % 8), 1 + n % 8)
    assert compilations == []


@pytest.mark.long
def test_other_rows_compile_nothing_where_terms_are_not_padded(compilations):
    for n in range(200, 204):
        compilations.clear()
        nonparametric.curves(sample_of(n), None, [0.5], band=True)
        kernel.curves(sample_of(n, 1), [0.5], [0.5])
    assert compilations == []


@pytest.mark.slow
@pytest.mark.parametrize("model", [cox, cox_shared_baseline])
def test_results_are_those_of_the_unpadded_program(model):
    sample = sample_of(200)
    padded, plain = (fit(sample) for fit in (model.fit, jax.jit(model.fit)))
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(padded))
    for found, expected in zip(jax.tree.leaves(padded), jax.tree.leaves(plain), strict=True):
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        assert_allclose(found.astype(float), expected.astype(float), rtol=1e-9)


@pytest.mark.slow
def test_a_design_function_sees_the_rows_as_they_are():
    sample, seen = sample_of(200), []

    def design(sample):
        seen.append(len(sample.time))
        return jnp.column_stack([jnp.ones_like(sample.time), sample.time, sample.covariates])

    assert_allclose(cox.fit(sample, missing_model=design, cause_model=design).coef, cox.fit(sample).coef, rtol=1e-9)
    assert seen == [200, 200]


def test_a_mistyped_keyword_names_the_verb():
    with pytest.raises(TypeError, match=r"^curves\(\) got an unexpected keyword argument 'typo'"):
        cox.curves(sample_of(200), [0, 0], [1], typo=1)
