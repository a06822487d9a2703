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
if "PYTEST_XDIST_WORKER" not in os.environ:  # workers share the first process's cache, and leave the user's alone
    _CACHE = TemporaryDirectory(prefix="crjax-tests-")
    os.environ["CRJAX_CACHE"] = _CACHE.name
jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def _room_to_compile() -> None:
    """Tests compile under jax.jit too, where crjax does not see it."""
    make_room()
