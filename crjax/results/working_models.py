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
from crjax.core.attribution.sets import failures_by_set
from crjax.core.attribution.working_designs import MOST_STRATA_TERMS, default_design
from crjax.core.errors import DataError
from crjax.core.estimates import Variance, check_seed
from crjax.core.model import Model, OfVariables, Solution, Variables, is_small
from crjax.core.sample import Sample, unweighted_counts
from crjax.core.variance import multiplier_draws, unit_sums
from crjax.estimators.methods import working_models as models_of
from crjax.results import wald
from crjax.results.analysis import Analysis
from crjax.results.masked_sets import attribution_in, groups_of, set_name
from crjax.results.pooling import rubin
from crjax.runtime.padding import attributions_in
from crjax.tables.cross_fitting import learners_of

_DRAWS = 1000  # Gaussian multiplier draws of each cumulative residual process
_STEPS = 32  # quantiles at which the process is evaluated

# A sandwich variance below this fraction of the model-based one has too few residuals to go by, and is replaced by it.
_COLLAPSED = 2 / 3

# A standardised coefficient whose variance for one row is this large has no curvature left in its likelihood. It is
# separated, and is reported as infinite.
_SEPARATED = 1e9


def _attribution(analysis: Analysis) -> Any:
    """The fit's attribution if it has working models, or else None."""
    return next((part for part in attributions_in(analysis.solved.model) if isinstance(part, Modelled)), None)


def _terms(analysis: Analysis, name: str) -> list[str | None]:
    """The terms of the working model `name`, after its intercept. None stands for a column of padding."""
    misclassification = analysis.data.misclassification
    if misclassification is None or not misclassification.groups or learners_of(analysis.data):
        return _own_terms(analysis, name)
    return [
        *(f"{misclassification.by}[{group}]" for group in misclassification.groups[1:]),
        *_own_terms(analysis, name),
    ]


def _own_terms(analysis: Analysis, name: str) -> list[str | None]:
    """A working model's terms, without the indicators for the groups of a misclassification."""
    data = analysis.data
    if name in data.working_terms:
        return list(data.working_terms[name])
    if max(data.levels, default=0) > 2:  # codes, which the working models take as categories
        levels = zip(data.terms, data.levels, strict=True)
        return [
            str(data.outcome.time),
            *(
                f"{term}[{level}]" if n_levels else term
                for term, n_levels in levels
                for level in range(1, n_levels or 2)
            ),
        ]
    strata = data.strata_labels[1:] if len(data.strata_labels) <= MOST_STRATA_TERMS else ()
    return [*_covariates(analysis), *(f"stratum[{label}]" for label in strata)]


def _covariates(analysis: Analysis) -> list[str | None]:
    """The names of the time and of the sample's covariates, with None for each column of padding."""
    data = analysis.data
    padded = analysis.solved.sample.covariates.shape[1]
    return [str(data.outcome.time), *data.terms, *[None] * (padded - len(data.terms))]


def terms_of_each(analysis: Analysis) -> dict[str, list[str]]:
    """The terms of each working model that was fitted, by its keyword."""
    names = [] if _attribution(analysis) is None else models_of(analysis.method)
    return {name: list(filter(None, _terms(analysis, name))) for name in names}


def _regressions(attribution: Any, sample: Sample, state: Any, weights: Array) -> list[tuple[str, Any]]:
    """The fitted regressions, each after its kind: any "missing" ones for π, and then any "cause" one for h."""
    missing, cause = attribution.working_models(sample, state, weights)
    return [*(("missing", model) for model in missing), *([] if cause is None else [("cause", cause)])]


