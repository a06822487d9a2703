"""Settings for the tests and the doctests."""

import os
from importlib.metadata import version
from tempfile import TemporaryDirectory

import jax
import pytest

from crjax.runtime.programs import make_room

# Tests are small, so compiling takes nearly all their time, and unoptimised code compiles four times faster.
_QUICK = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK)
if "CRJAX_TEST_CACHE" not in os.environ:  # workers inherit it, and the user's own cache is left alone
    _CACHE = TemporaryDirectory(prefix="crjax-tests-")
    os.environ["CRJAX_TEST_CACHE"] = _CACHE.name
os.environ["CRJAX_CACHE"] = os.environ["CRJAX_TEST_CACHE"]
jax.config.update("jax_enable_x64", True)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """Apply the marks for further cases. Docstrings' examples and `long` tests are slow too."""
    seen = set()
    for item in items:
        test = item.nodeid.partition("[")[0]
        for mark in ("slow", "long"):
            if test in seen and item.get_closest_marker(f"{mark}_after_first"):
                item.add_marker(mark)
        if isinstance(item, pytest.DoctestItem) or item.get_closest_marker("long"):
            item.add_marker("slow")
        seen.add(test)


@pytest.fixture(autouse=True)
def _room_to_compile() -> None:
    """Tests compile under jax.jit too, where crjax does not see it."""
    make_room()
