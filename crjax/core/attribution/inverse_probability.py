"""The `ipw` attribution, and the model π for whether a cause is known."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from crjax.core.arrays import pytree, scale_rows
from crjax.core.attribution.base import (
    Modelled,
    Shares,
    WorkingModels,
    for_whole_subject,
    known_causes,
    unknown_only_status,
)
from crjax.core.attribution.logistic import Logit, fit_logit
from crjax.core.attribution.working_designs import design_status, strata_left_out, working_design
from crjax.core.model import Solution
from crjax.core.sample import Sample
from crjax.core.status import Status, first_failure, flag


def fit_missingness(sample: Sample, design: Array | None) -> Logit:
    """The logistic model π for 'cause known', on the failures."""
    classes = jnp.stack([sample.known, sample.failed & ~sample.known], axis=1)
    return fit_logit(working_design(sample, design), classes, sample.weights)


def inverse_probability(known: Bool[Array, " n"], logits: Float[Array, "1 n"]) -> Float[Array, " n"]:
    """R/π on failures, and 0 on other rows. `logits` are the log odds that the cause is not known."""
    odds_unknown = jnp.exp(jnp.where(known, logits[0], 0))
    return jnp.where(known, 1 + odds_unknown, 0)


def weight_diagnostics(model: Logit) -> dict[str, Array]:
    """The smallest fitted π among the failures, the largest weight 1/π, and the solver's number of steps."""
    log_odds = model.logits(model.coef)[0]
    known, unknown = model.targets > 0
    return {
        "smallest_probability": jax.nn.sigmoid(-jnp.where(known | unknown, log_odds, -jnp.inf).max()),
        "largest_weight": 1 + jnp.exp(jnp.where(known, log_odds, -jnp.inf).max()),
        "missing_model_steps": model.steps,
    }


@pytree
class InverseProbability(Modelled):
    """`ipw`: weight each subject of known cause by 1/π (Lu and Liang 2008, §3.1)."""

    missing_design: Float[Array, "n q"] | None = None

    def solve(self, sample: Sample) -> Solution:
        model = fit_missingness(sample, self.missing_design)
        status = first_failure(
            unknown_only_status(sample),
            design_status(sample, self.missing_design),
            flag(~model.converged, Status.NOT_CONVERGED),
        )
        return Solution(model, status, weight_diagnostics(model) | strata_left_out(sample, self.missing_design))

    def parameters(self, sample: Sample, state: Logit, weights: Array) -> Array:
        return state.coefficients(weights)

    def inverse_probabilities(self, sample: Sample, state: Logit) -> Array:
        return inverse_probability(sample.known, state.logits(state.coef))

    def working_models(self, sample: Sample, state: Logit, weights: Array) -> WorkingModels:
        return WorkingModels([state], None)

    def shares(self, sample: Sample, state: Logit, parameters: Array) -> Shares:
        inverse = inverse_probability(sample.known, state.logits(parameters))
        exposure = for_whole_subject(sample, jnp.where(sample.failed, inverse, 1))
        return Shares(scale_rows(known_causes(sample), inverse), exposure)
