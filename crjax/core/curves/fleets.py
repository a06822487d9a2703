"""The chance of each cause for many units, each over a span of its own, and the failures that they expect in all.

A unit is a subject whose failure is forecast, and its span runs from the time that it has survived to a horizon. A
`Curve` would take a pass over all the knots for each unit. Here each span is instead cut into a fixed number of cells,
within each of which the causes' hazards are taken to be proportional. For a cell (a, b], and survival S counted from
the start of the span, the chance of the cause j is then

    (S(a) − S(b)) ΔΛⱼ / Σₗ ΔΛₗ,    where ΔΛⱼ = Λⱼ(b) − Λⱼ(a).

The chance of failing at all is exact whatever the cells. So is its division among the causes, once no cell holds more
than one step of the hazards.

Arrays run over causes, then the cells or their edges, and then the u units.
"""

from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import bounded_exp, divide, epsilon, pytree, static, up_to
from crjax.core.curves.accumulation import Hazards, capped
from crjax.core.curves.hazards import GridCurve
from crjax.core.estimates import usable
from crjax.core.model import Model, OfVariables, Profile, Solution, Variables
from crjax.core.sample import Sample

NEW = -1.0  # the time survived by a new unit; it is negative, so that even a failure at time 0 lies ahead

_NOBODY_LEFT = 40  # a cumulative hazard at which survival, exp(−40), is lost in rounding


class Block(NamedTuple):
    """Units that share a baseline: those of one stratum or, if the model is not separable, of one profile."""

    covariates: Float[Any, "s k u"]  # the k covariates in each of s periods
    stratum: Any
    given: Float[Any, " #u"]  # the time that each has survived; a single one if all share their span
    until: Float[Any, " #u"]  # the end of each span
    counts: Float[Any, " u"]  # how many units each stands for; 0 for padding, which repeats a real unit


@pytree
class Fleet:
    """The units of a forecast, as blocks that are stacked along a first axis."""

    blocks: Block
    starts: Any = None  # the times at which the periods start, or None if covariates never change
    removed: Any = None  # (m,) booleans: the causes whose hazards are taken to be 0
    cells: int = static(32)  # how many cells each span is cut into
    monotone: bool = static(False)  # whether a unit's chance is its running maximum, as `predict` shows it


def _chances_in_cells(origin: Float[Array, "m 1 u"], start: Array, end: Array) -> Float[Array, "m cells u"]:
    """The chance of each cause in each cell, given survival to the start of the span.

    The arguments are the cumulative hazards at the span's start (`origin`), and at each cell's `start` and `end`.
    """
    log_before, log_after = ((origin - totals).sum(axis=0) for totals in (start, end))
    before = bounded_exp(log_before)
    after = bounded_exp(log_after)
    small = jnp.abs(log_before - log_after) < epsilon(log_before) ** (1 / 3)
    # The factor is the mean survival in the cell. Where the total hazard is tiny, the trapezium rule avoids 0/0.
    return (end - start) * jnp.where(
        small, (before + after) / 2, divide(before - after, log_before - log_after, ~small)
    )


def _total_over_cells(by_cell: Float[Array, "m cells u"], monotone: bool) -> Float[Array, "m u"]:
    """Add up the cells' chances. If `monotone`, take the largest partial sum, since a cell's can be negative."""
    return jnp.cumsum(by_cell, axis=1).max(axis=1, initial=0) if monotone else by_cell.sum(axis=1)


