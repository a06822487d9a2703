"""How increments of the hazards at some knots add up to each kind of curve, and that curve's derivative in them.

Arrays run over knots (or times) and then causes. Any further axes are separate subjects.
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
        """With 0 for those causes. Any columns after the causes' stay."""
        removed = jnp.pad(removed, (0, self.jump.shape[1] - len(removed)))
        return jax.tree.map(lambda part: jnp.where(removed, 0, part), self)


def _all_causes(values: Float[Array, "g m ..."]) -> Float[Array, "g 1 ..."]:
    return column_sums(jnp.moveaxis(values, 1, 0))[:, None]


def failing_share(hazard: Array) -> Array:
    """(1 − e⁻ˣ)/x: the probability of failing under a continuous hazard x, per unit of that hazard."""
    small = jnp.abs(hazard) < epsilon(hazard) ** 0.2
    series = 1 - hazard / 2 * (1 - hazard / 3 * (1 - hazard / 4 * (1 - hazard / 5)))
    return jnp.where(small, series, divide(1 - bounded_exp(-hazard), hazard, ~small))


def capped(jump: Float[Array, "g m"]) -> tuple[Float[Array, "g m"], Bool[Array, "g 1"]]:
    """Jumps scaled down to a total of at most 1, and where they reach it, so that nobody survives."""
    total = _all_causes(jump)
    final = total > 1 - epsilon(jump) ** 0.6
    return jump / jnp.where(final, total, 1), final


def _knot_by_knot(hazards: Hazards, product: bool) -> tuple[Float[Array, "g m"], Float[Array, "g 1"], Array | None]:
    """From each knot to the next: the chance of each cause, the log of that of surviving, and whether none can."""
    jump, drift = hazards
    total = _all_causes(jump)
    if product:
        failing, final = capped(jump)
        log_surviving = jnp.log1p(-jnp.where(final, 0, total))
    else:
        failing, log_surviving, final = jump * failing_share(total), -total, None
    if drift is not None:
        drifting = _all_causes(drift)
        failing = drift * failing_share(drifting) + bounded_exp(-drifting) * failing
        log_surviving -= drifting
    return failing, log_surviving, final


def probability_states(hazards: Hazards, product: bool) -> Float[Array, "g+1 m+1"]:
    """Incidences and survival at the start and after each knot. They sum to 1."""
    failing, log_surviving, final = _knot_by_knot(hazards, product)
    alive = True if final is None else cumulate(final.astype(jnp.int32)) == 0
    survival = prepend(1, jnp.where(alive, bounded_exp(cumulate(log_surviving)), 0))
    return jnp.hstack([up_to(survival[:-1] * failing), survival])


def _after_drift(state: Array, drift: Array) -> Array:
    """Incidences and survival after some drift."""
    total, survival = _all_causes(drift), state[:, -1:]
    return jnp.hstack([state[:, :-1] + survival * drift * failing_share(total), survival * bounded_exp(-total)])


def _over_drift(state: Array, drift: Array | None) -> Array:
    """Their means while it lasts."""
    if drift is None:
        return state
    total, survival = _all_causes(drift), state[:, -1:]
    small, share = jnp.abs(total) < epsilon(total) ** 0.2, failing_share(total)
    rest = jnp.where(small, (1 - total / 3 * (1 - total / 4 * (1 - total / 5))) / 2, divide(1 - share, total, ~small))
    return jnp.hstack([state[:, :-1] + survival * drift * rest, survival * share])


class Place(NamedTuple):
    """Where some times lie among the knots."""

    passed: Int[Array, " t"]  # how many knots lie at or before each
    ahead: Int[Array, " t"]  # the next knot
    fraction: Float[Array, " t"]  # of the way to it
    length: Float[Array, " t"]  # of time since the last


