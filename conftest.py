"""Settings for the tests and the doctests."""

import os
from importlib.metadata import version

import jax

# Tests are small, so compiling takes nearly all their time, and unoptimised code compiles four times faster.
_QUICK = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK)
os.environ["CRJAX_CACHE"] = ""  # leave the user's cache of compiled programs alone
jax.config.update("jax_enable_x64", True)
