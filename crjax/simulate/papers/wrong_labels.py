"""Fits to labels of which a fifth are wrong, with each way of allowing for that. No paper prints this."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from crjax.core.attribution.misclassification import Misclassification
from crjax.core.sample import Sample
from crjax.estimators import additive, cox, parametric
from crjax.simulate.designs.mislabelled import misclassification, wrong_labels
from crjax.simulate.papers.missing_patterns import extremes
from crjax.simulate.papers.reproduction import Cell, Runner, Table

_WRONG = 0.2  # the share of the labels that is wrong
_VALIDATED = 150  # failures of each cause in the validation study

# Each model's hazards, and its fit.
MODELS: dict[str, tuple[str, Callable[..., Any]]] = {
    "cox": ("proportional", cox.fit),
    "additive": ("additive", additive.fit),
    "weibull": ("proportional", partial(parametric.fit, family="weibull")),
}


def _validation_study(key: Array) -> Array:
    """The counts of a simulated validation study, with a row for each true cause and a column for each reported one."""
    reported = jax.random.categorical(key, jnp.log(misclassification(_WRONG).values[0]), shape=(_VALIDATED, 3))
    return (reported[:, :, None] == jnp.arange(3)).sum(axis=0)


def _estimated(fit: Callable[..., Any], sample: Sample, key: Array) -> Any:
    """The fit that allows for the sampling error of a validation study's misclassification."""
    return fit(sample, misclassification=Misclassification.from_counts(_validation_study(key)))


def _taken_as_known(fit: Callable[..., Any], sample: Sample, key: Array) -> Any:
    """The fit that takes a validation study's misclassification as exact."""
    return fit(sample, misclassification=Misclassification.known(_validation_study(key) / _VALIDATED))


def estimators(fit: Callable[..., Any]) -> dict[str, Callable[..., Any]]:
    """Each way for one model's `fit` to treat wrong labels, for samples in which nothing is verified."""
    return {
        "ignored": fit,
        "known": partial(fit, misclassification=misclassification(_WRONG)),
        "estimated": partial(_estimated, fit),
        "estimated, taken as known": partial(_taken_as_known, fit),
    }


def _cells(run: Runner) -> Iterator[Cell]:
    for model, (hazards, fit) in MODELS.items():
        for verified, fits in ((False, estimators(fit)), (True, {"verified": fit})):
            design = wrong_labels(wrong=_WRONG, hazards=hazards, verified=verified)
            for name, result in run(model + ", verified" * verified, design, fits).items():
                yield from extremes((model, name), result)


TABLE = Table(
    "Wrong labels",
    1000,
    ("model", "labels"),
    _cells,
    "The extremes among six effects, with 95% intervals: log hazard ratios of size 0.5, or hazard differences of 0.1 "
    "to 0.3. n = 3000, a fifth of the labels are wrong, and about a third unknown. An estimated misclassification has "
    f"{_VALIDATED} failures of each cause, drawn anew for each replicate. About a third of the failures are verified. "
    "The method is 'dr', but for the Weibull model without verified causes, which is fitted by likelihood. Ignoring "
    "the mistakes, and taking an estimate as known, are expected to fail. No paper prints this table.",
)
