"""One model fitted to one table: the bridge between labelled data and the array level."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from crjax.core import estimates, intervals
from crjax.core.attribution import CompleteCase, DoublyRobust, InverseProbability
from crjax.core.errors import DataError
from crjax.core.estimates import Estimate, Variance
from crjax.core.masking import Masking, relabel
from crjax.core.model import Model, Profile, Solution
from crjax.core.sample import Sample, pad
from crjax.estimators._verbs import checked_masking, method_name
from crjax.results.descriptions import ModelKind
from crjax.results.runtime import padded_size, run, to_numpy
from crjax.tables import Prepared


@dataclass(frozen=True, eq=False)
class Analysis:
    """A solved model, with the table it came from."""

    kind: ModelKind
    data: Prepared
    method: str
    masking: Masking | None  # if the method uses one
    by: tuple[str, ...]
    model: Model
    sample: Sample
    variance: Variance
    solution: Solution

    @classmethod
    def solve(
        cls,
        kind: ModelKind,
        data: Prepared,
        *,
        method: str,
        masking: Masking | None,
        by: tuple[str, ...],
        errors: dict[str, Any],
        model_options: dict[str, Any],
    ) -> "Analysis":
        """Fit the model. `errors` are the keywords of `choose_variance`; `model_options` go to its `build`."""
        options: dict[str, Any] = {
            "masking": masking and relabel(checked_masking(masking), lambda label: data.cause_index(label) + 1),
            "missing_model": _as_function(data.missing_design),
            "cause_model": _as_function(data.cause_design),
        }
        with jax.enable_x64(True):
            sample = _sample(data)
            if hasattr(kind.module, "METHODS"):
                method = options["method"] = method_name(sample, kind.module.METHODS, options | {"method": method})
            else:
                method = _likelihood(kind, method, options)
            given = {name: value for name, value in options.items() if value is not None}
            model = kind.module.build(sample, **given, **model_options)
            variance = estimates.choose_variance(model, sample, **errors)
        if data.candidates.sum(axis=1).max(initial=0) <= 1:
            # With nothing missing, π is 1 and the working models have no effect: do not compile or fit them.
            model = _replace_parts(model, (InverseProbability, DoublyRobust), lambda _: CompleteCase())
        used = checked_masking(masking) if method in ("masked", "gls", "likelihood") else None
        return cls(kind, data, method, used, by, model, sample, variance, run(estimates.solve, model, sample))

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(model, sample, solution, *arguments)`, as NumPy arrays."""
        return to_numpy(run(function, self.model, self.sample, self.solution, *arguments))

    def estimate(self) -> Estimate:
        """The coefficients and their covariance."""
        return self.call(estimates.estimate, self.variance)

    def curves(
        self, request: intervals.Request, times: np.ndarray, profile: Profile, less: Profile | None = None
    ) -> dict[str, np.ndarray]:
        """The columns of a prediction, each (times, causes)."""
        padded = np.pad(times, (0, max(4, 1 << (len(times) - 1).bit_length()) - len(times)), mode="edge")
        curves = self.call(intervals.curves, request, padded, profile, less)
        names = ["estimate", "se", "lower", "upper"] + (["band_lower", "band_upper"] if request.band else [])
        return {name: getattr(curves, name)[: len(times)] for name in names}

    def tilted(self, tilt: np.ndarray) -> "Analysis":
        """The same analysis with `tilt` added to the causes' logits among failures of unknown cause."""
        model = _replace_parts(self.model, DoublyRobust, lambda part: replace(part, tilt=tilt))
        return replace(self, model=model, solution=run(estimates.solve, model, self.sample))


def _sample(data: Prepared) -> Sample:
    # If nobody fails there may be no causes at all, and the array level needs one.
    candidates = data.candidates if data.causes else np.zeros((len(data.time), 1), bool)
    sample = Sample.from_arrays(
        data.time,
        candidates,
        data.covariates,
        n_causes=candidates.shape[1],
        entry=data.entry,
        weights=data.weights,
        counts=data.counts,
        subject=data.subject,
        cluster=data.cluster,
        strata=data.strata if data.groups is None else data.groups,
    )
    return jax.device_put(pad(sample, padded_size(len(data.time))))


def _as_function(design: np.ndarray | None) -> Callable[[Sample], np.ndarray] | None:
    """A design in the table's order, as the array level takes it. Padding may hold any row."""
    return None if design is None else lambda sample: design.take(np.asarray(sample.order), axis=0, mode="clip")


def _likelihood(kind: ModelKind, method: str, options: dict[str, Any]) -> str:
    if method not in ("auto", "likelihood"):
        raise DataError(
            f"{kind.name} is always fitted by likelihood, so method={method!r} cannot be used. Leave it out."
        )
    for name in ("missing_model", "cause_model"):
        if options[name] is not None:
            raise DataError(f"{kind.name} is fitted by likelihood, which cannot use {name}. Leave it out.")
    return "likelihood"


def _replace_parts(model: Model, kinds: Any, change: Callable[[Any], Any]) -> Model:
    def wanted(part: Any) -> bool:
        return isinstance(part, kinds)

    return jax.tree.map(lambda part: change(part) if wanted(part) else part, model, is_leaf=wanted)
