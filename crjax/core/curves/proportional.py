"""Curves of many profiles whose hazards are multiples of one baseline.

`GridCurve` holds every knot of every profile, several times over. This walks along the failures once with all the
profiles' states in hand, which is some twenty times quicker, and is tested against it.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from crjax.core.arrays import bounded_exp, cumulate, divide
from crjax.core.curves.accumulation import failing_share
from crjax.core.curves.stages import Wanted
from crjax.core.estimates import usable
from crjax.core.model import Model, RelativeRisk, Solution
from crjax.core.sample import Sample

_State = tuple[Array, list[Array], list[Array]]  # survival, and each column as it is and as it is shown


def baseline(
    model: Model, sample: Sample, solution: Solution, wanted: Wanted
) -> tuple[Float[Array, "g m"], Int[Array, " t"], Array, RelativeRisk]:
    """The baseline's jumps, moved to the front; how many lie by each time; where curves are defined; and the risks."""
    curve, predictors, *_ = model.parts_of(sample, solution.state, wanted.profile, wanted.kind)
    hazards, risk = curve.hazards(curve.fitted), predictors(curve.fitted.parameters.coef)
    jumps = (hazards.jump != 0).any(axis=1)
    count = cumulate(jumps.astype(jnp.int32))
    packed = jnp.zeros_like(hazards.jump).at[jnp.where(jumps, count - 1, len(count))].set(hazards.jump, mode="drop")
    passed = jnp.append(0, count)[jnp.searchsorted(curve.grid.time, wanted.times, side="right")]
    return packed, passed, curve.defined(hazards, wanted.times) & usable(solution.status), risk


def walk(
    wanted: Wanted, jumps: Float[Array, "g m"], passed: Int[Array, " t"], risk: RelativeRisk
) -> Float[Array, "profiles t c"]:
    """The curves once each number of jumps, which must not fall, has gone by. Each row of the profile is one."""
    relative, probabilities = list(risk.of(wanted.profile.covariates).T), wanted.kind in ("incidence", "survival")

    def step(index: Array, state: _State) -> _State:
        survival, rising, shown = state
        increments = [jumps[index, cause] * each for cause, each in enumerate(relative)]
        if probabilities:
            total = sum(increments[1:], increments[0])
            failing = survival * failing_share(total)
            survival -= failing * total
            increments = [failing * each for each in ([total] if wanted.kind == "survival" else increments)]
        rising = [before + each for before, each in zip(rising, increments, strict=True)]
        if not wanted.monotone:
            return survival, rising, rising
        rises = [jnp.maximum(value - peak, 0) for value, peak in zip(rising, shown, strict=True)]
        room = jnp.clip(divide(1 - sum(shown), sum(rises[1:], rises[0])), 0, 1) if probabilities else 1
        return survival, rising, [peak + room * rise for peak, rise in zip(shown, rises, strict=True)]

    def advance(state: _State, span: Array) -> tuple[_State, Array]:
        state = lax.fori_loop(span[0], span[1], step, state)
        return state, jnp.stack(state[2], axis=1)

    zeros = [jnp.zeros_like(relative[0])] * (1 if wanted.kind == "survival" else len(relative))
    spans = jnp.stack([jnp.append(0, passed[:-1]), passed], axis=1)
    values = lax.scan(advance, (zeros[0] + 1, zeros, zeros), spans)[1].swapaxes(0, 1)
    return {"survival": 1 - values, "net_survival": bounded_exp(-values)}.get(wanted.kind, values)
