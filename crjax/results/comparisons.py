"""Tests of a fit's terms, and of its groups."""

from typing import Any

import numpy as np
import pandas as pd

from crjax.core.errors import DataError, FitError
from crjax.estimators.kinds import ALL_CAUSES
from crjax.estimators.nonparametric import group_tests
from crjax.files.cells import as_list
from crjax.results.analysis import Analysis
from crjax.results.arms import in_groups
from crjax.results.wald import against_first, wald_test
from crjax.tables.clock import as_times

_GROUP_TESTS = {"time_lost": group_tests.time_lost, "gray": group_tests.gray, "log_rank": group_tests.log_rank}


def compare_terms(
    analysis: Analysis, estimates: pd.Series, covariance: pd.DataFrame, terms: Any, causes: Any, equal: bool
) -> pd.Series:
    """See `Fit.test`."""
    data, index = analysis.data, estimates.index
    if estimates.empty:
        raise DataError("This fit has no coefficients to test. To compare groups, use test_groups.")
    names: list[str] = []
    for term in as_list(terms):
        exact = term in index.get_level_values("term") and term not in data.terms
        names += [term] if exact else [data.terms[place] for place in data.term_indices(term)]
    if not names:
        raise DataError("Name at least one term to test.")
    wanted = None
    if causes is not None:
        wanted = {c if c == ALL_CAUSES else data.causes[data.cause_index(c)] for c in as_list(causes)}

    rows: list[np.ndarray] = []
    for name in dict.fromkeys(names):
        places = [i for i, (cause, term) in enumerate(index) if term == name and (wanted is None or cause in wanted)]
        if not places or (equal and len(places) < 2):
            need = "coefficients for at least two causes" if equal else "a coefficient for those causes"
            raise DataError(f"This test needs {need}, which the term {name!r} does not have. See summary().")
        rows.extend((against_first(len(places)) if equal else np.eye(len(places))) @ np.eye(len(index))[places])
    contrasts = np.array(rows)
    used, values = contrasts.any(axis=0), estimates.to_numpy()
    if not np.isfinite(values[used]).all():
        raise FitError(f"{list(index[used & ~np.isfinite(values)])} has no finite estimate, so cannot be tested.")
    return pd.Series(
        wald_test(contrasts[:, used], values[used], covariance.to_numpy()[used][:, used], analysis.variance.df)
    )


def compare_groups(analysis: Analysis, until: Any, test: str, by: Any = None) -> pd.DataFrame:
    """See `Fit.test_groups`."""
    analysis = analysis if by is None else in_groups(analysis, by)
    data = analysis.data
    if data.groups is None or len(data.group_labels) < 2:
        raise DataError(
            "test_groups compares two or more groups. Name their column with by=, here or in crjax.nonparametric."
        )
    if not isinstance(test, str) or test not in _GROUP_TESTS:
        raise DataError(f"test must be 'time_lost', 'gray' or 'log_rank', not {test!r}.")
    groups = np.arange(len(data.group_labels))
    ends = pd.Series(data.time).groupby(data.groups).max()
    until = float(ends.min() if test == "time_lost" else ends.max()) if until is None else until
    if np.ndim(until) or not 0 < as_times(until, "until", data.clock.unit)[0] < np.inf:
        raise DataError(f"until must be a positive time, not {until!r}.")
    until = data.read_times(until, "until").item()
    areas, covariances = analysis.statistics(_GROUP_TESTS[test], groups, data.tied(np.array(until)).item())
    if np.isnan(areas).any():
        ended = int(np.isnan(areas).any(axis=0).argmax())
        raise DataError(
            f"Follow-up in the group {data.group_labels[ended]!r} ends at {ends[ended]:g}, before until={until:g}. "
            "Choose an earlier time."
        )
    tests = [
        wald_test(against_first(len(groups)), areas[j], covariances[j], analysis.variance.df)
        for j in range(len(data.causes))
    ]
    frame = pd.DataFrame(tests, index=pd.Index(data.causes, name="cause"), columns=["statistic", "df", "p"])
    return frame.assign(until=until)
