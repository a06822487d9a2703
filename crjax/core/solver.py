"""A safeguarded Newton solver, and implicit derivatives of what it finds.

Solving and differentiating are separate steps. `minimise` iterates once and is never differentiated; `implicit`
then gives its result the derivatives that the implicit function theorem implies, with no loop to trace through.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import divide, epsilon
from crjax.core.blocks import map_in_blocks
from crjax.core.closures import Opened

# An objective's value, gradient and Hessian; and optionally the `scale` at which that Hessian is lost in rounding.
# A convex objective may give None for its value.
Derivatives = tuple[Any, ...]

_QUASI_NEWTON_STEPS = 40
_SOARS = 1e4  # times the first decrement


class Inverse(NamedTuple):
    """A generalised inverse of a symmetric matrix."""

    matrix: Float[Array, "p p"]
    aliased: Bool[Array, " p"]  # columns that earlier ones determine; their rows and columns of `matrix` are 0
    definite: Bool[Array, ""]  # no pivot was negative


class Root(NamedTuple):
    """Where the solver stopped."""

    value: Float[Array, " p"]
    inverse: Inverse  # of the Hessian there
    step: Float[Array, " p"]  # the last Newton step: it stays large when the optimum is at infinity
    objective: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


def invert_symmetric(matrix: Float[Array, "p p"], scale: Float[Array, " p"] | None = None) -> Inverse:
    """Invert by the sweep operator, which unlike a Cholesky factor survives singular and indefinite matrices.

    A pivot that is negligible beside `scale` (by default, the diagonal) drops its column. A negative pivot is
    replaced by its size, so the result is positive semi-definite and a Newton step made with it goes downhill.
    """
    size = len(matrix)
    threshold = epsilon(matrix) ** 0.85 * jnp.abs(jnp.diagonal(matrix) if scale is None else scale)

    def sweep(swept: Array, inputs: Any) -> tuple[Array, Any]:
        index, negligible = inputs
        here, column = jnp.arange(size) == index, swept[index]
        usable = jnp.abs(column[index]) > negligible
        reciprocal = divide(1, jnp.abs(column[index]), usable)
        vector = jnp.where(here, -1, column)
        rest = jnp.where(here[:, None] | here, 0, swept)
        return rest - vector[:, None] * vector * reciprocal, (~usable, usable & (column[index] < 0))

    if not size:
        return Inverse(matrix, jnp.zeros(0, bool), jnp.array(True))
    swept, (aliased, negative) = lax.scan(sweep, matrix, (jnp.arange(size), threshold))
    return Inverse(-swept, aliased, ~negative.any())


def difference(total: Float[Array, "p p"], between: Float[Array, "p p"]) -> tuple[Array, Array]:
    """A difference of sums over rows, and the `scale` for inverting it: the larger term's, with room for rounding."""
    return total - between, epsilon(total) ** -0.2 * jnp.diagonal(total)


def autodiff(objective: Callable[[Array, Any], Array], *, cost: int = 1) -> Callable[[Array, Any], Derivatives]:
    """The value, gradient and Hessian of `objective(x, data)`, whose largest array holds `cost` numbers."""

    def derivatives(x: Array, data: Any) -> Derivatives:
        (value, gradient), tangent = jax.linearize(lambda x: jax.value_and_grad(objective)(x, data), x)
        directions = jnp.eye(len(x), dtype=x.dtype)
        return value, gradient, map_in_blocks(lambda index: tangent(directions[index])[1], len(x), cost=cost)

    return derivatives


def minimise(
    derivatives: Callable[[Array, Any], Derivatives], start: Float[Array, " p"], data: Any, *, max_steps: int = 100
) -> Root:
    """Newton's method with step halving.

    Convergence is judged by the Newton decrement, which does not depend on the parameters' units. It does depend
    on the objective's, so that should be a mean over rows, not a sum. An objective that flattens out towards an
    optimum at infinity converges too; `Root.step` tells the two apart.
    """
    start, data = lax.stop_gradient((start, data))
    eps, size = epsilon(start), len(start)

    def iterate(state: tuple[Root, Array, Array]) -> tuple[Root, Array, Array]:
        root, decrement, length = state
        trial = root.value - length * root.step
        value, gradient, hessian, *scale = derivatives(trial, data)
        inverse = invert_symmetric(hessian, *scale)
        step = inverse.matrix @ gradient
        remaining = gradient @ step
        if value is None:
            # A convex objective has fallen if it is still falling. A slight overshoot that ends nearer will do too.
            slope = -gradient @ root.step
            value, downhill = root.objective, (slope <= eps**0.75) | ((slope < decrement / 4) & (remaining < decrement))
        else:
            rounding = 256 * eps * (1 + jnp.abs(value))
            downhill = jnp.isfinite(value) & (value <= root.objective - 1e-4 * length * decrement + rounding)
        accept = downhill & jnp.isfinite(remaining + hessian.sum())
        converged = (remaining < eps) | ((root.steps > 0) & (decrement < eps**0.75))
        # The decrement cannot see a slope along a direction that was dropped for having no curvature.
        converged &= (
            jnp.abs(jnp.where(inverse.aliased, gradient - hessian @ step, 0)) @ (1 + jnp.abs(trial)) < eps**0.25
        )
        forward = Root(trial, inverse, step, value, converged, root.steps + 1), remaining, jnp.ones_like(length)
        back = root._replace(steps=root.steps + 1), decrement, length / 2
        return jax.tree.map(lambda a, b: jnp.where(accept, a, b), forward, back)

    def unfinished(state: tuple[Root, Array, Array]) -> Array:
        return ~state[0].converged & (state[0].steps < max_steps)

    zero = jnp.zeros((), start.dtype)
    nothing = Inverse(jnp.zeros((size, size), start.dtype), jnp.zeros(size, bool), jnp.array(False))
    root = Root(start, nothing, jnp.zeros_like(start), zero + jnp.inf, jnp.array(False), jnp.zeros((), jnp.int32))
    root = lax.while_loop(unfinished, iterate, (root, zero, zero + 1))[0]
    return root._replace(value=jnp.where(root.converged, root.value - root.step, root.value))


