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

Entries = Sequence[tuple[Artist, Any]]

_OF_FIGURE = {"right": "outside right center", "below": "outside lower center", "above": "outside upper center"}
_PLACES = [*_OF_FIGURE, *(place for place in Legend.codes if place not in _OF_FIGURE)]


@dataclass
class _Offer:
    entries: Entries
    notes: Sequence[str]
    place: str
    drawn: Legend | None = None


def offer(ax: Axes, entries: Entries, notes: Sequence[str] = (), place: str = "right") -> None:
    """Say what the legend of some axes should now hold, and where it goes if they are alone and nobody chooses."""
    remember(ax, _Offer(entries, notes, place))


def check_place(place: Any) -> None:
    """Refuse a place that `draw` does not know."""
    if not (place is None or isinstance(place, bool) or (isinstance(place, str) and place in _PLACES)):
        raise DataError(f"legend must be False, or one of {', '.join(map(repr, _PLACES))}; not {place!r}.")


def draw(plot: Any, place: Any) -> None:
    """Draw what was last offered to one axes or an array of them, in place of any earlier legend."""
    axes = np.ravel(np.array(plot, object)).tolist()
    offers = [own for own in (recall(ax, _Offer) for ax in axes) if own]
    for earlier in (one for own in offers for one in own):
        if earlier.drawn is not None and earlier.drawn.parent is not None and _is_shown(earlier.drawn):
            earlier.drawn.remove()
        earlier.drawn = None
    entries = [entry for own in offers for entry in own[-1].entries]
    if len(axes) > 1:  # the panels repeat each other
        entries = list({str(label): (handle, label) for handle, label in entries}.values())
    notes = list(dict.fromkeys(note for own in offers for note in own[-1].notes))
    if place is False or not (entries or notes):
        return
    alone = isinstance(plot, Axes)
    place = (offers[0][-1].place if alone else "below") if place in (None, True) else place
    across = place in ("below", "above")
    labels = [style.plain(label, 44 if across else 26) for _, label in entries]
    look: dict[str, Any] = {"frameon": place not in _OF_FIGURE, "edgecolor": "none", "handlelength": 3, "fontsize": 9}
    look |= {"title": "\n".join(style.plain(note, 110 if across else 30, 6) for note in notes), "title_fontsize": 9}
    if across and labels:
        room = (axes[0].bbox if alone else axes[0].figure.bbox).width / axes[0].figure.dpi
        fit = max(1, int(room / (0.7 + 0.07 * max(len(line) for label in labels for line in label.split("\n")))))
        look["ncols"] = -(-len(labels) // -(-len(labels) // fit))

    # The texts are set afterwards, as some versions of matplotlib drop a label that starts with an underscore.
    contents = [handle for handle, _ in entries], [" "] * len(entries)
    if place not in _OF_FIGURE:
        box = axes[0].legend(*contents, loc=place, **look)
    elif alone:
        box = plot.legend(*contents, **_beside(plot, place), **look)
    else:
        box = axes[0].figure.legend(*contents, loc=_OF_FIGURE[place], **look)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(label)
    offers[0][-1].drawn = box


def _is_shown(box: Legend) -> bool:
    return box in box.parent.get_children()


def _beside(ax: Axes, place: str) -> dict[str, Any]:
    """Clear of the axes' labels, and of their numbers at risk."""
    if place == "right":
        return {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    above, whole = place == "above", ax.get_tightbbox() or ax.bbox
    clear = (whole.y1 - ax.bbox.y1 if above else whole.y0 - ax.bbox.y0) / ax.figure.dpi
    shifted = offset_copy(ax.transAxes, ax.figure, y=clear)  # type: ignore[arg-type]
    return {"loc": f"{'lower' if above else 'upper'} center", "bbox_to_anchor": (0.5, above), "bbox_transform": shifted}
