"""The delete-one jackknife.

Its variance is Σ (θ̂ − θ̂₍₋ᵤ₎)² over the independent units. A unit that matters little, or whose refit diverges,
keeps its derivative in place of that difference. A refit starts from the whole fit's optima and Hessians, working
models included, so it takes a few gradients. A fit makes its refits once, and any result is evaluated at them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from crjax.core.arrays import along_rows, divide, epsilon, pytree, static
from crjax.core.numerics.blocks import by_blocks
from crjax.core.numerics.solver import invert_symmetric, quasi_newton, solving_again
from crjax.core.numerics.sorting import namespace
from crjax.core.sample import Sample, first_known, known_to_be, unweighted_counts
from crjax.core.variance import Pools, copies, unit_sums, units, weight_sd

T = TypeVar("T")

EVERY_UNIT = 1000  # the most refits of `variance="jackknife"`; a sample with no more units has all of them refitted

_MATTERS = 0.005  # the least leverage for which a unit is refitted, if there are too many to refit all
_TIED = 1e-5  # leverages that differ by less than this fraction count as tied


@pytree
class Deletions:
    """The units to refit without, most important first. There is a fixed number of slots, not all of them in use."""

    rows: Int[Array, " slots"]  # one of each unit's rows
    count: Int[Array, ""]  # how many of the slots are in use
    exact: bool = static(True)  # if not, refits stop at about three digits, and cannot be differentiated

    def units(self, sample: Sample) -> Int[Array, " slots"]:
        """The deleted units' indices in the result of `unit_sums`."""
        return self.rows if (unit := units(sample)) is None else unit[self.rows]

    def pools(self, sample: Sample) -> Pools:
        """`Pools` that each hold one deleted unit, so that their sums pick out those units' influence."""
        n = len(sample.time)
        slots = jnp.arange(len(self.rows))
        used = jnp.where(slots < self.count, self.units(sample), n)
        return Pools(jnp.full(n, len(slots)).at[used].set(slots, mode="drop"), jnp.ones_like(sample.time), len(slots))

    def differences(self, sample: Sample, full_sample: Any, refitted: Any) -> Any:
        """θ̂ − θ̂₍₋ᵤ₎ for each deleted unit u, on the scale of `unit_sums`.

        `full_sample` is θ̂, and `refitted` stacks the θ̂₍₋ᵤ₎. A row that stands for several units counts that many
        times in the sum of squares.
        """
        n_copies = copies(sample)
        change = full_sample - refitted
        if n_copies is None:
            return change
        return change * along_rows(namespace(n_copies, self.rows).asarray(n_copies)[self.rows] ** 0.5, change)


def number_at_risk(sample: Sample) -> Float[Array, " points"]:
    """How many are at risk at each point, with their counts but without their sampling weights."""
    return sample.timeline.at_risk(unweighted_counts(sample))


