"""The `dr` attribution."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from crjax.core.arrays import pytree, scale_rows
from crjax.core.attribution.base import Attribution, Shares, known_causes
from crjax.core.attribution.inverse_probability import InverseProbability, inverse_probability
from crjax.core.attribution.logistic import Logit, fit_logit, probabilities
from crjax.core.attribution.working_designs import MOST_STRATA_TERMS, design_status, working_design
from crjax.core.model import Solution
from crjax.core.sample import Sample, head_counts
from crjax.core.status import Status, first_failure, flag


@pytree
class DoublyRobust(Attribution):
    """`dr`: inverse probability weights, augmented by a model h for the cause (Lu and Liang 2008, §3.2).

    `tilt` departs from MAR: it is added to each cause's logit among the failures of unknown cause.
    """

    missing_design: Float[Array, "n q"] | None = None
    cause_design: Float[Array, "n q"] | None = None
    tilt: Float[Array, " m"] | None = None

    def solve(self, sample: Sample) -> Solution:
        missingness = InverseProbability(self.missing_design).solve(sample)
        # With nothing missing h has no effect, and fitting it could only raise a false alarm of separation.
        classes = sample.candidates & sample.known[:, None] & (sample.failed & ~sample.known).any()
        failures = jnp.where(sample.failed, head_counts(sample), 0)
        model = fit_logit(working_design(sample, self.cause_design), classes, sample.weights, applied_to=failures)
        status = first_failure(
            missingness.status, design_status(sample, self.cause_design), flag(~model.converged, Status.NOT_CONVERGED)
        )
        diagnostics = missingness.diagnostics | {"separated": model.separated, "cause_model_steps": model.steps}
        if self.cause_design is None and sample.n_strata > MOST_STRATA_TERMS:
            diagnostics["strata_left_out"] = jnp.array(True)
        return Solution((missingness.state, model), status, diagnostics)

    def parameters(self, sample: Sample, state: tuple[Logit, Logit], weights: Array) -> tuple[Array, Array]:
        return state[0].coefficients(weights), state[1].coefficients(weights)

    def inverse_probabilities(self, sample: Sample, state: tuple[Logit, Logit]) -> Array:
        return inverse_probability(sample, state[0], state[0].coef)

    def shares(self, sample: Sample, state: tuple[Logit, Logit], parameters: tuple[Array, Array]) -> Shares:
        inverse = inverse_probability(sample, state[0], parameters[0])
        logits = state[1].logits(parameters[1])
        if self.tilt is not None:
            logits = jnp.where(sample.known[:, None], logits, logits + self.tilt[1:] - self.tilt[0])
        events = scale_rows(known_causes(sample), inverse) + scale_rows(probabilities(logits), sample.failed - inverse)
        return Shares(events, jnp.ones_like(sample.time))
