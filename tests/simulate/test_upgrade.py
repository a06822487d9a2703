"""A checkpoint carries on under code that traces differently, if and only if its replicates are still the same."""

import json
import shutil
import warnings
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import crjax
from crjax.core.devices.targets import targeting
from crjax.estimators import additive
from crjax.simulate import designs, grid, load, study
from crjax.simulate.checkpoints import folder as _checkpoint

carries_on = partial(pytest.warns, crjax.CrjaxWarning, match="agree to rounding")


def version(scale=1.0, *, cap=np.inf, se_cap=np.inf, fail=(0, 0), status=6):
    """One version of an estimator of the mean, which fails with `status` where the mean is within `fail`.

    Its settings are a constant array, so every version has its own fingerprint, and all share one compiled program.
    """
    settings = np.array([scale, cap, se_cap, *fail, status])

    def mean(sample):
        scale, cap, se_cap, low, high, status = jnp.asarray(settings)
        coef, se = sample.covariates.mean(axis=0), sample.covariates.std(axis=0)
        failed = (low < coef[0]) & (coef[0] < high)
        coef = jnp.where(failed, jnp.nan, jnp.minimum(coef * scale, cap))
        return {"coef": coef, "se": jnp.minimum(se, se_cap), "status": (failed * status).astype(int)}

    return {"mean": mean}


@pytest.fixture
def run(design, tmp_path):
    def run(estimators, replicates=100, **options):
        return study(design, estimators, replicates=replicates, **{"checkpoint": tmp_path} | options)

    return run


@pytest.fixture
def refused(run, tmp_path):
    """Check that a study is refused with some message, and that its folder is left as it was."""

    def check(estimators, message):
        before = {path: path.read_bytes() for path in tmp_path.iterdir()}
        with pytest.raises(crjax.DataError, match=message):
            run(estimators)
        assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before

    return check


def test_repeated_upgrades_say_so_once_each_and_leave_the_stored_chunks_alone(run, tmp_path, assert_same):
    first = run(version())
    for step in (1, 2):
        before = {path: path.read_bytes() for path in tmp_path.glob("*.npz")}
        with carries_on():
            run(version(1 + step * 1e-12), 100 + 50 * step)
        assert all(path.read_bytes() == content for path, content in before.items())
        longer = run(version(1 + step * 1e-12), 110 + 50 * step)
    assert longer.estimates()[:100].equals(first.estimates())
    assert_same(load(tmp_path), run(version(), 210, checkpoint=None))
    assert json.loads((tmp_path / "study.json").read_text())["format"] == 1


def test_small_steps_cannot_drift_far(run, refused):
    run(version())
    with carries_on():
        run(version(1 + 1.5e-7))
    refused(version(1 + 3e-7), "another estimator")


def test_a_few_replicates_may_differ_as_ill_conditioned_ones_do_but_no_further(run, refused):
    highest = np.sort(run(version()).estimates()["se"].to_numpy())[-1]
    refused(version(se_cap=highest * (1 - 3e-4)), "gave se")
    with carries_on():
        run(version(se_cap=highest * (1 - 3e-5)))


def test_of_a_failed_fit_only_the_status_is_compared(run, refused):
    def diverging(sign, status=8):
        def mean(sample):
            coef = sample.covariates.mean(axis=0)
            return {"coef": jnp.where(coef > 1.1, sign * jnp.inf, coef), "status": jnp.where(coef[0] > 1.1, status, 0)}

        return {"mean": mean}

    assert run(diverging(1)).failures()["failed"].item() > 5
    refused(diverging(1, status=7), "gave status 8")
    with carries_on():
        run(diverging(-1))


@pytest.mark.long
def test_ill_conditioned_fits_are_extended_under_a_gpus_order_of_summing(tmp_path):
    def run(replicates, **options):
        estimators = {"dr": partial(crjax.estimators.cox.fit, method="dr", **options)}
        return study(designs.lu_liang(n=40), estimators, replicates=replicates, **folder).estimates()

    folder = {}
    with targeting("gpu"):
        elsewhere = run(2000)
    folder = {"checkpoint": tmp_path}
    assert (np.abs(run(2000)["se"] / elsewhere["se"] - 1) > 1e-6).any()
    (manifest := tmp_path / "study.json").write_text(json.dumps(json.loads(manifest.read_text()) | {"design": "other"}))
    with targeting("gpu"):
        with pytest.raises(crjax.DataError, match="gave estimate"):
            run(2100, tilt=np.array([0, 1e-3]))
        with carries_on():
            run(2100)
    assert load(tmp_path).replicates == 2100


