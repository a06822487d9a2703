"""Designs whose labels are wrong."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.simulate import designs

CHANCES = np.array([[0.7, 0.3], [0.1, 0.9]])
KNOWN = crjax.Misclassification.known(CHANCES)


def two_causes(n=100, **reporting):
    return designs.from_hazards(lambda t, z: jnp.array([t, 2 * t]), np.zeros((2, 0)), n=n, **reporting)


def test_labels_are_drawn_from_the_matrix_and_then_hidden():
    def known(time, z, label):
        return jnp.where(label == 1, 1, 0.5)

    design = two_causes(20_000, misclassification=KNOWN, verified=1, known=known)
    sample = jax.tree.map(np.asarray, jax.jit(design.draw)(jax.random.key(0)))
    label = sample.reported @ [1, 2]  # 3 if it is unknown
    found = [[np.mean(label[sample.resolved == true] == seen) for seen in (1, 2, 3)] for true in (1, 2)]
    assert_allclose(found, CHANCES @ [[1, 0, 0], [0, 0.5, 0.5]], atol=0.02)


@pytest.mark.slow
def test_the_design_is_as_it_is_described():
    sample = jax.tree.map(np.asarray, jax.jit(designs.wrong_labels(n=20_000, verified=True).draw)(jax.random.key(0)))
    failed, single, checked = sample.reported.any(axis=1), sample.reported.sum(axis=1) == 1, sample.resolved > 0
    assert 0.3 < 1 - single[failed].mean() < 0.37
    assert 0.3 < checked[failed].mean() < 0.37
    assert (sample.reported @ [1, 2, 3] != sample.resolved)[single & checked].mean() == pytest.approx(0.2, abs=0.025)


@pytest.mark.long
def test_a_grid_gives_each_sizes_own_results():
    """Sizes may share a padded program, unless the groups have a value for each row."""
    by_arm = crjax.Misclassification.known({0: np.eye(3), 1: np.eye(3)[[0, 2, 1]]}, by=lambda s: s.covariates[:, 1])
    counted = crjax.Misclassification.from_counts(110 * np.eye(3) + 15)
    estimators = {
        name: partial(crjax.estimators.additive.fit, misclassification=given)
        for name, given in (("counted", counted), ("by arm", by_arm))
    }
    options = {"replicates": 8, "progress": False}
    grid = crjax.simulate.grid(designs.wrong_labels, {"n": [150, 200]}, estimators, **options).summary()
    alone = crjax.simulate.study(designs.wrong_labels(n=150), estimators, **options).summary()
    assert_allclose(grid.loc[150].to_numpy(float), alone.to_numpy(float), rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"misclassification": crjax.Misclassification.from_counts(100 * CHANCES)}, "Misclassification.known"),
        ({"misclassification": CHANCES}, "must be a crjax.Misclassification"),
        ({"misclassification": KNOWN, "resolved": 0.5}, "give verified in its place"),
        ({"verified": 2}, "verified"),
    ],
)
def test_what_cannot_be_drawn(options, message):
    with pytest.raises(crjax.DataError, match=message):
        two_causes(**options)
