"""The script that compiles for an A100 finds a serial loop. A CPU's compiled text has the same form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from benchmarks.gpu import machine_code


def row_by_row(x):
    return lax.scan(lambda total, value: (jnp.sin(total) + value, None), 0.0, x)[0]


def until_found(x):
    return lax.while_loop(lambda row: x[row] < 5, lambda row: row + 1, 0)


def newton(x):
    return lax.while_loop(lambda b: jnp.exp(b * x).mean() > 1, lambda b: b - jnp.exp(b * x).mean(), 1.0)


def fixed_steps(x):
    return lax.fori_loop(0, 7, lambda _, value: jnp.sin(value), x.sum())


def search(x):
    return jnp.searchsorted(x, x[:3] / 2)


@pytest.mark.parametrize(
    ("function", "faults"), [(row_by_row, 1), (until_found, 1), (newton, 0), (fixed_steps, 0), (search, 0)]
)
def test_serial_loops(function, faults):
    def loops(n):
        kernels, found = machine_code.read(jax.jit(jax.vmap(function)).lower(np.ones((4, n))).compile().as_text(), 4)
        assert kernels > 0
        assert len(found) == 1
        return found

    assert len(machine_code.serial(loops(50), loops(5000), 5000)) == faults
