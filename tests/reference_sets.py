"""Literal transcriptions of the methods for masked sets and second stages, in the manner of `reference`."""

from itertools import pairwise

import numpy as np
from scipy.special import softmax

from tests.reference import masking_matrix, multinomial, weights_of, working_design


def _given(h, row):
    return h * row / (h * row).sum(axis=-1, keepdims=True)


def _fit(features, within, reported, w):
    """h, for (n, m, p) features of each row and cause: by Fisher scoring on the expected causes, as in EM."""
    coef = np.zeros(features.shape[2])
    for step in range(26):
        h = _given(softmax(features @ coef, axis=1), within)
        posterior = _given(h, reported)

        def variance(p):
            centred = (features - np.einsum("ij,ijp->ip", p, features)[:, None]).reshape(p.size, -1)
            return (centred.T * (w[:, None] * p).ravel()) @ centred

        information = variance(h) - (step >= 20) * variance(posterior)  # Newton's steps finish
        coef += np.linalg.lstsq(information, np.einsum("i,ij,ijp->p", w, posterior - h, features), rcond=1e-11)[0]
    return h


def _slopes(design, m):
    return np.einsum("jl,iq->ijlq", np.eye(m), design).reshape(len(design), m, -1)


def _all_rows(rows, values, start):
    start[rows] = values
    return start


def cause_model(data, **masking):
    """h and each row of P, for the failures."""
    failed = data["cause"].any(axis=1)
    cause = data["cause"][failed]
    P = cause * 1.0
    if masking:
        sets, table, _ = masking_matrix(data, **masking)
        P = (cause[:, None] == sets).all(axis=2) @ table
    return _fit(_slopes(working_design(data)[failed], cause.shape[1]), 1, P, weights_of(data)[failed]), P


def impute(data, tilt=0, **masking):
    """J and r."""
    (h, P), failed = cause_model(data, **masking), data["cause"].any(axis=1)
    tilt = np.broadcast_to(tilt, data["cause"].shape)[failed]
    return _all_rows(failed, _given(h * np.exp(tilt), P), np.zeros(data["cause"].shape)), np.ones(len(failed))


def impute_mislabelled(data, matrices):
    """J and r, given each row's P(reported cause | true cause), with a line for each true one."""
    failed = data["cause"].any(axis=1)
    P = np.einsum("ijk,ik->ij", matrices, data["cause"])[failed]
    h = _fit(_slopes(working_design(data)[failed], P.shape[1]), 1, P, weights_of(data)[failed])
    return _all_rows(failed, _given(h, P), np.zeros(data["cause"].shape)), np.ones(len(failed))


def nested(data, tilt=0):
    """J and r, by following each failure's path."""
    cause, w, design = data["cause"], weights_of(data), working_design(data)
    failed, tilt = cause.any(axis=1), np.broadcast_to(tilt, cause.shape)
    sets = sorted({tuple(row) for row in cause[cause.sum(axis=1) > 1]}, key=sum, reverse=True)
    pi = {}
    for a in sets:
        inside, exactly = failed & (cause <= a).all(axis=1), (cause == a).all(axis=1)
        pi[a] = multinomial(design, np.column_stack([exactly, inside & ~exactly]), w)[:, 1]
    J = np.zeros(cause.shape)
    for i, h in zip(np.flatnonzero(failed), cause_model(data)[0], strict=True):
        path = [a for a in sets if (cause[i] <= a).all() and sum(a) > cause[i].sum()] + [cause[i]]
        J[i], K = h + _given(h * np.exp(tilt[i]), cause[i]) - _given(h, cause[i]), 1
        for above, below in pairwise(path):
            K *= pi[above][i]
            J[i] += (_given(h, below) - _given(h, above)) / K
    return J, np.ones(len(w))


def second_stage(data, method, tilt=0):
    """J and r. If causes were `verified`, every failure is open, and may have had any cause."""
    (n, m), verified = data["cause"].shape, "verified" in data
    masked = data["cause"].sum(axis=1) > (0 if verified else 1)
    cause, w, X = data["cause"][masked], weights_of(data)[masked], working_design(data)[masked, 1:]
    found = data["verified" if verified else "resolved"][masked, None] == np.arange(1, m + 1)
    R, design = found.any(axis=1), np.hstack([(cause[:, None] == np.unique(cause, axis=0)).all(axis=2), X])
    inverse = (R / (1 if method == "impute" else multinomial(design, np.column_stack([~R, R]), w)[:, 1]))[:, None]
    J, r = found * inverse, np.ones(n)
    if method == "ipw":
        subject = data.get("subject", np.arange(n))
        for i, factor in zip(np.flatnonzero(masked), inverse[:, 0], strict=True):
            r[subject == subject[i]] = factor
    else:
        possible = cause | verified
        h = _fit(_slopes(design, m), possible, np.where(R[:, None], found, possible), w)
        tilted = _given(h, np.exp(np.broadcast_to(tilt, (n, m))[masked]))
        J = J + (1 - inverse) * h + ~R[:, None] * (tilted - h)
    return _all_rows(masked, J, data["cause"] * 1.0), r
