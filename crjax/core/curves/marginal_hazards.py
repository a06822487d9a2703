"""A population's hazards and cumulative hazards, which agree with its marginal survival and incidences."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from crjax.core.arrays import epsilon, prepend
from crjax.core.curves.accumulation import Hazards
from crjax.core.curves.hazards import Grid, GridCurve
from crjax.core.curves.marginal import MarginalCurve
from crjax.core.curves.pooled import Pool, in_blocks, log_mass, pooled, shares_alive
from crjax.core.curves.separable import Subjects, by_subjects
from crjax.core.model import Curve, OfVariables, Profile, Variables
from crjax.core.numerics.blocks import map_in_blocks

# The most knots of all strata together, for the estimate and for its derivatives, unless one stratum has more.
_MOST_KNOTS = (2048, 512)

# The knots for a parametric family, which has none of its own. They are in units of the mean follow-up time, 1% apart
# near 1, and reach out to exp(±40).
_MESH = np.exp(0.25 * np.sinh(np.linspace(-5.8, 5.8, 256)))
_NOBODY_LEFT = 1e6  # a cumulative hazard beyond which a family may overflow


class MarginalHazards(MarginalCurve):
    """A population's curves of the kinds "hazard" and "cumulative_hazard".

    The subjects' increments are pooled at some knots, and then treated as one profile's. A parametric family's hazard
    needs no smoothing: it is the mean of the subjects' hazards over the survivors.
    """

    def _curve(self, stratum_index: Any, index: Any, kind: str) -> Curve:
        """The curve of one subject in one stratum, from time 0."""
        profile = self._profile(self.population.covariates[stratum_index, index], self.population.strata[stratum_index])
        bandwidth = self.bandwidth if kind == "hazard" else None
        return self.model.curve_of(self.sample, self.state, profile._replace(given=None), kind, bandwidth)

    def _knots(self, times: Array, rough: bool) -> tuple[Array, bool]:
        """The knots that all strata share, with `times` among them; and whether any failure falls between knots."""
        population = self.population
        sample = self.sample
        knots = jnp.sort(population.knots[rough].ravel())
        coarse = population.coarse[rough]
        if len(knots) > (most := max(_MOST_KNOTS[rough], population.knots[rough].shape[1])):
            knots = knots[np.linspace(0, len(knots) - 1, most).astype(int)]
            coarse = True
        if self.model.offers.family:
            unit = sample.weights @ sample.time / sample.weights.sum()
            knots = lax.stop_gradient(jnp.minimum(unit * _MESH.astype(times.dtype), times.max()))
        extra = (population.starts, population.given, times)
        return jnp.sort(jnp.maximum(jnp.hstack([knots, *(x for x in extra if x is not None)]), 0)), coarse

    def _increments(self, at: Variables, knots: Array, stratum_index: Array, index: Array) -> Hazards:
        """One subject's increments, from its own cumulative hazards just before each knot and at it."""
        curve = self._curve(stratum_index, index, "cumulative_hazard")
        if self.model.offers.family:
            values = curve.at(knots)(at)
            drift = jnp.diff(prepend(0, jnp.where(values < _NOBODY_LEFT, values, _NOBODY_LEFT)), axis=0)
            return Hazards(jnp.zeros_like(drift), drift)
        just_before = jnp.maximum(knots * (1 - 4 * epsilon(knots)), prepend(0, knots[:-1]))
        before, after = jnp.split(curve.at(jnp.concatenate([just_before, knots]))(at), 2)
        before = before.at[0].set(jnp.where(knots[0] > 0, before[0], 0))
        return Hazards(after - before, before - prepend(0, after[:-1]))

    def _pooled(self, at: Variables, knots: Array, coarse: bool) -> Hazards:
        """The population's increments at the knots: its subjects' are pooled within strata, and then across them."""
        population = self.population
        mass = self.population.mass(at.weights)
        product = self._curve(0, 0, self.kind).product

        def of_stratum(stratum_index: Array) -> Pool:
            profile = self._profile(population.covariates[stratum_index, 0], population.strata[stratum_index])
            profile = profile._replace(given=None)
            parts = self.model.separable_of(self.sample, self.state, profile, self.kind)
            count = mass.shape[1]
            if parts is not None:
                subjects = Subjects(parts, profile, population.covariates[stratum_index], knots, coarse, knots)
                of_subjects = subjects.subject_hazards(at)
            else:
                of_subjects = jax.vmap(lambda index: self._increments(at, knots, stratum_index, index), out_axes=2)

            def block(size: int, number: Array) -> Pool:
                chosen = number * size + jnp.arange(size)
                return Pool(of_subjects(chosen), log_mass(mass[stratum_index, chosen]))

            def work(size: int) -> Pool:
                return in_blocks(partial(block, size), count // size, product)

            # A subject whose hazards share no baseline takes a pass over the data, unless they are a family's.
            passes = parts is None and not self.model.offers.family
            return by_subjects(work, count, len(knots) + passes * len(at.weights), self.sample.n_causes)

        strata = jax.tree.map(lambda x: jnp.moveaxis(x[..., 0], 0, -1), self._each_stratum(of_stratum))
        return strata.hazards if len(population.strata) == 1 else pooled(strata, product).hazards

    def _follow_up(self, stratum_index: Array) -> tuple[Array, Array, Array]:
        """The start and the end of a stratum's follow-up, and its rows."""
        curve = self._curve(stratum_index, 0, self.kind)
        profile = Profile(self.population.covariates[stratum_index, 0], stratum=self.population.strata[stratum_index])
        grid = curve.grid if isinstance(curve, GridCurve) else Grid.build(self.sample, profile)
        return grid.start, grid.end, grid.rows

    def _on_grid(self, times: Array, rough: bool) -> GridCurve:
        """The population as if it were one profile. Its hazard is smoothed for as long as all strata are followed."""
        starts, ends, rows = self._each_stratum(self._follow_up)
        smoothed = self.kind == "hazard"
        # A population's drift is not steady between knots, so the times at which it is read are knots too.
        knots, coarse = self._knots(ends.min() if smoothed else times, rough)
        end = ends.min() if smoothed else jnp.array(jnp.inf, times.dtype)
        included = (knots <= end) & (True if self.population.given is None else knots > self.population.given)

        def hazards(at: Variables) -> Hazards:
            pool = self._pooled(at, knots, coarse)
            return jax.tree.map(lambda part: jnp.where(included[:, None], part[..., 0], 0), pool)

        grid = Grid(
            knots, self.population.covariates[0, 0], None, None, None, knots, starts.min(), end, rows.any(axis=0)
        )
        return GridCurve(self.sample, self.fitted, grid, hazards, self.kind, self.bandwidth, product=False)

    def _exact_hazards(self, at: Variables, times: Array) -> Float[Array, "t m"]:
        """A parametric family's marginal hazards, Σ mass × S × λⱼ / Σ mass × S, for each subject's survival S."""
        mass = self.population.mass(at.weights)

        def of_subject(number: Array) -> tuple[Array, Array]:
            stratum_index, index = jnp.divmod(number, mass.shape[1])
            total = self._curve(stratum_index, index, "cumulative_hazard").at(times)(at).sum(axis=1)
            hazard = self._curve(stratum_index, index, "hazard").at(times)(at)
            return jnp.where(total < _NOBODY_LEFT, total, _NOBODY_LEFT), hazard

        totals, hazards = map_in_blocks(of_subject, mass.size, cost=8 * self.sample.n_causes * (len(times) + 1024))
        shares = shares_alive(log_mass(mass.ravel()) - totals.T).T[:, :, None]
        return (shares * jnp.where(shares > 0, hazards, 0)).sum(axis=0)

    def at(self, times: Array) -> OfVariables:
        if self.model.offers.family and self.kind == "hazard":
            return lambda at: self._exact_hazards(at, times)
        return self._on_grid(times, True).at(times)

    def estimate(self, times: Array, monotone: bool | str) -> Array:
        """The estimate. It is NaN wherever the marginal incidence is, since both depend on who survives every cause."""
        exact = self.model.offers.family
        if exact and self.kind == "hazard":
            values = self._exact_hazards(self.fitted, times)
            values = jnp.maximum(values, 0) if monotone else values
        else:
            values = self._on_grid(times, False).estimate(times, monotone)
        of_incidence = MarginalCurve(self.model, self.sample, self.state, self.population, "incidence", None)
        incidence = of_incidence.estimate(times, monotone if exact else False)
        if exact:
            # A cause whose rate tends to 0 has an incidence of exactly 0.
            values = jnp.where((incidence == 0) & (times[:, None] > 0), 0, values)
            if self.kind == "cumulative_hazard":
                values = jnp.where(values.sum(axis=1, keepdims=True) > _NOBODY_LEFT / 2, jnp.nan, values)
        return jnp.where(jnp.isnan(incidence), jnp.nan, values)
