"""A user's own attribution, made safe to compile, pad and differentiate."""

from collections import OrderedDict
from dataclasses import replace
from functools import partial
from types import BuiltinFunctionType, FunctionType, MethodType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from crjax.core.arrays import pytree, static
from crjax.core.attribution.base import Attribution, Shares
from crjax.core.errors import DataError
from crjax.core.model import Solution
from crjax.core.sample import Sample


class _Recipe(NamedTuple):
    """How to put an instance together again from its arrays."""

    plain_class: type | None  # None if the instance is a pytree itself
    structure: Any
    classes: int  # the structure's hash, which unlike its equality tells registered dataclasses apart
    constants: tuple[tuple[type, Any] | None, ...]  # None in the places of the arrays


@pytree
class Own(Attribution):
    """A copy of the instance, in which arrays are inputs to the compiled program, and all else is part of it."""

    arrays: tuple[Any, ...]
    recipe: _Recipe = static(None)
    name: str = static("")

    @classmethod
    def of(cls, method: Attribution) -> "Own":
        name, plain = type(method).__name__, jax.tree_util.all_leaves([method])
        if type(method).shares is Attribution.shares:
            raise DataError(f"The method {name} needs a shares(self, sample, state, parameters).")
        leaves, structure = jax.tree.flatten(_in_order(vars(method)) if plain else method)
        leaves = [cls.of(leaf) if isinstance(leaf, Attribution) else leaf for leaf in leaves]
        inputs = (Own, Array, np.ndarray, np.generic) + (() if plain else (float,))
        constants = tuple(None if isinstance(leaf, inputs) else _constant(name, leaf) for leaf in leaves)
        arrays = (leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves if isinstance(leaf, inputs))
        return cls(tuple(arrays), _Recipe(type(method) if plain else None, structure, hash(structure), constants), name)

    @property
    def _method(self) -> Any:
        (plain_class, structure, _, constants), arrays = self.recipe, iter(self.arrays)
        built = structure.unflatten([next(arrays) if constant is None else constant[1] for constant in constants])
        if plain_class is None:
            return built
        method: Any = object.__new__(plain_class)
        vars(method).update(built)
        return method

    def solve(self, sample: Sample) -> Solution:
        state, status, diagnostics = self._method.solve(sample)
        self._check_weights(sample, state)
        return Solution(state, jnp.asarray(status, jnp.int32), dict(diagnostics))

    def _check_weights(self, sample: Sample, state: Any) -> None:
        """What `shares` estimated from the sample's own weights would be missing from the errors."""

        @jax.custom_jvp
        def probe(values: Array) -> Array:
            return values

        def refuse(values: tuple[Array], slopes: tuple[Any]) -> tuple[Array, Any]:
            if not isinstance(slopes[0], SymbolicZero):
                raise DataError(
                    f"The shares of {self.name} depend on sample.weights. Estimate what they need in "
                    "parameters(self, sample, state, weights), so that errors can account for it."
                )
            return values[0], slopes[0]

        def slope(weights: Array) -> Any:
            parameters = self.parameters(sample, state, sample.weights)

            def shares(weights: Array) -> Any:
                return jax.tree.map(probe, self.shares(replace(sample, weights=weights), state, parameters))

            return jax.jvp(shares, (weights,), (weights,))

        probe.defjvp(refuse, symbolic_zeros=True)
        jax.eval_shape(slope, sample.weights)

    def parameters(self, sample: Sample, state: Any, weights: Array) -> Any:
        return self._method.parameters(replace(sample, weights=weights), state, weights)

    def shares(self, sample: Sample, state: Any, parameters: Any) -> Shares:
        found, wanted = self._method.shares(sample, state, parameters), (sample.candidates.shape, sample.time.shape)
        if not isinstance(found, tuple) or tuple(map(np.shape, found)) != wanted:
            raise DataError(f"{self.name}.shares must return Shares(events, exposure), of shapes {wanted}.")
        events, exposure = (jnp.asarray(values, sample.time.dtype) for values in found)
        return Shares(jnp.where(sample.failed[:, None], events, 0), jnp.where(sample.weights > 0, exposure, 0))

    def kept(self, sample: Sample) -> Any:
        return self._method.kept(sample)


def _in_order(value: Any) -> Any:
    """The same containers, with dicts in the form whose keys JAX does not sort."""
    if type(value) is dict:
        return OrderedDict((key, _in_order(item)) for key, item in value.items())
    return type(value)(map(_in_order, value)) if type(value) in (list, tuple) else value


def _constant(name: str, value: Any) -> tuple[type, Any]:
    """An object that could change unseen would leave a stale program in use."""
    is_function = isinstance(value, FunctionType | BuiltinFunctionType | np.ufunc | partial | type)
    is_function |= type(value).__module__.startswith("jax") and callable(value)
    has_value = type(value).__hash__ not in (None, object.__hash__) and not isinstance(value, MethodType)
    if not (is_function or has_value):
        raise DataError(
            f"The method {name} holds a {type(value).__name__}. Its attributes must be arrays, numbers, text, plain "
            "functions, other attributions, or lists and dicts of those."
        )
    return type(value), value
