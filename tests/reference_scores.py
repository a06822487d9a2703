"""The scores of docs/methods.md, transcribed literally, with a loop over times and a matrix of pairs."""

import numpy as np


def not_censored(time, failed, weights, at, *, just_before=False):
    """Kaplan and Meier's estimate of censoring, in which failures leave before the censorings tied with them."""
    chance = 1.0
    for t in np.unique(time[~failed & (time < at if just_before else time <= at)]):
        censored = weights[(time == t) & ~failed].sum()
        chance *= 1 - censored / (weights[time > t].sum() + censored)
    return chance


def scores(time, failed, shares, risks, horizon, weights=None, exposure=1, groups=None):
    """In the order of `crjax.score`, from each subject's share of the cause."""
    weights, inverse = np.ones(len(time)) if weights is None else weights, np.zeros(len(time))
    for i in range(len(time)):
        own = slice(None) if groups is None else groups == groups[i]
        if time[i] > horizon or failed[i]:
            at = min(time[i], horizon)
            inverse[i] = weights[i] / not_censored(
                time[own], failed[own], weights[own], at, just_before=time[i] <= horizon
            )
    cases = inverse * shares * (time <= horizon)
    controls = inverse * exposure - cases

    def brier(p):
        return (cases * (1 - p) ** 2 + controls * p**2).sum() / weights.sum()

    pairs = np.outer(cases, controls) * (1 - np.eye(len(time)))
    auc = (pairs * ((risks[:, None] > risks) + (risks[:, None] == risks) / 2)).sum() / pairs.sum()
    null = brier(cases.sum() / (cases + controls).sum())
    return np.array([brier(risks), null, 1 - brier(risks) / null, auc, cases.sum() / (weights @ risks)])