def _parametric_chances(model: Model, state: Any, fleet: Fleet, at: Variables, block: Block) -> Float[Array, "m u"]:
    """Each unit's chances under a parametric family.

    Cells are even in the square root of time, since a hazard can be infinite at 0.
    """
    root_start, root_end, _ = jnp.broadcast_arrays(
        jnp.sqrt(jnp.maximum(block.given, 0)), jnp.sqrt(block.until), block.counts
    )
    of_times = jax.vmap(model.cumulative_for(state, at.parameters.coef, block.covariates[0].T), out_axes=1)

    def cumulative(edges: np.ndarray, root_end: Array) -> Array:
        """The cumulative hazards at the edges with these numbers, for spans that end at the square of `root_end`."""
        totals = of_times(
            (root_start + (root_end - root_start) * (edges / fleet.cells).astype(root_start.dtype)[:, None]) ** 2
        )
        return totals if fleet.removed is None else jnp.where(fleet.removed[:, None, None], 0, totals)

    def shortened(span: tuple[Array, Array]) -> tuple[Array, Array]:
        """Halve each span whose second half nobody would reach, so that a far horizon wastes no cells.

        The loop's state is the square roots of the spans' ends, and whether any span was halved.
        """
        halfway = lax.stop_gradient(cumulative(np.array([fleet.cells / 2]), span[0]) - origin).sum(axis=0)[0]
        return jnp.where(halfway > _NOBODY_LEFT, (root_start + span[0]) / 2, span[0]), (halfway > _NOBODY_LEFT).any()

    origin = cumulative(np.zeros(1), root_end)
    root_end = lax.while_loop(lambda span: span[1], shortened, (root_end, jnp.array(True)))[0]
    # Cells are taken in pairs. Slicing one array of edges would save a third of these evaluations, but XLA runs the
    # derivatives of slices far slower.
    start, middle, end = (cumulative(np.arange(0, fleet.cells, 2) + step, root_end) for step in range(3))
    by_halves = _chances_in_cells(origin, start, middle) + _chances_in_cells(origin, middle, end)
    # Halving a cell quarters the error, so Richardson's extrapolation from pairs and single cells removes most of it.
    return _total_over_cells(by_halves + (by_halves - _chances_in_cells(origin, start, end)) / 3, fleet.monotone)


