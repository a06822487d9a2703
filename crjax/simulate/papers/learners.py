"""Cox `dr` where both logistic working models miss, and with boosted trees in their place. No paper prints this."""

from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.core.sample import Sample
from crjax.estimators import cox
from crjax.results.samples import cross_fitted_options
from crjax.simulate.designs.design import Design
from crjax.simulate.papers.missing_patterns import extremes
from crjax.simulate.papers.reproduction import Cell, Runner, Table
from crjax.simulate.runner.estimators import numpy_estimator
from crjax.tables import Learner, Outcome, prepare
from crjax.tables.cross_fitting import cross_fitted

_RATES = np.array([0.5, 0.5])
_EFFECTS = np.array([[0.5, -0.5], [-0.5, 0.5]])


def design(n: int = 3000) -> Design:
    """Two exponential causes, and a marker at each failure that bears on both the cause and its being known.

    For cause 1 the marker is far from 0, on either side. Such failures' causes are lost more often, most of all where
    z2 is 1.
    """

    def draw(key: Array) -> Sample:
        for_marker, for_rest = jax.random.split(key)
        for_z1, for_z2, for_time, for_censoring, for_cause, for_side, for_known = jax.random.uniform(for_rest, (7, n))
        z = jnp.column_stack([2 * for_z1 - 1, for_z2 < 0.5])
        hazards = _RATES * jnp.exp(z @ _EFFECTS.T)
        failure = -jnp.log1p(-for_time) / hazards.sum(axis=1)
        censoring = 3 * for_censoring
        is_first = for_cause * hazards.sum(axis=1) < hazards[:, 0]
        marker = jax.random.normal(for_marker, (n,)) * 0.7 + is_first * jnp.where(for_side < 0.5, -1.5, 1.5)
        known = for_known < 0.9 - (0.2 + 0.4 * z[:, 1]) * jax.nn.sigmoid(4 * (jnp.abs(marker) - 1))
        cause = jnp.where(known, 2 - is_first, -1) * (failure <= censoring)
        return Sample.from_arrays(jnp.minimum(failure, censoring), cause, z, n_causes=2, auxiliary=marker)

    return Design(draw, _EFFECTS)


def _main_effects(sample: Any) -> Any:
    return jnp.column_stack([jnp.ones_like(sample.time), sample.time, sample.covariates, sample.auxiliary])


def logistic(sample: Sample) -> Any:
    """The fit whose two working models are logistic in time, the covariates and the marker."""
    return cox.fit(sample, missing_model=_main_effects, cause_model=_main_effects)


def boosted(sample: Any) -> Any:
    """The fit whose two working models are boosted trees in time, the covariates and the marker.

    The trees are cross-fitted as they are for a table, with the sample's rows taken in their sorted order.
    """
    from sklearn.ensemble import HistGradientBoostingClassifier

    cause = np.where(sample.candidates.all(axis=1), -1, sample.candidates @ [1, 2])
    columns = {"time": sample.time, "z1": sample.covariates[:, 0], "z2": sample.covariates[:, 1]}
    columns["marker"] = sample.auxiliary[:, 0]
    trees = HistGradientBoostingClassifier(max_iter=40, max_depth=3, min_samples_leaf=40)
    learners: Any = dict.fromkeys(("missing_model", "cause_model"), Learner(trees, list(columns), progress=False))
    data = prepare(columns | {"cause": cause}, Outcome("time", "cause", unknown=-1), None, **learners)
    in_order = Sample.from_arrays(sample.time, cause, sample.covariates, n_causes=2)
    return cox.fit(in_order, **cross_fitted_options(cross_fitted(data, 0), len(cause)))


def _cells(run: Runner) -> Iterator[Cell]:
    estimators: dict[str, Any] = {"logistic": logistic}
    if find_spec("sklearn") is not None:
        estimators["boosted trees"] = numpy_estimator(boosted)
    for name, result in run("learners", design(), estimators).items():
        yield from extremes((name,), result)


TABLE = Table(
    "Learned working models",
    500,
    ("working models",),
    _cells,
    "The extremes among four log hazard ratios of size 0.5, by Cox 'dr', with 95% intervals; n = 3000. A marker's "
    "distance from 0 predicts both the cause and whether it is known, so logistic models with main effects are "
    "expected to fail. The trees are scikit-learn's HistGradientBoostingClassifier, with 40 of depth 3 and leaves of "
    "40, cross-fitted in 5 folds. Their line is left out unless scikit-learn is installed. No paper prints this table.",
)
