"""How increments of the hazards at some knots add up to each kind of curve, and that curve's derivative in them.

Survival S is multiplied at each knot by the chance of surviving that knot's drift and jump, and a cause's incidence F
grows by S just before, times the chance of failing of that cause. Arrays run over knots (or times) and then causes. Any
further axes are separate subjects.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import along_rows, bounded_exp, column_sums, cumulate, divide, epsilon, prepend, up_to
from crjax.core.curves.monotone import make_monotone
from crjax.core.model import INTEGRALS


class Hazards(NamedTuple):
    """Increments of the cumulative hazards: a steady drift up to each knot, then a jump at it."""

    jump: Float[Array, "g m ..."]
    drift: Float[Array, "g m ..."] | None = None

    @property
    def total(self) -> Float[Array, "g m ..."]:
        return self.jump if self.drift is None else self.jump + self.drift

    def without(self, removed: Bool[Array, " m"]) -> "Hazards":
        """The same increments, with 0 for the `removed` causes. Any columns after the causes' stay as they are."""
        removed = jnp.pad(removed, (0, self.jump.shape[1] - len(removed)))
        return jax.tree.map(lambda part: jnp.where(removed, 0, part), self)


def _all_causes(values: Float[Array, "g m ..."]) -> Float[Array, "g 1 ..."]:
    """The sum over the causes, as a single column."""
    return column_sums(jnp.moveaxis(values, 1, 0))[:, None]


def failing_share(hazard: Array) -> Array:
    """(1 − e⁻ˣ)/x: the probability of failing under a continuous hazard x, per unit of that hazard."""
    small = jnp.abs(hazard) < epsilon(hazard) ** 0.2
    # The Taylor series takes over near 0, where the quotient loses its digits.
    series = 1 - hazard / 2 * (1 - hazard / 3 * (1 - hazard / 4 * (1 - hazard / 5)))
    return jnp.where(small, series, divide(1 - bounded_exp(-hazard), hazard, ~small))


def capped(jump: Float[Array, "g m"]) -> tuple[Float[Array, "g m"], Bool[Array, "g 1"]]:
    """Jumps scaled down to a total of at most 1; and the knots at which the total is 1, so that nobody survives."""
    total = _all_causes(jump)
    final = total > 1 - epsilon(jump) ** 0.6
    return jump / jnp.where(final, total, 1), final


def _transitions(hazards: Hazards, product: bool) -> tuple[Float[Array, "g m"], Float[Array, "g 1"], Array | None]:
    """What happens at each knot, with the drift before it, to a subject who was alive after the previous knot.

    Returns the chance of failing of each cause; the log of the chance of surviving; and, for a product integral, the
    knots that nobody survives, whose jumps are left out of that log.
    """
    jump, drift = hazards
    total = _all_causes(jump)
    if product:
        failing, final = capped(jump)
        log_surviving = jnp.log1p(-jnp.where(final, 0, total))
    else:
        failing = jump * failing_share(total)
        log_surviving = -total
        final = None
    if drift is not None:
        total_drift = _all_causes(drift)
        failing = drift * failing_share(total_drift) + bounded_exp(-total_drift) * failing
        log_surviving -= total_drift
    return failing, log_surviving, final


def probability_states(hazards: Hazards, product: bool) -> Float[Array, "g+1 m+1"]:
    """Incidences and survival at the start and after each knot. They sum to 1."""
    failing, log_surviving, final = _transitions(hazards, product)
    alive = True if final is None else cumulate(final.astype(jnp.int32)) == 0
    survival = prepend(1, jnp.where(alive, bounded_exp(cumulate(log_surviving)), 0))
    return jnp.hstack([up_to(survival[:-1] * failing), survival])


def _after_drift(state: Array, drift: Array) -> Array:
    """Incidences and survival after some drift, from their values `state` before it."""
    total = _all_causes(drift)
    survival = state[:, -1:]
    return jnp.hstack([state[:, :-1] + survival * drift * failing_share(total), survival * bounded_exp(-total)])


