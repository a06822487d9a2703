"""The model h for the cause, where failures are reported as sets: a multinomial logit, not concave in general."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import bounded_exp, column_sums, combine, divide, pytree
from crjax.core.attribution.logistic import imaginary_failures, penalised_if_separated
from crjax.core.numerics.predictors import derivatives_by_row
from crjax.core.numerics.solver import Derivatives, Root, implicit, invert_symmetric, minimise
from crjax.core.sample import Sample, unweighted_counts


@pytree
class _Rows:
    """What each row adds to the log likelihood: log Σⱼ `reported`ⱼ hⱼ, with h normalised over the causes `within`."""

    within: Float[Array, "m n"]  # 1 for the causes that the row may have had, before its report
    reported: Float[Array, "m n"]  # the probability of the row's report given each cause, up to a factor
    imaginary: Float[Array, " n"]  # the penalty under separation: imaginary failures of each cause within

    def losses(self, logits: Float[Array, "m n"]) -> Float[Array, " n"]:
        """Minus each row's penalised log likelihood."""
        log_normaliser = _log_sum(logits, self.within)
        return (
            log_normaliser
            - _log_sum(logits, self.reported)
            + self.imaginary * column_sums(self.within * (log_normaliser - logits))
        )


class CauseModel(NamedTuple):
    """A fitted model h. The first cause is the reference, and coefficients that change no probability are held at 0."""

    design: Float[Array, "q n"]
    within: Bool[Array, "m n"]  # the causes that each row may have had; none on rows outside the model
    imaginary: Float[Array, " n"]  # each row's imaginary failures of each cause; 0 without separation
    reported: Float[Array, "m n"]  # the probability of each row's report given each cause, up to a factor
    free: Bool[Array, " (m-1)*q"]  # the coefficients that are not held at 0
    coef: Float[Array, " (m-1)*q"]
    inverse: Float[Array, "(m-1)*q (m-1)*q"]  # the inverse Hessian of `loss`
    total: Float[Array, ""]  # the total weight of the rows in the model
    converged: Bool[Array, ""]
    separated: Bool[Array, ""]
    steps: Int[Array, ""]

    def coefficients(self, weights: Float[Array, " n"]) -> Float[Array, " (m-1)*q"]:
        """The fitted coefficients, as a differentiable function of the case weights."""
        return implicit(self.loss(weights), self.coef, self.inverse, settles=True)

    def loss(self, weights: Float[Array, " n"]) -> Callable[[Array], Array]:
        """Minus the log likelihood, divided by `total`, as a function of the coefficients."""
        rows = _rows(self.within, self.reported, self.imaginary)
        share = weights / self.total
        return lambda coef: share @ rows.losses(self.logits(coef))

    def logits(self, coef: Float[Array, " (m-1)*q"]) -> Float[Array, "m n"]:
        """Each row's log odds of every cause against the first."""
        return _with_reference(combine((coef * self.free).reshape(-1, len(self.design)), self.design))

    def given(self, coef: Array, reported: Array | bool = True, tilt: Array | None = None) -> Float[Array, "m n"]:
        """Each row's probabilities of the causes, given what was `reported`; 0 for a row that allows no cause.

        `tilt`, which is (m,) or (n, m), is added to the logits.
        """
        factors = self.within * jnp.asarray(reported, coef.dtype)
        logits = self.logits(coef)
        odds = _scaled_odds(logits if tilt is None else logits + jnp.atleast_2d(tilt).T, factors)[0]
        return divide(odds, column_sums(odds))

    def residuals(self, coef: Array) -> Float[Array, "m n"]:
        """Each row's score in each logit: h given its set, minus h."""
        rows = _rows(self.within, self.reported, self.imaginary)
        return -jax.grad(lambda logits: rows.losses(logits).sum())(self.logits(coef))

    @property
    def diagnostics(self) -> dict[str, Array]:
        return {"separated": self.separated, "cause_model_steps": self.steps}


def _with_reference(logits: Float[Array, "m-1 n"]) -> Float[Array, "m n"]:
    """The logits of all causes, with 0 for the first."""
    return jnp.pad(logits, ((1, 0), (0, 0)))


def _scaled_odds(logits: Array, factors: Array) -> tuple[Float[Array, "m n"], Float[Array, " n"]]:
    """`factors` × exp(logits − shift), and the shift, which is each row's largest logit with a positive factor."""
    shift = lax.stop_gradient(jnp.where(factors > 0, logits, logits.min(axis=0)).max(axis=0))
    return factors * bounded_exp(logits - shift), shift


def _log_sum(logits: Array, factors: Array) -> Float[Array, " n"]:
    """log Σⱼ factorⱼ exp(logitⱼ) for each row, without overflow."""
    odds, shift = _scaled_odds(logits, factors)
    return jnp.log(column_sums(odds)) + shift


def _rows(within: Array, reported: Array, imaginary: Array) -> _Rows:
    """The likelihood's `_Rows`. A row with no report is taken to report all its possible causes, which adds 0."""
    possible = (within | ~within.any(axis=0)).astype(reported.dtype)
    reported = reported * within
    return _Rows(possible, jnp.where((reported > 0).any(axis=0), reported, possible), imaginary)


def _newton_terms(coef: Array, data: tuple[Array, Array, _Rows, Array]) -> Derivatives:
    """The loss, with its gradient and Hessian in the free coefficients."""
    design, weights, rows, free = data

    def losses(predictors: list[Array], weights: Array, rows: _Rows) -> Array:
        return weights * rows.losses(_with_reference(predictors[0]))

    coefs = [coef.reshape(-1, len(design))]
    value, gradient, hessian = derivatives_by_row(losses, coefs, [design], weights, rows, sparse=True)
    return value, gradient * free, hessian * free * free[:, None]


def fit_causes(
    sample: Sample, design: Float[Array, "n q"], reported: Float[Array, "m n"], within: Bool[Array, "m n"]
) -> CauseModel:
    """Fit h by maximum likelihood, with the penalty of `fit_logit` under separation.

    `reported` is the probability of each row's report given each cause, up to a factor. `within` marks the causes that
    each row may have had before it was reported, and none on rows outside the model.
    """
    design = design.T
    used = within.any(axis=0)
    total = lax.stop_gradient(jnp.where(used, sample.weights, 0).sum())
    total = jnp.where(total > 0, total, 1)
    imaginary = imaginary_failures(jnp.where(used, unweighted_counts(sample), 0))
    start = jnp.zeros((sample.n_causes - 1) * len(design), design.dtype)

    # The free coefficients are those that would be identified had the cause been seen on every row. The others have no
    # bearing on any probability.
    fully_observed = _rows(within, jnp.zeros_like(reported), imaginary)
    information = _newton_terms(
        start, lax.stop_gradient((design, used.astype(design.dtype), fully_observed, start == 0))
    )[2]
    free = ~invert_symmetric(information, 64 * jnp.diagonal(information)).aliased

    def solve(penalised: Array) -> Root:
        rows = _rows(within, reported, penalised * imaginary)
        root = minimise(_newton_terms, start, (design, used * sample.weights / total, rows, free))
        return root._replace(converged=root.converged & root.inverse.definite)

    root, separated = penalised_if_separated(solve, design, free.sum())
    fitted = root.value, root.inverse.matrix, total, root.converged, separated, root.steps
    return CauseModel(design, within, separated * imaginary, reported, free, *fitted)
