"""Figures and tables of forecasts and scores show the numbers of those results."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import crjax
from tests import cohorts

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:There are fewer than 10 known")]

TABLE = cohorts.frame(cohorts.simple()).assign(t=lambda table: table.t + 0.05)


def test_a_forecast():
    fit = crjax.parametric(TABLE, cohorts.OUTCOME, "x + arm")
    last = fit.forecast([0.5, 1]).set_index("cause").loc["(all)"]
    ax = fit.plot("forecast", ahead=[0.5, 1], causes="(all)", ax=Figure().subplots())
    assert_allclose(ax.lines[0].get_xydata(), last[["ahead", "estimate"]])
    tops = [shade.get_paths()[0].vertices[:, 1].max() for shade in ax.collections]
    assert_allclose(tops, last[["count_upper", "upper"]].iloc[-1])
    line = fit.table("forecast", ahead=[1], digits=1).to_frame().iloc[-1].tolist()
    assert line[2:] == ["{:.1f} ({:.1f} to {:.1f})".format(*last[["estimate", "lower", "upper"]].iloc[-1]),
                        "{:.0f} to {:.0f}".format(*last[["count_lower", "count_upper"]].iloc[-1])]  # fmt: skip


def test_calibration_of_two_models():
    risks = {"low": TABLE.x / 4, "high": TABLE.x / 2}
    found = crjax.score(TABLE, cohorts.OUTCOME, risks, [1], causes="1", groups=4)
    (ax,) = crjax.plot_calibration(found, labels={1: "Relapse", "high": "Doubled"}, ax=Figure().subplots())
    for line, name in zip(ax.lines, risks, strict=False):
        own = found[found.model == name].set_index("measure").estimate
        assert_allclose(line.get_xydata(), np.column_stack([own["expected"], own["observed"]]))
    assert ax.get_title("left") == "Relapse, time = 1"
    assert [text.get_text() for text in ax.figure.legends[0].get_texts()][:2] == ["low", "Doubled"]
    with pytest.raises(crjax.DataError, match="groups=10"):
        crjax.plot_calibration(found[found.group.isna()])
