"""A worker whose copy of a module computes something else than the caller's is refused."""

import importlib
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import pytest

from crjax import DataError
from crjax.simulate import load, numpy_estimator, study
from crjax.simulate.runner import identity
from tests.simulate.runner.executors import Patched

SHIFT = 0


def shifted(sample):
    return {"coef": sample.covariates.mean(axis=0) + SHIFT}


def at_least_zero(sample):
    return {"coef": sample.covariates.mean(axis=0) + max(SHIFT, 0)}


def elsewhere(shift):
    """Workers with a SHIFT of their own."""
    return Patched(lambda patch: patch.setitem(globals(), "SHIFT", shift))


@pytest.mark.parametrize("kind", [lambda function: function, numpy_estimator], ids=["jax", "numpy"])
def test_other_globals_are_refused_and_nothing_is_stored(design, kind, tmp_path, assert_same):
    def run(**options):
        return study(design, {"mean": kind(shifted)}, replicates=20, chunk_size=10, **options)

    with pytest.raises(DataError, match=r"A worker's results differ.*'mean' gave estimate.*Restart the workers"):
        run(executor=elsewhere(500), checkpoint=tmp_path)
    assert not list(tmp_path.glob("*.npz"))
    assert_same(run(executor=elsewhere(0), checkpoint=tmp_path), run())


def test_only_a_worker_that_differs_is_checked_and_it_passes_if_it_agrees(design, monkeypatch, assert_same):
    compared, compare = [], identity.disagreement
    monkeypatch.setattr(identity, "disagreement", lambda *a, **k: compared.append(len(a[3])) or compare(*a, **k))
    estimators = {"mean": numpy_estimator(at_least_zero)}
    same = study(design, estimators, replicates=200, chunk_size=10, executor=elsewhere(0))
    assert compared == []
    assert_same(study(design, estimators, replicates=200, chunk_size=10, executor=elsewhere(-1)), same)
    assert sum(compared) == 130


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("kind", [lambda function: function, numpy_estimator], ids=["jax", "numpy"])
def test_a_module_that_is_edited_while_the_workers_stay_up(design, kind, tmp_path, monkeypatch):
    def run(executor, **options):
        estimators = {"it": kind(importlib.reload(module).estimator)}
        return study(design, estimators, replicates=10, executor=executor, **options).estimates()["estimate"].mean()

    source, code = tmp_path / "edited.py", "def estimator(sample):\n    return {{'coef': 0 * sample.time[:1] + {}}}\n"
    source.write_text(code.format(5))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "edited", raising=False)
    module, spawn = importlib.import_module("edited"), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, mp_context=spawn) as pool:
        assert run(pool) == 5
        source.write_text(code.format(503))
        with pytest.raises(DataError, match=r"gave estimate 5 at replicate 0, and now gives 503"):
            run(pool, checkpoint=tmp_path / "study")
    with ProcessPoolExecutor(1, mp_context=spawn) as pool:
        assert run(pool, checkpoint=tmp_path / "study") == 503
    assert load(tmp_path / "study").replicates == 10
