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
from crjax.core.numerics.blocks import map_in_blocks
from crjax.core.tracing.closures import Opened

# An objective's value, gradient and Hessian; and optionally the `scale` with which `invert_symmetric` inverts that.
# A convex objective may give None for its value.
Derivatives = tuple[Any, ...]

_QUASI_NEWTON_STEPS = 40  # the most steps that `quasi_newton` takes
_SOARS = 1e4  # a decrement this many times the first shows that the objective has no lower bound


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
        is_pivot = jnp.arange(size) == index
        column = swept[index]
        usable = jnp.abs(column[index]) > negligible
        reciprocal = divide(1, jnp.abs(column[index]), usable)
        vector = jnp.where(is_pivot, -1, column)
        without_pivot = jnp.where(is_pivot[:, None] | is_pivot, 0, swept)
        return without_pivot - vector[:, None] * vector * reciprocal, (~usable, usable & (column[index] < 0))

    if not size:
        return Inverse(matrix, jnp.zeros(0, bool), jnp.array(True))
    swept, (aliased, negative) = lax.scan(sweep, matrix, (jnp.arange(size), threshold))
    return Inverse(-swept, aliased, ~negative.any())


def rounding_scale(matrix: Float[Array, "p p"]) -> Float[Array, " p"]:
    """The `scale` for `invert_symmetric`, if rounding errors are those of this matrix: its diagonal, with a margin."""
    return epsilon(matrix) ** -0.2 * jnp.diagonal(matrix)


def difference_with_scale(total: Float[Array, "p p"], between: Float[Array, "p p"]) -> tuple[Array, Array]:
    """An information matrix that is a difference of two sums over rows, and the `scale` for `invert_symmetric`.

    The difference inherits the rounding of the larger sum.
    """
    return total - between, rounding_scale(total)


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
    """Minimise by Newton's method with step halving. `derivatives(x, data)` gives the objective's `Derivatives`.

    Convergence is judged by the Newton decrement, which does not depend on the parameters' units. It does depend
    on the objective's, so that should be a mean over rows, not a sum. An objective that flattens out towards an
    optimum at infinity converges too; `Root.step` tells the two apart.
    """
    start, data = lax.stop_gradient((start, data))
    eps = epsilon(start)
    size = len(start)

    def iterate(state: tuple[Root, Array, Array]) -> tuple[Root, Array, Array]:
        root, decrement, length = state
        trial = root.value - length * root.step
        value, gradient, hessian, *scale = derivatives(trial, data)
        inverse = invert_symmetric(hessian, *scale)
        step = inverse.matrix @ gradient
        new_decrement = gradient @ step
        if value is None:
            # A convex objective has fallen if it is still falling along the step. A slight overshoot is accepted too,
            # if the decrement has shrunk.
            directional = -gradient @ root.step
            value = root.objective
            downhill = (directional <= eps**0.75) | ((directional < decrement / 4) & (new_decrement < decrement))
        else:
            # Armijo's condition of sufficient decrease, with room for rounding in the objective.
            rounding = 256 * eps * (1 + jnp.abs(value))
            downhill = jnp.isfinite(value) & (value <= root.objective - 1e-4 * length * decrement + rounding)
        accept = downhill & jnp.isfinite(new_decrement + hessian.sum())
        converged = (new_decrement < eps) | ((root.steps > 0) & (decrement < eps**0.75))
        # The decrement cannot see a gradient along a direction that was dropped for having no curvature.
        converged &= (
            jnp.abs(jnp.where(inverse.aliased, gradient - hessian @ step, 0)) @ (1 + jnp.abs(trial)) < eps**0.25
        )
        accepted = Root(trial, inverse, step, value, converged, root.steps + 1), new_decrement, jnp.ones_like(length)
        halved = root._replace(steps=root.steps + 1), decrement, length / 2
        return jax.tree.map(lambda a, b: jnp.where(accept, a, b), accepted, halved)

    def unfinished(state: tuple[Root, Array, Array]) -> Array:
        return ~state[0].converged & (state[0].steps < max_steps)

    zero = jnp.zeros((), start.dtype)
    no_inverse = Inverse(jnp.zeros((size, size), start.dtype), jnp.zeros(size, bool), jnp.array(False))
    root = Root(start, no_inverse, jnp.zeros_like(start), zero + jnp.inf, jnp.array(False), jnp.zeros((), jnp.int32))
    root = lax.while_loop(unfinished, iterate, (root, zero, zero + 1))[0]
    return root._replace(value=jnp.where(root.converged, root.value - root.step, root.value))


