"""The studies as a careful methodologist would write them in NumPy, with analytic derivatives."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from benchmarks.timing import Side

REPLICATES = 10_000


def tail_sums(values):
    return np.cumsum(values[::-1], axis=0)[::-1]


def draw_bordes(random, n=1000):
    z = 2 * random.random(n)
    rate = 2 + 3 * z
    failure, censoring = np.sqrt(rate**2 + 2 * random.exponential(size=n)) - rate, random.exponential(1 / 3, n)
    cause = 1 + (random.random(n) * (rate + failure) > 1 + failure / 2 + z)
    cause[random.random(n) > expit(failure + z - 0.2)] = -1
    return np.minimum(failure, censoring), cause * (failure < censoring), z


def logistic(design, outcome):
    """The coefficients, and each row's influence on them."""
    coef = np.zeros(design.shape[1])
    for _ in range(25):
        p = expit(design @ coef)
        information = (design.T * (p * (1 - p))) @ design
        step = np.linalg.solve(information, (outcome - p) @ design)
        coef += step
        if np.abs(step).max() < 1e-8:
            break
    return coef, ((outcome - p)[:, None] * design) @ np.linalg.inv(information)


def doubly_robust_shares(time, cause, z):
    """Each row's shares of the two causes (Lu and Liang 2008, §3.3), and a function for the working models' part.

    That takes each row's terms of the two causes' scores, per share, and gives what each row adds to those scores.
    """
    failed = np.flatnonzero(cause)
    design = np.column_stack([np.ones(len(failed)), time[failed], z[failed]])
    known, first = cause[failed] > 0, cause[failed] == 1
    gamma, on_gamma = logistic(design, known)
    theta, on_theta = logistic(design[known], first[known])
    pi, h = expit(design @ gamma), expit(design @ theta)
    weight = known / pi
    shares = np.zeros((len(time), 2))
    shares[failed, 0] = weight * first + (1 - weight) * h
    shares[failed, 1] = 1 - shares[failed, 0]

    def through_working_models(deviation):
        signed, added = deviation[failed] * [1, -1], np.zeros_like(shares)
        added[failed] = on_gamma @ (design.T * (weight * (pi - 1) * (first - h)) @ signed)
        added[failed[known]] += on_theta @ (design.T * ((1 - weight) * h * (1 - h)) @ signed)
        return added

    return shares, through_working_models


def doubly_robust(time, cause, z):
    """Both causes' additive effects and their standard errors, for untied times."""
    order = np.argsort(time)
    time, cause, z = time[order], cause[order], z[order]
    shares, through_working_models = doubly_robust_shares(time, cause, z)
    at_risk, width = np.arange(len(time), 0, -1), np.diff(time, prepend=0)
    mean = tail_sums(z) / at_risk
    deviation = z - mean
    information = time @ z**2 - (width * at_risk) @ mean**2
    beta = deviation @ shares / information
    jumps = shares / at_risk[:, None]
    squares = time * z**2 - 2 * z * np.cumsum(width * mean) + np.cumsum(width * mean**2)
    scores = deviation[:, None] * shares - np.outer(squares, beta)
    scores -= z[:, None] * np.cumsum(jumps, axis=0) - np.cumsum(mean[:, None] * jumps, axis=0)
    scores += through_working_models(deviation[:, None])
    return np.append(beta, np.sqrt((scores**2).sum(axis=0)) / information)


def cox_doubly_robust(time, cause, z):
    """Both causes' log hazard ratios and their standard errors, for untied times, by one Newton search."""
    order = np.argsort(time)
    time, cause, z = time[order], cause[order], z[order]
    shares, through_working_models = doubly_robust_shares(time, cause, z)
    z, beta = (z - z.mean())[:, None], np.zeros(2)
    for _ in range(25):
        relative = np.exp(z * beta)
        risk = tail_sums(relative)
        mean = tail_sums(relative * z) / risk
        hazard = np.cumsum(shares / risk, axis=0)
        information = (relative * hazard * z**2 - shares * mean**2).sum(axis=0)
        step = (shares * (z - mean)).sum(axis=0) / information
        beta += step
        if np.abs(step).max() < 1e-8:
            break
    scores = shares * (z - mean) - relative * (z * hazard - np.cumsum(shares * mean / risk, axis=0))
    scores += through_working_models(z - mean)
    return np.append(beta, np.sqrt((scores**2).sum(axis=0)) / information)


def draw_masked(random, n=500, alpha=0.3):
    z = 10 * random.random(n)
    hazards = np.array([0.1, 0.2, 0.3]) * np.exp(np.outer(z, [0.01, 0.02, 0.03]))
    total = hazards.sum(axis=1)
    cause = ((random.random(n) * total)[:, None] > hazards.cumsum(axis=1)[:, :2]).sum(axis=1)
    others = np.searchsorted(1 - alpha + np.arange(3) * alpha / 3, random.random(n))
    candidates = (2 * others + 1)[:, None] >> (np.arange(3) - cause[:, None]) % 3 & 1
    return random.exponential(1 / total), candidates.astype(float), z


def model_2(time, candidates, z):
    """The three effects and their standard errors from the observed information, with nobody censored and no ties."""
    order = np.argsort(time)
    candidates, z = candidates[order], z[order] - z.mean()

    def parts(theta):
        relative = np.exp(np.outer(z, theta[:3]) + np.append(0, theta[3:]))
        reported, risk = (candidates * relative).sum(axis=1), tail_sums(relative.sum(axis=1))
        return (
            relative,
            reported,
            risk,
            candidates * relative / reported[:, None],
            relative * np.cumsum(1 / risk)[:, None],
        )

    def loss(theta):
        _, reported, risk, observed, expected = parts(theta)
        excess = expected - observed
        return np.log(risk / reported).mean(), np.append(z @ excess, excess.sum(axis=0)[1:]) / len(z)

    theta = minimize(loss, np.zeros(5), jac=True, method="BFGS", tol=1e-6).x
    relative, _, risk, observed, expected = parts(theta)

    def by_parameter(by_cause):
        return np.column_stack([by_cause * z[:, None], by_cause[:, 1:]])

    mean, own, excess = tail_sums(by_parameter(relative)) / risk[:, None], by_parameter(observed), expected - observed
    blocks = [[np.diag(z ** (i + j) @ excess) for j in (1, 0)] for i in (1, 0)]
    information = np.delete(np.delete(np.block(blocks), 3, 0), 3, 1) - mean.T @ mean + own.T @ own
    return np.append(theta[:3], np.sqrt(np.diag(np.linalg.inv(information)))[:3])


def _loop(fit, draw, answer, replicates):
    random = np.random.default_rng(1)
    return Side(lambda: [fit(*draw(random)) for _ in range(replicates)], lambda _: answer, REPLICATES / replicates)


def study(table):
    return _loop(doubly_robust, draw_bordes, doubly_robust(*(table[name].to_numpy() for name in table)), 2000)


def study_cox(table):
    return _loop(cox_doubly_robust, draw_bordes, cox_doubly_robust(*(table[name].to_numpy() for name in table)), 2000)


def study_model2(table):
    answer = model_2(table.time.to_numpy(), table[["c1", "c2", "c3"]].to_numpy(), table.z.to_numpy())
    return _loop(model_2, draw_masked, answer, 500)
