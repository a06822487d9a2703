"""The `masked` attribution: shares H = (PᵀD⁻¹P)⁻¹PᵀD⁻¹ that undo a constant masking P, with D = diag(Ps).

Here s holds the causes' overall shares of the failures, so Ps holds the probabilities of the sets. Since HP = I, the
shares H are unbiased for the true cause under any hazard model. With u a failure's row of D⁻¹P, its shares are
(PᵀD⁻¹P)⁻¹u. Where P is estimated, PᵀD⁻¹P is the mean of uuᵀ over failures, so no sets need be listed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from crjax.core.arrays import divide, epsilon, pytree
from crjax.core.attribution.base import Attribution, Shares
from crjax.core.attribution.masking import Masking, check_masking, given_rows, periods, set_table
from crjax.core.attribution.working_designs import stratum_terms
from crjax.core.model import Solution
from crjax.core.numerics.blocks import sum_in_blocks
from crjax.core.numerics.solver import Derivatives, autodiff, implicit, invert_symmetric, minimise
from crjax.core.sample import Sample
from crjax.core.status import Status, first_failure, flag
from crjax.core.variance import robust_covariance

_MOST_STRATA_TESTED = 50  # `_constancy_test` has no terms for any further strata


class _State(NamedTuple):
    rows: Float[Array, "n m"]  # each failure's row of the masking's table, from `given_rows`
    roots: Float[Array, "periods m"]  # square roots of the cause shares, so that a share of 0 is a regular optimum
    inverse: Float[Array, "periods m m"]  # the inverse Hessian of `_deviance` in the roots


def _floor(like: Array) -> float:
    """What stands in for a cause's share of 0 under a known masking. No failure is attributed to such a cause."""
    return epsilon(like) ** 0.5


def _deviance(roots: Array, data: tuple[Array, Array]) -> Array:
    """−Σ f log(Ps) + Σ s, for s = roots² and the failures' fractions f. Its minimum has Σ s = 1 unconstrained."""
    fractions, rows = data
    probability = jnp.where(rows.any(axis=1) & (fractions > 0), rows @ roots**2, 1)
    return fractions @ ((roots**2).sum() - jnp.log(probability))


def _deviance_derivatives(roots: Array, data: tuple[Array, Array]) -> Derivatives:
    return sum_in_blocks(lambda *block: autodiff(_deviance)(roots, block), *data, cost=len(roots))


@pytree
class Masked(Attribution):
    """`masked`: undo a constant masking. Its parameters are each period's cause shares s and matrix (PᵀD⁻¹P)⁻¹."""

    masking: Masking

    def _fractions(self, sample: Sample, weights: Array) -> Float[Array, "periods n"]:
        """Each failure's weight as a fraction of its period's."""
        within = periods(self.masking, sample.time) == jnp.arange(len(self.masking.breaks) + 1)[:, None]
        weights = jnp.where(within & sample.failed, weights, 0)
        return divide(weights, weights.sum(axis=1, keepdims=True))

    def solve(self, sample: Sample) -> Solution:
        status, diagnostics = check_masking(self.masking, sample)
        rows = given_rows(self.masking, sample)
        fractions = self._fractions(sample, sample.weights)
        diagnostics |= _constancy_test(sample, fractions)
        if self.masking.kind == "diagnostic":
            return Solution(_State(rows, jnp.zeros(0), jnp.zeros(0)), status, diagnostics)

        start = jnp.sqrt(lax.stop_gradient(fractions @ divide(rows, rows.sum(axis=1, keepdims=True))))
        root = jax.vmap(lambda start, f: minimise(_deviance_derivatives, start, (f, rows)))(start, fractions)
        if self.masking.kind == "symmetric":
            vanished = sample.candidates.any(axis=0) & (root.value[0] ** 2 < epsilon(rows) ** 0.5)
            diagnostics["only_in_sets"] = vanished & ~(sample.candidates & sample.known[:, None]).any(axis=0)
        status = first_failure(
            status,
            flag(diagnostics["only_in_sets"].any(), Status.CAUSE_ONLY_IN_SETS),
            flag(~root.converged.all(), Status.NOT_CONVERGED),
        )
        return Solution(_State(rows, root.value, root.inverse.matrix), status, diagnostics)

    def _scaled(self, rows: Array, cause_shares: Array) -> Array:
        """Rows of D⁻¹P, from rows of the masking's table and the cause shares s."""
        if self.masking.kind == "diagnostic":
            return divide(rows, cause_shares)
        return divide(rows, (rows * cause_shares).sum(axis=-1, keepdims=True))

    def parameters(self, sample: Sample, state: _State, weights: Array) -> tuple[Array, Array]:
        fractions = self._fractions(sample, weights)
        if self.masking.kind == "diagnostic":
            cause_shares = fractions @ state.rows
        else:
            deviances = jax.vmap(lambda roots, fractions: _deviance(roots, (fractions, state.rows)))
            cause_shares = implicit(lambda roots: deviances(roots, fractions).sum(), state.roots, state.inverse) ** 2
        if self.masking.kind == "known":
            # HP = I for any positive s, so a floor does no harm, and keeps every allowed set in D.
            cause_shares = jnp.maximum(cause_shares, _floor(weights))
            table = set_table(self.masking, sample.n_causes)[1]
            information = table.mT @ self._scaled(table, cause_shares[:, None])
        else:
            scaled = self._scaled(state.rows, cause_shares)
            information = ((scaled * fractions.T).T @ scaled)[None]
        return cause_shares, jax.vmap(invert_symmetric)(information).matrix

    def shares(self, sample: Sample, state: _State, parameters: tuple[Array, Array]) -> Shares:
        period = periods(self.masking, sample.time)[:, None]
        events = sum(
            jnp.where(
                (period == index) & (cause_shares != _floor(inverse)),
                self._scaled(state.rows, cause_shares) @ inverse,
                0,
            )
            for index, (cause_shares, inverse) in enumerate(zip(*parameters, strict=True))
        )
        return Shares(jnp.asarray(events), jnp.ones_like(sample.time))

    def cause_probabilities(self, sample: Sample, state: _State) -> Float[Array, "n m"]:
        """P(cause | set), which unlike the shares is never negative."""
        cause_shares = self.parameters(sample, state, sample.weights)[0][periods(self.masking, sample.time)]
        return self._scaled(state.rows, cause_shares) * cause_shares

    def scaled_rows(self, state: _State, parameters: tuple[Array, Array]) -> Float[Array, "n m"]:
        """Each failure's row of D⁻¹P, for a masking with one period."""
        return self._scaled(state.rows, parameters[0])


def _constancy_test(sample: Sample, fractions: Float[Array, "periods n"]) -> dict[str, Array]:
    """A robust score test that, within periods, 'cause known' depends on none of time, covariates and strata."""
    strata = stratum_terms(sample)[:, : _MOST_STRATA_TESTED - 1]
    columns = jnp.column_stack([sample.known, sample.time, sample.covariates, strata])
    columns, fractions = lax.stop_gradient((columns, fractions))
    within = (fractions > 0).astype(columns.dtype)
    centred = within.sum(axis=0)[:, None] * columns - within.T @ (fractions @ columns)
    noise = epsilon(columns) ** 0.75 * jnp.abs(columns).max(axis=0)
    centred = jnp.where(jnp.abs(centred) > noise, centred, 0)
    scores = (centred[:, :1] * centred[:, 1:]).T
    inverse = invert_symmetric(robust_covariance(scores, sample))
    score = scores @ sample.weights
    return {"constancy_statistic": score @ inverse.matrix @ score, "constancy_df": (~inverse.aliased).sum()}
