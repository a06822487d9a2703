"""Sums over causes, differences and ratios of curves, time by time. They work in NumPy and in JAX."""

from typing import Any

import jax
from jax import Array
from jaxtyping import Float

from crjax.core.arrays import pytree, static
from crjax.core.curves.limits import log_ratio
from crjax.core.sorting import namespace

Columns = tuple[tuple[int, ...], ...]  # the causes in each column of a curve


def over_members(columns: Columns | None, reduce: str, values: Any) -> Any:
    """The "sum", "prod", "max" or "all" of each column's causes, which run along the last axis."""
    if columns is None or not getattr(values, "ndim", 0) or values.shape[-1] == 1:
        return values
    return namespace(values).stack([getattr(values[..., list(own)], reduce)(axis=-1) for own in columns], axis=-1)


def merged(columns: Columns | None, kind: str, curve: Any) -> Any:
    """A curve of causes taken together. Their hazards and incidences add up, and so their net survivals multiply."""
    return over_members(columns, "prod" if kind == "net_survival" else "sum", curve)


@pytree
class Combination:
    """One profile's curve with some causes merged; or the contrast of two such curves, followed by each of them."""

    kind: str = static("incidence")
    columns: Columns | None = static(None)
    ratio: bool = static(False)  # whether the contrast is the log of one, and not a difference

    def __call__(self, *curves: Any) -> Any:
        first, *others = (merged(self.columns, self.kind, curve) for curve in curves)
        if not others:
            return first
        contrast = log_ratio(first, others[0]) if self.ratio else first - others[0]
        return namespace(contrast).concatenate([contrast, first, others[0]], axis=-1)

    def jacobians(self, curves: list[Float[Array, "t c"]]) -> list[Float[Array, "t d c"]]:
        """Its derivatives in each curve, at each time."""
        return jax.vmap(jax.jacfwd(lambda curves: self(*curves)))([jax.numpy.nan_to_num(curve) for curve in curves])
