"""The robust variance of Nelson–Aalen and Aalen–Johansen curves at any number of times, in O(n)."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from crjax.core.arrays import divide, map_in_blocks, up_to
from crjax.core.attribution.base import Attribution
from crjax.core.curves.hazards import GridCurve, Hazards, capped, probability_states
from crjax.core.curves.running import running_covariance, track
from crjax.core.variance import weight_jacobian
from crjax.estimators.additive.lin_ying import nelson_aalen_jumps


@dataclass(frozen=True)
class NelsonAalenCurve(GridCurve):
    """A step curve without covariates, whose variance has a shortcut."""

    attribution: Attribution = Attribution()  # noqa: RUF009
    state: Any = None

    def variance(self, times: Array) -> Array | None:
        sample, grid, timeline, m = self.sample, self.grid, self.sample.timeline, self.sample.n_causes
        fitted, unravel = ravel_pytree(self.attribution.parameters(sample, self.state, sample.weights))
        if self.kind == "hazard" or len(times) * m <= fitted.size:
            return None
        shares = self.attribution.shares(sample, self.state, unravel(fitted)).times(grid.rows)
        weighted = shares.times(sample.weights)
        jump, passed = nelson_aalen_jumps(sample, weighted), grid.points_passed(times)
        per_head = divide(1, *timeline.size(weighted.exposure))[:, None]
        respond, mix = self._linearised(jump, passed)

        event = respond(shares.events * per_head[timeline.exit], timeline.exit)
        compensator = up_to(respond(jump * per_head, slice(None)))[:, None]
        loading = [mix, -mix @ compensator[passed].mT]
        fixed = jnp.zeros((len(sample.time), 0))
        if fitted.size:
            fixed = weight_jacobian(
                lambda weights: ravel_pytree(self.attribution.parameters(sample, self.state, weights))[0], sample
            ).T

            def hazards_given(parameters: Array) -> Array:
                shares = self.attribution.shares(sample, self.state, unravel(parameters))
                return nelson_aalen_jumps(sample, shares.times(sample.weights * grid.rows))

            def slope(index: Array) -> Array:
                change = jax.jvp(hazards_given, (fitted,), (jnp.eye(fitted.size)[index],))[1]
                return up_to(respond(change, slice(None)))[passed]

            loading.append(mix @ jnp.moveaxis(map_in_blocks(slope, fitted.size, cost=jump.size), 0, 2))
        states, both = track(sample, event, shares.exposure[:, None], compensator[1:], fixed), jnp.dstack(loading)
        return running_covariance(states, both, states, both, passed)

    def _linearised(self, jump: Float[Array, "points m"], passed: Array) -> tuple[Any, Float[Array, "t c o"]]:
        """The curve's change, as `mix` at each time × the running sum of `respond(change in a jump, its point)`.

        For incidence, δFⱼ(t) = Pⱼ(t) − Fⱼ(t) Q(t) and δS(t) = −S(t) Q(t), where Q sums δΔΛ/(1 − ΔΛ) over all causes
        and Pⱼ sums S(u−) δΔΛⱼ + Fⱼ(u) dQ.
        """
        m = jump.shape[1]
        identity = jnp.broadcast_to(jnp.eye(m), (len(passed), m, m))
        if self.kind in ("cumulative_hazard", "net_survival"):
            scale = 1 if self.kind == "cumulative_hazard" else jnp.exp(-up_to(jump)[passed, :, None])
            return lambda change, _: change, identity * scale

        states, (scaled, final) = probability_states(Hazards(jump), product=True), capped(jump)
        total = jump.sum(axis=1, keepdims=True)
        on_survival = divide(1, 1 - total, ~final)
        direct = states[:-1, -1:] / jnp.where(final, total, 1)
        through_total = jnp.where(final, -direct * scaled, states[1:, :-1] * on_survival)

        def respond(change: Array, point: Any) -> Array:
            overall = change.sum(axis=1, keepdims=True)
            if self.kind == "survival":
                return on_survival[point] * overall
            return jnp.hstack([direct[point] * change + through_total[point] * overall, on_survival[point] * overall])

        if self.kind == "survival":
            return respond, -states[passed, -1:, None]
        return respond, jnp.dstack([identity, -states[passed, :-1, None]])
