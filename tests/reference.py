"""Slow, literal NumPy transcriptions of the estimators, with explicit risk sets. They share no code with crjax.

Data are a dict of the arguments of `Sample.from_arrays`, with `cause` as an n × m array of candidates.
"""

import numpy as np
from scipy.optimize import root
from scipy.special import softmax


def weights_of(data):
    return data.get("weights", np.ones(len(data["time"])))


def strata_of(data):
    return data.get("strata", np.zeros(len(data["time"]), int))


def at_risk(data, t, stratum):
    return (data.get("entry", -1) < t) & (t <= data["time"]) & (strata_of(data) == stratum)


def intervals(data, stratum, extra=()):
    """Consecutive (start, stop] pairs on which no risk set changes. The first is the instant 0."""
    own = strata_of(data) == stratum
    cuts = np.unique([0, *data["time"][own], *data.get("entry", data["time"])[own], *extra])
    return zip([0, *cuts[:-1]], cuts, strict=True)


def working_design(data):
    strata = strata_of(data)
    return np.column_stack(
        [np.ones(len(strata)), data["time"], data["covariates"], strata[:, None] == np.unique(strata)[1:]]
    )


def multinomial(design, classes, weights):
    """Fitted probabilities on all rows, by Newton's method on the rows that have a class."""
    free, weights = classes.shape[1] - 1, weights * classes.any(axis=1)
    coef = np.zeros((free, design.shape[1]))
    for _ in range(12):
        fitted = softmax(np.column_stack([np.zeros(len(design)), design @ coef.T]), axis=1)
        p = fitted[:, 1:]
        variance = p[:, :, None] * (np.eye(free) - p[:, None, :])
        information = np.einsum("iab,ip,iq->apbq", variance * weights[:, None, None], design, design)
        score = ((classes[:, 1:] - p) * weights[:, None]).T @ design
        coef += np.linalg.solve(information.reshape(coef.size, -1), score.ravel()).reshape(coef.shape)
    return fitted


def masking_matrix(data, known=None, diagnostic=None):
    """The sets, P and s. `known` and `diagnostic` map every allowed set, as a tuple of flags, to a row."""
    failed, w = data["cause"].any(axis=1), weights_of(data)
    sets = np.array(list(known), bool) if known else np.unique(data["cause"][failed], axis=0)
    f = np.array([w[(data["cause"] == members).all(axis=1)].sum() for members in sets]) / w[failed].sum()
    if diagnostic:
        q = np.array([diagnostic[tuple(members)] for members in sets])
        return sets, f[:, None] * q / (f @ q), f @ q
    table = np.array(list(known.values())) if known else sets.astype(float)
    s = np.ones(sets.shape[1]) / sets.shape[1]
    for _ in range(400):
        s = s * (f / (table @ s) @ table)
    return sets, table if known else table * (f / (table @ s))[:, None], s


def attribution(data, method, tilt=0, **masking):
    """J and r."""
    cause, w = data["cause"], weights_of(data)
    failed, known = cause.any(axis=1), cause.sum(axis=1) == 1
    exact, ones = cause * known[:, None] * 1.0, np.ones(len(w))
    if method == "masked":
        sets, P, s = masking_matrix(data, **masking)
        H = np.linalg.solve(P.T @ np.diag(1 / (P @ s)) @ P, P.T @ np.diag(1 / (P @ s)))
        return (cause[:, None] == sets).all(axis=2) @ H.T, ones
    if method == "wmc":
        return exact / (w[known].sum() / w[failed].sum()), ones
    pi = (
        ones
        if method == "cc"
        else multinomial(working_design(data), np.column_stack([failed & ~known, known]), w)[:, 1]
    )
    if method == "dr":
        h = multinomial(working_design(data), exact, w)
        tilted = softmax(np.log(h) + tilt, axis=1)
        shares = exact / pi[:, None] + (1 - known / pi)[:, None] * h + ~known[:, None] * (tilted - h)
        return shares * failed[:, None], ones
    subject, factor = data.get("subject", np.arange(len(w))), ones.copy()
    for i in np.flatnonzero(failed):
        factor[subject == subject[i]] = known[i] / pi[i]
    return exact / pi[:, None], factor


def additive_parts(data, J, r):
    """Lin and Ying's A, and Z − Z̄ at each exit."""
    Z, w = data["covariates"], weights_of(data) * r
    A, deviation = np.zeros((Z.shape[1],) * 2), np.zeros_like(Z)
    for stratum in np.unique(strata_of(data)):
        for start, stop in intervals(data, stratum):
            y = at_risk(data, stop, stratum) * w
            if y.any():
                centred = Z - y @ Z / y.sum()
                A += (stop - start) * (centred.T * y) @ centred
                leaving = (data["time"] == stop) & (strata_of(data) == stratum)
                deviation[leaving] = centred[leaving]
    return A, deviation


