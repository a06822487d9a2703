"""The hazards of a population. They are not the mean of its subjects' hazards, as the frailest fail first.

A population's hazard at t is the mean over those who survive to t. Here it is found exactly at some knots, as the
increments that give back the mean of the subjects' incidences and survival. Pooling pools gives the same as pooling all
their subjects, so any number of subjects can be added up a block at a time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from crjax.core.arrays import cumulate, divide, epsilon
from crjax.core.curves.accumulation import Hazards, capped, failing_share

_NOBODY = -1e30  # stands for log 0, and is finite so that differences of logarithms are finite too


class Pool(NamedTuple):
    """Some subjects, or pools of them, along the last axis."""

    hazards: Hazards  # (g, m, subjects), with a drift
    log_mass: Float[Array, " subjects"]


def log_mass(mass: Array) -> Array:
    """The logarithm, with finite derivatives where there is no mass."""
    return jnp.where(mass > 0, jnp.log(jnp.where(mass > 0, mass, 1)), _NOBODY)


def shares_alive(log_alive: Float[Array, "... subjects"]) -> Float[Array, "... subjects"]:
    """Each subject's share of the survivors, or 0 if there are none."""
    return jnp.where(log_alive > _NOBODY / 2, jax.nn.softmax(log_alive, axis=-1), 0)


def _continuous(increments: Float[Array, "g m subjects"], log_alive: Float[Array, "g 1 subjects"]) -> Array:
    """Pool increments of continuous hazards, under which a subject survives a knot with the chance exp(−total).

    `log_alive` is the log of each subject's surviving mass before the knot.
    """
    total = increments.sum(axis=1, keepdims=True)
    shares = shares_alive(log_alive)
    failing = (shares * increments * failing_share(total)).sum(axis=2, keepdims=True)
    chance = failing.sum(axis=1, keepdims=True)
    # The pooled total hazard is −log(1 − chance). Near 0 its series is used. When most fail it loses its digits, so
    # there it is taken from the surviving masses instead.
    small = jnp.abs(chance) < epsilon(chance) ** 0.25
    most_fail = chance > 0.5
    before, after = (jax.nn.logsumexp(x, axis=2, keepdims=True) for x in (log_alive, log_alive - total))
    pooled_total = jnp.where(most_fail, before - after, -jnp.log1p(-jnp.where(most_fail, 0, chance)))
    return failing * jnp.where(
        small, 1 + chance * (1 / 2 + chance * (1 / 3 + chance / 4)), divide(pooled_total, chance, ~small)
    )


def pooled(subjects: Pool, product: bool) -> Pool:
    """Pool subjects into one. `product` says whether a jump ΔΛ multiplies survival by 1 − ΔΛ, or by exp(−ΔΛ)."""
    jump, drift = (jnp.where(subjects.log_mass > _NOBODY / 2, part, 0) for part in subjects.hazards)  # type: ignore[arg-type]
    total_drift, total_jump = drift.sum(axis=1, keepdims=True), jump.sum(axis=1, keepdims=True)
    if product:
        final = capped(jump)[1]
        total_jump = jnp.where(final, -_NOBODY, -jnp.log1p(-jnp.where(final, 0, total_jump)))
    cumulative = cumulate(total_drift + total_jump)
    # Each subject's log surviving mass, before each knot's drift, and then between that drift and the jump.
    before = subjects.log_mass - jnp.concatenate([jnp.zeros_like(cumulative[:1]), cumulative[:-1]])
    between = before - total_drift
    jump = (shares_alive(between) * jump).sum(axis=2, keepdims=True) if product else _continuous(jump, between)
    return Pool(Hazards(jump, _continuous(drift, before)), jax.nn.logsumexp(subjects.log_mass, keepdims=True))


def in_blocks(block: Callable[[Array], Pool], count: int, product: bool) -> Pool:
    """The pool of `block(i)` for i below `count`. A derivative recomputes each block, and keeps only the pools."""

    @jax.checkpoint
    def add(so_far: Pool, index: Array) -> tuple[Pool, None]:
        return pooled(jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), so_far, block(index)), product), None

    shapes = jax.eval_shape(block, jnp.array(0))
    empty = jax.tree.map(lambda like: jnp.zeros((*like.shape[:-1], 1), like.dtype), shapes)
    return lax.scan(add, empty._replace(log_mass=empty.log_mass + _NOBODY), jnp.arange(count))[0]
