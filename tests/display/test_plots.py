import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import crjax
from tests.display.figures import at_risk, heights, legend, line, rows

OUTCOME = crjax.Outcome("years", "status", censored="alive", unknown="unknown")
SMALL = {"t": [1, 2, 3, 4, 5, 6, 7, 8], "c": [1, 2, 2, 1, 0, 1, 2, 1], "z": [1, 0, 1, 0, 1, 0, 0, 1]}


def test_steps_and_numbers_at_risk_by_group(groups, trial):
    ax = groups.plot()
    for (group, cause), expected in groups.predict("incidence").dropna().groupby(["row", "cause"]):
        drawn = line(ax, f"{cause}, treated = {group}")
        assert drawn.get_drawstyle() == "steps-post"
        assert drawn.get_xdata()[-1] == trial.years[trial.treated == group].max()
        assert_allclose(np.interp(expected["time"], *drawn.get_data()), expected["estimate"], atol=1e-12)
    ticks = ax.get_xticks()
    assert ticks.tolist() == [0, 2, 4, 6, 8]
    assert at_risk(ax) == [((trial.treated == arm) & (trial.years >= t)).sum() for arm in (0, 1) for t in ticks]


def test_drifting_curves_are_lines_inside_their_intervals(additive):
    profiles = pd.DataFrame({"treated": [0, 1], "age": 70})
    ax = additive.plot(newdata=profiles, causes="cancer", times=[1, 2, 4], level=0.8, at_risk=False)
    expected = additive.predict("incidence", profiles, [1, 2, 4], level=0.8).query("cause == 'cancer' and row == 1")
    drawn = line(ax, "cancer, treated = 1")
    assert drawn.get_drawstyle() == "default"
    assert_allclose(drawn.get_ydata(), expected["estimate"])
    assert_allclose([heights(ax.collections[1], t) for t in (1, 2, 4)], expected[["lower", "upper"]])
    assert legend(ax) == ["treated = 0", "treated = 1", "80% pointwise interval"]
    assert not ax.texts


@pytest.mark.slow
def test_a_band_on_given_axes(additive):
    given = Figure().subplots()
    assert additive.plot("survival", times=[2, 3, 4], band=True, ax=given) is given
    assert not pyplot.get_fignums()
    expected = additive.predict("survival", times=[2, 3, 4], band=True)
    (shade,) = given.collections
    assert_allclose([heights(shade, t) for t in (2, 3, 4)], expected[["band_lower", "band_upper"]])


def test_a_stack_is_the_incidences_of_predict(additive):
    # So young a patient has a falling raw curve, and the monotone incidences then differ from 1 − survival.
    profile, times = {"treated": 1, "age": 20}, [1, 2, 4]
    parts = additive.predict("incidence", profile, times).pivot(index="time", columns="cause", values="estimate")
    failed = 1 - additive.plot("survival", newdata=profile, times=times, intervals=False).lines[0].get_ydata()
    assert not np.allclose(parts.sum(axis=1), failed)
    ax = additive.plot("stacked", newdata=profile, times=times)
    tops = [[heights(shade, t)[1] for shade in ax.collections] for t in times]
    assert_allclose(tops, parts.cumsum(axis=1), atol=1e-12)


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("model", "options", "kind", "steps"),
    [
        (crjax.cox_shared_effect, {}, "net_survival", True),
        (crjax.cox_shared_baseline, {}, "cumulative_hazard", True),
        (crjax.kernel, {"bandwidth": 2}, "incidence", True),
        (crjax.parametric, {"family": "exponential"}, "hazard", False),
    ],
)
def test_the_other_models_and_kinds(model, options, kind, steps):
    fit = model(SMALL, crjax.Outcome("t", "c"), "z", **options)
    drawn = line(fit.plot(kind, intervals=False), "2")
    assert (drawn.get_drawstyle() == "steps-post") is steps
    expected = fit.predict(kind, times=[3, 7]).query("cause == '2'")
    assert_allclose(np.interp([3, 7], *drawn.get_data()), expected["estimate"])


def test_forest_sets_fits_side_by_side(additive, trial):
    other = crjax.additive(trial[:550], OUTCOME, "advanced + treated")
    ax = additive.plot("forest", others={"_fewer": other}, terms="treated", level=0.9)
    assert legend(ax) == ["dr", "_fewer"]
    assert rows(ax)[:3] == ["cancer", "treated", "cardiovascular"]
    for fit, name, bars in zip((additive, other), legend(ax), ax.collections, strict=True):
        expected = fit.summary(0.9).xs("treated", level="term")
        assert_allclose(line(ax, name).get_xdata(), expected["estimate"])
        assert_allclose(np.array(bars.get_segments())[..., 0], expected[["lower", "upper"]])


@pytest.mark.slow
def test_sensitivity_marks_the_tipping_point(additive):
    expected = additive.sensitivity("cancer", [-2, 0, 4]).query("cause == 'cancer' and term == 'treated'")
    ax = additive.plot("sensitivity", deltas=[4, -2, 0])
    assert_allclose(line(ax, "cancer: treated").get_ydata(), expected["estimate"])
    assert 0 < expected["tipping_point"].iloc[0] < 4
    assert_allclose(ax.lines[-1].get_xdata(), expected["tipping_point"].iloc[0])


