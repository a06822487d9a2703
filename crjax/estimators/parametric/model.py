"""A parametric family, fitted by its likelihood under masking (Bordes, Dauxois and Joly 2014, §7.1.2) or by shares."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import xlogy
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import column_sums, divide, epsilon, map_in_blocks, pytree, static
from crjax.core.attribution.base import Attribution, Shares
from crjax.core.attribution.masking import Masking, check_masking, is_set, set_probabilities, set_table
from crjax.core.errors import DataError
from crjax.core.model import Curve, Model, Profile, Solution
from crjax.core.optimise import descend, minimise_nonconvex
from crjax.core.predictors import derivatives_by_row
from crjax.core.sample import Sample, covariate_mean, head_counts
from crjax.core.solver import (
    Derivatives,
    Root,
    autodiff,
    diverging,
    implicit,
    inverse_hessian,
    minimise,
)
from crjax.core.sorting import invert
from crjax.core.status import Status, first_failure, flag
from crjax.estimators.parametric.families import BuiltIn, Family, OwnFamily, Typical, flatten, split, unflatten
from crjax.estimators.parametric.identification import aliased_terms, one_inspection
from crjax.estimators.parametric.likelihood import Rows
from crjax.estimators.parametric.quadrature import Cumulative, ParametricCurve, from_zero

_OPTIMIZER_STEPS = 2000
_ROUGH_STEPS = 16  # too few to reach an optimum at infinity


class _Chart(NamedTuple):
    """The solver's coordinates: 0 is the start, and a unit step in any one moves no log hazard by more than 1."""

    typical: Typical
    start: Any
    scale: Float[Array, " p"]

    def params(self, x: Float[Array, " p"]) -> Any:
        return unflatten(flatten(self.start) + self.scale * x, self.start)


class _Data(NamedTuple):
    chart: _Chart
    rows: Rows
    design: Float[Array, "q n"]
    weights: Float[Array, " n"]
    order: Int[Array, " n"] | None = None  # of the sample's rows, if the inspected ones have been put first


class _State(NamedTuple):
    chart: _Chart
    value: Float[Array, " p"]
    inverse: Float[Array, "p p"]
    lost: Bool[Array, ""]
    loose: Float[Array, " p"]  # a step that does not change the likelihood, or 0 if there is none
    attribution: Any