def additive(data, J, r):
    A, deviation = additive_parts(data, J, r)
    return np.linalg.solve(A, deviation.T @ (J * weights_of(data)[:, None])).T


def bordes_groups(data):
    """The shares of the m + 1 groups, their estimates, and the covariance of Bordes et al., §4.4."""
    cause, w = data["cause"], weights_of(data)
    failed, known = cause.any(axis=1), cause.sum(axis=1) == 1
    groups, alpha = np.column_stack([cause & known[:, None], failed & ~known]), w[known].sum() / w[failed].sum()
    share = np.append(np.full(cause.shape[1], alpha), 1 - alpha)
    A, deviation = additive_parts(data, None, 1)
    beta, k = additive(data, groups / share, 1), len(A)
    v = (beta / np.append(share[:-1], -share[-1])[:, None]).ravel()
    covariance = -alpha * (1 - alpha) * np.outer(v, v) / w[failed].sum()
    for j, group in enumerate(groups.T):
        theta = (deviation.T * w * group) @ deviation
        covariance[j * k : (j + 1) * k, j * k : (j + 1) * k] += (
            np.linalg.inv(A) @ theta @ np.linalg.inv(A) / share[j] ** 2
        )
    return groups / share, beta, covariance


def gls_weights(covariance, m):
    """The matrix H that takes m + 1 stacked estimates, the last of their sum, to the m optimal ones."""
    X = np.kron(np.vstack([np.eye(m), np.ones(m)]), np.eye(len(covariance) // (m + 1)))
    precision = np.linalg.inv(covariance)
    return np.linalg.solve(X.T @ precision @ X, X.T @ precision)


def cox(data, J, r):
    """Solves each column's Breslow score equation."""
    Z, w = data["covariates"], weights_of(data)
    risk = np.array([at_risk(data, t, s) for t, s in zip(data["time"], strata_of(data), strict=True)]) * w * r

    def score(beta, events):
        rows = events != 0
        relative = risk[rows] * np.exp(Z @ beta)
        return events[rows] @ (Z[rows] - relative @ Z / relative.sum(axis=1)[:, None])

    return np.array([root(score, np.zeros(Z.shape[1]), args=(w * column,), tol=1e-13).x for column in J.T])


def increments(data, J, r, beta, path, times, stratum, *, proportional):
    """(time, drift, jump) on every interval, for the covariates `path(t)`."""
    Z, w = data["covariates"], weights_of(data)
    for start, stop in intervals(data, stratum, times):
        y, none = at_risk(data, stop, stratum) * w * r, np.zeros(J.shape[1])
        failures = (w * (data["time"] == stop) * (strata_of(data) == stratum)) @ J
        if not y.any():
            yield stop, none, none
        elif proportional:
            yield stop, none, failures * np.exp(beta @ path(stop)) / (y @ np.exp(Z @ beta.T))
        else:
            yield stop, (stop - start) * beta @ (path(stop) - y @ Z / y.sum()), failures / y.sum()


def curves(steps, times, *, product):
    """Every kind of curve at `times`, each of which must end a step."""
    hazard, incidence, survival, found = 0, 0, 1, {}
    for time, drift, jump in steps:
        hazard = hazard + drift + jump
        for part in [drift] if product else [drift, jump]:
            total = part.sum()
            incidence = incidence + survival * part * (-np.expm1(-total) / total if total else 1)
            survival *= np.exp(-total)
        if product:
            jump = jump / max(1, jump.sum())
            incidence, survival = incidence + survival * jump, survival * (1 - jump.sum())
        found[time] = hazard, incidence, [survival], np.exp(-hazard)
    kinds = ("cumulative_hazard", "incidence", "survival", "net_survival")
    return {kind: np.array([found[time][i] for time in times]) for i, kind in enumerate(kinds)}


def influence(function, data, step=1e-5):
    """Central differences of `function(data)` in each row's weight; rows come first."""
    w = weights_of(data)

    def moved(row, by):
        return np.asarray(function(data | {"weights": w + by * (np.arange(len(w)) == row)}))

    return np.array([(moved(row, step) - moved(row, -step)) / (2 * step) for row in range(len(w))])


def unit_sums(influences, data):
    """Weighted influence summed within clusters, or else subjects."""
    unit = data.get("cluster", data.get("subject", np.arange(len(influences))))
    return np.tensordot((np.unique(unit)[:, None] == unit) * weights_of(data), influences, 1)


def robust_se(function, data):
    return np.sqrt((unit_sums(influence(function, data), data) ** 2).sum(axis=0))
