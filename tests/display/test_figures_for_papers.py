"""Panels, legends, counts, and the plots of effects and of grids."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import crjax
from tests.display.figures import counts, heights, legend, line, rows

OUTCOME = crjax.Outcome("years", "status", censored="alive", unknown="unknown")


def test_a_panel_for_each_cause_with_one_legend_and_no_markers(groups, trial):
    axes = groups.plot(
        panels=True, at_risk=[0, 4], failures=True, labels={"cancer": "Cancer", ("treated", 1): "active"}
    )
    assert [ax.get_title("left") for ax in axes] == ["Cancer", "cardiovascular", "other"]
    (box,) = axes[0].figure.legends
    assert [text.get_text() for text in box.get_texts()] == ["treated = 0", "active", "95% pointwise interval"]
    for ax, cause in zip(axes, ("cancer", "cardiovascular", "other"), strict=True):
        assert ax.get_legend() is None
        assert {one.get_marker() for one in ax.lines} == {"none"}
        expected = groups.predict("incidence", [1], [4]).query("cause == @cause")
        assert_allclose(np.interp(4, *ax.lines[1].get_data()), expected.estimate, atol=2e-3)
        arms = [trial[trial.treated == arm] for arm in (0, 1)]
        assert [text.get_text() for text in counts(ax)] == [
            f"{(arm.years >= t).sum()} ({((arm.years <= t) & (arm.status == cause)).sum()})"
            for arm in arms
            for t in (0, 4)
        ]
    own = Figure().subplots(3)
    assert groups.plot(panels=True, ax=own, intervals=False).tolist() == own.tolist()


@pytest.mark.parametrize("place", ["right", "below", "above", "upper left", False])
def test_where_a_legend_goes(groups, place):
    ax = groups.plot(causes="cancer", intervals=False, legend=place)
    ax.figure.draw_without_rendering()
    if not place:
        assert ax.get_legend() is None
        return
    box, page = ax.get_legend().get_window_extent(), ax.figure.bbox
    assert page.contains(box.x0, box.y0)
    assert page.contains(box.x1, box.y1)
    assert not any(box.overlaps(text.get_window_extent()) for text in ax.texts)
    sides = {"right": box.x0 >= ax.bbox.x1, "below": box.y1 <= ax.bbox.y0, "above": box.y0 >= ax.bbox.y1}
    assert [side for side, there in sides.items() if there] == [place] * (place in sides)


def test_a_contrast(groups):
    ax = groups.plot(newdata=1, against=0, scale="ratio", causes="cancer", times=[2, 4])
    expected = groups.contrast("incidence", 1, 0, [2, 4], scale="ratio").query("cause == 'cancer'")
    assert (ax.get_yscale(), ax.get_title("left")) == ("log", "treated = 1 vs treated = 0")
    assert_allclose(line(ax, "cancer").get_ydata(), expected.estimate)


def test_early_noise_does_not_stretch_a_ratios_axis(groups):
    ax = groups.plot(newdata=1, against=0, scale="ratio", causes="cancer")
    late = groups.contrast("incidence", 1, 0, np.linspace(1, 9, 17), scale="ratio").query("cause == 'cancer'")
    low, high = ax.get_ylim()
    assert late.lower.min() / 1.5 < low < late.estimate.min()
    assert max(1, late.estimate.max()) < high < max(1, late.upper.max()) * 1.5


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("scale", "count"), [(1.97, 10), (1, 1), (12, 10), (365, 5000)])
def test_numbers_at_risk_have_room_and_three_ticks(scale, count, trial):
    fit = crjax.nonparametric(trial.assign(years=trial.years * scale, n=count), OUTCOME, by="treated", counts="n")
    axes = fit.plot(panels=True, failures=True, intervals=False)
    axes[0].figure.draw_without_rendering()
    boxes = [text.get_window_extent() for ax in axes for text in ax.texts]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert len({tuple(ax.get_xticks()) for ax in axes}) == 1
    assert len(axes[0].get_xticks()) >= 3
    assert counts(axes[0])[0].get_text().split() == [f"{count * (trial.treated == 0).sum():,}", "(0)"]


def test_numbers_at_risk_as_a_table():
    table = {"in": [0, 0, 2, 0, 1], "t": [1, 3, 4, 4, 5], "c": ["a", "a|b", "a|b", "b", "no"], "n": [2, 1, 3, 1, 4]}
    table |= {"found": [None, "b", None, None, None]}
    outcome = crjax.Outcome("t", "c", censored="no", entry="in", resolved="found")
    fit = crjax.nonparametric(table, outcome, counts="n", method="ipw", missing_model="1", variance="robust")
    found = fit.at_risk([0, 2, 4]).set_index(["cause", "time"])
    assert found.at_risk["a"].tolist() == [4, 6, 8]
    assert found.failures.unstack()[4.0].to_dict() == {"a": 2, "b": 2, "(not known)": 3, "(all)": 7}


def test_complete_cases_do_not_count_the_subjects_that_they_drop():
    table = {"id": [1, 1, 2, 3, 4, 5], "in": [0, 2, 0, 0, 0, 0], "t": [2, 4, 1, 3, 5, 6]}
    table["c"] = ["no", "?", "a", "b", "a", "no"]
    outcome = crjax.Outcome("t", "c", censored="no", unknown="?", entry="in")
    fit = crjax.nonparametric(table, outcome, method="cc", subject="id")
    assert fit.at_risk([0, 2, 4]).query("cause == '(all)'")[["at_risk", "failures"]].values.tolist() == [
        [4, 0],
        [3, 1],
        [2, 2],
    ]
    assert [text.get_text() for text in counts(fit.plot(at_risk=[0, 2, 4]))] == ["4", "3", "2"]


def test_counts_in_the_categories_of_a_covariate(additive, trial):
    found = additive.at_risk([3], by="treated").query("cause == '(all)'")
    assert found.at_risk.tolist() == (trial.years >= 3).groupby(trial.treated).sum().tolist()


def test_a_forest_has_its_numbers(additive):
    ax = additive.plot("forest", labels={"age": "Age, years"})
    assert rows(ax)[:4] == ["cancer", "treated", "Age, years", "cardiovascular"]
    assert [text.get_text() for text in ax.texts] == [x for x in additive.table().to_frame().iloc[:, -2] if x]
    axes = additive.plot("forest", panels=True, numbers=False)
    assert_allclose(
        [line(ax, "dr").get_xdata() for ax in axes], additive.summary().estimate.unstack()[["treated", "age"]]
    )
    assert not axes[0].texts


def test_the_effect_of_a_continuous_column(trial):
    """The oracle is the same model with its terms made beforehand, so that the effect is one coefficient."""
    fit = crjax.additive(trial, OUTCOME, "treated * age + I(age**2)", variance="robust")
    made = trial.assign(step=(trial.age - 60) / 20, bend=(trial.age - 60) * (trial.age - 80), control=1 - trial.treated)
    same = crjax.additive(made, OUTCOME, "step + bend + control + control:age", variance="robust")
    found, columns = fit.effect("age", [80], reference=60, newdata={"treated": 1}), ["estimate", "lower", "upper", "p"]
    assert_allclose(found[columns], same.summary().xs("step", level="term")[columns], rtol=1e-6)

    axes = fit.plot("effect", term="age", values=[60, 80], reference=60, newdata={"treated": [0, 1]}, panels=True)
    assert_allclose([line(ax, "treated = 1").get_ydata() for ax in axes], np.c_[[0, 0, 0], found.estimate])
    assert_allclose([heights(ax.collections[1], 80) for ax in axes], found[["lower", "upper"]])
    ax = fit.plot("effect", term="age")
    assert legend(ax)[:3] == ["cancer", "cardiovascular", "other"]
    assert ax.get_title("left") == f"Against age = {trial.age.median():g}\nFor treated = {trial.treated.median():g}"


def test_bad_requests(additive, groups):
    for fit, kind, options, message in [
        (additive, "effect", {}, "Name the continuous column"),
        (additive, "effect", {"term": "sex"}, "does not use a column 'sex'"),
        (additive, "effect", {"term": "age", "values": ["old"]}, "values must be"),
        (additive, "effect", {"term": "age", "newdata": {"age": 3}}, "in values or reference"),
        (groups, "effect", {"term": "treated"}, "no coefficients"),
        (groups, None, {"legend": "outside"}, "legend must be"),
        (groups, None, {"failures": True, "at_risk": False}, "beside the numbers at risk"),
        (groups, None, {"panels": True, "ax": Figure().subplots(2)}, "3 panels"),
    ]:
        with pytest.raises(crjax.DataError, match=message):
            fit.plot(kind, **options)


def test_a_measure_against_a_factor():
    def mean(sample):
        return {"coef": sample.covariates.mean(axis=0), "se": sample.covariates.std(axis=0) / len(sample.time) ** 0.5}

    scenarios, design = {"alpha": [0.1, 0.5], "n": [20, 10]}, crjax.simulate.designs.masked_model_1
    grid = crjax.simulate.grid(design, scenarios, {"mean": mean}, replicates=50, truth={"mean": [5]})
    axes = grid.plot("sd", against="n", labels={"n": "Subjects", "z": "dose"})
    assert axes[0].get_xlabel() == "Subjects"
    assert [ax.get_title("left") for ax in axes] == ["alpha = 0.1; (all): dose", "alpha = 0.5; (all): dose"]
    for ax, alpha in zip(axes, (0.1, 0.5), strict=True):
        expected = pd.concat([grid[alpha, n].summary() for n in (10, 20)])
        assert_allclose(line(ax, "mean").get_xydata(), np.c_[[10, 20], expected.sd])
        assert_allclose(np.diff(np.array(ax.collections[0].get_segments())[..., 1])[:, 0], 3.92 * expected.sd_mcse)
    for options, message in [
        ({"measure": "power"}, "measure must be"),
        ({"measure": "sd", "against": "m"}, "against must be"),
        ({"measure": "sd", "terms": "x"}, "no term 'x'"),
        ({"measure": "efficiency"}, "reference"),
        ({"against": "n"}, "for one measure"),
    ]:
        with pytest.raises(crjax.DataError, match=message):
            grid.plot(**options)
