"""The families as SciPy has them, and the likelihood by adaptive quadrature."""

import numpy as np
from scipy import stats
from scipy.integrate import quad_vec

MIXED = ("weibull", "lognormal", "loglogistic")


def flat(estimate):
    """An estimate's effects and then its other parameters, as one vector."""
    return np.concatenate([np.ravel(estimate.coef), estimate.ancillary])


def law(family, level, shape=0.0):
    if family in ("weibull", "exponential"):
        return stats.weibull_min(np.exp(shape), scale=np.exp(-level / np.exp(shape)))
    if family == "gompertz":
        return stats.gompertz(np.exp(level) / shape, scale=1 / shape)
    return {"lognormal": stats.lognorm, "loglogistic": stats.fisk}[family](np.exp(shape), scale=np.exp(level))


def laws(families, values, z):
    """Three causes' laws for the covariates z, from the flat parameters of one family, or of `MIXED`."""
    levels = values[6:9]
    shapes = values[9:][[0, 2, 1]] if families == MIXED else values[9:]
    each = zip(families, values[:6].reshape(3, 2), levels, shapes, strict=True)
    return [law(family, level + z @ coef, shape) for family, coef, level, shape in each]


def log_survival(laws, time):
    return sum(one.logsf(time) for one in laws)


def densities(laws, time):
    """λⱼ S, (n, m)."""
    return np.exp(np.array([one.logpdf(time) - one.logsf(time) for one in laws]) + log_survival(laws, time)).T


def chances(laws, after, time, times=lambda time: 1):
    """∫ λⱼ S du over (after, time] for each row, (n, m), in log time. `times(u)` may multiply the integrand."""
    lower = np.log(np.maximum(after, 1e-60 * time))
    width = np.log(time) - lower

    def integrand(fraction):
        u = np.exp(lower + fraction * width)
        return densities(laws, u) * (u * width)[:, None] * times(u)

    return quad_vec(integrand, 0, 1, epsabs=1e-14, epsrel=1e-12, points=[0.9, 0.97, 0.99])[0]


def row_terms(families, values, columns):
    """Each row's density or chance of each cause, (n, m); and its log survival to its exit, and to its entry."""
    time, entry, z = columns["time"], columns["entry"], columns["covariates"]
    after = columns.get("after", np.full(len(time), np.nan))
    found = ~np.isnan(after)
    every = laws(families, values, z)
    terms = densities(every, time)
    if found.any():
        terms[found] = chances(laws(families, values, z[found]), np.maximum(after, entry)[found], time[found])
    return terms, log_survival(every, time), log_survival(every, entry)


def log_likelihood(families, values, columns):
    terms, at_exit, at_entry = row_terms(families, values, columns)
    failed = columns["cause"].any(axis=1)
    reported = np.log(np.where(failed, (columns["cause"] * terms).sum(axis=1), 1))
    return columns["counts"] @ (np.where(failed, reported, at_exit) - at_entry)


def assert_at_the_maximum(function, estimate, curvature=True):
    """Along one direction in all parameters at once: no gradient, and the curvature that the covariance implies."""
    values = flat(estimate)
    covariance = np.asarray(estimate.joint_covariance)
    direction = np.linalg.cholesky(covariance) @ np.cos(np.arange(len(values)))
    down, here, up = (function(values + step * direction) for step in (-1e-3, 0, 1e-3))
    assert abs(up - down) / 2e-3 < 1e-5
    if curvature:
        expected = direction @ np.linalg.solve(covariance, direction)
        np.testing.assert_allclose((2 * here - up - down) / 1e-6, expected, rtol=1e-4)
    return here