class _Steps(NamedTuple):
    """A curve's hazards as a sequence of steps, each of which acts as a continuous hazard.

    Each knot's jump is a step. If the hazards drift, the drift up to each knot is a further step, before its jump.
    """

    curve: GridCurve
    sizes: Float[Array, "steps c"]  # each step's increments of the cumulative hazards
    totals: Float[Array, "steps+1 c"]  # the cumulative hazards at the start and after each step
    final: Bool[Array, " g"]  # the knots that nobody survives

    @classmethod
    def of(cls, curve: GridCurve, hazards: Hazards, exposure: Array | None) -> "_Steps":
        """The steps of some hazards. An additive model's `exposure` (see `Separable`) becomes a last column."""
        jump, drift = hazards
        final = jnp.zeros((len(jump), 1), bool)
        if curve.product:
            # A jump ΔΛ of a product integral leaves as many alive as the continuous hazard −log(1 − ΔΛ). A jump that
            # nobody survives becomes the hazard that leaves only a rounding error alive.
            jump, final = capped(jump)
            total = jnp.where(final, 0, jump.sum(axis=1, keepdims=True))
            jump *= jnp.where(
                final, -np.log(epsilon(jump)), jnp.where(total != 0, divide(-jnp.log1p(-total), total), 1)
            )
        if drift is not None and exposure is not None:
            jump = jnp.pad(jump, ((0, 0), (0, 1)))
            drift = jnp.column_stack([drift, exposure])
        sizes = jump if drift is None else jnp.stack([drift, jump], axis=1).reshape(-1, jump.shape[1])
        return cls(curve, sizes, up_to(sizes), final[:, 0])

    def reached(self, times: Float[Array, " u"]) -> tuple[Int[Array, " u"], Float[Array, "c u"]]:
        """How many whole steps lie at or before each time, and the cumulative hazards at that time."""
        place = self.curve.accumulation.locate(times)
        if len(self.sizes) == len(self.final):
            return place.passed, self.totals[place.passed].T
        # With drifts there are two steps for each knot, and a time lies part of the way through the next drift.
        drift = jnp.where(place.passed < len(self.final), place.fraction, 0) * self.sizes[2 * place.ahead].T
        return 2 * place.passed, self.totals[2 * place.passed].T + drift

    def edges(self, given: Array, until: Array, cells: int) -> tuple[Int[Array, "edges u"], Float[Array, "c edges u"]]:
        """The steps passed, and the cumulative hazards, at the edges of each unit's cells.

        Edges fall at the ends of steps. Late steps are large, since few are at risk. So the edges are evenly spaced in
        the log of the number of steps that remain in follow-up, and each cell holds at least one step until the span's
        steps run out. Spare cells are empty, at the span's start. A last edge is the span's end itself.
        """
        steps_at_start, totals_at_start = self.reached(given)
        steps_at_end, totals_at_end = self.reached(until)
        # Only the steps that change the totals by more than rounding count. `rank[i]` is how many of the first i do,
        # and `steps_by_rank[r]` is the number of steps up to and including the rth that does.
        is_real = (jnp.abs(self.sizes) > 64 * epsilon(given) * jnp.abs(self.totals[1:])).any(axis=1)
        rank = up_to(is_real.astype(jnp.int32))
        steps_by_rank = (
            jnp.zeros_like(rank)
            .at[jnp.where(is_real, rank[1:], len(rank))]
            .set(jnp.arange(1, len(rank), dtype=rank.dtype), mode="drop")
        )
        ranks_beyond = (rank[-1] - rank[steps_at_end] + 1).astype(given.dtype)
        cells_to_end = np.arange(cells, -1, -1)[:, None]
        # With b ranks beyond the span and d within it, an edge that is a fraction x of the cells before the end
        # lies b ((1 + d/b)ˣ − 1) ranks before the end.
        ranks_to_end = ranks_beyond * jnp.expm1(
            jnp.log1p((rank[steps_at_end] - rank[steps_at_start]) / ranks_beyond)
            * (cells_to_end / cells).astype(given.dtype)
        )
        ranks = rank[steps_at_end] - jnp.maximum(cells_to_end, jnp.round(ranks_to_end)).astype(rank.dtype)
        inside = ranks > rank[steps_at_start]
        ranks = jnp.maximum(ranks, 0)
        totals = jnp.where(
            inside, jax.vmap(lambda column: column[steps_by_rank][ranks], 1)(self.totals), totals_at_start[:, None]
        )
        passed = jnp.vstack([jnp.where(inside, steps_by_rank[ranks], steps_at_start), steps_at_end])
        return passed, jnp.hstack([totals, totals_at_end[:, None]])

    def within_periods(self, passed: Array, totals: Array, starts: Array | None) -> list[Array]:
        """Split the cumulative hazards `totals`, after `passed` steps, into the part that accrues in each period."""
        if starts is None:
            return [totals]
        cuts, at_cuts = self.reached(starts[1:])
        up_to_cuts = [
            jnp.where(passed < cut, totals, at_cut[:, None, None]) for cut, at_cut in zip(cuts, at_cuts.T, strict=True)
        ]
        return [now - before for before, now in zip([0 * totals, *up_to_cuts], [*up_to_cuts, totals], strict=True)]

    def covered(self, hazards: Hazards, given: Array, until: Array) -> Bool[Array, " u"]:
        """Whether the data cover each span: to its end, or to a time within it that nobody survives."""
        ended = up_to(self.final.astype(jnp.int32))
        before, after = (ended[self.curve.accumulation.locate(times).passed] for times in (given, until))
        return self.curve.defined(hazards, until)[:, 0] & ((until <= self.curve.grid.end) | (after > before))