def quasi_newton(
    tolerance: float, objective: Callable[[Array], Array], start: Array, inverse: Array, settles: bool
) -> Array:
    """BFGS from near the optimum, with a guess at the `inverse` Hessian. Its arguments are those of `implicit`.

    It stops when the decrement has fallen by the factor `tolerance`, or is lost in rounding. A block whose steps do not
    shrink is running to infinity, and gives NaN. So does one whose decrement soars, as where negative shares leave the
    objective with no lower bound. It is held where it is, so that the other blocks can converge.
    """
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
        by_block = (step * gradient).sum(axis=1, keepdims=True)
        initial = jnp.where(state["steps"] == 0, by_block.sum(), state["initial"])
        unbounded = state["unbounded"] | ((by_block > _SOARS * initial) & (not settles))
        step = jnp.where(unbounded, 0, step)
        decrement, rounding = (step * gradient).sum(), eps * (jnp.abs(value) + settles)
        goal = jnp.where(state["steps"] == 0, jnp.maximum(tolerance * initial, rounding), state["goal"])
        forward = {"x": state["x"] + move, "value": value, "gradient": gradient, "inverse": updated, "step": step}
        forward |= {"length": jnp.ones_like(value), "goal": goal, "done": decrement <= goal}
        forward |= {"initial": initial, "unbounded": unbounded}
        downhill = jnp.isfinite(value + decrement) & (value <= state["value"] + 256 * rounding)
        back = state | {"length": state["length"] / 4, "done": state["steps"] == 0}
        return {name: jnp.where(downhill, new, back[name]) for name, new in forward.items()} | {
            "steps": state["steps"] + 1
        }

    zero, none = jnp.zeros((), start.dtype), jnp.zeros_like(start)
    first = {"x": start, "value": zero + jnp.inf, "gradient": none, "inverse": inverse, "step": none, "goal": zero}
    first |= {"length": zero, "done": jnp.array(False), "steps": jnp.int32(0)}
    first |= {"initial": zero, "unbounded": jnp.zeros((len(start), 1), bool)}
    last = lax.while_loop(lambda state: ~state["done"] & (state["steps"] < _QUASI_NEWTON_STEPS), iterate, first)
    found = last["x"] - last["done"] * last["step"]
    if not settles:
        to_go, gone = (divide(values, scale) ** 2 for values in (last["step"], (found - start) * ~last["unbounded"]))
        running = (last["steps"] > 6) & (to_go.sum(axis=1, keepdims=True) > 1e-4 * gone.sum())
        found = jnp.where(running | last["unbounded"] | ~jnp.isfinite(last["value"]), jnp.nan, found)
    return found.reshape(shape)


def with_second_try(attempt: Callable[[Bool[Array, ""]], tuple[Root, Array]]) -> tuple[Root, Bool[Array, ""]]:
    """Call `attempt(False)`, and `attempt(True)` if the first says it failed. Also returns whether it did.

    It is a loop, not a cond, so that the solver is compiled once and a batch with no failure runs it once.
    """

    def next_try(state: tuple[Array, Root, Array]) -> tuple[Array, Root, Array]:
        return state[0] + 1, *lax.stop_gradient(attempt(state[0] > 0))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, jnp.array(False))[0])
    first = jnp.int32(0), blank, jnp.array(True)
    tries, root, _ = lax.while_loop(lambda state: state[2] & (state[0] < 2), next_try, first)
    return root, tries > 1


def diverging(root: Root, reach: Float[Array, " p"]) -> Int[Array, " p"]:
    """The sign of each parameter that runs to infinity, else 0. `reach` is the range of what it multiplies."""
    still_moving = root.converged & (jnp.abs(root.step) * reach > 0.05)
    far = jnp.abs(root.value) * reach > 12
    stuck_far_out = far & (~root.converged | (far & root.inverse.aliased).any())
    return jnp.where(still_moving, -jnp.sign(root.step), jnp.sign(root.value) * stuck_far_out).astype(jnp.int8)


