"""The search for a likelihood's maximum, and for the directions in which it has none.

Most fits end after one round of Newton's method. The others go on, through whichever of these stages they need:

1. L-BFGS, and Newton's method again, if the first round stalled or stopped at a saddle.
2. Newton's method in other `Coordinates`, in which a shape that runs to infinity does so along a straight line.
   Each time that it stalls, the cause that has gone furthest is held where it is, so that the rest can converge.
3. Two probes, if the solver was still moving when the likelihood had stopped rising. A probe is a few more steps with
   a small ridge added to the Hessian. The second starts where the first ended, and has a smaller ridge. Whatever the
   data determine has the same variance in both, and all else a far larger one in the second. That test does not depend
   on the parameters' units, or on how fast they run off.
4. One more inversion of the Hessian, with a larger ridge on the undetermined parameters. Without it their variances
   are so large that the variance of a determined combination of them, which is a difference, keeps only three digits.

The stages are rounds of one loop, so that the solver is compiled once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import epsilon
from crjax.core.numerics.solver import Derivatives, Inverse, minimise
from crjax.estimators.optimise import Objective, descend, off_centre

_NEWTON, _FALL_BACK, _STRAIGHT, _FIRST_PROBE, _SECOND_PROBE, _INVERT, _DONE = range(7)
# The most steps that one round takes with a user's optimiser, L-BFGS, Newton's method and a probe.
_OPTIMIZER_STEPS, _LBFGS_STEPS, _NEWTON_STEPS, _PROBE_STEPS = 2000, 500, 100, 2
RIDGES = (8, 1)  # of the two probes, in units just large enough that no pivot is lost in rounding
# A quantity is undetermined if its variance grows by more than this factor between the probes. Each step towards
# infinity multiplies the variance by about e.
_GROWTH = 1.5

Differentiate = Callable[[Array, Any], Derivatives]


class Coordinates(NamedTuple):
    """Coordinates other than the chart's, with the same origin, for a family whose causes share no parameter."""

    to_usual: Callable[[Float[Array, " p"]], Float[Array, " p"]]
    cause: np.ndarray  # of each parameter


class Optimum(NamedTuple):
    """Where the search ended."""

    value: Float[Array, " p"]
    inverse: Float[Array, "p p"]  # of the Hessian in the parameters that are not held
    held: Bool[Array, " p"]  # the parameters that were held where they were: at a bound, or on the way to infinity
    flat: Float[Array, "p p"]  # a quadratic form that is positive for the gradients of undetermined quantities
    drift: Float[Array, " p"]  # the step that the solver would have taken next
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    fell_back: Bool[Array, ""]


def undetermined(gradients: Float[Array, "*f p"], flat: Float[Array, "p p"]) -> Bool[Array, "*f"]:
    """Which functions of the parameters the data do not determine, given their gradients."""
    return ((gradients @ flat) * gradients).sum(axis=-1) > 0


def with_ridge(hessian: Float[Array, "p p"], size: Any) -> Float[Array, "p p"]:
    """The Hessian as one of the probes sees it."""
    return hessian + jnp.diag(size * epsilon(hessian) ** 0.8 * jnp.abs(jnp.diagonal(hessian)))


def flat_directions(first: Float[Array, "p p"], second: Inverse) -> Float[Array, "p p"]:
    """`Optimum.flat`, from the inverse Hessians of the two probes."""
    return second.matrix - _GROWTH * first + jnp.diag(second.aliased / epsilon(first)).astype(first.dtype)


def in_coordinates(derivatives: Differentiate, to_usual: Callable[[Array], Array], held: Any = False) -> Differentiate:
    """The same objective's derivatives in other coordinates, by the chain rule. `held` parameters have none."""

    def chained(y: Array, data: Any) -> Derivatives:
        value, gradient, hessian = derivatives(to_usual(y), data)
        free = ~jnp.broadcast_to(held, y.shape)
        gradient, hessian = jnp.where(free, gradient, 0), jnp.where(free[:, None] & free, hessian, 0)
        jacobian = jax.jacfwd(to_usual)(y)
        bending = jax.hessian(lambda y: gradient @ to_usual(y))(y)
        return value, gradient @ jacobian, jacobian.T @ hessian @ jacobian + bending

    return chained


