"""At any time, and not only at the points drawn, a figure shows what `predict` gives."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection
from numpy.testing import assert_allclose

import crjax
from crjax.results.curves import thinning, traces
from tests.display.figures import at_risk, legend, line, seen

TIMES = [1.3, 2.7, 3.3, 4.9]


@pytest.mark.long
def test_limits_of_a_falling_weibull_hazard():
    table = {"t": [0.01, 0.05, 0.3, 1, 2, 6, 14, 40], "c": [1, 2, 2, 1, 0, 1, 2, 1]}
    fit = crjax.parametric(table, crjax.Outcome("t", "c"), family="weibull")
    ax, times = fit.plot("hazard", causes="1"), [0.003, 0.09, 0.7, 23]
    expected = fit.predict("hazard", times=times).query("cause == '1'")
    assert expected["estimate"].is_monotonic_decreasing
    assert_allclose(seen(line(ax, "1"), times)[:, 0], expected["estimate"], rtol=1e-3)
    assert_allclose(seen(ax.collections[0], times), expected[["lower", "upper"]], rtol=1e-3)
    assert expected["estimate"].iloc[1] < ax.get_ylim()[1] < expected["upper"].iloc[0]  # the pole flattens nothing


@pytest.mark.parametrize(("name", "newdata"), [("groups", 1), ("additive", None)])
def test_curves_and_limits_between_given_times(name, newdata, request):
    fit = request.getfixturevalue(name)
    ax = fit.plot(newdata=newdata, causes="cancer", times=[5, 1])
    expected = fit.predict("incidence", newdata, TIMES).query("cause == 'cancer'")
    marks, curve = ax.lines
    assert (marks.get_xdata().tolist(), marks.get_linestyle()) == ([1, 5], "None")
    assert_allclose(seen(curve, TIMES)[:, 0], expected["estimate"], atol=1e-4)
    assert_allclose(seen(ax.collections[0], TIMES), expected[["lower", "upper"]], atol=1e-4)


def test_limits_that_cost_too_much_are_bars_at_their_own_times(additive, monkeypatch):
    monkeypatch.setattr(traces, "_affordable", lambda *_: False)
    ax = additive.plot(causes="cancer", times=TIMES)
    (bars,) = ax.collections
    expected = additive.predict("incidence", times=TIMES).query("cause == 'cancer'")
    assert isinstance(bars, LineCollection)
    assert_allclose(np.array(bars.get_segments())[..., 1], expected[["lower", "upper"]])


def test_a_band_reaches_its_ends_and_a_curve_the_end_of_follow_up(groups, trial):
    ax = groups.plot(newdata=1, causes="cancer", band=True, band_range=(1.25, 4.5), times=[0, 30])
    x = ax.collections[0].get_paths()[0].vertices[:, 0]
    assert (x.min(), x.max()) == (1.25, 4.5)
    assert ax.lines[1].get_xdata()[-1] == trial.years[trial.treated == 1].max()


@pytest.mark.parametrize("steps", [True, False])
def test_thinning_keeps_every_visible_jump(steps):
    random = np.random.default_rng(0)
    x, y = np.sort(random.uniform(size=50_000)), np.cumsum(random.pareto(1.2, (50_000, 2)), axis=0)
    y[40_001:, 1] = np.nan
    kept = thinning.refined(x, y, np.isin(x, thinning.thinned(x)), steps)
    assert kept[40_000]
    assert kept.sum() < 5000
    for column, whole in zip(y[kept].T, y.T, strict=True):
        drawn = column[np.cumsum(kept) - 1] if steps else np.interp(x, x[kept], column)
        assert_allclose(drawn, whole, atol=np.nanmax(whole) / 2000)


@pytest.mark.slow
def test_sensitivity_between_its_deltas(additive):
    ax, deltas = additive.plot("sensitivity", deltas=[-2, 4]), [-0.9, 1.1, 2.6]
    expected = additive.sensitivity("cancer", deltas).query("cause == 'cancer' and term == 'treated'")
    assert_allclose(seen(ax.lines[1], deltas)[:, 0], expected["estimate"], atol=1e-4)
    assert_allclose(seen(ax.collections[0], deltas), expected[["lower", "upper"]], atol=1e-4)


def test_times_are_read_like_the_time_column():
    days = pd.to_timedelta([2, 4, 9, 12], unit="D")
    fit = crjax.nonparametric({"t": days, "c": [1, 2, 1, 0]}, crjax.Outcome("t", "c"))
    ax = fit.plot(times=days[:3], at_risk=[pd.Timedelta(weeks=1), 4 + 1e-12], intervals=False)
    assert_allclose(line(ax, "1").get_xydata(), [[2, 0.25], [4, 0.25], [9, 0.5]])
    assert at_risk(ax) == [3, 2]
    assert_allclose(line(fit.plot(times=[2 - 1e-12], intervals=False), "1").get_xydata(), [[2, 0.25]])


def test_only_the_first_of_many_groups_are_drawn():
    table = {"t": np.arange(1, 301), "c": np.tile([1, 0], 150), "pair": np.repeat(np.arange(150), 2)}
    fit = crjax.nonparametric(table, crjax.Outcome("t", "c"), by="pair", method="cc")
    ax = fit.plot()
    assert legend(ax) == [f"pair = {pair}" for pair in range(12)]
    assert ax.get_title("left").startswith("The first 12 of 150")
    with pytest.raises(crjax.DataError, match="not 150"):
        fit.plot("stacked")