def without_rounding(root: Root, moved: Float[Array, "..."]) -> Root:
    """The same with no last step, unless that `moved` the linear predictors apart, as one towards infinity does.

    In nearly collinear terms, rounding alone makes large steps that cancel.
    """
    return root._replace(step=root.step * (jnp.ptp(lax.stop_gradient(moved)) > 0.05))


def unsettled_steps(root: Root, reach: Float[Array, " p"]) -> Float[Array, "2 p"]:
    """See `Model.unsettled`. Each Newton step towards infinity takes about 1 from the log of a hazard that vanishes."""
    running, flat = diverging(root, reach) != 0, root.inverse.aliased
    onwards = jnp.where(running & flat, divide(jnp.sign(root.value), reach), -root.step * running.any())
    uneven = 2 + jnp.cos(jnp.arange(len(reach), dtype=reach.dtype))  # so that two flat directions do not cancel
    return jnp.stack([onwards, divide(uneven * (flat & ~running), reach)])


# From an objective, its old optimum and inverse Hessian, and whether it `settles`, to its own optimum.
Resolver = Callable[[Callable[[Array], Array], Array, Array, bool], Array]
_RESOLVER: ContextVar[Resolver | None] = ContextVar("resolver", default=None)


@contextmanager
def solving_again(resolver: Resolver) -> Iterator[None]:
    """While tracing within this, `implicit` finds each optimum anew, so that an estimate is right at any weights."""
    token = _RESOLVER.set(resolver)
    try:
        yield
    finally:
        _RESOLVER.reset(token)


def implicit(
    objective: Callable[[Array], Array],
    optimum: Float[Array, "*batch p"],
    inverse: Float[Array, "*#batch p p"],
    *,
    settles: bool = False,
) -> Float[Array, "*batch p"]:
    """`optimum`, with its derivatives of every order in whatever `objective` closes over.

    `inverse` is the inverse Hessian at the optimum; leading axes are blocks of a block-diagonal Hessian. An optimum
    `settles` if all that is made from it has a limit should it run to infinity, as fitted probabilities do.
    """
    optimum, inverse = lax.stop_gradient((optimum, inverse))
    if not optimum.size:
        return optimum
    opened, resolver = Opened.of(objective, optimum), _RESOLVER.get()
    function = opened.function
    gradient = jax.grad(lambda x, inputs: function(inputs, x))
    if resolver is not None:
        optimum = resolver(lax.stop_gradient(opened), optimum, inverse, settles)

    # Unlike `lax.custom_root`, this traces no gradient until one is wanted, and carries no tangents that are all zero.
    @jax.custom_jvp
    def root(optimum: Array, inverse: Array, inputs: list[Any]) -> Array:
        return optimum

    def root_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        x, (_, inverse, inputs) = root(*primals), primals
        moving = {place: slope for place, slope in enumerate(tangents[2]) if not isinstance(slope, SymbolicZero)}
        if resolver is not None:
            hessian = jax.jacfwd(gradient)(*lax.stop_gradient((x, inputs)))
            inverse = invert_symmetric(hessian.reshape(x.size, x.size)).matrix

        def moved(changed: dict[int, Array]) -> Array:
            return gradient(x, [changed.get(place, value) for place, value in enumerate(inputs)])

        def hessian_times(vector: Array) -> Array:
            return jax.jvp(lambda x: gradient(x, inputs), (x,), (vector,))[1]

        def solve(_: Callable[[Array], Array], vector: Array) -> Array:
            blocks = vector.reshape(-1, inverse.shape[-1], 1) if resolver else vector[..., None]
            return jnp.matmul(inverse, blocks, precision=lax.Precision.HIGHEST).reshape(vector.shape)

        push = jax.jvp(moved, ({place: inputs[place] for place in moving},), (moving,))[1]
        return x, -lax.custom_linear_solve(hessian_times, push, solve, symmetric=True)

    root.defjvp(root_jvp, symbolic_zeros=True)
    return root(optimum, inverse, opened.closed_over)


def inverse_hessian(
    objective: Callable[[Array], Array], optimum: Float[Array, "*batch p"], inverse: Float[Array, "*#batch p p"]
) -> Float[Array, "size size"]:
    """`inverse` as one matrix, and differentiable: it is how the optimum moves when the objective is tilted."""

    def by_tilting(optimum: Array, inverse: Array, opened: Opened) -> Array:
        def tilted(slope: Array) -> Array:
            return implicit(lambda x: opened(x) - slope @ x.ravel(), optimum, inverse).ravel()

        return jax.jacfwd(tilted)(jnp.zeros(optimum.size, optimum.dtype))

    @jax.custom_jvp  # so that nothing more is traced unless a derivative is wanted
    def as_found(optimum: Array, inverse: Array, opened: Opened) -> Array:
        size = optimum.shape[-1]
        return block_diag(*jnp.broadcast_to(inverse, (*optimum.shape, size)).reshape(-1, size, size))

    as_found.defjvp(partial(jax.jvp, by_tilting))
    return as_found(*lax.stop_gradient((optimum, inverse)), Opened.of(objective, optimum))
