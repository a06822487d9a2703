"""Settings for the tests and the doctests."""

import gc
import os
from importlib.metadata import version
from pathlib import Path

import jax
import pytest

# Tests are small, so compiling takes nearly all their time, and unoptimised code compiles four times faster.
_QUICK = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK)
os.environ["CRJAX_CACHE"] = ""  # leave the user's cache of compiled programs alone
jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def _room_to_compile() -> None:
    """Each compiled program holds hundreds of memory mappings, and XLA crashes when Linux's 65,530 run out."""
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
