"""The `dr` attribution for masked sets, any two of which are nested or disjoint.

For a set a, πₐ is the probability that a failure within a is reported more finely, and h|a is h restricted to a and
rescaled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from crjax.core.arrays import divide, pytree
from crjax.core.attribution.base import Modelled, Shares, WorkingModels, known_causes
from crjax.core.attribution.cause_model import CauseModel
from crjax.core.attribution.imputed import imputed, solve_causes
from crjax.core.attribution.logistic import Logit, fit_logit
from crjax.core.attribution.masking import Masking
from crjax.core.attribution.sets import failures_by_set
from crjax.core.attribution.working_designs import design_status, strata_left_out, working_design
from crjax.core.model import Solution
from crjax.core.sample import Sample
from crjax.core.status import Status, first_failure, flag


def places(sample: Sample, sets: Bool[Array, "s m"]) -> tuple[Bool[Array, "s n"], Bool[Array, "s n"], Array]:
    """For each set, the failures that are reported more finely than it, and those that are reported as exactly it.

    The third result is the status, which is `MASKED_SETS` if some failure reports a set that is not listed.
    """
    exactly, unlisted = failures_by_set(sample, sets)
    inside = sample.failed & ~(~sets @ sample.candidates.T)
    return inside & ~exactly, exactly, flag(unlisted, Status.MASKED_SETS)


def factors(
    sets: Bool[Array, "s m"], exactly: Bool[Array, "s n"], odds: Float[Array, "s n"]
) -> tuple[Float[Array, "s n"], Float[Array, " n"]]:
    """The factor of each h|a in a failure's shares, and the factor of a known cause. `Nested` gives the formula.

    `odds` is 1/πₐ − 1 where a failure is reported more finely than a, and 0 elsewhere.
    """
    # encloses[a, b] says whether the set b strictly contains the set a.
    encloses = ~(sets @ ~sets.T) & ~jnp.eye(len(sets), dtype=bool)
    log_inverse = jnp.log1p(odds)
    return (exactly - odds) * jnp.exp(encloses.astype(odds.dtype) @ log_inverse), jnp.exp(log_inverse.sum(axis=0))


def augmentation(sets: Bool[Array, "s m"], by_set: Float[Array, "s n"], h: Float[Array, "m n"]) -> Float[Array, "m n"]:
    """The sum over the sets of each h|a times its factor."""
    members = sets.astype(h.dtype)
    return h * (members.T @ divide(by_set, members @ h))


def path_diagnostics(finer: Array, exactly: Array, log_inverse: Float[Array, "s n"]) -> dict[str, Array]:
    """The smallest product of the πₐ along any failure's path, and the largest weight. `log_inverse` is −log πₐ."""
    return {
        "smallest_probability": jnp.exp(-jnp.where(finer | exactly, log_inverse, 0).sum(axis=0).max()),
        "largest_weight": jnp.exp(jnp.where(finer, log_inverse, 0).sum(axis=0).max()),
    }


class _State(NamedTuple):
    design: Float[Array, "q n"]  # the design that all the πₐ share
    missing: Logit  # the πₐ, stacked, without that design
    cause: CauseModel

    @property
    def finer(self) -> Bool[Array, "s n"]:
        return self.missing.targets[:, 0] > 0

    @property
    def exactly(self) -> Bool[Array, "s n"]:
        return self.missing.targets[:, 1] > 0

    def logits(self, coef: Float[Array, "s q"]) -> Float[Array, "s n"]:
        """The log odds that a failure within each set is reported as that set, and no more finely."""
        return coef @ self.design + self.missing.offset


@pytree
class Nested(Modelled):
    """`dr` with a model πₐ, for each set a, that a failure within it is reported more finely.

    Along a failure's path from all causes, a₀, down to its own set, J = h + Σₗ (h|aₗ − h|aₗ₋₁) / Kₗ, where Kₗ is the
    product of the πₐ above aₗ. Collected by set, each h|a on the path has the factor (1 − Rₐ/πₐ) / Kₐ, where Rₐ is 1 if
    the failure is reported more finely than a. A known cause has the factor 1/K, for the whole path's product K.
    """

    sets: Bool[Array, "s m"]
    missing_design: Float[Array, "n q"] | None = None
    cause_design: Float[Array, "n q"] | None = None
    tilt: Float[Array, "*n m"] | None = None

    def solve(self, sample: Sample) -> Solution:
        design = working_design(sample, self.missing_design)
        finer, exactly, listed = places(sample, self.sets)

        def fit(classes: Array) -> Logit:
            return fit_logit(design, classes, sample.weights)._replace(design=None)  # type: ignore[arg-type]

        missing = lax.map(fit, jnp.stack([finer, exactly], axis=-1))
        cause = solve_causes(sample, Masking.symmetric(), self.cause_design)
        state = _State(design.T, missing, cause.state)
        diagnostics = path_diagnostics(finer, exactly, jax.nn.softplus(state.logits(missing.coef)))
        diagnostics["missing_model_steps"] = missing.steps.max()
        status = first_failure(
            listed,
            cause.status,
            design_status(sample, self.missing_design),
            flag(~missing.converged.all(), Status.NOT_CONVERGED),
        )
        return Solution(state, status, cause.diagnostics | diagnostics | strata_left_out(sample, self.missing_design))

    def parameters(self, sample: Sample, state: _State, weights: Array) -> tuple[Array, Array]:
        missing = jax.vmap(lambda model: model._replace(design=state.design).coefficients(weights))(state.missing)
        return missing, state.cause.coefficients(weights)

    def _factors(self, sample: Sample, state: _State, coef: Array) -> tuple[Float[Array, "s n"], Float[Array, " n"]]:
        """The factor of each h|a in the shares, and that of a known cause, at the coefficients `coef` of the πₐ."""
        odds = jnp.where(state.finer, jnp.exp(jnp.where(state.finer, state.logits(coef), 0)), 0)
        by_set, inverse = factors(self.sets, state.exactly, odds)
        return by_set, jnp.where(sample.known, inverse, 0)

    def shares(self, sample: Sample, state: _State, parameters: tuple[Array, Array]) -> Shares:
        by_set, inverse = self._factors(sample, state, parameters[0])
        model = state.cause
        coef = parameters[1]
        events = known_causes(sample).T * inverse + augmentation(self.sets, by_set, model.given(coef))
        if self.tilt is not None:
            events += model.given(coef, sample.candidates.T, self.tilt) - model.given(coef, sample.candidates.T)
        return Shares(events.T, jnp.ones_like(sample.time))

    def inverse_probabilities(self, sample: Sample, state: _State) -> Array:
        return self._factors(sample, state, state.missing.coef)[1]

    def cause_probabilities(self, sample: Sample, state: _State) -> Array:
        return imputed(sample, state.cause, state.cause.coef, sample.candidates.T, self.tilt).T

    def working_models(self, sample: Sample, state: _State, weights: Array) -> WorkingModels:
        by_set = [jax.tree.map(lambda stacked, a=a: stacked[a], state.missing) for a in range(len(self.sets))]
        return WorkingModels([model._replace(design=state.design) for model in by_set], state.cause)
