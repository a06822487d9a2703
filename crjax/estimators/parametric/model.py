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

from crjax.core.arrays import column_sums, divide, pytree, static
from crjax.core.attribution.base import Attribution, Shares
from crjax.core.attribution.masking import Masking, check_masking, is_set, set_probabilities, set_table
from crjax.core.errors import DataError
from crjax.core.estimates import usable
from crjax.core.model import Curve, Model, Offers, Parameters, Profile, Solution, Variables
from crjax.core.numerics.blocks import map_in_blocks
from crjax.core.numerics.predictors import derivatives_by_row
from crjax.core.numerics.solver import Derivatives, autodiff, implicit, inverse_hessian, minimise
from crjax.core.numerics.sorting import invert
from crjax.core.sample import Sample, covariate_mean, unweighted_counts
from crjax.core.status import Status, first_failure, flag
from crjax.estimators.other_study import moved_maximum
from crjax.estimators.parametric import unbounded
from crjax.estimators.parametric.bounds import released, search_nonnegative
from crjax.estimators.parametric.chart import Chart, straightened
from crjax.estimators.parametric.families import BuiltIn, Family, OwnFamily, Typical, flatten, split, unflatten
from crjax.estimators.parametric.identification import aliased_terms, one_inspection
from crjax.estimators.parametric.likelihood import Rows
from crjax.estimators.parametric.quadrature import Cumulative, ParametricCurve, Unknowns, from_zero
from crjax.estimators.parametric.search import Optimum, search
from crjax.estimators.parametric.summaries import has_lives

_ROUGH_STEPS = 16  # of the rough search that starts a fit with inspections; too few to reach an optimum at infinity


class _Data(NamedTuple):
    """All that the loss depends on, besides the solver's coordinates."""

    chart: Chart
    rows: Rows
    design: Float[Array, "q n"]
    weights: Float[Array, " n"]
    order: Int[Array, " n"] | None = None  # of the sample's rows, if the inspected ones have been put first


class _State(NamedTuple):
    """Where the search ended, and what it left open."""

    chart: Chart
    value: Float[Array, " p"]  # the optimum, in the chart's coordinates
    inverse: Float[Array, "p p"]  # of the Hessian in the parameters that are not held
    held: Bool[Array, " p"]  # at a bound, or on the way to infinity
    whole_inverse: Float[Array, "p p"] | None  # the inverse in all the parameters, if there are bounds
    unknowns: Unknowns
    attribution: Any
    fitted: Parameters = Parameters()


