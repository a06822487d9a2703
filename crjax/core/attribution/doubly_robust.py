"""The `dr` attribution, where each cause is either known or unknown."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from crjax.core.arrays import combine, pytree
from crjax.core.attribution.base import Modelled, Shares, WorkingModels, known_causes
from crjax.core.attribution.confusion import Confusion
from crjax.core.attribution.inverse_probability import InverseProbability, inverse_probability
from crjax.core.attribution.logistic import Logit, class_probabilities, fit_logit
from crjax.core.attribution.working_designs import design_status, strata_left_out, working_design
from crjax.core.devices.kernels import cross
from crjax.core.model import Solution
from crjax.core.numerics.blocks import Take, map_in_blocks, sum_over
from crjax.core.numerics.predictors import by_coefficient
from crjax.core.sample import Sample, unweighted_counts
from crjax.core.status import Status, first_failure, flag


class _State(NamedTuple):
    """The two working models, π and h. A design that they share is stored once."""

    missing: Logit
    stored_cause: Logit  # h, with None for its design if that is the design of `missing`

    @property
    def cause(self) -> Logit:
        model = self.stored_cause
        return model._replace(design=self.missing.design) if model.design is None else model


@pytree
class DoublyRobust(Modelled):
    """`dr`: inverse probability weights, augmented by a model h for the cause (Lu and Liang 2008, §3.2).

    A failure's shares are Jⱼ = R 1{cause j} / π + (1 − R / π) hⱼ.
    """

    missing_design: Float[Array, "n q"] | None = None
    cause_design: Float[Array, "n q"] | None = None
    tilt: Float[Array, "*n m"] | None = None

    def solve(self, sample: Sample) -> Solution:
        missingness = InverseProbability(self.missing_design).solve(sample)
        # With nothing missing h has no effect, and fitting it could only raise a false alarm of separation.
        classes = sample.candidates & sample.known[:, None] & (sample.failed & ~sample.known).any()
        failures = jnp.where(sample.failed, unweighted_counts(sample), 0)
        same_design = self.missing_design is self.cause_design
        design = missingness.state.design.T if same_design else working_design(sample, self.cause_design)
        model = fit_logit(design, classes, sample.weights, applied_to=failures)
        status = first_failure(
            missingness.status, design_status(sample, self.cause_design), flag(~model.converged, Status.NOT_CONVERGED)
        )
        diagnostics = missingness.diagnostics | {"separated": model.separated, "cause_model_steps": model.steps}
        diagnostics |= strata_left_out(sample, self.cause_design)
        stored_cause = model._replace(design=None) if same_design else model  # type: ignore[arg-type]
        return Solution(_State(missingness.state, stored_cause), status, diagnostics)

    def parameters(self, sample: Sample, state: _State, weights: Array) -> tuple[Array, Array]:
        return state.missing.coefficients(weights), state.cause.coefficients(weights)

    def inverse_probabilities(self, sample: Sample, state: _State) -> Array:
        return inverse_probability(sample.known, state.missing.logits(state.missing.coef))

    def cause_probabilities(self, sample: Sample, state: _State) -> Array:
        return self._augmented(sample, sample.known.astype(sample.time.dtype), state.cause.logits(state.cause.coef)).T

    def working_models(self, sample: Sample, state: _State, weights: Array) -> WorkingModels:
        return WorkingModels([state.missing], state.cause)

    def shares(self, sample: Sample, state: _State, parameters: tuple[Array, Array]) -> Shares:
        events = self._events(sample, state.missing.logits(parameters[0]), state.cause.logits(parameters[1]))
        return Shares(events.T, jnp.ones_like(sample.time))

    def indirect_influence(
        self,
        sample: Sample,
        state: _State,
        parameters: Any,
        values: Callable[[Take, Any], Float[Array, "k n"]],
        confusion: Confusion | None,
    ) -> Callable[[Take], Float[Array, "m k n"]]:
        """The influence on each cause's Σᵢ wᵢJᵢⱼ vᵢⱼ that comes by way of the working models.

        `values(take, j)` gives the vectors vᵢⱼ for a block of rows, and the function that is returned gives a block's
        influence. It is the sum's derivative in the working models' coefficients, times their inverse information,
        times each row's score. A row's shares depend on its own few logits alone, so autodiff works in those, and the
        rest is matrix products. With a `confusion`, J is corrected for misclassification.
        """

        def events(missing: Array, logits: Array) -> Array:
            of_labels = self._events(sample, missing, logits)
            return of_labels if confusion is None else confusion.true_shares(sample, of_labels)

        models = (state.missing, state.cause)
        causes = jnp.arange(sample.n_causes)
        pull_back = jax.vjp(events, *map(Logit.logits, models, parameters))[1]

        def of_cause(cause: Array) -> list[Array]:
            """The derivative of one cause's sum in each working model's coefficients."""
            by_logit = pull_back((causes == cause)[:, None] * sample.weights)

            def block(take: Take, counted: Array) -> list[Array]:
                block_values = values(take, cause) * counted
                return [
                    cross(by_coefficient(take(x, -1), block_values).T, take(model.design, -1).T)
                    for x, model in zip(by_logit, models, strict=True)
                ]

            sums = sum_over(sample.failed, block, cost=len(by_logit[1]) * len(state.cause.design))
            return [
                x.reshape(len(of_model), -1, x.shape[1]).swapaxes(0, 1)
                for x, of_model in zip(sums, by_logit, strict=True)
            ]

        by_model = zip(map_in_blocks(of_cause, len(causes), cost=16 * state.cause.design.size), models, strict=True)
        loadings = jnp.hstack(
            [x.reshape(-1, model.coef.size) @ model.inverse_information(sample.weights) for x, model in by_model]
        )
        scores = [(model.residuals(coef)[1:], model.design) for model, coef in zip(models, parameters, strict=True)]

        def influence(take: Take) -> Array:
            block_scores = jnp.vstack(
                [by_coefficient(take(residuals, -1), take(design, -1)) for residuals, design in scores]
            )
            return combine(loadings, block_scores).reshape(len(causes), -1, block_scores.shape[1])

        return influence

    def _events(
        self, sample: Sample, missing: Float[Array, "1 n"], logits: Float[Array, "m-1 n"]
    ) -> Float[Array, "m n"]:
        """The shares J, from the logits of π (`missing`) and of h. A row's shares depend on its own logits alone."""
        return self._augmented(sample, inverse_probability(sample.known, missing), logits)

    def _augmented(self, sample: Sample, inverse: Float[Array, " n"], logits: Array) -> Float[Array, "m n"]:
        """The shares J, from R/π (`inverse`) and the logits of h, which are tilted where the cause is unknown."""
        if self.tilt is not None:
            tilt = jnp.atleast_2d(self.tilt).T
            logits = jnp.where(sample.known, logits, logits + (tilt[1:] - tilt[0]))
        return known_causes(sample).T * inverse + class_probabilities(logits) * (sample.failed - inverse)