def quasi_newton(
    tolerance: float, objective: Callable[[Array], Array], start: Array, inverse: Array, settles: bool
) -> Array:
    """BFGS from near the optimum, with a guess at the `inverse` Hessian. Given a `tolerance`, it is a `Resolver`.

    Leading axes of `start` are blocks of a block-diagonal Hessian. The search stops when the Newton decrement has
    fallen by the factor `tolerance`, or is lost in rounding.

    Unless the optimum `settles` (see `implicit`), a block without a finite optimum gives NaN. Either its steps do not
    shrink, as it runs to infinity; or its decrement soars, as where negative shares leave the objective with no lower
    bound. A block that soars is held where it is, so that the other blocks can converge.
    """
    shape = start.shape
    eps = epsilon(start)
    start = start.reshape(-1, shape[-1])
    inverse = jnp.broadcast_to(inverse, (len(start), shape[-1], shape[-1]))
    scale = jnp.sqrt(jnp.abs(jnp.diagonal(inverse, axis1=1, axis2=2)))

    def matrix_times(matrix: Array, vector: Array) -> Array:
        return (matrix * vector[:, None]).sum(axis=2)

    def iterate(state: dict[str, Array]) -> dict[str, Array]:
        move = -state["length"] * state["step"]
        value, gradient = jax.value_and_grad(lambda x: objective(x.reshape(shape)))(state["x"] + move)
        y = gradient - state["gradient"]
        # The BFGS update of each block's inverse Hessian, which is skipped unless the curvature is clearly positive.
        # As usual, y is the change in the gradient, and hy is the old inverse Hessian times y.
        curvature = (move * y).sum(axis=1, keepdims=True)
        hy = matrix_times(state["inverse"], y)
        scaled_move = divide(move, curvature, curvature > 1e-8 * (y * hy).sum(axis=1, keepdims=True))
        unsymmetric = (
            scaled_move[:, :, None] * (move + scaled_move * (y * hy).sum(axis=1, keepdims=True) - 2 * hy)[:, None]
        )
        updated = state["inverse"] + (unsymmetric + unsymmetric.mT) / 2
        step = matrix_times(updated, gradient)
        block_decrements = (step * gradient).sum(axis=1, keepdims=True)
        initial = jnp.where(state["steps"] == 0, block_decrements.sum(), state["initial"])
        unbounded = state["unbounded"] | ((block_decrements > _SOARS * initial) & (not settles))
        step = jnp.where(unbounded, 0, step)
        decrement = (step * gradient).sum()
        rounding = eps * (jnp.abs(value) + settles)
        goal = jnp.where(state["steps"] == 0, jnp.maximum(tolerance * initial, rounding), state["goal"])
        accepted = {"x": state["x"] + move, "value": value, "gradient": gradient, "inverse": updated, "step": step}
        accepted |= {"length": jnp.ones_like(value), "goal": goal, "done": decrement <= goal}
        accepted |= {"initial": initial, "unbounded": unbounded}
        downhill = jnp.isfinite(value + decrement) & (value <= state["value"] + 256 * rounding)
        shortened = state | {"length": state["length"] / 4, "done": state["steps"] == 0}
        chosen = {name: jnp.where(downhill, new, shortened[name]) for name, new in accepted.items()}
        return chosen | {"steps": state["steps"] + 1}

    zero = jnp.zeros((), start.dtype)
    zeros = jnp.zeros_like(start)
    first = {"x": start, "value": zero + jnp.inf, "gradient": zeros, "inverse": inverse, "step": zeros, "goal": zero}
    first |= {"length": zero, "done": jnp.array(False), "steps": jnp.int32(0)}
    first |= {"initial": zero, "unbounded": jnp.zeros((len(start), 1), bool)}
    last = lax.while_loop(lambda state: ~state["done"] & (state["steps"] < _QUASI_NEWTON_STEPS), iterate, first)
    optimum = last["x"] - last["done"] * last["step"]
    if not settles:
        # A block diverges if, after several steps, its next step is over 1% of the distance travelled by all blocks.
        last_step, travelled = (
            divide(values, scale) ** 2 for values in (last["step"], (optimum - start) * ~last["unbounded"])
        )
        diverges = (last["steps"] > 6) & (last_step.sum(axis=1, keepdims=True) > 1e-4 * travelled.sum())
        optimum = jnp.where(diverges | last["unbounded"] | ~jnp.isfinite(last["value"]), jnp.nan, optimum)
    return optimum.reshape(shape)


def with_second_try(attempt: Callable[[Bool[Array, ""]], tuple[Root, Array]]) -> tuple[Root, Bool[Array, ""]]:
    """Call `attempt(False)`, and then `attempt(True)` if that failed. Each gives a root, and whether it failed.

    Returns the last root, and whether the second attempt was made. This is a loop, not a `cond`, so that the solver is
    compiled once and a batch with no failure runs it once.
    """

    def next_try(state: tuple[Array, Root, Array]) -> tuple[Array, Root, Array]:
        return state[0] + 1, *lax.stop_gradient(attempt(state[0] > 0))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, jnp.array(False))[0])
    first = jnp.int32(0), blank, jnp.array(True)
    tries, root, _ = lax.while_loop(lambda state: state[2] & (state[0] < 2), next_try, first)
    return root, tries > 1


