"""Scores of predicted risks at the array level, and the model behind all scores: an attribution with no hazards."""

from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from crjax.core import scores
from crjax.core.arrays import is_traced, pytree, standard_error, static
from crjax.core.documentation import described
from crjax.core.errors import DataError
from crjax.core.estimates import Estimate
from crjax.core.model import Model, Offers, Parameters, Solution, Variables
from crjax.core.numerics.blocks import map_in_blocks
from crjax.core.sample import Sample
from crjax.core.status import Status, first_failure, flag
from crjax.core.tracing.settings import with_array_settings
from crjax.estimators import keywords, methods, verbs
from crjax.estimators.attributed import Attributed
from crjax.estimators.kinds import ModelKind
from crjax.estimators.nonparametric.model import ByGroup
from crjax.runtime.padding import padded_size
from crjax.runtime.programs import to_numpy

METHODS = keywords.GENERAL_METHODS

KIND = ModelKind("scores", "Scores of predicted risks", "", labels=lambda names: [])

NEEDS_EXACT_TIMES = (
    "A score needs to know who had failed by each time, and after= says that some failures were only found at "
    "inspections. Compare parametric fits by their AIC or their probability plots instead."
)


class _State(NamedTuple):
    attribution: Any
    fitted: Parameters
    subjects: Any = None  # the `Followed` subjects; then their risks and those risks' ranks, (causes × times, n)


@pytree
class Sharing(Attributed):
    """A model that only shares out the failures, and has no coefficients. The covariates serve the working models."""

    offers = Offers(only_shares=True, pads_terms=True)

    def shape(self, sample: Sample) -> tuple[int, ...]:
        return sample.n_causes, 0

    def solve(self, sample: Sample) -> Solution:
        attribution, status, diagnostics = self.attribution.solve(sample)
        fitted = Parameters(self.attribution.parameters(sample, attribution, sample.weights), sample.time[:0])
        return Solution(_State(attribution, fitted), status, diagnostics)


def build(sample: Sample, *, by_stratum: bool = False, **options: Unpack[keywords.MethodOptions]) -> Model:
    """The model that the options describe."""
    model = Sharing(methods.attribution(sample, METHODS, **options)[1])
    return ByGroup(model) if by_stratum else model


@pytree
class _Scores(Sharing):
    """A model whose ancillary coefficients are one kind of score, so that they get standard errors as any do."""

    risks: Float[Array, "rows t m"]  # in the order of the input
    times: Float[Array, " t"]
    of_ranks: bool = static(False)  # whether the scores are AUCs, and not Brier scores

    offers = Offers()

    def ancillary_size(self, sample: Sample) -> int:
        return sample.n_causes * len(self.times)

    def solve(self, sample: Sample) -> Solution:
        state, status, diagnostics = super().solve(sample)
        counted, first = scores.from_entry(sample.time, sample.entry, sample.subject, sample.weights > 0)
        length = sample.time if sample.entry is None else sample.time - sample.entry[first]
        followed = scores.Followed.of(jnp.arange(len(length)), counted, length, sample.failed)
        risks = self.risks.mT.reshape(len(self.risks), -1)[followed.of_rows(sample.order[first])].T
        risks = jnp.where(followed.counted, risks, 0)
        invalid = ~((risks >= 0) & (risks <= 1)).all() | (self.times.max() >= jnp.where(counted, length, 0).max())
        state = state._replace(subjects=(followed, risks, jax.vmap(scores.ranks_of)(risks) if self.of_ranks else None))
        values, pairs = self._scores_and_pairs(sample, state, state.fitted.working, sample.weights)
        state = state._replace(fitted=state.fitted._replace(coef=values))
        undefined = {"undefined": ~(pairs > 0)} if self.of_ranks else {}
        return Solution(state, first_failure(flag(invalid, Status.INVALID_INPUT), status), diagnostics | undefined)

    def _scores_and_pairs(self, sample: Sample, state: _State, working: Any, weights: Array) -> tuple[Array, Array]:
        """Each score, and the weight of its pairs of a case and a control."""
        followed, risks, ranks = state.subjects
        at = Variables(Parameters(working), weights)
        shares = self.shares(sample, state, at)

        def of_cause_and_time(index: Array) -> tuple[Array, Array]:
            cause, time = jnp.divmod(index, len(self.times))
            outcomes = scores.Outcomes.of(sample, followed, shares, at, self.times[time], cause)
            value = scores.auc(outcomes, ranks[index]) if self.of_ranks else scores.brier(outcomes, risks[index])
            return value, scores.pairs(outcomes)

        return map_in_blocks(of_cause_and_time, len(risks), cost=len(weights))

    def coefficients(self, sample: Sample, state: _State, working: Any, weights: Array) -> Array:
        return self._scores_and_pairs(sample, state, working, weights)[0]


