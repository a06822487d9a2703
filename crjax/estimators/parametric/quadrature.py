"""Curves of a parametric family. Only incidence, and the integrals over time, need quadrature.

The time axis is cut into cells that do not depend on the requested times. Survival across a cell is exact, so the
quadrature only divides each cell's failures among the causes, and the curves sum to 1. It uses increments of Λ and
never the hazard, so a hazard that is infinite at 0, or that jumps, does no harm.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from crjax.core.arrays import cumulate, divide, epsilon, prepend, up_to
from crjax.core.curves.accumulation import failing_share
from crjax.core.curves.monotone import make_monotone
from crjax.core.errors import DataError
from crjax.core.model import INTEGRALS, OF_ALL_CAUSES, Curve, Linearised, OfVariables, Profile, Variables
from crjax.core.sample import Sample
from crjax.estimators.parametric.search import undetermined

Cumulative = Callable[[Array, Array], Array]  # from one time and one row of covariates to the m cumulative hazards

# The cells' ends, in units of the mean failure time: 0.2% apart near 1, and ever wider out to exp(±60).
_MESH = np.exp(0.1 * np.sinh(np.linspace(-7.1, 7.1, 768)))

# Past this total hazard nobody is left, and a family may overflow.
_NOBODY_LEFT = 80


def from_zero(cumulative: Cumulative, harmless: Array) -> Cumulative:
    """`cumulative`, made 0 at time 0.

    Its derivatives there may not be finite, so it is called at a `harmless` time instead.
    """
    return lambda time, z: jnp.where(time > 0, cumulative(jnp.where(time > 0, time, harmless), z), 0)


def with_hazard(cumulative: Cumulative) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Λ and its derivative in time."""
    return lambda time, z: jax.jvp(lambda time: cumulative(time, z), (time,), (jnp.ones_like(time),))


def _failing(increment: Float[Array, "cells m"]) -> Float[Array, "cells m"]:
    """The chance of each cause within a cell, if the causes' hazards were proportional there."""
    return increment * failing_share(increment.sum(axis=1, keepdims=True))


def _cells(cumulative: Cumulative, start: Array, end: Array, z: Array) -> tuple[Array, Array, Array]:
    """Each cell's increments of Λ, and two chances of each cause for someone who reaches the cell.

    The first is the chance of having failed by the cell's end. The second is the mean of that chance over the cell's
    times.
    """
    first, middle, last = jax.vmap(jax.vmap(cumulative), (0, None))(jnp.stack([start, (start + end) / 2, end]), z)
    early = middle - first
    halves = _failing(early) + jnp.exp(-early.sum(axis=1, keepdims=True)) * _failing(last - middle)
    # Halving a cell quarters the error, so Richardson's extrapolation removes it.
    failing = halves + (halves - _failing(last - first)) / 3
    return last - first, failing, (4 * _failing(early) + failing) / 6  # by Simpson's rule


class Unknowns(NamedTuple):
    """What a fit leaves open, if its likelihood has no maximum."""

    flat: Float[Array, "p p"]  # for `undetermined`; 0 if every parameter has an estimate
    degenerate: Bool[Array, " m"]  # causes whose hazards tend to a limit outside the family
    lost: Bool[Array, " m"]  # causes of which nothing can be said


