"""Programs are stored on disk and loaded again, and a cache that cannot be used costs only time."""

import os
import shutil
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from crjax.runtime import disk_cache, programs
from crjax.runtime.disk_cache import default_folder
from crjax.runtime.versions import UNKNOWN, source_digest

traces = []


def double(values):
    """A function to compile, which records each time that it is traced."""
    traces.append(values["x"].shape)
    return 2 * values["x"]


def in_a_new_process(values):
    """Run `double` with the cache in memory emptied, as it would be in a new process."""
    programs._PROGRAMS.clear()
    return programs.run(double, {"x": values}, quick=True).tolist()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("CRJAX_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(programs, "_PROGRAMS", programs.LruCache(2))
    traces.clear()
    return tmp_path / "cache"


def test_a_stored_program_is_not_traced_again_unless_it_differs_or_is_damaged(folder):
    run = in_a_new_process
    assert (run(np.ones(2)), run(np.arange(2.0)), traces) == ([2, 2], [0, 2], [(2,)])
    (stored,) = folder.iterdir()
    stored.write_bytes(stored.read_bytes()[:-1])
    assert (run(np.ones(2)), run(np.ones(3)), traces) == ([2, 2], [2, 2, 2], [(2,), (2,), (3,)])


def test_a_stored_programs_results_can_go_into_a_new_one(folder):
    types = []
    for _ in range(2):
        programs._PROGRAMS.clear()
        types.append(jax.typeof(programs.run(double, {"x": np.ones(2)}, quick=True)))
    assert len(traces) == 1
    assert types[0] == types[1]


def test_a_cache_that_is_off_or_cannot_be_written_costs_only_time(folder, monkeypatch):
    def read_only(*_):
        raise PermissionError

    with monkeypatch.context() as patch:
        patch.setattr(disk_cache, "write_whole", read_only)
        assert in_a_new_process(np.ones(1)) == [2]
    shutil.rmtree(folder)
    folder.write_text("a file in the way")
    assert in_a_new_process(np.ones(1)) == [2]
    monkeypatch.setenv("CRJAX_CACHE", "")
    assert (in_a_new_process(np.ones(1)), len(traces)) == ([2], 3)


def test_writers_at_once_leave_one_whole_file(folder):
    key, compiled = (double, jax.tree.structure(0)), jax.jit(lambda x: 2 * x).lower(np.float32(1)).compile()
    with ThreadPoolExecutor(4) as pool:
        loaded = list(pool.map(lambda _: disk_cache.load_or_compile(key, lambda: compiled), range(16)))
    assert [float(program(np.float32(1))) for program in loaded] == [2] * 16
    assert len(list(folder.iterdir())) == 1


def test_a_users_own_code_is_not_stored(folder):
    users_code = jax.tree_util.Partial(lambda values: values)
    assert programs.run(double, {"x": np.ones(1), "code": users_code}, quick=True).tolist() == [2]
    assert not folder.exists()


def test_memory_and_disk_are_bounded(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "_MOST_PROGRAMS", 3)
    for size in range(1, 6):
        programs.run(double, {"x": np.ones(size)}, quick=True)
    assert (len(programs._PROGRAMS.values()), len(list(folder.iterdir()))) == (2, 3)


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_the_folder_is_private_or_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("CRJAX_CACHE", "")
    assert default_folder() is None
    monkeypatch.setenv("CRJAX_CACHE", str(tmp_path / "cache"))
    assert default_folder() == tmp_path / "cache"
    (tmp_path / "cache").chmod(0o777)
    assert default_folder() is None


def test_nothing_is_stored_beside_jaxs_own_cache(tmp_path, monkeypatch):
    """A program that JAX has loaded from its own cache fails when crjax stores it and loads it again."""
    monkeypatch.setenv("CRJAX_CACHE", str(tmp_path))
    compiled, key = jax.jit(abs).lower(1.0).compile(), (abs, jax.tree.structure(1))
    with monkeypatch.context() as patch:
        patch.setattr(type(jax.config), "jax_compilation_cache_dir", "somewhere")
        assert disk_cache.load_or_compile(key, lambda: compiled) is compiled
    assert not list(tmp_path.iterdir())
    disk_cache.load_or_compile(key, lambda: compiled)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize(("variable", "inside"), [("CRJAX_CACHE", "x"), ("XDG_CACHE_HOME", "x/crjax")])
def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch, variable, inside):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("CRJAX_CACHE")
    for home in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(home, str(tmp_path / "home"))
    monkeypatch.setenv(variable, "~/x")
    assert default_folder() == tmp_path / "home" / inside
    assert os.listdir(tmp_path) == ["home"]


def test_other_versions_have_other_programs_and_unknown_ones_have_none(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "_surroundings", disk_cache._surroundings.__wrapped__)
    stored = []
    for source, optax in (
        ("a", "1"),
        ("a", "1"),
        ("a", "2"),
        ("b", "2"),
        (UNKNOWN, "2"),
        (UNKNOWN, "2"),
        ("b", UNKNOWN),
    ):
        monkeypatch.setattr(disk_cache, "SOURCE", source)
        monkeypatch.setattr(disk_cache, "installed", lambda name, number=optax: {name: number})
        assert in_a_new_process(np.ones(1)) == [2]
        stored.append(len(list(folder.iterdir())))
    assert (stored, len(traces)) == ([1, 1, 2, 3, 3, 3, 3], 6)


def test_the_source_is_known_in_a_folder_or_a_zip_whatever_an_editor_leaves(tmp_path):
    def zipped(files):
        with zipfile.ZipFile(tmp_path / "package.zip", "w") as archive:
            for name, text in files.items():
                archive.writestr(f"package/{name}", text)
        return source_digest(zipfile.Path(tmp_path / "package.zip", "package/"))

    files, package = {"__init__.py": "", "api/fit.py": "x = 1"}, tmp_path / "package"
    (package / "api").mkdir(parents=True)
    for name, text in files.items():
        (package / name).write_text(text)
    (package / "api" / ".#fit.py").symlink_to("someone@somewhere.123")
    assert source_digest(package) == zipped(files) != UNKNOWN
    assert zipped(files | {"api/fit.py": "x = 2"}) not in (source_digest(package), UNKNOWN)
    assert zipped({"__init__.pyc": ""}) == zipped({"__init__.py": "", "api/fit.pyc": ""}) == UNKNOWN


def test_a_jax_without_what_is_private_or_experimental_costs_only_time(folder, monkeypatch):
    lower = jax.stages.Traced.lower

    def public_only(*arguments, **options):
        return SimpleNamespace(compile=lower(*arguments, **options).compile)

    monkeypatch.setattr(jax.stages.Traced, "lower", public_only)
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    assert in_a_new_process(np.ones(1)) == [2]
    assert not list(folder.iterdir())


def test_an_option_that_xla_lacks_is_left_out_whatever_the_version(monkeypatch):
    monkeypatch.setattr(jax, "__version__", "0.12.9")
    assert not programs._are_known(("xla_cpu_an_option_that_was_dropped", True))
    assert not programs._are_known(("xla_cpu_experimental_ynn_fusion_type", "A_VALUE_THAT_WAS_DROPPED"))
    assert programs._are_known(("xla_backend_optimization_level", 0))
    monkeypatch.setattr(programs, "_are_known", lambda *options: not any("ynn" in name for name, _ in options))
    assert programs.compiler_options("cpu", quick=True) == {"xla_backend_optimization_level": 0}
