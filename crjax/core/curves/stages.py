"""The steps from a solved model to a curve and its errors. Each is a program of its own, or part of a larger one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from crjax.core.arrays import divide, epsilon, pytree, static
from crjax.core.curves import bands
from crjax.core.curves.increments import in_parts
from crjax.core.curves.marginal import MarginalCurve, Population
from crjax.core.curves.running import Fixed, running_variance
from crjax.core.estimates import Variance, usable
from crjax.core.jackknife import Deletions, excess_variance
from crjax.core.model import Curve, Edges, Linearised, Model, Profile, Solution, is_small
from crjax.core.sample import Sample
from crjax.core.small_samples import few_at_risk_scale
from crjax.core.sorting import namespace
from crjax.core.status import Status, first_failure, flag
from crjax.core.variance import bootstrap, deviations, multiplier_draws, robust_variance, weight_jacobian


@pytree
class Wanted:
    """One kind of curve for `profile`, or its difference from that for `less`, or the log of their `ratio`."""

    profile: Any  # a `Profile` or a `Population`
    less: Any = None
    bandwidth: Any = None
    kind: str = static("incidence")
    monotone: bool | str = static(True)
    corrected: Any = None  # whether `linearised` is, where few are at risk; None if it never is
    ratio: bool = static(False)

    def of(self, model: Model, sample: Sample, state: Any) -> Curve:
        def curve(whom: Profile | Population) -> Curve:
            if isinstance(whom, Population):
                return MarginalCurve(model, sample, state, whom, self.kind, self.bandwidth)
            return model.curve(sample, state, whom, self.kind, self.bandwidth)

        return (
            curve(self.profile) if self.less is None else _Contrast(curve(self.profile), curve(self.less), self.ratio)
        )


class _Contrast(Curve):
    def __init__(self, first: Curve, second: Curve, ratio: bool) -> None:
        self.sides, self.ratio, self.sample, self.rows = (first, second), ratio, first.sample, first.rows | second.rows

    def of_weights(self, times: Array) -> Callable[[Array], Array]:
        sides = [side.of_weights(times) for side in self.sides]

        def contrast(weights: Array) -> Array:
            first, second = (side(weights) for side in sides)
            return log_ratio(first, second) if self.ratio else first - second

        return contrast

    def raw(self, weights: Array, times: Array) -> Array:
        return self.of_weights(times)(weights)


def log_ratio(top: Any, bottom: Any) -> Any:
    """NaN unless both are positive, with finite derivatives."""
    xp = namespace(top, bottom)
    valid = (top > epsilon(top) ** 0.75 * bottom) & (bottom > epsilon(top) ** 0.75 * top) & (top > 0)
    return xp.where(valid, xp.log(xp.where(valid, top, 1) / xp.where(valid, bottom, 1)), xp.nan)


def report(model: Model, sample: Sample, solution: Solution, wanted: Wanted, times: Array) -> tuple[Array, Array]:
    """One profile's curve as the user sees it, and the rows that it is about."""
    curve = wanted.of(model, sample, solution.state)
    return jnp.where(usable(solution.status), curve.report(times, wanted.monotone), jnp.nan), curve.rows


def curve_status(model: Model, sample: Sample, solution: Solution, profile: Profile) -> Array:
    """How the fit ended, for a model that `smooths` and so may have too little data near a profile."""
    return first_failure(solution.status, flag(~model.enough_data(sample, profile), Status.TOO_LITTLE_DATA))


def variance_by_autodiff(model: Model, sample: Sample, solution: Solution, wanted: Wanted, times: Array) -> Array:
    """The robust variance, at a pass over the data for each value unless the curve knows better."""
    curve = wanted.of(model, sample, solution.state)
    shortcut = curve.variance(times)
    return robust_variance(curve.of_weights(times), sample) if shortcut is None else shortcut


def variance_by_bootstrap(
    model: Model, sample: Sample, solution: Solution, wanted: Wanted, times: Array, variance: Variance
) -> Array:
    """The variance over refits."""

    def refit(resample: Sample) -> tuple[Array, Array]:
        state, status, _ = model.solve(resample)
        return wanted.of(model, resample, state).raw(resample.weights, times), status == solution.status

    return (deviations(*bootstrap(refit, sample, jax.random.key(variance.seed), variance.resamples)) ** 2).sum(axis=0)


def added_by_jackknife(
    model: Model, sample: Sample, solution: Solution, wanted: Wanted, times: Array, deletions: Deletions
) -> Array:
    """The jackknife's variance less the robust one."""
    curve = wanted.of(model, sample, solution.state)
    return excess_variance(curve.of_weights(times), sample, deletions)


def edges(
    model: Model, sample: Sample, solution: Solution, wanted: Wanted, times: Array, thin: Bool[Array, "*m k"] | None
) -> Edges:
    """See `Curve.edges`. Where a category's effect is `thin`, a profile's risk is known from that category's rows."""
    alike, present = None, (sample.weights > 0)[:, None]
    if thin is not None:
        terms, own = sample.covariates, jnp.reshape(wanted.profile.covariates, (-1, sample.covariates.shape[1]))
        lowest, highest = terms.min(0, where=present, initial=jnp.inf), terms.max(0, where=present, initial=-jnp.inf)
        two_valued = ((terms == lowest) | (terms == highest) | ~present).all(axis=0)
        deciding = jnp.broadcast_to(thin, (sample.n_causes, len(two_valued))) & two_valued & (own == own[0]).all(axis=0)
        alike = (terms != own[0]).astype(own.dtype) @ deciding.T.astype(own.dtype) == 0
        alike |= ~(alike & present).any(axis=0)
    return wanted.of(model, sample, solution.state).edges(times, alike)