@pytest.mark.parametrize(("field", "option"), [("estimate", "cap"), ("se", "se_cap")])
def test_a_change_in_one_extreme_replicate_of_many_is_seen(run, refused, field, option):
    values = run(version(), 20_000).estimates()[field].to_numpy()
    refused(version(**{option: np.sort(values)[-2]}), f"gave {field} .* at replicate {values.argmax()},")


@pytest.mark.parametrize("status", [0, 6])
def test_a_change_in_one_failure_of_many_is_seen(run, refused, status):
    value = run(version(), 20_000, checkpoint=None).estimates()["estimate"].iloc[12_345]
    run(version(fail=(value - 1e-12, value + 1e-12), status=status), 20_000)
    refused(version(), "at replicate 12345,")


@pytest.mark.parametrize("status", [0, 6])
def test_replicates_that_all_failed_are_all_compared(run, refused, status):
    values = run(version(), 20_000, checkpoint=None).estimates()["estimate"].to_numpy()
    run(version(fail=(0, 9), status=status), 20_000)
    refused(version(fail=(0, values.max() - 1e-12), status=status), f"at replicate {values.argmax()},")
    with carries_on():
        assert run(version(fail=(0, 8), status=status), 20_010).failures()["failed"].sum() == 20_010


def test_a_folder_with_no_chunk_starts_afresh_unless_it_has_damaged_ones(run, refused, tmp_path, assert_same):
    run(version(), 50)
    (path,) = tmp_path.glob("*.npz")
    old = path.read_bytes()
    path.write_bytes(old[:-30])
    refused(version(2), "no chunk can be compared")
    path.unlink()
    run(version(2), 10)
    assert_same(load(tmp_path), run(version(2), 10, checkpoint=None))
    path.write_bytes(old)  # from a run of the first study that was still going
    refused(version(2), "belongs to another study")


def test_a_lost_manifest_is_recovered_after_an_upgrade(run, refused, tmp_path, assert_same):
    two = {"other": version(3)["mean"]}
    run(version() | two)
    with carries_on():
        whole = run(version(1 + 1e-12) | two, 150)
    (tmp_path / "study.json").unlink()
    refused(version(2) | two, "belongs to another study")
    refused(version(), "belongs to another study")
    with carries_on():
        run(version(1 + 1e-12) | two)
    assert_same(load(tmp_path), whole)


@pytest.mark.parametrize("writes", [0, 1, 2])
def test_an_upgrade_that_is_killed_at_any_write_resumes(run, tmp_path, monkeypatch, assert_same, writes):
    run(version())
    write, left = _checkpoint.write_whole, iter(range(writes))

    def write_or_die(*file):
        if next(left, None) is None:
            raise KeyboardInterrupt
        write(*file)

    with warnings.catch_warnings(action="ignore", category=crjax.CrjaxWarning):
        with monkeypatch.context() as patch:
            patch.setattr(_checkpoint, "write_whole", write_or_die)
            with pytest.raises(KeyboardInterrupt):
                run(version(1 + 1e-12), 228, chunk_size=64)
        assert load(tmp_path).replicates == (164 if writes == 2 else 100)
        assert_same(run(version(1 + 1e-12), 228), run(version(), 228, checkpoint=None))


def test_a_grid_carries_on(design, tmp_path):
    run = partial(grid, lambda k: design, {"k": [1, 2]}, checkpoint=tmp_path)
    run(version(), replicates=10)
    with carries_on():
        run(version(1 + 1e-12), replicates=20)
    assert [each.replicates for each in load(tmp_path).values()] == [20, 20]


@pytest.mark.slow
def test_a_folder_that_version_0_1_wrote_is_extended(tmp_path):
    old = Path(__file__).with_name("format_1")
    shutil.copytree(old, tmp_path, dirs_exist_ok=True)
    manifest = json.loads((tmp_path / "study.json").read_text())
    (tmp_path / "study.json").write_text(json.dumps(manifest | {"design": "traced differently then"}))
    design, times = designs.bordes_2014(n=50, mechanism="mcar"), [0.1, 0.2]
    estimators = {
        "wmc": partial(additive.fit, method="wmc"),
        "incidence": partial(additive.curves, profile=[1], times=times, method="wmc"),
    }
    options = {"truth": {"incidence": manifest["estimators"][1]["truth"]}, "times": times, "chunk_size": 4}
    with carries_on():
        study(design, estimators, replicates=9, checkpoint=tmp_path, **options)
    before, after = load(old).estimates(), load(tmp_path)
    assert after.replicates == 9
    assert after.estimates().loc[before.index].equals(before)
