"""The same numbers on other devices, processes and clusters."""

import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest

import crjax
from crjax.estimators import additive
from crjax.simulate import designs, load, study
from crjax.simulate.checkpoints.folder import Checkpoint
from crjax.simulate.runner import workers as _workers

TWO_DEVICES = """
import sys
from functools import partial
import crjax, jax
from crjax.simulate.runner import program as _program

def used():
    return sorted({key[2].id for key in crjax.runtime.programs._PROGRAMS._items if isinstance(key[0], _program._Code)})

wmc = {"wmc": partial(crjax.estimators.additive.fit, method="wmc")}
design = crjax.simulate.designs.bordes_2014(n=50)
with jax.default_device(jax.devices()[1]):
    crjax.simulate.study(design, wmc, replicates=20, chunk_size=10, checkpoint=sys.argv[1])
print(used())
crjax.simulate.study(design, wmc, replicates=40, chunk_size=10, checkpoint=sys.argv[1])
print(used())
"""


@pytest.mark.slow
def test_the_default_device_alone_or_two_devices_give_what_one_does(python, tmp_path, assert_same):
    done = python(TWO_DEVICES, tmp_path, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")
    assert done.stdout.splitlines() == ["[1]", "[0, 1]"], done.stderr
    one = study(designs.bordes_2014(n=50), {"wmc": partial(additive.fit, method="wmc")}, replicates=40)
    assert_same(load(tmp_path), one)


MEMORY = """
import resource
import crjax

mean = {"mean": lambda sample: {"coef": sample.covariates.mean(axis=0)}}
for replicates in (10_000, 100_000):
    crjax.simulate.study(crjax.simulate.designs.masked_model_1(n=100), mean, replicates=replicates)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory in kilobytes")
def test_peak_memory_does_not_grow_with_the_samples(python):
    done = python(MEMORY)
    assert done.returncode == 0, done.stderr
    fewer, more = map(int, done.stdout.split())
    assert more - fewer < 30_000  # the extra samples' times alone would take 72,000


LAPACK = """
import faulthandler
import jax.numpy as jnp
import crjax

faulthandler.dump_traceback_later(300, exit=True)

def trace(sample):
    rows = jnp.column_stack([sample.time, sample.covariates, jnp.exp(-sample.time)])
    return {"coef": (jnp.linalg.eigvalsh(rows[:, :, None] * rows[:, None]).sum() / (rows**2).sum())[None]}

for n in (100, 3000):
    design = crjax.simulate.designs.masked_model_1(n=n)
    study = crjax.simulate.study(design, {"trace": trace}, replicates=300_000 // n, chunk_size=64, truth={"trace": [1]})
    assert study.summary()["mse"].item() < 1e-20
"""


@pytest.mark.slow
def test_large_batches_of_linear_algebra_do_not_deadlock(python):
    done = python(LAPACK)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_a_process_pool(design, estimators, assert_same):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        result = study(design, estimators, replicates=50, chunk_size=10, executor=pool)
        lock = threading.Lock()
        with pytest.raises(crjax.DataError, match="cannot go to a worker"):
            study(design, {"mean": lambda s: lock and estimators["mean"](s)}, replicates=5, executor=pool)
    assert_same(result, study(design, estimators, replicates=50))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forking_pool_is_refused(design, estimators):
    pool = ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork"))
    with pool, pytest.raises(crjax.DataError, match="spawn"):
        study(design, estimators, replicates=5, executor=pool)


def test_a_worker_with_other_versions_refuses():
    with pytest.raises(crjax.DataError, match="Install the same"):
        _workers._run_remotely(_workers._Packed(b"", {"jax": "0.1"}, "", 1))


def test_an_error_cancels_the_waiting_chunks_and_keeps_the_finished_ones(design, estimators, tmp_path, monkeypatch):
    save, saved, release, started = Checkpoint.save, threading.Event(), threading.Event(), []

    class Failing(ThreadPoolExecutor):
        def submit(self, task, seed, span, *rest):
            def run():
                started.append(span.start)
                if span.start == 10 and saved.wait(60):
                    raise OSError("the node went away")
                if span.start > 10:
                    release.wait(60)
                return task(seed, span, *rest)

            return super().submit(run)

    monkeypatch.setattr(Checkpoint, "save", lambda *chunk: (save(*chunk), saved.set()))
    with Failing(1) as pool:
        with pytest.raises(OSError, match="went away"):
            study(design, estimators, replicates=100, chunk_size=10, executor=pool, checkpoint=tmp_path)
        release.set()
    assert max(started) <= 20
    assert load(tmp_path).replicates == 10


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_dask_cluster_that_loses_a_worker(design, estimators, tmp_path, assert_same, monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    save, killed = Checkpoint.save, []
    with (
        distributed.LocalCluster(**options, local_directory=tmp_path) as cluster,
        distributed.Client(cluster) as client,
    ):
        workers = client.run(os.getpid)
        assert len(set(workers.values()) - {os.getpid()}) == 2

        def save_then_kill_a_busy_worker(*chunk):
            save(*chunk)
            if not killed:
                killed.append(max(workers, key=lambda address: len(client.processing()[address])))
                assert client.processing()[killed[0]]
                os.kill(workers[killed[0]], signal.SIGKILL)

        monkeypatch.setattr(Checkpoint, "save", save_then_kill_a_busy_worker)
        result = study(design, estimators, replicates=2000, chunk_size=10, executor=client, checkpoint=tmp_path / "s")
        assert killed[0] not in client.nthreads()
    assert_same(result, study(design, estimators, replicates=2000))
