"""Probability paper, and Cox–Snell residuals by cause."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import crjax
from crjax.cli import main

OUTCOME = crjax.Outcome("hours", "part", censored="running")


def drawn(ax, place=0):
    """A cause's line and its points, each as times and probabilities."""
    return ax.lines[2 * place].get_data(), ax.lines[2 * place + 1].get_data()


def test_known_causes_give_nelson_aalen_points_and_a_straight_line():
    hours, part = np.array([10, 20, 30, 40, 50, 60, 70.0]), ["a", "b", "running", "a", "a", "b", "running"]
    fit = crjax.parametric({"hours": hours, "part": part}, OUTCOME, variance="robust")
    ax = fit.plot("probability")
    (times, failed), points = drawn(ax)
    assert_allclose(points[0], [10, 40, 50])
    assert_allclose(-np.log1p(-points[1]), [1 / 14, 1 / 7 + 1 / 8, 1 / 7 + 1 / 4 + 1 / 6])
    assert_allclose(1 - failed, fit.predict("net_survival", times=times, intervals=False)["estimate"][: len(times)])
    slopes = np.diff(ax.yaxis.get_transform().transform(failed)) / np.diff(np.log(times))
    assert_allclose(slopes, fit.lives()["estimate"][0])
    assert {"10%", "50%"} < {label.get_text() for label in pickle.loads(pickle.dumps(ax)).get_yticklabels()}
    assert [len(panel.lines) for panel in fit.plot("probability", panels=True)] == [2, 2]
    with pytest.raises(crjax.DataError, match="2 panels"):
        fit.plot("probability", panels=True, ax=ax)


def test_a_causes_own_residuals(additive):
    residual = additive.residuals("cox_snell")["cancer"].to_numpy()
    shares = residual + additive.residuals("martingale")["cancer"].to_numpy()
    x, y = additive.plot("cox_snell", causes="cancer").lines[0].get_data()
    jumps = shares / (residual[:, None] <= residual).sum(axis=1)
    assert_allclose(y[1:], (residual <= x[1:, None]) @ jumps, atol=1e-12)
    assert len(additive.plot("cox_snell", panels=True)) == 4


@pytest.mark.long
def test_points_follow_the_truth_when_the_family_is_wrong():
    """Most causes are masked, and every failure is found at one of a unit's own inspections."""
    random, n = np.random.default_rng(0), 6000
    laws = {"a": stats.weibull_min(3, scale=1000), "b": stats.weibull_min(0.7, scale=2500)}
    lives = pd.DataFrame({name: law.rvs(n, random_state=random) for name, law in laws.items()})
    life, first = lives.min(axis=1), random.uniform(0, 400, n)
    seen = first + 400 * np.ceil((life - first) / 400)
    part = lives.idxmin(axis=1).mask(random.random(n) < 0.7, "a|b").mask(seen > first + 1201, "running")
    table = {"hours": np.minimum(seen, first + 1200), "part": part, "ok": (seen - 400).clip(lower=0)[part != "running"]}
    outcome = crjax.Outcome("hours", "part", censored="running", after="ok")
    fit = crjax.parametric(pd.DataFrame(table), outcome, family="exponential")

    ax = fit.plot("probability", intervals=False)
    for place, law in enumerate(laws.values()):
        line, (times, failed) = drawn(ax, place)
        middle = (law.cdf(times) > 0.05) & (times < 1200)
        assert middle.sum() > 30
        # The fewest known failures behind a point are about 80, so its relative error is about 0.11.
        assert np.abs(np.log(failed / law.cdf(times)))[middle].max() < 0.3
        assert np.abs(np.log(np.interp(times, *line) / law.cdf(times)))[middle].max() > 0.9
    x, y = fit.plot("cox_snell", causes="a").lines[0].get_data()
    assert np.interp(0.1, x, y) < 0.03


@pytest.mark.long
def test_a_family_for_each_cause_from_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    load = random.uniform(0, 2, 300)
    lives = pd.DataFrame({"pump": 900 * random.weibull(2, 300), "fan": random.lognormal(7.5 - load, 0.5)})
    table = pd.DataFrame({"hours": lives.min(axis=1), "part": lives.idxmin(axis=1), "load": load})
    table.to_csv("returns.csv", index=False)
    line = "fit returns.csv --time hours --cause part --censored= --model parametric --formula load --at load=0"
    line += " --family pump=weibull,fan=lognormal --kind net_survival --quantiles 0.9 --json --report out.html"
    assert main(line.split()) == 0
    printed, report = json.loads(capsys.readouterr().out), (tmp_path / "out.html").read_text("utf-8")
    found = pd.DataFrame(printed["lives"]).set_index(["quantity", "cause"])
    assert found["lower"]["scale", "fan"] < np.exp(7.5) < found["upper"]["scale", "fan"]
    assert [one["estimate"] for one in printed["quantiles"]] == found["estimate"]["B10"][["fan", "pump"]].tolist()
    assert report.index("time ratio") < report.index("B10") < report.index("if the family suits the cause")

    outcome = crjax.Outcome("hours", "part", censored=())
    fit = crjax.parametric(table, outcome, "load", family={"pump": "weibull", "fan": "lognormal"})
    relabelled = fit.table(labels={"pump": "Fuel feed", "fan": "Cooler"})
    assert relabelled.title == "Parametric model (Fuel feed: Weibull; Cooler: lognormal)"
    assert "Hazard ratio for Fuel feed; Time ratio for Cooler." in " ".join(relabelled.notes)
    assert relabelled.to_frame().iloc[[0, 2], -2].tolist() == ["Time ratio", "Hazard ratio"]
    for panels in (False, True):
        fan, pump = fit.plot("forest", panels=panels)
        assert fan.get_xlabel() == "Time ratio (95% CI)\nAbove 1 is a longer life"
        assert pump.get_xlabel() == "Hazard ratio (95% CI)\nAbove 1 is a shorter life"
        assert not fan.get_shared_x_axes().joined(fan, pump)
        assert [ax.lines[1].get_xdata().item() for ax in (fan, pump)] == fit.summary().ratio[:, "load"].tolist()
    with pytest.raises(crjax.DataError, match="cannot share an axis"):
        fit.plot("forest", causes="pump", ax=fit.plot("forest", causes="fan"))
    assert [ax.get_ylabel() for ax in fit.plot("effect", term="load")] == ["Time ratio", "Hazard ratio"]
    assert all(len(set(x := ax.get_xticks()) & set(x.clip(*ax.get_xlim()))) >= 3 for ax in fit.plot("probability"))
    fan, pump = fit.plot("probability", newdata={"load": 0})
    assert (fan.get_ylabel(), pump.get_ylabel()) == ("Failed (lognormal paper)", "Failed (Weibull paper)")
    (times, failed), points = drawn(fan)
    slopes = np.diff(fan.yaxis.get_transform().transform(failed)) / np.diff(np.log(times))
    assert_allclose(slopes[failed[1:] > 1e-9], 1 / found["estimate"]["shape", "fan"])
    # Each failure stands at the time that it would have taken with no load.
    stretched = table["hours"] * np.exp(-fit.summary()["estimate"]["fan", "load"] * load)
    assert_allclose(points[0][:40], np.sort(stretched[table["part"] == "fan"])[:40], rtol=1e-3)
    for options, message in (
        ({"panels": False}, "different probability papers"),
        ({"newdata": {"load": [0, 1]}}, "one profile"),
    ):
        with pytest.raises(crjax.DataError, match=message):
            fit.plot("probability", **options)
