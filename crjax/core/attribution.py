"""Attribution: sharing each failure among the causes, for any hazard model to use."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from crjax.core.arrays import divide, pytree, scale_rows
from crjax.core.logistic import Logit, fit_logit, probabilities, standardise
from crjax.core.model import Solution
from crjax.core.sample import Sample, head_counts, stratum_codes
from crjax.core.status import Status, first_failure, flag

# Past this many strata, as with matched sets, few have the failures to estimate a term of their own.
MOST_STRATA_TERMS = 100


class Shares(NamedTuple):
    """What an attribution gives a hazard model."""

    events: Float[Array, "n m"]  # J: each failure's share of each cause
    exposure: Float[Array, " n"]  # r: each row's factor in the risk sets

    def times(self, weights: Float[Array, " n"]) -> "Shares":
        """Both, multiplied by the case weights."""
        return Shares(scale_rows(self.events, weights), self.exposure * weights)


class Attribution:
    """A way of sharing failures among causes. A subclass needs `shares`, and the rest if it estimates anything."""

    def solve(self, sample: Sample) -> Solution:
        """Do whatever needs iteration, and check that the method applies."""
        return Solution(None, unknown_only_status(sample), {})

    def parameters(self, sample: Sample, state: Any, weights: Float[Array, " n"]) -> Any:
        """The few numbers that the method estimates, as a differentiable function of the case weights."""
        return ()

    def shares(self, sample: Sample, state: Any, parameters: Any) -> Shares:
        """J and r, which depend on the case weights only through `parameters`."""
        raise NotImplementedError

    def kept(self, sample: Sample) -> Bool[Array, " n"] | bool:
        """The rows that the method does not drop."""
        return True

    def attribute(self, sample: Sample, state: Any, weights: Float[Array, " n"]) -> Shares:
        """wJ and wr, as a differentiable function of the case weights."""
        return self.shares(sample, state, self.parameters(sample, state, weights)).times(weights)

    def fitted(self, sample: Sample, state: Any) -> Shares:
        """J and r, at the sample's own weights."""
        return self.shares(sample, state, self.parameters(sample, state, sample.weights))

    def inverse_probabilities(self, sample: Sample, state: Any) -> Float[Array, " n"]:
        """1/π on the failures of known cause. It is 1 unless the method estimates π."""
        return jnp.ones_like(sample.time)


def unknown_only_status(sample: Sample) -> Array:
    """Whether a method that knows only 'known' and 'unknown' can be used."""
    masked = sample.failed & ~sample.known & ~sample.candidates.all(axis=1)
    return first_failure(
        flag(masked.any(), Status.MASKED_SETS), flag(sample.failed.any() & ~sample.known.any(), Status.NO_KNOWN_CAUSE)
    )


def known_causes(sample: Sample) -> Float[Array, "n m"]:
    """1 for a failure's cause where it is known."""
    return (sample.candidates & sample.known[:, None]).astype(sample.time.dtype)


def for_whole_subject(sample: Sample, factor: Float[Array, " n"]) -> Float[Array, " n"]:
    """Each subject's factor on all its rows, given a factor that is 1 except on failures."""
    if sample.subject is None:
        return factor
    return 1 + jax.ops.segment_sum(factor - 1, sample.subject, len(factor))[sample.subject]


@pytree
class CompleteCase(Attribution):
    """`cc`: drop every subject whose cause is not known."""

    def shares(self, sample: Sample, state: Any, parameters: Any) -> Shares:
        kept = (sample.known | ~sample.failed).astype(sample.time.dtype)
        return Shares(known_causes(sample), for_whole_subject(sample, kept))

    def kept(self, sample: Sample) -> Array:
        return self.shares(sample, None, ()).exposure > 0


@pytree
class ScaledUp(Attribution):
    """`wmc`: keep everyone at risk, and scale the known failures up by 1/α (Bordes, Dauxois and Joly 2014, §3)."""

    def parameters(self, sample: Sample, state: Any, weights: Array) -> Array:
        return divide(jnp.where(sample.known, weights, 0).sum(), jnp.where(sample.failed, weights, 0).sum())

    def shares(self, sample: Sample, state: Any, parameters: Array) -> Shares:
        return Shares(divide(known_causes(sample), parameters), jnp.ones_like(sample.time))


def stratum_terms(sample: Sample) -> Bool[Array, "n s"]:
    """Indicators of each stratum but the first; none if there are more than `MOST_STRATA_TERMS`."""
    return stratum_codes(sample)[:, None] == jnp.arange(1, sample.n_strata if _has_terms(sample) else 1)


def _has_terms(sample: Sample) -> bool:
    return sample.strata is not None and sample.n_strata <= MOST_STRATA_TERMS