def slopes_along(
    model: Model, sample: Sample, solution: Solution, wanted: Wanted, times: Array, steps: Float[Array, "q p"]
) -> Float[Array, "q t c"]:
    """The derivative of one profile's curve along each of some steps in the parameters. Steps of 0 cost nothing."""
    model, sample, solution, wanted, times, steps = lax.stop_gradient((model, sample, solution, wanted, times, steps))

    @jax.jit
    def curve(step: Array) -> Array:
        return wanted.of(model, sample, model.moved(solution.state, step)).report(times, False)

    def along(turn: Array, found: Array) -> Array:
        step = steps[order[turn]]
        return found.at[order[turn]].set(jax.jvp(curve, (jnp.zeros_like(step),), (step,))[1])

    used = (steps != 0).any(axis=1)
    order, shape = jnp.argsort(~used), jax.eval_shape(curve, steps[0]).shape
    return lax.fori_loop(0, used.sum(), along, jnp.zeros((len(steps), *shape), times.dtype))


def critical_by_autodiff(
    model: Model,
    sample: Sample,
    solution: Solution,
    wanted: Wanted,
    times: Array,
    defined: Array,
    seed: Any,
    level: Any,
) -> Array:
    """A band's critical values, at a pass over the data for each draw."""
    curve = wanted.of(model, sample, solution.state)
    draws = multiplier_draws(curve.of_weights(times), sample, jax.random.key(seed), bands.DRAWS)
    return bands.critical_value(draws, defined, level)


def nuisance(model: Model, sample: Sample, solution: Solution, profile: Profile, weights: Array) -> Any:
    """The parameters, besides the coefficients, through which a profile's curves depend on the weights."""
    return model.curve(sample, solution.state, profile, "cumulative_hazard", None).nuisance(weights)


def fixed(model: Model, sample: Sample, solution: Solution, profile: Profile, influence: Array | None) -> Fixed:
    """The influence on those parameters, and then that on the coefficients, which is given."""

    def flat(place: int, weights: Array) -> Array:
        part = in_parts(nuisance(model, sample, solution, profile, weights), sample)[place][0]
        return ravel_pytree(part)[0].astype(weights.dtype)

    count = 1 if is_small(sample) else len(in_parts(nuisance(model, sample, solution, profile, sample.weights), sample))
    own = [weight_jacobian(partial(flat, place), sample) for place in range(count)]
    return Fixed.of(jnp.vstack(own if influence is None else [*own, influence]), sample)


def linearised(model: Model, sample: Sample, solution: Solution, wanted: Wanted, times: Array) -> Linearised:
    """Every row's influence on one profile's curve or, for a ratio, on its log."""
    scale = None if wanted.corrected is None else jnp.where(wanted.corrected, few_at_risk_scale(sample), 1)
    curve = wanted.of(model, sample, solution.state)
    found = curve.linearised(times, scale)
    if not wanted.ratio:
        return found
    values = curve.raw(sample.weights, times)[:, :, None]
    return found._replace(loading=divide(found.loading, values), slopes=divide(found.slopes, values))


def _combined(curves: list[Linearised], parameters: list[Fixed]) -> tuple[Linearised, Fixed]:
    """One curve, or the first less the second. They have the same parameters, or each its own."""
    if len(curves) == 1:
        return curves[0], parameters[0]
    (first, second), outputs = curves, curves[0].settled.shape[1]
    loading = [
        sign * curve.loading[:, :, part]
        for part in (slice(outputs), slice(outputs, None))
        for sign, curve in ((1, first), (-1, second))
    ]
    slopes, both = first.slopes - second.slopes, parameters[0]
    if len(parameters) > 1:
        influence = jnp.hstack([each.influence for each in parameters])
        slopes, both = jnp.dstack([first.slopes, -second.slopes]), Fixed(influence, influence.T @ influence)
    settled, features = (jnp.hstack(pair) for pair in zip(first[:2], second[:2], strict=True))
    return Linearised(settled, features, jnp.dstack(loading), slopes), both


def variance_by_states(
    sample: Sample, curves: list[Linearised], parameters: list[Fixed], times: Array
) -> tuple[Float[Array, "t c"], Bool[Array, ""]]:
    """The robust variance in one pass, and whether it is sound."""
    return running_variance(sample, *_combined(curves, parameters), times, difference=len(curves) > 1)


def critical_by_states(
    sample: Sample,
    curves: list[Linearised],
    parameters: list[Fixed],
    times: Array,
    defined: Array,
    seed: Any,
    level: Any,
) -> Array:
    """A band's critical values from the same states."""
    draws = bands.draws_from_states(sample, *_combined(curves, parameters), times, jax.random.key(seed))
    return bands.critical_value(draws[:, : len(defined)], defined, level)
