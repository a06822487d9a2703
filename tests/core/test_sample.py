"""Building, checking, sorting and stacking samples; their risk sets; and the array idioms beneath them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crjax
from crjax.core import arrays
from crjax.core.numerics import blocks
from crjax.core.numerics.sorting import time_order
from crjax.estimators import additive
from tests import cohorts, reference


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": [1, -2, 3]}, r"time must be finite and not negative: see rows \[1\]"),
        ({"time": [1, 2, np.nan]}, r"time must be finite.*\[2\]"),
        ({"entry": [1, 0, 0]}, r"entry must be before time.*\[0\]"),
        ({"cause": [1, 3, 0]}, r"cause must be 0 .* 1 to 2: see rows \[1\]"),
        ({"cause": [1, 0.5, 0]}, "cause must be 0"),
        ({"cause": ["a", "b", "a"]}, "cause must hold numbers"),
        ({"cause": np.ones((3, 3), bool)}, r"cause has shape \(3, 3\)"),
        ({"covariates": [0, np.inf, 1]}, "covariates must be finite"),
        ({"covariates": np.ones((2, 1))}, "covariates has shape"),
        ({"weights": [1, -1, 1]}, "weights must be finite and not negative"),
        ({"strata": [0.5, 1, 1]}, "strata must be whole"),
        ({"cluster": [1, np.nan, np.nan]}, r"cluster must not be blank: see rows \[1, 2\]"),
        ({"subject": ["a", None, "b"]}, "subject must hold labels of one kind"),
        ({"until": 0}, "until must be a positive"),
        ({"n_causes": 0}, "n_causes must be a positive"),
        ({"time": []}, "at least one row"),
    ],
)
def test_bad_arrays_are_refused(change, message):
    with pytest.raises(crjax.DataError, match=message):
        crjax.Sample.from_arrays(**{"time": [1, 2, 3], "cause": [1, 2, 0], "n_causes": 2} | change)


def test_bad_traced_arrays_give_a_status():
    @jax.jit
    def fit(time):
        return additive.fit(crjax.Sample.from_arrays(time, [1, 2, 0], [0, 1, 0], n_causes=2), method="cc")

    assert fit(jnp.array([1.0, 2, 3])).ok
    assert fit(jnp.array([1.0, -2, 3])).status == crjax.Status.INVALID_INPUT
    assert np.isnan(fit(jnp.array([1.0, -2, 3])).coef).all()


def test_traced_and_concrete_samples_are_the_same():
    data = cohorts.rich()
    data["weights"][::7] = 0
    traced = jax.jit(lambda data: crjax.Sample.from_arrays(**data, n_causes=3, n_strata=2, until=1.5))(data)
    jax.tree.map(assert_array_equal, traced, crjax.Sample.from_arrays(**data, n_causes=3, until=1.5))


def test_until_censors_and_removes_later_entries():
    sample = crjax.Sample.from_arrays([1, 2, 3, 5], [1, 2, 1, 1], entry=[0, 0, 1, 2], until=2, n_causes=2)
    assert sample.time.tolist() == [1, 2, 2, 2]
    assert sample.failed.tolist() == [True, True, False, False]
    assert sample.weights.tolist() == [1, 1, 1, 0]


@pytest.mark.parametrize("gap", [1.0, 2.0**-52])
def test_the_compiled_sort_is_exact_and_stable(gap):
    time = np.append(1 + gap * np.random.default_rng(0).integers(0, 40, 98), [0.0, -0.0])
    assert_array_equal(jax.jit(time_order)(time), np.argsort(time, kind="stable"))


def test_risk_sets_match_their_definition():
    data = cohorts.rich()
    sample = cohorts.sample(data)
    sums = jax.jit(lambda sample: sample.timeline.at_risk(sample.weights)[sample.timeline.exit])(sample)[:175]
    pairs = zip(sample.time[:175].tolist(), sample.strata[:175].tolist(), strict=True)
    assert_allclose(sums, [reference.at_risk(data, t, stratum) @ data["weights"] for t, stratum in pairs], rtol=1e-12)


def test_work_in_blocks_equals_work_at_once(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK", 30)
    for cost in (1, 10, 100):
        assert_array_equal(blocks.map_in_blocks(lambda i: i**2, 7, cost=cost), np.arange(7) ** 2)
    weights, rows = jnp.asarray(np.random.default_rng(0).random((2, 150)))
    assert_allclose(blocks.sum_in_blocks(jnp.dot, weights, rows, cost=1), weights @ rows, rtol=1e-14)


def test_stack_refuses_samples_of_different_layout():
    one, other = (crjax.Sample.from_arrays([1, 2], [1, 0], n_causes=2, entry=entry) for entry in (None, [0, 1]))
    with pytest.raises(crjax.DataError, match="sample 1 has 2 causes, 0 covariates, entry"):
        crjax.stack([one, other])


def test_float32_warns_and_works():
    data = cohorts.simple()
    exact = additive.fit(cohorts.sample(data), method="dr")
    with jax.enable_x64(False):
        with pytest.warns(crjax.CrjaxWarning, match="float32"):
            sample = cohorts.sample(data)
        single = additive.fit(sample, method="dr")
    assert single.coef.dtype == np.float32
    assert not single.diagnostics["separated"]
    assert_allclose(single.coef, exact.coef, atol=1e-5)
    assert_allclose(single.se, exact.se, rtol=1e-3)


def test_unsigned_codes_and_mixed_columns():
    mixed = np.array([[0.5, True], [1.5, False]], object)
    sample = jax.jit(lambda cause: crjax.Sample.from_arrays([1, 2], cause, mixed, n_causes=2))(np.uint8([2, 0]))
    assert sample.valid
    assert sample.covariates.tolist() == [[0.5, 1], [1.5, 0]]


def test_classes_with_the_same_fields_never_share_a_program():
    def numbered(number):
        @arrays.pytree
        class Method:
            def value(self):
                return number

        return Method()

    methods, seen = [numbered(number) for number in range(300)], []
    trace = jax.jit(lambda method: seen.append(method.value()))
    for method in methods:
        trace.trace(method)
    assert seen == list(range(300))
    assert jax.tree.structure(methods[0]) != jax.tree.structure(methods[1])
