"""The chance of each cause for many units, each over a span of its own, and the failures that they expect in all.

A `Curve` takes a pass over all the knots for each unit. Here each unit's span is cut into a set number of cells, in
each of which the causes' hazards are taken to be proportional. The chance of failing at all is exact whatever the
cells. So is its division among the causes, once no cell holds more than one step of the hazards.

Arrays run over causes, then the cells' edges, and then units.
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

NEW = -1.0  # as the time that a unit has survived: none, so that even a failure at time 0 lies ahead of it

_NOBODY_LEFT = 40  # as a cumulative hazard


class Block(NamedTuple):
    """Units that share a baseline: those of one stratum or, if the model is not separable, of one profile."""

    covariates: Float[Any, "s k u"]
    stratum: Any
    given: Float[Any, " #u"]  # one for all, if they share their span
    until: Float[Any, " #u"]
    counts: Float[Any, " u"]  # 0 for padding, which repeats a real unit


@pytree
class Fleet:
    """Some blocks of units, stacked. `starts` and `removed` are as in a `Profile`."""

    blocks: Block
    starts: Any = None
    removed: Any = None
    cells: int = static(32)
    monotone: bool = static(False)  # whether a unit's chance is its running maximum, as `predict` shows it


def _in_cells(origin: Float[Array, "m 1 u"], start: Array, end: Array) -> Float[Array, "m cells u"]:
    """The chance of each cause in each cell, given survival to the origin, from the cumulative hazards at those."""
    first, last = ((origin - totals).sum(axis=0) for totals in (start, end))
    before, after, small = bounded_exp(first), bounded_exp(last), jnp.abs(first - last) < epsilon(first) ** (1 / 3)
    return (end - start) * jnp.where(small, (before + after) / 2, divide(before - after, first - last, ~small))


def _added(by_cell: Float[Array, "m cells u"], monotone: bool) -> Float[Array, "m u"]:
    return jnp.cumsum(by_cell, axis=1).max(axis=1, initial=0) if monotone else by_cell.sum(axis=1)


def _of_family(model: Model, state: Any, fleet: Fleet, at: Variables, block: Block) -> Float[Array, "m u"]:
    """Cells are even in the square root of time, since a hazard can be infinite at 0."""
    first, last, _ = jnp.broadcast_arrays(jnp.sqrt(jnp.maximum(block.given, 0)), jnp.sqrt(block.until), block.counts)
    of_times = jax.vmap(model.cumulative_for(state, at.parameters.coef, block.covariates[0].T), out_axes=1)

    def cumulative(edges: np.ndarray, last: Array) -> Array:
        totals = of_times((first + (last - first) * (edges / fleet.cells).astype(first.dtype)[:, None]) ** 2)
        return totals if fleet.removed is None else jnp.where(fleet.removed[:, None, None], 0, totals)

    def shortened(span: tuple[Array, Array]) -> tuple[Array, Array]:
        """Half of each span whose second half nobody would reach, so that a far horizon wastes no cells."""
        so_far = lax.stop_gradient(cumulative(np.array([fleet.cells / 2]), span[0]) - origin).sum(axis=0)[0]
        return jnp.where(so_far > _NOBODY_LEFT, (first + span[0]) / 2, span[0]), (so_far > _NOBODY_LEFT).any()

    origin = cumulative(np.zeros(1), last)
    last = lax.while_loop(lambda span: span[1], shortened, (last, jnp.array(True)))[0]
    # Slices of one array of edges would save a third of these, but XLA runs their derivatives far slower.
    start, middle, end = (cumulative(np.arange(0, fleet.cells, 2) + step, last) for step in range(3))
    halves = _in_cells(origin, start, middle) + _in_cells(origin, middle, end)
    # Halving a cell quarters the error, so Richardson's extrapolation removes it.
    return _added(halves + (halves - _in_cells(origin, start, end)) / 3, fleet.monotone)


class _Steps(NamedTuple):
    """A curve's hazards as steps, each of which acts as a continuous hazard: every jump, after any drift before it."""

    curve: GridCurve
    sizes: Float[Array, "steps c"]
    totals: Float[Array, "steps+1 c"]
    final: Bool[Array, " g"]  # the knots that nobody survives

    @classmethod
    def of(cls, curve: GridCurve, hazards: Hazards, exposure: Array | None) -> "_Steps":
        """Any time for which effects add to the hazards is a last column."""
        jump, drift = hazards
        final = jnp.zeros((len(jump), 1), bool)
        if curve.product:  # the hazard that leaves as many alive as the jump does
            jump, final = capped(jump)
            total = jnp.where(final, 0, jump.sum(axis=1, keepdims=True))
            jump *= jnp.where(
                final, -np.log(epsilon(jump)), jnp.where(total != 0, divide(-jnp.log1p(-total), total), 1)
            )
        if drift is not None and exposure is not None:
            jump, drift = jnp.pad(jump, ((0, 0), (0, 1))), jnp.column_stack([drift, exposure])
        sizes = jump if drift is None else jnp.stack([drift, jump], axis=1).reshape(-1, jump.shape[1])
        return cls(curve, sizes, up_to(sizes), final[:, 0])

    def reached(self, times: Float[Array, " u"]) -> tuple[Int[Array, " u"], Float[Array, "c u"]]:
        """How many whole steps lie at or before each time, and the totals there."""
        place = self.curve.accumulation.locate(times)
        if len(self.sizes) == len(self.final):
            return place.passed, self.totals[place.passed].T
        drift = jnp.where(place.passed < len(self.final), place.fraction, 0) * self.sizes[2 * place.ahead].T
        return 2 * place.passed, self.totals[2 * place.passed].T + drift

    def edges(self, given: Array, until: Array, cells: int) -> tuple[Int[Array, "edges u"], Float[Array, "c edges u"]]:
        """`reached` at the edges of each unit's cells. They narrow towards the end, where steps are large."""
        (low, first), (high, last) = self.reached(given), self.reached(until)
        moves = (jnp.abs(self.sizes) > 64 * epsilon(given) * jnp.abs(self.totals[1:])).any(axis=1)  # beyond rounding
        rank = up_to(moves.astype(jnp.int32))
        after = (
            jnp.zeros_like(rank)
            .at[jnp.where(moves, rank[1:], len(rank))]
            .set(jnp.arange(1, len(rank), dtype=rank.dtype), mode="drop")
        )
        beyond, back = (rank[-1] - rank[high] + 1).astype(given.dtype), np.arange(cells, -1, -1)[:, None]
        graded = beyond * jnp.expm1(jnp.log1p((rank[high] - rank[low]) / beyond) * (back / cells).astype(given.dtype))
        ranks = rank[high] - jnp.maximum(back, jnp.round(graded)).astype(rank.dtype)
        inside, ranks = ranks > rank[low], jnp.maximum(ranks, 0)
        totals = jnp.where(inside, jax.vmap(lambda column: column[after][ranks], 1)(self.totals), first[:, None])
        return jnp.vstack([jnp.where(inside, after[ranks], low), high]), jnp.hstack([totals, last[:, None]])

    def by_period(self, passed: Array, totals: Array, starts: Array | None) -> list[Array]:
        """Those totals, held still outside each period."""
        if starts is None:
            return [totals]
        cuts, at_cuts = self.reached(starts[1:])
        until = [jnp.where(passed < cut, totals, x[:, None, None]) for cut, x in zip(cuts, at_cuts.T, strict=True)]
        return [now - before for before, now in zip([0 * totals, *until], [*until, totals], strict=True)]

    def known(self, hazards: Hazards, given: Array, until: Array) -> Bool[Array, " u"]:
        """Whether the data cover each span: to its end, or to a time in it that nobody survives."""
        ended = up_to(self.final.astype(jnp.int32))
        before, after = (ended[self.curve.accumulation.locate(times).passed] for times in (given, until))
        return self.curve.defined(hazards, until)[:, 0] & ((until <= self.curve.grid.end) | (after > before))


