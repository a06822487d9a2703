"""The working models' regressions, for users' own methods."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from crjax.core.arrays import divide, pytree
from crjax.core.attribution.logistic import fit_logit, probabilities, standardisation, standardise
from crjax.core.documentation import described
from crjax.core.errors import DataError
from crjax.core.tracing.settings import with_array_settings


@pytree
class Regression:
    """A fitted logistic or multinomial model.

    Attributes:
        coef: (q,) log odds ratios; or (q, c − 1), of each class against the first. NaN unless `converged`.
        offset: (c − 1,) added to the log odds, to keep a class that never occurs at a probability of 0.
        converged: whether the solver found the maximum.
        separated: whether a multinomial fit needed its small penalty.
    """

    coef: Float[Array, "q ..."]
    offset: Float[Array, " c-1"]
    converged: Bool[Array, ""]
    separated: Bool[Array, ""]

    def probabilities(self, design: Any) -> Float[Array, "n ..."]:
        """The fitted probabilities for each row of a design.

        Args:
            design: (n, q), with the columns of the design that was fitted.

        Returns:
            For a logistic model, (n,) probabilities that the outcome is true. For a multinomial one, (n, c) of each
            class.
        """
        by_class = probabilities(jnp.asarray(design) @ self.coef.reshape(len(self.coef), -1) + self.offset)
        return by_class[:, 1] if self.coef.ndim == 1 else by_class


def _fit(design: Any, classes: Any, weights: Any, applied_to: Any, *, penalised: bool) -> Regression:
    """A logit of the `classes`, fitted on the standardised design, with its coefficients in the design's own units."""
    design, classes, weights = jnp.asarray(design, float), jnp.asarray(classes, bool), jnp.asarray(weights, float)
    if (
        design.ndim != 2
        or classes.ndim != 2
        or classes.shape[1] < 2
        or weights.shape != (len(design),)
        or len(classes) != len(design)
    ):
        raise DataError("A regression needs an (n, q) design, n outcomes or (n, c) classes, and n weights.")
    fixed = lax.stop_gradient(weights)
    classes &= ((classes.sum(axis=1) == 1) & (fixed > 0))[:, None]
    counts = (classes.any(axis=1) if applied_to is None else jnp.asarray(applied_to)).astype(weights.dtype)
    used = jnp.where(counts > 0, counts, classes.any(axis=1))
    model = fit_logit(standardise(design, used), classes, fixed, applied_to=counts if penalised else None)
    centre, scale, intercept = standardisation(design, used)
    coef = divide(model.coefficients(weights).reshape(-1, design.shape[1]), scale)
    coef -= divide((coef @ centre)[:, None] * intercept, scale)
    return Regression(jnp.where(model.converged, coef.T, jnp.nan), model.offset, model.converged, model.separated)


@with_array_settings
def logistic(design: Any, outcome: Any, weights: Any) -> Regression:
    """Logistic regression, as a differentiable function of the case weights.

    Args:
        design: (n, q) the design matrix, with its own intercept. A column that the others determine gets a coefficient
            of 0.
        outcome: (n,) booleans.
        weights: (n,) case weights, with 0 for rows that are not to be used.

    Returns:
        The fitted model, with its `coef`, whether it `converged`, and a method `probabilities(design)`.

    Example:
        >>> import crjax
        >>> fit = crjax.estimators.logistic([[1], [1], [1]], [True, False, True], [1, 1, 2])
        >>> fit.probabilities([[1]]).round(3).tolist()
        [0.75]
    """
    outcome = jnp.asarray(outcome, bool)
    fit = _fit(design, jnp.stack([~outcome, outcome], axis=-1), weights, None, penalised=False)
    return Regression(fit.coef[:, 0], fit.offset, fit.converged, fit.separated)


@described(logistic)
@with_array_settings
def multinomial(design: Any, classes: Any, weights: Any, *, applied_to: Any = None) -> Regression:
    """A multinomial logit, as a differentiable function of the case weights, penalised only under separation.

    Args:
        classes: (n, c) booleans. Only rows with exactly one class are used, so `sample.candidates` gives the known
            causes.
        applied_to: (n,) the rows whose probabilities will be used, over which any penalty is spread; by default, the
            rows that are fitted.

    Example:
        >>> import crjax
        >>> classes = [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]]
        >>> crjax.estimators.multinomial([[1]] * 4, classes, [2, 1, 1, 9]).probabilities([[1]]).round(3).tolist()
        [[0.5, 0.25, 0.25]]
    """
    return _fit(design, classes, weights, applied_to, penalised=True)