def choose(
    sample: Sample, influence: Float[Array, "p n"], most: int, needed: Any, *, exact: bool, jointly: bool
) -> Deletions:
    """Choose at most `most` units to delete: those of greatest leverage, and none unless the jackknife is `needed`.

    A unit's leverage is its largest share of any one parameter's variance. Where parameters depend on an origin, as
    intercepts do, it is the share of all of them `jointly`. A row with a count is as many units, and ties are taken
    whole or not at all, so it does not matter how the data are written.
    """
    sample, influence = lax.stop_gradient((sample, influence))
    n = len(sample.time)
    row_counts = unweighted_counts(sample)
    unit = units(sample)
    n_copies = copies(sample)
    row_of_unit = jnp.where(row_counts > 0, jnp.arange(n), -1)
    row_of_unit = row_of_unit if unit is None else jax.ops.segment_max(row_of_unit, unit, n)
    units_per_entry = (row_of_unit >= 0) * (1 if n_copies is None else n_copies[jnp.maximum(row_of_unit, 0)])
    if not len(influence):
        # Without coefficients, leverage is a unit's share of its cause's known failures, or of its last risk set.
        candidates = jnp.where(first_known(sample)[:, None], known_to_be(sample), sample.candidates)
        n_known = row_counts @ (candidates & first_known(sample)[:, None])
        rarity = jnp.where(candidates, 1 / (1 + n_known), 0).max(axis=1)
        leverage = (row_counts > 0) * jnp.maximum(rarity, divide(1, number_at_risk(sample)[sample.timeline.exit]))
        leverage = leverage if unit is None else jax.ops.segment_max(leverage, unit, n)
    else:
        sums = unit_sums(jnp.where(jnp.isfinite(influence), influence, 0), sample)
        if jointly:
            leverage = ((invert_symmetric(sums @ sums.T).matrix @ sums) * sums).sum(axis=0)
        else:
            leverage = divide(sums**2, (sums**2).sum(axis=1, keepdims=True)).max(axis=0)
        leverage = divide(leverage, units_per_entry.astype(leverage.dtype))
    leverage, ranked = lax.top_k(jnp.where(row_of_unit >= 0, leverage, -1).astype(jnp.float32), min(most + 1, n))
    # Find the largest leverage for which there is no room, so that the units tied with it are left out too.
    largest_left_out = jnp.where(jnp.cumsum(units_per_entry[ranked]) > most, leverage, 0).max()
    chosen = jnp.where(
        units_per_entry.sum() <= most,
        leverage >= 0,
        (leverage >= _MATTERS) & (leverage > largest_left_out * (1 + _TIED)),
    )
    return Deletions(jnp.maximum(row_of_unit[ranked[:most]], 0), needed * chosen.sum(), exact)


def without_each(function: Callable[[Array, Array], T], like: T, sample: Sample, deletions: Deletions) -> T:
    """`function(slot, weights)` with each unit deleted in turn, stacked. Each call gives a tree shaped as `like` is.

    Slots that are not in use hold NaN. Any optimum that the function takes from `implicit` is found again.
    """
    unit = units(sample)
    n_copies = copies(sample)
    # The tolerance is on the Newton decrement, which is a squared error, so 1e-6 gives about three digits.
    tolerance = epsilon(sample.weights) ** 0.8 if deletions.exact else 1e-6
    slots = len(deletions.rows)

    def refit(slot: Array) -> T:
        row = deletions.rows[slot]
        members = jnp.arange(len(sample.time)) == row if unit is None else unit == unit[row]
        remaining = 0 if n_copies is None else 1 - 1 / n_copies[row]
        with solving_again(partial(quasi_newton, tolerance)):
            return function(slot, jnp.where(members, sample.weights * remaining, sample.weights))

    def work(size: int) -> T:
        def block(number: Array, results: T) -> T:
            if size == 1:
                return jax.tree.map(lambda stack, value: stack.at[number].set(value), results, refit(number))
            # A slot that is not in use repeats the last that is, and its value is dropped.
            block_slots = number * size + jnp.arange(size)
            values = jax.vmap(refit)(jnp.minimum(block_slots, deletions.count - 1))
            block_slots = block_slots + slots * (block_slots >= deletions.count)
            return jax.tree.map(lambda stack, value: stack.at[block_slots].set(value, mode="drop"), results, values)

        def if_used(number: Array, results: T) -> T:
            return lax.cond(number * size < deletions.count, block, lambda _, same: same, number, results)

        blank = jax.tree.map(lambda x: jnp.full((slots, *jnp.shape(x)), jnp.nan).astype(jnp.result_type(x)), like)
        if not deletions.exact:  # this loop stops after the slots in use, even under vmap, but has no derivative
            return lax.fori_loop(0, -(-deletions.count // size), block, blank)
        return lax.fori_loop(0, -(-slots // size), if_used, blank)

    return by_blocks(work, slots, cost=len(sample.timeline.time) * sample.n_causes, on_cpu=1)


def jackknifed(
    influence: Float[Array, "p n"], differences: Float[Array, "slots p"], sample: Sample, deletions: Deletions
) -> Float[Array, "p n"]:
    """The influence with the deleted units' `differences` in place, so that its sandwich is the jackknife covariance.

    A unit whose difference is not finite keeps its influence.
    """
    linear = unit_sums(influence, sample)[:, deletions.units(sample)]
    excess = jnp.where(jnp.isfinite(differences.T), differences.T, linear) - linear
    return influence.at[:, deletions.rows].add(divide(excess, weight_sd(sample)[deletions.rows]))