@pytree
class Parametric(Model):
    """Maximum likelihood for a family. The parameters are its tree, flattened with `coef` first.

    With an `attribution`, each failure counts by its shares of the causes, and `masking` is not used.
    """

    family: Family
    masking: Masking
    attribution: Attribution | None = None
    optimizer: Any = static(None)

    costs_by_time, has_ancillary, extrapolates = False, True, True

    @property
    def variances(self) -> tuple[str, ...]:
        exact = self.attribution is None and self.masking.kind != "diagnostic"
        return ("model", "robust") if exact else ("robust",)

    def shape(self, sample: Sample) -> tuple[int, ...]:
        if not isinstance(self.family, OwnFamily):
            return super().shape(sample)
        coef = split(self.family.start)[0]
        return (sample.n_causes, 0) if coef is None else coef.shape

    def _shares(self, sample: Sample, state: Any, weights: Array) -> Shares | None:
        if self.attribution is None:
            return None
        return self.attribution.shares(sample, state, self.attribution.parameters(sample, state, weights))

    def _data(self, sample: Sample, chart: _Chart, weights: Array, shares: Shares | None = None) -> _Data:
        """Rows that add nothing are moved to the middle of the data, where the family is sure to be finite."""
        used = (sample.weights > 0) & (sample.failed | (sample.time > 0))
        time = jnp.where(used, sample.time, chart.typical.time)
        entry = None if sample.entry is None else jnp.where(used, sample.entry, 0)
        if shares is None:
            rows = Rows(time, entry, set_probabilities(self.masking, sample, weights).T)
        else:
            rows = Rows(time, entry, jnp.where(used, shares.events.T, 0), jnp.where(used, shares.exposure, 0))
        design = self.family.design(
            jnp.where(used[:, None], sample.covariates, chart.typical.covariates), chart.typical
        )
        weights = jnp.where(used, weights, 0)
        if sample.after is None:
            return _Data(chart, rows, design, weights)
        after = sample.after if entry is None else jnp.where(entry > sample.after, entry, sample.after)
        rows = rows._replace(after=jnp.where(used & sample.inspected, after, time))
        order = jnp.argsort(~sample.inspected, stable=True)
        rows, design, weights = jax.tree.map(lambda values: jnp.take(values, order, axis=-1), (rows, design, weights))
        return _Data(chart, rows, design, weights, order)

    def _fitted_data(self, sample: Sample, state: _State, weights: Array) -> _Data:
        return self._data(sample, state.chart, weights, self._shares(sample, state.attribution, weights))

    def _of_rows(self, x: Array, chart: _Chart) -> Cumulative:
        return partial(self.family.of_rows, chart.params(x), chart.typical)

    def _hazards(self, x: Array, data: _Data) -> tuple[Float[Array, "m n"], Float[Array, "m n"]]:
        return data.rows.follow_up(self._of_rows(x, data.chart), data.chart.typical.time, data.design)

    def _cumulative(self, chart: _Chart, x: Array) -> Any:
        params = chart.params(x)
        return lambda time, z: self.family.cumulative(params, chart.typical, time, z)

    def _loss(self, x: Array, data: _Data) -> Array:
        return data.weights @ data.rows.losses(self._of_rows(x, data.chart), data.chart.typical.time, data.design)

    def _newton_terms(self, x: Array, data: _Data) -> Derivatives:
        """`_loss` with its gradient and Hessian. Only a built-in family is known to have linear predictors."""
        family, chart = self.family, data.chart
        if not isinstance(family, BuiltIn):
            return autodiff(self._loss, cost=data.rows.causes.size)(x, data)

        def losses(predictors: list[Array], weights: Array, rows: Rows) -> Array:
            return weights * rows.losses(partial(family.of_predictors, chart.typical), chart.typical.time, predictors)

        coefs, (levels, shapes) = family.coefs(chart.params(x)), family.places(len(data.design) - 1)
        designs = [data.design, data.design[-1:]][: len(coefs)]
        value, gradient, hessian = derivatives_by_row(losses, coefs, designs, data.weights, data.rows)
        order = np.argsort([*levels.ravel(), *shapes.values()])
        return value, chart.scale * gradient[order], chart.scale[:, None] * hessian[order][:, order] * chart.scale

    def _chart(self, sample: Sample) -> tuple[_Chart, Bool[Array, " n"]]:
        """The solver's coordinates, and the rows at which the likelihood or its slope is not finite at the start."""
        family, sample = lax.stop_gradient((self.family, sample))
        failures = jnp.where(sample.failed, sample.weights, 0)
        exposure = sample.weights @ (sample.time if sample.entry is None else sample.time - sample.entry)
        unit = divide(failures @ sample.time, failures.sum())
        typical = Typical(jnp.where(unit > 0, unit, 1), covariate_mean(sample))
        counts = failures @ divide(sample.candidates, sample.candidates.sum(axis=1, keepdims=True).astype(unit.dtype))
        start = family.initial(divide(counts + 1e-3 * failures.sum(), exposure), typical)
        zero = jnp.zeros_like(flatten(start))
        data = self._data(replace(sample, after=None), _Chart(typical, start, zero + 1), sample.weights)
        total, hazard = self._hazards(zero, data)
        impossible = data.rows.causes.any(axis=0) & ~(column_sums(data.rows.causes * hazard) > 0)
        bad = impossible | ~jnp.isfinite(total + hazard).all(axis=0)
        if isinstance(self.family, BuiltIn):
            # At the start each slope of a log hazard is about monotone in one column, so two rows of extremes will do.
            ends = data.rows._replace(time=_ends(data.rows.time), entry=None)
            reaches, _ = self._reaches(data._replace(rows=ends, design=_ends(data.design)))
        else:
            reaches, steep = self._reaches(data)
            bad |= steep
        return lax.stop_gradient(_Chart(typical, start, 1 / jnp.where(reaches > 0, reaches, 1))), bad

    def _reaches(self, data: _Data) -> tuple[Float[Array, " p"], Bool[Array, " n"]]:
        """Each parameter's largest slope of a log hazard at the start, and the rows at which any is not finite."""
        zero = jnp.zeros_like(data.chart.scale)
        hazard, tangent = jax.linearize(lambda x: self._hazards(x, data)[1], zero)

        def reach(index: Array) -> tuple[Array, Array]:
            slope = tangent((jnp.arange(len(zero)) == index).astype(zero.dtype))
            return jnp.abs(divide(slope, hazard)).max(), ~jnp.isfinite(slope).all(axis=0)

        reaches, steep = map_in_blocks(reach, len(zero), cost=hazard.size)
        return reaches, steep.any(axis=0)

    def _maximise(self, data: _Data) -> tuple[Root, Array]:
        fixed: Parametric = lax.stop_gradient(self)
        derivatives, start = fixed._newton_terms, jnp.zeros_like(data.chart.scale)
        if data.rows.after is not None:
            # Steps cost far less with each failure at the middle of its interval, and those end near the optimum.
            middles = data.rows._replace(time=(data.rows.after + data.rows.time) / 2, after=None)
            rough = minimise(derivatives, start, data._replace(rows=middles), max_steps=_ROUGH_STEPS)
            start = jnp.where(rough.converged, rough.value, start)
        if self.optimizer is None:
            return minimise_nonconvex(fixed._loss, derivatives, start, data)
        # Errors and gradients hold only at an exact optimum, so Newton's method finishes what the optimiser began.
        near = descend(self.optimizer, fixed._loss, start, data, max_steps=_OPTIMIZER_STEPS)
        return minimise(derivatives, near, data), jnp.array(False)

    def solve(self, sample: Sample) -> Solution:
        chart, bad = self._chart(sample)
        if self.attribution is None:
            attributed, (status, diagnostics) = None, check_masking(self.masking, sample)
        else:
            attributed, status, diagnostics = self.attribution.solve(sample)
        failures = lax.stop_gradient(jnp.where(sample.failed, sample.weights, 0).sum())
        shares = self._shares(sample, attributed, sample.weights)
        root, fell_back = self._maximise(self._data(sample, chart, divide(sample.weights, failures), shares))
        lost = ~(root.converged & root.inverse.definite)
        infinite, undefined = self._unbounded(chart, root)
        # With negative shares there need be no maximum at all.
        negative = jnp.array(False) if shares is None else (shares.events < 0).any()
        stuck = lost & (~infinite.any() | negative)
        if self.family.linear:  # it has no limit at infinity, only hazards that grow ever more negative
            stuck = lost | infinite.any() | undefined.any()
        if sample.after is not None and isinstance(self.family, BuiltIn) and any(law.shape for law in self.family.laws):
            # The likelihood is then flat, and the solver would find a maximum in the quadrature's error.
            diagnostics = diagnostics | {"one_inspection": one_inspection(sample)}
            stuck |= diagnostics["one_inspection"]
        aliased = aliased_terms(sample) & isinstance(self.family, BuiltIn)
        status = first_failure(
            flag(~sample.failed.any(), Status.NO_FAILURES),
            status,
            flag((bad & sample.failed & (sample.time == 0)).any(), Status.FAILURE_AT_ZERO),
            flag(aliased.any(), Status.SINGULAR),
            flag(bad.any(), Status.INVALID_START),
            flag(stuck, Status.NOT_CONVERGED),
            flag(infinite.any() | undefined.any(), Status.INFINITE_COEFFICIENT),
        )
        state = _State(chart, root.value, divide(root.inverse.matrix, failures), lost, _loose(root), attributed)
        found = {"aliased": aliased, "infinite": infinite, "undefined": undefined | lost, "used_lbfgs": fell_back}
        found |= {} if shares is None else {"negative_shares": negative}
        found |= self._describe(
            sample, state, ~lost & ((status == Status.OK) | (status == Status.INFINITE_COEFFICIENT))
        )
        return Solution(state, status, diagnostics | found | {"steps": root.steps})

    def _unbounded(self, chart: _Chart, root: Root) -> tuple[Array, Array]:
        """The sign of each reported parameter that runs to infinity, and which ones the data say nothing about."""
        slopes = jax.jacfwd(self._reported)(root.value, chart)
        running = diverging(root, jnp.ones_like(root.value)) != 0
        direction = jnp.where(running, jnp.where(root.converged, -root.step, root.value), 0)
        # A rate at z = 0 can stay finite while the one at the mean diverges, and the reverse.
        drift = slopes @ direction
        infinite = jnp.where(jnp.abs(drift) > 1e-3 * jnp.abs(slopes) @ jnp.abs(direction), jnp.sign(drift), 0)
        # The shape and effects of a cause whose rate has vanished stay finite, with no information behind them.
        variance = ((slopes @ root.inverse.matrix) * slopes).sum(axis=1)
        vague = running.any() & (variance > epsilon(variance) ** -0.45 * (slopes**2).sum(axis=1))
        return infinite.astype(jnp.int8), vague | root.inverse.aliased

    def _describe(self, sample: Sample, state: _State, usable: Array) -> dict[str, Any]:
        x, data = self._optimum(sample, state, sample.weights), self._fitted_data(sample, state, sample.weights)
        log_likelihood = jnp.where(usable, _set_factors(self.masking, sample) - self._loss(x, data), jnp.nan)
        at_exit = self._data(replace(sample, after=None), state.chart, sample.weights)
        negative = jnp.minimum(*self._hazards(x, at_exit)).min(axis=0) < 0
        return {
            "log_likelihood": log_likelihood,
            "aic": 2 * len(x) - 2 * log_likelihood,
            "parameters": unflatten(jnp.where(usable, self._reported(x, state.chart), jnp.nan), state.chart.start),
            "negative_hazards": jnp.where(negative, head_counts(sample), 0).sum(),
        }

    def _problem(self, sample: Sample, state: _State, weights: Array) -> tuple[Any, Array, Array]:
        data = self._fitted_data(sample, state, weights)
        return lambda x: self._loss(x, data), state.value, state.inverse

    def _optimum(self, sample: Sample, state: _State, weights: Array) -> Array:
        return implicit(*self._problem(sample, state, weights))

    def _reported(self, x: Array, chart: _Chart) -> Array:
        return flatten(self.family.reported(chart.params(x), chart.typical))

    def parameters(self, sample: Sample, state: _State, weights: Array) -> Array:
        return self._reported(self._optimum(sample, state, weights), state.chart)

    def model_covariance(self, sample: Sample, state: _State) -> Array:
        """The inverse of the observed information."""
        slopes = jax.jacfwd(self._reported)(self._optimum(sample, state, sample.weights), state.chart)
        return slopes @ inverse_hessian(*self._problem(sample, state, sample.weights)) @ slopes.T

    def curve(self, sample: Sample, state: _State, profile: Profile, kind: str, bandwidth: Any) -> Curve:
        if bandwidth is not None:
            raise DataError("A parametric hazard is exact, so there is nothing for bandwidth to smooth. Leave it out.")
        return ParametricCurve(
            sample,
            lambda weights: self._optimum(sample, state, weights),
            lambda x: self._cumulative(state.chart, x),
            state.chart.typical.time,
            profile,
            kind,
            state.lost,
            state.loose,
        )

    def inverse_probabilities(self, sample: Sample, state: _State) -> Array:
        return (self.attribution or Attribution()).inverse_probabilities(sample, state.attribution)

    def cumulative_hazards(self, sample: Sample, state: _State, times: Float[Array, " n"]) -> Float[Array, "n m"]:
        """Each row's, from 0 to a time of its own."""
        typical, cumulative = state.chart.typical, self._of_rows(state.value, state.chart)
        total = from_zero(cumulative, typical.time)(times, self.family.design(sample.covariates, typical))
        return jnp.where(state.lost, jnp.nan, total.T)

    def residual_parts(self, sample: Sample, state: _State) -> tuple[Array, Array, Array]:
        """A masked failure is shared out by the fitted probabilities of its causes, unless it has shares."""
        x, data = self._optimum(sample, state, sample.weights), self._fitted_data(sample, state, sample.weights)
        rows, cumulative, unit = data.rows, self._of_rows(x, data.chart), data.chart.typical.time
        total, hazard = rows.follow_up(cumulative, unit, data.design)
        shares, exposure = rows.shares(hazard), jnp.ones_like(rows.time) if rows.exposure is None else rows.exposure
        if data.order is not None:
            total = jnp.where(rows.inspected, rows.expected(cumulative, unit, data.design, hazard), total)
        parts = shares.T, exposure, jnp.where(data.weights > 0, total, 0).T
        return parts if data.order is None else jax.tree.map(lambda values: values[invert(data.order)], parts)


def _loose(root: Root) -> Float[Array, " p"]:
    """Further towards an optimum at infinity, or else along the parameters that have no curvature."""
    return jnp.where(diverging(root, jnp.ones_like(root.value)).any(), -root.step, root.inverse.aliased)


def _ends(values: Float[Array, "... n"]) -> Float[Array, "... 2"]:
    return jnp.stack([values.min(axis=-1), values.max(axis=-1)], axis=-1)


def _set_factors(masking: Masking, sample: Sample) -> Array:
    """Σ w log f: the sets' shares, which `set_probabilities` leaves out of a diagnostic masking's P = f q / s."""
    if masking.kind != "diagnostic":
        return jnp.zeros((), sample.weights.dtype)
    totals = sample.weights @ is_set(sample, set_table(masking, sample.n_causes)[0])
    return xlogy(totals, jnp.where(totals > 0, divide(totals, totals.sum()), 1)).sum()