def _fitted(model: Model, sample: Sample, state: Any, group: Any) -> list[dict[str, Array]]:
    """Each regression's standardised coefficients, with what is needed to put them in the table's units.

    A regression's dict has its "coef"; the "inverse" information for one subject; "classes", a mask of the outcome's
    classes that occur at each intercept; the design's "centre" and "scale"; and the "n_subjects" that it is fitted to.
    """
    attribution, sample, state = attribution_in(model, sample, state, group)
    # The rows that each intercept applies to: all the failures or, with a second stage, those of each reported set.
    levels = sample.failed[None] if sample.resolved is None else failures_by_set(sample, attribution.sets)[0]

    def describe(kind: str, model: Any) -> dict[str, Array]:
        design = getattr(attribution, f"{kind}_design")
        design = default_design(sample) if design is None else design
        centre, scale, _ = standardisation(design, jnp.where(levels.any(axis=0), sample.weights, 0))
        classes = model.within if isinstance(model, CauseModel) else model.targets > 0
        n_subjects = jnp.where(classes.any(axis=0), unweighted_counts(sample), 0).sum()
        fit = {"coef": model.coef, "inverse": model.inverse, "classes": levels @ classes.T}
        return fit | {"centre": centre, "scale": scale, "n_subjects": n_subjects}

    return [describe(*pair) for pair in _regressions(attribution, sample, state, sample.weights)]


def _as_fitted(model: Model, sample: Sample, solution: Solution, group: Any) -> list[dict[str, Array]]:
    """`_fitted`, with the arguments of a program."""
    return _fitted(model, sample, solution.state, group)


def _coefficients(model: Model, sample: Sample, state: Any, group: Any, fits: list[dict[str, Array]]) -> OfVariables:
    """All the regressions' coefficients, as a result of shape (1, p), standardised as in `fits`.

    A resample standardises its designs by its own centres and scales, so its coefficients are converted back.
    """
    attribution, group_sample, attribution_state = attribution_in(model, sample, state, group)
    current_fits = _fitted(model, sample, state, group)

    def restandardised(coef: Array, old: dict[str, Array], new: dict[str, Array]) -> Array:
        levels, classes = old["classes"].shape
        lines = coef.reshape(classes - 1, -1)
        first = lines.shape[1] - len(old["scale"]) + 1
        effects = divide(lines[:, first:], new["scale"][1:])
        intercepts = lines[:, :first].at[:, :levels].add((effects @ (old["centre"] - new["centre"])[1:])[:, None])
        return jnp.hstack([intercepts, effects * old["scale"][1:]]).ravel()

    def values(at: Variables) -> Array:
        weights = jnp.where(group_sample.weights > 0, at.weights, 0)
        coefficients = (
            model.coefficients(weights)
            for _, model in _regressions(attribution, group_sample, attribution_state, weights)
        )
        return jnp.hstack(list(map(restandardised, coefficients, fits, current_fits)))[None]

    return values


