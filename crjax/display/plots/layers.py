"""Several plots on one axes. Each remembers what it drew there, so that the next neither copies nor mislabels it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes

from crjax.display.plots import legends, style
from crjax.display.plots.legends import Entries
from crjax.display.plots.memos import recall, remember


@dataclass
class Layer:
    """What one plot says about itself, for the labels and legend of its axes and for later plots there."""

    quantity: str  # what the y axis shows
    series: Entries  # each of its lines, with its full name
    key: Entries | None = None  # shorter entries for the legend, which replace `series` while the plot is alone
    guides: Entries = ()  # entries that plots may have in common, such as the meaning of a shade
    subject: str = ""  # what all its lines are of, such as one cause, which joins the y label if all plots agree
    notes: Sequence[str] = ()  # for the subtitle
    style_indices: Sequence[int] = ()  # the colours and markers that it uses
    n_dashes: int = 1  # how many line styles it uses


def unused(ax: Axes, wanted: Sequence[int]) -> list[int]:
    """The wanted style indices or, if an earlier plot has any of them, as many of the first that no plot has."""
    taken = {index for layer in recall(ax, Layer) for index in layer.style_indices}
    free = (index for index in range(len(taken) + len(wanted)) if index not in taken)
    return list(wanted) if taken.isdisjoint(wanted) else [next(free) for _ in wanted]


def first_dashes(ax: Axes) -> int:
    """The index of the first line style that no earlier plot has."""
    return sum(layer.n_dashes for layer in recall(ax, Layer))


def numbered(label: Any, plot: int) -> str:
    """A label with the number of the plot that it belongs to."""
    return f"{label} (plot {plot})"


def caption(ax: Axes, layer: Layer, legend_notes: Sequence[str] = ()) -> None:
    """Add a plot to those on the axes, and write the y label, subtitle and legend for them all."""
    remember(ax, layer)
    layers = recall(ax, Layer)
    quantities = list(dict.fromkeys(other.quantity for other in layers))
    subject = layer.subject if all(other.subject == layer.subject for other in layers) else ""
    label = "\n".join(style.plain(quantity, 44) for quantity in quantities)
    ax.set_ylabel(style.plain(f"{layer.quantity}: {subject}", 40) if subject and len(quantities) == 1 else label)

    notes = list(layer.notes)
    entries = list(layer.series if layer.key is None else layer.key)
    if any(other.notes != layer.notes for other in layers):
        notes = [numbered(note, plot) for plot, other in enumerate(layers, start=1) for note in other.notes if note]
    if any(notes):
        style.subtitle(ax, "\n".join(style.plain(note, 76) for note in notes if note))
    if len(layers) > 1:
        entries = [
            (line, numbered(name if len(quantities) == 1 else f"{other.quantity}: {name}", plot))
            for plot, other in enumerate(layers, start=1)
            for line, name in other.series
        ]
    if len({tuple(name for _, name in other.guides) for other in layers if other.guides}) > 1:
        entries += [
            (entry, numbered(name, plot)) for plot, other in enumerate(layers, start=1) for entry, name in other.guides
        ]
    else:
        entries += next((other.guides for other in layers if other.guides), [])
    # The user's own labelled lines stay in the legend.
    our_labels = {line.get_label() for other in layers for line, _ in other.series}
    legends.offer(
        ax,
        [
            *entries,
            *(entry for entry in zip(*ax.get_legend_handles_labels(), strict=True) if entry[1] not in our_labels),
        ],
        legend_notes,
    )
