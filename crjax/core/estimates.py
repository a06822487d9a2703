"""Coefficients with their covariance, for any model."""

from collections.abc import Callable
from math import prod
from numbers import Integral
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from crjax.core import jackknife
from crjax.core.arrays import divide, pytree, standard_error, static
from crjax.core.errors import DataError
from crjax.core.model import Model, Parameters, Solution
from crjax.core.numerics.sorting import invert
from crjax.core.sample import Sample
from crjax.core.status import Status, first_failure, flag
from crjax.core.variance import bootstrap, centred, robust_covariance, satterthwaite_variance, unit_sums

T = TypeVar("T")


@pytree
class Variance:
    """How standard errors are to be found. The fields after `refits` are set by `core.small_samples`."""

    seed: Any = 0  # of the bootstrap
    kind: str = static("robust")  # "robust", "model", "jackknife" or "bootstrap"
    resamples: int = static(500)  # of the bootstrap
    refits: int = static(0)  # the most units that the jackknife deletes
    adaptive: bool = static(False)  # whether the small-sample rule chose it, so that curves get its corrections
    needed: Any = True  # whether to make the refits; an array if that depends on traced data
    df: Any = None  # the degrees of freedom, if t quantiles replace normal ones
    floored: bool = static(False)  # whether effects that rest on few failures have the floor of `core.floors`
    by_strata: bool = static(False)  # whether the strata are clusters for the coefficients, as matched sets are
    instead: tuple[Any, "Variance"] | None = None  # a traced condition, and the variance to use where it holds

    @property
    def of_curves(self) -> str:
        """The kind of variance that curves and tests get. It is never model-based."""
        return "jackknife" if self.refits else "robust" if self.kind == "model" else self.kind

    @property
    def carries(self) -> bool:
        """Whether curves take on the coefficients' jackknife through their derivatives, and are not refitted."""
        return self.adaptive and bool(self.refits)

    @property
    def refits_curves(self) -> bool:
        """Whether every curve is worked out again for each resample or deletion."""
        return self.kind == "bootstrap" or (bool(self.refits) and not self.adaptive)

    @property
    def plain(self) -> "Variance":
        """A copy without the jackknife and the rule's settings, so that more fits share a compiled program."""
        return Variance(self.seed, self.kind.replace("jackknife", "robust"), self.resamples)


@pytree
class Estimate:
    """An array-level fit. Whatever could not be estimated is NaN, and `status` says why.

    Attributes:
        coef: (m, k) each cause's effects; (k,) where all causes share them. From `infer`, the statistic.
        se: the standard errors of `coef`, in its shape.
        covariance: the joint covariance of `coef.ravel()`.
        ancillary: parameters that are not effects of covariates, such as Model 2's intercepts; often empty.
        joint_covariance: the covariance of `coef.ravel()` followed by `ancillary`.
        ok: whether `status` is `Status.OK`.
        status: a `crjax.Status` code, which says how the fit ended.
        diagnostics: small arrays that describe the fit, such as `largest_weight`.
        df: with `variance="small_sample"` and clusters, the degrees of freedom of the t quantiles that go with `se`,
            which are infinite if there are many clusters; otherwise None.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1], n_causes=2)
        >>> estimate = crjax.estimators.cox.fit(sample)
        >>> isinstance(estimate, crjax.Estimate), estimate.se.shape, bool(estimate.ok)
        (True, (2, 1), True)
    """

    coef: Float[Array, "*shape"]
    se: Float[Array, "*shape"]
    covariance: Float[Array, "c c"]
    ancillary: Float[Array, " a"]
    joint_covariance: Float[Array, "c+a c+a"]
    ok: Bool[Array, ""]
    status: Int[Array, ""]
    diagnostics: dict[str, Array]
    df: Float[Array, ""] | None = None


