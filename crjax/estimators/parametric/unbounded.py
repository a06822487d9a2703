"""What a fit can and cannot say when its likelihood has no maximum."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import epsilon
from crjax.estimators.parametric.chart import Chart
from crjax.estimators.parametric.families import BuiltIn
from crjax.estimators.parametric.search import Optimum, undetermined

_FAR = 12  # a parameter that has moved a log hazard this far from the start has run off
_SHARP = 100  # a Weibull shape at which nearly all failures fall within 5% of one time


class Verdict(NamedTuple):
    """Which of the reported parameters, and which of the causes, have no finite estimate."""

    infinite: Int[Array, " p"]  # the sign of a parameter that runs to infinity, or else 0
    undefined: Bool[Array, " p"]  # it has no finite estimate, whether or not it is `infinite`
    degenerate: Bool[Array, " m"]  # the cause's likelihood has no maximum, so none of its parameters has a value
    abandoned: Bool[Array, " m"]  # it is degenerate, and tends to no limit that the search could recognise


def by_parameter(optimum: Optimum, jacobian: Float[Array, "p p"], m: int) -> Verdict:
    """The verdict on each parameter, for any family. `jacobian` is that of the reported parameters in the solver's.

    A rate at z = 0 can stay finite while the one at the mean of z diverges, and the reverse.
    """
    undefined = undetermined(jacobian, optimum.flat)
    drift = jacobian @ optimum.drift
    gone = jacobian @ optimum.value
    running = jnp.abs(drift) > 1e-3 * jnp.abs(jacobian) @ jnp.abs(optimum.drift)
    running &= jnp.abs(drift) > epsilon(drift) ** 0.25 * jnp.abs(jacobian).max(axis=1)
    # Of several that run off, one may have gone so far that the solver has lost sight of it.
    far = jnp.abs(gone) > _FAR * jnp.abs(jacobian).max(axis=1)
    infinite = undefined * jnp.where(running, jnp.sign(drift), far * jnp.sign(gone))
    return Verdict(infinite.astype(jnp.int8), undefined, jnp.zeros(m, bool), jnp.zeros(m, bool))


def by_cause(
    verdict: Verdict, optimum: Optimum, family: BuiltIn, chart: Chart, expected: Float[Array, " m"], inspected: Array
) -> Verdict:
    """The verdict on whole causes, if they share no parameter.

    `expected` is each cause's fitted failures, as a fraction of all that were seen. A cause that never occurs has a
    rate of 0, and no other estimate. One whose shape runs off has no finite estimate at all.
    """
    k, m = len(chart.typical.covariates), len(expected)
    levels, shapes = family.indices(k)
    cause = family.cause_of_each(k)
    level = levels[:, -1]
    has_shape = np.isin(np.arange(m), list(shapes))
    shape = np.array([shapes.get(j, level[j]) for j in range(m)])
    held = optimum.held[level]
    absent = (held | verdict.undefined[level]) & (expected < epsilon(expected) ** 0.6)
    moved = (chart.scale * optimum.value)[shape]
    is_slope = np.array([law.shape == "slope" for law in family.laws])
    sharp = has_shape & (jnp.abs(moved) > jnp.where(is_slope, _SHARP, np.log(_SHARP)))
    # Between inspections, where one sharp hazard is held decides where another ends up.
    degenerate = ~absent & (held | (has_shape & verdict.undefined[shape]) | (sharp & held.any() & inspected))

    of_shape = degenerate * jnp.where(sharp, jnp.sign(moved), ~held * verdict.infinite[shape])
    of_level = absent * np.array([1 if law.accelerated else -1 for law in family.laws])
    signs = jnp.zeros_like(verdict.infinite).at[shape].set(of_shape.astype(jnp.int8))
    signs = signs.at[level].add(of_level.astype(jnp.int8))
    whole = (absent | degenerate)[cause]
    return Verdict(
        jnp.where(whole, signs, verdict.infinite), verdict.undefined | whole, degenerate, degenerate & held & ~sharp
    )
