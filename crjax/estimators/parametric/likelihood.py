"""Each row's term in a parametric log-likelihood: over its candidate causes, or by its shares of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from crjax.core.arrays import column_sums, divide
from crjax.estimators.parametric.inspections import chances
from crjax.estimators.parametric.quadrature import Cumulative, from_zero, with_hazard


class Rows(NamedTuple):
    """What was seen of each row.

    The methods take `cumulative`, which gives Λ for many rows from their times and `terms`; and `unit`, a typical time,
    at which Λ is evaluated in place of time 0.
    """

    time: Float[Array, " n"]
    entry: Float[Array, " n"] | None
    causes: Float[Array, "m n"]  # P(the row's set | cause), or its shares J; 0 for censored rows
    exposure: Float[Array, " n"] | None = None  # the risk-set factor r, if `causes` holds shares
    after: Float[Array, " n"] | None = None  # no earlier than `entry`; `time` unless the row is inspected

    @property
    def inspected(self) -> Bool[Array, " n"]:
        return jnp.zeros(len(self.time), bool) if self.after is None else self.after < self.time

    def follow_up(self, cumulative: Cumulative, unit: Array, terms: Any) -> tuple[Array, Array]:
        """Each row's cumulative hazards while it is known to survive, and its hazards at its exit.

        For an inspected failure, the second is instead the chance of each cause within its interval.
        """
        seen = self.time if self.after is None else jnp.where(self.inspected & (self.after == 0), unit, self.after)
        total, hazard = with_hazard(cumulative)(seen, terms)
        if self.after is not None:
            total = jnp.where(self.inspected & (self.after == 0), 0, total)
            within = chances(cumulative, self.after, self.time, total, terms)
            hazard = jnp.where(self.inspected, within, hazard)
        return total if self.entry is None else total - from_zero(cumulative, unit)(self.entry, terms), hazard

    def losses(self, cumulative: Cumulative, unit: Array, terms: Any) -> Float[Array, " n"]:
        """Minus each row's log-likelihood."""
        total, hazard = self.follow_up(cumulative, unit, terms)
        if self.exposure is None:
            reported = jnp.where(column_sums(self.causes) > 0, column_sums(self.causes * hazard), 1)
            return column_sums(total) - jnp.log(reported)
        total = self.exposure * column_sums(total)
        if self.after is not None:
            # Survival to `after` is part of each cause's integral, so it counts by the shares, which need not sum to r.
            survived = column_sums(from_zero(cumulative, unit)(jnp.where(self.inspected, self.after, 0), terms))
            total += (column_sums(self.causes) - self.exposure) * survived
        return total - column_sums(self.causes * _log_hazards(hazard, self.causes))

    def shares(self, hazard: Float[Array, "m n"]) -> Float[Array, "m n"]:
        """The method's shares J or, without a method, the fitted probabilities of a failure's causes given its set."""
        if self.exposure is not None:
            return self.causes
        return divide(self.causes * hazard, column_sums(self.causes * hazard))

    def expected(self, cumulative: Cumulative, unit: Array, terms: Any, hazard: Array) -> Float[Array, "m n"]:
        """Each failure's cumulative hazards over its follow-up, averaged over where in its interval it may have been.

        That is its share of a cause, minus the score for a factor on that cause's hazard.
        """
        rows = self
        if self.exposure is not None:  # a row that the method leaves out has no shares to go by
            size = column_sums(self.causes)
            rows = self._replace(causes=divide(self.causes, size), exposure=jnp.ones_like(size))
            rows = rows._replace(causes=jnp.where(size == 0, divide(hazard, column_sums(hazard)), rows.causes))

        def loss(factors: Array) -> Array:
            return rows.losses(
                lambda time, factors_and_terms: factors_and_terms[0] * cumulative(time, factors_and_terms[1]),
                unit,
                (factors, terms),
            ).sum()

        return rows.shares(hazard) + jax.grad(loss)(jnp.ones_like(hazard))


def _log_hazards(hazard: Array, shares: Array) -> Array:
    """log λ where a row has a share of the cause, and 0 elsewhere.

    A working model can give an early failure some share of a wear-out cause whose hazard is then next to nothing. So λ
    is held just above underflow, and is divided by its own value inside the logarithm, so that no derivative overflows.
    """
    least = float(jnp.finfo(hazard.dtype).tiny) ** 0.8
    hazard = jnp.where(shares == 0, 1, jnp.where((hazard >= 0) & (hazard < least) & (shares < 1), least, hazard))
    fixed = lax.stop_gradient(hazard)
    return jnp.log(hazard / fixed) + jnp.log(fixed)
