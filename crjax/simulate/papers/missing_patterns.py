"""The methods for masked sets and for second stages, with right and wrong working models. No paper prints this."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.core.inputs import as_candidates
from crjax.core.sample import Sample
from crjax.estimators import cox, parametric
from crjax.simulate.designs.masked_sets import nested_sets, second_stage
from crjax.simulate.measures import EstimatorResults, mean
from crjax.simulate.papers.reproduction import Cell, Runner, Table


def _constant(sample: Sample) -> Array:
    """The design of a working model that has only an intercept."""
    return jnp.ones_like(sample.time)


def _overwritten(sample: Sample) -> Any:
    """The fit with resolved causes in place of their sets, as if they had been known from the start."""
    resolved = as_candidates(sample.resolved, sample.n_causes)
    candidates = jnp.where(resolved.any(axis=1)[:, None], resolved, sample.candidates)
    return cox.fit(replace(sample, candidates=candidates, resolved=None), method="masked")


_NESTED = partial(cox.fit, method="dr", sets=[(2, 3)])
_WEIBULL = partial(parametric.fit, family="weibull")
ESTIMATORS: dict[str, dict[str, Any]] = {
    "nested sets": {
        "cox masked": partial(cox.fit, method="masked"),
        "cox impute": partial(cox.fit, method="impute"),
        "cox impute, h wrong": partial(cox.fit, method="impute", cause_model=_constant),
        "cox dr": _NESTED,
        "cox dr, pi wrong": partial(_NESTED, missing_model=_constant),
        "cox dr, h wrong": partial(_NESTED, cause_model=_constant),
    },
    "second stage": {
        **{f"cox {method}": partial(cox.fit, method=method) for method in ("dr", "ipw", "impute")},
        "weibull dr": partial(_WEIBULL, method="dr"),
        "cox overwritten": _overwritten,
    },
}


def extremes(row: tuple[Any, ...], result: EstimatorResults) -> Iterator[Cell]:
    """The largest bias among the coefficients that have a truth, and their least and most coverage."""
    bias = mean(result.error)
    cover = mean(100 * result.covers(result.truth, 0.95))
    figures = {
        "largest bias": (bias, np.nanargmax(np.abs(bias.value))),
        "least cover %": (cover, np.nanargmin(cover.value)),
        "most cover %": (cover, np.nanargmax(cover.value)),
    }
    for name, ((value, mcse), index) in figures.items():
        yield Cell(row, name, float(value.flat[index]), float(mcse.flat[index]), "")


def _cells(run: Runner) -> Iterator[Cell]:
    for label, design in (("nested sets", nested_sets()), ("second stage", second_stage())):
        estimators = {f"{label}: {name}": estimator for name, estimator in ESTIMATORS[label].items()}
        for name, result in zip(ESTIMATORS[label], run(label, design, estimators).values(), strict=True):
            yield from extremes((label, name), result)


TABLE = Table(
    "Masked sets and second stages",
    1000,
    ("design", "estimator"),
    _cells,
    "The extremes among six log hazard ratios of size 0.5, with 95% intervals; n = 1500. In both designs masking "
    "depends on the covariates, and before the second stage on the true cause too. pi is the model for how finely a "
    "cause is reported, and h the model for the cause; a wrong one is a constant. 'masked', 'impute' with h wrong, and "
    "overwriting sets with their resolved causes are expected to fail. No paper prints this table.",
)
