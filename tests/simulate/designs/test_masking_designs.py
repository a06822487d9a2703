"""The designs with masking that depends on covariates, and the methods that are meant for them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax.simulate import designs
from crjax.simulate.papers.missing_patterns import ESTIMATORS


def test_sets_and_second_stages_are_drawn_with_their_probabilities():
    design = designs.from_hazards(
        lambda t, z: t * jnp.ones(3),
        np.zeros((3, 1)),
        n=30_000,
        covariates=lambda key, n: jnp.arange(n) % 2,
        masking=lambda time, z, cause: {(1, 2): 0.6 * z[:, 0], (2, 3): 0.1 * cause},
        resolved=lambda time, z, candidates: 0.5 * candidates[:, 0],
    )
    sample = jax.device_get(jax.jit(design.draw)(jax.random.key(0)))
    first, second = ((sample.candidates == members).all(axis=1) for members in ([1, 1, 0], [0, 1, 1]))
    z = sample.covariates[:, 0] == 1
    assert not first[~z].any()
    assert not sample.resolved[~first].any()
    found = [first[z].mean(), second.mean(), (sample.resolved[first] == 2).mean()]
    assert_allclose(found, [0.4, 0.5 / 3, 0.25], atol=0.017)  # three times the largest standard error
    lost, alive = (design.curves([0], [1], kind=kind) for kind in ("time_lost", "restricted_mean"))
    assert_allclose([3 * lost[0, 0], alive.item()], [1 + np.expm1(-3) / 3, -np.expm1(-3) / 3], rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    ("label", "names"),
    [
        ("nested sets", ["cox impute", "cox dr, pi wrong", "cox dr, h wrong"]),
        ("second stage", ["cox dr", "weibull dr"]),
    ],
)
def test_no_bias_and_nominal_coverage(label, names):
    design, replicates = getattr(designs, label.replace(" ", "_"))(), 200
    study = crjax.simulate.study(design, {name: ESTIMATORS[label][name] for name in names}, replicates=replicates)
    summary = study.summary()
    assert study.failures().empty
    assert (summary["bias"].abs() < 3.5 * summary["bias_mcse"]).all()
    assert ((summary["coverage"] - 0.95).abs() < 3.5 * np.sqrt(0.95 * 0.05 / replicates)).all()
