"""What the models that take any attribution's shares have in common, and their influence by way of those shares."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from crjax.core.arrays import combine, map_in_blocks, pytree
from crjax.core.attribution.base import Attribution, Shares
from crjax.core.attribution.doubly_robust import DoublyRobust
from crjax.core.model import Model, Variables
from crjax.core.sample import Sample


class RowDerivatives(NamedTuple):
    """Those of one cause's coefficients, with the working models held fixed."""

    by_event: Float[Array, "n k"]  # in each row's weighted share of that cause
    by_exposure: Float[Array, "n k"]  # in its weighted factor in the risk sets
    by_weight: Float[Array, "n k"]  # in its weight, other than through those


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
        self, sample: Sample, state: Any, of_cause: Callable[[Array], RowDerivatives]
    ) -> Float[Array, "c k n"]:
        """Each row's own part of the influence on the coefficients, and its part by way of the working models."""
        weights, working = sample.weights, state.fitted.working
        shares, pull_back = jax.vjp(lambda w: self.unweighted(sample, state, self.working(sample, state, w)), weights)
        causes = jnp.arange(shares.events.shape[1])
        by_row = isinstance(self.attribution, DoublyRobust) and len(causes) > 1

        def one(cause: Array) -> tuple[Array, Array | None]:
            by_event, by_exposure, by_weight = of_cause(cause)
            own = (by_event * shares.events[:, cause, None] + by_exposure * shares.exposure[:, None] + by_weight).T
            if by_row:
                return own, self.attribution.loadings(sample, state.attribution, working, by_event, cause[None])

            def indirect(term: Array) -> Float[Array, " n"]:
                changes = Shares(by_event[:, term, None] * (causes == cause), by_exposure[:, term])
                return pull_back(changes.times(weights))[0]

            # Larger blocks than usual: a pass is mostly reading the working designs, which a block does once.
            return own + map_in_blocks(indirect, len(own), cost=shares.events.size // 5), None

        own, loadings = lax.map(one, causes)
        if loadings is None:
            return own
        scores = self.attribution.scores(state.attribution, working)(lambda values, axis=0: values)
        return own + combine(loadings.reshape(-1, len(scores)), scores).reshape(own.shape)
