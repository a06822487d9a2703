"""The delete-one jackknife of any function of the case weights.

Its variance is Σ (θ̂ − θ̂₍₋ᵤ₎)² over the independent units. A unit that matters little, or whose refit diverges,
keeps its derivative in place of that difference. A refit starts from the whole fit's optima and Hessians, working
models included, so it takes a few gradients.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import divide, epsilon, pytree, static
from crjax.core.sample import Sample, head_counts
from crjax.core.solver import invert_symmetric, solving_again
from crjax.core.variance import OfWeights, copies, spread, unit_sums, units, weight_jacobian

EVERY_UNIT = 1000  # up to this many are all refitted, if as many refits are allowed

_MATTERS = 0.005  # the least leverage for which a unit of a larger sample is refitted
_TIED = 1e-5  # leverages that differ by less than this fraction are alike
_MOST_STEPS = 40


@pytree
class Deletions:
    """The units to refit without, most important first."""

    rows: Int[Array, " slots"]  # one of each unit's rows
    count: Int[Array, ""]  # how many of the slots are in use
    exact: bool = static(True)  # or else refits stop at about three digits, and cannot be differentiated


def heads_at_risk(sample: Sample) -> Float[Array, " points"]:
    """How many are at risk at each point, whatever their sampling weights."""
    return sample.timeline.at_risk(head_counts(sample))


def choose(
    sample: Sample, slopes: Float[Array, "p n"] | None, most: int, needed: Any, *, exact: bool, jointly: bool = False
) -> Deletions:
    """The units of greatest leverage: their largest share of a parameter's variance, or else of a curve's.

    Where parameters depend on an origin, as intercepts do, the share is of all of them `jointly`. A row with a
    count is as many units, and ties are taken whole or not at all, so it does not matter how the data are written.
    """
    sample, slopes = lax.stop_gradient((sample, slopes))
    n, heads, unit, several = len(sample.time), head_counts(sample), units(sample), copies(sample)
    row = jnp.where(heads > 0, jnp.arange(n), -1)
    row = row if unit is None else jax.ops.segment_max(row, unit, n)
    sizes = (row >= 0) * (1 if several is None else several[jnp.maximum(row, 0)])
    if slopes is None:
        known = heads @ (sample.candidates & sample.known[:, None])
        rarity = jnp.where(sample.candidates, 1 / (1 + known), 0).max(axis=1)
        leverage = (heads > 0) * jnp.maximum(rarity, divide(1, heads_at_risk(sample)[sample.timeline.exit]))
        leverage = leverage if unit is None else jax.ops.segment_max(leverage, unit, n)
    else:
        sums = unit_sums(jnp.where(jnp.isfinite(slopes), slopes, 0), sample)
        if jointly:
            leverage = ((invert_symmetric(sums @ sums.T).matrix @ sums) * sums).sum(axis=0)
        else:
            leverage = divide(sums**2, (sums**2).sum(axis=1, keepdims=True)).max(axis=0)
        leverage = divide(leverage, sizes.astype(leverage.dtype))
    leverage, places = lax.top_k(jnp.where(row >= 0, leverage, -1).astype(jnp.float32), min(most + 1, n))
    left_out = jnp.where(jnp.cumsum(sizes[places]) > most, leverage, 0).max()
    chosen = jnp.where(sizes.sum() <= most, leverage >= 0, (leverage >= _MATTERS) & (leverage > left_out * (1 + _TIED)))
    return Deletions(jnp.maximum(row[places[:most]], 0), needed * chosen.sum(), exact)


def _reminimise(
    tolerance: float, objective: Callable[[Array], Array], start: Array, inverse: Array, settles: bool
) -> Array:
    """BFGS from a nearby optimum. A block whose steps do not shrink is running to infinity, and gives NaN."""
    shape, eps = start.shape, epsilon(start)
    start = start.reshape(-1, shape[-1])
    inverse = jnp.broadcast_to(inverse, (len(start), shape[-1], shape[-1]))
    scale = jnp.sqrt(jnp.abs(jnp.diagonal(inverse, axis1=1, axis2=2)))

    def times(matrix: Array, vector: Array) -> Array:
        return (matrix * vector[:, None]).sum(axis=2)

    def iterate(state: dict[str, Array]) -> dict[str, Array]:
        move = -state["length"] * state["step"]
        value, gradient = jax.value_and_grad(lambda x: objective(x.reshape(shape)))(state["x"] + move)
        change = gradient - state["gradient"]
        curvature, pulled = (move * change).sum(axis=1, keepdims=True), times(state["inverse"], change)
        along = divide(move, curvature, curvature > 1e-8 * (change * pulled).sum(axis=1, keepdims=True))
        half = along[:, :, None] * (move + along * (change * pulled).sum(axis=1, keepdims=True) - 2 * pulled)[:, None]
        updated = state["inverse"] + (half + half.mT) / 2
        step = times(updated, gradient)
        decrement, rounding = (step * gradient).sum(), eps * (jnp.abs(value) + settles)
        goal = jnp.where(state["steps"] == 0, jnp.maximum(tolerance * decrement, rounding), state["goal"])
        forward = {"x": state["x"] + move, "value": value, "gradient": gradient, "inverse": updated, "step": step}
        forward |= {"length": jnp.ones_like(value), "goal": goal, "done": decrement <= goal}
        downhill = jnp.isfinite(value + decrement) & (value <= state["value"] + 256 * rounding)
        back = state | {"length": state["length"] / 4, "done": state["steps"] == 0}
        return {name: jnp.where(downhill, new, back[name]) for name, new in forward.items()} | {
            "steps": state["steps"] + 1
        }

    zero, none = jnp.zeros((), start.dtype), jnp.zeros_like(start)
    first = {"x": start, "value": zero + jnp.inf, "gradient": none, "inverse": inverse, "step": none, "goal": zero}
    first |= {"length": zero, "done": jnp.array(False), "steps": jnp.int32(0)}
    last = lax.while_loop(lambda state: ~state["done"] & (state["steps"] < _MOST_STEPS), iterate, first)
    found = last["x"] - last["done"] * last["step"]
    if not settles:
        to_go, gone = (divide(values, scale) ** 2 for values in (last["step"], found - start))
        running = (last["steps"] > 6) & (to_go.sum(axis=1, keepdims=True) > 1e-4 * gone.sum())
        found = jnp.where(running | ~jnp.isfinite(last["value"]), jnp.nan, found)
    return found.reshape(shape)


def _members(sample: Sample, row: Array) -> Bool[Array, " n"]:
    unit = units(sample)
    return jnp.arange(len(sample.time)) == row if unit is None else unit == unit[row]


def _over_deletions(
    function: OfWeights, sample: Sample, deletions: Deletions, add: Callable[..., Any], total: Any
) -> Any:
    """Fold `add(total, slot, members, difference)` over the deletions. A difference is on the scale of `unit_sums`."""
    whole, several, eps = function(sample.weights), copies(sample), epsilon(sample.weights)

    def one(slot: Array, total: Any) -> Any:
        members = _members(sample, deletions.rows[slot])
        count = 1 if several is None else several[deletions.rows[slot]]
        with solving_again(partial(_reminimise, eps**0.8 if deletions.exact else 1e-6)):
            without = function(jnp.where(members, sample.weights * (1 - 1 / count), sample.weights))
        return add(total, slot, members, (whole - without) * count**0.5)

    if not deletions.exact:  # under vmap too, this stops once no slot is in use
        return lax.fori_loop(0, deletions.count, one, total)

    def if_used(slot: Array, total: Any) -> Any:
        return lax.cond(slot < deletions.count, one, lambda _, same: same, slot, total)

    return lax.fori_loop(0, len(deletions.rows), if_used, total)


def jackknifed(
    function: OfWeights, slopes: Float[Array, "p n"], sample: Sample, deletions: Deletions
) -> Float[Array, "p n"]:
    """The derivatives of `function`, changed so that their robust covariance is the jackknife's."""
    scale = spread(sample)

    def add(found: Array, slot: Array, _: Array, difference: Array) -> Array:
        return found.at[slot].set(difference)

    unknown = jnp.full((len(deletions.rows), len(slopes)), jnp.nan, slopes.dtype)
    differences = _over_deletions(function, sample, deletions, add, unknown).T
    unit, found = units(sample), jnp.isfinite(differences)
    linear = unit_sums(slopes, sample)[:, deletions.rows if unit is None else unit[deletions.rows]]
    excess = jnp.where(found, differences, linear) - linear
    return slopes.at[:, deletions.rows].add(divide(excess, scale[deletions.rows]))


