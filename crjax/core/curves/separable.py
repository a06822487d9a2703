"""The summed curves of many subjects whose hazards are one baseline, changed by a linear predictor for each cause.

A subject with the covariates z has the predictors ηⱼ = βⱼᵀ(z − centre) + offsetⱼ. Its increments are

    dΛⱼ = dΛ₀ⱼ exp(ηⱼ)    in a proportional model, or    dΛⱼ = dΛ₀ⱼ + ηⱼ × exposure    in an additive one.

A marginal curve needs Σ mass × curve over the subjects, and the derivatives of that sum in the baseline Λ₀, the
coefficients and the masses. Autodiff would take a pass over every subject and knot for each time and cause. But
`Accumulation.derivative` gives a subject's derivative as a term for each knot times a loading for each time, so the
derivative of the sum is a matrix product of the two, over the subjects.

Where the causes compete, they form one problem. Otherwise, as in the Fine–Gray model, each cause is a problem of its
own. The letters in the einsums are:

    b  subjects in a block              g  knots                            t  times
    m  causes                           k  covariates, and then the offset  c  columns of the curve
    p  periods of constant covariates   s  columns of the running sum       h  each cause's jump, and then its drift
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
from crjax.core.curves.accumulation import Accumulation, Hazards, capped
from crjax.core.curves.hazards import GridCurve
from crjax.core.model import INTEGRALS, Profile, RelativeRisk, Variables
from crjax.core.numerics.blocks import by_blocks

T = TypeVar("T")

SUBJECTS = 32  # the subjects in one block on a CPU; a population is padded to a multiple of this


def by_subjects(work: Callable[[int], T], count: int, knots: int, causes: int) -> T:
    """Call `work(size)` with a number of subjects for each block that suits the device, and divides their `count`."""

    def dividing(most: int) -> T:
        return work(max(size for size in range(SUBJECTS, most + 1, SUBJECTS) if not count % size))

    return by_blocks(dividing, count, cost=2 * knots * causes * (causes + 1), on_cpu=SUBJECTS)


def _predictors(coef: Float[Array, "m k"], design: Float[Array, "b p k"]) -> Float[Array, "p m b"]:
    """Each subject's predictor η of each cause, in each period."""
    return jnp.einsum("mk,bpk->pmb", coef, design)


class Separable(NamedTuple):
    """One stratum's hazards, taken apart into a baseline and the predictors that change it.

    Attributes:
        baseline: the curve of a subject whose predictors are 0.
        predictors: the function from `Parameters.coef` to the predictors' centre, coefficients and offsets.
        exposure: in an additive model, the time in each knot's interval for which the predictors add to the hazards. It
            is None if they multiply the hazards.
        competing: whether the causes compete. If not, each cause's curve is that of its own hazard alone.
    """

    baseline: GridCurve
    predictors: Callable[[Array], RelativeRisk]
    exposure: Float[Array, " g"] | None = None
    competing: bool = True

    def without(self, removed: Array) -> "Separable":
        """The same, with hazards of 0 for the `removed` causes. In an additive model their effects must be 0 too."""

        def predictors(coef: Array) -> RelativeRisk:
            risk = self.predictors(coef)
            return risk if self.exposure is None else risk._replace(coef=jnp.where(removed[:, None], 0, risk.coef))

        return self._replace(baseline=self.baseline.without(removed), predictors=predictors)


class Inputs(NamedTuple):
    """All that Σ mass × curve depends on. Each array has a further first axis, over the problems."""

    baseline: Hazards  # the baseline's increments at the knots
    coef: Float[Array, "m k+1"]  # each cause's coefficients, and then its offset
    mass: Float[Array, " profiles"]  # each subject's mass, times its chance of surviving to the time `given`, if any


