"""The tables of `crjax fit` that look into the missing causes: the working models, and sensitivity to MAR."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from crjax.api.fit import Fit
from crjax.core.errors import DataError
from crjax.files.cells import choices
from crjax.tables.labels import read_labels
from crjax.tables.table import Table


def _rows_with(table: pd.DataFrame, values: dict[str, str]) -> np.ndarray:
    chosen = np.ones(len(table), bool)
    for name, value in values.items():
        codes, known = read_labels(Table(table), name)
        if (place := known.find(value)) < 0:
            raise DataError(f"--where: column {name!r} has no {value!r}. {choices(value, known.values, 'values')}")
        chosen &= codes == place
    return chosen


def missing_cause_tables(
    fit: Fit, table: pd.DataFrame, arguments: Namespace, kind: str, profiles: Any
) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Those that were asked for, each with its name in JSON and its heading."""
    if arguments.working_models:
        yield "working_models", "The working models' log odds ratios:", fit.working_models(level=arguments.level)
        heading = "Cumulative residual tests of the working models; a small p says that one does not fit:"
        yield "working_model_tests", heading, fit.test_working_models(seed=arguments.seed or 0)
    against = arguments.sensitivity_against
    if arguments.sensitivity is None:
        if arguments.deltas or arguments.where or against:
            raise DataError("--deltas, --where and --sensitivity-against need --sensitivity CAUSE.")
        return
    options: dict[str, Any] = {"where": arguments.where and _rows_with(table, arguments.where)}
    if against or arguments.kind or profiles is not None or fit.summary().empty:
        options |= {"kind": kind, "newdata": profiles, "times": arguments.times, "against": against}
    frame = fit.sensitivity(arguments.sensitivity, arguments.deltas or range(-2, 3), level=arguments.level, **options)
    what = "the estimates" if "kind" not in options else f"the {'difference in ' * bool(against)}{kind}"
    heading = f"Sensitivity of {what.replace('_', ' ')}, with delta added to the log odds of {arguments.sensitivity!r}:"
    yield "sensitivity", heading, frame
