"""Literal transcriptions, in the manner of `reference`, of Fine–Gray, Efron's ties and the score tests."""

import numpy as np
from scipy.optimize import root

from tests.reference import at_risk, intervals, strata_of, weights_of


def _uncensored(data, t, stratum, kept):
    """G(t−)."""
    w, own = weights_of(data) * kept, strata_of(data) == stratum
    censored = own & ~data["cause"].any(axis=1)
    times = np.unique(data["time"][censored & (data["time"] < t)])
    return np.prod([1 - w[censored & (data["time"] == u)].sum() / w[own & (data["time"] >= u)].sum() for u in times])


def fine_gray_risk_sets(data, J, r, kept=1):
    """For each cause: every row's weight (columns) in the risk set at each row's exit."""
    w, time, strata = weights_of(data), data["time"], strata_of(data)
    G = np.array([_uncensored(data, t, s, kept) for t, s in zip(time, strata, strict=True)])
    gone = (time < time[:, None]) & data["cause"].any(axis=1)
    return [
        (strata == strata[:, None]) * w * (r * (time >= time[:, None]) + gone * (r - j) * G[:, None] / G) for j in J.T
    ]


def weighted_score(data, events, risk, beta, covariates=None):
    """Σ events (Z − Z̄). `covariates(t)` gives everyone's at the time t."""
    total = 0
    for i in np.flatnonzero(events):
        Z = data["covariates"] if covariates is None else covariates(data["time"][i])
        relative = risk[i] * np.exp(Z @ beta)
        total = total + events[i] * (Z[i] - relative @ Z / relative.sum())
    return total


def fine_gray(data, J, r, kept=1, covariates=None):
    start = np.zeros((data["covariates"] if covariates is None else covariates(0)).shape[1])
    each = zip(J.T * weights_of(data), fine_gray_risk_sets(data, J, r, kept), strict=True)
    return np.array([root(lambda b, x=x: weighted_score(data, *x, b, covariates), start, tol=1e-13).x for x in each])


def fine_gray_incidence(data, J, r, beta, profile, times, stratum=0):
    columns = []
    for shares, risk, b in zip(J.T, fine_gray_risk_sets(data, J, r), beta, strict=True):
        rows = (shares != 0) & (strata_of(data) == stratum)
        jumps = (weights_of(data) * shares)[rows] / (risk[rows] @ np.exp(data["covariates"] @ b))
        columns.append(-np.expm1(-np.exp(profile @ b) * (data["time"][rows] <= times[:, None]) @ jumps))
    return np.column_stack(columns)


def efron_terms(data, shares, r, beta):
    """At each failure time: the time, ΣwJ, and each of Efron's denominators with its derivative."""
    Z, w = data["covariates"], weights_of(data)
    relative = w * np.exp(Z @ beta)
    for t, s in sorted({*zip(data["time"][shares != 0], strata_of(data)[shares != 0], strict=True)}):
        tied = shares * (data["time"] == t) * (strata_of(data) == s)
        rows = np.array(
            [at_risk(data, t, s) * r - k / np.count_nonzero(tied) * tied for k in range(np.count_nonzero(tied))]
        )
        rows = rows if (rows @ relative > 0).all() else rows[:1]
        yield t, w @ tied, rows @ relative, (rows * relative) @ Z


def efron(data, J, r):
    def score(beta, shares):
        means = (
            total * (slopes / sums[:, None]).mean(axis=0)
            for _, total, sums, slopes in efron_terms(data, shares, r, beta)
        )
        return weights_of(data) * shares @ data["covariates"] - sum(means)

    return np.array([root(score, np.zeros(data["covariates"].shape[1]), args=(j,), tol=1e-13).x for j in J.T])


def kaplan_meier(data, shares, r):
    """A function from t to that cause's estimate just before it, over all strata."""
    w, pooled, times = weights_of(data), data | {"strata": 0}, np.unique(data["time"][shares != 0])
    factors = np.array(
        [1 - (w * shares)[data["time"] == t].sum() / (w * r * at_risk(pooled, t, 0)).sum() for t in times]
    )
    return lambda t: np.prod(factors[times < t])


def cox_trend(data, J, r, beta, in_time):
    risk = (
        np.array([at_risk(data, t, s) for t, s in zip(data["time"], strata_of(data), strict=True)])
        * weights_of(data)
        * r
    )
    events = (weights_of(data) * j * [g(t) for t in data["time"]] for j, g in zip(J.T, in_time, strict=True))
    return np.array([weighted_score(data, one, risk, b) for one, b in zip(events, beta, strict=True)])


def additive_trend(data, J, r, beta, in_time):
    Z, w, total = data["covariates"], weights_of(data), np.zeros_like(beta)
    for start, stop in intervals(data, 0):
        y = at_risk(data, stop, 0) * w * r
        centred = Z - y @ Z / y.sum()
        residuals = (w * (data["time"] == stop))[:, None] * J - (stop - start) * y[:, None] * (Z @ beta.T)
        total += np.array([g(stop) for g in in_time])[:, None] * (residuals.T @ centred)
    return total


def group_scores(data, J, r, group, *, gray):
    """Observed less expected, (causes, groups)."""
    w, member = weights_of(data), group[:, None] == np.unique(group)
    total, incidence, survival = np.zeros((J.shape[1], member.shape[1])), 0, 1
    for t in np.unique(data["time"][J.any(axis=1)]):
        size, failures = (w * r * at_risk(data, t, 0)) @ member, (J.T * w * (data["time"] == t)) @ member
        jumps = np.divide(failures, size, np.zeros_like(failures), where=size > 0)
        risk = np.ones_like(total) * size
        if gray:
            risk = np.divide(risk * (1 - incidence), survival, np.zeros_like(risk), where=size > 0)
        total += failures - failures.sum(axis=1, keepdims=True) * risk / risk.sum(axis=1, keepdims=True)
        incidence, survival = incidence + survival * jumps, survival * (1 - jumps.sum(axis=0))
    return total
