"""A process that was forked after JAX had started says so, and does not wait for ever."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import faulthandler, os, sys
import jax
import crjax

table, outcome = {"t": [1, 2, 3, 4], "c": [1, 1, 0, 1], "x": [0, 1, 0, 1]}, crjax.Outcome("t", "c")
jobs = [
    lambda: crjax.nonparametric(table, outcome),
    lambda: crjax.parametric(table, outcome, "x"),
    lambda: crjax.estimators.cox.fit(crjax.Sample.from_arrays(*table.values(), n_causes=1)),
    lambda: crjax.simulate.study(crjax.simulate.designs.lu_liang(), {"a": crjax.estimators.cox.fit}, replicates=2),
]

def in_a_child(jobs):
    if os.fork() == 0:
        faulthandler.dump_traceback_later(300, exit=True)
        for job in jobs:
            try:
                print(type(job()).__name__, flush=True)
            except crjax.FitError as error:
                print(error, flush=True)
        os._exit(0)
    os.wait()

in_a_child(jobs[:1])
jax.devices()
in_a_child(jobs[:1])
jobs[0]()
in_a_child(jobs)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_works_before_jax_has_started_and_names_spawn_after():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True)
    before, *after = done.stdout.splitlines()
    assert before == "Fit"
    assert ["get_context('spawn')" in line for line in after] == [True] * 5, done.stderr
