"""The working models: multinomial logits, with logistic regression as the case of two classes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import cross, divide, epsilon, row_sums, scale_rows, sum_in_blocks
from crjax.core.solver import Derivatives, Root, implicit, invert_symmetric, minimise, with_second_try

# The logit of a class that never occurs. Its probability is exactly 0, without the NaNs that -inf would bring.
_NEVER = -1e4

# Under separation, each class gets this many imaginary failures, spread evenly over the real ones.
_IMAGINARY_FAILURES = 0.1


class Logit(NamedTuple):
    """A fitted multinomial logit. The first class is the reference."""

    design: Float[Array, "n q"]
    targets: Float[Array, "n c"]  # class indicators, plus any imaginary failures; 0 for rows outside the fit
    offset: Float[Array, " c-1"]
    coef: Float[Array, " (c-1)*q"]
    inverse: Float[Array, "(c-1)*q (c-1)*q"]
    total: Float[Array, ""]
    converged: Bool[Array, ""]
    separated: Bool[Array, ""]
    steps: Int[Array, ""]

    def coefficients(self, weights: Float[Array, " n"]) -> Float[Array, " (c-1)*q"]:
        """The fitted coefficients, as a differentiable function of the case weights."""
        targets = scale_rows(self.targets, weights / self.total)
        return implicit(lambda coef: _loss(self.logits(coef), targets), self.coef, self.inverse)

    def logits(self, coef: Float[Array, " (c-1)*q"]) -> Float[Array, "n c-1"]:
        """Each row's log odds of every class against the first."""
        return _logits(self.design, coef, self.offset)


def probabilities(logits: Float[Array, "n c-1"]) -> Float[Array, "n c"]:
    """The probabilities of all classes, the reference included."""
    if logits.shape[1] == 1:
        second = jax.nn.sigmoid(logits)
        return jnp.concatenate([1 - second, second], axis=1)
    return jax.nn.softmax(jnp.pad(logits, ((0, 0), (1, 0))))


def _logits(design: Array, coef: Array, offset: Array) -> Array:
    return design @ coef.reshape(len(offset), design.shape[1]).T + offset


@jax.custom_jvp
def _softplus(logit: Array) -> Array:
    """log(1 + eˣ), with a derivative that does not need its value, which is the costly part."""
    return jax.nn.softplus(logit)


_softplus.defjvps(lambda tangent, _, logit: tangent * jax.nn.sigmoid(logit))


def _loss(logits: Array, targets: Array) -> Array:
    if logits.shape[1] == 1:
        normaliser = _softplus(logits[:, 0])
    else:
        normaliser = jax.nn.logsumexp(jnp.pad(logits, ((0, 0), (1, 0))), axis=1)
    return (row_sums(targets) * normaliser - row_sums(targets[:, 1:] * logits)).sum()


def _derivatives(coef: Array, data: tuple[Array, Array, Array]) -> Derivatives:
    """Autodiff in each row's logits, then the chain rule through the design, which keeps memory to one block."""
    design, targets, offset = data
    free, terms = len(offset), design.shape[1]

    def block(targets: Array, design: Array) -> Derivatives:
        logits = _logits(design, coef, offset)
        slope, tangent = jax.linearize(jax.grad(lambda logits: _loss(logits, targets)), logits)
        curvature = jax.vmap(lambda unit: tangent(jnp.broadcast_to(unit, logits.shape)), out_axes=1)(jnp.eye(free))
        products = (curvature.reshape(-1, free * free, 1) * design[:, None]).reshape(len(design), -1)
        hessian = cross(products, design).reshape(free, free, terms, terms).transpose(0, 2, 1, 3)
        return None, cross(slope, design).ravel(), hessian.reshape(len(coef), -1)

    return sum_in_blocks(block, targets, design, cost=free * terms)


def standardisation(design: Float[Array, "n q"], weights: Float[Array, " n"]) -> tuple[Array, Array, Bool[Array, " q"]]:
    """What `standardise` takes from each column, what it divides it by, and which column is the intercept."""
    fixed, share = lax.stop_gradient((jnp.where(weights[:, None] > 0, design, 0), divide(weights, weights.sum())))
    mean = cross(share[:, None], fixed)[0]
    spread = jnp.sqrt(cross(share[:, None], (fixed - mean) ** 2)[0])
    constant = spread <= epsilon(design) ** 0.75 * jnp.abs(mean)
    level = constant & (mean != 0)
    intercept = level & (jnp.arange(len(level)) == level.argmax())
    return jnp.where(level.any() & ~constant, mean, 0), jnp.where(constant, mean, spread), intercept


def standardise(design: Float[Array, "n q"], weights: Float[Array, " n"]) -> Float[Array, "n q"]:
    """A better conditioned design with the same span on rows of positive weight, and zeros on the others."""
    used, (centre, scale, _) = weights[:, None] > 0, standardisation(design, weights)
    return jnp.where(used, divide(jnp.where(used, design, 0) - centre, scale), 0)


def fit_logit(
    design: Float[Array, "n q"],
    classes: Bool[Array, "n c"],
    weights: Float[Array, " n"],
    *,
    applied_to: Float[Array, " n"] | None = None,
) -> Logit:
    """Maximum likelihood on the rows that have a class.

    Under separation the coefficients diverge but the fitted probabilities converge, so nothing more is needed if
    only those are used. A model that is `applied_to` other rows too (give the head counts of all) has no such limit
    there. It is then refitted with a small Firth-like penalty: imaginary failures of each class on all those rows.
    Unlike a ridge, that does not depend on how the design is coded or on which class is the reference.
    """
    observed = classes.astype(design.dtype)
    by_class = lax.stop_gradient(cross(weights[:, None], observed)[0])
    occurs, total = by_class > 0, jnp.where(by_class.sum() > 0, by_class.sum(), 1)
    never = jnp.where(occurs, 0, _NEVER).astype(design.dtype)
    offset = never[1:] - never[0]
    start = jnp.zeros(len(offset) * design.shape[1], design.dtype)

    def solve(targets: Array) -> Root:
        return minimise(_derivatives, start, (design, targets * (weights / total)[:, None], offset))

    if applied_to is None:
        root, targets, separated = solve(observed), observed, jnp.array(False)
    else:
        imaginary = divide(_IMAGINARY_FAILURES, applied_to.sum()) * ((applied_to > 0)[:, None] & occurs)
        fixed = lax.stop_gradient(design)
        gram = cross(fixed, fixed)
        rank = (~invert_symmetric(gram, 64 * jnp.diagonal(gram)).aliased).sum() * (occurs.sum() - 1)

        def attempt(penalised: Array) -> tuple[Root, Array]:
            root = solve(observed + penalised * imaginary)
            drifting = (jnp.abs(_logits(fixed, root.step, 0 * offset)) > 0.1).any()
            return root, drifting | ((~root.inverse.aliased).sum() < rank) | ~root.converged

        root, separated = with_second_try(attempt)
        targets = observed + separated * imaginary
    return Logit(design, targets, offset, root.value, root.inverse.matrix, total, root.converged, separated, root.steps)
