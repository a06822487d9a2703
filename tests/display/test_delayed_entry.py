"""With delayed entry, whatever shows a risk says from when it is counted."""

import numpy as np
import pandas as pd
import pytest

import crjax
from crjax.results.analysis import Analysis

OUTCOME = crjax.Outcome("age", "c", entry="entry")
ROWS = np.arange(40)
TABLE = pd.DataFrame(
    {"entry": 35 + ROWS // 2, "age": 55 + ROWS * 7 % 40, "c": 1, "g": np.where(ROWS < 6, "a", ["a", "b"] * 20)}
)
BOTH = "Risks are counted from the first entry (age = 35 for a; 38 for b), given survival until then"


def flat(text):
    return " ".join(str(text).split())


@pytest.fixture(scope="module")
def fit():
    return crjax.nonparametric(TABLE, OUTCOME, by="g", variance="robust")


def test_each_group_has_its_first_entry(fit):
    assert fit.table().notes[0] == f"{BOTH}."
    assert BOTH in flat(fit).partition("Cumulative incidence")[0]
    assert flat(fit.plot(intervals=False).get_title("left")) == BOTH
    assert "(age = 38)" in fit.table(newdata="b").notes[0]


@pytest.mark.slow
def test_contrasts_later_starts_and_the_report(fit, tmp_path):
    assert fit.table(newdata="b", against="a").notes[0] == f"{BOTH}."
    assert fit.table(given=38).notes == []
    fit.report(tmp_path / "report.html", checks=False)
    assert BOTH in (tmp_path / "report.html").read_text("utf-8").partition("<h2>")[0]


@pytest.mark.long
def test_strata_and_parametric_models():
    table = TABLE.assign(x=ROWS % 3)
    strata = crjax.cox(table, OUTCOME, "x", strata="g", variance="robust")
    for newdata in ({"x": 0, "g": "b"}, crjax.Marginal({"g": "b"})):
        assert "(age = 38)" in strata.table("incidence", newdata=newdata).notes[1]
    assert strata.table("incidence", newdata=crjax.Marginal()).notes[1] == f"{BOTH}."
    weibull = crjax.parametric(table, OUTCOME, variance="robust")
    assert "from 0, so the model is extrapolated before the first entry (age = 35)" in weibull.table().notes[1]


def test_an_estimate_without_limits_stands_alone(fit, monkeypatch):
    curves = Analysis.curves

    def unknown_early(analysis, request, times, *arguments, **options):
        found = curves(analysis, request, times, *arguments, **options)
        return {name: np.where((times < 40)[:, None] & (name != "estimate"), np.nan, x) for name, x in found.items()}

    monkeypatch.setattr(Analysis, "curves", unknown_early)
    ax = fit.plot(newdata="a")
    assert np.isfinite(ax.get_ylim()).all()
    assert min(path.vertices[:, 0].min() for path in ax.collections[0].get_paths()) >= 40

    frame = fit.predict("incidence", "a", [20, 70])
    frame.loc[0, ["se", "lower", "upper"]] = np.nan
    monkeypatch.setattr("crjax.results.curves.predictions.predict_or_contrast", lambda *_: frame)
    result = fit.table(newdata="a")
    assert result.to_frame().iloc[1, -1] == "0.00"
    assert "the data give no interval" in result.notes[-1]
