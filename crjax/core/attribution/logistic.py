"""The working models: multinomial logits, with logistic regression as the case of two classes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import column_sums, combine, divide, epsilon
from crjax.core.devices.kernels import cross
from crjax.core.numerics.blocks import sum_in_blocks
from crjax.core.numerics.predictors import derivatives_by_row
from crjax.core.numerics.solver import (
    Derivatives,
    Root,
    implicit,
    inverse_hessian,
    invert_symmetric,
    minimise,
    with_second_try,
)

# The logit of a class that never occurs. Its probability is exactly 0, without the NaNs that -inf would bring.
_NEVER = -1e4

# Under separation, each class gets this many imaginary failures, spread evenly over the real ones.
_IMAGINARY_FAILURES = 0.1


class Logit(NamedTuple):
    """A fitted multinomial logit. The first class is the reference."""

    design: Float[Array, "q n"]
    targets: Float[Array, "c n"]  # class indicators, plus any imaginary failures; 0 for rows outside the fit
    offset: Float[Array, " c-1"]  # 0, except for a huge number that gives a class that never occurs no probability
    coef: Float[Array, " (c-1)*q"]
    inverse: Float[Array, "(c-1)*q (c-1)*q"]  # the inverse Hessian of `loss`
    total: Float[Array, ""]  # the total weight of the rows in the fit
    converged: Bool[Array, ""]
    separated: Bool[Array, ""]
    steps: Int[Array, ""]

    def coefficients(self, weights: Float[Array, " n"]) -> Float[Array, " (c-1)*q"]:
        """The fitted coefficients, as a differentiable function of the case weights."""
        return implicit(self.loss(weights), self.coef, self.inverse, settles=True)

    def loss(self, weights: Float[Array, " n"]) -> Callable[[Array], Array]:
        """Minus the log likelihood, divided by `total`, as a function of the coefficients."""
        targets = self.targets * (weights / self.total)
        return lambda coef: _losses(self.logits(coef), targets).sum()

    def inverse_information(self, weights: Float[Array, " n"]) -> Float[Array, "(c-1)*q (c-1)*q"]:
        """The inverse information. It is differentiable, so that standard errors are too."""
        return inverse_hessian(self.loss(weights), self.coef, self.inverse) / self.total

    def logits(self, coef: Float[Array, " (c-1)*q"]) -> Float[Array, "c-1 n"]:
        """Each row's log odds of every class against the first."""
        return _logits(self.design, coef, self.offset)

    def residuals(self, coef: Array) -> Float[Array, "c n"]:
        """Each row's score in each class's logit: its indicator, minus its probability."""
        return self.targets - column_sums(self.targets) * class_probabilities(self.logits(coef))


def class_probabilities(logits: Float[Array, "c-1 n"]) -> Float[Array, "c n"]:
    """The probabilities of all classes, the reference included."""
    if len(logits) == 1:
        second = jax.nn.sigmoid(logits)
        return jnp.where(jnp.arange(2)[:, None] == 0, 1 - second, second)
    return jax.nn.softmax(jnp.pad(logits, ((1, 0), (0, 0))), axis=0)


def probabilities(logits: Float[Array, "n c-1"]) -> Float[Array, "n c"]:
    """`class_probabilities`, with the observations along the first axis."""
    return class_probabilities(logits.T).T


def _logits(design: Array, coef: Array, offset: Array) -> Array:
    return combine(coef.reshape(len(offset), len(design)), design) + offset[:, None]


@jax.custom_jvp
def _softplus(logit: Array) -> Array:
    """log(1 + eˣ), with a derivative that does not need its value, which is the costly part."""
    return jax.nn.softplus(logit)


_softplus.defjvps(lambda tangent, _, logit: tangent * jax.nn.sigmoid(logit))


def _losses(logits: Float[Array, "c-1 n"], targets: Float[Array, "c n"]) -> Float[Array, " n"]:
    """Minus each row's log likelihood, for weighted class indicators `targets`."""
    if len(logits) == 1:
        normaliser = _softplus(logits[0])
    else:
        normaliser = jax.nn.logsumexp(jnp.pad(logits, ((1, 0), (0, 0))), axis=0)
    return column_sums(targets) * normaliser - column_sums(targets[1:] * logits)


def _newton_terms(coef: Array, data: tuple[Array, Array, Array]) -> Derivatives:
    """The loss's gradient and Hessian. The loss is convex, so the solver can do without its value."""
    design, targets, offset = data

    def losses(predictors: list[Array], targets: Array, _: None) -> Array:
        return _losses(predictors[0] + offset[:, None], targets)

    coefs = [coef.reshape(len(offset), len(design))]
    return None, *derivatives_by_row(losses, coefs, [design], targets, sparse=True)[1:]