def with_slopes(statistics: OfWeights, sample: Sample, deletions: Deletions | None) -> tuple[Array, Array]:
    """Their values, and what `robust_covariance` takes for the sandwich or, with `deletions`, for the jackknife."""

    def flat(weights: Array) -> Array:
        return statistics(weights).ravel()

    values, slopes = statistics(sample.weights), weight_jacobian(flat, sample)
    slopes = slopes if deletions is None else jackknifed(flat, slopes, sample, deletions)
    return values, slopes.reshape(*values.shape, -1)


def with_excess(values: Float[Array, " p"], excess: Array | None, sample: Sample, weights: Array) -> Array:
    """Coefficients whose derivatives have the `excess` of `jackknifed` slopes, for all that is made from them."""
    return values if excess is None else values + excess @ (weights - lax.stop_gradient(sample.weights))


def excess_variance(function: OfWeights, sample: Sample, deletions: Deletions) -> Array:
    """What the jackknife adds to the robust variance of each output, without ever holding their derivatives."""
    whole, push_forward = jax.linearize(function, sample.weights)

    def add(total: Array, _: Array, members: Array, difference: Array) -> Array:
        linear = push_forward(jnp.where(members, spread(sample), 0))
        return total + jnp.where(jnp.isfinite(difference), difference, linear) ** 2 - linear**2

    return _over_deletions(function, sample, deletions, add, jnp.zeros_like(whole))