def _checked(sample: Sample, risks: Any, times: Any) -> tuple[Any, Any]:
    """The risks, padded as the sample will be, and the times."""
    risks = methods.floats(risks, sample)
    times = verbs.read_times(times, sample)
    if risks.ndim != 3 or risks.shape[1:] != (len(times), sample.n_causes) or not _has_rows(sample, len(risks)):
        wanted = (len(sample.time), len(times), sample.n_causes)
        raise DataError(f"risks has shape {risks.shape}, but must be rows × times × causes: {wanted}.")
    if sample.after is not None and (is_traced(sample) or (np.asarray(sample.after) < np.asarray(sample.time)).any()):
        raise DataError(NEEDS_EXACT_TIMES)
    if is_traced(sample, risks, times):
        return risks, times
    time, entry, subject, present = jax.tree.map(
        np.asarray, (sample.time, sample.entry, sample.subject, sample.weights > 0)
    )
    counted, first = scores.from_entry(time, entry, subject, present)
    rows = np.sort(np.asarray(sample.order)[first[counted]])
    if len(wrong := rows[~((risks[rows] >= 0) & (risks[rows] <= 1)).all(axis=(1, 2))]):
        raise DataError(f"risks must lie between 0 and 1: see rows {wrong[:5].tolist()}.")
    longest = (time if entry is None else time - entry[first])[counted].max(initial=0)
    if not (times.min() >= 0 and times.max() < longest):
        raise DataError(f"times must lie from 0 to below {longest:g}, after which nobody is left under follow-up.")
    return np.pad(risks, [(0, padded_size(len(time)) - len(risks)), (0, 0), (0, 0)]), times


def _has_rows(sample: Sample, count: int) -> bool:
    """Whether the sample's input had `count` rows, apart from any padding after them."""
    if count >= len(sample.time) or is_traced(sample):
        return count == len(sample.time)
    return not (np.asarray(sample.weights)[np.asarray(sample.order) >= count] > 0).any()


def _estimate(verb: str, sample: Sample, risks: Any, times: Any, options: Any) -> Estimate:
    """The verbs `brier` and `auc`: fit `_Scores`, and move its ancillary coefficients into `coef`."""
    verbs.check_call(verb, sample, options, keywords.FitOptions)
    risks, times = _checked(sample, risks, times)

    def scored(sample: Sample, **options: Unpack[keywords.MethodOptions]) -> Model:
        return _Scores(methods.attribution(sample, METHODS, **options)[1], risks, times, verb == "auc")

    estimate = to_numpy(verbs.fit(scored, sample, options))
    values = estimate.ancillary
    covariance = estimate.joint_covariance
    shape = (sample.n_causes, len(times))
    coef = values.reshape(shape)
    se = standard_error(covariance.diagonal()).reshape(shape)
    return verbs.as_jax(replace(estimate, coef=coef, se=se, covariance=covariance, ancillary=values[:0]))


@described(*keywords.SHARED, open_ended=True)
@with_array_settings
def brier(sample: Sample, risks: Any, times: Any, **options: Unpack[keywords.FitOptions]) -> Estimate:
    """The Brier score of predicted incidences: their mean squared error, weighted for censoring.

    The standard errors hold the risks fixed. Invalid risks or times raise `DataError` or, when traced, give the status
    `INVALID_INPUT`.

    Args:
        sample: the subjects who are scored. Its covariates serve the default working models, so it should have those
            that the risks depend on.
        risks: (rows, times, m) the predicted incidences, in the order of the input, as `predict` gives them. Of a
            subject's several rows, the first counts.
        times: a vector of the times that the risks are for, counted from each subject's entry.

    Returns:
        An `Estimate` whose `coef` and `se` are (m, times), with a score for each cause and time.

    References:
        Gerds and Schumacher (2006), and Blanche, Dartigues and Jacqmin-Gadda (2013), for the weights for censoring.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 0, 1, 0], n_causes=1)
        >>> risks = [[[0.9]], [[0.5]], [[0.4]], [[0.2]]]
        >>> crjax.estimators.brier(sample, risks, [1.5]).coef.round(3).tolist()
        [[0.115]]
    """
    return _estimate("brier", sample, risks, times, options)


@described(brier, open_ended=True)
@with_array_settings
def auc(sample: Sample, risks: Any, times: Any, **options: Unpack[keywords.FitOptions]) -> Estimate:
    """The area under the ROC curve: the chance that a case has a higher predicted risk than a control.

    A case has failed of the cause by the time. Controls are those who have not, including those who failed of another
    cause. The area is NaN where there is no case, or no control. The standard errors hold the risks fixed.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 0, 1, 0], n_causes=1)
        >>> risks = [[[0.3]], [[0.5]], [[0.4]], [[0.2]]]
        >>> crjax.estimators.auc(sample, risks, [1.5]).coef.round(3).tolist()
        [[0.333]]
    """
    return _estimate("auc", sample, risks, times, options)
