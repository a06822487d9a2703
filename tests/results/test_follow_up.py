"""The test of whether censoring or entry depends on a term, against a loop over the risk sets."""

import numpy as np
import pytest
from scipy.stats import norm

from crjax.results.follow_up import _RiskSets


def p_value_by_loop(entries, exits, weights, counts, column, rows, entering):
    moments = entries if entering else exits
    score = observed = expected = 0
    for row in np.flatnonzero(rows):
        now = moments[row]
        at_risk = (entries <= now) & (now < exits) if entering else (entries < now) & (now <= exits)
        mean = np.average(column[at_risk], weights=weights[at_risk])
        spread = np.average((column[at_risk] - mean) ** 2, weights=weights[at_risk])
        others = 1 - weights[rows & (moments == now)].sum() / weights[at_risk].sum()
        score += weights[row] * (column[row] - mean)
        observed += weights[row] ** 2 / counts[row] * (column[row] - mean) ** 2 * (others > 1e-9)
        expected += weights[row] ** 2 / counts[row] * spread * others
    return 2 * norm.sf(abs(score) / np.sqrt(max(observed, expected)))


@pytest.mark.parametrize("entering", [False, True])
def test_p_values_with_ties_weights_and_delayed_entry(entering):
    random, n = np.random.default_rng(0), 120
    entries = random.integers(0, 8, n)
    exits = entries + random.integers(1, 12, n)
    counts = random.integers(1, 4, n)
    weights = counts * random.uniform(0.2, 3, n)
    rows = random.random(n) < 0.4
    # The observed variance is the larger for a covariate that spreads more among the tested rows, and the expected
    # variance for one that spreads less.
    covariates = random.normal(size=(n, 2)) * np.where(rows[:, None], [3, 0.3], 1)
    covariates = np.column_stack([covariates, np.arange(n) == 0])

    found = list(_RiskSets(entries, exits, weights, counts).p_values(covariates, rows, entering))
    by_loop = [p_value_by_loop(entries, exits, weights, counts, column, rows, entering) for column in covariates.T]
    np.testing.assert_allclose(found, by_loop, rtol=1e-10)