@dataclass(frozen=True)
class Subjects:
    """The curves of one stratum's subjects, at some times.

    Attributes:
        parts: the stratum's baseline and predictors.
        profile: what the subjects have in common: the starts of their periods, and any time that they have survived.
        covariates: each subject's covariates in each period.
        kept_knots: the sorted times at which the baseline is followed exactly.
        coarse: whether the baseline has jumps between the kept knots.
        times: the times at which the curves are wanted.
    """

    parts: Separable
    profile: Profile
    covariates: Float[Array, "profiles periods k"]
    kept_knots: Float[Array, " kept"]
    coarse: bool
    times: Float[Array, " t"]

    def _with_changes(self, *others: Any) -> Array:
        """The starts of the periods, any time survived and the `others`, as one sorted array of times."""
        extra = (self.profile.starts, self.profile.given, *others)
        return jnp.sort(jnp.hstack([times for times in extra if times is not None]))

    def _period_of(self, knots: Array) -> Array:
        """The period whose covariates are in force on the interval that ends at each knot."""
        starts = self.profile.starts
        return jnp.zeros(len(knots), int) if starts is None else jnp.maximum(jnp.searchsorted(starts, knots) - 1, 0)

    def _rebinned(self, knots: Array, increments: Array, *, drifting: bool) -> Array:
        """Increments on the baseline's own grid, summed over the interval that ends at each of `knots`.

        Increments that are `drifting` accrue steadily, so a knot may divide one. Others are jumps.
        """
        accumulation = Accumulation(self.parts.baseline.grid.time, "cumulative_hazard", increments.shape[1], False)
        hazards = Hazards(jnp.zeros_like(increments), increments) if drifting else Hazards(increments)
        return jnp.diff(prepend(0, accumulation.at(hazards, knots)), axis=0)

    def _baseline_on(self, knots: Array, hazards: Hazards, exact: Any, *, timed: bool = False) -> Hazards:
        """The baseline's increments on other knots.

        `exact` marks the jumps whose times are among those knots, or is True for all. Any other jump is moved to the
        next knot if that changes nothing, and otherwise becomes a drift that leaves as many alive. `timed` says that
        the caller needs more than the totals at the knots, so that no jump may be moved.
        """
        jump, drift = hazards
        curve = self.parts.baseline
        drift = None if drift is None else self._rebinned(knots, drift, drifting=True)
        # A jump can be moved unless it is a factor in a product integral, or its time matters, as it does to an area.
        if exact is True or not (timed or curve.product or curve.kind in INTEGRALS):
            return Hazards(self._rebinned(knots, jump, drifting=False), drift)
        smoothed = jnp.where(exact, 0, jump)
        if curve.product:
            # A jump ΔΛ in a product integral leaves as many alive as the drift −log(1 − ΔΛ).
            smoothed = capped(smoothed)[0] * (1 - epsilon(smoothed))
            total = smoothed.sum(axis=1, keepdims=True)
            smoothed *= jnp.where(total != 0, divide(-jnp.log1p(-total), total), 1)
        jump, smoothed = (self._rebinned(knots, part, drifting=False) for part in (jnp.where(exact, jump, 0), smoothed))
        return Hazards(jump, smoothed if drift is None else smoothed + drift)

    def _with_effects(self, knots: Array, since: Any, baseline: Hazards, predictors: Array) -> Hazards:
        """The subjects' increments, (g, m, b), from the baseline's and their predictors in each period, (p, m, b).

        Additive effects act only after the time `since`.
        """
        baseline = jax.tree.map(lambda part: part[:, :, None], baseline)
        exposure = self.parts.exposure
        effects = predictors if exposure is not None else bounded_exp(predictors)
        effects = effects if len(effects) == 1 else effects[self._period_of(knots)]
        if exposure is None:
            return jax.tree.map(lambda part: part * effects, baseline)
        exposure = jnp.where(knots[:, None] > since, self._rebinned(knots, exposure[:, None], drifting=True), 0)
        drift = (0 if baseline.drift is None else baseline.drift) + exposure[:, :, None] * effects
        return Hazards(jnp.broadcast_to(baseline.jump, drift.shape), drift)

    @cached_property
    def _design(self) -> Float[Array, "profiles periods k+1"]:
        """The centred covariates, and then a column of ones for the offset."""
        centre = lax.stop_gradient(self.parts.predictors(self.parts.baseline.fitted.parameters.coef).centre)
        return jnp.pad(self.covariates - centre, ((0, 0), (0, 0), (0, 1)), constant_values=1)

    def _by_problem(self, values: Array, axis: int) -> Array:
        """Add a first axis over the problems. Causes that do not compete move there from `axis`, one to a problem."""
        return values[None] if self.parts.competing else jnp.expand_dims(jnp.moveaxis(values, axis, 0), axis + 1)

    def inputs(self, at: Variables, mass: Array) -> Inputs:
        """The `Inputs` of the sum, as a differentiable function of the variables and the masses."""
        curve = self.parts.baseline
        given = self.profile.given
        coef = jnp.column_stack(self.parts.predictors(at.parameters.coef)[1:])
        hazards = curve.hazards(at)
        if given is not None:
            # Given survival to a time, a subject counts by its chance of that, and only the later hazards act.
            knots = jnp.minimum(self._with_changes(), given)
            predictors = _predictors(coef, self._design)
            until_given = self._with_effects(knots, 0, self._baseline_on(knots, hazards, False), predictors)
            mass = mass * bounded_exp(-until_given.total.sum(axis=(0, 1)))
        baseline = self._baseline_on(self._knots, hazards, self._is_kept)
        after_given = True if given is None else self._knots[:, None] > given
        baseline = jax.tree.map(lambda x: self._by_problem(jnp.where(after_given, x, 0), 1), baseline)
        coef = self._by_problem(coef, 0)
        return Inputs(baseline, coef, jnp.broadcast_to(mass, (len(coef), len(mass))))

    def subject_hazards(self, at: Variables) -> Callable[[Array], Hazards]:
        """A function from subjects' indices to their increments at the kept knots, from time 0 and with a drift."""
        coef = jnp.column_stack(self.parts.predictors(at.parameters.coef)[1:])
        design = self._design
        jump, drift = self._baseline_on(self.kept_knots, self.parts.baseline.hazards(at), self._is_kept, timed=True)
        baseline = Hazards(jump, jnp.zeros_like(jump) if drift is None else drift)

        def of_subjects(chosen: Array) -> Hazards:
            return self._with_effects(self.kept_knots, 0, baseline, _predictors(coef, design[chosen]))

        return of_subjects

    @property
    def _is_kept(self) -> Any:
        """Which of the baseline's own knots are among the kept knots; simply True if no jump falls between those."""
        time = self.parts.baseline.grid.time
        nearest = self.kept_knots[jnp.minimum(jnp.searchsorted(self.kept_knots, time), len(self.kept_knots) - 1)]
        return (nearest == time)[:, None] if self.coarse else True

    @cached_property
    def _knots(self) -> Array:
        """The knots of the subjects' curves. The requested times are among them, so no time falls within a drift."""
        return self._with_changes(self.kept_knots, self.times)

    @property
    def _accumulation(self) -> Accumulation:
        since = 0 if self.profile.given is None else self.profile.given
        return replace(self.parts.baseline.accumulation, knots=self._knots, since=since)

    def _over_subjects(self, function: Callable[..., tuple[Any, Any]], inputs: Inputs) -> tuple[Any, Any]:
        """Apply `function(baseline, predictors, design, mass)` to each block of subjects, in each problem.

        The function returns a pair. The first parts are summed over the blocks. The second parts, which have a last
        axis over the subjects or are None, are joined along that axis.
        """
        design = self._design

        def problem(size: int, problem_inputs: Inputs) -> tuple[Any, Any]:
            baseline, coef, mass = problem_inputs

            def add(total: Any, block: tuple[Array, Array]) -> tuple[Any, Any]:
                summed, by_subject = function(baseline, _predictors(coef, block[0]), *block)
                return summed if total is None else jax.tree.map(jnp.add, total, summed), by_subject

            blocks = design.reshape(-1, size, *design.shape[1:]), mass.reshape(-1, size)
            shapes = jax.eval_shape(partial(add, None), (blocks[0][0], blocks[1][0]))[0]
            total, by_subject = lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), blocks)
            if by_subject is None:
                return total, None
            return total, jnp.moveaxis(by_subject, 0, -2).reshape(*by_subject.shape[1:-1], -1)

        def work(size: int) -> tuple[Any, Any]:
            return lax.map(partial(problem, size), inputs)

        return by_subjects(work, len(design), len(self._knots), inputs.coef.shape[1])

    def jacobians(self, inputs: Inputs) -> Inputs:
        """The derivatives of Σ mass × curve in each of the `Inputs`.

        Each has axes for the problems, the times and the curve's columns, and then those of its input. The derivative
        in a subject's mass is that subject's curve.
        """
        accumulation = self._accumulation
        place = self._accumulation.locate(self.times)
        # The knots at or before each time, (t, g); and those among them that are in each period, (t, p, g).
        passed = jnp.arange(len(self._knots)) < place.passed[:, None]
        n_periods = self.covariates.shape[1]
        passed_in_period = passed[:, None] & (self._period_of(self._knots) == jnp.arange(n_periods)[:, None])
        m = inputs.coef.shape[1]

        def block(baseline: Hazards, predictors: Array, design: Array, mass: Array) -> tuple[Any, Array]:
            with_effects = partial(self._with_effects, self._knots, accumulation.since)
            hazards, hazards_tangent = jax.linearize(with_effects, baseline, predictors)
            zeros, ones = (jax.tree.map(fill, (baseline, predictors)) for fill in (jnp.zeros_like, jnp.ones_like))
            # An increment depends on one entry of the baseline and on one predictor, so a tangent of ones gives each
            # increment's derivative in its own entry, and likewise in its own predictor.
            in_baseline = hazards_tangent(ones[0], zeros[1])
            in_predictor = hazards_tangent(zeros[0], ones[1])
            states = accumulation.states(hazards)
            to_terms, to_curve = accumulation.derivative(hazards, states, place)
            # The loading, (t, c, s, b), is the derivative of mass × curve in each column of the running sum.
            no_drift = None if hazards.drift is None else jnp.zeros_like(hazards.drift[place.ahead])
            basis = jnp.eye(states.shape[1], dtype=mass.dtype)[:, None, :, None]
            loading = jnp.stack([to_curve(unit, no_drift) * mass for unit in basis], axis=2)

            def terms_of(unit: Array) -> Array:
                return to_terms(Hazards(*jnp.broadcast_to(unit[:, None, :, None], (len(unit), *hazards.jump.shape))))

            def by_component(change: Hazards) -> Array:
                return jnp.moveaxis(jnp.hstack(jax.tree.leaves(change)), 1, 0)[:, :, None]

            n_parts = len(jax.tree.leaves(hazards))  # 1 for jumps alone, and 2 with drifts
            # The terms, (h, g, s, b), that a unit change in each component of the increments adds to the running sum.
            terms = jax.vmap(terms_of)(jnp.eye(n_parts * m, dtype=mass.dtype).reshape(-1, n_parts, m))
            # The baseline at a knot acts through that knot's terms alone. Knots after the time are masked out below.
            by_knot = jnp.einsum("tcsb,hgsb->tcgh", loading, terms * by_component(in_baseline))
            # A predictor acts through all the knots of its period up to the time, and a coefficient through the design.
            running = jnp.einsum(
                "tpg,hgsb->htpsb", passed_in_period.astype(mass.dtype), terms * by_component(in_predictor)
            )
            by_coef = jnp.einsum("tcsb,htpsb,bpk->tchk", loading, running, design)
            values = accumulation.finish(accumulation.read(states, hazards, place))
            return (by_knot, jnp.stack(jnp.split(by_coef, n_parts, axis=2)).sum(axis=0)), values

        (by_knot, by_coef), by_mass = self._over_subjects(block, inputs)
        by_knot = jnp.where(passed[:, None, :, None], by_knot, 0)
        by_knot = Hazards(by_knot[..., :m], None if inputs.baseline.drift is None else by_knot[..., m : 2 * m])
        return Inputs(by_knot, by_coef, by_mass)

    def weighted_sum(self, mass: Array, monotone: bool | str) -> tuple[Array, Array]:
        """Σ mass × curve, and Σ mass. If asked, it is the mean curve that is made monotone, and not each subject's."""
        curve = self.parts.baseline
        accumulation = self._accumulation
        place = self._accumulation.locate(self.times)
        inputs = self.inputs(curve.fitted, mass)
        is_falling = "survival" in curve.kind

        def block(baseline: Hazards, predictors: Array, _: Array, mass: Array) -> tuple[Any, None]:
            """Σ mass × curve over a block, after each knot and, where there is a drift, just before it."""
            hazards = self._with_effects(self._knots, accumulation.since, baseline, predictors)
            states = accumulation.states(hazards)
            before = None
            if hazards.drift is not None and curve.kind not in INTEGRALS:
                before = accumulation.drifted(states[:-1], hazards.drift)
            totals = jax.tree.map(lambda x: accumulation.finish(accumulation.rising(x)) @ mass, (states, before))
            return totals, None

        def mean_curve(totals: tuple[Array, Array | None], jump: Array) -> Array:
            after, before = jax.tree.map(lambda x: 1 - x / total_mass if is_falling else x / total_mass, totals)
            values = accumulation.monotone(after[place.passed], self.times, before, after[1:], jump, monotone)
            return 1 - values if is_falling else values

        total_mass = inputs.mass[0].sum()
        values = jnp.hstack(jax.vmap(mean_curve)(self._over_subjects(block, inputs)[0], inputs.baseline.jump))
        defined = curve.defined(curve.hazards(curve.fitted), self.times)
        return jnp.where(defined, values * total_mass, jnp.nan), total_mass
