"""The working models on view: their formulas, their coefficients, and a check of each against the data."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from crjax.core.arrays import cumulate, divide
from crjax.core.attribution.base import Modelled
from crjax.core.attribution.cause_model import CauseModel
from crjax.core.attribution.logistic import standardisation
from crjax.core.attribution.sets import reports
from crjax.core.attribution.working_designs import MOST_STRATA_TERMS, default_design
from crjax.core.errors import DataError
from crjax.core.estimates import Variance, check_seed
from crjax.core.model import Model, OfVariables, Solution, Variables, is_small
from crjax.core.sample import Sample, head_counts
from crjax.core.variance import multiplier_draws, unit_sums
from crjax.estimators.methods import working_models as models_of
from crjax.results import wald
from crjax.results.analysis import Analysis
from crjax.results.masked_sets import attribution_in, groups_of, set_name
from crjax.results.pooling import rubin
from crjax.runtime.padding import attributions_in
from crjax.tables.cross_fitting import learners_of

_DRAWS, _STEPS = 1000, 32  # of a cumulative residual process
_COLLAPSED = 2 / 3  # of the model-based variance, below which the sandwich has too few residuals to go by
_SEPARATED = 1e9  # a standardised coefficient's variance, for one row, once its likelihood has no curvature left


def _attribution(analysis: Analysis) -> Any:
    return next((part for part in attributions_in(analysis.solved.model) if isinstance(part, Modelled)), None)


def _terms(analysis: Analysis, name: str) -> list[str | None]:
    """Of a working model, after its intercept. None is a column of padding."""
    given = analysis.data.misclassification
    if given is None or not given.groups or learners_of(analysis.data):
        return _own_terms(analysis, name)
    return [*(f"{given.by}[{group}]" for group in given.groups[1:]), *_own_terms(analysis, name)]


def _own_terms(analysis: Analysis, name: str) -> list[str | None]:
    """Those besides any for the groups of a misclassification."""
    data = analysis.data
    if name in data.working_terms:
        return list(data.working_terms[name])
    if max(data.levels, default=0) > 2:  # codes, which the working models take as categories
        levels = zip(data.terms, data.levels, strict=True)
        return [str(data.outcome.time), *(f"{t}[{i}]" if n else t for t, n in levels for i in range(1, n or 2))]
    strata = data.strata_labels[1:] if len(data.strata_labels) <= MOST_STRATA_TERMS else ()
    return [*_covariates(analysis), *(f"stratum[{label}]" for label in strata)]


def _covariates(analysis: Analysis) -> list[str | None]:
    data, padded = analysis.data, analysis.solved.sample.covariates.shape[1]
    return [str(data.outcome.time), *data.terms, *[None] * (padded - len(data.terms))]


def terms_of_each(analysis: Analysis) -> dict[str, list[str]]:
    """Those of each working model that was fitted."""
    names = [] if _attribution(analysis) is None else models_of(analysis.method)
    return {name: list(filter(None, _terms(analysis, name))) for name in names}


def _regressions(attribution: Any, sample: Sample, state: Any, weights: Array) -> list[tuple[str, Any]]:
    missing, cause = attribution.working_models(sample, state, weights)
    return [*(("missing", model) for model in missing), *([] if cause is None else [("cause", cause)])]


def _fitted(model: Model, sample: Sample, state: Any, group: Any) -> list[dict[str, Array]]:
    """Each regression's coefficients, with what is needed to put them in the table's units."""
    attribution, sample, state = attribution_in(model, sample, state, group)
    levels = sample.failed[None] if sample.resolved is None else reports(sample, attribution.sets)[0]

    def one(kind: str, model: Any) -> dict[str, Array]:
        design = getattr(attribution, f"{kind}_design")
        design = default_design(sample) if design is None else design
        centre, scale, _ = standardisation(design, jnp.where(levels.any(axis=0), sample.weights, 0))
        classes = model.within if isinstance(model, CauseModel) else model.targets > 0
        heads = jnp.where(classes.any(axis=0), head_counts(sample), 0).sum()
        found = {"coef": model.coef, "inverse": model.inverse, "classes": levels @ classes.T}
        return found | {"centre": centre, "scale": scale, "heads": heads}

    return [one(*pair) for pair in _regressions(attribution, sample, state, sample.weights)]


def _as_fitted(model: Model, sample: Sample, solution: Solution, group: Any) -> list[dict[str, Array]]:
    return _fitted(model, sample, solution.state, group)


def _coefficients(model: Model, sample: Sample, state: Any, group: Any, fits: list[dict[str, Array]]) -> OfVariables:
    """Those of all the regressions in one line, standardised as in `fits`. A resample has a standard of its own."""
    attribution, own, attributed = attribution_in(model, sample, state, group)
    now = _fitted(model, sample, state, group)

    def restandardised(coef: Array, old: dict[str, Array], new: dict[str, Array]) -> Array:
        levels, classes = old["classes"].shape
        lines = coef.reshape(classes - 1, -1)
        first = lines.shape[1] - len(old["scale"]) + 1
        slopes = divide(lines[:, first:], new["scale"][1:])
        intercepts = lines[:, :first].at[:, :levels].add((slopes @ (old["centre"] - new["centre"])[1:])[:, None])
        return jnp.hstack([intercepts, slopes * old["scale"][1:]]).ravel()

    def values(at: Variables) -> Array:
        weights = jnp.where(own.weights > 0, at.weights, 0)
        each = (model.coefficients(weights) for _, model in _regressions(attribution, own, attributed, weights))
        return jnp.hstack(list(map(restandardised, each, fits, now)))[None]

    return values


def _checked(model: Model, sample: Sample, solution: Solution, group: Any, seed: Array) -> list[tuple[Array, Array]]:
    """Each regression's largest cumulative residual along each variable, and draws of that if the model is right."""
    attribution, sample, state = attribution_in(model, sample, solution.state, group)

    def one(place: int, kind: str, model: Any) -> tuple[Array, Array]:
        design, residuals = getattr(attribution, f"{kind}_design"), model.residuals(model.coef)
        along = jnp.vstack([sample.time, sample.covariates.T, *([] if design is None else [design.T[1:]])])
        used, scale = (residuals != 0).any(axis=0), jnp.linalg.norm(unit_sums(residuals, sample), axis=1)
        heads = jnp.where(used, head_counts(sample), 0)

        def step_of_each(values: Array) -> Array:
            """Among equal parts of the rows, with their counts."""
            ordered, counts = lax.sort((jnp.where(used, values, jnp.inf), heads), num_keys=1)
            places = jnp.searchsorted(cumulate(counts), jnp.arange(_STEPS) * heads.sum() // _STEPS, side="right")
            return jnp.searchsorted(ordered[places], values)

        steps = jax.vmap(step_of_each)(along)
        stretch = jnp.ones_like(sample.time)
        if kind == "missing" and sample.cluster is None:
            # Where few causes are missing, a category may have none, and its own residuals understate their spread.
            # This gives each row's draws the variance π(1 − π) in place of its squared residual.
            size = jnp.clip(jnp.abs(residuals[0]), 1e-6, 1)
            stretch = jnp.sqrt((1 - size) / size)

        def process(weights: Array) -> Array:
            weights = sample.weights + stretch * (weights - sample.weights)
            model = _regressions(attribution, sample, state, weights)[place][1]
            values = divide((model.residuals(model.coefficients(weights)) * weights).T, scale)
            if is_small(sample):  # one matrix product, which is fast even where the rest is not optimised
                return jnp.tensordot(steps[:, None] <= jnp.arange(_STEPS)[:, None], values, 1)
            return jax.vmap(lambda step: jax.ops.segment_sum(values, step, _STEPS).cumsum(axis=0))(steps)

        draws = multiplier_draws(process, sample, jax.random.key(seed), _DRAWS)
        return jnp.abs(process(sample.weights)).max(axis=(1, 2)), jnp.abs(draws).max(axis=(2, 3))

    return [one(place, *pair) for place, pair in enumerate(_regressions(attribution, sample, state, sample.weights))]


def _titles(analysis: Analysis) -> list[tuple[str, str]]:
    """Each regression's keyword, and what it models."""
    data, attribution = analysis.data, _attribution(analysis)
    if attribution is None:
        raise DataError(
            "This fit has no working models. They belong to method='dr', 'impute' and 'ipw' (but not kernel's own), "
            "when some causes are not known."
        )
    if learners_of(data):
        raise DataError(
            "This fit's working models were learned, so they have no coefficients to show or to test. Their "
            "cross-fitted predictions are in cause_probabilities() and plot('weights')."
        )
    missing = ["cause known"]
    if data.resolved is not None:
        missing = ["verified" if data.is_verified else "resolved"]
    elif hasattr(attribution, "sets"):
        missing = [f"finer than {set_name(data, members)}" for members in np.asarray(attribution.sets)]
    titles = {"missing_model": missing, "cause_model": ["cause"]}
    return [(name, title) for name in models_of(analysis.method) for title in titles[name]]


def _contrasts(analysis: Analysis, name: str, title: str, fit: dict[str, np.ndarray]) -> Iterator[tuple[Any, ...]]:
    """Each coefficient that a user would write: its term, that term's spread, its outcome and its loadings."""
    data, classes, terms = analysis.data, fit["classes"], _terms(analysis, name)
    m, q = classes.shape[1], len(fit["scale"])
    unit = np.eye(m * (len(fit["coef"]) // (m - 1)))[:, -len(fit["coef"]) :].reshape(m, -1, len(fit["coef"]))
    slopes = unit[:, 1 - q or unit.shape[1] :] / np.where(fit["scale"] > 0, fit["scale"], np.inf)[1:, None]
    intercepts = unit[:, : len(classes)] - (fit["centre"][1:] @ slopes)[:, None]
    levels = ["(intercept)"]
    if data.resolved is not None:
        what = "label" if data.is_verified else "set"
        levels = [f"({what} {set_name(data, members)})" for members in np.asarray(_attribution(analysis).sets)]

    def compared(one: int, first: int, values: np.ndarray) -> tuple[str, np.ndarray]:
        if name == "missing_model":
            return title, values[first] - values[one]
        return f"{data.causes[one]} vs {data.causes[first]}", values[one] - values[first]

    # A cause can be compared only with those that some chain of sets links it to.
    linked = np.linalg.matrix_power(classes.T @ classes | np.eye(m, dtype=bool), m)
    for one in range(1, m):
        for level in np.flatnonzero(classes[:, one] & (classes.argmax(axis=1) != one)):
            yield levels[level], 1, *compared(one, classes[level].argmax(), intercepts[:, level])
        if (first := int(linked[one].argmax())) != one:
            for place, term in enumerate(terms):
                if term is not None:
                    yield term, fit["scale"][1 + place], *compared(one, first, slopes[:, place])


def _joined(analysis: Analysis, frames: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(frames, keys=analysis.data.group_labels, names=["group"]) if analysis.by else frames[0]


def coefficients(analysis: Analysis, level: float) -> pd.DataFrame:
    """See `Fit.working_models`. A pooled fit has the lines that all of its tables have."""
    frames = analysis.over_tables(lambda one: _of_table(one, level))
    shared = frames[0].index[np.all([frames[0].index.isin(frame.index) for frame in frames], axis=0)]
    return rubin.pooled_frame([x[x.index.isin(shared)] for x in frames], level, analysis.variance.df)


def _of_table(analysis: Analysis, level: float) -> pd.DataFrame:
    titles, frames = _titles(analysis), []
    # The rule's refits are chosen for the hazards' coefficients. These have a floor of their own instead.
    own_errors = replace(analysis, variance=Variance()) if analysis.variance.adaptive else analysis
    for group in groups_of(analysis):
        fits, keys, estimates, variances, end = analysis.call(_as_fitted, group), [], [], [], 0
        (joint,) = own_errors.statistics(_coefficients, group, fits, tabulated=False)[1]
        for (name, title), fit in zip(titles, fits, strict=True):
            own, end = slice(end, end + len(fit["coef"])), end + len(fit["coef"])
            for term, spread, outcome, loading in _contrasts(analysis, name, title, fit):
                if (flatness := spread**2 * loading @ fit["inverse"] @ loading) != 0:
                    estimate, finite = loading @ fit["coef"], flatness < _SEPARATED
                    keys.append((name, outcome, term))
                    estimates.append(estimate if finite else np.copysign(np.inf, estimate))
                    variance, by_model = loading @ joint[own, own] @ loading, flatness / spread**2 / fit["heads"]
                    collapsed = analysis.variance.floored and variance < _COLLAPSED * by_model
                    variances.append(np.nan if not finite else by_model if collapsed else variance)
        index = pd.MultiIndex.from_tuples(keys, names=["model", "outcome", "term"])
        values = pd.Series(estimates, index, float)
        frames.append(wald.coefficient_table(values, variances, level, False, analysis.variance.df))
    return _joined(analysis, frames)


def check(analysis: Analysis, seed: int) -> pd.DataFrame:
    """See `Fit.test_working_models`."""
    check_seed(seed)
    analysis.require_one_table("The tests of the working models")
    titles, frames = _titles(analysis), []
    for group in groups_of(analysis):
        checks, lines = analysis.call(_checked, group, seed), {}
        for (name, title), (largest, draws) in zip(titles, checks, strict=True):
            names = dict(zip(range(len(largest)), [*_covariates(analysis), *_terms(analysis, name)], strict=False))
            # Along a model's own binary term, its residuals add up to 0 whatever the data.
            places = {term: [place] for place, term in names.items() if term and draws[:, place].max() > 1e-5}
            for term, own in (({"(all)": np.ravel([*places.values()]).tolist()} if places else {}) | places).items():
                statistic = largest[own].max()
                lines[name, title, term] = (
                    statistic,
                    (1 + (draws[:, own].max(axis=1) >= statistic).sum()) / (1 + _DRAWS),
                )
        index = pd.MultiIndex.from_tuples(list(lines), names=["model", "outcome", "along"])
        frames.append(pd.DataFrame(list(lines.values()), index, ["statistic", "p"]))
    return _joined(analysis, frames)
