"""Lu and Liang (2008), Tables 1 and 2; and, on their design, double robustness and the coverage of bands."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.core.sample import Sample
from crjax.estimators import additive
from crjax.simulate.designs.published import lu_liang
from crjax.simulate.measures import EstimatorResults, Measure, mean, sd
from crjax.simulate.papers.reproduction import Cell, Runner, Table, cells, figures

# For each estimator: the bias, SD, mean standard error and coverage, for β₁ and then for β₂.
_TABLE_1 = """
CC    0.131 0.416 0.391 94.8   0.575 0.285 0.274 41.6
IPW1 -0.005 0.657 0.610 94.2  -0.011 0.396 0.399 95.6
IPW2  0.179 0.447 0.484 96.4   0.525 0.306 0.286 51.4
DR1   0.002 0.539 0.513 94.4  -0.016 0.331 0.321 94.8
DR2   0.007 0.523 0.485 93.4  -0.014 0.328 0.309 93.0
DR3   0.133 0.447 0.425 93.8   0.147 0.268 0.256 89.4
DR4   0.069 0.466 0.438 93.6   0.018 0.314 0.293 93.2
"""
_TABLE_2 = """
CC    0.162 0.415 0.417 95.6   0.763 0.276 0.264 20.4
IPW1  0.100 0.689 0.715 96.4   0.009 0.428 0.471 95.6
IPW2  0.444 0.534 0.573 91.6   0.659 0.363 0.332 46.8
DR1   0.040 0.585 0.592 96.2  -0.027 0.389 0.365 95.2
DR2   0.051 0.586 0.580 94.8  -0.021 0.394 0.357 93.8
DR3   0.121 0.513 0.511 94.2   0.064 0.333 0.308 93.0
DR4   0.099 0.523 0.526 95.4   0.005 0.377 0.342 93.8
"""


def _constant(sample: Sample) -> Array:
    """The design of a working model that has only an intercept."""
    return jnp.ones_like(sample.time)


def _right_causes(sample: Sample) -> Array:
    """The design of the right model for the cause, as the log odds of cause 1 are log(1.3 + z₁ − z₂) + 1 − t."""
    z1, z2 = sample.covariates.T
    return jnp.column_stack([_constant(sample), sample.time, jnp.log(1.3 + z1 - z2)])


def _measures(result: EstimatorResults) -> dict[str, Measure]:
    covers = 100 * result.covers(result.truth, 0.95)
    return {"bias": mean(result.error), "sd": sd(result.estimate), "se": mean(result.se), "cover %": mean(covers)}


def _coefficients(censoring: float, printed: str, run: Runner) -> Iterator[Cell]:
    """The cells of Table 1 or 2."""
    ipw = partial(additive.fit, method="ipw")
    dr = partial(additive.fit, method="dr")
    estimators = {
        "CC": partial(additive.fit, method="cc", variance="model"),
        "IPW1": ipw,
        "IPW2": partial(ipw, missing_model=_constant),
        "DR1": partial(dr, cause_model=_constant),
        "DR2": dr,
        "DR3": partial(dr, missing_model=_constant, cause_model=_constant),
        "DR4": partial(dr, missing_model=_constant),
    }
    results = run(f"censoring={censoring}", lu_liang(n=200, censoring=censoring), estimators)
    for term in range(2):
        for (name,), line in figures(printed, 1).items():
            yield from cells((f"beta{term + 1}", name), _measures(results[name]), (0, term), line[4 * term :][:4])


def _double_robustness(run: Runner) -> Iterator[Cell]:
    """The cells for `ipw` and `dr`, with each working model right or wrong."""
    missing_models = {"right": None, "wrong": _constant}
    cause_models = {"right": _right_causes, "wrong": _constant}
    options: dict[tuple[str, ...], Any] = {
        ("ipw", pi, "-"): {"missing_model": missing_models[pi]} for pi in missing_models
    }
    options |= {
        ("dr", pi, h): {"missing_model": missing_models[pi], "cause_model": cause_models[h]}
        for pi in missing_models
        for h in cause_models
    }
    estimators = {" ".join(row): partial(additive.fit, method=row[0], **models) for row, models in options.items()}
    results = run("n=2000", lu_liang(n=2000), estimators)
    for term in range(2):
        for row in options:
            yield from cells((f"beta{term + 1}", *row), _measures(results[" ".join(row)]), (0, term))


def _bands(run: Runner) -> Iterator[Cell]:
    """The coverage of bands, beside that of pointwise intervals over the same times."""
    design = lu_liang(n=500)
    profile = [0.5, 0]
    times = np.linspace(0.005, 1.5, 300)
    kinds = ("cumulative_hazard", "incidence")
    curves = partial(additive.curves, profile=profile, times=times, method="dr", band=True)
    truth = {kind: design.curves(profile, times, kind=kind) for kind in kinds}
    results = run("n=500", design, {kind: partial(curves, kind=kind) for kind in kinds}, truth=truth, times=times)
    for kind, result in results.items():
        in_band = result.band_covers()
        pointwise = np.where(np.isnan(in_band), np.nan, result.covers(result.truth, 0.95))
        measures = {
            "band %": mean(100 * np.fmin.reduce(in_band, axis=2)),
            "pointwise, at each time %": mean(100 * mean(np.moveaxis(pointwise, 2, 0)).value),
            "pointwise, at all times %": mean(100 * np.fmin.reduce(pointwise, axis=2)),
        }
        for cause in range(2):
            yield from cells((kind, cause + 1), measures, cause)


_MODELS = (
    "Cause 1, n = 200. The model for a cause being known is logistic in IPW1, DR1 and DR2, and constant in the others. "
    "The model for the cause is logistic in DR2 and DR4, and constant in DR1 and DR3. "
    "CC has Lin and Ying's model-based errors, and the others robust ones."
)
TABLE_1 = Table(
    "Lu and Liang (2008), Table 1: 15% censored",
    500,
    ("term", "estimator"),
    partial(_coefficients, 0.15, _TABLE_1),
    _MODELS,
)
TABLE_2 = Table(
    "Lu and Liang (2008), Table 2: 40% censored",
    500,
    ("term", "estimator"),
    partial(_coefficients, 0.4, _TABLE_2),
    _MODELS,
)
DOUBLE_ROBUSTNESS = Table(
    "Double robustness, on Lu and Liang's design",
    2000,
    ("term", "method", "pi", "h"),
    _double_robustness,
    "Cause 1, n = 2000, 15% censored. pi is the model for a cause being known, and h the model for the cause. "
    "A wrong model is a constant. No paper prints this table.",
)
BANDS = Table(
    "Coverage of 95% simultaneous bands, on Lu and Liang's design",
    1000,
    ("curve", "cause"),
    _bands,
    "Additive dr at z = (0.5, 0), n = 500, 15% censored. Limits are checked every 0.005 in time, over each sample's "
    "default range: the 10th to the 90th percentile of its failure times. No paper prints this table.",
)
