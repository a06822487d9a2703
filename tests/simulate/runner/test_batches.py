"""How many replicates a device computes at once. The GPUs here are mocks, and the CPU does their work."""

import os
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from crjax.simulate import Design, designs, study
from crjax.simulate.runner.memory import bytes_held
from crjax.simulate.runner.processors import local_processors
from crjax.simulate.runner.program import Program
from tests.simulate.runner.executors import Patched

CPU = local_processors()[0]


@dataclass(frozen=True)
class Card:
    """A mock of a JAX device."""

    id: int = 0
    memory: int = 2**35
    platform: str = "gpu"

    def memory_stats(self):
        return {"bytes_limit": self.memory}


@pytest.fixture
def batches(monkeypatch):
    """The device, the batch's size and the chunk's, for each chunk that is run."""
    used, run = [], Program.run

    def on_the_cpu(program, seed, replicates, *, processor, most):
        used.append((processor.device, min(program.batch_size(processor), most or np.inf), len(replicates)))
        return run(program, seed, replicates, processor=CPU, most=None)

    monkeypatch.setattr(Program, "run", on_the_cpu)
    return used


def install(monkeypatch, *devices):
    monkeypatch.setattr(jax, "local_devices", lambda backend: devices)


@pytest.mark.parametrize(("platform", "count"), [("gpu", 1), ("gpu", 4), ("gpu", 8), ("cpu", 64)])
def test_every_device_has_chunks_by_default(design, estimators, monkeypatch, batches, platform, count):
    install(monkeypatch, *(Card(id, platform=platform) for id in range(count)))
    assert study(design, estimators, replicates=10_000).replicates == 10_000
    assert {device.id for device, _, _ in batches} == set(range(count))
    assert len(batches) > count
    assert sum(length % batch > 0 for _, batch, length in batches) <= 1  # only the last chunk ends in a padded batch


def test_a_batch_follows_the_cards_memory_and_not_the_replicates(design, estimators, monkeypatch, batches):
    def sizes(memory, replicates):
        batches.clear()
        install(monkeypatch, Card(memory=memory))
        study(design, estimators, replicates=replicates)
        return {size for _, size, _ in batches}

    (size,) = sizes(2**22, 500)
    assert sizes(2**22, 1000) == sizes(2**22, 2000) == {size}
    assert sizes(2**24, 500) == {4 * size}
    assert sizes(2**8, 3) == {1}


def test_memory_is_counted_by_hand():
    def function(x):
        table = jnp.sin(x[:, None] * x)  # two such tables are held at once, but the column is not
        return jax.lax.fori_loop(0, 3, lambda _, total: total + jnp.tile(x, 50).sum(), table.sum())

    assert bytes_held(jax.make_jaxpr(function)(np.ones(100)).jaxpr) == 2 * 8 * 100**2
    assert bytes_held(jax.make_jaxpr(function)(np.ones(10)).jaxpr) == 8 * (500 + 3)  # the tile, and three scalars


def with_a_card(workers):
    """An executor whose workers see one GPU, though the calling process does not."""
    return Patched(lambda patch: install(patch, Card(memory=2**26)), workers)


def test_workers_size_their_own_batches_and_share_a_card(design, estimators, batches, monkeypatch):
    monkeypatch.setattr(os, "environ", {k: v for k, v in os.environ.items() if "PREALLOCATE" not in k})

    def size(workers):
        batches.clear()
        study(design, estimators, replicates=4096, executor=with_a_card(workers))
        ((device, size, length),) = set(batches)
        assert (device.platform, length % size) == ("gpu", 0)
        return size

    assert size(1) == 4 * size(4) > 4 * 64
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"


def test_a_batch_that_runs_out_of_memory_is_halved(estimators, monkeypatch, assert_same):
    design, tried, compiled = Design(designs.bordes_2014(n=41).draw, [1.0]), [], Program.compiled
    expected = study(design, estimators, replicates=100)

    def in_little_memory(program, processor, size):
        tried.append(size)
        if size > 16:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1 GiB.")
        return compiled(program, processor, size)

    monkeypatch.setattr(Program, "compiled", in_little_memory)
    assert_same(study(design, estimators, replicates=100), expected)
    assert set(tried) == {64, 32, 16}
