"""Curves without covariates, for one population or for groups that each get their own attribution."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from crjax.core.arrays import pytree
from crjax.core.model import Curve, Model, Offers, Parameters, Profile, Solution, Variables
from crjax.core.sample import Sample, in_stratum, restrict, stratum_codes
from crjax.core.status import Status, first_failure, flag
from crjax.estimators.additive.model import Additive
from crjax.estimators.additive.t_optimal import TOptimal
from crjax.estimators.local import LocalCurve


@pytree
class Nonparametric(Additive):
    """The additive model with no covariates: Nelson–Aalen, Aalen–Johansen and Kaplan–Meier on shares."""

    offers = Offers(product_limit=True, one_pass=True, only_shares=True)


@pytree
class NonparametricTOptimal(TOptimal):
    """T-optimal curves with no covariates."""

    offers = Offers(product_limit=True)


def _group(sample: Sample, rows: Bool[Array, " n"]) -> Sample:
    """The sample with all but these rows turned into padding."""
    return replace(restrict(sample, rows), n_strata=1)


class _State(NamedTuple):
    groups: Any  # the groups' states, stacked
    fitted: Parameters = Parameters()  # empty, since each curve has its group's parameters


@pytree
class ByGroup(Model):
    """A model fitted to each stratum alone. The groups stay in one sample, so that a cluster may span them."""

    inner: Model

    @property
    def offers(self) -> Offers:  # type: ignore[override]
        return replace(self.inner.offers, only_shares=False)

    def solve(self, sample: Sample) -> Solution:
        codes = stratum_codes(sample)
        solutions = lax.map(lambda code: self.inner.solve(_group(sample, codes == code)), jnp.arange(sample.n_strata))
        status = first_failure(
            flag(codes[-1] >= sample.n_strata, Status.TOO_MANY_STRATA),
            solutions.status[(solutions.status != Status.OK).argmax()],
        )
        state = _State(solutions.state, Parameters((), sample.time[:0]))
        return Solution(state, status, solutions.diagnostics | {"group_status": solutions.status})

    def local_size(self, state: _State) -> int:
        return sum(prod(leaf.shape[1:]) for leaf in jax.tree.leaves(state.groups.fitted))

    def of_group(self, sample: Sample, state: _State, rows: Bool[Array, " n"]) -> tuple[Sample, Any]:
        """The sample and the state of the inner model, for the group that has these rows."""
        return _group(sample, rows), jax.tree.map(lambda x: x[stratum_codes(sample)[rows.argmax()]], state.groups)

    def _variables(self, group: Sample, state: Any, weights: Array) -> Variables:
        """One group's variables, as a function of the whole sample's weights."""
        weights = jnp.where(group.weights > 0, weights, 0)
        return Variables(self.inner.parameters(group, state, weights), weights)

    def curve(self, sample: Sample, state: _State, profile: Profile, kind: str, bandwidth: Any) -> Curve:
        group, group_state = self.of_group(sample, state, in_stratum(sample, profile.stratum))
        inner = self.inner.curve(group, group_state, profile, kind, bandwidth)
        return LocalCurve(sample, Variables.fitted(sample, state), inner, partial(self._variables, group, group_state))

    def shares(self, sample: Sample, state: _State, at: Variables) -> Any:
        def group_shares(group: Sample, state: Any) -> Any:
            return self.inner.shares(group, state, self._variables(group, state, at.weights))

        return _from_own_group(group_shares, sample, state)

    def inverse_probabilities(self, sample: Sample, state: Any) -> Array:
        return _from_own_group(self.inner.inverse_probabilities, sample, state)

    def residual_parts(self, sample: Sample, state: Any) -> tuple[Array, Array, Array]:
        return _from_own_group(self.inner.residual_parts, sample, state)


def _from_own_group(by_row: Callable[[Sample, Any], Any], sample: Sample, state: _State) -> Any:
    """Each row's values from `by_row(group, state)`, for the group that the row belongs to."""
    codes = stratum_codes(sample)
    parts = jax.vmap(lambda code, state: by_row(_group(sample, codes == code), state))(
        jnp.arange(sample.n_strata), state.groups
    )
    return jax.tree.map(lambda part: part[codes, jnp.arange(len(codes))], parts)
