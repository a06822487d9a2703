"""A floor under the variance of each coefficient that rests on few failures.

The sandwich and the jackknife learn a variance from residuals, and a category with one subject has a residual of 0
whatever happens to that subject. The model-based variance has no such weakness, so it serves as the floor. An effect
that rests on fewer than `FEW_FAILURES` is called thin. docs/intervals.md gives the rule and its measured coverage.
"""

from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from crjax.core.arrays import divide, epsilon, rarely
from crjax.core.model import Model, Solution
from crjax.core.numerics.blocks import sum_in_blocks, weighted_squares
from crjax.core.numerics.solver import invert_symmetric
from crjax.core.sample import Sample, covariate_mean, durations, known_to_be, real_terms, unweighted_counts

FEW_FAILURES = 10.5  # the effective number of failures behind a coefficient, below which its variance has a floor
TOO_FEW_FOR_WALD = 4.5  # below this effective number, a Wald test rejects too often even with the model's variance

_CROWDED = 2  # the `Support.excess` above which failures count as crowding into a small category
_IMAGINARY_FAILURES = 0.5  # spread over all follow-up, so that a category without failures is seen to rest on few
# Steps of the matrix sign iteration. Each multiplies a small eigenvalue by 1.5, so the eigenvalues whose sign is left
# unsettled are below 1e-10 of the largest.
_SIGN_STEPS = 64


class Support(NamedTuple):
    """The failures that each effect rests on. Each array has the shape of the coefficients."""

    failures: Float[Array, "*m k"]  # their effective number; inf for a term that is padding
    weight: Float[Array, "*m k"]  # their typical sampling weight
    excess: Float[Array, "*m k"]  # their information, over that of as many failures if the term had no effect

    @property
    def rough(self) -> Bool[Array, "*m k"]:
        """Where a few failures crowd into a small category, so that even the floor leaves a p-value too small."""
        return (self.failures < TOO_FEW_FOR_WALD) & (self.excess > _CROWDED)


def has_floor(model: Model, sample: Sample) -> bool:
    """Whether the floor applies to a model: its coefficients must be effects of the sample's covariates."""
    k = sample.covariates.shape[1]
    return k > 0 and model.shape(sample) in ((k,), (sample.n_causes, k))


def support_by_cause(sample: Sample) -> Support:
    """Kish's effective number of the known failures behind each cause's effects, whatever the model.

    Each failure counts by its squared influence on a least squares estimate of the effect, given the other terms. For a
    small category, even the reference, the number is then about that of its own failures. For a normally distributed
    covariate it is a third of all the failures.
    """
    return _support(sample, known_to_be(sample).T)


def shared_support(sample: Sample) -> Support:
    """The `Support` of effects that all causes share. They rest on every failure, of known cause or not."""
    return Support(*(values[0] for values in _support(sample, sample.failed[None])))


def _support(sample: Sample, failures: Bool[Array, "causes n"]) -> Support:
    """The `Support` that each row of the mask `failures` gives."""
    sample = lax.stop_gradient(sample)
    timeline = sample.timeline
    weights = sample.weights
    row_counts = unweighted_counts(sample)
    covariates = sample.covariates - covariate_mean(sample)
    size, occupied = timeline.size(weights)
    sums = timeline.at_risk(weights[:, None] * covariates)
    # Centre each row's covariates at their mean in the risk set at its exit.
    centred = covariates - sums[timeline.exit] * divide(1, size, occupied)[timeline.exit, None]
    sampling_weights = divide(weights, row_counts)
    follow_up = row_counts * durations(sample)
    n_terms = covariates.shape[1]
    # Each row's fraction of the total time at risk is where failures would fall if no term had an effect.
    follow_up = divide(follow_up, follow_up.sum())

    def inverse_information(masses: Array) -> tuple[Array, Array]:
        """The inverse information of least squares with an intercept and these row weights; and the weighted mean."""
        mean = divide(masses @ centred, masses.sum())
        information = weighted_squares(centred, masses) - masses.sum() * jnp.outer(mean, mean)
        return invert_symmetric(information).matrix, mean

    def of_cause(failed: Array) -> tuple[Array, Array, Array]:
        """The effective number, the typical sampling weight, and the variance for one failure, of each effect."""
        counts = failed * row_counts + _IMAGINARY_FAILURES * follow_up
        inverse, mean = inverse_information(counts * sampling_weights)
        scale = jnp.sqrt(jnp.diagonal(inverse))

        def moments(counts: Array, rows: tuple[Array, Array]) -> tuple[Array, Array]:
            squares = ((rows[0] - mean) @ divide(inverse, scale) * rows[1][:, None]) ** 2
            return counts @ squares, counts @ squares**2

        # Kish's effective number is (Σ a)² / Σ a², where a is a failure's squared standardised influence.
        weight, sum_of_squares = sum_in_blocks(moments, counts, (centred, sampling_weights), cost=n_terms)
        effective = jnp.where(real_terms(sample), divide(weight**2, sum_of_squares), jnp.inf)
        return effective, weight, counts.sum() * scale**2

    effective, weight, variance = lax.map(of_cause, failures)
    null_variance = rarely(
        (effective < TOO_FEW_FOR_WALD).any(),
        lambda: jnp.diagonal(inverse_information(follow_up * sampling_weights)[0]),
        jnp.zeros(n_terms, weights.dtype),
    )
    return Support(effective, weight, divide(null_variance, variance))


