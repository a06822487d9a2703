"""The verb `shares`: any method's shares of the failures, without a hazard model."""

from dataclasses import replace
from typing import Unpack

import jax
import jax.numpy as jnp
from jax import lax

from crjax.core.arrays import is_traced
from crjax.core.attribution import Attribution, Shares
from crjax.core.attribution.given import Given
from crjax.core.documentation import described
from crjax.core.model import is_small
from crjax.core.numerics.sorting import invert, namespace
from crjax.core.sample import Sample
from crjax.core.status import Status
from crjax.core.tracing.settings import with_array_settings
from crjax.estimators import keywords, methods, verbs
from crjax.runtime.padding import padded
from crjax.runtime.programs import run, to_numpy


def _given(attribution: Attribution, sample: Sample) -> Given:
    """The program behind `as_given`. The solver's search is not differentiated, but the fitted shares are."""
    state, status, _ = attribution.solve(replace(sample, weights=lax.stop_gradient(sample.weights)))
    sound = (status == Status.OK) & sample.valid
    kept = jnp.broadcast_to(attribution.kept(sample), sample.time.shape)
    events, exposure = (jnp.where(sound, values, jnp.nan) for values in attribution.fitted(sample, state))
    return Given(events, exposure, kept)


def as_given(attribution: Attribution, sample: Sample) -> Given:
    """A method's shares as a `Given` attribution, so that its working models are fitted only once.

    The shares are a differentiable function of the sample. They are NaN if the method cannot be used on it.
    """
    if isinstance(attribution, Given):
        return attribution
    n_rows = len(sample.time)
    if not is_traced(attribution, sample):
        attribution, sample = padded(attribution, sample, terms=False)
    given = to_numpy(run(_given, attribution, sample, quick=is_small(sample)))
    return jax.tree.map(lambda values: values[:n_rows], given)


@described(*keywords.SHARED, open_ended=True)
@with_array_settings
def shares(sample: Sample, **options: Unpack[keywords.MethodOptions]) -> Shares:
    """How a method shares each failure among the causes, and how much each row counts in the risk sets.

    The result can itself be given as a `method`, for a sample of the same rows.

    Returns:
        `Shares`, with `events` (n, m) and `exposure` (n,) in the order of the input. They are not yet multiplied by the
        case weights, and are NaN if the method cannot be used on the sample.

    References:
        Lu and Liang (2008)
        Bordes, Dauxois and Joly (2014)

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([3, 1, 2], [1, 2, -1], n_causes=2)
        >>> crjax.estimators.shares(sample, method="wmc").events.tolist()
        [[1.5, 0.0], [0.0, 1.5], [0.0, 0.0]]
    """
    verbs.check_call("shares", sample, options, keywords.MethodOptions)
    given = as_given(methods.attribution(sample, keywords.GENERAL_METHODS, inspections=True, **options)[1], sample)
    xp = namespace(given, sample)
    to_input_order = invert(to_numpy(sample.order))
    return verbs.as_jax(Shares(*(xp.asarray(values)[to_input_order] for values in (given.events, given.exposure))))
