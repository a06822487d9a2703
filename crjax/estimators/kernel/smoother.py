"""Product kernels and their local polynomial weights (Effraimidis and Dahl 2013, §2).

K is the product kernel, and b is a row's weight in a local fit: K itself for degree 0, and the equivalent kernel for
degree 1.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import divide, is_traced, pytree, standard_error, static
from crjax.core.errors import DataError
from crjax.core.numerics.blocks import BLOCK, by_blocks
from crjax.core.numerics.solver import invert_symmetric
from crjax.core.sample import Sample, centred_covariates, covariate_mean


def subject_fractions(sample: Sample) -> Float[Array, " n"]:
    """Each row's fraction of its subject's follow-up, so that cutting a subject into rows changes no local moment."""
    if sample.subject is None or sample.entry is None:
        return jnp.ones_like(sample.time)
    length = jnp.where(sample.weights > 0, sample.time - sample.entry, 0)
    total = jax.ops.segment_sum(length, sample.subject, len(length))[sample.subject]
    return jnp.where(total > 0, divide(length, total), sample.weights > 0)


def covariate_sd(sample: Sample) -> Float[Array, " k"]:
    """Each covariate's standard deviation over subjects, as a constant; 1 if it has none."""
    weights = sample.weights * subject_fractions(sample)
    fraction = divide(weights, weights.sum())
    centred = centred_covariates(sample)
    sd = standard_error(fraction @ (centred - fraction @ centred) ** 2)
    return lax.stop_gradient(jnp.where(sd > 0, sd, 1))


def check_bandwidth(width: Any, levels: int, name: str) -> None:
    """Refuse one covariate's bandwidth unless it is "cv" or a number that suits the covariate."""
    if is_traced(width) or (isinstance(width, str) and width == "cv"):
        return
    number = np.ndim(width) == 0 and np.asarray(width).dtype.kind in "fiu"
    if not (number and (0 <= width <= 1 if levels else width > 0)):
        wanted = "from 0 (keep its categories apart) to 1 (pool them)" if levels else "above 0, in its own units"
        raise DataError(f"The bandwidth of {name} must be 'cv' or a number {wanted}, not {width!r}.")


class LeftOut(NamedTuple):
    """For sums that leave out each row's own unit."""

    unit: Int[Array, " n"]
    kept: Float[Array, " n"]  # the fraction of that unit that stays in: its other copies, if it has a count


@pytree
class Smoother:
    """Epanechnikov kernels on ±h for continuous covariates, and Li and Racine's (1 if equal, else h) for the rest."""

    bandwidth: Float[Array, " k"]
    levels: tuple[int, ...] = static(())
    degree: int = static(0)

    def kernel(self, points: Float[Array, "p k"], covariates: Float[Array, "n k"]) -> Float[Array, "p n"]:
        """The product kernel, scaled to be 1 at its centre."""
        product = jnp.ones((len(points), len(covariates)), covariates.dtype)
        for column, levels in enumerate(self.levels):
            gap = points[:, column, None] - covariates[:, column]
            width = self.bandwidth[column]
            product *= jnp.where(gap == 0, 1, width) if levels else jnp.maximum(1 - (gap * (1 / width)) ** 2, 0)
        return product

    def basis(self, sample: Sample, points: Float[Array, "p k"]) -> Float[Array, "p d"]:
        """What is fitted locally: a constant, and for degree 1 the continuous covariates, standardised."""
        columns = np.flatnonzero([self.degree == 1 and not levels for levels in self.levels])
        standard = (points - covariate_mean(sample)) / covariate_sd(sample)
        return jnp.column_stack([jnp.ones(len(points), points.dtype), standard[:, columns]])

    def weights_at(self, sample: Sample, weights: Float[Array, " n"], point: Float[Array, " k"]) -> Float[Array, " n"]:
        """Each row's weight b in the local fit at `point`, up to a constant factor."""
        return self.weights_given(sample, self.loading_at(sample, weights, point), point)

    def loading_at(self, sample: Sample, weights: Array, point: Array) -> Float[Array, " d"] | None:
        """For degree 1, the few numbers through which b depends on the case weights."""
        if self.degree == 0:
            return None
        basis = self.basis(sample, sample.covariates)
        mass = weights * subject_fractions(sample)
        moments = (basis * (self.weights_given(sample, None, point) * mass)[:, None]).T @ basis
        return _loading(moments, self.basis(sample, point[None])[0])

    def weights_given(self, sample: Sample, loading: Array | None, point: Array) -> Float[Array, " n"]:
        """Each row's weight b, from the `loading` that `loading_at` gives."""
        kernel = jnp.where(sample.weights > 0, self.kernel(point[None], sample.covariates)[0], 0)
        return kernel if loading is None else kernel * (self.basis(sample, sample.covariates) @ loading)

    def sums(
        self,
        covariates: Float[Array, "n k"],
        values: Float[Array, "n q"],
        needed: Bool[Array, " n"],
        left_out: LeftOut | None = None,
    ) -> Float[Array, "n q"]:
        """Σₗ K(Zᵢ, Zₗ) valuesₗ for each `needed` row i. Memory is one block of rows, in derivatives too."""
        n = len(covariates)
        order = jnp.argsort(~needed, stable=True)  # needed rows come first, so that whole blocks can be skipped

        def block(rows: Array) -> Array:
            kernel = self.kernel(covariates[rows], covariates)
            if left_out is not None:
                kernel *= jnp.where(left_out.unit[rows, None] == left_out.unit, left_out.kept[rows, None], 1)
            return kernel @ values

        @jax.checkpoint
        def if_needed(rows: Array) -> Array:
            return lax.cond(needed[rows[0]], block, lambda _: jnp.zeros_like(values[: len(rows)]), rows)

        def work(block_size: int) -> Array:
            blocks = -(-n // block_size)
            rows = jnp.pad(order, (0, -n % blocks), mode="edge").reshape(blocks, -1)  # the last repeats a row
            return block(order) if blocks == 1 else lax.map(if_needed, rows).reshape(rows.size, -1)[:n]

        sums = by_blocks(work, n, cost=n, on_cpu=BLOCK // n)
        return jnp.where(needed[:, None], jnp.zeros_like(sums).at[order].set(sums), 0)

    def local_sums(
        self,
        sample: Sample,
        covariates: Float[Array, "n k"],
        mass: Float[Array, " n"],
        values: Float[Array, "n q"],
        needed: Bool[Array, " n"],
        left_out: LeftOut | None = None,
    ) -> tuple[Float[Array, "n q"], Float[Array, "n q"], Float[Array, " n"]]:
        """Three sums over all rows, with the kernel centred at each needed row.

        They are Σ b × values, with b scaled so that Σ b × mass = 1; Σ K × values; and Σ K × mass.
        """
        basis = self.basis(sample, covariates)
        n, d = basis.shape
        features = basis[:, :, None] * jnp.hstack([basis * mass[:, None], values])[:, None]
        sums = self.sums(covariates, features.reshape(n, -1), needed, left_out).reshape(n, d, -1)
        loadings = jax.vmap(_loading)(sums[:, :, :d], basis)
        return (loadings[:, :, None] * sums[:, :, d:]).sum(axis=1), sums[:, 0, d:], sums[:, 0, 0]


def _loading(moments: Float[Array, "d d"], at: Float[Array, " d"]) -> Float[Array, " d"]:
    """Weighted least squares, read off at one point. A slope that the window cannot determine is left out."""
    if len(at) == 1:
        return divide(at, moments[0])
    return invert_symmetric(moments, 64 * jnp.diagonal(moments)).matrix @ at
