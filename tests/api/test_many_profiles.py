"""Predictions for many profiles are those for each alone."""

import numpy as np
import pandas as pd
import pytest

import crjax
from crjax.results.curves import predictions

TIMES = [5, 0, 1.5, 20, 3, 9.5]


def alone(fit, kind, profiles, rows, **options):
    return pd.concat([fit.predict(kind, profiles.iloc[[row]], TIMES, **options) for row in rows], ignore_index=True)


def check(fit, kind, profiles, **options):
    rows = [0, 1, 255, 256, len(profiles) - 1]  # the last is in a later block
    together = fit.predict(kind, profiles, TIMES, **options)
    assert together["row"].unique().tolist() == profiles.index.tolist()
    chosen = together[together["row"].isin(profiles.index[rows])].reset_index(drop=True)
    pd.testing.assert_frame_equal(chosen, alone(fit, kind, profiles, rows, **options), rtol=1e-10, atol=1e-13)
    return together


@pytest.fixture(scope="module")
def profiles(trial):
    return trial.assign(age=np.resize([330, 60, 75, 120], len(trial))).set_axis([f"p{row}" for row in trial.index])


@pytest.fixture(scope="module")
def cox(trial, outcome):
    return crjax.cox(trial, outcome, "treated + age")


def test_cox_incidences_without_intervals(cox, profiles):
    found = check(cox, "incidence", profiles, intervals=False)
    assert found.columns.tolist() == ["row", "cause", "time", "estimate"]
    assert found.groupby(["row", "time"]).estimate.sum().max() == pytest.approx(1, abs=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "monotone"),
    [("incidence", False), ("survival", True), ("net_survival", True), ("cumulative_hazard", False)],
)
def test_other_kinds(cox, profiles, kind, monotone):
    check(cox, kind, profiles[profiles["age"] < 150], intervals=False, monotone=monotone)


@pytest.mark.slow
def test_strata_and_a_shared_baseline(trial, outcome, profiles):
    check(crjax.cox_shared_baseline(trial, outcome, "age", strata="advanced"), "incidence", profiles, intervals=False)


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("intervals", [False, True])
def test_any_model_in_blocks(fit, trial, intervals):
    check(fit, "incidence", trial, intervals=intervals)
    differences = fit.contrast("incidence", trial, trial.iloc[0], TIMES, intervals=intervals)
    last = fit.contrast("incidence", trial.iloc[[-1]], trial.iloc[0], TIMES, intervals=intervals)
    pd.testing.assert_frame_equal(differences[-len(last) :].reset_index(drop=True), last, rtol=1e-9)


def test_progress_shows_only_on_long_work(cox, profiles, monkeypatch, capsys):
    cox.predict("incidence", profiles[:1], TIMES, intervals=False)
    monkeypatch.setattr(predictions, "_PATIENCE", 0)
    cox.predict("incidence", profiles[:3], TIMES, intervals=False, progress=False)
    assert capsys.readouterr().err == ""
    cox.predict("incidence", profiles[:3], TIMES, intervals=False)
    assert "/3 " in capsys.readouterr().err


def test_what_is_refused(cox, profiles):
    with pytest.raises(crjax.DataError, match="A band needs standard errors"):
        cox.predict("incidence", band=True, intervals=False)
    with pytest.raises(crjax.DataError, match="180,000,000 lines"):
        cox.predict("incidence", profiles, np.linspace(0, 5, 100_000))
