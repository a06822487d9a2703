"""The models from which blank covariates are imputed (Bartlett and Taylor 2016), fitted for many chains at once.

Each function fits its models to every chain's completed rows, and draws their parameters from the normal approximation.
Weights are scaled to add up to the effective number of subjects, so that the inverse information is the covariance of
that approximation.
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
from crjax.core.numerics.blocks import map_in_blocks, weighted_squares
from crjax.core.numerics.solver import Derivatives, invert_symmetric, minimise, rounding_scale
from crjax.core.sample import Sample, known_to_be, unweighted_counts
from crjax.core.status import Status
from crjax.estimators.cox.likelihood import Likelihood

_SLACK = 3  # how much lower a draw's log likelihood may be than the normal approximation says
_SHRINKING = 0.75  # the factor by which a draw that lies too low is brought nearer to the maximum
_MOST_SHRINKINGS = 80
# A chain is taken to cost this many times the size of its design, so that on a CPU the chains that are worked on
# together stay in the cache.
_CACHE_ROOM = 16


class OutcomeModels(NamedTuple):
    """How a subject's terms z bear on its outcome, through m + 1 linear predictors.

    The first m are the causes' log cumulative hazards, and the last is the log odds that a failure's cause is known.
    """

    causes: Bool[Array, "n m"]  # as known, or as drawn
    fitted: Float[Array, "m k"]  # the log hazard ratios, before the draw
    coef: Float[Array, "m+1 k"]  # each predictor's drawn coefficients of z
    offsets: Float[Array, "n m+1"]  # the part of each row's predictors that does not depend on z
    status: Int[Array, ""]  # of the model for the cause


def _normal(key: Array, covariance: Float[Array, "p p"]) -> tuple[Float[Array, " p"], Float[Array, ""]]:
    """A draw with mean 0, and its χ², by a Cholesky factor that passes over the directions of no variance."""

    def next_column(remaining: Array, index: Array) -> tuple[Array, Array]:
        pivot = remaining[index, index]
        usable = pivot > 64 * epsilon(remaining) * covariance[index, index]
        column = remaining[index] * divide(1, jnp.sqrt(jnp.abs(pivot)), usable)
        return remaining - column[:, None] * column, column

    columns = lax.scan(next_column, covariance, jnp.arange(len(covariance)))[1]
    standard = jax.random.normal(key, (len(covariance),), covariance.dtype)
    return standard @ columns, standard**2 @ columns.any(axis=1)


def _draw(key: Array, loss: Callable[[Array], Array], fitted: Array, covariance: Array) -> Array:
    """A draw of the coefficients about the `fitted` ones, which minimise the `loss`: minus the log likelihood.

    Where a cause or a category is rare the likelihood is far from normal, and falls off a cliff on one side. A draw
    that lies much lower than a normal one would is brought nearer.
    """
    step, chi_squared = _normal(key, covariance)
    deepest = loss(fitted) + chi_squared / 2 + _SLACK

    def is_too_far(state: tuple[Any, Array]) -> Array:
        return (state[0] < _MOST_SHRINKINGS) & ~(loss(fitted + state[1]) <= deepest)

    return fitted + lax.while_loop(is_too_far, lambda state: (state[0] + 1, state[1] * _SHRINKING), (0, step))[1]


def _draw_working(key: Array, model: Logit | CauseModel, weights: Array) -> Array:
    """A draw of a fitted working model's coefficients."""
    loss = model.loss(weights)
    covariance = model.converged * model.inverse / model.total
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
        rounding = rounding_scale(prior)
        parts = value + coef @ prior @ coef / 2, gradient + prior @ coef, hessian + prior, scale + rounding
        return tuple(part / total for part in parts)

    root = minimise(per_failure, start, likelihood)
    coef = _draw(
        key, lambda coef: likelihood.loss(coef[None]) + coef @ prior @ coef / 2, root.value, root.inverse.matrix / total
    )
    risk = likelihood.risk(likelihood.log_risk(coef[None]))
    timeline = likelihood.timeline
    baseline = timeline.while_at_risk(risk.breslow(timeline.at_exits(likelihood.events)))[:, 0]
    return root.value, coef, jnp.log(jnp.maximum(baseline, 0)) - risk.shift[0]