def test_sensitivity_of_incidence(additive):
    options = {"deltas": [-1, 1], "newdata": {"treated": [0, 1], "age": [70, 70]}}
    expected = additive.sensitivity("other", kind="incidence", times=[4], **options)
    drawn = line(additive.plot("sensitivity", cause="other", time=4, **options), "other: treated = 1")
    assert_allclose(drawn.get_ydata(), expected.query("cause == 'other' and row == 1")["estimate"])


def test_missing_shares_count_subjects_and_not_rows():
    table = {"t": [1, 1, 1, 2, 2, 2], "c": ["a", "a|b", "?", "b", "c", "?"], "n": [15, 6, 4, 5, 10, 10]}
    fit = crjax.nonparametric(table, crjax.Outcome("t", "c", censored=(), unknown="?"), counts="n")
    ax = fit.plot("missing")
    assert legend(ax) == ["unknown", "masked"]
    assert_allclose([one.get_xydata() for one in ax.lines], [[[1, 0.16], [2, 0.4]], [[1, 0.24], [2, 0]]])
    assert_allclose(ax.collections[0].get_segments()[1][:, 1], [0.2340, 0.5926], atol=1e-4)  # Wilson's, for 10 of 25
    with pytest.raises(crjax.DataError, match="have weights"):
        fit.plot("weights")


@pytest.mark.parametrize("name", ["additive", "groups"])
def test_weights_are_the_fits_own(name, trial, request):
    fit = request.getfixturevalue(name)
    time, weight = fit.plot("weights").lines[0].get_data()
    assert_allclose(np.sort(time), np.sort(trial.years[~trial.status.isin(["alive", "unknown"])]))
    assert_allclose(weight.max(), fit.diagnostics["largest_weight"])


def test_cox_snell_is_nelson_aalen_of_the_residuals(additive, trial):
    residual, failed = additive.residuals("cox_snell").sum(axis=1), trial.status != "alive"
    x, y = additive.plot("cox_snell").lines[0].get_data()
    values = np.unique(residual[failed])
    assert_allclose(x[1:], values)
    assert_allclose(y[1:], np.cumsum([(failed & (residual == v)).sum() / (residual >= v).sum() for v in values]))


@pytest.mark.long
def test_awkward_labels_and_estimates(awkward, awkward_table):
    ax = awkward.plot("cumulative_hazard")
    ax.figure.savefig(io.BytesIO())  # the labels are not valid mathematics
    assert {"_first", r"\$x^\$ and \$", "<b>bold</b>", "_a"} < set(legend(ax))
    assert len({(one.get_color(), one.get_linewidth()) for one in ax.lines}) == 16
    assert ax.get_legend().get_window_extent().y0 > 0
    time, entry, count, site = (awkward_table[name] for name in ("<i>t</i> $_$", "entry", "count", "site"))
    present = [(time >= t) & ((entry < t) if t else (entry == 0)) for t in ax.get_xticks()]
    assert at_risk(ax) == [count[rows & (site == label)].sum() for label in ("$b$", "_a") for rows in present]

    ax = awkward.plot("forest")
    ax.figure.savefig(io.BytesIO())
    assert ax.get_xscale() == "log"
    assert [text.get_text() for text in ax.texts if "∞" in text.get_text()] == ["→ ∞", "∞"]
    assert_allclose(line(ax, "dr").get_xdata(), awkward.summary()["ratio"].replace(np.inf, np.nan))


def test_curves_past_the_end_of_follow_up(additive):
    ax = additive.plot(times=[20, 30], causes="other", at_risk=False)
    assert np.isnan(line(ax, "other").get_ydata()).all()
    assert [text.get_text() for text in ax.texts] == ["These curves cannot be estimated."]


@pytest.mark.slow
def test_splitting_a_subjects_row_changes_no_plot():
    whole = pd.DataFrame(SMALL).assign(start=0.0, id=range(8))
    split = pd.concat([whole.assign(t=whole.t / 2, c=0), whole.assign(start=whole.t / 2)], ignore_index=True)
    outcome = crjax.Outcome("t", "c", entry="start")
    one, two = (crjax.additive(table, outcome, "z", subject="id") for table in (whole, split))
    assert_allclose(*(fit.plot("cox_snell").lines[0].get_xydata() for fit in (one, two)), atol=1e-12)
    assert at_risk(one.plot(intervals=False)) == at_risk(two.plot(intervals=False)) == [8, 7, 5, 3, 1]


def test_everyone_censored():
    fit = crjax.nonparametric({"t": [1, 2, 3], "c": [0, 0, 0]}, crjax.Outcome("t", "c"))
    assert fit.plot().lines[0].get_xydata().tolist() == [[0, 1], [3, 1]]
    for kind in ("incidence", "stacked", "missing", "weights", "cox_snell"):
        assert fit.plot(kind).texts[0].get_text() == "Nobody fails."