def choose_variance(
    model: Model, sample: Sample, variance: str = "auto", resamples: int | None = None, seed: Any = 0
) -> Variance:
    """Resolve `variance="auto"` and the number of resamples, and refuse what cannot be given."""
    if variance not in ("auto", "robust", "model", "jackknife", "bootstrap"):
        raise DataError(
            f"variance must be 'auto', 'robust', 'model', 'jackknife', 'bootstrap' or 'small_sample', not {variance!r}."
        )
    if resamples is not None and variance != "bootstrap":
        raise DataError("resamples has no effect without variance='bootstrap'. Ask for that, or leave it out.")
    if resamples is not None and (not isinstance(resamples, Integral) or resamples < 2):
        raise DataError(f"resamples must be a whole number of at least 2, not {resamples!r}.")
    if variance == "auto":
        variance = model.offers.variances[0] if sample.is_simple else "robust"
    if variance == "model" and "model" not in model.offers.variances:
        raise DataError("This method has no model-based variance. Use variance='robust' or 'bootstrap'.")
    if variance == "model" and not sample.is_simple:
        raise DataError("A model-based variance ignores sampling weights and clusters. Use variance='robust'.")
    if variance == "bootstrap" and not model.offers.bootstrap:
        raise DataError("The bootstrap understates standard errors near a bound. Use variance='robust' or 'jackknife'.")
    check_seed(seed)
    if variance == "jackknife":
        return Variance(seed, variance, refits=jackknife.EVERY_UNIT)
    return Variance(seed, variance) if resamples is None else Variance(seed, variance, int(resamples))


def check_seed(seed: Any) -> None:
    """Refuse a seed that is not a whole number."""
    if not isinstance(seed, Integral | Array):
        raise DataError(f"seed must be a whole number, not {seed!r}.")


def usable(status: Array) -> Array:
    """Whether a fit has results to give, at least for some causes."""
    return (status == Status.OK) | (status == Status.INFINITE_COEFFICIENT)


def unless_invalid(solution: Solution, sample: Sample) -> Solution:
    """The same solution, with the status `INVALID_INPUT` in place of any other if the sample is invalid."""
    return solution._replace(status=first_failure(flag(~sample.valid, Status.INVALID_INPUT), solution.status))


@jax.jit
def solve(model: Model, sample: Sample) -> Solution:
    """Fit a model in a compiled program."""
    return unless_invalid(model.solve(sample), sample)


def resample(
    model: Model, sample: Sample, solution: Solution, variance: Variance, result: Callable[[Sample, Any], T]
) -> tuple[T, Bool[Array, " resamples"]]:
    """Refit the model to each bootstrap resample, and evaluate `result(resample, state)` there.

    Also returns which of those fits ended with the same status as the original fit.
    """

    def refit(reweighted: Sample) -> tuple[T, Array]:
        state, status, _ = model.solve(reweighted)
        return result(reweighted, state), status == solution.status

    return bootstrap(refit, sample, jax.random.key(variance.seed), variance.resamples)


def _reported(model: Model, state: Any, influence: Float[Array, "p n"]) -> Float[Array, "p n"]:
    """Convert an influence on `Parameters.coef` into the influence on the coefficients in the user's units."""
    return jax.vmap(jax.linearize(lambda coef: model.reported(state, coef), state.fitted.coef)[1], 1, 1)(influence)


@jax.jit
def estimate(
    model: Model,
    sample: Sample,
    solution: Solution,
    variance: Variance,
    influence: Array | None = None,
    covariance: Array | None = None,
) -> Estimate:
    """A solved model's coefficients, with their covariance.

    A sandwich or jackknife `covariance` of the reported coefficients, or the `influence` on `Parameters.coef`, may be
    passed in if it is known already.
    """
    state = solution.state
    diagnostics = dict(solution.diagnostics)
    values = model.reported(state, state.fitted.coef).astype(sample.time.dtype)
    if not values.size:
        covariance = jnp.zeros((0, 0), values.dtype)
    elif variance.kind == "model":
        covariance = model.model_covariance(sample, state)
    elif variance.kind == "bootstrap":
        resampled, succeeded = resample(
            model, sample, solution, variance, lambda _, at: model.reported(at, at.fitted.coef)
        )
        succeeded &= jnp.isfinite(resampled).all(axis=1)
        centred_resamples = centred(resampled, succeeded)
        covariance = centred_resamples.T @ centred_resamples
        diagnostics["failed_resamples"] = (~succeeded).sum()
    elif covariance is None:
        influence = model.influence(sample, state) if influence is None else influence
        covariance = robust_covariance(_reported(model, state, influence), sample)

    # A coefficient that diverges is shown as ±inf, and any other without a value as NaN. Neither has a variance.
    infinite = diagnostics.get("infinite", jnp.zeros(values.shape, jnp.int8))
    undefined = diagnostics.get("undefined", False) | (infinite != 0)
    finite = (jnp.isfinite(values) & jnp.isfinite(jnp.diagonal(covariance)) | undefined).all()
    status = first_failure(solution.status, flag(~finite, Status.NOT_FINITE))
    undefined |= ~usable(status)
    limit = jnp.where(usable(status) & (infinite != 0), jnp.where(infinite > 0, jnp.inf, -jnp.inf), jnp.nan)
    values = jnp.where(undefined, limit, values)
    se = jnp.where(undefined, jnp.nan, standard_error(jnp.diagonal(covariance)))
    covariance = jnp.where(undefined[:, None] | undefined, jnp.nan, covariance)

    shape = model.shape(sample)
    size = prod(shape)
    return Estimate(
        coef=values[:size].reshape(shape),
        se=se[:size].reshape(shape),
        covariance=covariance[:size, :size],
        ancillary=values[size:],
        joint_covariance=covariance,
        ok=status == Status.OK,
        status=status,
        diagnostics=diagnostics,
    )


