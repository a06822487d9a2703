"""Every estimator, drawing included, lowers for CUDA with no call back to the host. That needs no GPU."""

import re

import jax
import numpy as np
import pytest

import crjax
from crjax.simulate import designs

MODULES = {name: getattr(crjax.estimators, name) for name in crjax.estimators.__all__}


@pytest.mark.parametrize("name", MODULES)
def test_lowers_for_cuda(name, monkeypatch):
    # Take the branches that a GPU takes, at a size that no other test has traced or will.
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    module, draw = MODULES[name], designs.lu_liang(n=37).draw
    options = [{"method": method} for method in getattr(module, "METHODS", ())] or [{}]

    def replicate(key):
        sample = draw(key)
        fits = [module.fit(sample, **each) for each in options]
        profile = None if name == "nonparametric" else np.array([0.5, 0])
        return jax.tree.leaves([fits, module.curves(sample, profile, [0.5], band=True, **options[-1])])

    keys = jax.random.split(jax.random.key(0), 2)
    text = jax.export.export(jax.jit(jax.vmap(replicate)), platforms=["cuda"])(keys).mlir_module()
    assert "stablehlo.sort" in text
    assert not re.search(r"callback|lapack|stablehlo\.(send|recv|infeed|outfeed)", re.sub(r"#loc.*", "", text))
