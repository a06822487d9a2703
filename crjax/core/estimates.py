"""Coefficients with their covariance, for any model."""

from functools import partial
from math import prod
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from crjax.core import jackknife
from crjax.core.arrays import divide, pytree, standard_error, static
from crjax.core.errors import DataError
from crjax.core.model import Model, Solution
from crjax.core.sample import Sample
from crjax.core.sorting import invert
from crjax.core.status import Status, first_failure, flag
from crjax.core.variance import bootstrap, deviations, robust_covariance, satterthwaite_variance, unit_sums


@pytree
class Variance:
    """How errors are to be found. The fields after `refits` are for `core.small_samples` to set."""

    seed: Any = 0
    kind: str = static("robust")
    resamples: int = static(500)
    refits: int = static(0)  # the most units that the jackknife deletes
    adaptive: bool = static(False)  # whether a table's "auto" chose it, and so curves are corrected where they need it
    needed: Any = True  # whether to make those refits, if that was not known until the data were
    df: Any = None  # of t quantiles, in place of normal ones
    floored: bool = static(False)  # whether effects that rest on few failures have the floor of `core.floors`
    by_strata: bool = static(False)  # whether the strata are clusters for the coefficients, as matched sets are
    instead: tuple[Any, "Variance"] | None = None  # a traced condition, and the variance to use where it holds

    @property
    def of_curves(self) -> str:
        """The kind that curves and tests get."""
        return "jackknife" if self.refits else "robust" if self.kind == "model" else self.kind

    @property
    def plain(self) -> "Variance":
        """Without the jackknife, whose slopes come from elsewhere, so that fewer programs differ."""
        return Variance(self.seed, self.kind.replace("jackknife", "robust"), self.resamples)


@pytree
class Estimate:
    """An array-level fit. Whatever could not be estimated is NaN, and `status` says why.

    Attributes:
        coef: (m, k) each cause's effects; (k,) where all causes share them.
        se: their standard errors.
        covariance: the joint covariance of `coef.ravel()`.
        ancillary: parameters that are not effects of covariates, such as Model 2's intercepts; often empty.
        joint_covariance: the covariance of `coef.ravel()` followed by `ancillary`.
        ok: whether `status` is `Status.OK`.
        status: a `crjax.Status` code.
        diagnostics: small arrays that describe the fit, such as `largest_weight`.
        df: with `variance="small_sample"` and clusters, the degrees of freedom of the t quantiles that go with `se`,
            which are infinite if there are many clusters; otherwise None.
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
    needs_robust = sample.has_sampling_weights or sample.cluster is not None
    if variance == "auto":
        variance = "robust" if needs_robust else model.variances[0]
    if variance == "model" and "model" not in model.variances:
        raise DataError("This method has no model-based variance. Use variance='robust' or 'bootstrap'.")
    if variance == "model" and needs_robust:
        raise DataError("A model-based variance ignores sampling weights and clusters. Use variance='robust'.")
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


@jax.jit
def solve(model: Model, sample: Sample) -> Solution:
    """Fit a model, compiled."""
    solution = model.solve(sample)
    return solution._replace(status=first_failure(flag(~sample.valid, Status.INVALID_INPUT), solution.status))


@jax.jit
def estimate(
    model: Model, sample: Sample, solution: Solution, variance: Variance, slopes: Array | None = None
) -> Estimate:
    """The coefficients of a solved model, and their covariance. `slopes` is its influence, if that is at hand."""
    values = model.parameters(sample, solution.state, sample.weights)
    diagnostics = dict(solution.diagnostics)
    if not values.size:
        covariance = jnp.zeros((0, 0), values.dtype)
    elif variance.kind == "model":
        covariance = model.model_covariance(sample, solution.state)
    elif variance.kind == "robust":
        covariance = robust_covariance(model.influence(sample, solution.state) if slopes is None else slopes, sample)
    else:

        def refit(resample: Sample) -> tuple[Array, Array]:
            state, status, _ = model.solve(resample)
            values = model.parameters(resample, state, resample.weights)
            return values, (status == solution.status) & jnp.isfinite(values).all()

        resampled, kept = bootstrap(refit, sample, jax.random.key(variance.seed), variance.resamples)
        centred = deviations(resampled, kept)
        covariance, diagnostics["failed_resamples"] = centred.T @ centred, (~kept).sum()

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


def slopes(model: Model, sample: Sample, solution: Solution) -> Float[Array, "p n"]:
    """The derivative of each parameter in the weight of each of the sample's rows."""
    return model.influence(sample, solution.state)


def jackknife_slopes(
    model: Model, sample: Sample, solution: Solution, variance: Variance, slopes: Array | None
) -> tuple[Array | None, jackknife.Deletions]:
    """Slopes whose robust covariance is the jackknife's, and the units that were deleted to find them."""
    slopes = slopes if slopes is not None and slopes.size else None
    how = {"exact": not variance.adaptive, "jointly": slopes is not None and len(slopes) > prod(model.shape(sample))}
    deletions = jackknife.choose(sample, slopes, variance.refits, variance.needed, **how)
    if slopes is None:
        return None, deletions
    found = jackknife.jackknifed(partial(model.parameters, sample, solution.state), slopes, sample, deletions)
    if variance.adaptive and model.closed_form:
        # Then the jackknife adds little, and intervals fall short because the errors themselves are noisy.
        short = divide(satterthwaite_variance(slopes, sample), (unit_sums(found, sample) ** 2).sum(axis=1))
        found *= jnp.sqrt(jnp.maximum(short * variance.needed, 1))[:, None]
    return found, deletions


def influence(model: Model, sample: Sample, solution: Solution, slopes: Array) -> Float[Array, "n p"]:
    """∂θ̂/∂wᵢ for each row, in the order of the input, and each parameter, coefficients first. 0 for padding."""
    values = jnp.where(sample.weights[:, None] > 0, slopes.T, 0)
    undefined = solution.diagnostics.get("undefined", False) | (solution.diagnostics.get("infinite", 0) != 0)
    return jnp.where(undefined | ~usable(solution.status), jnp.nan, values[invert(sample.order)])


def residuals(model: Model, sample: Sample, solution: Solution) -> dict[str, Float[Array, "n m"]]:
    """Martingale and Cox–Snell residuals for each cause, in the order of the input."""
    events, exposure, expected = model.residual_parts(sample, solution.state)
    both = {"martingale": events - exposure[:, None] * expected, "cox_snell": expected}
    return {kind: values[invert(sample.order)] for kind, values in both.items()}