@pytree
class Parametric(Model):
    """Maximum likelihood for a family. The parameters are its tree, flattened with `coef` first.

    With an `attribution`, each failure counts by its shares of the causes, and `masking` is not used.
    """

    family: Family
    masking: Masking
    attribution: Attribution | None = None
    optimizer: Any = static(None)
    nonnegative: bool = static(False)  # whether the linear family's parameters are held at or above 0

    @property
    def offers(self) -> Offers:  # type: ignore[override]
        exact = self.attribution is None and self.masking.kind != "diagnostic"
        variances = ("model", "robust") if exact else ("robust",)
        likelihood: Any = "true" if exact else "" if self.attribution is None else "of shares"
        bootstrap = not self.nonnegative
        return Offers(variances, bootstrap, between_failures="smooth", likelihood=likelihood, one_pass=True)

    def shape(self, sample: Sample) -> tuple[int, ...]:
        if not isinstance(self.family, OwnFamily):
            return super().shape(sample)
        coef = split(self.family.start)[0]
        return (sample.n_causes, 0) if coef is None else coef.shape

    def ancillary_size(self, sample: Sample) -> int:
        family: Any = self.family
        others = split(family.start if isinstance(family, OwnFamily) else family.template(0))[1]
        return sum(leaf.size for leaf in jax.tree.leaves(others))

    def _shares(self, sample: Sample, state: Any, weights: Array) -> Shares | None:
        if self.attribution is None:
            return None
        return self.attribution.shares(sample, state, self.attribution.parameters(sample, state, weights))

    def _data(self, sample: Sample, chart: Chart, weights: Array, shares: Shares | None = None) -> _Data:
        """The rows as the loss takes them.

        Rows that add nothing are moved to the middle of the data, where the family is sure to be finite.
        """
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

    def _of_rows(self, x: Array, chart: Chart) -> Cumulative:
        return partial(self.family.of_rows, chart.params(x), chart.typical)

    def _hazards(self, x: Array, data: _Data) -> tuple[Float[Array, "m n"], Float[Array, "m n"]]:
        return data.rows.follow_up(self._of_rows(x, data.chart), data.chart.typical.time, data.design)

    def _cumulative(self, chart: Chart, x: Array) -> Any:
        params = chart.params(x)
        return lambda time, z: self.family.cumulative(params, chart.typical, time, z)

    def _loss(self, x: Array, data: _Data) -> Array:
        return data.weights @ data.rows.losses(self._of_rows(x, data.chart), data.chart.typical.time, data.design)

    def _newton_terms(self, x: Array, data: _Data) -> Derivatives:
        """`_loss` with its gradient and Hessian. Only a built-in family is known to have linear predictors."""
        family = self.family
        chart = data.chart
        if not isinstance(family, BuiltIn):
            return autodiff(self._loss, cost=data.rows.causes.size)(x, data)

        def losses(predictors: list[Array], weights: Array, rows: Rows) -> Array:
            return weights * rows.losses(partial(family.of_predictors, chart.typical), chart.typical.time, predictors)

        coefs = family.coefs(chart.params(x))
        levels, shapes = family.indices(len(data.design) - 1)
        designs = [data.design, data.design[-1:]][: len(coefs)]
        value, gradient, hessian = derivatives_by_row(losses, coefs, designs, data.weights, data.rows)
        order = np.argsort([*levels.ravel(), *shapes.values()])
        return value, chart.scale * gradient[order], chart.scale[:, None] * hessian[order][:, order] * chart.scale

    def _typical(self, sample: Sample) -> Typical:
        """The mean failure time and the mean covariates, from which the built-in families measure."""
        failures = jnp.where(sample.failed, sample.weights, 0)
        unit = lax.stop_gradient(divide(failures @ sample.time, failures.sum()))
        centre = covariate_mean(sample) * (not self.nonnegative)  # the bounds are on the rates at z = 0
        return Typical(jnp.where(unit > 0, unit, 1), centre)

    def _chart(self, sample: Sample) -> tuple[Chart, Bool[Array, " n"]]:
        """The solver's coordinates, and the rows at which the likelihood or its gradient is not finite at the start."""
        family, sample = lax.stop_gradient((self.family, sample))
        failures = jnp.where(sample.failed, sample.weights, 0)
        exposure = sample.weights @ (sample.time if sample.entry is None else sample.time - sample.entry)
        typical = self._typical(sample)
        sizes = sample.candidates.sum(axis=1, keepdims=True)
        counts = failures @ divide(sample.candidates, sizes.astype(failures.dtype))
        start = family.initial(divide(counts + 1e-3 * failures.sum(), exposure), typical)
        zero = jnp.zeros_like(flatten(start))
        data = self._data(replace(sample, after=None), Chart(typical, start, zero + 1), sample.weights)
        total, hazard = self._hazards(zero, data)
        impossible = data.rows.causes.any(axis=0) & ~(column_sums(data.rows.causes * hazard) > 0)
        bad = impossible | ~jnp.isfinite(total + hazard).all(axis=0)
        if isinstance(self.family, BuiltIn):
            # At the start, each derivative of a log hazard is about monotone in one column. So two rows, of the
            # columns' extremes, will do to find the largest.
            ends = data.rows._replace(time=_ends(data.rows.time), entry=None)
            reaches, _ = self._reaches(data._replace(rows=ends, design=_ends(data.design)))
        else:
            reaches, steep = self._reaches(data)
            bad |= steep
        return lax.stop_gradient(Chart(typical, start, 1 / jnp.where(reaches > 0, reaches, 1))), bad

    def _reaches(self, data: _Data) -> tuple[Float[Array, " p"], Bool[Array, " n"]]:
        """Each parameter's largest derivative of a log hazard at the start, and the rows where one is not finite."""
        zero = jnp.zeros_like(data.chart.scale)
        hazard, tangent = jax.linearize(lambda x: self._hazards(x, data)[1], zero)

        def reach(index: Array) -> tuple[Array, Array]:
            derivative = tangent((jnp.arange(len(zero)) == index).astype(zero.dtype))
            return jnp.abs(divide(derivative, hazard)).max(), ~jnp.isfinite(derivative).all(axis=0)

        reaches, steep = map_in_blocks(reach, len(zero), cost=hazard.size)
        return reaches, steep.any(axis=0)

    def _maximise(self, data: _Data) -> tuple[Chart, Optimum, Array | None]:
        """The optimum, with the chart that it is in; and with bounds, the inverse Hessian that ignores them."""
        fixed: Parametric = lax.stop_gradient(self)
        derivatives = fixed._newton_terms
        chart = data.chart
        start = jnp.zeros_like(data.chart.scale)
        if self.nonnegative:
            # The bounds are at 0, so the chart's origin is moved there, and the start is expressed in the new chart.
            start, chart = flatten(chart.start) / chart.scale, chart._replace(start=unflatten(start, chart.start))
            return chart, *search_nonnegative(fixed._loss, derivatives, start, data._replace(chart=chart))
        if data.rows.after is not None:
            # Newton's steps cost far less with each failure put at the middle of its interval, and they end near the
            # optimum.
            middles = data.rows._replace(time=(data.rows.after + data.rows.time) / 2, after=None)
            rough = minimise(derivatives, start, data._replace(rows=middles), max_steps=_ROUGH_STEPS)
            start = jnp.where(rough.converged, rough.value, start)
        straight = straightened(fixed.family, chart) if has_lives(fixed.family) else None
        at_exits = lax.stop_gradient(data._replace(rows=data.rows._replace(after=None)))

        def fitted_hazards(x: Array) -> Array:
            return jnp.stack(fixed._hazards(x, at_exits))

        return chart, search(fixed._loss, derivatives, fitted_hazards, start, data, straight, self.optimizer), None

    def _attributed(self, sample: Sample) -> Solution:
        """The solved attribution or, without one, the result of checking the masking against the sample."""
        if self.attribution is None:
            return Solution(None, *check_masking(self.masking, sample))
        return self.attribution.solve(sample)

    def at(self, sample: Sample, values: Array) -> Solution:
        typical = self._typical(sample)
        attributed, status, _ = self._attributed(sample)
        like = self.family.initial(jnp.ones(sample.n_causes, values.dtype), typical)
        chart = Chart(typical, jax.tree.map(jnp.zeros_like, like), jnp.ones_like(values))
        value = flatten(self.family.working(unflatten(values, like), typical))
        zeros = jnp.zeros((len(value), len(value)), value.dtype)
        no_causes = jnp.zeros(sample.n_causes, bool)
        held = jnp.zeros(len(value), bool)
        unknowns = Unknowns(zeros, no_causes, no_causes)
        state = _State(chart, value, zeros, held, None, unknowns, attributed, Parameters((), value))
        return Solution(state, status, {})

    def log_likelihood(self, sample: Sample, state: _State, coef: Array) -> Array:
        data = self._fitted_data(sample, state, sample.weights)
        return _set_factors(self.masking, sample) - self._loss(jnp.where(state.held, state.value, coef), data)

    def solve(self, sample: Sample) -> Solution:
        chart, bad = self._chart(sample)
        attributed, status, diagnostics = self._attributed(sample)
        failures = lax.stop_gradient(jnp.where(sample.failed, sample.weights, 0).sum())
        shares = self._shares(sample, attributed, sample.weights)
        chart, optimum, whole_inverse = self._maximise(
            self._data(sample, chart, divide(sample.weights, failures), shares)
        )
        verdict, stuck = self._judge(sample, chart, optimum, failures)
        if sample.after is not None and isinstance(self.family, BuiltIn) and any(law.shape for law in self.family.laws):
            # With a single inspection the likelihood is flat in a shape, and the solver would find a maximum in the
            # quadrature's error.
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
            flag(verdict.undefined.any(), Status.INFINITE_COEFFICIENT),
        )
        inverse, whole_inverse = jax.tree.map(lambda matrix: divide(matrix, failures), (optimum.inverse, whole_inverse))
        flat = jnp.where(verdict.undefined.any(), optimum.flat, 0)
        unknowns = Unknowns(flat, verdict.degenerate, verdict.abandoned | stuck)
        state = _State(chart, optimum.value, inverse, optimum.held, whole_inverse, unknowns, attributed)
        state = state._replace(fitted=self.parameters(sample, state, sample.weights))
        checks = {"aliased": aliased, "used_lbfgs": optimum.fell_back, "steps": optimum.steps}
        checks |= {"infinite": verdict.infinite, "undefined": verdict.undefined & (verdict.infinite == 0) | stuck}
        checks |= {"no_maximum": verdict.degenerate} | ({"at_bound": optimum.held} if self.nonnegative else {})
        checks |= {} if shares is None else {"negative_shares": (shares.events < 0).any()}
        return Solution(state, status, diagnostics | checks | self._describe(sample, state, verdict, usable(status)))

    def _at_exits(self, sample: Sample, chart: Chart, x: Array) -> tuple[Float[Array, "m n"], Float[Array, "m n"]]:
        """Each row's cumulative hazards over its follow-up, and its hazards at the end of that."""
        return self._hazards(x, self._data(replace(sample, after=None), chart, sample.weights))

    def _judge(
        self, sample: Sample, chart: Chart, optimum: Optimum, failures: Array
    ) -> tuple[unbounded.Verdict, Array]:
        """Which parameters have no finite estimate, and whether that leaves no results at all."""
        family, sample = lax.stop_gradient((self.family, sample))
        verdict = unbounded.by_parameter(optimum, jax.jacfwd(self._reported)(optimum.value, chart), sample.n_causes)
        if not has_lives(family):
            # Without bounds the linear family has no limit at infinity, only hazards that grow ever more negative.
            return verdict, ~optimum.converged | (verdict.undefined.any() & (family.linear and not self.nonnegative))
        total = self._at_exits(sample, chart, optimum.value)[0]
        expected = divide(total @ jnp.where(sample.time > 0, sample.weights, 0), failures)
        verdict = unbounded.by_cause(verdict, optimum, family, chart, expected, sample.inspected.any())
        # Where the search gave a cause up, the others are right only if the likelihood is a product over causes.
        in_doubt = (sample.failed & ~sample.known).any() | (self.masking.confusion is not None)
        coupled = sample.inspected.any() | ((self.attribution is None) & in_doubt)
        return verdict, ~optimum.converged | verdict.abandoned.all() | (verdict.abandoned.any() & coupled)

    def _describe(self, sample: Sample, state: _State, verdict: unbounded.Verdict, usable: Array) -> dict[str, Any]:
        """The diagnostics that describe the fitted family: its log-likelihood, AIC, parameters and negative hazards."""
        x = state.fitted.coef
        log_likelihood = jnp.where(usable & ~verdict.degenerate.any(), self.log_likelihood(sample, state, x), jnp.nan)
        negative = jnp.minimum(*self._at_exits(sample, state.chart, x)).min(axis=0) < 0
        limits = jnp.where(usable & (verdict.infinite != 0), verdict.infinite * jnp.inf, jnp.nan).astype(x.dtype)
        reported = jnp.where(usable & ~verdict.undefined, self._reported(x, state.chart), limits)
        # AIC's penalty of one for each parameter holds only for a true likelihood of independent rows, off any bound.
        pseudo = self.attribution is not None or not sample.is_simple
        unjustified = pseudo | (state.held.any() & self.nonnegative)
        return {
            "log_likelihood": log_likelihood,
            "aic": jnp.where(unjustified, jnp.nan, 2 * len(x) - 2 * log_likelihood),
            "parameters": unflatten(reported, state.chart.start),
            "negative_hazards": jnp.where(negative & (sample.time > 0), unweighted_counts(sample), 0).sum(),
        }

    def _problem(self, sample: Sample, state: _State, weights: Array) -> tuple[Any, Array, Array]:
        """What `implicit` takes: the loss at these weights, its optimum at the sample's, and its inverse Hessian."""

        def loss_at(weights: Array, held: Any) -> Any:
            data = self._fitted_data(sample, state, weights)
            return lambda x: self._loss(jnp.where(held, state.value, x), data)

        if state.whole_inverse is None:
            return loss_at(weights, state.held), state.value, state.inverse
        optimum = implicit(loss_at(sample.weights, state.held), state.value, state.inverse)
        loss = released(loss_at(weights, False), loss_at(sample.weights, False), optimum)
        return loss, state.value, state.whole_inverse

    def coefficients(self, sample: Sample, state: _State, working: Any, weights: Array) -> Array:
        """No curve depends on the working models except through the coefficients, so `working` is empty."""
        return implicit(*self._problem(sample, state, weights))

    def by_other_study(self, sample: Sample, state: _State) -> Float[Array, "free p"] | None:
        if self.masking.confusion is None or self.nonnegative or sample.after is not None:
            return None
        data = self._fitted_data(sample, state, sample.weights)
        x = state.fitted.coef

        def loss(x: Array, block: tuple[Rows, Array], probabilities: Array, weights: Array) -> Array:
            return self._loss(x, _Data(data.chart, block[0]._replace(causes=probabilities), block[1], weights))

        inverse = inverse_hessian(*self._problem(sample, state, sample.weights))
        steps = moved_maximum(loss, (data.rows, data.design), x, inverse, self.masking, sample)
        return (jax.jacfwd(self._reported)(x, state.chart) @ steps).T

    def _reported(self, x: Array, chart: Chart) -> Array:
        return flatten(self.family.reported(chart.params(x), chart.typical))

    def reported(self, state: _State, coef: Array) -> Array:
        return self._reported(coef, state.chart)

    def flat_directions(self, sample: Sample, state: _State) -> Float[Array, "p p"]:
        """The matrix `Optimum.flat`, transformed to suit gradients in the reported parameters."""
        jacobian = jax.jacfwd(self._reported)(state.value, state.chart)
        return jacobian @ state.unknowns.flat @ jacobian.T

    def unreported(self, state: _State, step: Array) -> Array:
        chart = state.chart

        def working(values: Array) -> Array:
            return flatten(self.family.working(unflatten(values, chart.start), chart.typical)) / chart.scale

        return jax.jvp(working, (self._reported(state.value, chart),), (step,))[1]

    def model_covariance(self, sample: Sample, state: _State) -> Array:
        """The inverse of the observed information, in which any shares are taken as given."""
        jacobian = jax.jacfwd(self._reported)(state.fitted.coef, state.chart)
        return jacobian @ inverse_hessian(*self._problem(sample, state, sample.weights)) @ jacobian.T

    def curve(self, sample: Sample, state: _State, profile: Profile, kind: str, bandwidth: Any) -> Curve:
        if bandwidth is not None:
            raise DataError("A parametric hazard is exact, so there is nothing for bandwidth to smooth. Leave it out.")
        return ParametricCurve(
            sample,
            Variables.fitted(sample, state),
            lambda x: self._cumulative(state.chart, x),
            state.chart.typical.time,
            profile,
            kind,
            state.unknowns,
        )

    def inverse_probabilities(self, sample: Sample, state: _State) -> Array:
        return (self.attribution or Attribution()).inverse_probabilities(sample, state.attribution)

    def cumulative_for(self, state: _State, coef: Array, covariates: Array) -> Any:
        typical = state.chart.typical
        design = self.family.design(covariates, state.chart.typical)
        return lambda times: from_zero(self._of_rows(coef, state.chart), typical.time)(times, design)

    def cumulative_hazards(self, sample: Sample, state: _State, times: Float[Array, " n"]) -> Float[Array, "n m"]:
        """Each row's cumulative hazards, from 0 to its own entry of `times`."""
        total = self.cumulative_for(state, state.value, sample.covariates)(times)
        return jnp.where(state.unknowns.lost, jnp.nan, total.T)

    def residual_parts(self, sample: Sample, state: _State) -> tuple[Array, Array, Array]:
        """A masked failure is shared out by the fitted probabilities of its causes, unless it has shares."""
        x = state.fitted.coef
        data = self._fitted_data(sample, state, sample.weights)
        rows = data.rows
        cumulative = self._of_rows(x, data.chart)
        unit = data.chart.typical.time
        total, hazard = rows.follow_up(cumulative, unit, data.design)
        shares = rows.shares(hazard)
        exposure = jnp.ones_like(rows.time) if rows.exposure is None else rows.exposure
        if data.order is not None:
            total = jnp.where(rows.inspected, rows.expected(cumulative, unit, data.design, hazard), total)
        parts = shares.T, exposure, jnp.where(data.weights > 0, total, 0).T
        return parts if data.order is None else jax.tree.map(lambda values: values[invert(data.order)], parts)


def _ends(values: Float[Array, "... n"]) -> Float[Array, "... 2"]:
    return jnp.stack([values.min(axis=-1), values.max(axis=-1)], axis=-1)


def _set_factors(masking: Masking, sample: Sample) -> Array:
    """The term Σ w log f of the log-likelihood, where f is the frequency of a failure's set.

    A diagnostic masking has P(set | cause) = f × P(cause | set) / P(cause), and `set_probabilities` leaves out the f.
    """
    if masking.kind != "diagnostic":
        return jnp.zeros((), sample.weights.dtype)
    totals = sample.weights @ is_set(sample, set_table(masking, sample.n_causes)[0])
    return xlogy(totals, jnp.where(totals > 0, divide(totals, totals.sum()), 1)).sum()
