"""The two sums whose best algorithm depends on the device: running sums, and products of tall matrices.

Each is a JAX primitive, so its algorithm is chosen when a program is lowered, by the device that it is lowered for.
`by_target` would do that too, but would trace and differentiate both algorithms in every program that a user jits.
"""

import operator
from functools import partial, reduce
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from crjax.core.devices.targets import targeting

LONG = 2**15  # the number of terms past which adding them in sequence can lose digits
_FEW_SUMS = 25  # the most entries of a matrix product that are accumulated in a single loop


def _primitive(name: str, on_cpu: Any, elsewhere: Any, settings: list[str]) -> Primitive:
    """A primitive with one algorithm for a CPU and one for other devices. `settings` names its static keywords."""

    def on_any_cpu(*values: Array, **options: Any) -> Array:
        return (on_cpu if targeting.value in (None, "cpu") else elsewhere)(*values, **options)

    primitive = Primitive(name)
    primitive.def_impl(jax.jit(on_cpu, static_argnames=settings))  # for calls outside any compiled program
    mlir.register_lowering(primitive, mlir.lower_fun(elsewhere, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_any_cpu, multiple_results=False), platform="cpu")
    return primitive


def _restarts(segments: Array, reverse: bool) -> Array:
    """The rows at which a running sum starts afresh, because the segment changes."""
    return segments != jnp.roll(segments, -1 if reverse else 1, axis=0)


def _cumulate_in_sequence(values: Array, *segments: Array, reverse: bool, largest: bool) -> Array:
    """Running sums by a loop. On a CPU, this compiles and runs several times faster than XLA's tree-shaped sums."""
    # In float32 a loop's rounding errors add up, to a hundredth of the sum after a million like terms.
    if values.dtype == np.float32 and len(values) > LONG and not largest:
        return _cumulate_in_parallel(values, *segments, reverse=reverse, largest=largest)
    join, identity = (jnp.maximum, -jnp.inf) if largest else (jnp.add, 0)

    def add(total: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        total = join(row[0], jnp.where(row[1], identity, total) if segments else total)
        return total, total

    # XLA gives an axis of length 1 a place of its own in the layout, and then copies the array to move it.
    unit_axes = tuple(axis for axis in range(1, values.ndim) if values.shape[axis] == 1)
    rows = tuple(lax.squeeze(x, unit_axes) for x in (values, *(_restarts(codes, reverse) for codes in segments)))
    sums = lax.scan(add, jnp.full(rows[0].shape[1:], identity, values.dtype), rows, reverse=reverse)[1]
    return lax.expand_dims(sums, unit_axes)


def _cumulate_in_parallel(values: Array, *segments: Array, reverse: bool, largest: bool) -> Array:
    """Running sums by a tree-shaped scan, which suits a GPU."""
    if not segments:
        return (lax.cummax if largest else lax.cumsum)(values, reverse=reverse)

    def join(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        both = jnp.maximum(later[0], earlier[0]) if largest else later[0] + earlier[0]
        return jnp.where(later[1], later[0], both), earlier[1] | later[1]

    return lax.associative_scan(join, (values, _restarts(segments[0], reverse)), reverse=reverse)[0]


# The primitive takes the values and, optionally, their segments, which have as many axes and broadcast against them.
running = _primitive("running_sums", _cumulate_in_sequence, _cumulate_in_parallel, ["reverse", "largest"])
running.def_abstract_eval(lambda values, *_, **__: values.update(weak_type=False))


def _running_tangent(inputs: Any, tangents: Any, *, reverse: bool, largest: bool) -> tuple[Array, Array]:
    if largest:
        raise NotImplementedError("A running maximum is for constants alone.")
    sums = partial(running.bind, reverse=reverse, largest=False)
    return sums(*inputs), sums(tangents[0], *inputs[1:])


def _running_transposed(cotangent: Any, _: Any, *segments: Array, reverse: bool, largest: bool) -> list[Any]:
    if not isinstance(cotangent, ad.Zero):
        cotangent = running.bind(cotangent, *segments, reverse=not reverse, largest=largest)
    return [cotangent, *(None for _ in segments)]


def _running_batched(inputs: Any, axes: Any, **settings: bool) -> tuple[Array, int]:
    """The rule for `vmap`: the batch becomes the second axis, since the sums run down the first."""
    pairs = list(zip(inputs, axes, strict=True))
    values, *segments = (lax.expand_dims(x, [1]) if axis is None else jnp.moveaxis(x, axis, 1) for x, axis in pairs)
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    return running.bind(jnp.broadcast_to(values, (len(values), size, *values.shape[2:])), *segments, **settings), 1


ad.primitive_jvps[running] = _running_tangent
ad.primitive_transposes[running] = _running_transposed
batching.primitive_batchers[running] = _running_batched


def matrix_product(left: Array, right: Array) -> Array:
    """`left.T @ right`. A derivative's rule is traced under its caller's settings, so the precision is spelt out."""
    return jnp.matmul(left.T, right, precision=lax.Precision.HIGHEST)


def _sums_in_one_loop(left: Array, right: Array) -> Array:
    """`left.T @ right`, by one loop that keeps all the sums.

    On a CPU, XLA fuses this loop with whatever makes its terms. A GPU may lack the shared memory for it.
    """
    terms = [left[:, i] * right[:, j] for i, j in product(range(left.shape[1]), range(right.shape[1]))]
    alone = len(terms) == 1
    # XLA would hand a lone sum to a library that is ten times slower at what is fused into it, so it is split in two.
    if alone:
        terms = [jnp.maximum(terms[0], 0), jnp.minimum(terms[0], 0)]
    zeros = [np.zeros((), left.dtype)] * len(terms)
    sums = lax.reduce(terms, zeros, lambda totals, more: list(map(lax.add, totals, more)), (0,))
    return (operator.add(*sums) if alone else jnp.stack(sums)).reshape(left.shape[1], right.shape[1])


def _mapped(function: Any, left: Array, right: Array, *, maps: tuple[Any, ...]) -> Array:
    """`function(left, right)` under one `vmap` for each pair of axes in `maps`."""
    return reduce(jax.vmap, maps, function)(left, right)


# This primitive records in `maps` the axes of each `vmap` around it, innermost first, and applies them when lowered.
_few_sums = _primitive("few_sums", partial(_mapped, _sums_in_one_loop), partial(_mapped, matrix_product), ["maps"])
batching.primitive_batchers[_few_sums] = lambda both, axes, maps: (_few_sums.bind(*both, maps=(*maps, tuple(axes))), 0)
ad.defjvp(
    _few_sums,
    lambda tangent, _, right, maps: _mapped(matrix_product, tangent, right, maps=maps),
    lambda tangent, left, _, maps: _mapped(matrix_product, left, tangent, maps=maps),
)


@_few_sums.def_abstract_eval
def _few_sums_type(left: Any, right: Any, *, maps: tuple[Any, ...]) -> Any:
    shapes = [list(left.shape), list(right.shape)]
    batch = []
    for axes in reversed(maps):
        batch.append(max(shape.pop(axis) for shape, axis in zip(shapes, axes, strict=True) if axis is not None))
    return jax.core.ShapedArray((*batch, shapes[0][1], shapes[1][1]), left.dtype)


def cross(left: Array, right: Array) -> Array:
    """`left.T @ right` for tall matrices. With few columns, one loop that keeps all the sums is much faster."""
    if not 0 < left.shape[1] * right.shape[1] <= _FEW_SUMS or len(left) > LONG:
        return matrix_product(left, right)
    dtype = jnp.result_type(left, right)
    return _few_sums.bind(left.astype(dtype), right.astype(dtype), maps=())