def search(
    objective: Objective,
    derivatives: Differentiate,
    fitted: Callable[[Array], Array],
    start: Array,
    data: Any,
    other: Coordinates | None,
    optimizer: Any,
) -> Optimum:
    """Minimise `objective`, a mean loss. An optax `optimizer` goes first, and takes the place of L-BFGS.

    `fitted` gives the rows' hazards, and their cumulative ones. A step towards infinity changes some of them by a good
    fraction, and a step that is large only because terms are nearly collinear changes none.
    """
    start, data = lax.stop_gradient((start, data))
    # Both are called in several places, and jit traces each only once.
    objective, derivatives = jax.jit(objective), jax.jit(derivatives)
    last_resort = _DONE if other is None else _STRAIGHT

    def to_usual(y: Array, straight: Array) -> Array:
        """The chart's coordinates of `y`, which is in the `other` coordinates if `straight`."""
        return y if other is None else jnp.where(straight, other.to_usual(y), y)

    def solve(stage: Array, straight: Array, optimum: Optimum) -> Any:
        def damped(y: Array, data: Any) -> Derivatives:
            undamped = (
                derivatives
                if other is None
                else in_coordinates(derivatives, lambda y: to_usual(y, straight), optimum.held)
            )
            value, gradient, hessian = undamped(y, data)
            size = (stage == _FIRST_PROBE) * RIDGES[0] + (stage == _SECOND_PROBE) * RIDGES[1]
            # The larger ridge is the square root of the precision, which balances its bias against the rounding.
            size += (stage == _INVERT) * jnp.where(jnp.diagonal(optimum.flat) > 0, epsilon(y) ** -0.3, RIDGES[0])
            return value, gradient, with_ridge(hessian, size.astype(y.dtype))

        # Standard errors and gradients hold only at an exact optimum, so Newton's method finishes what an optimiser
        # begins.
        steps = (stage == _FALL_BACK) * _LBFGS_STEPS if optimizer is None else (stage == _NEWTON) * _OPTIMIZER_STEPS
        near = descend(optimizer, objective, optimum.value, data, max_steps=steps)
        most_steps: Any = jnp.select([stage == _INVERT, stage >= _FIRST_PROBE], [1, _PROBE_STEPS], _NEWTON_STEPS)
        return minimise(damped, near, data, max_steps=most_steps)

    def next_round(state: tuple[Array, Array, Optimum]) -> tuple[Array, Array, Optimum]:
        """Run one stage, and choose the following one from how it ended."""
        stage, straight, optimum = state
        root = solve(stage, straight, optimum)
        flat = jnp.where(stage == _SECOND_PROBE, flat_directions(optimum.inverse, root.inverse), 0)
        flat = jnp.where(stage == _INVERT, optimum.flat, flat)
        determined = jnp.diagonal(flat) <= 0  # every parameter is, until the probes find otherwise
        step = jnp.where(determined, root.step, 0)
        values, changes = jax.jvp(lambda y: fitted(to_usual(y, straight)), (root.value,), (step,))
        moving = ~(jnp.abs(changes) <= epsilon(start) ** 0.28 * jnp.abs(values)).all()
        moving |= (root.inverse.aliased & determined & ~optimum.held).any()
        # Far along a ridge the curvature is next to nothing, and its sign is no evidence of a saddle.
        converged = root.converged & (root.inverse.definite | (moving & (stage == _STRAIGHT)))
        retry = jnp.where((stage == _NEWTON) & (optimizer is None), _FALL_BACK, last_resort)
        retry = jnp.where(optimum.held.all(), _DONE, retry)
        following = jnp.where(converged, jnp.where(moving, _FIRST_PROBE, _DONE), retry)
        following = jnp.where(stage >= _FIRST_PROBE, stage + 1, following).astype(stage.dtype)
        # On a ridge that bends, steps are so short that the probes can take its parameters for determined. The signs
        # of that are a huge variance, and a step that still moves the hazards after both probes. Either sign sends the
        # search to the straight coordinates. If both are seen there too, the parameters count as undetermined.
        variances = jnp.diagonal(root.inverse.matrix)
        vague = (variances > epsilon(start) ** -0.4) & determined
        # A very steep hazard can seem to move although the step is only rounding.
        beyond_rounding = (jnp.abs(step) > epsilon(start) ** 0.4 * (1 + jnp.abs(root.value))).any()
        restless = moving & beyond_rounding & (stage == _SECOND_PROBE)
        flat += jnp.diag(jnp.where(restless & straight & vague, variances / epsilon(start), 0))
        judged = (stage == _SECOND_PROBE) | ((following == _DONE) & (stage != _INVERT))
        doubtful = judged & (vague.any() | restless) & ~straight & (other is not None)
        following = jnp.where(doubtful, _STRAIGHT, following)

        restart = jnp.where(following == _FALL_BACK, off_centre(start), 0)
        value = jnp.where((stage != following) & (following <= _STRAIGHT), restart, root.value)
        value = jnp.where(stage == _INVERT, optimum.value, value)
        held = optimum.held
        if other is not None:
            furthest = jnp.asarray(other.cause)[jnp.where(held, -1, jnp.abs(root.value)).argmax()]
            held |= (stage == _STRAIGHT) & ~converged & (other.cause == furthest)
        solved = optimum._replace(
            inverse=root.inverse.matrix, held=held, drift=-root.step, converged=converged, steps=root.steps
        )
        probed = optimum._replace(
            inverse=jnp.where(stage == _SECOND_PROBE, optimum.inverse, root.inverse.matrix),
            converged=optimum.converged & jnp.isfinite(root.objective),
        )
        optimum = jax.tree.map(lambda a, b: jnp.where(stage >= _FIRST_PROBE, a, b), probed, solved)
        optimum = optimum._replace(value=value, flat=flat, fell_back=optimum.fell_back | (stage == _FALL_BACK))
        return following, straight | (following == _STRAIGHT), optimum

    no = jnp.array(False)
    square = jnp.zeros((len(start), len(start)), start.dtype)
    blank = Optimum(start, square, jnp.zeros(len(start), bool), square, jnp.zeros_like(start), no, jnp.int32(0), no)
    _, straight, optimum = lax.while_loop(lambda state: state[0] < _DONE, next_round, (jnp.int32(_NEWTON), no, blank))
    jacobian = jax.jacfwd(to_usual)(optimum.value, straight)
    return optimum._replace(
        value=to_usual(optimum.value, straight),
        inverse=jacobian @ optimum.inverse @ jacobian.T,
        flat=jacobian @ optimum.flat @ jacobian.T,
        drift=jacobian @ optimum.drift,
    )