def _mean_over_drift(state: Array, drift: Array | None) -> Array:
    """The time averages of incidences and survival during some steady drift, from their values `state` before it."""
    if drift is None:
        return state
    total = _all_causes(drift)
    survival = state[:, -1:]
    small = jnp.abs(total) < epsilon(total) ** 0.2
    share = failing_share(total)
    # For a total drift x, this is (1 − (1 − e⁻ˣ)/x)/x, or near 0 its Taylor series.
    mean_failing = jnp.where(
        small, (1 - total / 3 * (1 - total / 4 * (1 - total / 5))) / 2, divide(1 - share, total, ~small)
    )
    return jnp.hstack([state[:, :-1] + survival * drift * mean_failing, survival * share])


class Place(NamedTuple):
    """Where some times lie among the knots."""

    passed: Int[Array, " t"]  # how many knots lie at or before each time
    ahead: Int[Array, " t"]  # the index of the next knot, or of the last if there is none
    fraction: Float[Array, " t"]  # how much of the way from the previous knot to the next has gone by
    length: Float[Array, " t"]  # the time since the previous knot, as far as it counts towards integrals


@dataclass(frozen=True)
class Accumulation:
    """The rule by which increments at some knots add up to one kind of curve.

    The running totals at a time are its state. For cumulative hazards and net survival, the state is the m cumulative
    hazards. For the other kinds it is the m incidences and then survival. For time lost and the restricted mean, the
    integrals of those m + 1 columns follow.
    """

    knots: Float[Array, " g"]
    kind: str
    n_causes: int
    product: bool  # whether a jump multiplies survival by 1 − ΔΛ (the product integral), or else by exp(−ΔΛ)
    since: Any = 0  # when integrals start

    @property
    def probabilities(self) -> bool:
        """Whether the state holds incidences and survival, and not cumulative hazards."""
        return self.kind in ("incidence", "survival", *INTEGRALS)

    @property
    def _integrated(self) -> bool:
        return self.kind in INTEGRALS

    @property
    def _elapsed(self) -> Float[Array, " g+1"]:
        """The time over which integrals have run, at the start and at each knot."""
        return prepend(0, jnp.maximum(self.knots - self.since, 0))

    def _areas(self, before: Array, drift: Array | None) -> Array:
        """The integrals of incidences and survival over each knot's interval, from their values `before` it."""
        return along_rows(jnp.diff(self._elapsed), before) * _mean_over_drift(before, drift)

    def states(self, hazards: Hazards) -> Float[Array, "g+1 s ..."]:
        """The state at the start and after each knot."""
        if not self.probabilities:
            return up_to(hazards.total)
        states = probability_states(hazards, self.product)
        return jnp.hstack([states, up_to(self._areas(states[:-1], hazards.drift))]) if self._integrated else states

    def locate(self, times: Float[Array, " t"]) -> Place:
        passed = jnp.searchsorted(self.knots, times, side="right")
        ahead = jnp.minimum(passed, len(self.knots) - 1)
        behind = prepend(0, self.knots)[passed]
        fraction = divide(jnp.maximum(times - behind, 0), self.knots[ahead] - behind)
        return Place(passed, ahead, fraction, jnp.maximum(times - self.since, 0) - self._elapsed[passed])

    def drifted(self, state: Array, drift: Array | None) -> Array:
        """A state without integrals, after some drift."""
        if drift is None:
            return state
        return _after_drift(state, drift) if self.probabilities else state + drift

    def _advanced(self, state: Array, drift: Array | None, place: Place) -> Array:
        """Advance the state at the previous knot to each time, given the whole drift of the interval that it is in.

        An integrated kind advances only the integrals, as its curve needs nothing else.
        """
        drift = None if drift is None else along_rows(place.fraction, drift) * drift
        if not self._integrated:
            return self.drifted(state, drift)
        values, areas = jnp.split(state, 2, axis=1)
        return jnp.hstack([values, areas + along_rows(place.length, values) * _mean_over_drift(values, drift)])

    def rising(self, states: Array) -> Array:
        """The columns of the states that this kind of curve is made from, each turned so that it rises from 0."""
        if self._integrated:
            states = jnp.split(states, 2, axis=1)[1]
        if self.kind == "restricted_mean":
            return states[:, -1:]
        if self.kind == "survival":
            return 1 - states[:, -1:]
        return states[:, : min(self.n_causes, states.shape[1] - self.probabilities)]

    def read(self, states: Array, hazards: Hazards, place: Place) -> Array:
        """The `rising` columns at the times that `place` locates."""
        drift = None if hazards.drift is None else hazards.drift[place.ahead]
        return self.rising(self._advanced(states[place.passed], drift, place))

    def finish(self, rising: Array) -> Array:
        """The curve, from its `rising` columns."""
        if self.kind == "survival":
            return 1 - rising
        return bounded_exp(-rising) if self.kind == "net_survival" else rising

    def monotone(
        self, values: Array, times: Array, before: Array | None, after: Array, jump: Array, how: bool | str
    ) -> Float[Array, "t c"]:
        """Make the `rising` columns monotone at some times, given their values just `before` and `after` each knot.

        `how` is False to leave them raw, True for the running maximum, or "isotonic" to pool adjacent violators first,
        at the knots that have a `jump`.
        """
        if not how:
            return values
        passed = self.locate(times).passed
        if self._integrated:
            values = make_monotone(values, passed, None, after, None, probabilities=False)
            return jnp.minimum(values, jnp.maximum(times - self.since, 0)[:, None])
        pool_at = (jump != 0).any(axis=1) if how == "isotonic" else None
        return make_monotone(values, passed, before, after, pool_at, probabilities=self.probabilities)

    def at(self, hazards: Hazards, times: Float[Array, " t"]) -> Float[Array, "t c ..."]:
        """The raw curve that these hazards give, at these times."""
        return self.finish(self.read(self.states(hazards), hazards, self.locate(times)))

    def derivative(
        self, hazards: Hazards, states: Array, place: Place
    ) -> tuple[Callable[[Hazards], Array], Callable[[Array, Array | None], Array]]:
        """The curve's derivative in the hazards, as two linear maps with a running sum over the knots between them.

        The first map takes a change δ in the hazards, and gives each knot's terms of the running sum. The second takes
        that sum at each time, and the change in the drift of the interval that the time is in, and gives the change in
        the curve. For cumulative hazards the terms are the changes themselves.

        For probabilities, let f be the chances of failing at a knot u, and s the chance of surviving it. Over the knots
        up to the time t,

            Q = Σ δ log s,    P = Σ [S(u−) δf − F(u) δ log s],    and then    δS = S Q,    δF = P + F Q.

        By parts, the integral A of F has δA = tP + AQ + R, where R sums −u dP − A(u) dQ and the change that δ drift
        makes within each interval. The same holds for the integral of S, with P = 0. The running sum has P in its first
        m columns, then Q, and then any R.
        """
        state_at_times = states[place.passed]
        drift = None if hazards.drift is None else hazards.drift[place.ahead]
        _, curve_tangent = jax.linearize(
            lambda at, by: self.finish(self.rising(self._advanced(at, by, place))), state_at_times, drift
        )
        transitions_tangent = jax.linearize(lambda hazards: _transitions(hazards, self.product)[:2], hazards)[1]
        m = hazards.jump.shape[1]  # the number of causes, and so the index of survival's column

        def state_change(running: Array, values: Array, scale: Any = 1) -> Array:
            """`scale` × P + `values` × Q, where `running` holds P and then Q, and P is 0 for survival."""
            return scale * running.at[:, m].set(0) + values * running[:, m:]

        def to_terms(change: Hazards) -> Array:
            if not self.probabilities:
                return change.total
            failing, log_surviving = transitions_tangent(change)
            terms = states[:-1, m : m + 1] * failing - states[1:, :m] * log_surviving
            terms = jnp.hstack([terms, log_surviving])
            if not self._integrated:
                return terms
            remainder = -state_change(terms, states[1:, m + 1 :], along_rows(self._elapsed[1:], terms))
            if change.drift is not None:
                before = states[:-1, : m + 1]
                remainder += jax.jvp(lambda drift: self._areas(before, drift), (hazards.drift,), (change.drift,))[1]
            return jnp.hstack([terms, remainder])

        def to_curve(running: Array, drift_ahead: Array | None) -> Array:
            running = jnp.broadcast_to(running, state_at_times.shape)
            if self._integrated:
                sums, remainder = jnp.split(running, 2, axis=1)
                values, areas = jnp.split(state_at_times, 2, axis=1)
                elapsed = along_rows(self._elapsed[place.passed], sums)
                running = jnp.hstack([state_change(sums, values), remainder + state_change(sums, areas, elapsed)])
            elif self.probabilities:
                running = state_change(running, state_at_times)
            return curve_tangent(running, drift_ahead)

        return to_terms, to_curve
