"""Run each notebook's cells, and check what its text claims."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


def run(name):
    names = {}
    for cell in json.loads((NOTEBOOKS / f"{name}.ipynb").read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            assert not cell["outputs"], "Clear a notebook's outputs before committing it."
            exec(compile("".join(cell["source"]), f"{name} {cell['id']}", "exec"), names)
    return SimpleNamespace(**names)


@pytest.mark.slow
def test_real_cohort():
    done = run("1-real-cohort")
    full, robust, dropped = (fit.summary() for fit in done.fits.values())
    assert (abs(robust["estimate"] - full["estimate"]) < 2 * robust["se"]).all()
    assert (robust["se"] > full["se"]).all()
    assert (dropped["upper"] < full["estimate"]).xs("male", level="term").all()


@pytest.mark.slow
def test_masked_sets():
    done = run("2-masked-sets")
    effects = done.model_2.summary().xs("load", level="term")
    assert (abs(effects["estimate"] - [0.8, 0.4, 0]) < 3 * effects["se"]).all()
    assert_allclose(done.at_symmetry, effects["estimate"], atol=1e-6)
    above, below = (done.slopes_and_effects(np.array([0.3 + step, 0.3]))[1] for step in (1e-4, -1e-4))
    assert_allclose(done.slopes[:, 0], (above - below) / 2e-4, atol=1e-4)


@pytest.mark.slow
def test_sample_size():
    done = run("3-sample-size")
    robust, dropped = done.result, done.study.summary().loc["cc"].iloc[0]
    assert abs(robust["bias"]) < 3 * robust["bias_mcse"]
    assert dropped["bias"] < -3 * dropped["bias_mcse"]
    assert dropped["coverage"] < 0.95 - 3 * dropped["coverage_mcse"]
    assert abs(done.power - robust["rejection"]) < 3 * robust["rejection_mcse"]
    assert (done.needed > done.n) == (done.power < 0.8)


@pytest.mark.slow
def test_jax_level():
    done = run("4-jax")
    coef = done.estimates.coef[..., 0]
    assert done.estimates.ok.all()
    assert (abs(coef.mean(axis=0) - np.array([-0.04, 0.02])) < 3 * coef.std(axis=0) / len(coef) ** 0.5).all()
    assert_allclose(np.sqrt((done.influence**2).sum(axis=0)), done.estimates.se[0, :, 0])
    assert done.own.summary().loc[("cancer", "treated"), "upper"] < 0
