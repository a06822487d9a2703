"""Plots on axes that the user has set up, shares, or changes afterwards."""

import pickle
from itertools import combinations

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from tests.display.figures import at_risk, counts, legend, rows

BARE = {"intervals": False}


def in_view(ax):
    """Whether every line is within the axes' limits."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    x, y = np.concatenate([one.get_xydata() for one in ax.lines]).T
    return left <= x.min() and x.max() <= right and bottom <= y.min() and y.max() <= top


def test_causes_on_axes_that_share_y_are_all_in_view(additive):
    axes = Figure().subplots(1, 3, sharey=True)
    for ax, cause in zip(axes, ("other", "cancer", "cardiovascular"), strict=True):
        additive.plot(causes=cause, ax=ax, **BARE)
    assert all(map(in_view, axes))
    assert axes[0].get_ylim()[0] == 0


def test_axes_that_share_x_keep_their_curves_and_counts(additive, trial):
    axes = Figure().subplots(2, sharex=True)
    for ax, times in zip(axes, ([0, 2], [3, 9]), strict=True):
        additive.plot(times=times, ax=ax, **BARE)
    for ax in axes:
        assert in_view(ax)
        assert at_risk(ax) == [(trial.years >= t).sum() for t in (0, 2, 4, 6, 8)]


def test_the_users_limits_scale_and_lines_stay(additive):
    fixed, log = Figure().subplots(2)
    fixed.set(xlim=(1, 5), ylim=(0, 0.9))
    fixed.plot([1, 5], [0.1, 0.2], label="registry")
    additive.plot(ax=fixed, causes="cancer", **BARE)
    assert (fixed.get_xlim(), fixed.get_ylim()) == ((1, 5), (0, 0.9))
    assert legend(fixed) == ["cancer", "registry"]
    log.set_yscale("log")
    additive.plot(ax=log, times=[1, 5], **BARE)
    assert log.get_yscale() == "log"
    assert in_view(log)
    assert log.get_ylim()[0] > 1e-3


@pytest.mark.parametrize("how", ["before", "after", "list", "list beside ticks", "limits"])
def test_counts_are_at_the_chosen_times(how, additive, trial):
    ax, times = Figure().subplots(), [0, 2.5, 12]
    if how in ("before", "list beside ticks"):
        ax.set_xticks(times if how == "before" else [0, 5])
    additive.plot(ax=ax, at_risk=times if "list" in how else True, **BARE)
    ax = pickle.loads(pickle.dumps(ax))
    if how == "after":
        ax.set_xticks(times)
    elif how == "limits":
        ax.set_xlim(1, 3)
        times = [1, 1.5, 2, 2.5, 3]
    ax.figure.draw_without_rendering()
    assert [text.xy[0] for text in counts(ax)] == times
    assert at_risk(ax) == [(trial.years >= t).sum() for t in times]
    assert set(times) <= {float(x.get_text()) for x in ax.get_xticklabels(which="both") if x.get_text()}


def test_two_fits_on_one_axes(additive, groups, trial):
    ax = groups.plot(causes="cancer", **BARE)
    additive.plot(causes="other", times=[1, 2], ax=ax, **BARE)
    additive.plot(causes="other", times=[2, 3], ax=ax, **BARE)
    ax.figure.draw_without_rendering()
    assert in_view(ax)
    assert ax.get_ylabel() == "Cumulative incidence"
    names = [" ".join(name.split()) for name in legend(ax)]
    assert names == ["cancer, treated = 0 (plot 1)", "cancer, treated = 1 (plot 1)", "other (plot 2)", "other (plot 3)"]
    assert len({one.get_color() for one in ax.get_legend().get_lines()}) == 4
    parts = [trial.treated == 0, trial.treated == 1, True]
    assert at_risk(ax) == [(row & (trial.years >= t)).sum() for row in parts for t in ax.get_xticks()]
    assert not any(a.overlaps(b) for a, b in combinations([text.get_window_extent() for text in ax.texts], 2))

    ax.clear()
    additive.plot(causes="other", ax=ax, **BARE)
    ax.figure.draw_without_rendering()
    assert (legend(ax), len(at_risk(ax))) == (["other"], 5)


@pytest.mark.parametrize("same", [True, False])
def test_forest_points_stay_beside_their_labels(same, additive):
    axes = [Figure().subplots()] * 2 if same else Figure().subplots(1, 2, sharey=True)
    for ax, cause in zip(axes, ("cancer", "other"), strict=True):
        additive.plot("forest", causes=cause, ax=ax)
    assert rows(axes[0]) == ["cancer", "treated", "age", "other", "treated", "age"]
    drawn = [one for ax in set(axes) for one in ax.lines if one.get_label() == "dr"]
    points = {np.abs(axes[0].get_yticks() - y).argmin(): x for one in drawn for x, y in one.get_xydata()}
    assert_allclose([points[row] for row in (1, 2, 4, 5)], additive.summary()["estimate"][["cancer", "other"]])
