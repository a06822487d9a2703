"""What all plots share: their axes, styles that differ without colour, and labels that stay plain text."""

import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crjax.core.errors import DataError

WIDTH, HEIGHT = 7.5, 4.0
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "zorder": 1}

# Okabe and Ito's palette for the colour-blind, without its yellow, which is faint on white.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^DvPX*<>ph"


def new_figure(height: float) -> Figure:
    """A figure that pyplot will show."""
    from matplotlib import pyplot  # it chooses a backend, which the report must not do

    return pyplot.figure(figsize=(WIDTH, height), layout="constrained")


def new_axes(figure: Figure, *position: int, **options: Any) -> Axes:
    """Axes with a frame on two sides only."""
    ax = figure.add_subplot(*position, **options)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


@dataclass(frozen=True)
class Canvas:
    """The user's axes, or else new ones. They are asked for last, so that an error leaves no empty figure behind."""

    ax: Any = None
    figure: Callable[[float], Figure] = new_figure

    def __call__(self, height: float) -> Axes:
        """One axes, in a figure of this many inches if it is new."""
        if self.ax is not None and not isinstance(self.ax, Axes):
            raise DataError(f"ax must be one matplotlib Axes, not a {type(self.ax).__name__}.")
        return new_axes(self.figure(height)) if self.ax is None else self.ax

    def panels(self, count: int) -> np.ndarray:
        """A vector of axes."""
        if self.ax is None:
            rows = -(-count // 2)
            figure = self.figure(max(HEIGHT, 3.0 * rows))
            return np.array([new_axes(figure, rows, min(count, 2), place + 1) for place in range(count)])
        axes = np.ravel(np.array(self.ax, object))
        if len(axes) != count or not all(isinstance(ax, Axes) for ax in axes):
            raise DataError(f"This plot has {count} panels. Give ax that many matplotlib Axes, or choose causes.")
        return axes


def canvas_for(ax: Any) -> Canvas:
    """The user's axes, or new ones."""
    return Canvas(ax)


def keep_in_view(ax: Axes, *, x: Any = (), y: Any = ()) -> None:
    """Have the axes' limits include some values. They are never set, so that the user's and other plots' hold."""
    ax.update_datalim([(value, 1) for value in x], updatey=False)
    ax.update_datalim([(1, value) for value in y], updatex=False)
    ax.autoscale_view()


@contextmanager
def unframed(ax: Axes) -> Iterator[None]:
    """What is drawn within this leaves the axes' limits alone."""
    extent = ax.dataLim.frozen()
    yield
    ax.dataLim = extent


def frame(ax: Axes, first: float, last: float, y: Sequence[float]) -> None:
    """Keep a span of time and some heights in view, with no margin before the span or below 0."""
    edge = ax.add_artist(Artist())
    edge.set(visible=False, in_layout=False)
    edge.sticky_edges.x.append(first)
    edge.sticky_edges.y.append(0)
    ax.margins(min(ax.get_xmargin(), 0.02), min(ax.get_ymargin(), 0.02), tight=None)  # enough for a last jump to show
    ticks: Any = ax.get_xticks() if isinstance(ax.xaxis.get_major_locator(), ticker.FixedLocator) else []
    keep_in_view(ax, x=[first, last, *ticks], y=[0, *y])


def colour(place: int) -> str:
    """The colour of a series."""
    return _COLOURS[place % len(_COLOURS)]


def symbol(place: int) -> dict[str, Any]:
    """The colour and marker of a series. The markers alone tell 24 series apart."""
    lap, shape = divmod(place, len(_MARKERS))
    face = "white" if lap % 2 else colour(place)
    return {"color": colour(place), "marker": _MARKERS[shape], "markerfacecolor": face, "markersize": 5}


def dashes(place: int) -> Any:
    """The line style of a series: solid, dashed, dotted, then a short or long dash and ever more dots."""
    if place < 3:
        return ("-", "--", ":")[place]
    dots, long = divmod(place - 1, 2)
    return 0, (9 if long else 4, 1.5, *(1, 1.5) * dots)


def plain(label: Any, width: int = 26, lines: int = 3) -> str:
    """A user's label, wrapped, and never read as mathematics. If it is too long, its middle is left out."""
    text = " ".join("".join(letter if letter.isprintable() else " " for letter in str(label)).split())
    wrapped = textwrap.wrap(text, width)
    if len(wrapped) > lines:
        wrapped = [*wrapped[: lines - 1], "…" + text[1 - width :]]
    text = "\n".join(wrapped)
    return text.replace("$", r"\$") if matplotlib.rcParams["text.parse_math"] else text


def percent(share: float, position: int) -> str:
    """A tick's label."""
    return f"{100 * share:.3g}%"


def legend_height(labels: Sequence[Any]) -> float:
    """The height of a figure with room for these labels in its legend."""
    return max(HEIGHT, 1 + sum(0.07 + 0.16 * (1 + plain(label).count("\n")) for label in labels))


def legend(ax: Axes, entries: Sequence[tuple[Artist, Any]]) -> None:
    """A legend beside the axes, where it hides nothing."""
    if not entries:
        return
    # The texts are set afterwards, as some versions of matplotlib drop a label that starts with an underscore.
    handles, blanks = [handle for handle, _ in entries], [" "] * len(entries)
    box = ax.legend(handles, blanks, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handlelength=3, fontsize=9)
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set_text(plain(label))


def remark(ax: Axes, text: str) -> None:
    """Say why the axes are empty."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color="0.35")


def subtitle(ax: Axes, text: str) -> None:
    """A small line above the axes."""
    ax.set_title(text, loc="left", fontsize=9, color="0.3")
