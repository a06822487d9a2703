"""The `masked` attribution against literal transcriptions, and the checks on a `Masking`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax import Masking, Status
from crjax.estimators import additive, cox, cox_shared_baseline
from tests import cohorts, reference
from tests.cohorts import KNOWN, as_table, sample


def constant(sample):
    """A working design with an intercept alone."""
    return np.ones((len(sample.time), 1))


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("module", [additive, cox])
def test_masked_is_dr_with_constant_models_when_there_are_no_sets(module):
    data = sample(cohorts.rich())
    masked, dr = module.fit(data, method="masked"), module.fit(data, missing_model=constant, cause_model=constant)
    assert_allclose(masked.coef, dr.coef, rtol=1e-9)
    assert_allclose(masked.se, dr.se, rtol=1e-7)


@pytest.mark.slow
def test_each_period_has_its_own_shares():
    data = cohorts.simple(hide="sets")
    later = {members: np.array(row) / 2 + np.array(members) * (sum(members) == 1) / 2 for members, row in KNOWN.items()}
    early = data["time"] <= 0.5

    def literal(data):
        J = np.zeros((150, 3))
        for rows, table in ((early, KNOWN), (~early, later)):
            J[rows] = reference.attribution(cohorts.take(data, rows), "masked", known=table)[0]
        return reference.additive(data, J, 1)

    estimate = additive.fit(sample(data), masking=Masking.known([as_table(KNOWN), as_table(later)], breaks=[0.5]))
    assert_allclose(estimate.coef, literal(data), rtol=1e-9)
    assert_allclose(estimate.se, reference.robust_se(literal, data), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("module", [additive, cox, cox_shared_baseline])
def test_derivative_in_the_masking_probabilities(module):
    data = sample(cohorts.simple(hide="sets"))

    @jax.jit
    def first_effect(p):
        masking = Masking.known(as_table(KNOWN) | {(1, 2): {1: p, 2: 0.35}})
        return jax.value_and_grad(lambda masking: module.fit(data, masking=masking).coef[0, 0])(masking)

    derivative = first_effect(0.1)[1].values[0][0]
    assert abs(derivative) > 1e-3
    assert_allclose(derivative, (first_effect(0.1 + 1e-5)[0] - first_effect(0.1 - 1e-5)[0]) / 2e-5, rtol=1e-5)


@pytest.mark.slow
def test_sixteen_causes_and_twenty_sets():
    random, data = np.random.default_rng(0), cohorts.simple(n=1500, hide=None)
    sets = np.vstack([np.eye(16, dtype=bool), np.arange(16) // 4 == np.arange(4)[:, None]])
    data["cause"] = sets[random.integers(0, 20, 1500)] & data["cause"].any(axis=1)[:, None]
    estimate = additive.fit(sample(data, 1500))
    assert_allclose(estimate.coef, reference.additive(data, *reference.attribution(data, "masked")), atol=1e-10)


def only_sets(*sets):
    """A cohort whose failures report these sets in turn, and no others."""
    data = cohorts.simple()
    return data | {"cause": np.array(sets, bool)[np.arange(150) % len(sets)] & data["cause"].any(axis=1)[:, None]}


@pytest.mark.parametrize(
    ("sets", "status", "key", "blamed"),
    [
        ([(1, 1, 0), (0, 0, 1), (1, 1, 1)], Status.INDISTINGUISHABLE_CAUSES, "indistinguishable", [1, 1, 0]),
        ([(1, 0, 0), (0, 0, 1), (1, 1, 0)], Status.CAUSE_ONLY_IN_SETS, "only_in_sets", [0, 1, 0]),
        ([(1, 1, 0), (0, 1, 1), (1, 0, 1)], Status.OK, "only_in_sets", [0, 0, 0]),
    ],
)
def test_what_symmetric_masking_can_identify(sets, status, key, blamed):
    estimate = additive.fit(sample(only_sets(*sets)), method="masked")
    assert estimate.status == status
    assert estimate.diagnostics[key].tolist() == blamed


def test_known_masking_statuses():
    @jax.jit
    def status(data, first, second):
        return additive.fit(data, masking=Masking.known({(1, 2): {1: first, 2: second}})).status

    usual, stray = sample(only_sets((1, 1, 0), (0, 0, 1))), sample(only_sets((1, 1, 0), (0, 1, 1)))
    assert status(usual, 0.9, 0.8) == Status.OK
    assert status(usual, 1.2, 0.8) == Status.INVALID_MASKING
    assert status(usual, 1.0, 1.0) == Status.INDISTINGUISHABLE_CAUSES
    assert status(usual, 0.0, 0.0) == Status.IMPOSSIBLE_SET
    assert status(stray, 0.9, 0.8) == Status.IMPOSSIBLE_SET


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Masking.known({("a", "b"): {"a": 1.2}}), r"cause 'a' and the set \{a, b\} is 1.2"),
        (lambda: Masking.known({("a", "b"): {"a": np.nan}}), "number from 0 to 1"),
        (lambda: Masking.known({("a", "b"): {"a": "0.1"}}), "number from 0 to 1"),
        (lambda: Masking.known({("a", "b"): {"c": 0.2}}), "'c', which is not in it"),
        (lambda: Masking.known({("a", "b"): {"a": 0.6}, "a|c": {"a": 0.6}}), r"'a' is reported as \{a, b\}, \{a, c\}"),
        (lambda: Masking.known({("a", "b"): {"a": 0.1}, ("a",): {"a": 0.5}}), "add up to 0.6"),
        (lambda: Masking.known({("a", "b"): {"a": 0.1}, ("b", "a"): {"a": 0.2}}), "twice"),
        (lambda: Masking.known([{}, {}]), "2 periods of masking need 1 breaks"),
        (lambda: Masking.known([{}, {}, {}], breaks=[2, 1]), "increasing"),
        (lambda: Masking.known({("a", "b"): 0.1}), "is given as"),
        (lambda: Masking.diagnostic({("a", "b"): {"a": 0.7, "b": 0.2}}), r"\{a, b\} add up to 0.9"),
        (lambda: additive.fit(sample(cohorts.simple()), masking=Masking.known({"a|b": {"a": 0.1}})), "numbered 1 to 3"),
    ],
)
def test_invalid_probabilities_are_refused(make, message):
    with pytest.raises(crjax.DataError, match=message):
        make()


def test_masking_is_a_pytree_of_its_probabilities():
    doubled = jax.tree.map(lambda p: 2 * jnp.asarray(p), Masking.known({(1, 2): {1: 0.1, 2: 0.3}}))
    assert_allclose(doubled.values, [[0.2, 0.6]])