def diverging(root: Root, reach: Float[Array, " p"]) -> Int[Array, " p"]:
    """The sign of each parameter that runs to infinity, else 0. `reach` is the range of the term that it multiplies.

    A parameter diverges if the objective has converged while its steps still move the linear predictor; or if it is far
    out, and the solver has failed or has lost all curvature there. The thresholds are in units of the predictor.
    """
    still_moving = root.converged & (jnp.abs(root.step) * reach > 0.05)
    far = jnp.abs(root.value) * reach > 12
    stuck_far_out = far & (~root.converged | (far & root.inverse.aliased).any())
    return jnp.where(still_moving, -jnp.sign(root.step), jnp.sign(root.value) * stuck_far_out).astype(jnp.int8)


def without_rounding(root: Root, moved: Float[Array, "..."]) -> Root:
    """The root with its last step set to 0, unless that step moved the rows' linear predictors apart.

    `moved` is the step's change in each predictor. A step towards infinity moves them apart. But in nearly collinear
    terms, rounding alone makes large steps that cancel, and `diverging` must not see those.
    """
    return root._replace(step=root.step * (jnp.ptp(lax.stop_gradient(moved)) > 0.05))


def unsettled_steps(root: Root, reach: Float[Array, " p"]) -> Float[Array, "2 p"]:
    """The two steps of `Model.unsettled`: onwards to infinity, and along directions in which the objective is flat.

    Each Newton step towards infinity takes about 1 from the log of a hazard that vanishes.
    """
    diverges = diverging(root, reach) != 0
    flat = root.inverse.aliased
    onwards = jnp.where(diverges & flat, divide(jnp.sign(root.value), reach), -root.step * diverges.any())
    uneven = 2 + jnp.cos(jnp.arange(len(reach), dtype=reach.dtype))  # so that two flat directions do not cancel
    return jnp.stack([onwards, divide(uneven * (flat & ~diverges), reach)])


# A function that finds an objective's new optimum, from the old optimum, its inverse Hessian and whether it `settles`.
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
    opened = Opened.of(objective, optimum)
    resolver = _RESOLVER.get()
    function = opened.function
    gradient = jax.grad(lambda x, inputs: function(inputs, x))
    if resolver is not None:
        optimum = resolver(lax.stop_gradient(opened), optimum, inverse, settles)

    # Unlike `lax.custom_root`, this traces no gradient until one is wanted, and carries no tangents that are all zero.
    @jax.custom_jvp
    def root(optimum: Array, inverse: Array, inputs: list[Any]) -> Array:
        return optimum

    def root_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        x = root(*primals)
        _, inverse, inputs = primals
        input_tangents = {
            index: tangent for index, tangent in enumerate(tangents[2]) if not isinstance(tangent, SymbolicZero)
        }
        if resolver is not None:
            hessian = jax.jacfwd(gradient)(*lax.stop_gradient((x, inputs)))
            inverse = invert_symmetric(hessian.reshape(x.size, x.size)).matrix

        def gradient_at(changed: dict[int, Array]) -> Array:
            return gradient(x, [changed.get(index, value) for index, value in enumerate(inputs)])

        def hessian_times(vector: Array) -> Array:
            return jax.jvp(lambda x: gradient(x, inputs), (x,), (vector,))[1]

        def solve(_: Callable[[Array], Array], vector: Array) -> Array:
            blocks = vector.reshape(-1, inverse.shape[-1], 1) if resolver else vector[..., None]
            return jnp.matmul(inverse, blocks, precision=lax.Precision.HIGHEST).reshape(vector.shape)

        # The implicit function theorem: the optimum moves by −H⁻¹ times the change in the gradient.
        gradient_tangent = jax.jvp(
            gradient_at, ({index: inputs[index] for index in input_tangents},), (input_tangents,)
        )[1]
        return x, -lax.custom_linear_solve(hessian_times, gradient_tangent, solve, symmetric=True)

    root.defjvp(root_jvp, symbolic_zeros=True)
    return root(optimum, inverse, opened.closed_over)


def inverse_hessian(
    objective: Callable[[Array], Array], optimum: Float[Array, "*batch p"], inverse: Float[Array, "*#batch p p"]
) -> Float[Array, "size size"]:
    """The blocks of `inverse` as one matrix, with its derivatives in whatever `objective` closes over.

    The inverse Hessian is the derivative of the optimum in a linear tilt of the objective, so `implicit` gives them.
    """

    def by_tilting(optimum: Array, inverse: Array, opened: Opened) -> Array:
        def tilted(tilt: Array) -> Array:
            return implicit(lambda x: opened(x) - tilt @ x.ravel(), optimum, inverse).ravel()

        return jax.jacfwd(tilted)(jnp.zeros(optimum.size, optimum.dtype))

    @jax.custom_jvp  # so that nothing more is traced unless a derivative is wanted
    def as_found(optimum: Array, inverse: Array, opened: Opened) -> Array:
        size = optimum.shape[-1]
        return block_diag(*jnp.broadcast_to(inverse, (*optimum.shape, size)).reshape(-1, size, size))

    as_found.defjvp(partial(jax.jvp, by_tilting))
    return as_found(*lax.stop_gradient((optimum, inverse)), Opened.of(objective, optimum))
