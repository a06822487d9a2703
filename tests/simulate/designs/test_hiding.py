from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import special

import crjax
from crjax.estimators import additive
from crjax.simulate import designs, hide_causes, study
from crjax.tables import prepare

OUTCOME = crjax.Outcome("time", "status", censored="alive", recode={"stroke": "vascular", "heart": "vascular"})
MECHANISMS = {
    "mcar": 0.6,
    "mar": lambda rows: special.expit(1 - rows["time"] + rows["arm"]),
    "nmar": lambda rows: np.where(rows["status"] == "cancer", 0.3, 0.9),
}


def trial(n):
    rng = np.random.default_rng(0)
    status = rng.choice(["alive", "cancer", "stroke", "heart"], n)
    table = {"time": rng.exponential(size=n), "status": status, "arm": rng.integers(0, 2, n)}
    return pd.DataFrame(table, index=rng.integers(0, n, n))


def chances(known, table):
    return np.broadcast_to(known(table) if callable(known) else known, len(table))


@pytest.mark.parametrize("known", MECHANISMS.values(), ids=MECHANISMS)
def test_causes_are_hidden_with_the_given_chances_and_nothing_else_changes(known):
    table = trial(20_000)
    hidden, outcome = hide_causes(table, OUTCOME, known=known, seed=1)
    assert table.equals(trial(20_000))
    assert hidden.drop(columns="status").equals(table.drop(columns="status"))
    before, after = prepare(table, OUTCOME, None).candidates, prepare(hidden, outcome, None).candidates
    lost, failed = after.all(axis=1), before.any(axis=1)
    assert (after[~lost] == before[~lost]).all()
    assert failed[lost].all()
    for rows in (before[:, 0], before[:, 1], failed & (table["time"] > 1).to_numpy()):
        assert (~lost[rows]).mean() == pytest.approx(chances(known, table)[rows].mean(), abs=2 / np.sqrt(rows.sum()))
    assert hidden.equals(hide_causes(table, OUTCOME, known=known, seed=1)[0])
    assert not hidden.equals(hide_causes(table, OUTCOME, known=known, seed=2)[0])


def test_the_outcome_still_reads_when_nothing_or_a_whole_label_is_hidden():
    table = trial(50)
    for known, unknown in ((1, 0), (table["status"] != "stroke", (table["status"] == "stroke").sum())):
        data = prepare(*hide_causes(table, OUTCOME, known=known), None)
        assert (data.causes, data.candidates.all(axis=1).sum()) == (("cancer", "vascular"), unknown)


def test_a_design_from_a_table_follows_its_rows_through_dropping_and_sorting():
    table = trial(60).astype({"arm": float})
    table.iloc[3, 2] = np.nan
    known = MECHANISMS["nmar"]
    with pytest.warns(crjax.CrjaxWarning):
        design = designs.from_table(table, OUTCOME, "arm", np.zeros((2, 1)), known=known)
    kept = table.dropna()
    expected = [
        [(known(kept) * kept["time"])[rows].sum()]
        for rows in (kept["status"] == "cancer", kept["status"].isin(["stroke", "heart"]))
    ]
    total = {"total": lambda s: {"coef": (s.candidates & s.known[:, None]).T @ s.time[:, None]}}
    summary = study(design, total, replicates=2000, truth={"total": expected}).summary()
    assert summary.index.tolist() == [("total", "cancer", "arm"), ("total", "vascular", "arm")]
    assert (summary["bias"].abs() < 4 * summary["bias_mcse"]).all()


def test_the_truth_can_be_the_complete_tables_own_estimate():
    table, fit = trial(60), partial(additive.fit, method="cc")
    design = designs.from_table(table, OUTCOME, "arm", fit, known=1)
    np.testing.assert_allclose(study(design, {"cc": fit}, replicates=3).summary()["bias"], 0, atol=1e-12)


@pytest.mark.parametrize(
    ("known", "message"),
    [
        (1.5, "probability"),
        ([0.5, 0.5], "one for each of 50 rows"),
        ("mar", "numbers"),
        (pd.Series(np.ones(50)), "index"),
    ],
)
def test_bad_chances_are_refused(known, message):
    with pytest.raises(crjax.DataError, match=message):
        hide_causes(trial(50), OUTCOME, known=known)
