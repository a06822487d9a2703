"""What is compiled: each model's methods and kinds of variance, and what else has code of its own."""

from collections.abc import Callable
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import crjax
from crjax.core.curves import fleets
from crjax.core.estimates import Variance
from crjax.core.influence import Statistic
from crjax.runtime.route import Route
from crjax.runtime.solved import Solved
from crjax.simulate import designs

TIMES = np.linspace(0.1, 1, 10)
MODELS = {name: getattr(crjax.estimators, name) for name in crjax.api.models.__all__}
METHODS = {name: getattr(module, "METHODS", (None,)) for name, module in MODELS.items()}
METHODS["parametric"] = ("likelihood", "dr", "ipw", "impute")

# The kinds of variance besides a model's default. Some have a model-based one, which needs a likelihood.
_FURTHER_VARIANCES = ("jackknife", "bootstrap", "small_sample")
VARIANCES = dict.fromkeys(("additive", "cox"), ("model", *_FURTHER_VARIANCES))
VARIANCES |= dict.fromkeys(("cox_shared_baseline", "parametric"), ("robust", *_FURTHER_VARIANCES))
VARIANCES["cox_shared_effect"] = ("jackknife", "model", "bootstrap", "small_sample")


class Case(NamedTuple):
    draw: Callable  # from n and a key to a sample
    results: Callable  # from a sample to arrays


def unknown_causes(n, key):
    return designs.lu_liang(n=n).draw(key)


def masked_sets(n, key):
    return designs.masked_model_2(n=n).draw(key)


def rebuilt(columns):
    """`unknown_causes`, with other arguments of `Sample.from_arrays`."""

    def draw(n, key):
        sample = unknown_causes(n, key)
        given = {"time": sample.time, "cause": sample.candidates, "covariates": sample.covariates, "n_causes": 2}
        return crjax.Sample.from_arrays(**given | columns(sample))

    return draw


def fit_and_curve(model, curve=None, **options):
    def results(sample):
        fit = MODELS[model].fit(sample, **options)
        profile = None if model == "nonparametric" else np.full(sample.covariates.shape[1], 0.5)
        found = MODELS[model].curves(sample, profile, TIMES, band=True, **options, **curve or {})
        return fit.coef, fit.se, fit.status, found.estimate, found.lower, found.upper, found.band_lower

    return results


def _models():
    """Each method once, and with it in turn each kind of variance. `dr`, or a likelihood, has the default variance."""
    for model, methods in METHODS.items():
        usual = "dr" if "dr" in methods and model != "parametric" else methods[0]
        others = [method for method in methods if method != usual] or [usual]
        pairs = zip_longest(others, VARIANCES.get(model, _FURTHER_VARIANCES))
        for method, variance in [(usual, None), *pairs]:
            options = {"method": method or usual, "variance": variance}
            options = {name: value for name, value in options.items() if value is not None}
            draw = masked_sets if options.get("method") in ("masked", "gls", "likelihood", None) else unknown_causes
            fixed = (
                {"bandwidth": [3.0] if draw is masked_sets else [0.3, 0.5]} if model == "kernel" and variance else {}
            )
            yield " ".join([model, *options.values()]), Case(draw, fit_and_curve(model, **options, **fixed))


def _survey(sample):
    codes = {"strata": sample.order % 3, "n_strata": 3, "cluster": sample.order // 5}
    return codes | {"entry": sample.time * sample.covariates[:, 0] / 2, "weights": 1 + sample.covariates[:, 1]}


def _inspections(sample):
    return {"after": jnp.where(sample.failed & (sample.order % 2 == 0), sample.time / 2, jnp.nan)}


def _many_profiles(sample):
    return crjax.estimators.cox.predict(sample, np.eye(2), sample.covariates[:1000], TIMES)


def _lives(sample):
    return crjax.estimators.parametric.lives(sample, np.full(2, 0.5)).lower


def _scores(sample):
    risks = jax.nn.sigmoid(sample.covariates[:, None] - TIMES[:3, None])
    found = [function(sample, risks, TIMES[:3]) for function in (crjax.estimators.brier, crjax.estimators.auc)]
    return [(one.coef, one.se) for one in found]


def _forecast(model):
    """The programs behind a table's forecast, for a block of 100 units."""

    def results(sample):
        solved = Solved.of(MODELS[model].build(sample), sample)
        block = fleets.Block(
            sample.covariates[None, :100].mT, 0, sample.time[:100], sample.time[:100] + 0.5, jnp.ones(100)
        )
        fleet = fleets.Fleet(jax.tree.map(lambda values: jnp.asarray(values)[None], block))
        found = Route(solved, Variance()).influence(Statistic.by(fleets.expected, fleet))
        return solved.run(fleets.chances, fleet), (found.by_unit**2).sum(axis=-1)

    return results


_COUNTED = crjax.Misclassification.from_counts(110 * np.eye(3) + 15)


def _wrong_labels(n, key, **options):
    return designs.wrong_labels(n=n, **options).draw(key)


def _learned(sample):
    chances = jax.nn.sigmoid(sample.covariates[:, 0])
    return fit_and_curve("cox", missing_model=chances, cause_model=jnp.column_stack([chances, 1 - chances]))(sample)


def _gradient(sample):
    return jax.grad(partial(crjax.estimators.cox.log_likelihood, sample))(jnp.eye(2))


CASES = dict(_models()) | {
    "additive dr bootstrap": Case(unknown_causes, fit_and_curve("additive", method="dr", variance="bootstrap")),
    "cox efron": Case(
        rebuilt(lambda sample: {"time": jnp.ceil(20 * sample.time) / 20}), fit_and_curve("cox", ties="efron")
    ),
    "cox survey": Case(rebuilt(_survey), fit_and_curve("cox", {"stratum": 1})),
    "cox nested": Case(
        lambda n, key: designs.nested_sets(n=n).draw(key), fit_and_curve("cox", method="dr", sets=[(2, 3)])
    ),
    "cox resolved": Case(lambda n, key: designs.second_stage(n=n).draw(key), fit_and_curve("cox")),
    "cox mistakes": Case(_wrong_labels, fit_and_curve("cox", misclassification=_COUNTED)),
    "parametric mistakes": Case(_wrong_labels, fit_and_curve("parametric", misclassification=_COUNTED)),
    "cox verified": Case(partial(_wrong_labels, verified=True), fit_and_curve("cox")),
    "cox learned": Case(unknown_causes, _learned),
    "cox hazard": Case(unknown_causes, fit_and_curve("cox", {"kind": "hazard", "bandwidth": 0.2})),
    "cox profiles": Case(unknown_causes, _many_profiles),
    "cox gradient": Case(unknown_causes, _gradient),
    "cox without": Case(unknown_causes, fit_and_curve("cox", {"without": [2], "given": 0.05})),
    "additive forecast": Case(unknown_causes, _forecast("additive")),
    "parametric forecast": Case(unknown_causes, _forecast("parametric")),
    "scores": Case(unknown_causes, _scores),
    "additive isotonic": Case(unknown_causes, fit_and_curve("additive", {"kind": "time_lost", "monotone": "isotonic"})),
    "parametric inspections": Case(rebuilt(_inspections), fit_and_curve("parametric")),
    "parametric lives": Case(unknown_causes, _lives),
    "parametric lognormal": Case(unknown_causes, fit_and_curve("parametric", family="lognormal")),
}