def test_bad_requests_leave_no_figure(additive, groups, awkward):
    for fit, kind, options, message in [
        (additive, "forrest", {}, "no plot 'forrest'"),
        (additive, "forest", {"band": True}, "cannot use 'band'"),
        (additive, "forest", {"others": [additive]}, "dict from names"),
        (additive, "forest", {"others": {"cox": awkward}}, "share an axis"),
        (additive, None, {"causes": "flu"}, "no cause 'flu'"),
        (additive, None, {"times": [-1]}, "times must"),
        (additive, None, {"at_risk": [1, -1]}, "at_risk must"),
        (additive, None, {"at_risk": "often"}, "at_risk must"),
        (additive, "sensitivity", {"time": pd.Timestamp("2020")}, "time has the date"),
        (additive, None, {"level": 95}, "level must"),
        (additive, None, {"ax": Figure()}, "one matplotlib Axes"),
        (additive, "survival", {"causes": "cancer"}, "all causes together"),
        (groups, "forest", {}, "no effects"),
        (groups, "stacked", {}, "one profile"),
    ]:
        with pytest.raises(crjax.DataError, match=message):
            fit.plot(kind, **options)
    assert not pyplot.get_fignums()


def test_studies_and_grids():
    def mean(sample):
        return {"coef": sample.covariates.mean(axis=0), "se": sample.covariates.std(axis=0) / len(sample.time) ** 0.5}

    name = "<b>mean</b>"
    design = crjax.simulate.designs.masked_model_1
    grid = crjax.simulate.grid(design, {"n": [10, 20]}, {name: mean}, replicates=50, truth={name: [5]})
    for results in (grid, grid[20]):
        summary = results.summary(level=0.9)
        for ax, measure, target in zip(results.plot(level=0.9), ("bias", "coverage"), (0, 0.9), strict=True):
            assert ax.lines[0].get_xdata()[0] == target
            assert_allclose(line(ax, name).get_xdata(), summary[measure])
            widths = np.diff(np.array(ax.collections[0].get_segments())[..., 0])[:, 0]
            assert_allclose(widths, 2 * 1.96 * summary[f"{measure}_mcse"])
        assert "&lt;b&gt;mean" in results._repr_html_()
        assert f"{summary['bias'].iloc[0]:.4g}" in results._repr_html_()
    with pytest.raises(crjax.DataError, match="two matplotlib Axes"):
        grid.plot(ax=Figure().subplots())


def test_coverage_and_its_line_have_one_level(tmp_path):
    def mean(sample):
        centre, se = sample.covariates.mean(axis=0), sample.covariates.std(axis=0) / len(sample.time) ** 0.5
        return {"coef": centre, "se": se, "lower": centre - 1.7 * se, "upper": centre + 1.7 * se, "level": 0.9}

    design, options = crjax.simulate.designs.masked_model_1, {"truth": {"mean": [5]}, "checkpoint": tmp_path}
    grid = crjax.simulate.grid(design, {"n": [20]}, {"mean": mean}, replicates=200, **options)
    z = grid.estimates().eval("abs(estimate - truth) / se")
    for results in (grid[20], crjax.simulate.load(tmp_path)):
        for level, target, critical in ((None, 0.9, 1.7), (0.9, 0.9, 1.7), (0.8, 0.8, 1.28155)):
            ax = results.plot(level=level)[1]
            assert ax.lines[0].get_xdata()[0] == target
            assert line(ax, "mean").get_xdata() == pytest.approx([(z < critical).mean()])
            assert ("Wald" in ax.get_legend().get_title().get_text()) == (level == 0.8)


@pytest.mark.slow
def test_a_study_knows_the_level_of_curves():
    design, times = crjax.simulate.designs.bordes_2014(n=50), np.array([0.1, 0.2])
    estimators = {
        "curve": lambda sample: crjax.estimators.additive.curves(sample, [0.5], times, method="wmc", band=True)
    }
    truth = {"curve": design.curves([0.5], times)}
    grid = crjax.simulate.grid(lambda n: design, {"n": [50]}, estimators, replicates=50, truth=truth, times=times)
    inside = grid.estimates().eval("abs(estimate - truth) < 1.28155 * se").groupby(["cause", "term"]).mean()
    assert_allclose(line(grid.plot(level=0.8)[1], "curve").get_xdata(), inside)
    with pytest.raises(crjax.DataError, match=r"bands were found at the level 0\.95"):
        grid.plot("band_coverage", level=0.8)


@pytest.mark.slow
def test_a_studys_plot_says_how_many_fits_failed():
    means = {
        "sound": lambda sample: {"coef": sample.covariates.mean(axis=0)},
        "hopeless": lambda sample: {"coef": sample.covariates.mean(axis=0) * np.nan},
    }
    design = crjax.simulate.designs.masked_model_1(n=20)
    study = crjax.simulate.study(design, means, replicates=30, truth=dict.fromkeys(means, (5,)))
    _, coverage = study.plot()
    assert "Failed fits are left out: 30 of hopeless" in " ".join(coverage.get_legend().get_title().get_text().split())
