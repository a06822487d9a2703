"""What the models that take any attribution's shares have in common, and their influence by way of those shares."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from crjax.core.arrays import pytree
from crjax.core.attribution.base import Attribution, Shares
from crjax.core.attribution.complete_cases import CompleteCase
from crjax.core.attribution.confusion import confusion_in, with_sampling_error
from crjax.core.attribution.corrected import Corrected, uncorrected
from crjax.core.attribution.doubly_robust import DoublyRobust
from crjax.core.attribution.given import Given
from crjax.core.attribution.learned import Learned
from crjax.core.model import Model, Variables
from crjax.core.numerics.blocks import Take, map_in_blocks
from crjax.core.sample import Sample


class RowDerivatives(NamedTuple):
    """The derivatives of one coefficient in each row's inputs, with the working models held fixed."""

    by_event: Float[Array, " n"]  # in each row's weighted share of its cause
    by_exposure: Float[Array, " n"]  # in its weighted factor in the risk sets
    by_weight: Float[Array, " n"] | float  # in its case weight, other than through the two above


@pytree
class Attributed(Model):
    """A model that is fitted to the shares of an `attribution`. Its state holds the attribution's, under that name."""

    attribution: Attribution

    def working(self, sample: Sample, state: Any, weights: Array) -> Any:
        return self.attribution.parameters(sample, state.attribution, weights)

    def unweighted(self, sample: Sample, state: Any, working: Any) -> Shares:
        """The shares J and the risk-set factors r at these working parameters, before the case weights."""
        return self.attribution.shares(sample, state.attribution, working)

    def shares(self, sample: Sample, state: Any, at: Variables) -> Shares:
        return self.unweighted(sample, state, at.parameters.working).times(at.weights)

    def inverse_probabilities(self, sample: Sample, state: Any) -> Array:
        return self.attribution.inverse_probabilities(sample, state.attribution)

    def influence_through_shares(
        self, sample: Sample, state: Any, of_cause: Callable[[Array], Callable[[Array], RowDerivatives]]
    ) -> Float[Array, "c k n"]:
        """Each row's influence on the coefficients: directly, and by way of any working models.

        `of_cause(cause)(term)` gives the derivatives of one coefficient.
        """
        weights = sample.weights
        shares, pull_back = jax.vjp(lambda w: self.unweighted(sample, state, self.working(sample, state, w)), weights)
        causes = jnp.arange(shares.events.shape[1])

        def on_cause(cause: Array) -> Float[Array, "k n"]:
            of_term = of_cause(cause)

            def on_coefficient(term: Array) -> Float[Array, " n"]:
                by_event, by_exposure, by_weight = of_term(term)
                direct = by_event * shares.events[:, cause] + by_exposure * shares.exposure + by_weight
                return direct + pull_back(Shares(by_event[:, None] * (causes == cause), by_exposure).times(weights))[0]

            return map_in_blocks(on_coefficient, sample.covariates.shape[1], cost=shares.events.size // 2)

        return lax.map(on_cause, causes)

    def by_other_study(self, sample: Sample, state: Any) -> Float[Array, "free p"] | None:
        """The coefficients' derivatives in the misclassification probabilities that another study estimated.

        This shortcut applies if each cause's effects depend on that cause's shares alone, and otherwise the result is
        None. A true cause's shares are a combination of the reported causes' shares. So it takes a pass over the data
        for each reported cause in each group, and not one for each estimated probability.
        """
        method = self.attribution
        m = sample.n_causes
        if not isinstance(method, Corrected) or self.shape(sample)[:-1] != (m,) or self.ancillary_size(sample):
            return None
        confusion = method.confusion
        reported = method.of_labels.shares(sample, state.attribution, state.fitted.working)
        group = 0 if confusion.group is None else confusion.groups_of(sample)
        kept = method.kept(sample)

        def coefficients(events: Array) -> Array:
            given = Given(events, reported.exposure, jnp.broadcast_to(kept, sample.time.shape))
            return replace(self, attribution=given).coefficients(sample, state, (), sample.weights)

        def of_reported(index: Array) -> Array:
            column = jnp.where(group == index // m, reported.events[:, index % m], 0)
            return change_in_coef(jnp.broadcast_to(column[:, None], reported.events.shape))

        change_in_coef = jax.linearize(coefficients, confusion.true_shares(sample, reported.events.T).T)[1]
        in_inverse = map_in_blocks(of_reported, len(confusion.values) * m, cost=reported.events.size)
        no_step = jnp.zeros(confusion.free, in_inverse.dtype)
        of_inverse = jax.jacfwd(lambda step: with_sampling_error(confusion, step).inverses()[0])(no_step)
        # g is a group, r a reported cause, j a true one, k a term, and f one of the probabilities that were estimated.
        derivatives = jnp.einsum("grjk,grjf->fjk", in_inverse.reshape(*confusion.values.shape, -1), of_inverse)
        return derivatives.reshape(len(no_step), -1)

    @property
    def has_scores_by_row(self) -> bool:
        """Whether `scores_by_row` can be used, which needs each row's shares to depend on its own predictors alone."""
        return isinstance(uncorrected(self.attribution), CompleteCase | DoublyRobust | Learned)

    def scores_by_row(
        self, sample: Sample, state: Any, deviations: Callable[[Take, Any], Array]
    ) -> Callable[[Take, Array], Array]:
        """A function that gives a block of rows' influence on the estimating equations, (m, k, n).

        That function takes the block's `take`, and the equations' derivatives in the rows' exposures.
        `deviations(take, causes)` gives their derivatives in the rows' shares, which are Z − Z̄: (k, n) for one cause,
        or for a slice of the causes.
        """
        working = state.fitted.working
        events, exposure = self.unweighted(sample, state, working)
        indirect = None
        if isinstance(method := uncorrected(self.attribution), DoublyRobust):
            indirect = method.indirect_influence(sample, state.attribution, working, deviations, confusion_in(self))

        def scores(take: Take, by_exposure: Array) -> Array:
            direct = take(events).T[:, None] * deviations(take, slice(None)) + take(exposure) * by_exposure
            return direct if indirect is None else direct + indirect(take)

        return scores
