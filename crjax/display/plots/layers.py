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
    """What one plot says about itself."""

    quantity: str  # on the y axis
    series: Entries  # each of its lines, by its whole name
    key: Entries | None = None  # a shorter legend for them, which serves while the plot is alone
    guides: Entries = ()  # what plots have in common, such as the meaning of a shade
    subject: str = ""  # joins the quantity while the plot is alone
    notes: Sequence[str] = ()
    symbols: Sequence[int] = ()  # the places of those that it uses
    dashes: int = 1  # how many it uses


def unused(ax: Axes, wanted: Sequence[int]) -> list[int]:
    """The wanted symbols or, if an earlier plot has any of them, the first that none has."""
    taken = {place for layer in recall(ax, Layer) for place in layer.symbols}
    free = (place for place in range(len(taken) + len(wanted)) if place not in taken)
    return list(wanted) if taken.isdisjoint(wanted) else [next(free) for _ in wanted]


def first_dashes(ax: Axes) -> int:
    """The first line style that no earlier plot has."""
    return sum(layer.dashes for layer in recall(ax, Layer))


def numbered(label: Any, plot: int) -> str:
    """A label with the number of the plot that it belongs to."""
    return f"{label} (plot {plot})"


def caption(ax: Axes, layer: Layer, legend_notes: Sequence[str] = ()) -> None:
    """Add a plot to those on the axes, and write the y label, subtitle and legend for them all."""
    remember(ax, layer)
    layers = recall(ax, Layer)
    quantities = list(dict.fromkeys(one.quantity for one in layers))
    subject = layer.subject if all(one.subject == layer.subject for one in layers) else ""
    label = "\n".join(style.plain(quantity, 44) for quantity in quantities)
    ax.set_ylabel(style.plain(f"{layer.quantity}: {subject}", 40) if subject and len(quantities) == 1 else label)

    notes, entries = list(layer.notes), list(layer.series if layer.key is None else layer.key)
    if any(one.notes != layer.notes for one in layers):
        notes = [numbered(note, plot) for plot, one in enumerate(layers, start=1) for note in one.notes if note]
    if any(notes):
        style.subtitle(ax, "\n".join(style.plain(note, 76) for note in notes if note))
    if len(layers) > 1:
        entries = [
            (line, numbered(name if len(quantities) == 1 else f"{one.quantity}: {name}", plot))
            for plot, one in enumerate(layers, start=1)
            for line, name in one.series
        ]
    if len({tuple(name for _, name in one.guides) for one in layers if one.guides}) > 1:
        entries += [(x, numbered(name, plot)) for plot, one in enumerate(layers, start=1) for x, name in one.guides]
    else:
        entries += next((one.guides for one in layers if one.guides), [])
    ours = {line.get_label() for one in layers for line, _ in one.series}
    legends.offer(
        ax,
        [*entries, *(x for x in zip(*ax.get_legend_handles_labels(), strict=True) if x[1] not in ours)],
        legend_notes,
    )
