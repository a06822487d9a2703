import os

import jax
import numpy as np
import pytest

from crjax.runtime.disk_cache import default_folder, load_or_compile


def test_a_stored_program_is_not_traced_again_unless_it_differs_or_is_damaged(tmp_path):
    traces = []

    def run(values):
        @jax.jit
        def double(values):
            traces.append(values.shape)
            return {"twice": 2 * values}

        return load_or_compile(tmp_path, double, (values,))(values)["twice"].tolist()

    assert (run(np.ones(2)), run(np.arange(2.0)), traces) == ([2, 2], [0, 2], [(2,)])
    (stored,) = tmp_path.iterdir()
    stored.write_bytes(stored.read_bytes()[:-1])
    assert (run(np.ones(2)), run(np.ones(3)), traces) == ([2, 2], [2, 2, 2], [(2,), (2,), (3,)])


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_the_folder_is_private_or_not_used(tmp_path, monkeypatch):
    assert default_folder() is None
    monkeypatch.setenv("CRJAX_CACHE", str(tmp_path / "cache"))
    assert default_folder() == tmp_path / "cache"
    (tmp_path / "cache").chmod(0o777)
    assert default_folder() is None
