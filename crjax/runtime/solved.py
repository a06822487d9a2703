"""A solved model, at a padded size unless it is traced, with what has been worked out from it so far."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, TypeVar

import numpy as np

from crjax.core import estimates
from crjax.core.arrays import is_traced
from crjax.core.estimates import Estimate, Variance
from crjax.core.jackknife import Deletions
from crjax.core.model import Model, Profile, Solution, is_small
from crjax.core.sample import Sample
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

    def estimate(self, variance: Variance, *, by_strata: bool = False) -> Estimate:
        """The coefficients and their covariance. `by_strata` takes the strata for clusters."""
        slopes, found_too, resampled = None, {}, variance.kind == "bootstrap"
        if variance.kind == "jackknife":
            slopes, deletions = self.jackknife(variance, by_strata=by_strata)
            found_too["refitted"] = to_numpy(deletions.count)
        elif variance.kind == "robust" and self.model.curves_use_coefficients and not is_traced(self.solution):
            slopes = self.slopes  # curves need them too; under a transformation, the compiler sees that for itself
        found = to_numpy(self.run(estimates.estimate, variance.plain, slopes, by_strata=by_strata, refits=resampled))
        found = replace(found, diagnostics=found.diagnostics | found_too)
        if self.sample.terms is None:
            return found
        k, real = self.size[1], self._real(len(found.joint_covariance))
        own = real[: len(real) - len(found.ancillary)]
        by_name: dict[str, Any] = {"aliased": slice(k), "infinite": real, "undefined": real}
        return replace(
            found,
            coef=found.coef[..., :k],
            se=found.se[..., :k],
            covariance=found.covariance[own][:, own],
            joint_covariance=found.joint_covariance[real][:, real],
            diagnostics={name: x[by_name[name]] if name in by_name else x for name, x in found.diagnostics.items()},
        )

    def statistics(self, function: Callable[..., Any], variance: Variance, *arguments: Any, by_strata: bool) -> Any:
        """The values that `function` gives, and the covariance of each line of them, from the slopes that it gives."""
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
