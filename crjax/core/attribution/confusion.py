"""A sample's confusion matrices, which give the probability of each reported cause for each true one.

If they were estimated in another study, that study's error is independent of the sample's. A result's variance then
gains the squares of its derivatives along `Confusion.sampling_error`, which is the delta method.
"""

from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import combine, divide, epsilon, pytree, standard_error
from crjax.core.numerics.solver import invert_symmetric
from crjax.core.numerics.sorting import namespace
from crjax.core.sample import Sample
from crjax.core.status import Status, flag

T = TypeVar("T")

ROUNDING = 1e-6  # how far typed probabilities may be from adding up

# Up to this many groups, it is quicker to multiply every row by each group's matrix than to look up the row's own.
_FEW_GROUPS = 4


@pytree
class Confusion:
    """A confusion matrix for each group, with a line for each true cause and a column for each reported one."""

    values: Float[Array, "groups m m"]  # probabilities, or another study's counts
    validated: Float[Array, "groups m"] | None = None  # that study's failures of each true cause, if there was one
    group: Int[Array, " rows"] | None = None  # each row's group, in the order of the input; −1 if it has no matrix

    @property
    def matrices(self) -> Float[Array, "groups m m"]:
        """The probabilities of each reported cause given the true one. Each line adds up to 1."""
        return divide(self.values, self.values.sum(axis=2, keepdims=True))

    def groups_of(self, sample: Sample) -> Any:
        """The group of each of the sample's sorted rows, or None if there are no groups."""
        if self.group is None:
            return None
        xp = namespace(self.group, sample.order)
        return xp.take(xp.asarray(self.group), xp.asarray(sample.order), mode="clip")

    def inverses(self) -> tuple[Float[Array, "groups m m"], Bool[Array, ""]]:
        """The inverse matrices, found without LAPACK, and whether any is singular."""
        matrices = self.matrices
        # For any invertible matrix A, the inverse is (AᵀA)⁻¹Aᵀ, and AᵀA is symmetric.
        of_gram = jax.vmap(invert_symmetric)(matrices.mT @ matrices)
        return of_gram.matrix @ matrices.mT, of_gram.aliased.any()

    def given_true_causes(self, sample: Sample, given_reported: Float[Array, "n m"]) -> Float[Array, "n m"]:
        """P(each row's set | true cause), from P(its set | the cause that would have been reported)."""
        return by_group(self.matrices, given_reported.T, self.groups_of(sample)).T

    def true_shares(self, sample: Sample, reported: Float[Array, "m n"]) -> Float[Array, "m n"]:
        """Unbiased shares of the true causes, from shares of the reported ones. Each failure's total is unchanged."""
        return by_group(self.inverses()[0].mT, reported, self.groups_of(sample))

    def status(self, sample: Sample) -> Array:
        """The checks that `Misclassification` cannot make if its numbers or its groups are traced."""
        totals = self.values.sum(axis=2)
        adds_up = jnp.abs(totals - 1) <= ROUNDING + 16 * epsilon(totals) if self.validated is None else totals > 0
        valid = adds_up.all() & (self.values >= 0).all() & jnp.isfinite(totals).all() & ~self.inverses()[1]
        if self.group is not None:
            valid &= ~(sample.failed & (self.groups_of(sample) < 0)).any()
        return flag(~valid, Status.INVALID_MISCLASSIFICATION)

    @property
    def free(self) -> int:
        """How many of the probabilities were estimated freely by another study; 0 if they are known."""
        groups, m, _ = self.values.shape
        return 0 if self.validated is None else groups * m * (m - 1)

    def sampling_error(self, step: Float[Array, " free"]) -> Float[Array, "groups m m"]:
        """A draw of the estimated matrices' sampling error, if `step` is standard normal. It is linear in `step`.

        Each line is multinomial. Its covariance has a Cholesky factor in closed form, whose kth column moves
        probability to the kth cause from all the later ones.
        """
        probabilities = self.matrices
        m = self.values.shape[2]
        # For each cause but the last, the total probability of the later causes.
        later = probabilities @ np.tri(m, m - 1, -1, probabilities.dtype)
        leading = probabilities[:, :, :-1]
        validated = jnp.asarray(self.validated)[:, :, None]
        gained = step.reshape(leading.shape) * standard_error(divide(leading * later, (leading + later) * validated))
        # What a cause gains is taken from the later causes, in proportion to their probabilities.
        taken = divide(gained, later) @ np.tri(m, m - 1, -1, probabilities.dtype).T
        return jnp.pad(gained, ((0, 0), (0, 0), (0, 1))) - probabilities * taken


def by_group(matrices: Array, columns: Float[Array, "m n"], group: Int[Array, " n"] | None) -> Float[Array, "m n"]:
    """Multiply each of the n `columns` by the matrix of its `group`."""
    if group is None:
        return combine(matrices[0], columns)
    if len(matrices) <= _FEW_GROUPS:
        return jnp.asarray(
            sum(jnp.where(group == code, combine(matrix, columns), 0) for code, matrix in enumerate(matrices))
        )
    return jnp.asarray(sum(matrices[:, :, k].T[:, group] * column for k, column in enumerate(columns)))


def _is_confusion(part: Any) -> bool:
    return isinstance(part, Confusion)


def confusion_in(model: Any) -> Confusion | None:
    """The `Confusion` that a model holds, if any."""
    return next(filter(_is_confusion, jax.tree.leaves(model, is_leaf=_is_confusion)), None)


def count_estimated_probabilities(model: Any) -> int:
    """How many of a model's misclassification probabilities were estimated by another study; 0 if none were."""
    return 0 if (confusion := confusion_in(model)) is None else confusion.free


def with_sampling_error(model: T, step: Float[Array, " free"]) -> T:
    """The same model, as it would be if the other study's estimates were off by `Confusion.sampling_error(step)`."""

    def perturbed(part: Any) -> Any:
        if not _is_confusion(part):
            return part
        return replace(part, values=part.values + part.validated[:, :, None] * part.sampling_error(step))

    return jax.tree.map(perturbed, model, is_leaf=_is_confusion)
