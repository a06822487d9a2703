"""A floor under the variance of each coefficient that rests on few failures.

The sandwich and the jackknife learn a variance from residuals, and a category of one has a residual of 0 whatever
happens to it. The model's own variance has no such weakness, so for those coefficients no less is reported.
"""

from math import prod
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from crjax.core.arrays import divide, epsilon, weighted_squares
from crjax.core.model import Model, Solution
from crjax.core.sample import Sample, centred_covariates, durations, head_counts, known_to_be, real_terms
from crjax.core.solver import invert_symmetric

FEW_FAILURES = 10.5  # the effective number behind a coefficient, below which it has a floor
TOO_FEW_FOR_WALD = 4.5  # and that below which even the model's own variance makes a test reject too often

_CROWDED = 2
_IMAGINARY_FAILURES = 0.5  # spread over all follow-up, so that a category without failures is seen to rest on few
_SIGN_STEPS = 64  # each multiplies a small eigenvalue by 1.5, so those left unsettled are below 1e-10 of the largest


class Support(NamedTuple):
    """What each term's effect rests on: a line for each cause, and a last one for an effect that all causes share."""

    failures: Float[Array, "m+1 k"]  # their effective number; inf for a term that is padding
    weight: Float[Array, "m+1 k"]  # their typical sampling weight
    excess: Float[Array, "m+1 k"]  # the information that they give, over what as many would if the term had no effect

    @property
    def rough(self) -> Bool[Array, "m+1 k"]:
        """Where a few failures crowd into a small category, so that even the floor leaves a p-value too small."""
        return (self.failures < TOO_FEW_FOR_WALD) & (self.excess > _CROWDED)

    def of(self, shape: tuple[int, ...]) -> "Support":
        """The lines that belong to coefficients of this shape."""
        return Support(*(values[-1] if len(shape) == 1 else values[:-1] for values in self))


def has_floor(model: Model, sample: Sample) -> bool:
    """Whether the model's coefficients are effects of the sample's terms."""
    k = sample.covariates.shape[1]
    return k > 0 and model.shape(sample) in ((k,), (sample.n_causes, k))


def support(sample: Sample) -> Support:
    """Kish's effective number of the known failures behind each effect, whatever the model.

    A failure counts by its squared slope in the least squares fit of that effect, given the other terms. That makes the
    number about that of a small category's failures, even if it is the reference, and a third of all for a normal term.
    """
    sample = lax.stop_gradient(sample)
    timeline, weights, covariates = sample.timeline, sample.weights, centred_covariates(sample)
    size, occupied = timeline.size(weights)
    means = divide(timeline.at_risk(weights[:, None] * covariates), size[:, None], occupied[:, None])
    design = jnp.pad(covariates - means[timeline.exit], ((0, 0), (1, 0)), constant_values=1)
    sampling, heads = divide(weights, head_counts(sample)), head_counts(sample)
    follow_up = heads * durations(sample)
    imaginary = _IMAGINARY_FAILURES * divide(follow_up, follow_up.sum())
    without_effects = invert_symmetric(weighted_squares(design, imaginary * sampling / _IMAGINARY_FAILURES)).matrix

    def of_cause(failed: Array) -> Support:
        counts = failed * heads + imaginary
        inverse = invert_symmetric(weighted_squares(design, counts * sampling)).matrix
        squares = (design @ inverse[:, 1:] * sampling[:, None]) ** 2
        variance = counts @ squares
        effective = divide(1, counts @ divide(squares, variance) ** 2)
        weight = divide(variance, jnp.diagonal(inverse)[1:])
        excess = divide(jnp.diagonal(without_effects), counts.sum() * jnp.diagonal(inverse))[1:]
        return Support(jnp.where(real_terms(sample), effective, jnp.inf), weight, excess)

    return lax.map(of_cause, jnp.vstack([known_to_be(sample).T, sample.failed]))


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
) -> Float[Array, "p p"]:
    """What must be added to the parameters' `covariance` for no combination of thin effects to fall below its floor.

    The other effects keep their errors. Parameters that are not effects, such as intercepts, move with the thin ones.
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
    if count == effects:
        return added
    joint = _within(finite, floors[0])
    slopes = joint[effects:, :effects] @ invert_symmetric(joint[:effects, :effects]).matrix
    slopes = jnp.vstack([jnp.eye(effects, dtype=slopes.dtype), slopes])
    return slopes @ added[:effects, :effects] @ slopes.T


def _within(chosen: Bool[Array, " p"], matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    return jnp.where(chosen & chosen[:, None], matrix, 0)
