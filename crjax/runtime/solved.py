"""A fitted model, with a cache of what its results share, such as the coefficients' influence and the refits."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from crjax.core import estimates, floors, influence
from crjax.core.arrays import epsilon, is_traced, standard_error
from crjax.core.attribution.confusion import count_estimated_probabilities
from crjax.core.attribution.tabulated import Tabulated, tabulate
from crjax.core.curves.intervals import Request
from crjax.core.estimates import Estimate, Variance
from crjax.core.model import Model, Profile, Solution, is_small
from crjax.core.numerics.sorting import namespace
from crjax.core.sample import Sample
from crjax.core.status import Status
from crjax.runtime.padding import padded, padded_count, widened
from crjax.runtime.programs import LruCache, run, to_numpy
from crjax.runtime.threads import background

T = TypeVar("T")

# The most derivatives of shares (rows × causes × working parameters) that `Solved.tabulated` will hold.
_MOST_TABULATED = 1_000_000


def _support(model: Model, sample: Sample) -> floors.Support:
    """Count the effective failures behind each effect, which decide whether its variance has a floor."""
    support = floors.shared_support if len(model.shape(sample)) == 1 else floors.support_by_cause
    return to_numpy(run(support, sample, quick=is_small(sample)))


@dataclass(frozen=True, eq=False)
class Solved:
    """A model, its sample and its solution, which are padded unless they are traced.

    `estimate` and `influence` give their results without the padding.
    """

    model: Model
    sample: Sample
    solution: Solution
    size: tuple[int, int]  # the rows and covariates before padding
    _cache: LruCache = field(default_factory=lambda: LruCache(32), init=False)

    @classmethod
    def of(cls, model: Model, sample: Sample, *, once: bool = True, floored: bool = False) -> "Solved":
        """Pad the problem and fit the model.

        `once` is false if the model will be fitted again to every bootstrap resample, and then the terms are not
        padded. `floored` says that the variance will have a floor. For a large sample, the failures behind each effect
        are then counted in another thread while the model is solved.
        """
        size = sample.covariates.shape[0], sample.covariates.shape[1]
        if not is_traced(model, sample):
            model, sample = padded(model, sample, terms=once)
        solve = partial(run, estimates.solve, model, sample, quick=is_small(sample))
        if not (floored and floors.has_floor(model, sample)) or is_small(sample):
            return cls(model, sample, solve(), size)
        with background(sample, allowed=not is_traced(model), however_large=True) as start:
            support = start(lambda: _support(model, sample))
            solved = cls(model, sample, solve(), size)
            solved.remembered("support", support)
        return solved

    def with_model(self, model: Model) -> "Solved":
        """Fit another model of the same structure and padding to the same sample."""
        solution = run(estimates.solve, model, self.sample, quick=is_small(self.sample))
        return replace(self, model=model, solution=solution)

    def __reduce__(self) -> tuple[Any, ...]:
        # A JAX array is cut down to float32 when it is unpickled outside 64-bit mode.
        return Solved, (*to_numpy((self.model, self.sample, self.solution)), self.size)

    def run(
        self,
        function: Callable[..., T],
        *arguments: Any,
        by_strata: bool = False,
        heavy: bool = False,
        large: bool = False,
    ) -> T:
        """Run `function(model, sample, solution, *arguments)` as a program, on the padded problem.

        `by_strata` makes the strata the sample's clusters, and `heavy` is passed on to `programs.run`. With `large` the
        program is compiled as for a large sample, which suits a marginal curve's arrays even for a small one.
        """
        sample = replace(self.sample, cluster=self.sample.strata) if by_strata else self.sample
        quick = is_small(sample) and not large
        return run(function, self.model, sample, self.solution, *arguments, quick=quick, heavy=heavy)

    def on_sample(self, function: Callable[..., T], *arguments: Any) -> T:
        """Run `function(sample, *arguments)` as a program, which all models can share."""
        return run(function, self.sample, *arguments, quick=is_small(self.sample))

    def remembered(self, key: Any, work_out: Callable[[], T]) -> T:
        """The value that is cached under `key`, which `work_out` computes on first use."""
        return self._cache.get(key, work_out)

    @property
    def tabulated(self) -> "Solved":
        """The same fit, with its attribution replaced by a table of the shares and their derivatives.

        That is exact to first order, and its programs hold no working model, so all methods share them. A fit that is
        large or traced, or whose results need more than the shares, is returned as it is.
        """
        model: Any = self.model
        state = self.solution.state
        sample = self.sample
        n_working = sum(np.size(leaf) for leaf in jax.tree.leaves(state.fitted.working))
        small = is_small(sample) and 0 < n_working * sample.candidates.size <= _MOST_TABULATED
        if not (small and model.offers.only_shares) or is_traced(model, sample, state):
            return self

        def work_out() -> Solved:
            no_change = np.zeros(padded_count(n_working, 32), sample.time.dtype)
            table = run(
                tabulate, model.attribution, sample, state.attribution, state.fitted.working, no_change, quick=True
            )
            bare_state = state._replace(attribution=None, fitted=state.fitted._replace(working=no_change))
            solution = Solution(bare_state, self.solution.status, {})
            return replace(self, model=replace(model, attribution=Tabulated(table)), solution=solution)

        return self.remembered("tabulated", work_out)

    @property
    def coefficient_influence(self) -> Any:
        """The derivative of each of the padded `Parameters.coef` in the weight of each of the sample's rows."""
        if not self.solution.state.fitted.coef.size:
            return np.zeros((0, len(self.sample.time)), self.sample.time.dtype)
        return self.remembered("influence", lambda: self.tabulated.run(estimates.coefficient_influence))

    @property
    def unsettled(self) -> Any:
        """The steps of `Model.unsettled`, along which the likelihood is flat; None if it is known to have a maximum."""
        steps, status = to_numpy((self.model.unsettled(self.solution.state), self.solution.status))
        if steps is None or not (is_traced(steps, status) or (status == Status.INFINITE_COEFFICIENT and steps.any())):
            return None
        return steps * (status == Status.INFINITE_COEFFICIENT)

    def profile(self, profile: Any, request: Request | None = None) -> Any:
        """A `Profile` or a `Population`, with its covariates padded, and any request's `given` and `removed`."""
        covariates = profile.covariates
        width = self.sample.covariates.shape[1]
        wide = widened(covariates.reshape(prod(covariates.shape[:-1]), covariates.shape[-1]), width)
        changes = {"covariates": wide.reshape(*covariates.shape[:-1], width)}
        if request is not None:
            changes |= {"given": profile.given if request.given is None else request.given, "removed": request.removed}
        return profile._replace(**changes) if isinstance(profile, Profile) else replace(profile, **changes)

    def unpadded_indices(self, count: int) -> np.ndarray:
        """The indices, among all `count` parameters of the padded model, of those that are not padding."""
        shape = self.model.shape(self.sample)
        effects = np.arange(prod(shape)).reshape(shape)[..., : self.size[1]]
        return np.append(effects, np.arange(prod(shape), count)).astype(int)

    def refits(self, variance: Variance) -> estimates.Refits:
        """The jackknife refits that `variance` asks for, which are made once."""
        shared = Variance(refits=variance.refits, adaptive=variance.adaptive, needed=variance.needed)
        # The program is optimised, except for a model in closed form under the small-sample rule. That is the command
        # line's default fit, the additive one, whose first run would otherwise take a tenth longer.
        options = {"by_strata": variance.by_strata, "heavy": not (self.model.offers.closed_form and variance.adaptive)}
        return self.remembered(
            ("jackknife", variance.refits, variance.by_strata),
            lambda: self.run(estimates.refits, shared, self.coefficient_influence, **options),
        )

    def under_rule(self, variance: Variance, result: Callable[["Solved", Variance], T]) -> T:
        """Call `result(solved, variance)` with the variance that the small-sample rule chooses.

        Under a JAX transformation that choice may depend on traced data, and it is then a `lax.cond`.
        """
        if variance.instead is None:
            return result(self, variance)
        # Each branch gets a copy of the fit with an empty cache, since values that are traced in one branch cannot be
        # used outside it.
        condition, alternative = variance.instead
        usual = replace(variance, instead=None)
        return lax.cond(condition, lambda: result(replace(self), alternative), lambda: result(replace(self), usual))

    def _unfloored(self, variance: Variance) -> Estimate:
        """The padded coefficients, with their covariance before any floor."""
        coefficient_influence = covariance = None
        jackknife_diagnostics = {}
        options = {"by_strata": variance.by_strata, "heavy": variance.kind == "bootstrap"}
        if variance.kind == "jackknife":
            refits = self.refits(variance)
            covariance = refits.covariance
            jackknife_diagnostics["refitted"] = to_numpy(refits.deletions.count)
        elif variance.kind == "robust":
            coefficient_influence = self.coefficient_influence
        estimate = to_numpy(self.run(estimates.estimate, variance.plain, coefficient_influence, covariance, **options))
        return replace(estimate, diagnostics=estimate.diagnostics | jackknife_diagnostics)

    @property
    def support(self) -> floors.Support:
        """The effective number of failures behind each of the padded effects."""
        return self.remembered("support", lambda: _support(self.model, self.sample))

    def shortfall(self, variance: Variance, covariance: Any = None) -> Any:
        """What the floor adds to the coefficients' covariance, or None if it adds nothing.

        It is the pair of `floors.shortfall`: for the reported coefficients, and for `Parameters.coef`. `covariance` is
        the padded one before the floor, and is computed if it is not given.
        """
        if not variance.floored or not floors.has_floor(self.model, self.sample):
            return None

        def work_out() -> Any:
            support = self.support
            if not is_traced(support) and (support.failures >= floors.FEW_FAILURES).all():
                return None
            unfloored = self._unfloored(variance).joint_covariance if covariance is None else covariance
            added = to_numpy(self.run(floors.shortfall, support, unfloored))
            return added if is_traced(added) or added[0].any() else None

        return self.remembered(("shortfall", variance.kind, variance.refits, variance.by_strata), work_out)

    def _floored(self, variance: Variance) -> Estimate:
        """The padded coefficients, with the floor in their covariance. The diagnostics say which it raised."""
        estimate = self._unfloored(variance)
        if variance.floored and floors.has_floor(self.model, self.sample):
            estimate = replace(
                estimate, diagnostics=estimate.diagnostics | {"rough": self.support.rough[..., : self.size[1]]}
            )
        if (shortfall := self.shortfall(variance, estimate.joint_covariance)) is None:
            return estimate
        added = shortfall[0]
        xp = namespace(estimate, added)
        n_effects = estimate.coef.size
        joint = estimate.joint_covariance + added
        raised = xp.diagonal(added) > epsilon(added) ** 0.5 * xp.diagonal(joint)  # by more than rounding
        se = xp.sqrt(xp.where(raised, xp.diagonal(joint), 1))[:n_effects].reshape(estimate.se.shape)
        return replace(
            estimate,
            se=xp.where(raised[:n_effects].reshape(se.shape), se, estimate.se),
            covariance=joint[:n_effects, :n_effects],
            joint_covariance=joint,
            diagnostics=estimate.diagnostics | {"floored": raised},
        )

    def _with_other_study(self, estimate: Estimate) -> Estimate:
        """Add the variance that comes from an estimated misclassification, by the delta method."""
        if not (count_estimated_probabilities(self.model) and estimate.joint_covariance.size):
            return estimate
        derivatives = to_numpy(self.run(influence.coefficients_by_other_study))
        n_effects = estimate.coef.size
        joint = estimate.joint_covariance + derivatives.T @ derivatives
        se = standard_error(joint.diagonal()[:n_effects]).reshape(estimate.se.shape)
        return replace(estimate, se=se, covariance=joint[:n_effects, :n_effects], joint_covariance=joint)

    def estimate(self, variance: Variance) -> Estimate:
        """The coefficients and their covariance, without the padded terms."""

        def as_branch(solved: Solved, variance: Variance) -> Estimate:
            """Both branches of a `lax.cond` must have the same diagnostics, so each gets a count of refits."""
            estimate = solved._floored(variance)
            refitted = jnp.int32(estimate.diagnostics.get("refitted", 0))
            return replace(estimate, diagnostics=estimate.diagnostics | {"refitted": refitted})

        estimate = self._floored(variance) if variance.instead is None else self.under_rule(variance, as_branch)
        estimate = self._with_other_study(estimate)
        if variance.floored and self.sample.cluster is not None:
            df = np.inf if variance.df is None else variance.df
            estimate = replace(estimate, df=namespace(df).asarray(df, estimate.coef.dtype))
        if self.sample.terms is None:
            return estimate
        k = self.size[1]
        parameters = self.unpadded_indices(len(estimate.joint_covariance))
        effects = parameters[: len(parameters) - len(estimate.ancillary)]
        unpadded: dict[str, Any] = {
            "aliased": slice(k),
            "infinite": parameters,
            "undefined": parameters,
            "floored": parameters,
        }
        unpadded["implied_by_term"] = slice(k)
        return replace(
            estimate,
            coef=estimate.coef[..., :k],
            se=estimate.se[..., :k],
            covariance=estimate.covariance[effects][:, effects],
            joint_covariance=estimate.joint_covariance[parameters][:, parameters],
            diagnostics={
                name: values[unpadded[name]] if name in unpadded else values
                for name, values in estimate.diagnostics.items()
            },
        )

    def influence(self) -> Any:
        """∂θ̂/∂wᵢ for each row, in the order of the input, and each parameter."""
        values = to_numpy(self.run(estimates.influence_by_row, self.coefficient_influence))[: self.size[0]]
        return values if self.sample.terms is None else values[:, self.unpadded_indices(values.shape[1])]
