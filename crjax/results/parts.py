"""A table's parts, which are its groups or else its strata."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from crjax.core.curves.marginal import Population
from crjax.results.analysis import Analysis
from crjax.tables import Prepared


def partition(data: Prepared) -> tuple[np.ndarray, Sequence[Any]]:
    """Each row's part, and the parts' labels. A table with neither groups nor strata is one part."""
    if data.groups is not None:
        return data.groups, data.group_labels
    return (np.zeros(len(data.time), int), ["all"]) if data.strata is None else (data.strata, data.strata_labels)


def parts_of(profiles: Sequence[Any]) -> list[int]:
    """The codes of the parts that some profiles or populations are in, each once and in order of appearance."""
    by_profile = (profile.strata if isinstance(profile, Population) else [profile.stratum] for profile in profiles)
    return list(dict.fromkeys(int(part) for parts in by_profile for part in parts))


def first_parts(analysis: Analysis, most: int) -> Analysis:
    """The same analysis, whose curves are by default for its first `most` parts only."""
    data = analysis.data
    if len(partition(data)[1]) <= most:
        return analysis
    labels: dict[str, Any] = {"group_labels": data.group_labels[:most], "strata_labels": data.strata_labels[:most]}
    return replace(analysis, data=replace(data, **labels))
