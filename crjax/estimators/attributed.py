"""What the models that take any attribution's shares have in common, and their influence by way of those shares."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from crjax.core.arrays import pytree
from crjax.core.attribution.base import Attribution, Shares
from crjax.core.attribution.complete_cases import CompleteCase
from crjax.core.attribution.confusion import confusion_in
from crjax.core.attribution.corrected import uncorrected
from crjax.core.attribution.doubly_robust import DoublyRobust
from crjax.core.attribution.learned import Learned
from crjax.core.blocks import Take, map_in_blocks
from crjax.core.model import Model, Variables
from crjax.core.sample import Sample


class RowDerivatives(NamedTuple):
    """Those of one coefficient, with the working models held fixed."""

    by_event: Float[Array, " n"]  # in each row's weighted share of its cause
    by_exposure: Float[Array, " n"]  # in its weighted factor in the risk sets
    by_weight: Float[Array, " n"] | float  # in its weight, other than through those


@pytree
class Attributed(Model):
    """Its state holds that of its `attribution` under the same name."""

    attribution: Attribution

    def working(self, sample: Sample, state: Any, weights: Array) -> Any:
        return self.attribution.parameters(sample, state.attribution, weights)

    def unweighted(self, sample: Sample, state: Any, working: Any) -> Shares:
        """J and r."""
        return self.attribution.shares(sample, state.attribution, working)

    def shares(self, sample: Sample, state: Any, at: Variables) -> Shares:
        return self.unweighted(sample, state, at.parameters.working).times(at.weights)

    def inverse_probabilities(self, sample: Sample, state: Any) -> Array:
        return self.attribution.inverse_probabilities(sample, state.attribution)

    def influence_through_shares(
        self, sample: Sample, state: Any, of_cause: Callable[[Array], Callable[[Array], RowDerivatives]]
    ) -> Float[Array, "c k n"]:
        """Each row's own part of the influence on the coefficients, and its part by way of any working models.

        `of_cause(cause)(term)` gives the derivatives of one coefficient.
        """
        weights = sample.weights
        shares, pull_back = jax.vjp(lambda w: self.unweighted(sample, state, self.working(sample, state, w)), weights)
        causes = jnp.arange(shares.events.shape[1])

        def one(cause: Array) -> Float[Array, "k n"]:
            of_term = of_cause(cause)

            def on_coefficient(term: Array) -> Float[Array, " n"]:
                by_event, by_exposure, by_weight = of_term(term)
                own = by_event * shares.events[:, cause] + by_exposure * shares.exposure + by_weight
                return own + pull_back(Shares(by_event[:, None] * (causes == cause), by_exposure).times(weights))[0]

            return map_in_blocks(on_coefficient, sample.covariates.shape[1], cost=shares.events.size // 2)

        return lax.map(one, causes)

    @property
    def by_row(self) -> bool:
        """Whether `scores_by_row` can stand in for that, as each row's shares depend on its own predictors alone."""
        return isinstance(uncorrected(self.attribution), CompleteCase | DoublyRobust | Learned)

    def scores_by_row(
        self, sample: Sample, state: Any, deviations: Callable[[Take, Any], Array]
    ) -> Callable[[Take, Array], Array]:
        """Some rows' influence on the estimating equations, (m, k, n), from their derivatives in the rows' exposures.

        `deviations(take, causes)` gives those in the rows' shares of one cause, (k, n), or of a slice of the causes.
        """
        working = state.fitted.working
        (events, exposure), indirect = self.unweighted(sample, state, working), None
        if isinstance(method := uncorrected(self.attribution), DoublyRobust):
            indirect = method.indirect_influence(sample, state.attribution, working, deviations, confusion_in(self))

        def scores(take: Take, by_exposure: Array) -> Array:
            direct = take(events).T[:, None] * deviations(take, slice(None)) + take(exposure) * by_exposure
            return direct if indirect is None else direct + indirect(take)

        return scores
