"""Curves without covariates, for one population or for groups that each get their own attribution."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from crjax.core.arrays import pytree
from crjax.core.model import Curve, Edges, Linearised, Model, Profile, Solution
from crjax.core.sample import Sample, in_stratum, restrict, stratum_codes
from crjax.core.status import Status, first_failure, flag
from crjax.estimators.additive.model import Additive
from crjax.estimators.additive.t_optimal import TOptimal


@pytree
class Nonparametric(Additive):
    """The additive model with no covariates: Nelson–Aalen, Aalen–Johansen and Kaplan–Meier on shares."""

    variances = Model.variances  # with no coefficients, nothing has a model-based variance


@pytree
class NonparametricTOptimal(TOptimal):
    """T-optimal curves with no covariates."""

    variances = Model.variances


class _WithinGroup(Curve):
    """A curve of a restricted sample, as a function of the whole sample's weights."""

    def __init__(self, inner: Curve, sample: Sample) -> None:
        self.inner, self.sample, self.rows = inner, sample, inner.rows

    def raw(self, weights: Array, times: Array) -> Array:
        return self.inner.raw(jnp.where(self.rows, weights, 0), times)

    def report(self, times: Array, monotone: bool | str) -> Array:
        return self.inner.report(times, monotone)

    def nuisance(self, weights: Array) -> Any:
        return self.inner.nuisance(jnp.where(self.rows, weights, 0))

    def linearised(self, times: Array, scale: Array | None = None) -> Linearised:
        return self.inner.linearised(times, scale)

    def edges(self, times: Array, alike: Array | None = None) -> Edges:
        return self.inner.edges(times, alike)


def _group(sample: Sample, rows: Bool[Array, " n"]) -> Sample:
    return replace(restrict(sample, rows), n_strata=1)


@pytree
class ByGroup(Model):
    """A model fitted to each stratum alone. The groups stay in one sample, so that a cluster may span them."""

    inner: Model

    local = True

    def in_one_pass(self, profile: Profile) -> bool:
        return self.inner.in_one_pass(profile)

    def solve(self, sample: Sample) -> Solution:
        codes = stratum_codes(sample)
        each = lax.map(lambda code: self.inner.solve(_group(sample, codes == code)), jnp.arange(sample.n_strata))
        status = first_failure(
            flag(codes[-1] >= sample.n_strata, Status.TOO_MANY_STRATA), each.status[(each.status != Status.OK).argmax()]
        )
        return Solution(each.state, status, each.diagnostics | {"group_status": each.status})

    def parameters(self, sample: Sample, state: Any, weights: Array) -> Array:
        return jnp.zeros(0, weights.dtype)

    def curve(self, sample: Sample, state: Any, profile: Profile, kind: str, bandwidth: Any) -> Curve:
        rows = in_stratum(sample, profile.stratum)
        own = jax.tree.map(lambda stacked: stacked[stratum_codes(sample)[rows.argmax()]], state)
        return _WithinGroup(self.inner.curve(_group(sample, rows), own, profile, kind, bandwidth), sample)

    def shares(self, sample: Sample, state: Any, weights: Array) -> tuple[Array, Array]:
        def own(group: Sample, state: Any) -> Any:
            return self.inner.shares(group, state, jnp.where(group.weights > 0, weights, 0))

        return _from_own_group(own, sample, state)

    def inverse_probabilities(self, sample: Sample, state: Any) -> Array:
        return _from_own_group(self.inner.inverse_probabilities, sample, state)

    def residual_parts(self, sample: Sample, state: Any) -> tuple[Array, Array, Array]:
        return _from_own_group(self.inner.residual_parts, sample, state)


def _from_own_group(by_row: Callable[[Sample, Any], Any], sample: Sample, states: Any) -> Any:
    codes = stratum_codes(sample)
    parts = jax.vmap(lambda code, state: by_row(_group(sample, codes == code), state))(
        jnp.arange(sample.n_strata), states
    )
    return jax.tree.map(lambda part: part[codes, jnp.arange(len(codes))], parts)
