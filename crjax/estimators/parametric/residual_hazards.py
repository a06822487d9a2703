"""A check of a parametric fit: each cause's Nelson–Aalen estimate, with the fitted cumulative hazard as its clock.

If the family is right, the estimate equals that clock. Sharing masked failures among causes, and inspected ones over
their intervals, by the fit itself would pull the estimate towards the fit. So each fitted hazard is first multiplied by
a free step function, which the EM algorithm fits to the data.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from crjax.core.model import Solution
from crjax.core.sample import Sample
from crjax.estimators.parametric.model import Parametric
from crjax.runtime.programs import to_numpy
from crjax.runtime.settings import own_settings
from crjax.runtime.solved import Solved

_CELLS = 16  # into which an interval between inspections is cut
_MOST_INSPECTED = 10_000  # beyond this many inspected rows, an evenly spaced choice of them stands for all
_MOST_STEPS = 16  # in each cause's step function
_MOST_ROUNDS = 200  # of EM
_SETTLED = 1e-3  # EM stops once no factor changes by more than this fraction of the largest


class Hazard(NamedTuple):
    """A Nelson–Aalen estimate, at each distinct exit."""

    exits: np.ndarray
    jumps: np.ndarray
    at_risk: np.ndarray

    @classmethod
    def of(cls, exits: np.ndarray, weights: np.ndarray, events: np.ndarray) -> "Hazard":
        """`weights` leave the risk set at `exits`. A late entry is an exit of negative weight."""
        values, index = np.unique(exits, return_inverse=True)
        at_risk = np.bincount(index, weights)[::-1].cumsum()[::-1]
        at_risk = np.where(at_risk > 1e-12 * np.abs(weights).sum(), at_risk, 0)
        return cls(values, np.bincount(index, events) / np.where(at_risk > 0, at_risk, np.inf), at_risk)


def _parts(model: Parametric, sample: Sample, solution: Solution) -> Any:
    return model.residual_parts(sample, solution.state)[:2]


def _cumulative(model: Parametric, sample: Sample, solution: Solution, times: Any) -> Any:
    return model.cumulative_hazards(sample, solution.state, times)


@dataclass(frozen=True)
class FittedRows:
    """The rows with each time replaced by the fitted cumulative hazards then, as (…, rows, causes)."""

    weights: np.ndarray
    counts: np.ndarray  # how many units each row stands for
    exposure: np.ndarray
    shares: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    inspected: np.ndarray
    edges: np.ndarray  # of the inspected rows' cells
    within: np.ndarray  # each inspected failure's share of each of those cells and each cause

    @classmethod
    def of(cls, solved: Solved) -> "FittedRows | None":
        """The rows of a solved parametric model, or None if some fitted hazards are not finite."""

        def call(function: Any, *arguments: Any) -> Any:
            with own_settings():
                return to_numpy(solved.run(function, *arguments))

        sample, model = solved.sample, solved.model
        weights = np.array(sample.weights)
        time = np.asarray(sample.time)
        entry = np.zeros_like(time) if sample.entry is None else np.asarray(sample.entry)
        after = time if sample.after is None else np.maximum(np.asarray(sample.after), entry)
        inspected_rows = np.flatnonzero((after < time) & (weights > 0))
        stride = -(-max(1, len(inspected_rows)) // _MOST_INSPECTED)
        weights[inspected_rows] *= stride * (np.arange(len(inspected_rows)) % stride == 0)
        rows = weights > 0
        inspected_rows = inspected_rows[::stride]

        shares, exposure = (values[rows] for values in call(_parts))
        at_entry, at_exit = (call(_cumulative, times)[rows] for times in (entry, time))
        edges = np.zeros((_CELLS + 1, len(inspected_rows), sample.n_causes))
        for edge, fraction in zip(edges, np.linspace(1, 0, _CELLS + 1), strict=True) if len(inspected_rows) else ():
            edge[:] = call(_cumulative, time - fraction * (time - after))[inspected_rows]
        if not all(np.isfinite(values).all() for values in (shares, at_entry, at_exit, edges)):
            return None
        inspected = (after < time)[rows]
        counts = np.ones(rows.sum()) if sample.counts is None else np.asarray(sample.counts)[rows]
        within = shares[inspected] * _fractions(_chances(edges), 0)
        fitted = cls(
            weights[rows],
            counts * np.where(inspected, stride, 1),
            exposure,
            shares,
            at_entry,
            at_exit,
            inspected,
            edges,
            within,
        )
        return _loosened(fitted, keep_shares=getattr(model, "attribution", None) is not None)

    def exit_points(self) -> np.ndarray:
        """Where anyone leaves the risk set: at the exits, in the cells, and, with a negative weight, on entry."""
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        return np.concatenate([self.exit, middles.reshape(-1, self.exit.shape[1]), self.entry])

    def leaving(self) -> tuple[np.ndarray, np.ndarray]:
        """The weight that leaves at each of the `exit_points`, and the part of it that fails there from each cause."""
        cells = (self.weights[self.inspected, None] * self.within).reshape(-1, self.exit.shape[1])
        exact = np.where(self.inspected[:, None], 0, self.weights[:, None] * self.shares)
        exposed = self.weights * self.exposure
        at_exit = exposed - np.where(self.inspected, self.weights * self.shares.sum(axis=1), 0)
        entering = np.where(self.entry.any(axis=1), -exposed, 0)
        return np.concatenate([at_exit, cells.sum(axis=1), entering]), np.concatenate([exact, cells, 0 * exact])

    def hazard(self, causes: Any) -> tuple[Hazard, float]:
        """The estimate for some causes together, and the fitted hazard before anyone enters, from which it starts."""
        weights, events = self.leaving()
        estimate = Hazard.of(self.exit_points()[:, causes].sum(axis=1), weights, events[:, causes].sum(axis=1))
        # A risk set of less than one unit is only the last failure, spread over its cells, so it has no estimate.
        if self.inspected.any():
            estimate.at_risk[estimate.at_risk < 0.99 * (self.weights / self.counts).min()] = 0
            estimate.jumps[estimate.at_risk == 0] = 0
        return estimate, float(self.entry[:, causes].sum(axis=1).min())

    def points(self, cause: int) -> tuple[np.ndarray, np.ndarray]:
        """The fitted and the estimated cumulative hazard, at one row for each of the cause's failures.

        A failure's own jump counts by half. One found at an inspection that nobody survives has no estimate.
        """
        order = np.argsort(self.exit[:, cause], kind="stable")
        counted = np.maximum.accumulate(np.round(np.cumsum((self.counts * self.shares[:, cause])[order])))
        fitted = np.unique(self.exit[order, cause][np.diff(counted, prepend=0) > 0])
        estimate, start = self.hazard([cause])
        index = np.searchsorted(estimate.exits, fitted)
        values = start + (np.cumsum(estimate.jumps) - estimate.jumps / 2)[index]
        sound = (estimate.at_risk[index] > 0) & (values > 0) & (fitted > 0)
        return fitted[sound], values[sound]


def _fractions(values: np.ndarray, axis: Any) -> np.ndarray:
    total = values.sum(axis=axis, keepdims=True)
    return values / np.where(total == 0, 1, total)


def _chances(edges: np.ndarray) -> np.ndarray:
    """The chance of failing of each cause in each cell, given survival to the start of the first cell."""
    increments = np.diff(edges, axis=0)
    surviving = np.exp(-(edges - edges[0]).sum(axis=2, keepdims=True))
    return _fractions(increments, 2) * -np.diff(surviving, axis=0)


class _Steps:
    """A step function of each cause's fitted cumulative hazard, with about equally many failures in each step."""

    def __init__(self, rows: FittedRows) -> None:
        exit_points = rows.exit_points()
        events = np.maximum(rows.leaving()[1], 0)
        self.knots = []
        for values, weights, count in zip(exit_points.T, events.T, rows.counts @ rows.shares, strict=True):
            steps = int(np.clip(np.sqrt(max(count, 0)), 1, _MOST_STEPS)) if weights.any() else 1
            levels = np.arange(1, steps) / steps
            inner = np.quantile(values, levels, weights=weights, method="inverted_cdf") if steps > 1 else []
            self.knots.append(np.unique([0, *inner]))

    def locate(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each value's step, numbered through all the causes, and how far into it the value lies."""
        step = [np.searchsorted(knots[1:], values[..., j]) for j, knots in enumerate(self.knots)]
        past = [values[..., j] - knots[step[j]] for j, knots in enumerate(self.knots)]
        return np.stack(step, axis=-1) + _MOST_STEPS * np.arange(len(step)), np.stack(past, axis=-1)

    def widths(self) -> np.ndarray:
        """(causes, steps), with 0 for each cause's last step and for those that it does not use."""
        return np.array([np.pad(np.diff(knots), (0, _MOST_STEPS + 1 - len(knots))) for knots in self.knots])


def _loosened(rows: FittedRows, *, keep_shares: bool) -> FittedRows:
    """The same rows, with their failures shared out as they are once every hazard has a free factor in each step."""
    open_rows = (np.count_nonzero(rows.shares, axis=1) > 1) & (not keep_shares)
    if not (open_rows.any() or rows.inspected.any()):
        return rows
    steps = _Steps(rows)
    loose = rows
    step, past = steps.locate(rows.exit_points())
    edge_step, edge_past = steps.locate(rows.edges)
    widths = steps.widths()
    fitted_chances = _chances(rows.edges).sum(axis=0)
    factors = np.ones(widths.size)

    def by_step(values: np.ndarray) -> np.ndarray:
        return np.bincount(step.ravel(), np.broadcast_to(values, step.shape).ravel(), widths.size).reshape(widths.shape)

    for _ in range(_MOST_ROUNDS):
        weights, events = loose.leaving()
        leaving = by_step(weights[:, None])
        exposure = by_step(weights[:, None] * past) + widths * (leaving[:, ::-1].cumsum(axis=1)[:, ::-1] - leaving)
        earlier = factors
        factors = np.where(exposure > 0, by_step(events) / np.where(exposure > 0, exposure, 1), 1)
        factors = np.maximum(factors.ravel(), 1e-6)

        areas = factors.reshape(widths.shape) * widths
        chances = _chances((areas.cumsum(axis=1) - areas).ravel()[edge_step] + factors[edge_step] * edge_past)
        shares = rows.shares
        if not keep_shares:
            change = factors[step[: len(shares)]]
            change[rows.inspected] = chances.sum(axis=0) / np.where(fitted_chances > 0, fitted_chances, 1)
            shares = _fractions(shares * change, 1)
        loose = replace(rows, shares=shares, within=shares[rows.inspected] * _fractions(chances, 0))
        if np.abs(factors - earlier).max() < _SETTLED * factors.max():
            break
    return loose
