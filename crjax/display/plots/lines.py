"""Drawing an estimate and its limits, so that nothing is drawn between two points that does not hold there."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

_MOST_MARKERS = 20


def draw_lines(
    ax: Axes, x: np.ndarray, curves: list[np.ndarray], looks: list[dict[str, Any]], marked: np.ndarray | None
) -> list[Line2D]:
    """Draw each curve in its look, and return a line that stands for each in a legend.

    If some of `x` are `marked`, the labelled line holds those points alone, and an unlabelled one runs through them.
    They have markers only if they are few, and no other points do, since markers would read as censoring.
    """
    points = np.arange(len(x)) if marked is None else np.searchsorted(x, marked)
    if marked is None or len(marked) > _MOST_MARKERS:
        looks = [look | {"marker": "none"} for look in looks]
    handles = []
    for y, look in zip(curves, looks, strict=True):
        defined = points[: _end(y[points])]
        (line,) = ax.plot(x[defined], y[defined], **look)
        if marked is not None:
            line.set_linestyle("none")
        handles.append(line if marked is None else Line2D([], [], **look))
    if marked is not None:
        for y, look in zip(curves, looks, strict=True):
            ax.plot(x[: _end(y)], y[: _end(y)], **look)[0].set(marker="none", label="_between")
    return handles


def _end(y: np.ndarray) -> int:
    """The index after a curve's last value. If it were drawn further, its last step would run on to the next time."""
    return int(np.flatnonzero(~np.isnan(y)).max(initial=0)) + 1


def draw_limits(
    ax: Axes, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, colour: str, *, joined: bool, steps: bool, wide: bool
) -> None:
    """Draw limits as a shade if they may be `joined`, and otherwise as a bar at each x.

    `wide` gives the paler look of outer limits, such as a band around a pointwise interval.
    """
    if joined:
        step: Any = "post" if steps else None
        ax.fill_between(x, lower, upper, step=step, color=colour, alpha=0.12 if wide else 0.18, linewidth=0)
    else:
        ax.vlines(x, lower, upper, color=colour, alpha=0.3 if wide else 0.6, linewidth=4 if wide else 1.5)


def limits_key(*, joined: bool, wide: bool) -> Line2D | Patch:
    """What stands for limits in a legend."""
    if joined:
        return Patch(color="0.2", alpha=0.15 if wide else 0.25, linewidth=0)
    look: dict[str, Any] = {"markersize": 10, "markeredgewidth": 4 if wide else 1.5, "alpha": 0.3 if wide else 0.6}
    return Line2D([], [], color="0.2", linestyle="none", marker="|", **look)
