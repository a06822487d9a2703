"""A floor under the variance of each coefficient that rests on few failures.

The sandwich and the jackknife learn a variance from residuals, and a category of one has a residual of 0 whatever
happens to it. The model's own variance has no such weakness, so for those coefficients no less is reported.
"""

from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from crjax.core.arrays import divide, epsilon, rarely
from crjax.core.blocks import sum_in_blocks, weighted_squares
from crjax.core.model import Model, Solution
from crjax.core.sample import Sample, covariate_mean, durations, head_counts, known_to_be, real_terms
from crjax.core.solver import invert_symmetric

FEW_FAILURES = 10.5  # the effective number behind a coefficient, below which it has a floor
TOO_FEW_FOR_WALD = 4.5  # and that below which even the model's own variance makes a test reject too often

_CROWDED = 2
_IMAGINARY_FAILURES = 0.5  # spread over all follow-up, so that a category without failures is seen to rest on few
_SIGN_STEPS = 64  # each multiplies a small eigenvalue by 1.5, so those left unsettled are below 1e-10 of the largest


class Support(NamedTuple):
    """What each effect rests on, in the shape of the coefficients."""

    failures: Float[Array, "*m k"]  # their effective number; inf for a term that is padding
    weight: Float[Array, "*m k"]  # their typical sampling weight
    excess: Float[Array, "*m k"]  # the information that they give, over what as many would if the term had no effect

    @property
    def rough(self) -> Bool[Array, "*m k"]:
        """Where a few failures crowd into a small category, so that even the floor leaves a p-value too small."""
        return (self.failures < TOO_FEW_FOR_WALD) & (self.excess > _CROWDED)


def has_floor(model: Model, sample: Sample) -> bool:
    """Whether the model's coefficients are effects of the sample's terms."""
    k = sample.covariates.shape[1]
    return k > 0 and model.shape(sample) in ((k,), (sample.n_causes, k))


def support_by_cause(sample: Sample) -> Support:
    """Kish's effective number of the known failures behind each cause's effects, whatever the model.

    A failure counts by its squared slope in the least squares fit of that effect, given the other terms. That makes the
    number about that of a small category's failures, even if it is the reference, and a third of all for a normal term.
    """
    return _support(sample, known_to_be(sample).T)


def shared_support(sample: Sample) -> Support:
    """The same for effects that all causes share."""
    return Support(*(values[0] for values in _support(sample, sample.failed[None])))


def _support(sample: Sample, failures: Bool[Array, "lines n"]) -> Support:
    sample = lax.stop_gradient(sample)
    timeline, weights, heads = sample.timeline, sample.weights, head_counts(sample)
    covariates, (size, occupied) = sample.covariates - covariate_mean(sample), timeline.size(weights)
    sums = timeline.at_risk(weights[:, None] * covariates)
    deviations = covariates - sums[timeline.exit] * divide(1, size, occupied)[timeline.exit, None]
    sampling, follow_up, cost = divide(weights, heads), heads * durations(sample), covariates.shape[1]
    follow_up = divide(follow_up, follow_up.sum())

    def inverse_information(masses: Array) -> tuple[Array, Array]:
        """Of a least squares fit with an intercept, and the rows' mean."""
        mean = divide(masses @ deviations, masses.sum())
        information = weighted_squares(deviations, masses) - masses.sum() * jnp.outer(mean, mean)
        return invert_symmetric(information).matrix, mean

    def of_line(failed: Array) -> tuple[Array, Array, Array]:
        counts = failed * heads + _IMAGINARY_FAILURES * follow_up
        inverse, mean = inverse_information(counts * sampling)
        scale = jnp.sqrt(jnp.diagonal(inverse))

        def moments(counts: Array, rows: tuple[Array, Array]) -> tuple[Array, Array]:
            squares = ((rows[0] - mean) @ divide(inverse, scale) * rows[1][:, None]) ** 2
            return counts @ squares, counts @ squares**2

        weight, fourth = sum_in_blocks(moments, counts, (deviations, sampling), cost=cost)
        return jnp.where(real_terms(sample), divide(weight**2, fourth), jnp.inf), weight, counts.sum() * scale**2

    effective, weight, variance = lax.map(of_line, failures)
    without_effects = rarely(
        (effective < TOO_FEW_FOR_WALD).any(),
        lambda: jnp.diagonal(inverse_information(follow_up * sampling)[0]),
        jnp.zeros(cost, weights.dtype),
    )
    return Support(effective, weight, divide(without_effects, variance))


def positive_part(matrix: Float[Array, "p p"], metric: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """A symmetric matrix without its negative eigenvalues.

    Those are taken relative to the positive semi-definite `metric`, so the result does not depend on how the parameters
    are coded. The matrix sign function, by Newton and Schulz's iteration, gives it without LAPACK.
    """
    inverse = invert_symmetric(metric, epsilon(metric) ** -0.1 * jnp.diagonal(metric))
    # Rounding must not leave a matrix near 0 unsymmetric, or outside the metric's range, or the iteration diverges.
    matrix, to_all = _within(~inverse.aliased, matrix + matrix.T) / 2, metric @ inverse.matrix
    relative = inverse.matrix @ matrix
    start = divide(relative, jnp.sqrt(jnp.abs((relative * relative.T).sum())))
    steps = jnp.where((matrix != 0).any(), _SIGN_STEPS, 0)
    sign = lax.fori_loop(0, steps, lambda _, sign: 1.5 * sign - sign @ sign @ sign / 2, start)
    part = to_all @ (matrix + matrix @ sign) @ to_all.T
    return (part + part.T) / 4


def shortfall(
    model: Model, sample: Sample, solution: Solution, found: Support, covariance: Float[Array, "p p"]
) -> tuple[Float[Array, "p p"], Float[Array, "p p"]]:
    """What must be added to the coefficients' `covariance` for no combination of thin effects to fall below its floor.

    The other effects keep their errors. Parameters that are not effects, such as intercepts, move with the thin ones.
    It is given for the reported coefficients, and then for `Parameters.coef`.
    """
    model, sample, solution, covariance = lax.stop_gradient((model, sample, solution, covariance))
    effects, count = prod(model.shape(sample)), len(covariance)
    failures, weight = (jnp.pad(x.ravel(), (0, count - effects), constant_values=jnp.inf) for x in found[:2])
    finite = jnp.isfinite(jnp.diagonal(covariance))
    thin = finite & (failures < FEW_FAILURES)
    scale = jnp.sqrt(jnp.where(thin, weight, 0))  # a model's variance takes sampling weights for counts
    floors = model.least_covariances(sample, solution.state)

    def add(total: Array, floor: Array) -> tuple[Array, None]:
        floor = _within(thin, floor) * scale * scale[:, None]
        return total + positive_part(floor - _within(thin, covariance) - total, floor), None

    added = lax.scan(add, jnp.zeros_like(covariance), floors)[0]
    if count > effects:
        joint = _within(finite, floors[0])
        slopes = joint[effects:, :effects] @ invert_symmetric(joint[:effects, :effects]).matrix
        slopes = jnp.vstack([jnp.eye(effects, dtype=slopes.dtype), slopes])
        added = slopes @ added[:effects, :effects] @ slopes.T
    unreported = jax.vmap(lambda step: model.unreported(solution.state, step))
    return added, unreported(unreported(added).T)


def _within(chosen: Bool[Array, " p"], matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    return jnp.where(chosen & chosen[:, None], matrix, 0)
