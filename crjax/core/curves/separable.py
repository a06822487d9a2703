"""The summed curves of many subjects whose hazards are one baseline, changed by a linear predictor for each cause.

Autodiff would take a pass over every subject and knot for each time and cause. But a subject's curve has a derivative
in two steps (`Accumulation.derivative`), so the derivative of the sum in the baseline is a matrix product of the two.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from crjax.core.arrays import bounded_exp, divide, epsilon, prepend
from crjax.core.blocks import by_blocks
from crjax.core.curves.accumulation import Accumulation, Hazards, capped
from crjax.core.curves.hazards import GridCurve
from crjax.core.model import INTEGRALS, Profile, RelativeRisk, Variables

T = TypeVar("T")

SUBJECTS = 32  # at a time, on a CPU; their number must be a multiple of it


def by_subjects(work: Callable[[int], T], count: int, knots: int, causes: int) -> T:
    """`by_blocks` for subjects' curves, with a size that divides their `count`."""

    def dividing(most: int) -> T:
        return work(max(size for size in range(SUBJECTS, most + 1, SUBJECTS) if not count % size))

    return by_blocks(dividing, count, cost=2 * knots * causes * (causes + 1), on_cpu=SUBJECTS)


class Separable(NamedTuple):
    """One stratum's hazards, taken apart."""

    baseline: GridCurve  # where the predictors are 0
    predictors: Callable[[Array], RelativeRisk]  # from `Parameters.coef`
    exposure: Float[Array, " g"] | None = None  # if they add to the hazards, for this long; or else they multiply them
    competing: bool = True  # or else each cause's curve is that of its own hazard alone

    def without(self, removed: Array) -> "Separable":
        """See `Curve.without`. Effects that add to the hazards go too."""

        def predictors(coef: Array) -> RelativeRisk:
            risk = self.predictors(coef)
            return risk if self.exposure is None else risk._replace(coef=jnp.where(removed[:, None], 0, risk.coef))

        return self._replace(baseline=self.baseline.without(removed), predictors=predictors)


class Inputs(NamedTuple):
    """All that the sum depends on. Each has a first axis over the problems: one, or else one for each cause."""

    baseline: Hazards  # at the knots
    coef: Float[Array, "m k+1"]  # with the offsets last
    mass: Float[Array, " profiles"]


