"""A curve as a result, and the steps that only curves need. Each is a program of its own, or part of a larger one."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from crjax.core.arrays import pytree, static
from crjax.core.curves.combinations import Combination
from crjax.core.curves.increments import influence_on
from crjax.core.curves.marginal import MarginalCurve, Population
from crjax.core.curves.marginal_hazards import MarginalHazards
from crjax.core.curves.running import ParameterInfluence, pooled_influence, running_variance
from crjax.core.estimates import usable
from crjax.core.influence import FirstOrder, Influence
from crjax.core.model import Curve, Edges, Linearised, Model, OfVariables, Profile, Solution
from crjax.core.sample import Sample
from crjax.core.status import Status, first_failure, flag
from crjax.core.variance import Pools


@pytree
class CurveResult:
    """One kind of curve for one profile or population, at some times. It is a `Result` of a fit."""

    profile: Any  # a `Profile` or a `Population`
    times: Any = None
    bandwidth: Any = None
    kind: str = static("incidence")
    monotone: bool | str = static(True)

    def curve(self, model: Model, sample: Sample, state: Any) -> Curve:
        if isinstance(self.profile, Population):
            marginal = MarginalHazards if "hazard" in self.kind else MarginalCurve
            return marginal(model, sample, state, self.profile, self.kind, self.bandwidth)
        return model.curve_of(sample, state, self.profile, self.kind, self.bandwidth)

    def of(self, model: Model, sample: Sample, state: Any) -> OfVariables:
        return self.curve(model, sample, state).at(self.times)


def estimate(model: Model, sample: Sample, solution: Solution, wanted: CurveResult) -> tuple[Array, Array]:
    """The curve as the user sees it, and a mask of the sample's rows in its stratum or strata."""
    curve = wanted.curve(model, sample, solution.state)
    return jnp.where(usable(solution.status), curve.estimate(wanted.times, wanted.monotone), jnp.nan), curve.rows


def curve_status(model: Model, sample: Sample, solution: Solution, profile: Profile) -> Array:
    """How the fit ended, for a model that `smooths` and so may have too little data near a profile."""
    return first_failure(solution.status, flag(~model.enough_data(sample, profile), Status.TOO_LITTLE_DATA))


def edges(
    model: Model, sample: Sample, solution: Solution, wanted: CurveResult, thin: Bool[Array, "*m k"] | None
) -> Edges:
    """The curve's `Edges`.

    `thin` marks the effects that rest on very few failures. Where such an effect is a category's, the average risk is
    that of the rows in the profile's own category, and not of all rows.
    """
    alike = None
    present = (sample.weights > 0)[:, None]
    if thin is not None:
        terms = sample.covariates
        profile_terms = jnp.reshape(wanted.profile.covariates, (-1, sample.covariates.shape[1]))
        lowest = terms.min(0, where=present, initial=jnp.inf)
        highest = terms.max(0, where=present, initial=-jnp.inf)
        two_valued = ((terms == lowest) | (terms == highest) | ~present).all(axis=0)
        # A row is alike, for a cause, if it agrees with the profile in all that cause's thin terms of two values.
        deciding = (
            jnp.broadcast_to(thin, (sample.n_causes, len(two_valued)))
            & two_valued
            & (profile_terms == profile_terms[0]).all(axis=0)
        )
        alike = (terms != profile_terms[0]).astype(profile_terms.dtype) @ deciding.T.astype(profile_terms.dtype) == 0
        alike |= ~(alike & present).any(axis=0)
    return wanted.curve(model, sample, solution.state).edges(wanted.times, alike)


