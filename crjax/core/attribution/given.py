"""Shares that were found beforehand, and are taken as known."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from crjax.core.arrays import pytree
from crjax.core.attribution.base import Attribution, Shares
from crjax.core.errors import DataError
from crjax.core.model import Solution
from crjax.core.numerics.sorting import namespace
from crjax.core.sample import Sample
from crjax.core.status import Status, flag


@pytree
class Given(Attribution):
    """Fixed shares, with no parameters. The arrays are in the order of the sample's rows."""

    events: Float[Array, "n m"]
    exposure: Float[Array, " n"]
    rows: Bool[Array, " n"] | None = None  # the rows that are kept; None if all are

    @classmethod
    def of(cls, shares: Shares, sample: Sample) -> "Given":
        """Check the user's shares, which are in the order of the input, and sort them as the sample is sorted."""
        xp = namespace(shares, sample)
        wanted = (sample.candidates.shape, sample.time.shape)
        events, exposure = (xp.asarray(values, sample.time.dtype) for values in shares)
        if (events.shape, exposure.shape) != wanted:
            raise DataError(
                f"The shares have shapes {(events.shape, exposure.shape)}, but this sample needs {wanted}. For some "
                "of the rows, take the same rows of the shares' events and exposure."
            )
        return cls(*(xp.take(values, xp.asarray(sample.order), axis=0, mode="clip") for values in (events, exposure)))

    def solve(self, sample: Sample) -> Solution:
        events, exposure = self.shares(sample, None, ())
        finite = jnp.isfinite(events).all() & jnp.isfinite(exposure).all()
        return Solution(None, flag(~finite, Status.INVALID_INPUT), {})

    def shares(self, sample: Sample, state: Any, parameters: Any) -> Shares:
        events = jnp.where(sample.failed[:, None], self.events, 0)
        return Shares(events, jnp.where(sample.weights > 0, self.exposure, 0))

    def kept(self, sample: Sample) -> Any:
        return True if self.rows is None else self.rows
