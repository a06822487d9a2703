"""Choosing few enough points of a long curve to draw, without changing how it looks."""

import numpy as np

MOST_POINTS = 2048  # more than a figure can resolve


def spread(count: int, most: int) -> np.ndarray:
    """At most `most` evenly spaced positions, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def thinned(points: np.ndarray) -> np.ndarray:
    """All of some sorted points, if they are few. Else an even choice, and those at the ends, where steps are wide."""
    if len(points) <= MOST_POINTS:
        return points
    return np.unique(np.concatenate([points[:128], points[spread(len(points), 512)], points[-128:]]))


def refined(x: np.ndarray, curves: np.ndarray, kept: np.ndarray, steps: bool) -> np.ndarray:
    """The mask `kept`, with points added until each column, drawn through them, is within 1/2000 of its range."""
    kept, defined = kept.copy(), np.isfinite(curves)
    edges = np.flatnonzero((defined[1:] != defined[:-1]).any(axis=1))
    kept[[0, -1, *edges, *(edges + 1)]] = True
    y = np.where(defined, curves, 0)
    tolerance = (y.max(axis=0, where=defined, initial=-np.inf) - y.min(axis=0, where=defined, initial=np.inf)) / 2000
    while True:
        at, piece = np.flatnonzero(kept), np.cumsum(kept) - 1
        drawn = y[at[piece]] if steps else np.transpose([np.interp(x, x[at], column[at]) for column in y.T])
        off = np.abs(drawn - y) > np.maximum(tolerance, 1e-9 * np.abs(y))  # a flat curve has its rounding errors
        wrong = np.unique(piece[~kept & off.any(axis=1)])
        if not wrong.size:
            return kept
        kept[(at[wrong] + at[wrong + 1]) // 2] = True