def derivative_along(
    model: Model, sample: Sample, solution: Solution, wanted: CurveResult, steps: Float[Array, "2 p"]
) -> Float[Array, "2 t c"]:
    """The raw curve's derivative along some steps in `Parameters.coef`. If the steps are all 0, no work is done."""
    model, sample, state, wanted, steps = lax.stop_gradient((model, sample, solution.state, wanted, steps))

    @jax.jit
    def curve(coef: Array) -> Array:
        moved = state._replace(fitted=state.fitted._replace(coef=coef))
        return wanted.curve(model, sample, moved).estimate(wanted.times, False)

    def derivative(index: Array, derivatives: Array) -> Array:
        return derivatives.at[index].set(jax.jvp(curve, (state.fitted.coef,), (steps[index],))[1])

    zeros = jnp.zeros((len(steps), *jax.eval_shape(curve, steps[0]).shape), steps.dtype)
    return lax.fori_loop(0, len(steps) * steps.any(), derivative, zeros)


def parameter_influence(model: Model, sample: Sample, solution: Solution, on_coefficients: Array) -> ParameterInfluence:
    """The units' influence on all the fit's parameters: the working models', and then the coefficients."""
    state = solution.state
    working = influence_on(lambda weights: model.working(sample, state, weights), state.fitted.working, sample)
    return ParameterInfluence.of(jnp.vstack([working, on_coefficients]), sample)


def linearised(model: Model, sample: Sample, solution: Solution, wanted: CurveResult, few_at_risk: Any) -> Linearised:
    """Every row's influence on the curve, in the form that gives its variance at all times in one pass."""
    return wanted.curve(model, sample, solution.state).linearised(wanted.times, few_at_risk)


def _combined(
    sample: Sample, curves: list[Linearised], combination: Combination, parameters: ParameterInfluence | None
) -> tuple[Linearised, ParameterInfluence]:
    """A combination of curves as one `Linearised`, by the chain rule, and the influence on its parameters.

    `parameters` is the influence on the fit's parameters, or None if each curve has parameters of its own.
    """
    values, settled, features, loadings, jacobians, local = map(list, zip(*curves, strict=True))
    factors = combination.jacobians(values)
    n_settled = settled[0].shape[1]
    loadings, jacobians = (list(map(jnp.matmul, factors, of_curve)) for of_curve in (loadings, jacobians))
    # The combined state has all the curves' settled columns, and then all their features.
    loading = jnp.dstack(
        [of_curve[:, :, part] for part in (slice(n_settled), slice(n_settled, None)) for of_curve in loadings]
    )
    jacobian = jnp.dstack(jacobians) if parameters is None else sum(jacobians[1:], jacobians[0])
    parameters = ParameterInfluence.of(jnp.vstack(local), sample) if parameters is None else parameters
    return Linearised(combination(*values), jnp.hstack(settled), jnp.hstack(features), loading, jacobian), parameters


def variance_by_states(
    sample: Sample,
    curves: list[Linearised],
    combination: Combination,
    parameters: ParameterInfluence | None,
    times: Array,
) -> tuple[Float[Array, "t d"], Bool[Array, ""], Float[Array, "t d q"]]:
    """The robust variance in one pass, whether rounding has left it accurate, and the derivatives in the parameters."""
    curve, parameters = _combined(sample, curves, combination, parameters)
    return *running_variance(sample, curve, parameters, times, difference=len(curves) > 1), curve.jacobian


def pooled_by_states(
    sample: Sample, curves: list[Linearised], combination: Combination, parameters: Any, times: Array, pools: Pools
) -> Float[Array, "pools t d"]:
    """Each pool's influence on a combination of curves, in one pass."""
    return pooled_influence(sample, *_combined(sample, curves, combination, parameters), times, pools)


def by_units(curves: list[Influence], combination: Combination, pools: Pools | None) -> FirstOrder:
    """A combination's variance, its Jacobian and the pools' influence, from each unit's influence on each curve."""
    factors = combination.jacobians([curve.value for curve in curves])
    by_unit: Any
    by_unit, jacobian = (sum(map(jnp.matmul, factors, by_curve)) for by_curve in list(zip(*curves, strict=True))[1:])
    return FirstOrder((by_unit**2).sum(axis=2), jacobian, pools and pools.sums(jnp.moveaxis(by_unit, 2, 0)))
