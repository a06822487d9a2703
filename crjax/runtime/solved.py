"""A solved model, at a padded size unless it is traced, with what has been worked out from it so far."""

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
from crjax.core.attribution.confusion import estimated_in
from crjax.core.attribution.tabulated import Tabulated, tabulate
from crjax.core.curves.intervals import Request
from crjax.core.estimates import Estimate, Variance
from crjax.core.model import Model, Profile, Solution, is_small
from crjax.core.sample import Sample
from crjax.core.sorting import namespace
from crjax.core.status import Status
from crjax.runtime.padding import padded, padded_count, widened
from crjax.runtime.programs import Kept, run, to_numpy
from crjax.runtime.threads import background

T = TypeVar("T")

_MOST_TABULATED = 1_000_000  # derivatives of shares


def _support(model: Model, sample: Sample) -> floors.Support:
    support = floors.shared_support if len(model.shape(sample)) == 1 else floors.support_by_cause
    return to_numpy(run(support, sample, quick=is_small(sample)))


@dataclass(frozen=True, eq=False)
class Solved:
    """Its methods take and give arrays without padding."""

    model: Model
    sample: Sample
    solution: Solution
    size: tuple[int, int]  # the rows and covariates before padding
    _known: Kept = field(default_factory=lambda: Kept(32), init=False)

    @classmethod
    def of(cls, model: Model, sample: Sample, *, once: bool = True, floored: bool = False) -> "Solved":
        """Fit the model. If that is not to be done just `once`, but for every resample, terms are not padded.

        If its errors are to be `floored`, the failures behind a large sample's effects are counted meanwhile.
        """
        size = sample.covariates.shape[0], sample.covariates.shape[1]
        if not is_traced(model, sample):
            model, sample = padded(model, sample, terms=once)
        solve = partial(run, estimates.solve, model, sample, quick=is_small(sample))
        if not (floored and floors.has_floor(model, sample)) or is_small(sample):
            return cls(model, sample, solve(), size)
        with background(sample, allowed=not is_traced(model), however_large=True) as start:
            support, solved = start(lambda: _support(model, sample)), cls(model, sample, solve(), size)
            solved.remembered("support", support)
        return solved

    def with_model(self, model: Model) -> "Solved":
        """Another model of the same form, fitted to the same sample."""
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
        """`function(model, sample, solution, *arguments)`, on the padded problem. `by_strata` makes them clusters.

        It is compiled as for a large sample if its arrays are `large`, as a marginal curve's can be for a small one.
        """
        sample = replace(self.sample, cluster=self.sample.strata) if by_strata else self.sample
        quick = is_small(sample) and not large
        return run(function, self.model, sample, self.solution, *arguments, quick=quick, heavy=heavy)

    def on_sample(self, function: Callable[..., T], *arguments: Any) -> T:
        """`function(sample, *arguments)`, which serves every model."""
        return run(function, self.sample, *arguments, quick=is_small(self.sample))

    def remembered(self, key: Any, work_out: Callable[[], T]) -> T:
        """Something that many results share."""
        return self._known.get(key, work_out)

    @property
    def tabulated(self) -> "Solved":
        """The same fit to first order, in the form whose programs all methods share, if it is small enough for that."""
        model: Any = self.model
        state, sample = self.solution.state, self.sample
        count = sum(np.size(leaf) for leaf in jax.tree.leaves(state.fitted.working))
        small = is_small(sample) and 0 < count * sample.candidates.size <= _MOST_TABULATED
        if not (small and model.offers.only_shares) or is_traced(model, sample, state):
            return self

        def work_out() -> Solved:
            none = np.zeros(padded_count(count, 32), sample.time.dtype)
            table = run(tabulate, model.attribution, sample, state.attribution, state.fitted.working, none, quick=True)
            bare = state._replace(attribution=None, fitted=state.fitted._replace(working=none))
            solution = Solution(bare, self.solution.status, {})
            return replace(self, model=replace(model, attribution=Tabulated(table)), solution=solution)

        return self.remembered("tabulated", work_out)

    @property
    def on_coefficients(self) -> Any:
        """The derivative of each of the padded `Parameters.coef` in the weight of each of the sample's rows."""
        if not self.solution.state.fitted.coef.size:
            return np.zeros((0, len(self.sample.time)), self.sample.time.dtype)
        return self.remembered("influence", lambda: self.tabulated.run(estimates.coefficient_influence))

    @property
    def unsettled(self) -> Any:
        """`Model.unsettled`, or None if the likelihood is known to have a finite maximum."""
        steps, status = to_numpy((self.model.unsettled(self.solution.state), self.solution.status))
        if steps is None or not (is_traced(steps, status) or (status == Status.INFINITE_COEFFICIENT and steps.any())):
            return None
        return steps * (status == Status.INFINITE_COEFFICIENT)

    def profile(self, profile: Any, request: Request | None = None) -> Any:
        """A `Profile` or a `Population`, for the padded covariates and under the conditions of a request."""
        covariates, width = profile.covariates, self.sample.covariates.shape[1]
        wide = widened(covariates.reshape(prod(covariates.shape[:-1]), covariates.shape[-1]), width)
        changes = {"covariates": wide.reshape(*covariates.shape[:-1], width)}
        if request is not None:
            changes |= {"given": profile.given if request.given is None else request.given, "removed": request.removed}
        return profile._replace(**changes) if isinstance(profile, Profile) else replace(profile, **changes)

    def real_places(self, count: int) -> np.ndarray:
        """The places, among `count` parameters, of those that are not padding."""
        shape = self.model.shape(self.sample)
        places = np.arange(prod(shape)).reshape(shape)[..., : self.size[1]]
        return np.append(places, np.arange(prod(shape), count)).astype(int)

    def refits(self, variance: Variance) -> estimates.Refits:
        """The jackknife that `variance` asks for."""
        shared = Variance(refits=variance.refits, adaptive=variance.adaptive, needed=variance.needed)
        # Optimising would lengthen the first run of the command line's default fit, the additive one, by a tenth.
        how = {"by_strata": variance.by_strata, "heavy": not (self.model.offers.closed_form and variance.adaptive)}
        return self.remembered(
            ("jackknife", variance.refits, variance.by_strata),
            lambda: self.run(estimates.refits, shared, self.on_coefficients, **how),
        )

    def under_rule(self, variance: Variance, result: Callable[["Solved", Variance], T]) -> T:
        """`result` with the variance that applies, which under a transformation may depend on the data."""
        if variance.instead is None:
            return result(self, variance)
        # Each branch has a copy of its own, since what one of them remembers cannot be used outside it.
        (condition, other), usual = variance.instead, replace(variance, instead=None)
        return lax.cond(condition, lambda: result(replace(self), other), lambda: result(replace(self), usual))

    def _unfloored(self, variance: Variance) -> Estimate:
        on_coefficients = covariance = None
        found_too, how = {}, {"by_strata": variance.by_strata, "heavy": variance.kind == "bootstrap"}
        if variance.kind == "jackknife":
            refits = self.refits(variance)
            covariance, found_too["refitted"] = refits.covariance, to_numpy(refits.deletions.count)
        elif variance.kind == "robust":
            on_coefficients = self.on_coefficients
        found = to_numpy(self.run(estimates.estimate, variance.plain, on_coefficients, covariance, **how))
        return replace(found, diagnostics=found.diagnostics | found_too)

    @property
    def support(self) -> floors.Support:
        """What each of the padded effects rests on."""
        return self.remembered("support", lambda: _support(self.model, self.sample))

    def shortfall(self, variance: Variance, covariance: Any = None) -> Any:
        """`floors.shortfall` of the padded `covariance`, which is by `variance`; None if it is nothing."""
        if not variance.floored or not floors.has_floor(self.model, self.sample):
            return None

        def work_out() -> Any:
            found = self.support
            if not is_traced(found) and (found.failures >= floors.FEW_FAILURES).all():
                return None
            unfloored = self._unfloored(variance).joint_covariance if covariance is None else covariance
            added = to_numpy(self.run(floors.shortfall, found, unfloored))
            return added if is_traced(added) or added[0].any() else None

        return self.remembered(("shortfall", variance.kind, variance.refits, variance.by_strata), work_out)

    def _floored(self, variance: Variance) -> Estimate:
        found = self._unfloored(variance)
        if variance.floored and floors.has_floor(self.model, self.sample):
            found = replace(found, diagnostics=found.diagnostics | {"rough": self.support.rough[..., : self.size[1]]})
        if (shortfall := self.shortfall(variance, found.joint_covariance)) is None:
            return found
        added = shortfall[0]
        xp, size, joint = namespace(found, added), found.coef.size, found.joint_covariance + added
        raised = xp.diagonal(added) > epsilon(added) ** 0.5 * xp.diagonal(joint)
        se = xp.sqrt(xp.where(raised, xp.diagonal(joint), 1))[:size].reshape(found.se.shape)
        return replace(
            found,
            se=xp.where(raised[:size].reshape(se.shape), se, found.se),
            covariance=joint[:size, :size],
            joint_covariance=joint,
            diagnostics=found.diagnostics | {"floored": raised},
        )

    def _with_other_study(self, found: Estimate) -> Estimate:
        if not (estimated_in(self.model) and found.joint_covariance.size):
            return found
        changes = to_numpy(self.run(influence.coefficients_by_other_study))
        size, joint = found.coef.size, found.joint_covariance + changes.T @ changes
        se = standard_error(joint.diagonal()[:size]).reshape(found.se.shape)
        return replace(found, se=se, covariance=joint[:size, :size], joint_covariance=joint)

    def estimate(self, variance: Variance) -> Estimate:
        """The coefficients and their covariance."""

        def either_way(solved: Solved, variance: Variance) -> Estimate:
            found = solved._floored(variance)
            refitted = jnp.int32(found.diagnostics.get("refitted", 0))
            return replace(found, diagnostics=found.diagnostics | {"refitted": refitted})

        found = self._floored(variance) if variance.instead is None else self.under_rule(variance, either_way)
        found = self._with_other_study(found)
        if variance.floored and self.sample.cluster is not None:
            df = np.inf if variance.df is None else variance.df
            found = replace(found, df=namespace(df).asarray(df, found.coef.dtype))
        if self.sample.terms is None:
            return found
        k, real = self.size[1], self.real_places(len(found.joint_covariance))
        own = real[: len(real) - len(found.ancillary)]
        by_name: dict[str, Any] = {"aliased": slice(k), "infinite": real, "undefined": real, "floored": real}
        by_name["implied_by_term"] = slice(k)
        return replace(
            found,
            coef=found.coef[..., :k],
            se=found.se[..., :k],
            covariance=found.covariance[own][:, own],
            joint_covariance=found.joint_covariance[real][:, real],
            diagnostics={name: x[by_name[name]] if name in by_name else x for name, x in found.diagnostics.items()},
        )

    def influence(self) -> Any:
        """∂θ̂/∂wᵢ for each row, in the order of the input, and each parameter."""
        values = to_numpy(self.run(estimates.influence_by_row, self.on_coefficients))[: self.size[0]]
        return values if self.sample.terms is None else values[:, self.real_places(values.shape[1])]
