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
from crjax.core.blocks import by_blocks
from crjax.core.sample import Sample, first_known, head_counts, known_to_be
from crjax.core.solver import invert_symmetric, quasi_newton, solving_again
from crjax.core.sorting import namespace
from crjax.core.variance import Pools, copies, spread, unit_sums, units

T = TypeVar("T")

EVERY_UNIT = 1000  # up to this many are all refitted, if as many refits are allowed

_MATTERS = 0.005  # the least leverage for which a unit of a larger sample is refitted
_TIED = 1e-5  # leverages that differ by less than this fraction are alike


@pytree
class Deletions:
    """The units to refit without, most important first."""

    rows: Int[Array, " slots"]  # one of each unit's rows
    count: Int[Array, ""]  # how many of the slots are in use
    exact: bool = static(True)  # or else refits stop at about three digits, and cannot be differentiated

    def units(self, sample: Sample) -> Int[Array, " slots"]:
        """Their places in `unit_sums`."""
        return self.rows if (unit := units(sample)) is None else unit[self.rows]

    def pools(self, sample: Sample) -> Pools:
        """Each of them in a pool of its own."""
        n, slots = len(sample.time), jnp.arange(len(self.rows))
        used = jnp.where(slots < self.count, self.units(sample), n)
        return Pools(jnp.full(n, len(slots)).at[used].set(slots, mode="drop"), jnp.ones_like(sample.time), len(slots))

    def differences(self, sample: Sample, whole: Any, without: Any) -> Any:
        """θ̂ − θ̂₍₋ᵤ₎, on the scale of `unit_sums`, from a value and those `without_each`."""
        several, change = copies(sample), whole - without
        if several is None:
            return change
        return change * along_rows(namespace(several, self.rows).asarray(several)[self.rows] ** 0.5, change)


def heads_at_risk(sample: Sample) -> Float[Array, " points"]:
    """How many are at risk at each point, whatever their sampling weights."""
    return sample.timeline.at_risk(head_counts(sample))


def choose(
    sample: Sample, influence: Float[Array, "p n"], most: int, needed: Any, *, exact: bool, jointly: bool
) -> Deletions:
    """The units of greatest leverage: their largest share of a parameter's variance, or else of a curve's.

    Where parameters depend on an origin, as intercepts do, the share is of all of them `jointly`. A row with a
    count is as many units, and ties are taken whole or not at all, so it does not matter how the data are written.
    """
    sample, influence = lax.stop_gradient((sample, influence))
    n, heads, unit, several = len(sample.time), head_counts(sample), units(sample), copies(sample)
    row = jnp.where(heads > 0, jnp.arange(n), -1)
    row = row if unit is None else jax.ops.segment_max(row, unit, n)
    sizes = (row >= 0) * (1 if several is None else several[jnp.maximum(row, 0)])
    if not len(influence):
        candidates = jnp.where(first_known(sample)[:, None], known_to_be(sample), sample.candidates)
        known = heads @ (candidates & first_known(sample)[:, None])
        rarity = jnp.where(candidates, 1 / (1 + known), 0).max(axis=1)
        leverage = (heads > 0) * jnp.maximum(rarity, divide(1, heads_at_risk(sample)[sample.timeline.exit]))
        leverage = leverage if unit is None else jax.ops.segment_max(leverage, unit, n)
    else:
        sums = unit_sums(jnp.where(jnp.isfinite(influence), influence, 0), sample)
        if jointly:
            leverage = ((invert_symmetric(sums @ sums.T).matrix @ sums) * sums).sum(axis=0)
        else:
            leverage = divide(sums**2, (sums**2).sum(axis=1, keepdims=True)).max(axis=0)
        leverage = divide(leverage, sizes.astype(leverage.dtype))
    leverage, places = lax.top_k(jnp.where(row >= 0, leverage, -1).astype(jnp.float32), min(most + 1, n))
    left_out = jnp.where(jnp.cumsum(sizes[places]) > most, leverage, 0).max()
    chosen = jnp.where(sizes.sum() <= most, leverage >= 0, (leverage >= _MATTERS) & (leverage > left_out * (1 + _TIED)))
    return Deletions(jnp.maximum(row[places[:most]], 0), needed * chosen.sum(), exact)


def without_each(function: Callable[[Array, Array], T], like: T, sample: Sample, deletions: Deletions) -> T:
    """`function(slot, weights)` with each unit deleted in turn, stacked, where it gives a tree `like` this one.

    Slots that are not in use hold NaN. Any optimum that the function takes from `implicit` is found again.
    """
    unit, several = units(sample), copies(sample)
    tolerance = epsilon(sample.weights) ** 0.8 if deletions.exact else 1e-6
    slots = len(deletions.rows)

    def one(slot: Array) -> T:
        row = deletions.rows[slot]
        members = jnp.arange(len(sample.time)) == row if unit is None else unit == unit[row]
        kept = 0 if several is None else 1 - 1 / several[row]
        with solving_again(partial(quasi_newton, tolerance)):
            return function(slot, jnp.where(members, sample.weights * kept, sample.weights))

    def work(size: int) -> T:
        def block(number: Array, found: T) -> T:
            if size == 1:
                return jax.tree.map(lambda stack, value: stack.at[number].set(value), found, one(number))
            # A slot that is not in use repeats the last that is, and its value is dropped.
            own = number * size + jnp.arange(size)
            values, own = jax.vmap(one)(jnp.minimum(own, deletions.count - 1)), own + slots * (own >= deletions.count)
            return jax.tree.map(lambda stack, value: stack.at[own].set(value, mode="drop"), found, values)

        def if_used(number: Array, found: T) -> T:
            return lax.cond(number * size < deletions.count, block, lambda _, same: same, number, found)

        unknown = jax.tree.map(lambda x: jnp.full((slots, *jnp.shape(x)), jnp.nan).astype(jnp.result_type(x)), like)
        if not deletions.exact:  # under vmap too, this stops once no slot is in use
            return lax.fori_loop(0, -(-deletions.count // size), block, unknown)
        return lax.fori_loop(0, -(-slots // size), if_used, unknown)

    return by_blocks(work, slots, cost=len(sample.timeline.time) * sample.n_causes, on_cpu=1)


def jackknifed(
    influence: Float[Array, "p n"], differences: Float[Array, "slots p"], sample: Sample, deletions: Deletions
) -> Float[Array, "p n"]:
    """An influence with those differences in place, so that its robust covariance is the jackknife's."""
    linear = unit_sums(influence, sample)[:, deletions.units(sample)]
    excess = jnp.where(jnp.isfinite(differences.T), differences.T, linear) - linear
    return influence.at[:, deletions.rows].add(divide(excess, spread(sample)[deletions.rows]))
