"""A user's own attribution, made safe to compile, pad and differentiate."""

from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from types import BuiltinFunctionType, FunctionType, MethodType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.core.arrays import is_traced, pytree, static
from crjax.core.attribution.base import Attribution, Shares
from crjax.core.attribution.row_arrays import indexed_lengths
from crjax.core.errors import DataError
from crjax.core.model import Solution
from crjax.core.sample import Sample
from crjax.core.status import Status
from crjax.core.tracing.bindings import Bindings
from crjax.core.tracing.closures import has_derivative


class _Recipe(NamedTuple):
    """How to put an instance together again from its arrays."""

    plain_class: type | None  # None if the instance is a pytree itself
    structure: Any  # the tree structure of the instance, or of its attributes
    classes: int  # the structure's hash, which unlike its equality tells registered dataclasses apart
    constants: tuple[tuple[type, Any] | None, ...]  # each leaf's type and value; None for a leaf that is an input
    bindings: Bindings  # what the instance's code reads from outside the instance


@pytree
class UsersMethod(Attribution):
    """A copy of a user's instance, whose arrays are inputs to the compiled program, while all else is part of it."""

    arrays: tuple[Any, ...]
    recipe: _Recipe = static(None)
    name: str = static("")
    rows: int | None = static(None)  # the length of the shortest array that it indexes by `sample.order`, once known
    # Traced values that the user's code closes over. As leaves, they show that the fit is under a transformation.
    tracers: tuple[Any, ...] = ()

    @classmethod
    def of(cls, method: Attribution) -> "UsersMethod":
        """Take a user's instance apart, into its arrays and a recipe for the rest."""
        if isinstance(method, UsersMethod):
            return method
        name = type(method).__name__
        is_plain = jax.tree_util.all_leaves([method])
        if type(method).shares is Attribution.shares:
            raise DataError(f"The method {name} needs a shares(self, sample, state, parameters).")
        leaves, structure = jax.tree.flatten(_in_order(vars(method)) if is_plain else method)
        leaves = [cls.of(leaf) if isinstance(leaf, Attribution) else leaf for leaf in leaves]
        input_types = (UsersMethod, Array, np.ndarray, np.generic) + (() if is_plain else (float,))
        constants = tuple(None if isinstance(leaf, input_types) else _constant(name, leaf) for leaf in leaves)
        arrays = (
            leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves if isinstance(leaf, input_types)
        )
        inner = [leaf.recipe.bindings for leaf in leaves if isinstance(leaf, UsersMethod)]
        bindings = Bindings(
            *type(method).__mro__, *(constant[1] for constant in constants if constant), *_static(structure)
        )
        bindings.names.update(*(nested.names for nested in inner))
        recipe = _Recipe(type(method) if is_plain else None, structure, hash(structure), constants, bindings)
        return cls(tuple(arrays), recipe, name, tracers=tuple(bindings.tracers))

    def for_sample(self, sample: Sample) -> "UsersMethod":
        """Refuse an array that `sample.order` would read past its end. Under a transformation the status says so."""
        rows = self.rows or min(self._indexed(sample), default=None)
        if rows is not None and not is_traced(sample):
            needed = np.asarray(sample.order)[np.asarray(sample.weights) > 0].max(initial=-1) + 1
            if needed > rows:
                raise DataError(
                    f"{self.name} indexes an array of {rows:,} values by sample.order, but the sample has {needed:,} "
                    "rows. Give a value for each row of the input."
                )
        return replace(self, rows=rows)

    def for_table(
        self, sample: Sample, total: int, kept: np.ndarray | None, pieces: np.ndarray | None
    ) -> "UsersMethod":
        """The method for a sample made from a table, with each array that has a value for every row cut to match.

        Of the table's `total` rows, those at the positions `kept` are fitted (all, if None). If periods cut them,
        `pieces` says which of the kept rows each row of the sample's input is from.
        """
        kept = np.arange(total) if kept is None else kept
        pieces = np.arange(len(kept)) if pieces is None else pieces
        lengths = self._indexed(sample)
        picks = {len(kept): pieces, total: kept[pieces]}
        # `picks` maps an array's length to the entries that the sample's input needs. Stale lengths need cutting.
        stale = {length for length in lengths & picks.keys() if not np.array_equal(picks[length], np.arange(length))}

        def cut(array: Any) -> Any:
            for axis, length in enumerate(np.shape(array)):
                array = array.take(picks[length], axis) if length in stale else array
            return array

        method = jax.tree.map(cut, self)
        lengths = method._indexed(sample) if stale else lengths
        # Every array that is indexed must by now have a value for each row of the sample's input.
        if wrong := lengths - {len(pieces)} - ({len(sample.time)} - stale):
            raise DataError(
                f"{self.name} indexes an array of {min(wrong):,} values by sample.order, but the table has {total:,} "
                f"rows, of which {len(kept):,} are fitted. Keep an array with a value for each row of the table as an "
                "attribute of the method, so that it can be cut to match."
            )
        return replace(method, rows=len(pieces) if lengths else None)

    def _indexed(self, sample: Sample) -> set[int]:
        """The lengths of the arrays that the user's code indexes by `sample.order`."""

        def everything(method: UsersMethod, sample: Sample) -> Any:
            state = method.solve(sample).state
            return method.shares(sample, state, method.parameters(sample, state, sample.weights)), method.kept(sample)

        return indexed_lengths(everything, self, sample) if "order" in self.recipe.bindings.names else set()

    @contextmanager
    def _method(self, sample: Sample) -> Iterator[tuple[Any, Sample]]:
        """Rebuild the user's instance, in a context where its globals are as they were when it was given.

        It comes with the sample that the user's code is to see.
        """
        plain_class, structure, _, constants, bindings = self.recipe
        arrays = iter(self.arrays)
        with bindings.in_force():
            built = structure.unflatten([next(arrays) if constant is None else constant[1] for constant in constants])
            method: Any = built
            if plain_class is not None:
                method = object.__new__(plain_class)
                vars(method).update(built)
            yield method, _without_nan(sample)

    def solve(self, sample: Sample) -> Solution:
        with self._method(sample) as (method, seen):
            state, status, diagnostics = method.solve(seen)
        self._check_weights(sample, state)
        if self.rows is not None:
            past_the_end = ((sample.order >= self.rows) & (sample.weights > 0)).any()
            status = jnp.where(past_the_end, Status.INVALID_INPUT, status)
        return Solution(state, jnp.asarray(status, jnp.int32), dict(diagnostics))

    def _check_weights(self, sample: Sample, state: Any) -> None:
        """Refuse shares that depend on `sample.weights` directly, which the standard errors would not allow for."""

        def shares(weights: Array) -> Shares:
            return self.shares(replace(sample, weights=weights), state, self.parameters(sample, state, sample.weights))

        if any(has_derivative(shares, sample.weights)):
            raise DataError(
                f"The shares of {self.name} depend on sample.weights. Estimate what they need in parameters(self, "
                "sample, state, weights), so that standard errors can account for it."
            )

    def parameters(self, sample: Sample, state: Any, weights: Array) -> Any:
        with self._method(sample) as (method, seen):
            return method.parameters(replace(seen, weights=weights), state, weights)

    def shares(self, sample: Sample, state: Any, parameters: Any) -> Shares:
        with self._method(sample) as (method, seen):
            returned = method.shares(seen, state, parameters)
        wanted = sample.candidates.shape, sample.time.shape
        if not isinstance(returned, tuple) or tuple(map(np.shape, returned)) != wanted:
            raise DataError(f"{self.name}.shares must return Shares(events, exposure), of shapes {wanted}.")
        events, exposure = (jnp.asarray(values, sample.time.dtype) for values in returned)
        return Shares(jnp.where(sample.failed[:, None], events, 0), jnp.where(sample.weights > 0, exposure, 0))

    def kept(self, sample: Sample) -> Any:
        with self._method(sample) as (method, seen):
            return method.kept(seen)


