"""What every attribution is, and the pieces that several share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from crjax.core.arrays import scale_rows
from crjax.core.model import Solution
from crjax.core.sample import Sample
from crjax.core.status import Status, first_failure, flag


class Shares(NamedTuple):
    """What an attribution gives a hazard model, before the case weights.

    Example:
        >>> import crjax, numpy as np
        >>> crjax.estimators.Shares(events=np.eye(2), exposure=np.ones(2)).events.shape
        (2, 2)
    """

    events: Float[Array, "n m"]  # J: each failure's share of each cause
    exposure: Float[Array, " n"]  # r: each row's factor in the risk sets

    def times(self, weights: Float[Array, " n"]) -> "Shares":
        """Both, multiplied by the case weights."""
        return Shares(scale_rows(self.events, weights), self.exposure * weights)


class Attribution:
    """A way of sharing failures among causes. An instance of a subclass is accepted as `method=`.

    A subclass needs `shares`. If it estimates anything, it does so in `parameters`, and errors then account for that.
    Write both with `jax.numpy`. They see the sample's sorted rows, followed by padding rows of weight 0.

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

    assumes = "The method's own assumptions hold."  # what a printed fit says

    def solve(self, sample: Sample) -> Solution:
        """A `state` that the other methods are given, a `Status`, and a dict of diagnostics. Never differentiated."""
        return Solution(None, flag(False, Status.OK), {})

    def parameters(self, sample: Sample, state: Any, weights: Float[Array, " n"]) -> Any:
        """The few numbers that the method estimates, as a differentiable function of the case weights."""
        return ()

    def shares(self, sample: Sample, state: Any, parameters: Any) -> Shares:
        """J and r, which depend on the case weights only through `parameters`."""
        raise NotImplementedError

    def kept(self, sample: Sample) -> Bool[Array, " n"] | bool:
        """The rows that the method does not drop."""
        return True

    def attribute(self, sample: Sample, state: Any, weights: Float[Array, " n"]) -> Shares:
        """wJ and wr, as a differentiable function of the case weights."""
        return self.shares(sample, state, self.parameters(sample, state, weights)).times(weights)

    def fitted(self, sample: Sample, state: Any) -> Shares:
        """J and r, at the sample's own weights."""
        return self.shares(sample, state, self.parameters(sample, state, sample.weights))

    def inverse_probabilities(self, sample: Sample, state: Any) -> Float[Array, " n"]:
        """1/π on the failures of known cause. It is 1 unless the method estimates π."""
        return jnp.ones_like(sample.time)


class WorkingModels(NamedTuple):
    """An attribution's fitted regressions, each with `design`, `coefficients(weights)` and `residuals(coef)`."""

    missing: list[Any]  # π: none, one, or one for each of some nested sets
    cause: Any  # h, or None


class Modelled(Attribution):
    """One of crjax's methods that fit working models.

    Those with a model for the cause have a `tilt`, (m,) or (n, m), which departs from MAR: it is added to the causes'
    logits on the failures whose cause stays open.
    """

    def working_models(self, sample: Sample, state: Any, weights: Float[Array, " n"]) -> WorkingModels:
        """Its regressions, for these case weights."""
        raise NotImplementedError

    def cause_probabilities(self, sample: Sample, state: Any) -> Float[Array, "n m"]:
        """Each failure's probabilities of the causes given what is known of it, if there is a model for the cause."""
        raise NotImplementedError


def known_cause_status(sample: Sample) -> Array:
    """Whether there are known causes to stand for the rest."""
    return flag(sample.failed.any() & ~sample.known.any(), Status.NO_KNOWN_CAUSE)


def unknown_only_status(sample: Sample) -> Array:
    """Whether a method that knows only 'known' and 'unknown' can be used."""
    masked = sample.failed & ~sample.known & ~sample.candidates.all(axis=1)
    return first_failure(flag(masked.any(), Status.MASKED_SETS), known_cause_status(sample))


def known_causes(sample: Sample) -> Float[Array, "n m"]:
    """1 for a failure's cause where it is known."""
    return (sample.candidates & sample.known[:, None]).astype(sample.time.dtype)


def for_whole_subject(sample: Sample, factor: Float[Array, " n"]) -> Float[Array, " n"]:
    """Each subject's factor on all its rows, given a factor that is 1 except on failures."""
    if sample.subject is None:
        return factor
    return 1 + jax.ops.segment_sum(factor - 1, sample.subject, len(factor))[sample.subject]
