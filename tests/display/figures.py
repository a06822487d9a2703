"""Reading a figure as its viewer would."""

import numpy as np


def line(ax, label):
    """The one line that has this label."""
    (found,) = [one for one in ax.lines if one.get_label() == label]
    return found


def legend(ax):
    """The texts of the legend's entries."""
    return [text.get_text() for text in ax.get_legend().get_texts()]


def rows(ax):
    """The labels of a forest plot's rows."""
    return [label.get_text().strip() for label in ax.get_yticklabels()]


def heights(shade, x):
    """The lowest and highest points of a shaded area at one of its own x values."""
    corners = np.concatenate([path.vertices for path in shade.get_paths()])
    return corners[corners[:, 0] == x, 1].min(), corners[corners[:, 0] == x, 1].max()


def seen(artist, times):
    """The lowest and highest points of a line or a shade above any times, (times, 2); NaN where it is absent."""
    paths = artist.get_paths() if hasattr(artist, "get_paths") else [artist.get_path()]
    (x0, y0), (x1, y1) = (np.concatenate([p.vertices[ends] for p in paths]).T for ends in (np.s_[:-1], np.s_[1:]))
    extents = []
    for time in times:
        spanning = (np.minimum(x0, x1) <= time) & (time < np.maximum(x0, x1))
        y = y0[spanning] + (y1 - y0)[spanning] * (time - x0[spanning]) / (x1 - x0)[spanning]
        extents.append([y.min(), y.max()] if len(y) else [np.nan, np.nan])
    return np.array(extents)


def counts(ax):
    """The text artists of the numbers at risk."""
    return [text for text in ax.texts if text.xycoords[0] == "data"]


def at_risk(ax):
    """The numbers at risk, line by line."""
    return [int(text.get_text().replace(",", "")) for text in counts(ax)]
