"""The models from which blank covariates are imputed (Bartlett and Taylor 2016), fitted for many chains at once.

Each function fits its models to every chain's completed rows, and draws their parameters from the normal approximation.
Weights are scaled to add up to the effective number of subjects, so that the inverse information is that covariance.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import divide, epsilon
from crjax.core.attribution.cause_model import CauseModel
from crjax.core.attribution.logistic import Logit, fit_logit, standardisation, standardise
from crjax.core.blocks import map_in_blocks, weighted_squares
from crjax.core.sample import Sample, head_counts, known_to_be
from crjax.core.solver import Derivatives, invert_symmetric, minimise
from crjax.core.status import Status
from crjax.estimators.cox.likelihood import Likelihood

_SLACK = 3  # in log likelihood, by which a draw may lie lower than the normal approximation says
_SHRINKING, _MOST_SHRINKINGS = 0.75, 80
_CACHE_ROOM = 16  # times a chain's design, so that on a CPU the chains that are worked on together stay in its cache


class OutcomeModels(NamedTuple):
    """How a subject's terms z bear on its outcome. The last of the m + 1 predictors is for the cause's being known."""

    causes: Bool[Array, "n m"]  # as known, or as drawn
    fitted: Float[Array, "m k"]  # the log hazard ratios, before the draw
    slopes: Float[Array, "m+1 k"]
    offsets: Float[Array, "n m+1"]  # with those times z, each row's log cumulative hazards, and then that log odds
    status: Int[Array, ""]  # of the model for the cause


def _normal(key: Array, covariance: Float[Array, "p p"]) -> tuple[Float[Array, " p"], Float[Array, ""]]:
    """A draw with mean 0, and its χ², by a Cholesky factor that passes over the directions of no variance."""

    def next_column(rest: Array, index: Array) -> tuple[Array, Array]:
        pivot = rest[index, index]
        usable = pivot > 64 * epsilon(rest) * covariance[index, index]
        column = rest[index] * divide(1, jnp.sqrt(jnp.abs(pivot)), usable)
        return rest - column[:, None] * column, column

    columns = lax.scan(next_column, covariance, jnp.arange(len(covariance)))[1]
    standard = jax.random.normal(key, (len(covariance),), covariance.dtype)
    return standard @ columns, standard**2 @ columns.any(axis=1)


def _draw(key: Array, loss: Callable[[Array], Array], fitted: Array, covariance: Array) -> Array:
    """Coefficients about those that minimise the `loss`, which is minus the log likelihood.

    Where a cause or a category is rare the likelihood is far from normal, and falls off a cliff on one side. A draw
    that lies much lower than a normal one would is brought nearer.
    """
    step, chi_squared = _normal(key, covariance)
    deepest = loss(fitted) + chi_squared / 2 + _SLACK

    def is_too_far(state: tuple[Any, Array]) -> Array:
        return (state[0] < _MOST_SHRINKINGS) & ~(loss(fitted + state[1]) <= deepest)

    return fitted + lax.while_loop(is_too_far, lambda state: (state[0] + 1, state[1] * _SHRINKING), (0, step))[1]


def _draw_working(key: Array, model: Logit | CauseModel, weights: Array) -> Array:
    loss, covariance = model.loss(weights), model.converged * model.inverse / model.total
    return _draw(key, lambda coef: model.total * loss(coef), model.coef, covariance)


def _draw_causes(attribution: Any, sample: Sample, design: Array, uniform: Array, key: Array) -> tuple[Array, Array]:
    """A cause for each failure, from `impute`'s probabilities at a draw of its model; and that model's status."""
    attribution = replace(attribution, cause_design=design)
    state, status, _ = attribution.solve(sample)

    def is_model(part: Any) -> bool:
        return isinstance(part, CauseModel)

    def drawn(model: CauseModel) -> CauseModel:
        return model._replace(coef=_draw_working(key, model, sample.weights))

    running = jnp.cumsum(attribution.fitted(sample, jax.tree.map(drawn, state, is_leaf=is_model)).events, axis=1)
    cause = (running <= uniform[:, None] * running[:, -1:]).sum(axis=1)
    return cause[:, None] == jnp.arange(sample.n_causes), status


def _draw_hazard(likelihood: Likelihood, prior: Array, start: Array, key: Array) -> tuple[Array, Array, Array]:
    """One cause's coefficients as fitted and as drawn, and each row's log cumulative hazard by Breslow at the draw.

    The `prior` precision is that of one failure. It keeps the coefficients finite where a category has no failures.
    """
    total = likelihood.events.sum() + 1

    def per_failure(coef: Array, likelihood: Likelihood) -> Derivatives:
        value, gradient, hessian, scale = likelihood.derivatives(coef)
        rounding = epsilon(prior) ** -0.2 * jnp.diagonal(prior)
        parts = value + coef @ prior @ coef / 2, gradient + prior @ coef, hessian + prior, scale + rounding
        return tuple(part / total for part in parts)

    root = minimise(per_failure, start, likelihood)
    coef = _draw(
        key, lambda coef: likelihood.loss(coef[None]) + coef @ prior @ coef / 2, root.value, root.inverse.matrix / total
    )
    risk, timeline = likelihood.risk(likelihood.score(coef[None])), likelihood.timeline
    baseline = timeline.while_at_risk(risk.breslow(timeline.at_exits(likelihood.events)))[:, 0]
    return root.value, coef, jnp.log(jnp.maximum(baseline, 0)) - risk.shift[0]


def _draw_logit(design: Array, classes: Array, weights: Array, counts: Array, key: Array) -> tuple[Array, Array]:
    """A multinomial logit's drawn slopes, (c − 1, q), in the design's units; and each row's log odds, (c − 1, n)."""
    model = fit_logit(standardise(design, weights), classes & (weights > 0)[:, None], weights, applied_to=counts)
    coef = _draw_working(key, model, weights)
    return divide(coef.reshape(-1, design.shape[1]), standardisation(design, weights)[1]), model.logits(coef)