def _too_many_strata(sample: Sample) -> Bool[Array, ""]:
    codes, present = stratum_codes(sample), sample.weights > 0
    return (present & (codes - jnp.where(present, codes, len(codes)).min() >= sample.n_strata)).any()


def default_design(sample: Sample) -> Float[Array, "n q"]:
    """An intercept, time, the covariates and the strata. The intercept is NaN if there is no room for them all."""
    intercept = jnp.ones_like(sample.time)
    if _has_terms(sample):
        intercept = jnp.where(_too_many_strata(sample), jnp.nan, intercept)
    return jnp.column_stack([intercept, sample.time, sample.covariates, stratum_terms(sample)])


def _working_design(sample: Sample, design: Array | None) -> Array:
    design = default_design(sample) if design is None else design
    return standardise(design, jnp.where(sample.failed, sample.weights, 0))


def _design_status(sample: Sample, design: Array | None) -> Array:
    crowded = _has_terms(sample) and _too_many_strata(sample)
    unusable = crowded if design is None else (sample.failed[:, None] & ~jnp.isfinite(design)).any()
    return first_failure(flag(unusable & crowded, Status.TOO_MANY_STRATA), flag(unusable, Status.INVALID_INPUT))


def fit_missingness(sample: Sample, design: Array | None) -> Logit:
    """The logistic model π for 'cause known', on the failures."""
    classes = jnp.stack([sample.known, sample.failed & ~sample.known], axis=1)
    return fit_logit(_working_design(sample, design), classes, sample.weights)


def _inverse_probability(sample: Sample, model: Logit, coef: Array) -> Float[Array, " n"]:
    """R/π on failures, and 0 on other rows."""
    odds_unknown = jnp.exp(jnp.where(sample.known, model.logits(coef)[:, 0], 0))
    return jnp.where(sample.known, 1 + odds_unknown, 0)


@pytree
class InverseProbability(Attribution):
    """`ipw`: weight each subject of known cause by 1/π (Lu and Liang 2008, §3.1)."""

    missing_design: Float[Array, "n q"] | None = None

    def solve(self, sample: Sample) -> Solution:
        model = fit_missingness(sample, self.missing_design)
        log_odds = model.logits(model.coef)[:, 0]
        diagnostics = {
            "smallest_probability": jax.nn.sigmoid(-jnp.where(sample.failed, log_odds, -jnp.inf).max()),
            "largest_weight": 1 + jnp.exp(jnp.where(sample.known, log_odds, -jnp.inf).max()),
            "missing_model_steps": model.steps,
        }
        if self.missing_design is None and sample.n_strata > MOST_STRATA_TERMS:
            diagnostics["strata_left_out"] = jnp.array(True)
        status = first_failure(
            unknown_only_status(sample),
            _design_status(sample, self.missing_design),
            flag(~model.converged, Status.NOT_CONVERGED),
        )
        return Solution(model, status, diagnostics)

    def parameters(self, sample: Sample, state: Logit, weights: Array) -> Array:
        return state.coefficients(weights)

    def inverse_probabilities(self, sample: Sample, state: Logit) -> Array:
        return _inverse_probability(sample, state, state.coef)

    def shares(self, sample: Sample, state: Logit, parameters: Array) -> Shares:
        inverse = _inverse_probability(sample, state, parameters)
        exposure = for_whole_subject(sample, jnp.where(sample.failed, inverse, 1))
        return Shares(scale_rows(known_causes(sample), inverse), exposure)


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
        model = fit_logit(_working_design(sample, self.cause_design), classes, sample.weights, applied_to=failures)
        status = first_failure(
            missingness.status, _design_status(sample, self.cause_design), flag(~model.converged, Status.NOT_CONVERGED)
        )
        diagnostics = missingness.diagnostics | {"separated": model.separated, "cause_model_steps": model.steps}
        if self.cause_design is None and sample.n_strata > MOST_STRATA_TERMS:
            diagnostics["strata_left_out"] = jnp.array(True)
        return Solution((missingness.state, model), status, diagnostics)

    def parameters(self, sample: Sample, state: tuple[Logit, Logit], weights: Array) -> tuple[Array, Array]:
        return state[0].coefficients(weights), state[1].coefficients(weights)

    def inverse_probabilities(self, sample: Sample, state: tuple[Logit, Logit]) -> Array:
        return _inverse_probability(sample, state[0], state[0].coef)

    def shares(self, sample: Sample, state: tuple[Logit, Logit], parameters: tuple[Array, Array]) -> Shares:
        inverse = _inverse_probability(sample, state[0], parameters[0])
        logits = state[1].logits(parameters[1])
        if self.tilt is not None:
            logits = jnp.where(sample.known[:, None], logits, logits + self.tilt[1:] - self.tilt[0])
        events = scale_rows(known_causes(sample), inverse) + scale_rows(probabilities(logits), sample.failed - inverse)
        return Shares(events, jnp.ones_like(sample.time))
