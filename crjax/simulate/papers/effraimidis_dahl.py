"""Effraimidis and Dahl (2013), Figure 1, read off at four times."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.core.curves.intervals import Curves
from crjax.core.sample import Sample
from crjax.core.status import first_failure
from crjax.estimators import additive, kernel
from crjax.simulate.designs.published import effraimidis_dahl
from crjax.simulate.measures import Measure, quantile
from crjax.simulate.papers.reproduction import Cell, Runner, Table, cells

_PROFILES = np.array([[0.5, 0], [0.5, 1]])
_KERNEL: dict[str, Any] = {"method": "ipw", "levels": (0, 2)}
_PILOTS = 9  # the samples in which the bandwidths are cross-validated
_TIMES = np.array([0.25, 0.5, 0.75, 1])
_PERCENTILES = {"median": 0.5, "2.5th": 0.025, "97.5th": 0.975}


def _first_cause(curves: list[Curves]) -> dict[str, Array]:
    """The first cause's curve for each profile, as one estimate of the shape (profiles, times)."""
    status = first_failure(*(curve.status for curve in curves))
    return {"coef": jnp.stack([curve.estimate[:, 0] for curve in curves]), "status": status}


def _cross_validated(sample: Sample) -> dict[str, Array]:
    """The bandwidths that cross-validation chooses, as a study's estimate."""
    fit = kernel.fit(sample, **_KERNEL)
    return {"coef": fit.diagnostics["bandwidth"], "status": fit.status}


def _kernel(bandwidth: np.ndarray, sample: Sample) -> dict[str, Array]:
    return _first_cause(
        [kernel.curves(sample, z, _TIMES, bandwidth=jnp.asarray(bandwidth), **_KERNEL) for z in _PROFILES]
    )


def _additive(sample: Sample) -> dict[str, Array]:
    def without_time(sample: Sample) -> Array:
        return jnp.column_stack([jnp.ones_like(sample.time), sample.covariates])

    curves = partial(additive.curves, sample, times=_TIMES, method="ipw", missing_model=without_time)
    return _first_cause([curves(z) for z in _PROFILES])


def _figure(run: Runner) -> Iterator[Cell]:
    for panels, censoring in (("ab", 0.15), ("cd", 0.4)):
        design = effraimidis_dahl(n=2000, censoring=censoring)
        # Cross-validation costs a hundred times more than a curve, so it is not repeated in every sample.
        pilots = replace(run, replicates=min(_PILOTS, run.replicates))
        cross_validated = pilots(
            f"censoring={censoring}", design, {"cv": _cross_validated}, truth={"cv": [np.nan] * 2}
        )["cv"]
        bandwidth = np.nanmedian(cross_validated.estimate[:, 0], axis=0)
        estimators: dict[str, Any] = {"kernel": partial(_kernel, bandwidth), "additive": _additive}
        truth = np.stack([design.curves(z, _TIMES)[:, 0] for z in _PROFILES])
        results = run(f"censoring={censoring}", design, estimators, truth=dict.fromkeys(estimators, truth))
        for (profile, panel), (name, result) in product(enumerate(panels), results.items()):
            measures = {"truth": Measure(truth, 0 * truth)}
            measures |= {label: quantile(result.estimate, share) for label, share in _PERCENTILES.items()}
            for column, time in enumerate(_TIMES.tolist()):
                yield from cells((panel, name, time), measures, (profile, column))


FIGURE_1 = Table(
    "Effraimidis and Dahl (2013), Figure 1: incidence of cause 1",
    499,
    ("panel", "estimator", "time"),
    _figure,
    "n = 2000. Panels a and b have 15% censored, c and d 40%; a and c are at z = (0.5, 0), b and d at (0.5, 1). The "
    "columns are the median and the 2.5th and 97.5th percentiles of the estimates. Both estimators use ipw; the kernel "
    f"is local constant, with the median of the bandwidths cross-validated in the first {_PILOTS} samples. The figure "
    "prints no numbers, so the truth stands beside ours.",
)