def _draw_logit(design: Array, classes: Array, weights: Array, counts: Array, key: Array) -> tuple[Array, Array]:
    """A multinomial logit's drawn coefficients, (c − 1, q), in the design's units, and the log odds, (c − 1, n)."""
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
    """Draw the causes that are in doubt, a Cox model for each cause, and a logistic model for a cause's being known.

    Args:
        attribution: the attribution of the method `impute`, or None if no cause is in doubt.
        sample: the rows, whose own covariates are not used.
        subjects: each subject's weight on its last row, and 0 on its others.
        shared, working: the terms that only the models for the cause and for its being known have, intercept first.
            `shared` are the same in every chain, and `working` are not.
        terms: the terms of the hazards, in each chain.
        uniforms: uniform random numbers, for drawing the causes.
        starts: where each chain's search for the log hazard ratios starts.
        seeds: each chain's seed, for drawing the parameters.
    """
    _, n, k = terms.shape
    m = sample.n_causes

    def of_chain(chain: Array) -> OutcomeModels:
        chain_terms = terms[chain]
        keys = jax.random.split(jax.random.key(seeds[chain]), m + 2)
        causes = sample.candidates
        status = jnp.int32(Status.OK)
        known_coef, known_offsets = jnp.zeros(k), jnp.zeros(n)
        if attribution is not None:
            design = jnp.hstack([shared, working[chain], chain_terms])
            causes, status = _draw_causes(attribution, sample, design, uniforms[chain], keys[m])
            known = known_to_be(sample).any(axis=1)
            weights = sample.failed * sample.weights
            design = jnp.hstack([design, causes[:, 1:]])
            classes = jnp.stack([~known, known], axis=1)
            logit_coef, logits = _draw_logit(
                design, classes, weights, sample.failed * unweighted_counts(sample), keys[m + 1]
            )
            # The k terms of the hazards stand just before the m − 1 indicators of the cause.
            known_coef = logit_coef[0, -(k + m - 1) : design.shape[1] - (m - 1)]
            known_offsets = logits[0] - chain_terms @ known_coef
        centre = subjects @ chain_terms / subjects.sum()
        centred = (chain_terms - centre) * (sample.weights > 0)[:, None]
        prior = weighted_squares(centred, subjects) / subjects.sum()

        def of_cause(cause: Array) -> tuple[Array, Array, Array]:
            likelihood = Likelihood(
                sample.timeline, centred, (causes[:, cause] * sample.weights)[:, None], sample.weights
            )
            return _draw_hazard(likelihood, prior, starts[chain, cause], keys[cause])

        fitted, coef, log_hazards = lax.map(of_cause, jnp.arange(m))
        offsets = jnp.column_stack([log_hazards.T - coef @ centre, known_offsets])
        return OutcomeModels(causes, fitted, jnp.vstack([coef, known_coef]), offsets, status)

    return map_in_blocks(of_chain, len(terms), cost=_CACHE_ROOM * n * k)


def draw_linear(
    weights: Array,
    shared: Float[Array, "n q"],
    by_chain: Float[Array, "chains n r"],
    values: Float[Array, "chains n"],
    seeds: Array,
) -> tuple[Float[Array, "chains n"], Float[Array, " chains"], Float[Array, "chains q+r"]]:
    """A drawn linear regression of `values` on the `shared` predictors and each chain's own.

    The result is each row's mean, the residual standard deviation, and the coefficients in the predictors' units.
    """

    def of_chain(chain: Array) -> tuple[Array, Array, Array]:
        design = standardise(predictors := jnp.hstack([shared, by_chain[chain]]), weights)
        squares = weighted_squares(design, weights)
        sd_key, coef_key = jax.random.split(jax.random.key(seeds[chain]))
        inverse = invert_symmetric(squares, rounding_scale(squares))
        coef = inverse.matrix @ ((weights * values[chain]) @ design)
        df = jnp.maximum(weights.sum() - (~inverse.aliased).sum(), 1)
        sd = jnp.sqrt(weights @ (values[chain] - design @ coef) ** 2 / jax.random.chisquare(sd_key, df))
        coef += sd * _normal(coef_key, inverse.matrix)[0]
        return design @ coef, sd, divide(coef, standardisation(predictors, weights)[1])

    return map_in_blocks(of_chain, len(by_chain), cost=_CACHE_ROOM * (shared.size + by_chain[0].size))


def draw_multinomial(
    weights: Array,
    counts: Array,
    shared: Float[Array, "n q"],
    by_chain: Float[Array, "chains n r"],
    classes: Bool[Array, "chains n c"],
    seeds: Array,
) -> tuple[Float[Array, "chains n c"], Float[Array, "chains c q+r"]]:
    """A drawn multinomial logit: each row's log odds of every category against the first, and their coefficients."""

    def of_chain(chain: Array) -> tuple[Array, Array]:
        design = jnp.hstack([shared, by_chain[chain]])
        key = jax.random.key(seeds[chain])
        coef, logits = (jnp.pad(x, ((1, 0), (0, 0))) for x in _draw_logit(design, classes[chain], weights, counts, key))
        return logits.T, coef

    return map_in_blocks(of_chain, len(by_chain), cost=_CACHE_ROOM * (shared.size + by_chain[0].size))
