"""Any method's shares, on their own."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp

from crjax.core.arrays import is_traced, with_array_settings
from crjax.core.attribution import Attribution, Shares
from crjax.core.model import is_small
from crjax.core.sample import Sample
from crjax.core.sorting import invert
from crjax.core.status import Status
from crjax.estimators import methods, verbs
from crjax.runtime.padding import padded
from crjax.runtime.programs import run, to_numpy

_METHODS = ("cc", "wmc", "ipw", "dr", "impute", "masked")


def _shares(attribution: Attribution, sample: Sample) -> Any:
    state, status, _ = attribution.solve(sample)
    sound, back = (status == Status.OK) & sample.valid, invert(sample.order)
    return jax.tree.map(lambda values: jnp.where(sound, values[back], jnp.nan), attribution.fitted(sample, state))


@with_array_settings
def shares(sample: Sample, **options: Unpack[methods.MethodOptions]) -> Shares:
    """How a method shares out each failure: `events` (n, m) and `exposure` (n,), in the order of the input.

    They are not yet multiplied by the case weights, and are NaN if the method cannot be used on the sample. `method` is
    "cc", "wmc", "ipw", "dr", "impute", "masked" or an `Attribution`; see `crjax.estimators` for the other keywords.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([3, 1, 2], [1, 2, -1], n_causes=2)
        >>> crjax.estimators.shares(sample, method="wmc").events.tolist()
        [[1.5, 0.0], [0.0, 1.5], [0.0, 0.0]]
    """
    verbs.check_call("shares", sample, options, methods.MethodOptions)
    attribution = methods.attribution(sample, _METHODS, inspections=True, **options)[1]
    rows = len(sample.time)
    if not is_traced(attribution, sample):
        attribution, sample = padded(attribution, sample, terms=False)
    found = to_numpy(run(_shares, attribution, sample, quick=is_small(sample)))
    return verbs.as_jax(Shares(found.events[:rows], found.exposure[:rows]))
