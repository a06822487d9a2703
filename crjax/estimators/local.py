"""Curves whose parameters are their own and not the fit's, such as the curves of one group, or near one profile."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from crjax.core.curves.hazards import GridCurve
from crjax.core.curves.increments import influence_on
from crjax.core.model import Curve, Edges, Linearised, OfVariables, Variables
from crjax.core.sample import Sample


@dataclass(frozen=True)
class LocalCurve(Curve):
    """The causes' columns of an `inner` curve, whose `variables` are a function of the whole sample's weights."""

    sample: Sample
    fitted: Variables
    inner: Curve
    variables: Callable[[Array], Variables]
    enough: Any = True  # whether there are enough data to give the curve

    def __post_init__(self) -> None:
        object.__setattr__(self, "rows", self.inner.rows)
        object.__setattr__(self, "product", self.inner.product)

    def _inner_variables(self, at: Variables) -> Variables:
        return replace(self.variables(at.weights), few_at_risk=at.few_at_risk)

    def at(self, times: Array) -> OfVariables:
        inner = self.inner.at(times)
        m = self.sample.n_causes
        return lambda at: inner(self._inner_variables(at))[:, :m]

    def on_grid(self) -> GridCurve:
        inner = self.inner.on_grid()
        lost = jnp.reshape(jnp.logical_not(self.enough), 1)
        settings = inner.kind, inner.bandwidth, inner.product
        return GridCurve(
            self.sample, self.fitted, inner.grid, lambda at: inner.hazards(self._inner_variables(at)), *settings, lost
        )

    def estimate(self, times: Array, monotone: bool | str) -> Array:
        return jnp.where(self.enough, self.inner.estimate(times, monotone)[:, : self.sample.n_causes], jnp.nan)

    def linearised(self, times: Array, few_at_risk: Array | None) -> Linearised:
        local = influence_on(
            lambda weights: self.variables(weights).parameters, self.inner.fitted.parameters, self.sample
        )
        return self.inner.linearised(times, few_at_risk)._replace(local=local)

    def edges(self, times: Array, alike: Array | None = None) -> Edges:
        return self.inner.edges(times, alike)

    def without(self, removed: Array) -> Curve:
        return replace(self, inner=self.inner.without(removed))