def _cumulative_residuals(
    model: Model, sample: Sample, solution: Solution, group: Any, seed: Array
) -> list[tuple[Array, Array]]:
    """Each regression's largest cumulative residual along each variable, and draws of it if the model is right.

    The variables are the time, the covariates, and the columns of any design that the user gave.
    """
    attribution, sample, state = attribution_in(model, sample, solution.state, group)

    def check_regression(index: int, kind: str, model: Any) -> tuple[Array, Array]:
        design = getattr(attribution, f"{kind}_design")
        residuals = model.residuals(model.coef)
        along = jnp.vstack([sample.time, sample.covariates.T, *([] if design is None else [design.T[1:]])])
        used = (residuals != 0).any(axis=0)
        scale = jnp.linalg.norm(unit_sums(residuals, sample), axis=1)
        counts = jnp.where(used, unweighted_counts(sample), 0)

        def step_of_each(values: Array) -> Array:
            """Each row's step along a variable, where the steps hold about equal numbers of subjects."""
            ordered, sorted_counts = lax.sort((jnp.where(used, values, jnp.inf), counts), num_keys=1)
            starts = jnp.searchsorted(
                cumulate(sorted_counts), jnp.arange(_STEPS) * counts.sum() // _STEPS, side="right"
            )
            return jnp.searchsorted(ordered[starts], values)

        steps = jax.vmap(step_of_each)(along)
        multiplier_scale = jnp.ones_like(sample.time)
        if kind == "missing" and sample.cluster is None:
            # Where few causes are missing, a category may have none, and its own residuals understate their spread.
            # This gives each row's draws the variance π(1 − π) in place of its squared residual.
            size = jnp.clip(jnp.abs(residuals[0]), 1e-6, 1)
            multiplier_scale = jnp.sqrt((1 - size) / size)

        def process(weights: Array) -> Array:
            """The standardised cumulative residuals, (variables, steps, classes), of a refit to `weights`."""
            weights = sample.weights + multiplier_scale * (weights - sample.weights)
            model = _regressions(attribution, sample, state, weights)[index][1]
            values = divide((model.residuals(model.coefficients(weights)) * weights).T, scale)
            if is_small(sample):  # one matrix product, which is fast even where the rest is not optimised
                return jnp.tensordot(steps[:, None] <= jnp.arange(_STEPS)[:, None], values, 1)
            return jax.vmap(lambda step: jax.ops.segment_sum(values, step, _STEPS).cumsum(axis=0))(steps)

        draws = multiplier_draws(process, sample, jax.random.key(seed), _DRAWS)
        return jnp.abs(process(sample.weights)).max(axis=(1, 2)), jnp.abs(draws).max(axis=(2, 3))

    return [
        check_regression(index, *pair)
        for index, pair in enumerate(_regressions(attribution, sample, state, sample.weights))
    ]