def positive_part(matrix: Float[Array, "p p"], metric: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """A symmetric matrix with its negative eigenvalues set to 0.

    The eigenvalues are taken relative to the positive semi-definite `metric`, so that the result does not depend on how
    the parameters are coded. The positive part of A is (A + A sign(A)) / 2, and the Newton–Schulz iteration gives the
    matrix sign function without LAPACK.
    """
    inverse = invert_symmetric(metric, epsilon(metric) ** -0.1 * jnp.diagonal(metric))
    # Rounding must not leave a matrix near 0 unsymmetric, or outside the metric's range, or the iteration diverges.
    matrix = _within(~inverse.aliased, matrix + matrix.T) / 2
    to_full_space = metric @ inverse.matrix
    relative = inverse.matrix @ matrix
    start = divide(relative, jnp.sqrt(jnp.abs((relative * relative.T).sum())))
    steps = jnp.where((matrix != 0).any(), _SIGN_STEPS, 0)
    sign = lax.fori_loop(0, steps, lambda _, sign: 1.5 * sign - sign @ sign @ sign / 2, start)
    part = to_full_space @ (matrix + matrix @ sign) @ to_full_space.T
    return (part + part.T) / 4


def shortfall(
    model: Model, sample: Sample, solution: Solution, support: Support, covariance: Float[Array, "p p"]
) -> tuple[Float[Array, "p p"], Float[Array, "p p"]]:
    """What must be added to the coefficients' `covariance` for no combination of thin effects to fall below its floor.

    The other effects keep their standard errors. Parameters that are not effects, such as intercepts, move with the
    thin effects. The addition is returned twice: for the reported coefficients, and then for `Parameters.coef`.
    """
    model, sample, solution, covariance = lax.stop_gradient((model, sample, solution, covariance))
    n_effects = prod(model.shape(sample))
    n_parameters = len(covariance)
    failures, weight = (jnp.pad(x.ravel(), (0, n_parameters - n_effects), constant_values=jnp.inf) for x in support[:2])
    finite = jnp.isfinite(jnp.diagonal(covariance))
    thin = finite & (failures < FEW_FAILURES)
    scale = jnp.sqrt(jnp.where(thin, weight, 0))  # a model's variance takes sampling weights for counts
    floors = model.least_covariances(sample, solution.state)

    def add(total: Array, floor: Array) -> tuple[Array, None]:
        floor = _within(thin, floor) * scale * scale[:, None]
        return total + positive_part(floor - _within(thin, covariance) - total, floor), None

    added = lax.scan(add, jnp.zeros_like(covariance), floors)[0]
    if n_parameters > n_effects:
        # Carry the addition over to the other parameters by their regression on the effects, under the model.
        joint = _within(finite, floors[0])
        regression = joint[n_effects:, :n_effects] @ invert_symmetric(joint[:n_effects, :n_effects]).matrix
        regression = jnp.vstack([jnp.eye(n_effects, dtype=regression.dtype), regression])
        added = regression @ added[:n_effects, :n_effects] @ regression.T
    unreported = jax.vmap(lambda step: model.unreported(solution.state, step))
    return added, unreported(unreported(added).T)


def _within(chosen: Bool[Array, " p"], matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """The matrix with zeros outside the chosen rows and columns."""
    return jnp.where(chosen & chosen[:, None], matrix, 0)