def coefficient_influence(model: Model, sample: Sample, solution: Solution) -> Float[Array, "p n"]:
    """The derivative of `Parameters.coef` in each row's case weight, as a program of its own."""
    return model.influence(sample, solution.state)


class Refits(NamedTuple):
    """A fit's jackknife: the units that were deleted, and the estimates without each."""

    deletions: jackknife.Deletions
    parameters: Parameters  # stacked, with one set for each deleted unit
    influence: Float[Array, "p n"]  # on `Parameters.coef`, with the jackknife's differences in place
    covariance: Float[Array, "p p"]  # of the reported coefficients


def refits(model: Model, sample: Sample, solution: Solution, variance: Variance, influence: Array) -> Refits:
    """Refit without each of the units that matter most, given the coefficients' influence."""
    state = solution.state
    fitted = solution.state.fitted
    reported_influence = _reported(model, state, influence)
    options = {"exact": not variance.adaptive, "jointly": len(reported_influence) > prod(model.shape(sample))}
    deletions = jackknife.choose(sample, reported_influence, variance.refits, variance.needed, **options)
    refitted = jackknife.without_each(
        lambda _, weights: model.parameters(sample, state, weights), fitted, sample, deletions
    )

    def jackknifed(linear_influence: Array, transform: Any) -> Array:
        """The influence on `transform(coef)`, with the jackknife's differences in place of the deleted units'."""
        differences = deletions.differences(sample, transform(fitted.coef), jax.vmap(transform)(refitted.coef))
        with_differences = jackknife.jackknifed(linear_influence, differences, sample, deletions)
        if not (variance.adaptive and model.offers.closed_form):
            return with_differences
        # For a closed-form estimator the jackknife adds little, and intervals fall short because the standard errors
        # themselves are noisy. So the variance is raised to at least Satterthwaite's.
        ratio = divide(
            satterthwaite_variance(linear_influence, sample), (unit_sums(with_differences, sample) ** 2).sum(axis=1)
        )
        return with_differences * jnp.sqrt(jnp.maximum(ratio * variance.needed, 1))[:, None]

    covariance = robust_covariance(jackknifed(reported_influence, lambda coef: model.reported(state, coef)), sample)
    return Refits(deletions, refitted, jackknifed(influence, lambda coef: coef), covariance)


def influence_by_row(model: Model, sample: Sample, solution: Solution, influence: Array) -> Float[Array, "n p"]:
    """∂θ̂/∂wᵢ for each row, in the order of the input, and each reported coefficient θ̂. It is 0 for padding."""
    values = jnp.where(sample.weights[:, None] > 0, _reported(model, solution.state, influence).T, 0)
    undefined = solution.diagnostics.get("undefined", False) | (solution.diagnostics.get("infinite", 0) != 0)
    return jnp.where(undefined | ~usable(solution.status), jnp.nan, values[invert(sample.order)])


def residuals(model: Model, sample: Sample, solution: Solution) -> dict[str, Float[Array, "n m"]]:
    """Martingale and Cox–Snell residuals for each cause, in the order of the input."""
    events, exposure, expected = model.residual_parts(sample, solution.state)
    by_kind = {"martingale": events - exposure[:, None] * expected, "cox_snell": expected}
    return {kind: values[invert(sample.order)] for kind, values in by_kind.items()}
