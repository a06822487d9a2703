"""A population's hazards and cumulative hazards, which agree with its marginal survival and incidences."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from crjax.core.arrays import epsilon, prepend
from crjax.core.blocks import map_in_blocks
from crjax.core.curves.accumulation import Hazards
from crjax.core.curves.hazards import Grid, GridCurve
from crjax.core.curves.marginal import MarginalCurve
from crjax.core.curves.pooled import Pool, in_blocks, log_mass, pooled, shares_alive
from crjax.core.curves.separable import Subjects, by_subjects
from crjax.core.model import Curve, OfVariables, Profile, Variables

_MOST_KNOTS = (2048, 512)  # of all strata together, for values and for derivatives, unless one stratum has more

# Exact hazards have no knots of their own. These are in units of the mean time: 1% apart near 1, and out to exp(±40).
_MESH = np.exp(0.25 * np.sinh(np.linspace(-5.8, 5.8, 256)))
_NOBODY_LEFT = 1e6  # a cumulative hazard beyond which a family may overflow


class MarginalHazards(MarginalCurve):
    """The kinds "hazard" and "cumulative_hazard". A hazard that is not exact is smoothed from the pooled increments."""

    def _curve(self, place: Any, index: Any, kind: str) -> Curve:
        profile = self._profile(self.whom.covariates[place, index], self.whom.strata[place])
        bandwidth = self.bandwidth if kind == "hazard" else None
        return self.model.curve_of(self.sample, self.state, profile._replace(given=None), kind, bandwidth)

    def _knots(self, times: Array, rough: bool) -> tuple[Array, bool]:
        """Those that all strata share, with `times` among them; and whether any failure falls between them."""
        whom, sample = self.whom, self.sample
        knots, coarse = jnp.sort(whom.knots[rough].ravel()), whom.coarse[rough]
        if len(knots) > (most := max(_MOST_KNOTS[rough], whom.knots[rough].shape[1])):
            knots, coarse = knots[np.linspace(0, len(knots) - 1, most).astype(int)], True
        if self.model.offers.family:
            unit = sample.weights @ sample.time / sample.weights.sum()
            knots = lax.stop_gradient(jnp.minimum(unit * _MESH.astype(times.dtype), times.max()))
        extra = (whom.starts, whom.given, times)
        return jnp.sort(jnp.maximum(jnp.hstack([knots, *(x for x in extra if x is not None)]), 0)), coarse

    def _increments(self, at: Variables, knots: Array, place: Array, index: Array) -> Hazards:
        """One subject's, from its own cumulative hazards just before each knot and at it."""
        curve = self._curve(place, index, "cumulative_hazard")
        if self.model.offers.family:
            values = curve.at(knots)(at)
            drift = jnp.diff(prepend(0, jnp.where(values < _NOBODY_LEFT, values, _NOBODY_LEFT)), axis=0)
            return Hazards(jnp.zeros_like(drift), drift)
        just_before = jnp.maximum(knots * (1 - 4 * epsilon(knots)), prepend(0, knots[:-1]))
        before, after = jnp.split(curve.at(jnp.concatenate([just_before, knots]))(at), 2)
        before = before.at[0].set(jnp.where(knots[0] > 0, before[0], 0))
        return Hazards(after - before, before - prepend(0, after[:-1]))

    def _pooled(self, at: Variables, knots: Array, coarse: bool) -> Hazards:
        whom, mass = self.whom, self.whom.mass(at.weights)
        product = self._curve(0, 0, self.kind).product

        def stratum(place: Array) -> Pool:
            profile = self._profile(whom.covariates[place, 0], whom.strata[place])._replace(given=None)
            parts, count = self.model.parts_of(self.sample, self.state, profile, self.kind), mass.shape[1]
            if parts is not None:
                of_subjects = Subjects(parts, profile, whom.covariates[place], knots, coarse, knots).each(at)
            else:
                of_subjects = jax.vmap(lambda index: self._increments(at, knots, place, index), out_axes=2)

            def block(size: int, number: Array) -> Pool:
                chosen = number * size + jnp.arange(size)
                return Pool(of_subjects(chosen), log_mass(mass[place, chosen]))

            def work(size: int) -> Pool:
                return in_blocks(partial(block, size), count // size, product)

            # A subject whose hazards share no baseline takes a pass over the data, unless they are a family's.
            passes = parts is None and not self.model.offers.family
            return by_subjects(work, count, len(knots) + passes * len(at.weights), self.sample.n_causes)

        strata = jax.tree.map(lambda x: jnp.moveaxis(x[..., 0], 0, -1), self._each_stratum(stratum))
        return strata.hazards if len(whom.strata) == 1 else pooled(strata, product).hazards

    def _follow_up(self, place: Array) -> tuple[Array, Array, Array]:
        """A stratum's start, end and rows."""
        curve = self._curve(place, 0, self.kind)
        profile = Profile(self.whom.covariates[place, 0], stratum=self.whom.strata[place])
        grid = curve.grid if isinstance(curve, GridCurve) else Grid.build(self.sample, profile)
        return grid.start, grid.end, grid.rows

    def _on_grid(self, times: Array, rough: bool) -> GridCurve:
        """The population as if it were one profile. Its hazard is smoothed for as long as all strata are followed."""
        (starts, ends, rows), smoothed = self._each_stratum(self._follow_up), self.kind == "hazard"
        # A population's drift is not steady between knots, so the times at which it is read are knots too.
        knots, coarse = self._knots(ends.min() if smoothed else times, rough)
        end = ends.min() if smoothed else jnp.array(jnp.inf, times.dtype)
        counts = (knots <= end) & (True if self.whom.given is None else knots > self.whom.given)

        def hazards(at: Variables) -> Hazards:
            pool = self._pooled(at, knots, coarse)
            return jax.tree.map(lambda part: jnp.where(counts[:, None], part[..., 0], 0), pool)

        grid = Grid(knots, self.whom.covariates[0, 0], None, None, None, knots, starts.min(), end, rows.any(axis=0))
        return GridCurve(self.sample, self.fitted, grid, hazards, self.kind, self.bandwidth, product=False)

    def _exact_hazards(self, at: Variables, times: Array) -> Float[Array, "t m"]:
        mass = self.whom.mass(at.weights)

        def one(number: Array) -> tuple[Array, Array]:
            place, index = jnp.divmod(number, mass.shape[1])
            total = self._curve(place, index, "cumulative_hazard").at(times)(at).sum(axis=1)
            hazard = self._curve(place, index, "hazard").at(times)(at)
            return jnp.where(total < _NOBODY_LEFT, total, _NOBODY_LEFT), hazard

        totals, hazards = map_in_blocks(one, mass.size, cost=8 * self.sample.n_causes * (len(times) + 1024))
        shares = shares_alive(log_mass(mass.ravel()) - totals.T).T[:, :, None]
        return (shares * jnp.where(shares > 0, hazards, 0)).sum(axis=0)

    def at(self, times: Array) -> OfVariables:
        if self.model.offers.family and self.kind == "hazard":
            return lambda at: self._exact_hazards(at, times)
        return self._on_grid(times, True).at(times)

    def report(self, times: Array, monotone: bool | str) -> Array:
        """NaN wherever the marginal incidence is, as that too depends on who survives every cause."""
        exact = self.model.offers.family
        if exact and self.kind == "hazard":
            values = self._exact_hazards(self.fitted, times)
            values = jnp.maximum(values, 0) if monotone else values
        else:
            values = self._on_grid(times, False).report(times, monotone)
        of_incidence = MarginalCurve(self.model, self.sample, self.state, self.whom, "incidence", None)
        incidence = of_incidence.report(times, monotone if exact else False)
        if exact:
            # A cause whose rate tends to 0 has an incidence of exactly 0.
            values = jnp.where((incidence == 0) & (times[:, None] > 0), 0, values)
            if self.kind == "cumulative_hazard":
                values = jnp.where(values.sum(axis=1, keepdims=True) > _NOBODY_LEFT / 2, jnp.nan, values)
        return jnp.where(jnp.isnan(incidence), jnp.nan, values)
