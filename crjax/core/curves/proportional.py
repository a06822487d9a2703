"""Curves of many profiles whose hazards are multiples of one baseline.

A `GridCurve` for each profile would hold every knot of every profile, several times over. `walk` goes along the
failures once with all the profiles' states in hand, which is some twenty times quicker, and is tested against
`GridCurve`.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from crjax.core.arrays import bounded_exp, cumulate, divide
from crjax.core.curves.accumulation import failing_share
from crjax.core.curves.stages import CurveResult
from crjax.core.estimates import usable
from crjax.core.model import Model, RelativeRisk, Solution
from crjax.core.sample import Sample

_State = tuple[Array, list[Array], list[Array]]  # survival; each raw column; and each column made monotone


def baseline(
    model: Model, sample: Sample, solution: Solution, wanted: CurveResult
) -> tuple[Float[Array, "g m"], Int[Array, " t"], Array, RelativeRisk]:
    """What `walk` needs from one stratum of a fit.

    Returns the baseline's non-zero jumps, moved to the front of their array; how many of them lie at or before each
    time; where curves are defined; and the relative risks.
    """
    curve, predictors, *_ = model.separable_of(sample, solution.state, wanted.profile, wanted.kind)
    hazards = curve.hazards(curve.fitted)
    risk = predictors(curve.fitted.parameters.coef)
    has_jump = (hazards.jump != 0).any(axis=1)
    n_jumps = cumulate(has_jump.astype(jnp.int32))
    packed = (
        jnp.zeros_like(hazards.jump).at[jnp.where(has_jump, n_jumps - 1, len(n_jumps))].set(hazards.jump, mode="drop")
    )
    passed = jnp.append(0, n_jumps)[jnp.searchsorted(curve.grid.time, wanted.times, side="right")]
    return packed, passed, curve.defined(hazards, wanted.times) & usable(solution.status), risk


def walk(
    wanted: CurveResult, jumps: Float[Array, "g m"], passed: Int[Array, " t"], risk: RelativeRisk
) -> Float[Array, "profiles t c"]:
    """The curves after each number of jumps in `passed`, which must be in increasing order.

    Each row of `wanted.profile.covariates` is a profile of its own here, and not a period.
    """
    relative = list(risk.of(wanted.profile.covariates).T)
    probabilities = wanted.kind in ("incidence", "survival")

    def step(index: Array, state: _State) -> _State:
        survival, rising, monotone = state
        increments = [jumps[index, cause] * part for cause, part in enumerate(relative)]
        if probabilities:
            total = sum(increments[1:], increments[0])
            failing = survival * failing_share(total)
            survival -= failing * total
            increments = [failing * part for part in ([total] if wanted.kind == "survival" else increments)]
        rising = [before + part for before, part in zip(rising, increments, strict=True)]
        if not wanted.monotone:
            return survival, rising, rising
        # Each column is its running maximum, with the rises scaled down so that probabilities never add up past 1.
        rises = [jnp.maximum(value - peak, 0) for value, peak in zip(rising, monotone, strict=True)]
        room = jnp.clip(divide(1 - sum(monotone), sum(rises[1:], rises[0])), 0, 1) if probabilities else 1
        return survival, rising, [peak + room * rise for peak, rise in zip(monotone, rises, strict=True)]

    def advance(state: _State, span: Array) -> tuple[_State, Array]:
        state = lax.fori_loop(span[0], span[1], step, state)
        return state, jnp.stack(state[2], axis=1)

    zeros = [jnp.zeros_like(relative[0])] * (1 if wanted.kind == "survival" else len(relative))
    spans = jnp.stack([jnp.append(0, passed[:-1]), passed], axis=1)
    values = lax.scan(advance, (zeros[0] + 1, zeros, zeros), spans)[1].swapaxes(0, 1)
    return {"survival": 1 - values, "net_survival": bounded_exp(-values)}.get(wanted.kind, values)