def _without_nan(sample: Sample) -> Sample:
    """The sample with 0 for any NaN among the auxiliary columns of its censored rows.

    Those rows get no shares, but a NaN in their predictions would still make the shares' derivatives NaN.
    """
    if sample.auxiliary is None:
        return sample
    unused = jnp.isnan(sample.auxiliary) & ~sample.failed[:, None]
    return replace(sample, auxiliary=jnp.where(unused, 0, sample.auxiliary))


def _static(structure: Any) -> Iterator[Any]:
    """The functions among the static fields of a pytree."""
    yield from filter(callable, jax.tree.leaves((structure.node_data() or (None, None))[1]))
    for child in structure.children():
        yield from _static(child)


def _in_order(value: Any) -> Any:
    """The same containers, with each dict as an `OrderedDict`, whose keys JAX does not sort."""
    if type(value) is dict:
        return OrderedDict((key, _in_order(item)) for key, item in value.items())
    return type(value)(map(_in_order, value)) if type(value) in (list, tuple) else value


def _constant(name: str, value: Any) -> tuple[type, Any]:
    """An attribute as a constant of the program, with its type.

    An object that could change unseen is refused, since it would leave a stale program in use.
    """
    is_function = isinstance(value, FunctionType | BuiltinFunctionType | np.ufunc | partial | type)
    is_function |= type(value).__module__.startswith("jax") and callable(value)
    has_value = type(value).__hash__ not in (None, object.__hash__) and not isinstance(value, MethodType)
    if not (is_function or has_value):
        raise DataError(
            f"The method {name} holds a {type(value).__name__}. Its attributes must be arrays, numbers, text, plain "
            "functions, other attributions, or lists and dicts of those."
        )
    return type(value), value
