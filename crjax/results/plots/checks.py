"""Checks of the data and the model: which causes are missing, the weights, and the residuals."""

import jax
import numpy as np
from matplotlib.axes import Axes

from crjax.core.errors import DataError
from crjax.core.model import Model, Solution
from crjax.core.sample import Sample
from crjax.results.fit import Fit
from crjax.results.plots import style
from crjax.results.plots.curves import profile_names
from crjax.results.plots.style import Canvas
from crjax.results.plots.time_axis import label_time, start_of

_MOST_POINTS = 2000
_MOST_GROUPS = 6


def _spread(count: int, most: int) -> np.ndarray:
    """At most `most` evenly spaced positions, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _shares_by_period(time: np.ndarray, marked: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """For periods with about equally many failures: the mean time, the marked share, and Wilson's 95% limits."""
    periods = int(np.clip(heads.sum() // 25, 1, 8))
    edges = np.quantile(time, np.arange(1, periods) / periods, weights=heads, method="inverted_cdf")
    period = np.unique(np.searchsorted(edges, time), return_inverse=True)[1]
    size, z = np.bincount(period, heads), 1.96
    share = np.bincount(period, heads * marked) / size
    centre, margin = share + z**2 / (2 * size), z * np.sqrt(share * (1 - share) / size + (z / (2 * size)) ** 2)
    limits = np.array([centre - margin, centre + margin]) / (1 + z**2 / size)
    return np.array([np.bincount(period, heads * time) / size, share, *limits])


def missing(fit: Fit, canvas: Canvas) -> Axes:
    """The share of failures whose cause is unknown or masked, over time."""
    data = fit._analysis.data
    sizes, heads = data.set_sizes, data.head_counts
    failed, unsure = (sizes > 0) & (heads > 0), sizes > 1
    masked = unsure & (sizes < len(data.causes))
    if data.groups is not None and len(data.group_labels) <= _MOST_GROUPS:
        names = profile_names(fit._analysis, None, list(data.group_labels))
        series = [(name, failed & (data.groups == group), unsure) for group, name in enumerate(names)]
    elif masked.any():
        series = [("unknown", failed, unsure & ~masked), ("masked", failed, masked)]
    else:
        series = [("unknown", failed, unsure)]

    ax, entries = canvas(style.legend_height([name for name, *_ in series])), []
    for place, (name, rows, marked) in enumerate(series):
        if rows.any():
            time, share, lower, upper = _shares_by_period(data.time[rows], marked[rows], heads[rows])
            ax.vlines(time, lower, upper, color=style.colour(place), linewidth=1)
            entries.append((ax.plot(time, share, linestyle=style.dashes(place), **style.symbol(place))[0], name))
    if not failed.any():
        style.remark(ax, "Nobody fails.")
    ax.set_xlim(left=start_of(data))
    ax.set_ylim(0, min(1.02, ax.get_ylim()[1]))
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    ax.set_ylabel("Failures without a known cause")
    label_time(ax, data)
    style.subtitle(ax, "In periods with about equally many failures, with 95% intervals")
    style.legend(ax, entries if len(series) > 1 else [])
    return ax


@jax.jit
def _row_weights(model: Model, sample: Sample, solution: Solution) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each row's time and weight, and whether it is a failure of known cause."""
    return sample.time, model.inverse_probabilities(sample, solution.state), sample.known & (sample.weights > 0)


def weights(fit: Fit, canvas: Canvas) -> Axes:
    """The inverse probability weight of each failure of known cause, against its time."""
    analysis, data = fit._analysis, fit._analysis.data
    if analysis.method not in ("ipw", "dr"):
        raise DataError(f"Only method='ipw' and 'dr' have weights to draw, and this fit has {analysis.method!r}.")
    time, weight, known = analysis.call(_row_weights)
    time, weight = time[known], weight[known]
    order, half = np.argsort(-weight, kind="stable"), _MOST_POINTS // 2
    shown = np.concatenate([order[:half], order[half:][_spread(len(order[half:]), half)]])

    ax = canvas(style.HEIGHT)
    ax.plot(time[shown], weight[shown], linestyle="none", marker="o", markersize=3, alpha=0.5, color=style.colour(0))
    ax.axhline(1, **style.GUIDE)
    if not known.any():
        style.remark(ax, "Nobody fails.")
    elif len(shown) < len(order):
        style.subtitle(ax, f"The {half:,} largest weights, and {half:,} of the other {len(order) - half:,}")
    ax.set_ylabel("Weight: 1 / P(the cause is known)")
    label_time(ax, data)
    return ax


def cox_snell(fit: Fit, canvas: Canvas) -> Axes:
    """The Nelson–Aalen hazard of the subjects' residuals, summed over causes. A good model follows the diagonal."""
    data = fit._analysis.data
    residual, failed = fit.residuals("cox_snell").to_numpy().sum(axis=1), data.set_sizes > 0
    mass = np.prod([np.ones(len(failed)), *(x for x in (data.weights, data.counts) if x is not None)], axis=0)
    if data.subject is not None:
        order = np.argsort(-data.time, kind="stable")
        subjects, first = np.unique(data.subject[order], return_index=True)
        residual, failed, mass = np.bincount(data.subject, residual)[subjects], failed[order[first]], mass[order[first]]

    ax = canvas(style.HEIGHT)
    if failed.any() and np.isfinite(residual).all():
        values, place = np.unique(residual, return_inverse=True)
        events, at_risk = np.bincount(place, mass * failed), np.bincount(place, mass)[::-1].cumsum()[::-1]
        jumps = events > 0
        x, y = np.append(min(0, values[0]), values[jumps]), np.append(0, np.cumsum(events[jumps] / at_risk[jumps]))
        shown = np.union1d(_spread(len(x), _MOST_POINTS), np.arange(len(x))[-100:])  # the last steps are the widest
        (line,) = ax.plot(x[shown], y[shown], drawstyle="steps-post", color=style.colour(0))
        diagonal = ax.axline((0, 0), slope=1, linestyle="--", **style.GUIDE)
        style.legend(ax, [(line, "residuals"), (diagonal, "a model that fits")])
    else:
        style.remark(ax, "Some hazards cannot be estimated." if failed.any() else "Nobody fails.")
    ax.set_xlabel("Cox–Snell residual, summed over causes")
    ax.set_ylabel("Cumulative hazard of the residuals")
    return ax
