"""Calls on a batch of samples that is sharded over a mesh of devices.

JAX gives such arrays types that say how they are sharded, and a loop fails unless its first state has the type of its
later ones. Every solver starts from constants, which lack those types, and so do optax's. So the work is traced without
the types, which are put back on its results. Each device works on samples of its own, so nothing else depends on them.
"""

from collections.abc import Callable, Iterator, MappingView
from functools import partial
from typing import Any, TypeVar

import jax
from jax import lax
from jax._src import config
from jax.custom_derivatives import SymbolicZero
from jax.sharding import PartitionSpec, auto_axes, get_abstract_mesh, use_abstract_mesh

from crjax.core.tracing.closures import Opened

T = TypeVar("T")


def on_any_mesh(function: Callable[..., T], *arguments: Any, **options: Any) -> T:
    """Call `function`, also within `jax.shard_map`, or under `vmap` of a batch that is placed on a mesh."""
    leaves, structure = jax.tree.flatten((arguments, options), is_leaf=lambda x: isinstance(x, Iterator | MappingView))
    tracers = [leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)]

    def call(*untyped: Any) -> T:
        replacements = dict(zip(map(id, tracers), untyped, strict=True))
        positional, keywords = jax.tree.unflatten(structure, [replacements.get(id(leaf), leaf) for leaf in leaves])
        return function(*positional, **keywords)

    if get_abstract_mesh().manual_axes and config._check_vma.value:
        with config._check_vma(False):
            opened = Opened.of(lambda: call(*map(_untyped, tracers)))
        return _within_shard_map(opened)
    for mesh in (jax.typeof(leaf).sharding.mesh for leaf in tracers):
        if mesh.explicit_axes:
            with use_abstract_mesh(mesh):
                return auto_axes(call, out_sharding=PartitionSpec())(*tracers)
    return function(*arguments, **options)


def _untyped(value: Any) -> Any:
    """A copy of a value whose type does not say that it varies between devices. JAX's check of that must be off."""
    return lax.select(True, value, value)


def _axes(value: Any) -> frozenset[Any]:
    """The axes of the mesh along which a value differs between devices."""
    return jax.typeof(value).mat.varying


def _within_shard_map(opened: Opened) -> Any:
    """Call a function of no arguments that was traced without types, and mark its results as varying between devices.

    The reverse derivative is given by hand, as JAX would sum that of an untyped result over the devices.
    """
    function = opened.function
    axes = frozenset().union(*map(_axes, opened.closed_over))

    def typed(work: Callable[[], Any]) -> Any:
        with config._check_vma(False):
            results = work()
        return jax.tree.map(lambda x: lax.pcast(x, tuple(axes - _axes(x)), to="varying"), results)

    @jax.custom_vjp
    def call(*values: Any) -> Any:
        return typed(partial(function, values))

    def forward(*inputs: Any) -> tuple[Any, Any]:
        values = [primal.value for primal in inputs]
        return call(*values), (values, {index: primal.value for index, primal in enumerate(inputs) if primal.perturbed})

    def backward(residuals: Any, cotangents: Any) -> tuple[Any, ...]:
        values, perturbed = residuals
        used = {index: x for index, x in enumerate(jax.tree.leaves(cotangents)) if not isinstance(x, SymbolicZero)}

        def weighted_sum(inputs: dict[int, Any]) -> Any:
            leaves = jax.tree.leaves(function([inputs.get(index, value) for index, value in enumerate(values)]))
            return sum(((leaves[index] * weight).sum() for index, weight in used.items()), 0.0)

        gradients = typed(lambda: jax.grad(weighted_sum)(jax.tree.map(_untyped, perturbed)))
        # A value that the devices share gets the sum of their gradients.
        return tuple(
            lax.psum(gradients[i], tuple(axes - _axes(x))) if i in gradients else None for i, x in enumerate(values)
        )

    call.defvjp(forward, backward, symbolic_zeros=True)
    return call(*opened.closed_over)
