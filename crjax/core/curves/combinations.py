"""Sums over causes, differences and ratios of curves, time by time. They work in NumPy and in JAX."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from crjax.core.arrays import pytree, static
from crjax.core.curves.limits import log_ratio
from crjax.core.errors import DataError
from crjax.core.model import OF_ALL_CAUSES
from crjax.core.numerics.sorting import namespace

Columns = tuple[tuple[int, ...], ...]  # the causes in each column of a curve


def read_columns(
    kind: str, combine: Any, without: Any, causes: Sequence[Any], place_of: Callable[[Any], int]
) -> tuple[dict[Any, tuple[int, ...]] | None, np.ndarray | None]:
    """Read the user's `combine` and `without`, given `place_of`, which turns a cause's name into its index.

    Returns each column's causes by its name, and a mask of the removed causes. Either is None if it is the default.
    """
    columns = None if combine is None else _read_combine(combine, causes, place_of)
    removed = np.isin(np.arange(len(causes)), [] if without is None else list(map(place_of, _listed(without))))
    if not removed.any():
        return columns, None
    if removed.all():
        raise DataError("without names every cause, so nobody would fail. Keep at least one.")
    if columns is None and kind in OF_ALL_CAUSES:
        return None, removed
    columns = columns or {cause: (j,) for j, cause in enumerate(causes)}
    remaining = {name: tuple(j for j in members if not removed[j]) for name, members in columns.items()}
    return {name: members for name, members in remaining.items() if members}, removed


def _listed(causes: Any) -> list[Any]:
    return [causes] if isinstance(causes, str) or not isinstance(causes, Iterable) else list(causes)


def _read_combine(combine: Any, causes: Sequence[Any], place_of: Callable[[Any], int]) -> dict[Any, tuple[int, ...]]:
    """Each column's causes, by its name. A combined column stands where its first member did."""
    if not isinstance(combine, Mapping) or not combine:
        raise DataError(
            f"combine must be a dict from new names to causes, such as {{'either': ['a', 'b']}}, not {combine!r}."
        )
    groups = {}
    for name, members in combine.items():
        if not (members := _listed(members)):
            raise DataError(f"combine names no cause for {name!r}.")
        groups[name] = tuple(sorted(set(map(place_of, members))))
    uncombined = {cause: (j,) for j, cause in enumerate(causes) if not any(j in group for group in groups.values())}
    if clashes := [name for name in groups if name in uncombined]:
        raise DataError(f"combine calls some causes {clashes[0]!r}, which is another cause's name. Choose a new one.")
    return dict(sorted((uncombined | groups).items(), key=lambda column: column[1][0]))


def over_members(columns: Columns | None, reduce: str, values: Any) -> Any:
    """The "sum", "prod", "max" or "all" of each column's causes, which run along the last axis."""
    if columns is None or not getattr(values, "ndim", 0) or values.shape[-1] == 1:
        return values
    return namespace(values).stack(
        [getattr(values[..., list(members)], reduce)(axis=-1) for members in columns], axis=-1
    )


def merged(columns: Columns | None, kind: str, curve: Any) -> Any:
    """A curve of causes taken together. Their hazards and incidences add up, and so their net survivals multiply."""
    return over_members(columns, "prod" if kind == "net_survival" else "sum", curve)


@pytree
class Combination:
    """One profile's curve with some causes merged; or the contrast of two such curves, followed by each of them."""

    kind: str = static("incidence")
    columns: Columns | None = static(None)
    ratio: bool = static(False)  # whether the contrast is the log of a ratio, and not a difference

    def __call__(self, *curves: Any) -> Any:
        first, *others = (merged(self.columns, self.kind, curve) for curve in curves)
        if not others:
            return first
        contrast = log_ratio(first, others[0]) if self.ratio else first - others[0]
        return namespace(contrast).concatenate([contrast, first, others[0]], axis=-1)

    def jacobians(self, curves: list[Float[Array, "t c"]]) -> list[Float[Array, "t d c"]]:
        """The derivative of the combination's d columns in each curve's c columns, at each time."""
        return jax.vmap(jax.jacfwd(lambda curves: self(*curves)))([jax.numpy.nan_to_num(curve) for curve in curves])
