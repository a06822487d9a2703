"""Literal transcriptions, in the manner of `reference`, of the partial likelihoods in any linear predictors."""

import numpy as np

from tests.reference import at_risk, strata_of, weights_of
from tests.reference_trials import fine_gray_risk_sets


def _risk_sets(data):
    """Every row's weight (columns) in the risk set at each row's exit."""
    exits = zip(data["time"], strata_of(data), strict=True)
    return np.array([at_risk(data, t, stratum) for t, stratum in exits]) * weights_of(data)


def _partial(events, risk, predictor):
    return sum(events[i] * (predictor[i] - np.log(risk[i] @ np.exp(predictor))) for i in np.flatnonzero(events))


def cox(data, J, r, predictors):
    """With Breslow's ties."""
    return sum(map(_partial, J.T * weights_of(data), [_risk_sets(data) * r] * J.shape[1], predictors.T))


def efron(data, J, r, predictors):
    w, total = weights_of(data), 0
    for shares, predictor in zip(J.T, predictors.T, strict=True):
        for t, s in {*zip(data["time"][shares != 0], strata_of(data)[shares != 0], strict=True)}:
            tied = shares * (data["time"] == t) * (strata_of(data) == s)
            d = np.count_nonzero(tied)
            sums = [(w * (at_risk(data, t, s) * r - k / d * tied)) @ np.exp(predictor) for k in range(d)]
            total += (w * tied) @ (predictor - np.log(sums).mean())
    return total


def fine_gray(data, J, r, predictors):
    return sum(map(_partial, J.T * weights_of(data), fine_gray_risk_sets(data, J, r), predictors.T))


def shared_baseline(data, reported, predictors):
    """`reported` is P(each row's set | cause)."""
    relative, failed = np.exp(predictors), data["cause"].any(axis=1)
    terms = (reported * relative).sum(axis=1)[failed] / (_risk_sets(data) @ relative.sum(axis=1))[failed]
    return weights_of(data)[failed] @ np.log(terms)