@dataclass(frozen=True)
class Subjects:
    """Some subjects' curves. `profile` gives what they have in common, and `kept` the knots of a `Population`."""

    parts: Separable
    profile: Profile
    covariates: Float[Array, "profiles s k"]
    kept: Float[Array, " kept"]
    coarse: bool
    times: Float[Array, " t"]

    def _changes(self, *others: Any) -> Array:
        extra = (self.profile.starts, self.profile.given, *others)
        return jnp.sort(jnp.hstack([times for times in extra if times is not None]))

    def _segments(self, knots: Array) -> Array:
        starts = self.profile.starts
        return jnp.zeros(len(knots), int) if starts is None else jnp.maximum(jnp.searchsorted(starts, knots) - 1, 0)

    def _between(self, knots: Array, increments: Array, *, drifting: bool) -> Array:
        """Increments on the baseline's grid, summed from each of `knots` to the next."""
        adding = Accumulation(self.parts.baseline.grid.time, "cumulative_hazard", increments.shape[1], False)
        hazards = Hazards(jnp.zeros_like(increments), increments) if drifting else Hazards(increments)
        return jnp.diff(prepend(0, adding.at(hazards, knots)), axis=0)

    def _on(self, knots: Array, hazards: Hazards, exact: Any, *, timed: bool = False) -> Hazards:
        """The baseline on other knots. Where jumps are not `exact`, they join the drift, which leaves as many alive."""
        (jump, drift), curve = hazards, self.parts.baseline
        drift = None if drift is None else self._between(knots, drift, drifting=True)
        # Unless it is in a product, or when it comes matters, a jump acts as a drift does, and sums of them stay jumps.
        if exact is True or not (timed or curve.product or curve.kind in INTEGRALS):
            return Hazards(self._between(knots, jump, drifting=False), drift)
        rest = jnp.where(exact, 0, jump)
        if curve.product:
            rest = capped(rest)[0] * (1 - epsilon(rest))
            total = rest.sum(axis=1, keepdims=True)
            rest *= jnp.where(total != 0, divide(-jnp.log1p(-total), total), 1)
        jump, rest = (self._between(knots, part, drifting=False) for part in (jnp.where(exact, jump, 0), rest))
        return Hazards(jump, rest if drift is None else rest + drift)

    def _own(self, knots: Array, since: Any, baseline: Hazards, predictors: Array) -> Hazards:
        """Subjects' hazards, (g, m, subjects), from their predictors in each segment of time, (s, m, subjects)."""
        baseline, exposure = jax.tree.map(lambda part: part[:, :, None], baseline), self.parts.exposure
        values = predictors if exposure is not None else bounded_exp(predictors)
        values = values if len(values) == 1 else values[self._segments(knots)]
        if exposure is None:
            return jax.tree.map(lambda part: part * values, baseline)
        exposure = jnp.where(knots[:, None] > since, self._between(knots, exposure[:, None], drifting=True), 0)
        drift = (0 if baseline.drift is None else baseline.drift) + exposure[:, :, None] * values
        return Hazards(jnp.broadcast_to(baseline.jump, drift.shape), drift)

    @cached_property
    def _design(self) -> Float[Array, "profiles s k+1"]:
        centre = lax.stop_gradient(self.parts.predictors(self.parts.baseline.fitted.parameters.coef).centre)
        return jnp.pad(self.covariates - centre, ((0, 0), (0, 0), (0, 1)), constant_values=1)

    def _split(self, values: Array, axis: int) -> Array:
        return values[None] if self.parts.competing else jnp.expand_dims(jnp.moveaxis(values, axis, 0), axis + 1)

    def inputs(self, at: Variables, mass: Array) -> Inputs:
        curve, given = self.parts.baseline, self.profile.given
        coef = jnp.column_stack(self.parts.predictors(at.parameters.coef)[1:])
        hazards = curve.hazards(at)
        if given is not None:
            knots = jnp.minimum(self._changes(), given)
            predictors = jnp.einsum("mk,bsk->smb", coef, self._design)
            so_far = self._own(knots, 0, self._on(knots, hazards, False), predictors)
            mass = mass * bounded_exp(-so_far.total.sum(axis=(0, 1)))
        baseline = self._on(self._knots, hazards, self._exact)
        after = True if given is None else self._knots[:, None] > given
        baseline, coef = jax.tree.map(lambda x: self._split(jnp.where(after, x, 0), 1), baseline), self._split(coef, 0)
        return Inputs(baseline, coef, jnp.broadcast_to(mass, (len(coef), len(mass))))

    def each(self, at: Variables) -> Callable[[Array], Hazards]:
        """From some subjects' places to their own hazards from time 0, with a drift, at the `kept` knots."""
        coef, design = jnp.column_stack(self.parts.predictors(at.parameters.coef)[1:]), self._design
        jump, drift = self._on(self.kept, self.parts.baseline.hazards(at), self._exact, timed=True)
        baseline = Hazards(jump, jnp.zeros_like(jump) if drift is None else drift)
        return lambda chosen: self._own(self.kept, 0, baseline, jnp.einsum("mk,bsk->smb", coef, design[chosen]))

    @property
    def _exact(self) -> Any:
        """Which of the baseline's own knots are kept."""
        time = self.parts.baseline.grid.time
        nearest = self.kept[jnp.minimum(jnp.searchsorted(self.kept, time), len(self.kept) - 1)]
        return (nearest == time)[:, None] if self.coarse else True

    @cached_property
    def _knots(self) -> Array:
        return self._changes(self.kept, self.times)

    @property
    def _adding(self) -> Accumulation:
        since = 0 if self.profile.given is None else self.profile.given
        return replace(self.parts.baseline.accumulation, knots=self._knots, since=since)

    def _over_subjects(self, function: Callable[..., tuple[Any, Any]], inputs: Inputs) -> tuple[Any, Any]:
        """For each problem: the sum over blocks of subjects of one thing that `function` gives, and each's other."""
        design = self._design

        def problem(size: int, own: Inputs) -> tuple[Any, Any]:
            baseline, coef, mass = own

            def add(total: Any, block: tuple[Array, Array]) -> tuple[Any, Any]:
                summed, each = function(baseline, jnp.einsum("mk,bsk->smb", coef, block[0]), *block)
                return summed if total is None else jax.tree.map(jnp.add, total, summed), each

            blocks = design.reshape(-1, size, *design.shape[1:]), mass.reshape(-1, size)
            shapes = jax.eval_shape(partial(add, None), (blocks[0][0], blocks[1][0]))[0]
            total, each = lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), blocks)
            return total, None if each is None else jnp.moveaxis(each, 0, -2).reshape(*each.shape[1:-1], -1)

        def work(size: int) -> tuple[Any, Any]:
            return lax.map(partial(problem, size), inputs)

        return by_subjects(work, len(design), len(self._knots), inputs.coef.shape[1])

    def slopes(self, inputs: Inputs) -> Inputs:
        """The derivative of Σ mass × curve in each input, with axes for the times and columns after the first."""
        adding, place = self._adding, self._adding.locate(self.times)
        so_far, m = jnp.arange(len(self._knots)) < place.passed[:, None], inputs.coef.shape[1]
        gone = so_far[:, None] & (self._segments(self._knots) == jnp.arange(self.covariates.shape[1])[:, None])

        def block(baseline: Hazards, predictors: Array, design: Array, mass: Array) -> tuple[Any, Array]:
            hazards, linear = jax.linearize(partial(self._own, self._knots, adding.since), baseline, predictors)
            zeros, ones = (jax.tree.map(fill, (baseline, predictors)) for fill in (jnp.zeros_like, jnp.ones_like))
            in_baseline, in_predictor = linear(ones[0], zeros[1]), linear(zeros[0], ones[1])
            states = adding.states(hazards)
            respond, read = adding.derivative(hazards, states, place)
            no_drift = None if hazards.drift is None else jnp.zeros_like(hazards.drift[place.ahead])
            units = jnp.eye(states.shape[1], dtype=mass.dtype)[:, None, :, None]
            loading = jnp.stack([read(unit, no_drift) * mass for unit in units], axis=2)  # (t, c, state, subjects)

            def steps(unit: Array) -> Array:
                return respond(Hazards(*jnp.broadcast_to(unit[:, None, :, None], (len(unit), *hazards.jump.shape))))

            def each_part(change: Hazards) -> Array:
                return jnp.moveaxis(jnp.hstack(jax.tree.leaves(change)), 1, 0)[:, :, None]

            parts = len(jax.tree.leaves(hazards))  # each cause's jump, and perhaps its drift
            moved = jax.vmap(steps)(jnp.eye(parts * m, dtype=mass.dtype).reshape(-1, parts, m))
            by_knot = jnp.einsum("tcsb,hgsb->tcgh", loading, moved * each_part(in_baseline))
            running = jnp.einsum("tpg,hgsb->htpsb", gone.astype(mass.dtype), moved * each_part(in_predictor))
            by_coef = jnp.einsum("tcsb,htpsb,bpk->tchk", loading, running, design)
            values = adding.finish(adding.read(states, hazards, place))
            return (by_knot, jnp.stack(jnp.split(by_coef, parts, axis=2)).sum(axis=0)), values

        (by_knot, by_coef), each = self._over_subjects(block, inputs)
        by_knot = jnp.where(so_far[:, None, :, None], by_knot, 0)
        by_knot = Hazards(by_knot[..., :m], None if inputs.baseline.drift is None else by_knot[..., m : 2 * m])
        return Inputs(by_knot, by_coef, each)

    def report(self, mass: Array, monotone: bool | str) -> tuple[Array, Array]:
        """Σ mass × curve, where the mean curve is made monotone if asked; and Σ mass."""
        curve, adding, place = self.parts.baseline, self._adding, self._adding.locate(self.times)
        inputs, falls = self.inputs(curve.fitted, mass), "survival" in curve.kind

        def block(baseline: Hazards, predictors: Array, _: Array, mass: Array) -> tuple[Any, None]:
            hazards = self._own(self._knots, adding.since, baseline, predictors)
            states, before = adding.states(hazards), None
            if hazards.drift is not None and curve.kind not in INTEGRALS:
                before = adding.drifted(states[:-1], hazards.drift)
            return jax.tree.map(lambda states: adding.finish(adding.rising(states)) @ mass, (states, before)), None

        def shown(totals: tuple[Array, Array | None], jump: Array) -> Array:
            after, before = jax.tree.map(lambda x: 1 - x / total if falls else x / total, totals)
            values = adding.monotone(after[place.passed], self.times, before, after[1:], jump, monotone)
            return 1 - values if falls else values

        total = inputs.mass[0].sum()
        values = jnp.hstack(jax.vmap(shown)(self._over_subjects(block, inputs)[0], inputs.baseline.jump))
        return jnp.where(curve.defined(curve.hazards(curve.fitted), self.times), values * total, jnp.nan), total