def _titles(analysis: Analysis) -> list[tuple[str, str]]:
    """Each regression's keyword, and what it models."""
    data = analysis.data
    attribution = _attribution(analysis)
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
    """A regression's log odds ratios in the table's units, as linear combinations of its standardised coefficients.

    Each is given as its term, that term's standard deviation, the name of its outcome, and its loadings.
    """
    data = analysis.data
    classes = fit["classes"]
    terms = _terms(analysis, name)
    m, q = classes.shape[1], len(fit["scale"])
    # Of m classes, the first is the reference and has no coefficients. The selectors, (m, columns, coefficients), pick
    # out each class's coefficients: first its intercepts, and then the effects of the q − 1 terms.
    selectors = np.eye(m * (len(fit["coef"]) // (m - 1)))[:, -len(fit["coef"]) :].reshape(m, -1, len(fit["coef"]))
    effects = selectors[:, 1 - q or selectors.shape[1] :] / np.where(fit["scale"] > 0, fit["scale"], np.inf)[1:, None]
    intercepts = selectors[:, : len(classes)] - (fit["centre"][1:] @ effects)[:, None]
    levels = ["(intercept)"]
    if data.resolved is not None:
        what = "label" if data.is_verified else "set"
        levels = [f"({what} {set_name(data, members)})" for members in np.asarray(_attribution(analysis).sets)]

    def compared(outcome: int, first: int, values: np.ndarray) -> tuple[str, np.ndarray]:
        """The name and the loadings of one class against another. A model for π is of the cause's being known."""
        if name == "missing_model":
            return title, values[first] - values[outcome]
        return f"{data.causes[outcome]} vs {data.causes[first]}", values[outcome] - values[first]

    # A cause can be compared only with those that some chain of sets links it to.
    linked = np.linalg.matrix_power(classes.T @ classes | np.eye(m, dtype=bool), m)
    for outcome in range(1, m):
        for level in np.flatnonzero(classes[:, outcome] & (classes.argmax(axis=1) != outcome)):
            yield levels[level], 1, *compared(outcome, classes[level].argmax(), intercepts[:, level])
        if (first := int(linked[outcome].argmax())) != outcome:
            for index, term in enumerate(terms):
                if term is not None:
                    yield term, fit["scale"][1 + index], *compared(outcome, first, effects[:, index])


def _joined(analysis: Analysis, frames: list[pd.DataFrame]) -> pd.DataFrame:
    """The groups' frames as one, with a level of the index for the group if the fit has `by`."""
    return pd.concat(frames, keys=analysis.data.group_labels, names=["group"]) if analysis.by else frames[0]


def coefficients(analysis: Analysis, level: float) -> pd.DataFrame:
    """The working models' log odds ratios, as `Fit.working_models` gives them.

    A pooled fit has the lines that all of its tables have.
    """
    frames = analysis.over_tables(lambda table: _of_table(table, level))
    shared = frames[0].index[np.all([frames[0].index.isin(frame.index) for frame in frames], axis=0)]
    return rubin.pooled_frame(
        [frame_of_table[frame_of_table.index.isin(shared)] for frame_of_table in frames], level, analysis.variance.df
    )


def _of_table(analysis: Analysis, level: float) -> pd.DataFrame:
    """`coefficients` for one completed table."""
    titles = _titles(analysis)
    frames = []
    # The small-sample rule chooses its refits for the hazards' coefficients. So under it the working models keep the
    # sandwich, with the floor of `_COLLAPSED`.
    for_variance = replace(analysis, variance=Variance()) if analysis.variance.adaptive else analysis
    for group in groups_of(analysis):
        fits = analysis.call(_as_fitted, group)
        keys = []
        estimates = []
        variances = []
        end = 0
        (joint,) = for_variance.statistics(_coefficients, group, fits, tabulated=False)[1]
        for (name, title), fit in zip(titles, fits, strict=True):
            span = slice(end, end + len(fit["coef"]))
            end = end + len(fit["coef"])
            for term, term_sd, outcome, loading in _contrasts(analysis, name, title, fit):
                # The model-based variance for one subject, on the standardised scale, is 0 for a coefficient held at 0.
                if (unit_variance := term_sd**2 * loading @ fit["inverse"] @ loading) != 0:
                    estimate = loading @ fit["coef"]
                    finite = unit_variance < _SEPARATED
                    keys.append((name, outcome, term))
                    estimates.append(estimate if finite else np.copysign(np.inf, estimate))
                    variance = loading @ joint[span, span] @ loading
                    by_model = unit_variance / term_sd**2 / fit["n_subjects"]
                    collapsed = analysis.variance.floored and variance < _COLLAPSED * by_model
                    variances.append(np.nan if not finite else by_model if collapsed else variance)
        index = pd.MultiIndex.from_tuples(keys, names=["model", "outcome", "term"])
        values = pd.Series(estimates, index, float)
        frames.append(wald.coefficient_table(values, variances, level, False, analysis.variance.df))
    return _joined(analysis, frames)


def check(analysis: Analysis, seed: int) -> pd.DataFrame:
    """The cumulative residual tests of the working models, as `Fit.test_working_models` gives them."""
    check_seed(seed)
    analysis.require_one_table("The tests of the working models")
    titles = _titles(analysis)
    frames = []
    for group in groups_of(analysis):
        checks = analysis.call(_cumulative_residuals, group, seed)
        lines = {}
        for (name, title), (largest, draws) in zip(titles, checks, strict=True):
            names = dict(zip(range(len(largest)), [*_covariates(analysis), *_terms(analysis, name)], strict=False))
            # Along a model's own binary term, its residuals add up to 0 whatever the data.
            indices_of = {
                term: [position] for position, term in names.items() if term and draws[:, position].max() > 1e-5
            }
            for term, indices in (
                ({"(all)": np.ravel([*indices_of.values()]).tolist()} if indices_of else {}) | indices_of
            ).items():
                statistic = largest[indices].max()
                lines[name, title, term] = (
                    statistic,
                    (1 + (draws[:, indices].max(axis=1) >= statistic).sum()) / (1 + _DRAWS),
                )
        index = pd.MultiIndex.from_tuples(list(lines), names=["model", "outcome", "along"])
        frames.append(pd.DataFrame(list(lines.values()), index, ["statistic", "p"]))
    return _joined(analysis, frames)
