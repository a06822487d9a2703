"""Turning the option `misclassification` into confusion matrices, and refusing the options that it cannot go with."""

from dataclasses import replace
from typing import Any

import numpy as np

from crjax.core.arrays import is_traced
from crjax.core.attribution.confusion import Confusion
from crjax.core.attribution.masking import Masking
from crjax.core.attribution.misclassification import as_confusion, cautions, checked_misclassification
from crjax.core.errors import DataError, warn
from crjax.core.sample import Sample
from crjax.runtime.padding import padded_size


def confusion_for(sample: Sample, given: Any, masking: Any) -> Confusion | None:
    """The matrices of a `Misclassification`, if one is `given`. The table level gives them ready made."""
    if given is None:
        return None
    if sample.resolved is not None:
        raise DataError(
            "misclassification cannot be used with resolved or verified causes. Give all the causes that were found as "
            "verified, and leave out misclassification: the verified causes then say how often labels are wrong."
        )
    if isinstance(masking, Masking) and masking.kind == "diagnostic":
        raise DataError(
            "A diagnostic masking takes every single label to be right, so it cannot be used with misclassification. "
            "Give a known masking, or none."
        )
    if not isinstance(given, Confusion):
        warnings = cautions(checked_misclassification(given))
        given = as_confusion(given, sample)
        for caution in warnings:
            warn(caution)
    if given.group is None or is_traced(given.group):
        return given
    return replace(given, group=np.pad(given.group, (0, padded_size(len(sample.time)) - len(given.group))))
