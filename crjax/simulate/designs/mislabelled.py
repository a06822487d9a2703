"""A design in which reported causes are often wrong, and some are unknown."""

import numpy as np
from jax import Array
from jax.nn import sigmoid

from crjax.core.attribution.misclassification import Misclassification
from crjax.core.documentation import described
from crjax.core.errors import DataError
from crjax.simulate.checks import probability
from crjax.simulate.designs.design import SHARED_ARGUMENTS, Design
from crjax.simulate.designs.masked_sets import three_causes

# Row j says how the mistakes about the true cause j are divided among the reported causes.
_MISTAKES = np.array([[0, 0.75, 0.25], [0.5, 0, 0.5], [0.75, 0.25, 0]])


def misclassification(wrong: float) -> Misclassification:
    """The misclassification that `wrong_labels` draws from, if each cause is mistaken with the probability `wrong`."""
    return Misclassification.known((1 - wrong) * np.eye(3) + wrong * _MISTAKES)


def _verified(time: Array, z: Array, candidates: Array) -> Array:
    """Each failure's probability of being verified, given its time, covariates and reported candidates."""
    return sigmoid(-1 + 0.5 * candidates[:, 0] + 0.5 * z[:, 0] - 0.5 * z[:, 1] + 0.3 * time)


@described(SHARED_ARGUMENTS)
def wrong_labels(*, n: int = 3000, wrong: float = 0.2, hazards: str = "proportional", verified: bool = False) -> Design:
    """Three causes, of which a share is reported as another, and then about a third as unknown.

    The mistakes about cause 1 go to causes 2 and 3 as 3:1, those about cause 2 to causes 1 and 3 as 1:1, and those
    about cause 3 to causes 1 and 2 as 3:1. Being known is logistic in time and the covariates, and being verified is
    logistic in time, the covariates and the reported cause.

    Args:
        wrong: each cause's probability of being mistaken.
        hazards: "proportional", for Weibull hazards with one shape, or "additive", for constant ones.
        verified: whether about a third of the failures have their true cause found.

    Returns:
        A `Design` whose `truth` is the (3, 2) log hazard ratios, or hazard differences, of the true causes.

    Example:
        >>> import crjax, jax
        >>> design = crjax.simulate.designs.wrong_labels(n=100, verified=True)
        >>> jax.jit(design.draw)(jax.random.key(0)).reported.shape
        (100, 3)
    """
    probability("wrong", wrong)
    if not isinstance(verified, bool):
        raise DataError(f"verified must be True or False, not {verified!r}. For a probability, use from_hazards.")
    return three_causes(
        n,
        hazards,
        known=lambda time, z, cause: sigmoid(1.5 - z[:, 0] - z[:, 1] - 0.3 * time),
        misclassification=misclassification(wrong),
        verified=_verified if verified else None,
    )
