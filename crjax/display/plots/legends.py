"""One legend for a plot, or for all its panels, wherever the user wants it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.transforms import offset_copy

from crjax.core.errors import DataError
from crjax.display.plots import style
from crjax.display.plots.memos import recall, remember

Entries = Sequence[tuple[Artist, Any]]  # each entry's handle and label

# The locations outside the axes, and matplotlib's names for them in a figure's legend.
_OUTSIDE = {"right": "outside right center", "below": "outside lower center", "above": "outside upper center"}
_LOCATIONS = [*_OUTSIDE, *(location for location in Legend.codes if location not in _OUTSIDE)]


@dataclass
class _Offer:
    """What a plot would have in its legend, and the legend that was made from it, if any."""

    entries: Entries
    notes: Sequence[str]
    location: str
    drawn: Legend | None = None


def offer(ax: Axes, entries: Entries, notes: Sequence[str] = (), location: str = "right") -> None:
    """Say what the legend of some axes should hold, for `draw` to use.

    `location` is where it goes if these axes are the whole plot and the user does not choose.
    """
    remember(ax, _Offer(entries, notes, location))


def check_location(location: Any) -> None:
    """Refuse a location that `draw` does not know."""
    if not (location is None or isinstance(location, bool) or (isinstance(location, str) and location in _LOCATIONS)):
        raise DataError(f"legend must be False, or one of {', '.join(map(repr, _LOCATIONS))}; not {location!r}.")


def draw(plot: Any, location: Any) -> None:
    """Draw what was last offered to one axes or an array of them, in place of any earlier legend."""
    axes = np.ravel(np.array(plot, object)).tolist()
    offers = [of_axes for of_axes in (recall(ax, _Offer) for ax in axes) if of_axes]
    for earlier in (offered for of_axes in offers for offered in of_axes):
        if earlier.drawn is not None and earlier.drawn.parent is not None and _is_shown(earlier.drawn):
            earlier.drawn.remove()
        earlier.drawn = None
    entries = [entry for of_axes in offers for entry in of_axes[-1].entries]
    if len(axes) > 1:  # panels repeat each other's entries
        entries = list({str(label): (handle, label) for handle, label in entries}.values())
    notes = list(dict.fromkeys(note for of_axes in offers for note in of_axes[-1].notes))
    if location is False or not (entries or notes):
        return
    single_axes = isinstance(plot, Axes)
    location = (offers[0][-1].location if single_axes else "below") if location in (None, True) else location
    horizontal = location in ("below", "above")
    labels = [style.plain(label, 44 if horizontal else 26) for _, label in entries]
    look: dict[str, Any] = {"frameon": location not in _OUTSIDE, "edgecolor": "none", "handlelength": 3, "fontsize": 9}
    look |= {"title": "\n".join(style.plain(note, 110 if horizontal else 30, 6) for note in notes), "title_fontsize": 9}
    if horizontal and labels:
        # Find how many labels fit across the width in inches, and then share them evenly among the rows.
        room = (axes[0].bbox if single_axes else axes[0].figure.bbox).width / axes[0].figure.dpi
        most_columns = max(
            1, int(room / (0.7 + 0.07 * max(len(line) for label in labels for line in label.split("\n"))))
        )
        look["ncols"] = -(-len(labels) // -(-len(labels) // most_columns))

    # The texts are set afterwards, as some versions of matplotlib drop a label that starts with an underscore.
    contents = [handle for handle, _ in entries], [" "] * len(entries)
    if location not in _OUTSIDE:
        box = axes[0].legend(*contents, loc=location, **look)
    elif single_axes:
        box = plot.legend(*contents, **_beside(plot, location), **look)
    else:
        box = axes[0].figure.legend(*contents, loc=_OUTSIDE[location], **look)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(label)
    offers[0][-1].drawn = box


def _is_shown(box: Legend) -> bool:
    return box in box.parent.get_children()


def _beside(ax: Axes, location: str) -> dict[str, Any]:
    """The keywords that put a legend outside one axes, clear of its labels and of its numbers at risk."""
    if location == "right":
        return {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    above = location == "above"
    with_labels = ax.get_tightbbox() or ax.bbox
    offset_inches = (with_labels.y1 - ax.bbox.y1 if above else with_labels.y0 - ax.bbox.y0) / ax.figure.dpi
    shifted = offset_copy(ax.transAxes, ax.figure, y=offset_inches)  # type: ignore[arg-type]
    return {"loc": f"{'lower' if above else 'upper'} center", "bbox_to_anchor": (0.5, above), "bbox_transform": shifted}
