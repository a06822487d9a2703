"""Wrong labels on the command line, against the same calls in Python."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from tests.cli.conftest import FLAGS, OUTCOME

CAUSES = ["cancer", "cardiovascular", "other"]
COUNTS = pd.DataFrame([[90, 6, 4], [5, 70, 5], [2, 3, 55]], CAUSES, CAUSES).rename_axis(
    index="true", columns="reported"
)


def assert_same(output, fit):
    coefficients = pd.DataFrame(json.loads(output.out)["coefficients"])
    assert_allclose(coefficients[["estimate", "se"]], fit.summary()[["estimate", "se"]], rtol=1e-9)


@pytest.mark.long
def test_counts_by_group(trial, run):
    tables = {0: COUNTS, 1: COUNTS + 2}
    lines = pd.concat(tables, names=["advanced"]).stack().rename("count").reset_index()
    lines.assign(true=lines.true.str.upper()).to_csv("study.csv", index=False)
    output = run(f"fit trial.csv {FLAGS} --misclassification study.csv --misclassification-by advanced --json")
    by_stage = crjax.Misclassification.from_counts(tables, by="advanced")
    assert_same(output, crjax.additive(trial, OUTCOME, "treated + age", misclassification=by_stage))
    assert json.loads(output.out)["diagnostics"]["misclassification"]["validated"] == 498


@pytest.mark.slow
def test_verified_causes(trial, run):
    true_causes = np.where(
        (trial.status == "unknown") | (trial.index % 3 == 0), np.resize(CAUSES * 2 + CAUSES[:1], 600), trial.status
    )
    trial["autopsy"] = pd.Series(true_causes).where((trial.status != "alive") & (trial.index % 5 > 1))
    trial.to_csv("trial.csv", index=False)
    fit = crjax.additive(trial, replace(OUTCOME, verified="autopsy"), "treated + age")
    assert_same(run(f"fit trial.csv {FLAGS} --verified autopsy --json"), fit)


@pytest.mark.usefixtures("trial")
@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("true,reported,p\na,a,1", "", "needs the columns true, reported and either probability or count"),
        ("true,reported,count\na,a,1\nA,a,2", "", "listed twice"),
        ("true,reported,count\na,a,\nb,b,2", "", "'count' is blank"),
        ("true,reported,count\na,,1\nb,b,2", "", "'reported' is blank"),
        ("true,reported,probability\ncancer,cancer,0.9", "", "add up to 0.9"),
        ("true,reported,probability\ncancer,cancer,1", "", "no line for the cause 'cardiovascular', 'other'"),
        ("true,reported,probability\ncancer,cancer,1", "--misclassification-by site", "site"),
        ("true,reported,probability\ncancer,cancer,1", "--output m.csv", "m.csv"),
    ],
)
def test_a_bad_file_is_refused(run, text, flags, message):
    Path("m.csv").write_text(text)
    assert message in run(f"fit trial.csv {FLAGS} --misclassification m.csv {flags}", 2).err
    assert Path("m.csv").read_text() == text


@pytest.mark.usefixtures("trial")
def test_groups_need_a_file(run):
    assert "Give that file too" in run(f"fit trial.csv {FLAGS} --misclassification-by treated", 2).err