def _on_grid(
    model: Model, sample: Sample, state: Any, fleet: Fleet, at: Variables, block: Block
) -> tuple[Array, Array]:
    profile = Profile(block.covariates[:, :, 0], fleet.starts, block.stratum, None, fleet.removed)
    parts = model.parts_of(sample, state, profile, "incidence") if model.offers.separable else None
    curve = model.curve_of(sample, state, profile, "incidence", None).on_grid() if parts is None else parts.baseline
    hazards = curve.hazards(at)
    steps = _Steps.of(curve, hazards, parts and parts.exposure)
    passed, cumulative = steps.edges(block.given, block.until, fleet.cells)
    if parts is not None:
        risk = parts.predictors(at.parameters.coef)
        predictors = risk.coef @ (block.covariates - risk.centre[:, None]) + risk.offset[:, None]

        def own(totals: Array, predictor: Array) -> Array:
            if parts.exposure is None:
                return totals * bounded_exp(predictor)[:, None]
            return totals if hazards.drift is None else totals[:-1] + totals[-1] * predictor[:, None]

        cumulative = reduce(jnp.add, map(own, steps.by_period(passed, cumulative, fleet.starts), predictors))
    ends = cumulative[:, :1], cumulative[:, :-1], cumulative[:, 1:]
    by_cell = (
        _in_cells(*ends) if parts is None or parts.competing else jax.vmap(_in_cells)(*(x[:, None] for x in ends))[:, 0]
    )
    return _added(by_cell, fleet.monotone)[: sample.n_causes], steps.known(hazards, block.given, block.until)


