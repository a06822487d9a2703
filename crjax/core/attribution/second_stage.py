"""`dr`, `ipw` and `impute` where a second stage, such as an autopsy, resolves some of the masked failures.

Nothing is assumed about the first stage's masking: only that whether a failure is resolved does not depend on its
cause, given its set and the working models' terms. Verified causes are the same design, in which every failure is open
and its label takes the place of the set.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from crjax.core.arrays import pytree, static
from crjax.core.attribution.base import Modelled, Shares, WorkingModels, for_whole_subject, known_causes
from crjax.core.attribution.cause_model import CauseModel, fit_causes
from crjax.core.attribution.inverse_probability import inverse_probability, weight_diagnostics
from crjax.core.attribution.logistic import Logit, fit_logit
from crjax.core.attribution.sets import failures_by_set
from crjax.core.attribution.working_designs import design_by_set, design_status, strata_left_out
from crjax.core.inputs import as_candidates
from crjax.core.model import Solution
from crjax.core.sample import Sample
from crjax.core.status import Status, first_failure, flag


class _State(NamedTuple):
    missing: Logit | None  # π, the probability that a masked failure is resolved; None for `impute`
    cause: CauseModel | None  # h, the probabilities of the causes within a failure's set; None for `ipw`


def outcomes(sample: Sample) -> tuple[Bool[Array, "m n"], Bool[Array, " n"], Bool[Array, " n"]]:
    """Masks of the cause that the second stage found, of the failures that it resolved, and of those still masked."""
    masked = sample.failed & ~sample.known
    resolved_cause = as_candidates(sample.resolved, sample.n_causes).T & masked
    return resolved_cause, resolved_cause.any(axis=0), masked & ~resolved_cause.any(axis=0)


def followed_up(sample: Sample, sets: Bool[Array, "s m"]) -> Solution:
    """Check that some failures were resolved in each set.

    The solution's state is an (s, n) mask of each set's failures, and an (s, m) mask of the causes found in each set.
    """
    in_set, unlisted = failures_by_set(sample, sets)
    found_in_set = in_set @ outcomes(sample)[0].T
    untouched = in_set.any(axis=1) & ~found_in_set.any(axis=1)
    status = first_failure(flag(unlisted, Status.TOO_MANY_SETS), flag(untouched.any(), Status.UNRESOLVED_SET))
    return Solution((in_set, found_in_set), status, {"unresolved_set": sets[untouched.argmax()] & untouched.any()})


@pytree
class SecondStage(Modelled):
    """`method` applied to the masked failures, with an intercept for each set. Other failures keep their cause."""

    sets: Bool[Array, "s m"]
    missing_design: Float[Array, "n q"] | None = None
    cause_design: Float[Array, "n q"] | None = None
    tilt: Float[Array, "*n m"] | None = None
    method: str = static("dr")

    def solve(self, sample: Sample) -> Solution:
        resolved_cause, resolved, unresolved = outcomes(sample)
        (in_set, found_in_set), status, diagnostics = followed_up(sample, self.sets)
        statuses = [status]
        missing = cause = None
        if self.method != "impute":
            design = design_by_set(sample, self.missing_design, in_set)
            missing = fit_logit(design, jnp.stack([resolved, unresolved], axis=1), sample.weights)
            diagnostics |= weight_diagnostics(missing) | strata_left_out(sample, self.missing_design)
            statuses += [self._status(sample, self.missing_design, missing.converged)]
        if self.method != "ipw":
            # A cause that is never found in a set has no share of it. That limit is the same on every row, so it needs
            # no penalty. With all resolved, h has no effect.
            within = (found_in_set.T @ in_set) & unresolved.any()
            design = design_by_set(sample, self.cause_design, in_set)
            cause = fit_causes(sample, design, resolved_cause.astype(design.dtype), within)
            diagnostics |= cause.diagnostics | strata_left_out(sample, self.cause_design)
            statuses += [self._status(sample, self.cause_design, cause.converged)]
        return Solution(_State(missing, cause), first_failure(*statuses), diagnostics)

    def _status(self, sample: Sample, design: Array | None, converged: Array) -> Array:
        status = design_status(sample, design, sample.failed & ~sample.known)
        return first_failure(status, flag(~converged, Status.NOT_CONVERGED))

    def parameters(self, sample: Sample, state: _State, weights: Array) -> tuple[Any, ...]:
        return tuple(None if model is None else model.coefficients(weights) for model in state)

    def shares(self, sample: Sample, state: _State, parameters: tuple[Any, ...]) -> Shares:
        resolved_cause, resolved, unresolved = outcomes(sample)
        ones = jnp.ones_like(sample.time)
        inverse = resolved * ones
        if state.missing is not None:
            inverse = inverse_probability(resolved, state.missing.logits(parameters[0]))
        events = known_causes(sample).T + resolved_cause * inverse
        if state.cause is None:
            return Shares(events.T, for_whole_subject(sample, jnp.where(resolved | unresolved, inverse, 1)))
        events += unresolved * state.cause.given(parameters[1], tilt=self.tilt)
        if state.missing is not None:
            events += (resolved - inverse) * state.cause.given(parameters[1])
        return Shares(events.T, ones)

    def inverse_probabilities(self, sample: Sample, state: _State) -> Array:
        if state.missing is None:
            return super().inverse_probabilities(sample, state)
        return sample.known + inverse_probability(outcomes(sample)[1], state.missing.logits(state.missing.coef))

    def cause_probabilities(self, sample: Sample, state: _State) -> Array:
        return self.fitted(sample, state._replace(missing=None)).events

    def working_models(self, sample: Sample, state: _State, weights: Array) -> WorkingModels:
        return WorkingModels([] if state.missing is None else [state.missing], state.cause)
