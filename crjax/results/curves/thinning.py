"""Choosing few enough points of a long curve to draw, without changing how it looks."""

import numpy as np

MOST_POINTS = 2048  # more than a figure can resolve


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """At most `most` evenly spaced indices below `count`, which include the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def thinned(points: np.ndarray) -> np.ndarray:
    """Some sorted points: all if they are few, or else an even choice and those at the ends, where steps are wide."""
    if len(points) <= MOST_POINTS:
        return points
    return np.unique(np.concatenate([points[:128], points[evenly_spaced(len(points), 512)], points[-128:]]))


def refined(x: np.ndarray, curves: np.ndarray, kept: np.ndarray, steps: bool) -> np.ndarray:
    """Add points to the mask `kept` until each curve, drawn through them, is everywhere within 1/2000 of its range.

    Curves are drawn as `steps` or as straight lines. Each round halves every piece that is too far out.
    """
    kept = kept.copy()
    defined = np.isfinite(curves)
    edges = np.flatnonzero((defined[1:] != defined[:-1]).any(axis=1))
    kept[[0, -1, *edges, *(edges + 1)]] = True
    y = np.where(defined, curves, 0)
    tolerance = (y.max(axis=0, where=defined, initial=-np.inf) - y.min(axis=0, where=defined, initial=np.inf)) / 2000
    while True:
        corners = np.flatnonzero(kept)
        piece = np.cumsum(kept) - 1
        drawn = (
            y[corners[piece]] if steps else np.transpose([np.interp(x, x[corners], column[corners]) for column in y.T])
        )
        off = np.abs(drawn - y) > np.maximum(tolerance, 1e-9 * np.abs(y))  # a flat curve has its rounding errors
        wrong = np.unique(piece[~kept & off.any(axis=1)])
        if not wrong.size:
            return kept
        kept[(corners[wrong] + corners[wrong + 1]) // 2] = True
