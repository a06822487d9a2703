"""Tests of a fit's terms."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.errors import DataError, FitError
from crjax.estimators.kinds import ALL_CAUSES
from crjax.files.cells import as_list
from crjax.results import likelihoods
from crjax.results.findings import Findings
from crjax.results.wald import against_first

TESTS = ("wald", "likelihood_ratio")


def compare_terms(findings: Findings, terms: Any, causes: Any, equal: bool, kind: str) -> pd.Series:
    """The Wald or likelihood ratio test that some terms have no effect on some causes, or an `equal` one on each."""
    analysis = findings.analysis
    coefficients = findings.coefficients
    data = analysis.data
    estimates = coefficients.estimates
    index = coefficients.estimates.index
    if not isinstance(kind, str) or kind not in TESTS:
        raise DataError(f"kind must be 'wald' or 'likelihood_ratio', not {kind!r}.")
    if kind != "wald":
        likelihoods.require_likelihood(analysis, "A ratio test needs", "Leave out kind, for the Wald test.")
    if estimates.empty:
        raise DataError("This fit has no coefficients to test. To compare groups, use test_groups.")
    names: list[str] = []
    for term in as_list(terms):
        exact = term in index.get_level_values("term") and term not in data.terms
        names += [term] if exact else [data.terms[position] for position in data.term_indices(term)]
    if not names:
        raise DataError("Name at least one term to test.")
    wanted = None
    if causes is not None:
        wanted = {c if c == ALL_CAUSES else data.causes[data.cause_index(c)] for c in as_list(causes)}

    rows: list[np.ndarray] = []
    for name in dict.fromkeys(names):
        positions = [i for i, (cause, term) in enumerate(index) if term == name and (wanted is None or cause in wanted)]
        if not positions or (equal and len(positions) < 2):
            need = "coefficients for at least two causes" if equal else "a coefficient for those causes"
            raise DataError(f"This test needs {need}, which the term {name!r} does not have. See summary().")
        rows.extend(
            (against_first(len(positions)) if equal else np.eye(len(positions))) @ np.eye(len(index))[positions]
        )
    contrasts = np.array(rows)
    used = np.abs(contrasts).sum(axis=0) > 0
    values = estimates.to_numpy()
    if (not_estimated := used & (~np.isfinite(values) if kind == "wald" else np.isnan(values))).any():
        raise FitError(f"{list(index[not_estimated])} has no finite estimate, so cannot be tested.")
    if kind != "wald":
        by_parameter = contrasts[:, np.argsort(coefficients.order)]
        return pd.Series(likelihoods.ratio_test(analysis, by_parameter, np.diagonal(coefficients.unlabelled)))
    return pd.Series(coefficients.test(contrasts[:, used], list(compress(index, used))))