@dataclass(frozen=True)
class ParametricCurve(Curve):
    """A curve that depends on the case weights only through the fitted parameters."""

    sample: Sample
    fitted: Variables
    cumulative: Callable[[Float[Array, " p"]], Cumulative]  # from the solver's coordinates
    unit: Float[Array, ""]  # the mean failure time
    profile: Profile
    kind: str
    unknowns: Unknowns

    def __post_init__(self) -> None:
        object.__setattr__(self, "rows", self.sample.weights > 0)

    def without(self, removed: Array) -> "ParametricCurve":
        def cumulative(x: Array) -> Cumulative:
            return lambda time, z: jnp.where(removed, 0, self.cumulative(x)(time, z))

        flat, degenerate, lost = self.unknowns
        return replace(self, cumulative=cumulative, unknowns=Unknowns(flat, degenerate & ~removed, lost & ~removed))

    def _in_force(self, times: Array) -> Float[Array, "t k"]:
        """The profile's covariates at each time."""
        covariates = jnp.asarray(self.profile.covariates)
        starts = self.profile.starts
        row = jnp.zeros(len(times), int) if starts is None else jnp.maximum(jnp.searchsorted(starts, times) - 1, 0)
        return covariates[row]

    def _rising(self, x: Array, times: Array) -> tuple[Array, Array, Array]:
        """The rising function behind the curve, at `times` and at each knot; and how many knots lie before each time.

        That function is the curve itself for incidence and the integrals over time, and otherwise Λ.
        """
        knots = self.unit * _MESH.astype(times.dtype)
        since = 0 if self.profile.given is None else self.profile.given
        if self.profile.starts is not None:
            knots = jnp.sort(jnp.concatenate([knots, jnp.maximum(self.profile.starts, 0)]))
        # Knots past the last requested time are never read, and the family need not be finite there.
        knots = jnp.minimum(knots, lax.stop_gradient(times.max()))
        if self.profile.given is not None:
            knots, times = (jnp.where(values > since, values, since) for values in (knots, times))
        edges = prepend(since, knots)
        passed = jnp.searchsorted(knots, times)
        count = len(knots)
        start, end = jnp.concatenate([edges[:-1], edges[passed]]), jnp.concatenate([knots, times])
        increment, failing, failed = _cells(from_zero(self.cumulative(x), self.unit), start, end, self._in_force(end))
        before = jnp.concatenate([jnp.arange(count), passed])
        if self.kind in ("incidence", "survival", *INTEGRALS):
            total = up_to(increment[:count].sum(axis=1))
            width = (end - start)[:, None]
            nobody = (cumulate((total > _NOBODY_LEFT).astype(jnp.int32)) > 0)[before, None]

            def of_those_left(values: Array) -> Array:
                return jnp.where(nobody, 0, jnp.exp(-total[before, None]) * values)

            if self.kind == "survival":
                increment = jnp.where(nobody, 0, increment.sum(axis=1, keepdims=True))
            elif self.kind == "restricted_mean":
                increment = width * of_those_left(1 - failed.sum(axis=1, keepdims=True))
            else:
                increment = of_those_left(failing)
            if self.kind == "time_lost":
                increment = width * (up_to(increment[:count])[before] + of_those_left(failed))
        at_knots = cumulate(increment[:count])
        return prepend(0, at_knots)[passed] + increment[count:], at_knots, passed

    def _values(self, x: Array, times: Array, monotone: bool = False) -> Array:
        """The curve at the solver's coordinates `x`."""
        if self.kind == "hazard":
            hazard = jax.vmap(with_hazard(self.cumulative(x)))(times, self._in_force(times))[1]
            if self.profile.given is not None:
                hazard = jnp.where(times[:, None] > self.profile.given, hazard, 0)
            return jnp.maximum(hazard, 0) if monotone else hazard
        values, at_knots, passed = self._rising(x, times)
        if monotone:
            rising = make_monotone(values, passed, None, at_knots, None, probabilities=self.kind == "incidence")
            values = jnp.where(jnp.isnan(values), values, rising)
        return jnp.exp(-values) if "survival" in self.kind else values

    def _jacobian(self, x: Array, times: Array) -> tuple[Float[Array, "t c p"], Float[Array, "t c"]]:
        """The raw curve's Jacobian in the solver's coordinates, with 0 where it is not finite; and the curve."""
        jacobian, values = jax.jacfwd(lambda x: (self._values(x, times),) * 2, has_aux=True)(x)
        return jnp.where(jnp.isfinite(jacobian), jacobian, 0), values

    def at(self, times: Array) -> OfVariables:
        """The curve is differentiated in forward mode, which keeps an overflow at one time from spoiling the others."""
        fitted = self.fitted.parameters.coef

        def curve(at: Variables) -> Array:
            if at.refitted:
                return self._values(at.parameters.coef, times)
            jacobian, values = self._jacobian(fitted, times)
            return values + jacobian @ (at.parameters.coef - fitted)

        return curve

    def linearised(self, times: Array, few_at_risk: Array | None) -> Linearised:
        jacobian, values = self._jacobian(self.fitted.parameters.coef, times)
        settled = self.sample.timeline.time[:, None][:, :0]
        features = self.sample.covariates[:, :0]
        return Linearised(values, settled, features, jacobian[:, :, :0], jacobian)

    def estimate(self, times: Array, monotone: bool | str) -> Array:
        if monotone == "isotonic":
            raise DataError("A parametric curve has no jumps for monotone='isotonic' to pool. Use True or False.")
        x = self.fitted.parameters.coef
        values = self._values(x, times, bool(monotone))
        arbitrary, vanished = self._undetermined(x, times)
        if self.kind in OF_ALL_CAUSES:
            vanished = vanished.all(axis=1, keepdims=True)
        if self._competing:
            arbitrary = arbitrary.any(axis=1, keepdims=True)
        elapsed = jnp.maximum(times - (0 if self.profile.given is None else self.profile.given), 0)[:, None]
        start = elapsed if self.kind == "restricted_mean" else float("survival" in self.kind)
        return jnp.where(arbitrary, jnp.nan, jnp.where(vanished, start, values))

    @property
    def _competing(self) -> bool:
        """Whether each of the curve's columns depends on every cause."""
        return self.kind not in ("cumulative_hazard", "net_survival", "hazard")

    def _undetermined(self, x: Array, times: Array) -> tuple[Bool[Array, "t m"], Bool[Array, "t m"]]:
        """Where a cause's part in the curve depends on where the solver stopped; and where instead it tends to 0."""
        flat, degenerate, lost = self.unknowns

        def of_causes() -> tuple[Array, Array]:
            by_cause = replace(self, kind="hazard" if self.kind == "hazard" else "cumulative_hazard")
            jacobian, size = by_cause._jacobian(x, times)
            unknown = degenerate | undetermined(divide(jacobian, size[:, :, None]), flat) | (size == 0)
            if self._competing:
                size = replace(self, kind="incidence")._values(x, times)
            negligible = jnp.abs(size) * (self.unit if self.kind == "hazard" else 1) < epsilon(x) ** 0.5
            return unknown & ~negligible, unknown & negligible

        nowhere = jnp.zeros((len(times), len(lost)), bool)
        arbitrary, vanished = lax.cond(flat.any() | degenerate.any(), of_causes, lambda: (nowhere, nowhere))
        return arbitrary | lost, vanished