def draw_outcome_models(
    attribution: Any,
    sample: Sample,
    subjects: Float[Array, " n"],
    shared: Float[Array, "n q"],
    working: Float[Array, "chains n r"],
    terms: Float[Array, "chains n k"],
    uniforms: Float[Array, "chains n"],
    starts: Float[Array, "chains m k"],
    seeds: Int[Array, " chains"],
) -> OutcomeModels:
    """The causes that are in doubt, a Cox model for each cause, and a logistic model for a cause's being known.

    Args:
        attribution: that of `impute`, or None if no cause is in doubt.
        sample: the rows, whose own covariates are not used.
        subjects: each subject's weight on its last row, and 0 on its others.
        shared, working: the terms that only the other two models have, intercept first: those that are the same in
            every chain, and those that are not.
        terms: those of the hazards.
        uniforms: for drawing the causes.
        starts: for the search for the log hazard ratios.
        seeds: for drawing the parameters.
    """
    (_, n, k), m = terms.shape, sample.n_causes

    def of_chain(chain: Array) -> OutcomeModels:
        own, keys = terms[chain], jax.random.split(jax.random.key(seeds[chain]), m + 2)
        causes, status = sample.candidates, jnp.int32(Status.OK)
        known_slopes, known_offsets = jnp.zeros(k), jnp.zeros(n)
        if attribution is not None:
            design = jnp.hstack([shared, working[chain], own])
            causes, status = _draw_causes(attribution, sample, design, uniforms[chain], keys[m])
            known, weights = known_to_be(sample).any(axis=1), sample.failed * sample.weights
            design, classes = jnp.hstack([design, causes[:, 1:]]), jnp.stack([~known, known], axis=1)
            slopes, logits = _draw_logit(design, classes, weights, sample.failed * head_counts(sample), keys[m + 1])
            known_slopes = slopes[0, -(k + m - 1) : design.shape[1] - (m - 1)]
            known_offsets = logits[0] - own @ known_slopes
        centre = subjects @ own / subjects.sum()
        centred = (own - centre) * (sample.weights > 0)[:, None]
        prior = weighted_squares(centred, subjects) / subjects.sum()

        def of_cause(cause: Array) -> tuple[Array, Array, Array]:
            likelihood = Likelihood(
                sample.timeline, centred, (causes[:, cause] * sample.weights)[:, None], sample.weights
            )
            return _draw_hazard(likelihood, prior, starts[chain, cause], keys[cause])

        fitted, coef, logs = lax.map(of_cause, jnp.arange(m))
        offsets = jnp.column_stack([logs.T - coef @ centre, known_offsets])
        return OutcomeModels(causes, fitted, jnp.vstack([coef, known_slopes]), offsets, status)

    return map_in_blocks(of_chain, len(terms), cost=_CACHE_ROOM * n * k)


def draw_linear(
    weights: Array,
    shared: Float[Array, "n q"],
    own: Float[Array, "chains n r"],
    values: Float[Array, "chains n"],
    seeds: Array,
) -> tuple[Float[Array, "chains n"], Float[Array, " chains"], Float[Array, "chains q+r"]]:
    """Each row's mean, the residual standard deviation and the slopes, in a linear regression on both predictors."""

    def of_chain(chain: Array) -> tuple[Array, Array, Array]:
        design = standardise(given := jnp.hstack([shared, own[chain]]), weights)
        squares, for_spread, for_coef = (
            weighted_squares(design, weights),
            *jax.random.split(jax.random.key(seeds[chain])),
        )
        inverse = invert_symmetric(squares, epsilon(squares) ** -0.2 * jnp.diagonal(squares))
        coef = inverse.matrix @ ((weights * values[chain]) @ design)
        df = jnp.maximum(weights.sum() - (~inverse.aliased).sum(), 1)
        spread = jnp.sqrt(weights @ (values[chain] - design @ coef) ** 2 / jax.random.chisquare(for_spread, df))
        coef += spread * _normal(for_coef, inverse.matrix)[0]
        return design @ coef, spread, divide(coef, standardisation(given, weights)[1])

    return map_in_blocks(of_chain, len(own), cost=_CACHE_ROOM * (shared.size + own[0].size))


def draw_multinomial(
    weights: Array,
    counts: Array,
    shared: Float[Array, "n q"],
    own: Float[Array, "chains n r"],
    classes: Bool[Array, "chains n c"],
    seeds: Array,
) -> tuple[Float[Array, "chains n c"], Float[Array, "chains c q+r"]]:
    """Each row's log odds of every category against the first, and their slopes, in a multinomial logit."""

    def of_chain(chain: Array) -> tuple[Array, Array]:
        design, key = jnp.hstack([shared, own[chain]]), jax.random.key(seeds[chain])
        slopes, logits = (
            jnp.pad(x, ((1, 0), (0, 0))) for x in _draw_logit(design, classes[chain], weights, counts, key)
        )
        return logits.T, slopes

    return map_in_blocks(of_chain, len(own), cost=_CACHE_ROOM * (shared.size + own[0].size))
