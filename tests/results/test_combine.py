"""`combine=`, against the same table with its causes merged before the fit."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import crjax
from crjax.cli import main
from tests import cohorts

OUTCOME = crjax.Outcome("years", "status", censored="alive", unknown="unknown")
ILL, WHO, TIMES = {"ill": ["cardiovascular", "cancer"]}, {"treated": 1, "age": 70}, [0.05, 3, 5]


@pytest.fixture(scope="module")
def table():
    return crjax.demo_table(n=400)


@pytest.fixture(scope="module")
def fit(table):
    return crjax.cox(table, OUTCOME, "treated + age")


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("kind", ["incidence", "net_survival", "cumulative_hazard", "time_lost", "hazard"])
def test_it_is_merging_the_causes_where_the_model_allows(table, kind):
    merged = table.assign(status=table.status.replace({"cardiovascular": "ill", "cancer": "ill"}))
    apart, together = (crjax.nonparametric(one, OUTCOME, by="treated", method="wmc") for one in (table, merged))
    for ask in (
        lambda fit, **options: fit.predict(kind, times=TIMES, band=True, **options),
        lambda fit, **options: fit.contrast(kind, 1, 0, TIMES, scale="ratio", **options),
    ):
        pd.testing.assert_frame_equal(ask(apart, combine=ILL), ask(together), rtol=1e-8)
    if kind != "hazard":
        value = [0.9 if kind == "net_survival" else 0.1]
        pd.testing.assert_frame_equal(
            apart.quantile(kind, value, combine=ILL), together.quantile(kind, value), rtol=1e-6
        )


@pytest.mark.slow
def test_all_causes_together_are_those_who_do_not_survive(fit):
    found = fit.predict(
        "incidence", WHO, TIMES, monotone=False, combine={"any": ["cancer", "cardiovascular", "other"], **ILL}
    )
    survival = fit.predict("survival", WHO, TIMES, monotone=False)
    assert found.cause.unique().tolist() == ["any", "ill"]
    assert_allclose(found.estimate[:3], 1 - survival.estimate, atol=1e-12)
    assert_allclose(found.se[:3], survival.se, atol=1e-12)


def test_a_cause_that_never_occurs_adds_nothing():
    table, outcome = {"t": np.arange(1, 41), "c": [1, 2, 0, 0] * 10}, crjax.Outcome("t", "c", causes=[1, 2, 3])
    fit = crjax.nonparametric(table, outcome)
    alone, with_none = (fit.predict("incidence", times=[0.5, 20], combine=how) for how in (None, {"1": [1, 3]}))
    pd.testing.assert_frame_equal(with_none, alone[alone.cause != "3"])


@pytest.mark.slow
def test_many_profiles_and_the_array_level(fit):
    profiles = pd.DataFrame({"treated": 1, "age": np.linspace(50, 80, 300)})
    apart, together = (fit.predict("incidence", profiles, TIMES, intervals=False, combine=how) for how in (None, ILL))
    expected = apart[apart.cause != "other"].groupby(["row", "time"]).estimate.sum()
    assert_allclose(together[together.cause == "ill"].estimate, expected, rtol=1e-12)

    sample = cohorts.sample(cohorts.simple())
    each, some = (
        crjax.estimators.cox.curves(sample, cohorts.PROFILE, [0.5], **how) for how in ({}, {"combine": {"x": [1, 3]}})
    )
    assert_allclose(some.estimate, each.estimate @ np.array([[1, 0], [0, 1], [1, 0]]), rtol=1e-12)
    assert_allclose(some.se[:, 1], each.se[:, 1], rtol=1e-10)
    with pytest.raises(crjax.DataError, match="by their numbers, from 1 to 3"):
        crjax.estimators.cox.curves(sample, cohorts.PROFILE, [0.5], combine={"x": [0, 1]})


@pytest.mark.slow
def test_tables_figures_and_the_command_line(fit, table, tmp_path, capsys):
    expected = fit.predict("incidence", WHO, [5], combine=ILL).iloc[0]
    shown = fit.table("incidence", newdata=WHO, times=[5], combine=ILL, causes="ill", digits=4).to_frame()
    assert shown.iloc[:, -1].tolist() == ["", f"{expected.estimate:.4f} ({expected.lower:.4f} to {expected.upper:.4f})"]
    options = {"newdata": WHO, "times": [1, 5], "combine": ILL, "failures": True}
    line = fit.plot("incidence", ax=Figure().subplots(), causes="ill", **options).lines[0]
    assert_allclose(line.get_ydata()[-1], expected.estimate)
    stacked = fit.plot("stacked", ax=Figure().subplots(), newdata=WHO, combine=ILL)
    assert [text.get_text() for text in stacked.get_legend().get_texts()] == ["other", "ill"]
    tilted = fit.sensitivity("cancer", [0], kind="incidence", newdata=WHO, times=[5], combine=ILL)
    assert_allclose(tilted.upper[0], expected.upper)
    drawn = fit.plot("sensitivity", ax=Figure().subplots(), deltas=[0, 0.25], newdata=WHO, time=5, combine=ILL)
    assert_allclose(drawn.lines[0].get_ydata()[0], expected.estimate)

    table.to_csv(tmp_path / "trial.csv", index=False)
    flags = "--time years --cause status --censored alive --unknown unknown --model cox --formula treated+age"
    flags += " --at treated=1,age=70 --times 5 --combine ill=cancer|cardiovascular --no-checks"
    files = ["--curves", str(tmp_path / "curves.csv"), "--report", str(tmp_path / "report.html")]
    assert not main(["fit", str(tmp_path / "trial.csv"), *flags.split(), *files])
    assert_allclose(pd.read_csv(tmp_path / "curves.csv").set_index("cause").se["ill"], expected.se)
    assert ">ill<" in (tmp_path / "report.html").read_text("utf-8")
    assert "ill" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("kind", "combine", "message"),
    [
        ("survival", ILL, "Leave out combine"),
        ("incidence", ["cancer", "cardiovascular"], "must be a dict"),
        ("incidence", {"ill": []}, "names no cause"),
        ("incidence", {"ill": ["cancer", "hart"]}, "no cause 'hart'"),
        ("incidence", {"other": ["cancer", "cardiovascular"]}, "another cause's name"),
    ],
)
def test_mistakes(fit, kind, combine, message):
    with pytest.raises(crjax.DataError, match=message):
        fit.predict(kind, WHO, [1], combine=combine)


def test_a_stack_cannot_hold_a_cause_twice(fit):
    with pytest.raises(crjax.DataError, match="each cause only once"):
        fit.plot(
            "stacked", ax=Figure().subplots(), newdata=WHO, combine=ILL | {"not cardiovascular": ["cancer", "other"]}
        )
