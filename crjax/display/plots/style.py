"""What all plots share: their axes, styles that differ without colour, and labels that stay plain text.

A series has a style index, from 0, which chooses its colour, its marker and its dashes.
"""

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
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from crjax.core.errors import DataError
from crjax.display.names import one_line
from crjax.display.tex import escaped

# A figure's size in inches. `WIDE` is the width for three panels across.
WIDTH = 7.5
HEIGHT = 4.0
WIDE = 10.0

# The look of a line of reference, such as that of no effect.
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "zorder": 1}

# Okabe and Ito's palette for the colour-blind, without its yellow, which is faint on white.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^DvPX*<>ph"


def new_figure(width: float, height: float) -> Figure:
    """A figure that pyplot will show."""
    from matplotlib import pyplot  # importing pyplot chooses a backend, which the report must not do

    return pyplot.figure(figsize=(width, height), layout="constrained")


def new_axes(figure: Figure, *position: Any, **options: Any) -> Axes:
    """Axes with a frame on two sides only."""
    ax = figure.add_subplot(*position, **options)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


@dataclass(frozen=True)
class Canvas:
    """The user's axes, or else a way to make new ones.

    A plot asks for its axes only when its numbers are ready, so that an error leaves no empty figure behind.
    """

    ax: Any = None
    figure: Callable[[float, float], Figure] = new_figure  # makes a figure of some width and height

    def __call__(self, height: float) -> Axes:
        """One axes. A new one is in a figure that is `height` inches high."""
        if self.ax is not None and not isinstance(self.ax, Axes):
            raise DataError(f"ax must be one matplotlib Axes, not a {type(self.ax).__name__}.")
        return new_axes(self.figure(WIDTH, height)) if self.ax is None else self.ax

    def panels(self, count: int, *, across: int = 0, height: float = 3.2, share: str = "") -> np.ndarray:
        """A vector of `count` axes.

        New ones are in rows of `height` inches, with `across` in each if that is 2 or 3, and otherwise up to three.
        `share` is "x", "y" or "xy", for the scales that they have in common.
        """
        if self.ax is None:
            across = across if 1 < across <= 3 else 2 if count == 4 else min(max(count, 1), 3)
            rows = -(-count // across)
            axes = list[Axes]()
            figure = self.figure(WIDE if across == 3 else WIDTH, min(0.5 + height * rows, 200))
            for position in range(count):
                shared = {f"share{axis}": axes[0] for axis in share if axes}
                axes.append(new_axes(figure, rows, across, position + 1, **shared))
            return np.array(axes)
        return self._given(count)

    def stack(self, heights: Sequence[float]) -> np.ndarray:
        """A vector of axes. New ones are one above another, with these heights in inches."""
        if self.ax is not None:
            return self._given(len(heights))
        figure = self.figure(WIDTH, min(sum(heights), 200))
        grid = figure.add_gridspec(len(heights), height_ratios=[max(0.2, height - 1.2) for height in heights])
        return np.array([new_axes(figure, grid[row]) for row in range(len(heights))])

    def _given(self, count: int) -> np.ndarray:
        axes = np.ravel(np.array(self.ax, object))
        if len(axes) != count or not all(isinstance(ax, Axes) for ax in axes):
            raise DataError(f"This plot has {count} panels. Give ax that many matplotlib Axes, or choose causes.")
        return axes


def starts_a_row(canvas: Canvas, ax: Any) -> bool:
    """Whether a panel needs the labels that a row of new ones shares. The user's own axes all do."""
    return canvas.ax is not None or bool(ax.get_subplotspec().is_first_col())


def keep_in_view(ax: Axes, *, x: Any = (), y: Any = ()) -> None:
    """Have the axes' limits include some values.

    The limits are never set, so the user's and other plots' still hold.
    """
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
    # matplotlib adds no margin beyond an artist's sticky edges.
    edge = ax.add_artist(Artist())
    edge.set(visible=False, in_layout=False)
    edge.sticky_edges.x.append(first)
    edge.sticky_edges.y.append(0)
    ax.margins(min(ax.get_xmargin(), 0.02), min(ax.get_ymargin(), 0.02), tight=None)  # enough for a last jump to show
    ticks: Any = ax.get_xticks() if isinstance(ax.xaxis.get_major_locator(), ticker.FixedLocator) else []
    keep_in_view(ax, x=[first, last, *ticks], y=[0, *y])


def colour(style_index: int) -> str:
    """The colour of a series."""
    return _COLOURS[style_index % len(_COLOURS)]


def symbol(style_index: int) -> dict[str, Any]:
    """The colour and marker of a series. The markers alone tell 24 series apart."""
    lap, shape = divmod(style_index, len(_MARKERS))
    face = "white" if lap % 2 else colour(style_index)
    return {"color": colour(style_index), "marker": _MARKERS[shape], "markerfacecolor": face, "markersize": 5}


def stroke(style_index: int) -> dict[str, Any]:
    """The colour of a curve, and a thicker line each time that the colours run out."""
    return {
        "color": colour(style_index),
        "linewidth": matplotlib.rcParams["lines.linewidth"] + style_index // len(_COLOURS),
    }


def dashes(style_index: int) -> Any:
    """The line style of a series: solid, dashed, dotted, then a short or long dash and ever more dots."""
    if style_index < 3:
        return ("-", "--", ":")[style_index]
    dots, long = divmod(style_index - 1, 2)
    return 0, (9 if long else 4, 1.5, *(1, 1.5) * dots)


def plain(label: Any, width: int = 26, lines: int = 3) -> str:
    """A user's label, wrapped, and never read as mathematics. If it is too long, its middle is left out."""
    text = one_line(label)
    wrapped = textwrap.wrap(text, width)
    if len(wrapped) > lines:
        wrapped = [*wrapped[: lines - 1], "…" + text[1 - width :]]
    return literal("\n".join(wrapped))


def literal(text: str) -> str:
    """Text that prints as it stands, whether matplotlib sets it or LaTeX does."""
    if matplotlib.rcParams["text.usetex"]:
        return escaped(text)
    return text.replace("$", r"\$") if matplotlib.rcParams["text.parse_math"] else text


def bold(text: str) -> str:
    """Lines that are `literal` already, in bold under LaTeX too, which ignores a font's weight."""
    return "\n".join(rf"\textbf{{{x}}}" for x in text.split("\n")) if matplotlib.rcParams["text.usetex"] else text


def percent(share: float, position: int) -> str:
    """A tick's label as a percentage, for a `FuncFormatter`."""
    return literal(f"{100 * share:.3g}%")


def legend_height(labels: Sequence[Any]) -> float:
    """The height of a figure with room for these labels in its legend."""
    return max(HEIGHT, 1 + sum(0.07 + 0.16 * (1 + plain(label).count("\n")) for label in labels))


class _RatioTicks(ticker.Locator):
    """Round numbers on a log axis, however narrow or wide it is."""

    def __call__(self) -> Any:
        low, high = sorted(self.axis.get_view_interval())  # type: ignore[union-attr]
        space = self.axis.get_tick_space()  # type: ignore[union-attr]
        if high < 5 * low:
            return ticker.MaxNLocator(int(np.clip(space - 1, 3, 7)), steps=[1, 2, 5, 10]).tick_values(low, high)
        room = max(3, space) / np.log10(high / low)
        subs = (1, 2, 5) if room >= 3 or high < 12 * low else (1, 3) if room >= 2 or high < 120 * low else (1,)
        return ticker.LogLocator(subs=subs, numticks=9).tick_values(low, high)


def label_ratios(axis: Axis) -> None:
    """Give a log axis round ticks, labelled as plain numbers."""
    axis.set_major_locator(_RatioTicks())
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def no_effect(ax: Axes, *, ratios: bool) -> None:
    """Make the y axis one of effects, with a line at no effect. Ratios get a log scale."""
    if ratios:
        ax.set_yscale("log")
        label_ratios(ax.yaxis)
    ax.axhline(int(ratios), **GUIDE)


def remark(ax: Axes, text: str) -> None:
    """Say why the axes are empty."""
    ax.text(0.5, 0.5, literal(text), transform=ax.transAxes, ha="center", va="center", color="0.35")


def subtitle(ax: Axes, text: str) -> None:
    """A small line above the axes."""
    ax.set_title(text, loc="left", fontsize=9, color="0.3")


def title(ax: Axes, label: Any) -> None:
    """The name of a panel."""
    ax.set_title(bold(plain(label, 32, 2)), loc="left", fontsize=10, fontweight="bold")
