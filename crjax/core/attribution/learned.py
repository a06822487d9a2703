"""The `dr` attribution with cross-fitted probabilities in place of its working models.

The estimating equations of `dr` are orthogonal to both π and h. So if both are about right, and no failure's
probabilities were learned from its own outcome, standard errors may take them as constants.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from crjax.core.arrays import bounded_exp, column_sums, divide, pytree
from crjax.core.attribution import nested, second_stage
from crjax.core.attribution.base import Modelled, Shares
from crjax.core.model import Solution
from crjax.core.sample import Sample, known_to_be
from crjax.core.status import Status, first_failure, flag

# A chance of 0 for a cause is taken as this, so that a set all of whose causes have none can still be shared out.
NEXT_TO_NONE = 1e-15

ROUNDING = 1e-4  # how far a failure's chances of the causes may be from adding up


@pytree
class Learned(Modelled):
    """`dr` from given probabilities, in the order of the sample's rows, by the formulas of `nested.Nested`.

    With a second stage there is a single π, the probability of being resolved.
    """

    sets: Bool[Array, "s m"]
    missing_chances: Float[Array, "n s"]  # πₐ, the chance that a failure within the set a is reported more finely
    cause_chances: Float[Array, "n m"]  # h, the chance of each cause
    tilt: Float[Array, "*n m"] | None = None

    def _paths(self, sample: Sample) -> tuple[Any, Bool[Array, "s n"], Bool[Array, "s n"]]:
        """The sets that have a πₐ; the failures that are reported more finely than each; and those reported as it."""
        if sample.resolved is None:
            return self.sets, *nested.places(sample, self.sets)[:2]
        _, resolved, unresolved = second_stage.outcomes(sample)
        return np.ones((1, sample.n_causes), bool), resolved[None], unresolved[None]

    def solve(self, sample: Sample) -> Solution:
        if sample.resolved is None:
            status = nested.places(sample, self.sets)[2]
            diagnostics = dict[str, Array]()
        else:
            _, status, diagnostics = second_stage.followed_up(sample, self.sets)
        _, finer, exactly = self._paths(sample)
        missing = self.missing_chances.T
        cause = self.cause_chances.T
        sound_missing = (missing <= 1) & jnp.where(finer, missing > 0, missing >= 0)
        sound_cause = (cause >= 0).all(axis=0) & (jnp.abs(column_sums(cause) - 1) <= ROUNDING)
        invalid = ((finer | exactly) & ~(sound_missing & sound_cause)).any()
        diagnostics |= nested.path_diagnostics(finer, exactly, -jnp.log(jnp.where(finer | exactly, missing, 1)))
        return Solution(None, first_failure(status, flag(invalid, Status.INVALID_PROBABILITIES)), diagnostics)

    def _factors(self, sample: Sample) -> tuple[Float[Array, "s n"], Float[Array, " n"]]:
        """The factors of `nested.factors`: that of h restricted to each set, and that of a known cause."""
        sets, finer, exactly = self._paths(sample)
        return nested.factors(sets, exactly, 1 / jnp.where(finer, self.missing_chances.T, 1) - 1)

    def _h_within(self, within: Any, tilt: Array | None = None) -> Float[Array, "m n"]:
        """Each row's h, tilted if asked, and rescaled to add up to 1 over the causes `within`; 0 if there are none."""
        chances = jnp.where(within, self.cause_chances.T, 0) + NEXT_TO_NONE * within
        if tilt is not None:
            tilt = jnp.atleast_2d(tilt).T
            chances *= bounded_exp(tilt - jnp.where(within, tilt, tilt.min(axis=0)).max(axis=0))
        return divide(chances, column_sums(chances))

    def shares(self, sample: Sample, state: Any, parameters: Any) -> Shares:
        sets, finer, exactly = self._paths(sample)
        by_set, inverse = self._factors(sample)
        possible = (finer | exactly).any(axis=0) & (True if sample.resolved is None else sample.candidates.T)
        events = known_to_be(sample).T * inverse + nested.augmentation(sets, by_set, self._h_within(possible))
        if self.tilt is not None:
            still_open = sample.candidates.T & exactly.any(axis=0)
            events += self._h_within(still_open, self.tilt) - self._h_within(still_open)
        return Shares(events.T, jnp.ones_like(sample.time))

    def inverse_probabilities(self, sample: Sample, state: Any) -> Array:
        return known_to_be(sample).any(axis=1) * self._factors(sample)[1]

    def cause_probabilities(self, sample: Sample, state: Any) -> Array:
        still_open = sample.candidates.T & self._paths(sample)[2].any(axis=0)
        return known_to_be(sample) + self._h_within(still_open, self.tilt).T
