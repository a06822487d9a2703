"""A solved model, at a padded size unless it is traced, with what has been worked out from it so far."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from crjax.core import estimates, floors
from crjax.core.arrays import epsilon, is_traced
from crjax.core.estimates import Estimate, Variance
from crjax.core.jackknife import Deletions
from crjax.core.model import Model, Profile, Solution, is_small
from crjax.core.sample import Sample
from crjax.core.sorting import namespace
from crjax.core.status import Status
from crjax.core.variance import robust_covariances
from crjax.runtime.padding import padded, widened
from crjax.runtime.programs import Kept, run, to_numpy

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Solved:
    """Its methods take and give arrays without padding."""

    model: Model
    sample: Sample
    solution: Solution
    size: tuple[int, int]  # the rows and covariates before padding
    _known: Kept = field(default_factory=lambda: Kept(32), init=False)

    @classmethod
    def of(cls, model: Model, sample: Sample, *, once: bool = True) -> "Solved":
        """Fit the model. If that is not to be done just `once`, but for every resample, terms are not padded."""
        size = sample.covariates.shape[0], sample.covariates.shape[1]
        if not is_traced(model, sample):
            model, sample = padded(model, sample, terms=once)
        return cls(model, sample, run(estimates.solve, model, sample, quick=is_small(sample)), size)

    def with_model(self, model: Model) -> "Solved":
        """Another model of the same form, fitted to the same sample."""
        solution = run(estimates.solve, model, self.sample, quick=is_small(self.sample))
        return replace(self, model=model, solution=solution)

    def __reduce__(self) -> tuple[Any, ...]:
        # A JAX array is cut down to float32 when it is unpickled outside 64-bit mode.
        return Solved, (*to_numpy((self.model, self.sample, self.solution)), self.size)

    def run(self, function: Callable[..., T], *arguments: Any, by_strata: bool = False, refits: bool = False) -> T:
        """`function(model, sample, solution, *arguments)`, on the padded problem. `by_strata` makes them clusters."""
        sample = self._clustered(by_strata)
        return run(function, self.model, sample, self.solution, *arguments, quick=is_small(sample), refits=refits)

    def remembered(self, key: Any, work_out: Callable[[], T]) -> T:
        """Something that many results share."""
        return self._known.get(key, work_out)

    @property
    def slopes(self) -> Any:
        """The derivative of each padded parameter in the weight of each of the sample's rows; None without any."""
        if not prod(self.model.shape(self.sample)) and self.model.curves_use_coefficients:
            return None
        return self.remembered("slopes", lambda: self.run(estimates.slopes))

    @property
    def unsettled(self) -> Any:
        """`Model.unsettled`, or None if the likelihood is known to have a finite maximum."""
        steps, status = to_numpy((self.model.unsettled(self.solution.state), self.solution.status))
        if steps is None or not (is_traced(steps, status) or (status == Status.INFINITE_COEFFICIENT and steps.any())):
            return None
        return steps * (status == Status.INFINITE_COEFFICIENT)

    def profile(self, profile: Any, given: Any = None) -> Any:
        """A `Profile` or a `Population`, for the padded covariates and `given` survival to a time."""
        covariates, width = profile.covariates, self.sample.covariates.shape[1]
        wide = widened(covariates.reshape(prod(covariates.shape[:-1]), covariates.shape[-1]), width)
        changes = {"covariates": wide.reshape(*covariates.shape[:-1], width), "given": given}
        return profile._replace(**changes) if isinstance(profile, Profile) else replace(profile, **changes)

    def _real(self, count: int) -> np.ndarray:
        """The places, among `count` parameters, of those that are not padding."""
        shape = self.model.shape(self.sample)
        places = np.arange(prod(shape)).reshape(shape)[..., : self.size[1]]
        return np.append(places, np.arange(prod(shape), count)).astype(int)

    def _clustered(self, by_strata: bool) -> Sample:
        return replace(self.sample, cluster=self.sample.strata) if by_strata else self.sample

    def jackknife(self, variance: Variance, *, by_strata: bool = False) -> tuple[Any, Deletions]:
        """`slopes` with the jackknife's differences in them, and the units that it deletes."""
        shared = Variance(refits=variance.refits, adaptive=variance.adaptive, needed=variance.needed)
        # Optimising would lengthen the first run of the command line's default fit, the additive one, by a tenth.
        refits = not (self.model.closed_form and variance.adaptive)
        return self.remembered(
            ("jackknife", variance.refits, by_strata),
            lambda: self.run(estimates.jackknife_slopes, shared, self.slopes, by_strata=by_strata, refits=refits),
        )

    def under_rule(self, variance: Variance, result: Callable[["Solved", Variance], T]) -> T:
        """`result` with the variance that applies, which under a transformation may depend on the data."""
        if variance.instead is None:
            return result(self, variance)
        # Each branch has a copy of its own, since what one of them remembers cannot be used outside it.
        (condition, other), usual = variance.instead, replace(variance, instead=None)
        return lax.cond(condition, lambda: result(replace(self), other), lambda: result(replace(self), usual))

    def _unfloored(self, variance: Variance) -> Estimate:
        slopes, found_too, resampled, by_strata = None, {}, variance.kind == "bootstrap", variance.by_strata
        if variance.kind == "jackknife":
            slopes, deletions = self.jackknife(variance, by_strata=by_strata)
            found_too["refitted"] = to_numpy(deletions.count)
        elif variance.kind == "robust" and self.model.curves_use_coefficients and not is_traced(self.solution):
            slopes = self.slopes  # curves need them too; under a transformation, the compiler sees that for itself
        found = to_numpy(self.run(estimates.estimate, variance.plain, slopes, by_strata=by_strata, refits=resampled))
        return replace(found, diagnostics=found.diagnostics | found_too)

    @property
    def support(self) -> floors.Support:
        """What each of the padded effects rests on."""
        support = floors.shared_support if len(self.model.shape(self.sample)) == 1 else floors.support_by_cause
        return self.remembered("support", lambda: to_numpy(run(support, self.sample, quick=is_small(self.sample))))

    def shortfall(self, variance: Variance, covariance: Any = None) -> Any:
        """What the floor adds to the padded parameters' `covariance`, which is by `variance`; None if nothing."""
        if not variance.floored or not floors.has_floor(self.model, self.sample):
            return None

        def work_out() -> Any:
            found = self.support
            if not is_traced(found) and (found.failures >= floors.FEW_FAILURES).all():
                return None
            unfloored = self._unfloored(variance).joint_covariance if covariance is None else covariance
            added = to_numpy(self.run(floors.shortfall, found, unfloored))
            return added if is_traced(added) or added.any() else None

        return self.remembered(("shortfall", variance.kind, variance.refits, variance.by_strata), work_out)

    def _floored(self, variance: Variance) -> Estimate:
        found = self._unfloored(variance)
        if variance.floored and floors.has_floor(self.model, self.sample):
            found = replace(found, diagnostics=found.diagnostics | {"rough": self.support.rough[..., : self.size[1]]})
        if (added := self.shortfall(variance, found.joint_covariance)) is None:
            return found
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

    def estimate(self, variance: Variance) -> Estimate:
        """The coefficients and their covariance."""

        def either_way(solved: Solved, variance: Variance) -> Estimate:
            found = solved._floored(variance)
            refitted = jnp.int32(found.diagnostics.get("refitted", 0))
            return replace(found, diagnostics=found.diagnostics | {"refitted": refitted})

        found = self._floored(variance) if variance.instead is None else self.under_rule(variance, either_way)
        if variance.floored and self.sample.cluster is not None:
            df = np.inf if variance.df is None else variance.df
            found = replace(found, df=namespace(df).asarray(df, found.coef.dtype))
        if self.sample.terms is None:
            return found
        k, real = self.size[1], self._real(len(found.joint_covariance))
        own = real[: len(real) - len(found.ancillary)]
        by_name: dict[str, Any] = {"aliased": slice(k), "infinite": real, "undefined": real, "floored": real}
        return replace(
            found,
            coef=found.coef[..., :k],
            se=found.se[..., :k],
            covariance=found.covariance[own][:, own],
            joint_covariance=found.joint_covariance[real][:, real],
            diagnostics={name: x[by_name[name]] if name in by_name else x for name, x in found.diagnostics.items()},
        )

    def statistics(self, function: Callable[..., Any], variance: Variance, *arguments: Any) -> Any:
        """The values that `function` gives, and the covariance of each line of them, from the slopes that it gives."""
        by_strata = variance.by_strata
        deletions = self.jackknife(variance, by_strata=by_strata)[1] if variance.refits else None
        values, slopes = self.run(function, deletions, *arguments, by_strata=by_strata)
        sample = self._clustered(by_strata)
        return to_numpy((values, run(robust_covariances, slopes, sample, quick=is_small(sample))))

    def influence(self) -> Any:
        """∂θ̂/∂wᵢ for each row, in the order of the input, and each parameter."""
        if self.slopes is None:
            return np.zeros((self.size[0], 0), self.sample.time.dtype)
        values = to_numpy(self.run(estimates.influence, self.slopes))[: self.size[0]]
        return values if self.sample.terms is None else values[:, self._real(values.shape[1])]
