"""Which causes and profiles a plot is for, and what it calls them."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from crjax.core.errors import DataError
from crjax.files.cells import as_list, text_of
from crjax.results.analysis import Analysis
from crjax.results.parts import first_parts, partition
from crjax.tables import Prepared
from crjax.tables.table import as_frame

_MOST_PROFILES = 12  # unless they are asked for


def narrowed(analysis: Analysis, newdata: Any) -> tuple[Analysis, list[str]]:
    """The analysis with no more groups or strata than a plot can hold, and a note if any are left out."""
    count = len(partition(analysis.data)[1])
    if newdata is not None or count <= _MOST_PROFILES:
        return analysis, []
    note = f"The first {_MOST_PROFILES} of {count:,}; choose others with newdata"
    return first_parts(analysis, _MOST_PROFILES), [note]


def chosen_causes(data: Prepared, causes: Any) -> list[int]:
    """The positions of the named causes; by default of all."""
    if causes is None:
        return list(range(len(data.causes)))
    if not as_list(causes):
        raise DataError("Name at least one cause, or leave out causes.")
    return list(dict.fromkeys(data.cause_index(cause) for cause in as_list(causes)))


def profile_names(analysis: Analysis, newdata: Any, labels: list[Any]) -> list[Any]:
    """What to call each profile: its own label or, if it has only a row number, the values that set it apart."""
    if analysis.by or newdata is None:
        return [f"{', '.join(analysis.by)} = {x}" if analysis.by and not isinstance(x, str) else x for x in labels]
    if len(labels) < 2 or labels != list(range(len(labels))):
        return labels
    rows = pd.DataFrame(dict(newdata)) if isinstance(newdata, Mapping) else as_frame(newdata)
    varying = {name: column for name, column in rows.items() if column.astype(str).nunique() > 1}
    return [", ".join(f"{name} = {text_of(x.iloc[i])}" for name, x in varying.items()) or i for i in labels]