def standardisation(design: Float[Array, "n q"], weights: Float[Array, " n"]) -> tuple[Array, Array, Bool[Array, " q"]]:
    """The centre and the scale that `standardise` uses for each column, and a mask of the intercept's column.

    The intercept is the first constant column that is not 0. Without one, no column is centred, as that would change
    the design's span.
    """
    columns, share = lax.stop_gradient((design.T, divide(weights, weights.sum())))

    def average(function: Callable[[Array], Array]) -> Array:
        def block(share: Array, rows: Array) -> Array:
            return cross(share[:, None], function(jnp.where(share > 0, rows, 0)).T)[0]

        return sum_in_blocks(block, share, columns, cost=len(columns), axis=-1)

    mean = average(lambda rows: rows)
    sd = jnp.sqrt(average(lambda rows: (rows - mean[:, None]) ** 2))
    constant = sd <= epsilon(design) ** 0.75 * jnp.abs(mean)
    nonzero_constant = constant & (mean != 0)
    intercept = nonzero_constant & (jnp.arange(len(nonzero_constant)) == nonzero_constant.argmax())
    return jnp.where(nonzero_constant.any() & ~constant, mean, 0), jnp.where(constant, mean, sd), intercept


def standardise(design: Float[Array, "n q"], weights: Float[Array, " n"]) -> Float[Array, "n q"]:
    """A better conditioned design with the same span on rows of positive weight, and zeros on the others."""
    used = weights > 0
    centre, scale, _ = standardisation(design, weights)
    return jnp.where(used, (jnp.where(used, design.T, 0) - centre[:, None]) * divide(1, scale)[:, None], 0).T


def imaginary_failures(counts: Float[Array, " n"]) -> Float[Array, " n"]:
    """The penalty under separation: the imaginary failures of each class, for each unit of a row's weight.

    `counts` says how many subjects each row stands for, and is 0 on the rows that get none.
    """
    return divide(_IMAGINARY_FAILURES, counts.sum()) * (counts > 0)


def penalised_if_separated(
    solve: Callable[[Array], Root], design: Float[Array, "q n"], rank: Array
) -> tuple[Root, Bool[Array, ""]]:
    """Fit without a penalty, by `solve(False)`, and again by `solve(True)` if the data are separated.

    The signs of separation are a last step that still moves the logits, fewer than `rank` identified coefficients, and
    a failure to converge. Returns the root, and whether it is the penalised one.
    """

    def attempt(penalised: Array) -> tuple[Root, Array]:
        root = solve(penalised)
        drifting = (jnp.abs(combine(root.step.reshape(-1, len(design)), lax.stop_gradient(design))) > 0.1).any()
        return root, drifting | ((~root.inverse.aliased).sum() < rank) | ~root.converged

    return with_second_try(attempt)


def fit_logit(
    design: Float[Array, "n q"],
    classes: Bool[Array, "n c"],
    weights: Float[Array, " n"],
    *,
    applied_to: Float[Array, " n"] | None = None,
) -> Logit:
    """Fit a multinomial logit by maximum likelihood, on the rows that have a class.

    Under separation the coefficients diverge but the fitted probabilities converge, so nothing more is needed if only
    those are used. But the probabilities have no such limit on rows outside the fit. If the model is to be used there,
    `applied_to` gives the unweighted counts of all the rows that it is used on. A separated model is then refitted with
    a small Firth-like penalty: imaginary failures of each class on all those rows. Unlike a ridge, that does not depend
    on how the design is coded or on which class is the reference.
    """
    design = design.T
    observed = classes.T.astype(design.dtype)
    by_class = lax.stop_gradient(cross(weights[:, None], observed.T)[0])
    occurs = by_class > 0
    total = jnp.where(by_class.sum() > 0, by_class.sum(), 1)
    never = jnp.where(occurs, 0, _NEVER).astype(design.dtype)
    offset = never[1:] - never[0]
    start = jnp.zeros(len(offset) * len(design), design.dtype)

    def solve(targets: Array) -> Root:
        return minimise(_newton_terms, start, (design, targets * (weights / total), offset))

    if applied_to is None:
        root = solve(observed)
        targets = observed
        separated = jnp.array(False)
    else:
        imaginary = imaginary_failures(applied_to) * occurs[:, None]
        constant_design = lax.stop_gradient(design)
        gram = sum_in_blocks(
            lambda w, x: cross((w * x).T, x.T),
            jnp.ones_like(weights),
            constant_design,
            cost=len(constant_design),
            axis=-1,
        )
        rank = (~invert_symmetric(gram, 64 * jnp.diagonal(gram)).aliased).sum() * (occurs.sum() - 1)
        root, separated = penalised_if_separated(lambda penalty: solve(observed + penalty * imaginary), design, rank)
        targets = observed + separated * imaginary
    return Logit(design, targets, offset, root.value, root.inverse.matrix, total, root.converged, separated, root.steps)
