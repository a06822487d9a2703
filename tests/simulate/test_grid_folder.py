"""A grid's folder opens as the grid."""

import numpy as np
import pytest

import crjax
from crjax.simulate import grid, load


@pytest.fixture
def run(design, estimators, tmp_path):
    def run(scenarios, **options):
        options = {"replicates": 10, "chunk_size": 10, "checkpoint": tmp_path} | options
        return grid(lambda **_: design, scenarios, estimators, **options)

    return run


def test_scenarios_keep_their_order_and_types(run, tmp_path):
    made = run({"z": ["10", None, "a=b,c/d", True], "a": [np.int64(2), 0.5]})
    stored = load(tmp_path)
    assert list(stored) == list(made)
    assert stored.summary().equals(made.summary())
    assert stored.summary().index.names[:2] == ["z", "a"]


@pytest.mark.parametrize("listing", [None, '{"n=1', "[1]"])
def test_without_a_list_as_version_0_1_wrote_it_the_folders_names_are_read(run, tmp_path, listing):
    made = run({"n": [100, 20, 0.5], "how": ["a=b,c/d", "007", None]})
    (tmp_path / "grid.json").unlink()
    if listing:
        (tmp_path / "grid.json").write_text(listing)
    stored = load(tmp_path)
    assert list(stored) == [(how, n) for how in ("007", None, "a=b,c/d") for n in (0.5, 20, 100)]
    assert stored.summary().index.names[:2] == ["how", "n"]
    assert stored[None, 20].estimates().equals(made[20, None].estimates())


def test_later_calls_add_scenarios(run, tmp_path):
    run({"n": ["1"], "a": [0]})
    run({"a": [0], "n": [2]}, replicates=20)
    assert list(load(tmp_path)) == [(0, 2), (0, "1")]
    assert "2 scenarios of 10 to 20 replicates" in str(load(tmp_path))


def test_an_unfinished_grid_gives_what_it_has(run, tmp_path):
    with pytest.raises(crjax.DataError, match="truth"):
        run({"n": [2, 1], "a": [0]}, truth=lambda n, a: {"mean": [0] * (3 - n)})
    with pytest.warns(crjax.CrjaxWarning, match="left out: a=0,n=1"):
        assert list(load(tmp_path)) == [(2, 0)]
    next(tmp_path.glob("*/*.npz")).unlink()
    with pytest.raises(crjax.DataError, match="no finished chunk"):
        load(tmp_path)


def test_a_refused_grid_changes_nothing(run, tmp_path):
    run({"n": [1]})
    before = (tmp_path / "grid.json").read_text()
    with pytest.raises(crjax.DataError, match="seed 0, not 1"):
        run({"n": [1, 2]}, seed=1)
    assert (tmp_path / "grid.json").read_text() == before


@pytest.mark.parametrize("second", [{"m": [1]}, {"n": [1.0]}])
def test_studies_that_make_no_grid_are_named(run, tmp_path, second):
    run({"n": [1]})
    run(second)
    with pytest.raises(crjax.DataError, match="do not make one grid: load each"):
        load(tmp_path)


@pytest.mark.parametrize("listed", [True, False])
def test_values_too_long_for_a_folders_name(run, tmp_path, listed):
    made = run({"arm": ["ж" * 46 + "а", "ж" * 46 + "б", "ж" * 41], "n": [1]})
    if not listed:
        (tmp_path / "grid.json").unlink()
    assert set(load(tmp_path)) == set(made)
    assert (tmp_path / f"arm={'%D0%B6' * 41},n=1").is_dir()  # a name that fits is as it always was
    assert run({"arm": ["ж" * 46 + "а"], "n": [1]}).summary().equals(made.summary().iloc[:1])
