"""Every estimator, drawing included, lowers for CUDA with no call back to the host. That needs no GPU."""

import re

import jax
import numpy as np
import pytest

import crjax
from crjax.simulate import designs

MODULES = {name: getattr(crjax.estimators, name) for name in crjax.api.models.__all__}


def full_precision(text):
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    return bool(products) and all("precision = [HIGHEST, HIGHEST]" in product for product in products)


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("name", MODULES)
def test_lowers_for_cuda(name):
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
    assert full_precision(text)
    assert not re.search(r"callback|lapack|stablehlo\.(send|recv|infeed|outfeed)", re.sub(r"#loc.*", "", text))


@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
def test_derivatives_in_float32_keep_full_precision_under_any_settings(differentiate):
    def error(z):
        sample = crjax.Sample.from_arrays(np.arange(13, dtype="f4"), np.arange(13) % 3, z, n_causes=2)
        return crjax.estimators.cox.fit(sample, method="cc").se[0, 0]

    with (
        jax.enable_x64(False),
        jax.default_matmul_precision("tensorfloat32"),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        text = jax.export.export(jax.jit(differentiate(error)), platforms=["cuda"])(np.ones(13, "f4")).mlir_module()
    assert full_precision(text)
