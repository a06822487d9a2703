"""`crjax devices`, on a machine where the CPU stands in for a GPU."""

import jax
import pytest

from crjax.core.devices.targets import by_target
from crjax.simulate import designs, devices

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="is about a machine without a GPU")


@pytest.fixture
def cases(monkeypatch):
    """Replace the cases with quick ones, which agree, disagree, crash on the other device, or cannot be fitted."""

    def mean(elsewhere):
        return designs.lu_liang, lambda sample: {"coef": by_target(lambda: 1.0, elsewhere) * sample.time.mean()}

    def crash():
        raise jax.errors.JaxRuntimeError("uses too much shared data")

    failing = designs.lu_liang, lambda sample: {"coef": sample.time[0], "status": 6}
    listed = {"same": mean(lambda: 1 + 1e-12), "other": mean(lambda: 1.001), "crash": mean(crash), "failing": failing}
    monkeypatch.setattr(devices, "CASES", listed)
    monkeypatch.setattr(devices, "_SECONDS", 0)


@pytest.mark.usefixtures("cases")
def test_it_says_that_there_is_no_gpu_and_still_runs(run):
    out = run("devices same --n 30").out
    assert "JAX finds no GPU" in out
    name, *times, gap = out.splitlines()[-3].replace(",", "").split()
    assert (name, len(times)) == ("same", 5)
    assert min(map(float, times[2:])) > 0
    assert 1e-13 < float(gap) < 1e-11
    assert out.endswith("The results agree to rounding.\n")


@pytest.mark.usefixtures("cases")
def test_a_difference_or_a_crash_is_an_error_and_the_other_cases_still_run(run):
    out, err = run("devices other crash same --n 30", status=1)
    assert [line.split()[-1] for line in out.splitlines()[-3:-1]] == ["DISAGREE", "run"]
    assert out.splitlines()[-1].startswith("same")
    assert "other: the CPU gave estimate" in err
    assert "uses too much shared data" in err


@pytest.mark.usefixtures("cases")
def test_bad_input(run):
    assert "The cases are: same" in run("devices nothing", status=2).err
    assert "--n" in run("devices --n 0", status=2).err
    assert "nothing is compared" in run("devices failing --n 30", status=2).err


@pytest.mark.long
def test_every_case_agrees(run):
    assert run("devices").out.endswith("The results agree to rounding.\n")
