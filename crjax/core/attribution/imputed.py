"""The `impute` attribution: each failure's shares are the probabilities of its causes, given its set."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from crjax.core.arrays import divide, pytree
from crjax.core.attribution.base import Modelled, Shares, WorkingModels
from crjax.core.attribution.cause_model import CauseModel, fit_causes
from crjax.core.attribution.masking import Masking, check_masking, given_rows, set_probabilities, true_rows
from crjax.core.attribution.working_designs import design_status, strata_left_out, with_group_terms, working_design
from crjax.core.model import Solution
from crjax.core.sample import Sample
from crjax.core.status import Status, first_failure, flag


def solve_causes(sample: Sample, masking: Masking, design: Array | None) -> Solution:
    """Fit the model h over all failures, by maximising Σ w log Σⱼ P[g, j] hⱼ, where g is a failure's set."""
    reported = set_probabilities(replace(masking, confusion=None), sample, sample.weights)
    # As in `dr`, a cause gets no share if only reports that say nothing, such as "unknown", allow it.
    informative = (reported != reported[:, :1]).any(axis=1)
    occurs = ((reported > 0) & informative[:, None]).any(axis=0)
    narrowed = replace(sample, candidates=sample.candidates & occurs) if masking.kind == "symmetric" else sample
    status, diagnostics = check_masking(masking, narrowed)
    # With nothing missing h has no effect, and fitting it could only raise a false alarm of separation.
    needed = (sample.failed & ~sample.known).any()
    if masking.confusion is not None:
        reported = true_rows(masking, sample)
        needed = jnp.array(True)
        occurs = ((reported > 0) & informative[:, None]).any(axis=0)
    model = fit_causes(sample, working_design(sample, design), reported.T, occurs[:, None] & sample.failed & needed)
    status = first_failure(
        status,
        flag(sample.failed.any() & ~occurs.any(), Status.NO_KNOWN_CAUSE),
        design_status(sample, design),
        flag(~model.converged, Status.NOT_CONVERGED),
    )
    return Solution(model, status, diagnostics | model.diagnostics | strata_left_out(sample, design))


def imputed(sample: Sample, model: CauseModel, coef: Array, reported: Array, tilt: Array | None) -> Float[Array, "m n"]:
    """Each failure's probabilities of the causes: an indicator if its cause is known, and otherwise h given its set."""
    return jnp.where(sample.known, sample.candidates.T, model.given(coef, reported, tilt))


@pytree
class Imputed(Modelled):
    """`impute`: Jⱼ ∝ P[g, j] hⱼ (for unknown causes and a Cox model, Bakoyannis, Zhang and Yiannoutsos 2020).

    Its parameters are the coefficients of h and, for a diagnostic masking, the causes' overall shares s. Such a masking
    gives q[j | g], the probability of the cause j given the set g, and then P[g, j] ∝ q[j | g] / sⱼ.
    """

    masking: Masking
    cause_design: Float[Array, "n q"] | None = None
    tilt: Float[Array, "*n m"] | None = None

    def solve(self, sample: Sample) -> Solution:
        design = with_group_terms(self, self.masking.confusion, sample).cause_design
        state, status, diagnostics = solve_causes(sample, self.masking, design)
        return Solution(state, status, diagnostics | strata_left_out(sample, self.cause_design))

    def _at(self, sample: Sample, state: CauseModel, weights: Array) -> CauseModel:
        """The model h with P at these case weights, on which a diagnostic masking's P depends."""
        return state._replace(reported=set_probabilities(self.masking, sample, weights).T)

    def parameters(self, sample: Sample, state: CauseModel, weights: Array) -> tuple[Array, Array | None]:
        coef = self._at(sample, state, weights).coefficients(weights)
        if self.masking.kind != "diagnostic":
            return coef, None
        return coef, divide(weights @ given_rows(self.masking, sample), jnp.where(sample.failed, weights, 0).sum())

    def shares(self, sample: Sample, state: CauseModel, parameters: tuple[Array, Array | None]) -> Shares:
        coef, cause_shares = parameters
        rows = true_rows(self.masking, sample)
        rows = rows if cause_shares is None else divide(rows, cause_shares)
        if self.masking.confusion is None:
            return Shares(imputed(sample, state, coef, rows.T, self.tilt).T, jnp.ones_like(sample.time))
        # Any label may be wrong, so h applies to every failure. But the tilt concerns only those without a single
        # label.
        tilt = None if self.tilt is None else jnp.where(sample.known[:, None], 0, self.tilt)
        return Shares(state.given(coef, rows.T, tilt).T, jnp.ones_like(sample.time))

    def cause_probabilities(self, sample: Sample, state: Any) -> Array:
        return self.fitted(sample, state).events

    def working_models(self, sample: Sample, state: CauseModel, weights: Array) -> WorkingModels:
        return WorkingModels([], self._at(sample, state, weights))