@dataclass(frozen=True)
class Accumulation:
    """A state is the cumulative hazards; or the incidences and then survival, which their integrals may follow."""

    knots: Float[Array, " g"]
    kind: str
    n_causes: int
    product: bool  # whether a jump multiplies survival by 1 − ΔΛ (the product integral), or else by exp(−ΔΛ)
    since: Any = 0  # when integrals start

    @property
    def probabilities(self) -> bool:
        return self.kind in ("incidence", "survival", *INTEGRALS)

    @property
    def _integrated(self) -> bool:
        return self.kind in INTEGRALS

    @property
    def _elapsed(self) -> Float[Array, " g+1"]:
        return prepend(0, jnp.maximum(self.knots - self.since, 0))

    def _areas(self, before: Array, drift: Array | None) -> Array:
        """The integrals over each knot's interval."""
        return along_rows(jnp.diff(self._elapsed), before) * _over_drift(before, drift)

    def states(self, hazards: Hazards) -> Float[Array, "g+1 s ..."]:
        """At the start and after each knot."""
        if not self.probabilities:
            return up_to(hazards.total)
        states = probability_states(hazards, self.product)
        return jnp.hstack([states, up_to(self._areas(states[:-1], hazards.drift))]) if self._integrated else states

    def locate(self, times: Float[Array, " t"]) -> Place:
        passed = jnp.searchsorted(self.knots, times, side="right")
        ahead, behind = jnp.minimum(passed, len(self.knots) - 1), prepend(0, self.knots)[passed]
        fraction = divide(jnp.maximum(times - behind, 0), self.knots[ahead] - behind)
        return Place(passed, ahead, fraction, jnp.maximum(times - self.since, 0) - self._elapsed[passed])

    def drifted(self, state: Array, drift: Array | None) -> Array:
        """A state without integrals, after some drift."""
        if drift is None:
            return state
        return _after_drift(state, drift) if self.probabilities else state + drift

    def _moved(self, state: Array, drift: Array | None, place: Place) -> Array:
        drift = None if drift is None else along_rows(place.fraction, drift) * drift
        if not self._integrated:
            return self.drifted(state, drift)
        now, areas = jnp.split(state, 2, axis=1)
        return jnp.hstack([now, areas + along_rows(place.length, now) * _over_drift(now, drift)])

    def rising(self, states: Array) -> Array:
        """The columns that this kind of curve is made from, each of which should rise from 0."""
        if self._integrated:
            states = jnp.split(states, 2, axis=1)[1]
        if self.kind == "restricted_mean":
            return states[:, -1:]
        return (
            1 - states[:, -1:]
            if self.kind == "survival"
            else states[:, : min(self.n_causes, states.shape[1] - self.probabilities)]
        )

    def read(self, states: Array, hazards: Hazards, place: Place) -> Array:
        """The `rising` columns at some times."""
        drift = None if hazards.drift is None else hazards.drift[place.ahead]
        return self.rising(self._moved(states[place.passed], drift, place))

    def finish(self, rising: Array) -> Array:
        """The curve, from those columns."""
        if self.kind == "survival":
            return 1 - rising
        return bounded_exp(-rising) if self.kind == "net_survival" else rising

    def monotone(
        self, values: Array, times: Array, before: Array | None, after: Array, jump: Array, how: bool | str
    ) -> Float[Array, "t c"]:
        """`rising` columns at some times as they are shown, given their values just `before` and `after` each knot."""
        if not how:
            return values
        passed = self.locate(times).passed
        if self._integrated:
            values = make_monotone(values, passed, None, after, None, probabilities=False)
            return jnp.minimum(values, jnp.maximum(times - self.since, 0)[:, None])
        pool_at = (jump != 0).any(axis=1) if how == "isotonic" else None
        return make_monotone(values, passed, before, after, pool_at, probabilities=self.probabilities)

    def at(self, hazards: Hazards, times: Float[Array, " t"]) -> Float[Array, "t c ..."]:
        """The curve."""
        return self.finish(self.read(self.states(hazards), hazards, self.locate(times)))

    def derivative(
        self, hazards: Hazards, states: Array, place: Place
    ) -> tuple[Callable[[Hazards], Array], Callable[[Array, Array | None], Array]]:
        """The curve's derivative in the hazards, as two linear steps with a running sum over the knots between them.

        The second is given that sum at each time, and the change in the drift ahead. With f the chances of failing at
        a knot u and s that of surviving it, let Q sum δ log s, and P sum S(u−) δf − F(u) δ log s. Then δS = S Q and
        δF = P + F Q. By parts, the integral A of either has δA = tP + AQ + R, where R sums −u dP − A(u) dQ and the
        change that δ drift makes within each interval.
        """
        now, drift = states[place.passed], None if hazards.drift is None else hazards.drift[place.ahead]
        _, by_state = jax.linearize(lambda at, by: self.finish(self.rising(self._moved(at, by, place))), now, drift)
        by_hazards = jax.linearize(lambda hazards: _knot_by_knot(hazards, self.product)[:2], hazards)[1]
        last = hazards.jump.shape[1]  # survival's column

        def changed(running: Array, values: Array, scale: Any = 1) -> Array:
            return scale * running.at[:, last].set(0) + values * running[:, last:]

        def respond(change: Hazards) -> Array:
            if not self.probabilities:
                return change.total
            failing, log_surviving = by_hazards(change)
            steps = states[:-1, last : last + 1] * failing - states[1:, :last] * log_surviving
            steps = jnp.hstack([steps, log_surviving])
            if not self._integrated:
                return steps
            rest = -changed(steps, states[1:, last + 1 :], along_rows(self._elapsed[1:], steps))
            if change.drift is not None:
                before = states[:-1, : last + 1]
                rest += jax.jvp(lambda drift: self._areas(before, drift), (hazards.drift,), (change.drift,))[1]
            return jnp.hstack([steps, rest])

        def read(running: Array, drift_ahead: Array | None) -> Array:
            running = jnp.broadcast_to(running, now.shape)
            if self._integrated:
                (steps, rest), (values, areas) = jnp.split(running, 2, axis=1), jnp.split(now, 2, axis=1)
                elapsed = along_rows(self._elapsed[place.passed], steps)
                running = jnp.hstack([changed(steps, values), rest + changed(steps, areas, elapsed)])
            elif self.probabilities:
                running = changed(running, now)
            return by_state(running, drift_ahead)

        return respond, read
