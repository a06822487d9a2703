"""What every attribution is, and the pieces that several share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from crjax.core.arrays import scale_rows
from crjax.core.documentation import described
from crjax.core.model import Solution
from crjax.core.sample import Sample
from crjax.core.status import Status, first_failure, flag

_ARGUMENTS = """
Args:
    sample: the `Sample`, whose n sorted rows may end in padding rows of weight 0.
    state: the state that `solve` returned for this sample.
    weights: (n,) the case weights, in the order of the sample's rows.
    parameters: what the method's `parameters` returned.
"""


class Shares(NamedTuple):
    """What an attribution gives a hazard model, before the case weights are applied.

    Args:
        events: (n, m) each failure's share of each cause, J. It is 0 on censored rows, and may be negative.
        exposure: (n,) each row's factor in the risk sets, r. It is 1 unless the method reweights or drops rows.

    Example:
        >>> import crjax, numpy as np
        >>> crjax.estimators.Shares(events=np.eye(2), exposure=np.ones(2)).events.shape
        (2, 2)
    """

    events: Float[Array, "n m"]
    exposure: Float[Array, " n"]

    @described(_ARGUMENTS)
    def times(self, weights: Float[Array, " n"]) -> "Shares":
        """Apply the case weights.

        Returns:
            `Shares` in which each row's events and exposure are multiplied by its weight.
        """
        return Shares(scale_rows(self.events, weights), self.exposure * weights)


class Attribution:
    """A way of sharing failures among causes. An instance of a subclass is accepted as `method=`.

    A subclass needs `shares`. If it estimates anything, it does so in `parameters`, and standard errors then account
    for that. Write both with `jax.numpy`. They see the sample's sorted rows, followed by padding rows of weight 0.

    Attributes:
        assumes: a sentence that states the method's assumptions, for the printed fit and the report.

    Example:
        >>> import crjax, jax.numpy as jnp
        >>> class EqualSplit(crjax.estimators.Attribution):
        ...     def shares(self, sample, state, parameters):
        ...         sizes = jnp.maximum(sample.candidates.sum(axis=1, keepdims=True), 1)
        ...         return crjax.estimators.Shares(sample.candidates / sizes, jnp.ones_like(sample.time))
        >>> table = {"t": [1, 2, 3, 4], "c": [1, -1, 2, 0]}
        >>> fit = crjax.nonparametric(table, crjax.Outcome("t", "c", unknown=-1), method=EqualSplit())
        >>> fit.predict("incidence", times=[2]).estimate.round(3).tolist()
        [0.375, 0.125]
    """

    assumes = "The method's own assumptions hold."

    @described(_ARGUMENTS)
    def solve(self, sample: Sample) -> Solution:
        """Do any work that is needed once and is never differentiated, such as checking that the sample suits.

        Whatever is estimated here counts as known in the standard errors. By default there is nothing to do.

        Returns:
            A tuple of the `state` that the other methods are given, a `crjax.Status` code, and a dict of diagnostics.
        """
        return Solution(None, flag(False, Status.OK), {})

    @described(_ARGUMENTS)
    def parameters(self, sample: Sample, state: Any, weights: Float[Array, " n"]) -> Any:
        """Estimate the few numbers that the shares depend on. By default there are none.

        Returns:
            A pytree of arrays, which must be a differentiable function of `weights`.
        """
        return ()

    @described(_ARGUMENTS)
    def shares(self, sample: Sample, state: Any, parameters: Any) -> Shares:
        """Share each failure among the causes. Every subclass defines this method.

        Returns:
            The `Shares` of the sample's rows, which may depend on the case weights only through `parameters`.
        """
        raise NotImplementedError

    @described(_ARGUMENTS)
    def kept(self, sample: Sample) -> Bool[Array, " n"] | bool:
        """Say which rows the method does not drop. A curve's follow-up ends with the last of them.

        Returns:
            An (n,) mask, or True if every row is kept, as it is by default.
        """
        return True

    @described(_ARGUMENTS)
    def attribute(self, sample: Sample, state: Any, weights: Float[Array, " n"]) -> Shares:
        """Estimate the parameters at some case weights, and give the weighted shares.

        Returns:
            The `Shares` times `weights`, as a differentiable function of those weights.
        """
        return self.shares(sample, state, self.parameters(sample, state, weights)).times(weights)

    @described(_ARGUMENTS)
    def fitted(self, sample: Sample, state: Any) -> Shares:
        """Estimate the parameters at the sample's own case weights, and give the shares.

        Returns:
            The `Shares`, before the case weights are applied.
        """
        return self.shares(sample, state, self.parameters(sample, state, sample.weights))

    @described(_ARGUMENTS)
    def inverse_probabilities(self, sample: Sample, state: Any) -> Float[Array, " n"]:
        """Give the inverse probability weights, for diagnostics.

        Returns:
            An (n,) array that holds 1/π on the failures of known cause, where π is the probability that the cause is
            known. It is 1 throughout unless the method estimates π.
        """
        return jnp.ones_like(sample.time)


class WorkingModels(NamedTuple):
    """An attribution's fitted regressions, each with `design`, `coefficients(weights)` and `residuals(coef)`."""

    missing: list[Any]  # π: none, one, or one for each of some nested sets
    cause: Any  # h, or None


class Modelled(Attribution):
    """The base of crjax's methods that fit working models.

    Those with a model for the cause have a `tilt`, (m,) or (n, m), which departs from missingness at random (MAR): it
    is added to the causes' logits on the failures whose cause stays open.
    """

    def working_models(self, sample: Sample, state: Any, weights: Float[Array, " n"]) -> WorkingModels:
        """The method's fitted regressions, for these case weights."""
        raise NotImplementedError

    def cause_probabilities(self, sample: Sample, state: Any) -> Float[Array, "n m"]:
        """Each failure's probabilities of the causes given what is known of it, if there is a model for the cause."""
        raise NotImplementedError


def known_cause_status(sample: Sample) -> Array:
    """`NO_KNOWN_CAUSE` if there are failures but none of known cause, and otherwise `OK`."""
    return flag(sample.failed.any() & ~sample.known.any(), Status.NO_KNOWN_CAUSE)


def unknown_only_status(sample: Sample) -> Array:
    """The status for a method that needs each cause to be either known or wholly unknown, with some known."""
    masked = sample.failed & ~sample.known & ~sample.candidates.all(axis=1)
    return first_failure(flag(masked.any(), Status.MASKED_SETS), known_cause_status(sample))


def known_causes(sample: Sample) -> Float[Array, "n m"]:
    """The indicator of each failure's cause where that is known, and 0 on all other rows."""
    return (sample.candidates & sample.known[:, None]).astype(sample.time.dtype)


def for_whole_subject(sample: Sample, factor: Float[Array, " n"]) -> Float[Array, " n"]:
    """Each subject's factor on all its rows, given a factor that is 1 except on failures."""
    if sample.subject is None:
        return factor
    return 1 + jax.ops.segment_sum(factor - 1, sample.subject, len(factor))[sample.subject]