def _of_block(model: Model, sample: Sample, state: Any, fleet: Fleet, at: Variables, block: Block) -> tuple[Array, Any]:
    """Each unit's chances, which are finite; and whether the data say anything of them."""
    if model.offers.family:
        return _of_family(model, state, fleet, at, block), True
    return _on_grid(model, sample, state, fleet, at, block)


def chances(model: Model, sample: Sample, solution: Solution, fleet: Fleet) -> Float[Array, "blocks m u"]:
    """Each unit's chance of each cause in its span. NaN where the data say nothing."""

    def of_block(block: Block) -> Array:
        failing, known = _of_block(
            model, sample, solution.state, fleet, Variables.fitted(sample, solution.state), block
        )
        return jnp.where(
            known & usable(solution.status), jnp.broadcast_to(failing, (len(failing), len(block.counts))), jnp.nan
        )

    return lax.map(of_block, fleet.blocks)


def expected(model: Model, sample: Sample, state: Any, fleet: Fleet) -> OfVariables:
    """The expected failures of each cause, as a result of shape (1, m). The units themselves are taken as fixed."""

    def of_block(at: Variables, block: Block) -> Array:
        return (_of_block(model, sample, state, fleet, at, block)[0] * block.counts).sum(axis=1)

    def total(at: Variables) -> Array:
        if len(fleet.blocks.stratum) == 1:
            return of_block(at, jax.tree.map(lambda stack: stack[0], fleet.blocks))[None]
        # What a derivative needs is worked out again for each block, and not kept for all.
        return lax.map(partial(jax.checkpoint(of_block), at), fleet.blocks).sum(axis=0, keepdims=True)

    def along_jacobian(at: Variables) -> Array:
        """A family's depend on a few parameters alone, so each block's derivatives are found while it is in cache."""
        fitted = Variables.fitted(sample, state)

        def with_value(coef: Array, block: Block) -> tuple[Array, Array]:
            value = of_block(replace(fitted, parameters=state.fitted._replace(coef=coef)), block)
            return value, value

        each = lax.map(partial(jax.jacrev(with_value, has_aux=True), state.fitted.coef), fleet.blocks)
        jacobian, value = (stack.sum(axis=0) for stack in each)
        return (value + jacobian @ (at.parameters.coef - state.fitted.coef))[None]

    return lambda at: along_jacobian(at) if model.offers.family and not at.refitted else total(at)