def _grid_chances(
    model: Model, sample: Sample, state: Any, fleet: Fleet, at: Variables, block: Block
) -> tuple[Array, Array]:
    """Each unit's chances under a model whose hazards are steps, and whether the data cover its span."""
    # The first unit stands for the block, whose units share a baseline or else have the same covariates.
    profile = Profile(block.covariates[:, :, 0], fleet.starts, block.stratum, None, fleet.removed)
    parts = model.separable_of(sample, state, profile, "incidence") if model.offers.separable else None
    curve = model.curve_of(sample, state, profile, "incidence", None).on_grid() if parts is None else parts.baseline
    hazards = curve.hazards(at)
    steps = _Steps.of(curve, hazards, parts and parts.exposure)
    passed, cumulative = steps.edges(block.given, block.until, fleet.cells)
    if parts is not None:
        risk = parts.predictors(at.parameters.coef)
        predictors = risk.coef @ (block.covariates - risk.centre[:, None]) + risk.offset[:, None]

        def with_effects(totals: Array, predictor: Array) -> Array:
            """One period's part of the units' cumulative hazards, from the baseline's part and the predictors."""
            if parts.exposure is None:
                return totals * bounded_exp(predictor)[:, None]
            return totals if hazards.drift is None else totals[:-1] + totals[-1] * predictor[:, None]

        cumulative = reduce(
            jnp.add, map(with_effects, steps.within_periods(passed, cumulative, fleet.starts), predictors)
        )
    cell_totals = cumulative[:, :1], cumulative[:, :-1], cumulative[:, 1:]
    # Where the causes do not compete, as in the Fine–Gray model, each is taken as if it were the only one.
    by_cell = (
        _chances_in_cells(*cell_totals)
        if parts is None or parts.competing
        else jax.vmap(_chances_in_cells)(*(x[:, None] for x in cell_totals))[:, 0]
    )
    failing = _total_over_cells(by_cell, fleet.monotone)[: sample.n_causes]
    return failing, steps.covered(hazards, block.given, block.until)


def _block_chances(
    model: Model, sample: Sample, state: Any, fleet: Fleet, at: Variables, block: Block
) -> tuple[Array, Any]:
    """Each unit's chances, which are always finite; and whether the data say anything of them."""
    if model.offers.family:
        return _parametric_chances(model, state, fleet, at, block), True
    return _grid_chances(model, sample, state, fleet, at, block)


def chances(model: Model, sample: Sample, solution: Solution, fleet: Fleet) -> Float[Array, "blocks m u"]:
    """Each unit's chance of each cause in its span. NaN where the data say nothing."""

    def of_block(block: Block) -> Array:
        fitted = Variables.fitted(sample, solution.state)
        failing, covered = _block_chances(model, sample, solution.state, fleet, fitted, block)
        return jnp.where(
            covered & usable(solution.status), jnp.broadcast_to(failing, (len(failing), len(block.counts))), jnp.nan
        )

    return lax.map(of_block, fleet.blocks)


def expected(model: Model, sample: Sample, state: Any, fleet: Fleet) -> OfVariables:
    """The expected failures of each cause, as a result of shape (1, m). The units themselves are taken as fixed."""

    def of_block(at: Variables, block: Block) -> Array:
        return (_block_chances(model, sample, state, fleet, at, block)[0] * block.counts).sum(axis=1)

    def total(at: Variables) -> Array:
        if len(fleet.blocks.stratum) == 1:
            return of_block(at, jax.tree.map(lambda stack: stack[0], fleet.blocks))[None]
        # With the checkpoint, a derivative recomputes each block's intermediate arrays, and does not keep them all.
        return lax.map(partial(jax.checkpoint(of_block), at), fleet.blocks).sum(axis=0, keepdims=True)

    def to_first_order(at: Variables) -> Array:
        """`total` to first order about the fit, which is all that an influence needs.

        A parametric family's chances depend on a few coefficients alone, so each block's Jacobian in those is found
        while the block is in cache.
        """
        fitted = Variables.fitted(sample, state)

        def with_value(coef: Array, block: Block) -> tuple[Array, Array]:
            value = of_block(replace(fitted, parameters=state.fitted._replace(coef=coef)), block)
            return value, value

        by_block = lax.map(partial(jax.jacrev(with_value, has_aux=True), state.fitted.coef), fleet.blocks)
        jacobian, value = (stack.sum(axis=0) for stack in by_block)
        return (value + jacobian @ (at.parameters.coef - state.fitted.coef))[None]

    return lambda at: to_first_order(at) if model.offers.family and not at.refitted else total(at)
