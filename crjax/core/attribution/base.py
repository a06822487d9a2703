"""What every attribution is, and the pieces that several share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from crjax.core.arrays import scale_rows
from crjax.core.model import Solution
from crjax.core.sample import Sample
from crjax.core.status import Status, first_failure, flag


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
