"""A sample's confusion matrices, which give the probability of each reported cause for each true one.

If they were estimated in another study, that study's error is independent of the sample's. A result's variance then
gains the squares of its derivatives along `Confusion.deviations`, which is the delta method.
"""

from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import combine, divide, epsilon, pytree, standard_error
from crjax.core.sample import Sample
from crjax.core.solver import invert_symmetric
from crjax.core.sorting import namespace
from crjax.core.status import Status, flag

T = TypeVar("T")

ROUNDING = 1e-6  # how far typed probabilities may be from adding up

_FEW_GROUPS = 4  # up to which it is quicker to multiply every row by each group's matrix than to look up its own


@pytree
class Confusion:
    """There is a matrix for each group, with a line for each true cause and a column for each reported one."""

    values: Float[Array, "groups m m"]  # probabilities, or another study's counts
    validated: Float[Array, "groups m"] | None = None  # that study's failures of each true cause, if there was one
    group: Int[Array, " rows"] | None = None  # of each row, in the order of the input; −1 if it has no matrix

    @property
    def matrices(self) -> Float[Array, "groups m m"]:
        """Each line adds up to 1."""
        return divide(self.values, self.values.sum(axis=2, keepdims=True))

    def groups_of(self, sample: Sample) -> Any:
        """Each of the sample's rows' group, or None if there are no groups."""
        if self.group is None:
            return None
        xp = namespace(self.group, sample.order)
        return xp.take(xp.asarray(self.group), xp.asarray(sample.order), mode="clip")

    def inverses(self) -> tuple[Float[Array, "groups m m"], Bool[Array, ""]]:
        """The inverse matrices, found without LAPACK, and whether any is singular."""
        matrices = self.matrices
        of_squares = jax.vmap(invert_symmetric)(matrices.mT @ matrices)
        return of_squares.matrix @ matrices.mT, of_squares.aliased.any()

    def given_true_causes(self, sample: Sample, given_reported: Float[Array, "n m"]) -> Float[Array, "n m"]:
        """P(each row's set | true cause), from that given the cause that would have been reported."""
        return by_group(self.matrices, given_reported.T, self.groups_of(sample)).T

    def true_shares(self, sample: Sample, reported: Float[Array, "m n"]) -> Float[Array, "m n"]:
        """Unbiased shares of the true causes, from shares of the reported ones. They have the same sum."""
        return by_group(self.inverses()[0].mT, reported, self.groups_of(sample))

    def status(self, sample: Sample) -> Array:
        """What `Misclassification` cannot check if its numbers or its groups are traced."""
        totals = self.values.sum(axis=2)
        adds_up = jnp.abs(totals - 1) <= ROUNDING + 16 * epsilon(totals) if self.validated is None else totals > 0
        valid = adds_up.all() & (self.values >= 0).all() & jnp.isfinite(totals).all() & ~self.inverses()[1]
        if self.group is not None:
            valid &= ~(sample.failed & (self.groups_of(sample) < 0)).any()
        return flag(~valid, Status.INVALID_MISCLASSIFICATION)

    @property
    def free(self) -> int:
        """How many of its probabilities were estimated."""
        groups, m, _ = self.values.shape
        return 0 if self.validated is None else groups * m * (m - 1)

    def deviations(self, step: Float[Array, " free"]) -> Float[Array, "groups m m"]:
        """The estimated matrices' error, if `step` is standard normal.

        Each line is multinomial. Its covariance has a Cholesky factor in closed form, whose kth column moves
        probability to the kth cause from all the later ones.
        """
        chances, m = self.matrices, self.values.shape[2]
        later = chances @ np.tri(m, m - 1, -1, chances.dtype)
        own, validated = chances[:, :, :-1], jnp.asarray(self.validated)[:, :, None]
        moved = step.reshape(own.shape) * standard_error(divide(own * later, (own + later) * validated))
        taken = divide(moved, later) @ np.tri(m, m - 1, -1, chances.dtype).T
        return jnp.pad(moved, ((0, 0), (0, 0), (0, 1))) - chances * taken


def by_group(matrices: Array, columns: Float[Array, "m n"], group: Int[Array, " n"] | None) -> Float[Array, "m n"]:
    """Each row's column, multiplied by its group's matrix."""
    if group is None:
        return combine(matrices[0], columns)
    if len(matrices) <= _FEW_GROUPS:
        return jnp.asarray(sum(jnp.where(group == code, combine(own, columns), 0) for code, own in enumerate(matrices)))
    return jnp.asarray(sum(matrices[:, :, k].T[:, group] * column for k, column in enumerate(columns)))


def _is_confusion(part: Any) -> bool:
    return isinstance(part, Confusion)


def confusion_in(model: Any) -> Confusion | None:
    """The one that a model holds, if any."""
    return next(filter(_is_confusion, jax.tree.leaves(model, is_leaf=_is_confusion)), None)


def estimated_in(model: Any) -> int:
    """How many of a model's probabilities of mistakes come from another study, whose error adds to every result's."""
    return 0 if (confusion := confusion_in(model)) is None else confusion.free


def with_deviations(model: T, step: Float[Array, " free"]) -> T:
    """The same model, as it would be if the other study had erred by `Confusion.deviations`."""

    def moved(part: Any) -> Any:
        if not _is_confusion(part):
            return part
        return replace(part, values=part.values + part.validated[:, :, None] * part.deviations(step))

    return jax.tree.map(moved, model, is_leaf=_is_confusion)
