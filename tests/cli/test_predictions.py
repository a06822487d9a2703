"""Forecasts and scores on the command line, each against the same call in Python."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from tests.cli.conftest import FLAGS, OUTCOME

pytestmark = pytest.mark.slow

NUMBERS = ["estimate", "se", "lower", "upper"]
READING = FLAGS.partition(" --formula")[0]


def lines(output, key):
    """The table under one key of a command's JSON."""
    return pd.DataFrame(json.loads(output.out)[key])


def test_a_forecast_and_curves_from_each_age(trial, run):
    units = trial[:40].assign(now=trial.years[:40] / 4)
    units.to_csv("units.csv", index=False)
    fit = crjax.cox(trial, OUTCOME, "treated + age")
    line = f"fit trial.csv {FLAGS} --model cox --given now --without other"
    files = "--table forecast=f.md --plot forecast=f.svg"
    found = run(f"{line} --forecast --ahead 1,2 --newdata units.csv --at treated=1,age=60 --json {files}")
    expected = fit.forecast([1, 2], units, given="now", without="other")
    assert_allclose(lines(found, "forecast").iloc[:, 1:], expected.iloc[:, 1:])
    assert all("Among the 40 units of the new data" in Path(name).read_text() for name in ("f.md", "f.svg"))
    found = lines(run(f"{line} --ahead 1 --at treated=1,age=60,now=2 --at treated=0,age=70,now=1 --json"), "curves")
    expected = fit.predict(
        "incidence", {"treated": [1, 0], "age": [60, 70], "now": [2, 1]}, given="now", ahead=1, without="other"
    )
    assert_allclose(found[["time", "ahead", *NUMBERS]], expected[["time", "ahead", *NUMBERS]])


def test_scores_of_a_fit_and_of_files(trial, run):
    fit = crjax.cox(trial, OUTCOME, "treated + age")
    found = run(f"fit trial.csv {FLAGS} --model cox --score 4 --folds 3 --seed 1 --json --plot calibration=c.svg")
    assert_allclose(lines(found, "scores")[NUMBERS], fit.score([4], folds=3, seed=1)[NUMBERS])
    assert "Cross-validated in 3 folds" in Path("c.svg").read_text()
    assert "optimistic" in run(f"fit trial.csv {FLAGS} --model cox --score --times 4").out

    risks = fit.predict("incidence", trial, [4], intervals=False)
    halved = risks.assign(estimate=risks.estimate / 2)
    expected = crjax.score(trial, OUTCOME, {"cox": risks, "half": halved}, groups=10)
    risks.to_csv("cox.csv", index=False)
    halved.to_csv("other.csv", index=False)
    run(f"score trial.csv {READING} --risks cox.csv --risks half=other.csv --output scores.csv --plot c.svg")
    assert_allclose(pd.read_csv("scores.csv")[NUMBERS], expected[NUMBERS], rtol=1e-6, atol=1e-12)
    assert "perfect calibration" in Path("c.svg").read_text()
    trial.assign(who=[f"p{row}" for row in trial.index])[::-1].to_csv("named.csv", index=False)
    risks.assign(row="p" + risks.row.astype(str)).to_csv("cox.csv", index=False)
    found = lines(run(f"score named.csv {READING} --risks cox.csv --id who --json"), "scores")
    assert_allclose(found[NUMBERS], crjax.score(trial, OUTCOME, risks)[NUMBERS], rtol=1e-6)
    assert "name their column in --id" in run(f"score named.csv {READING} --risks cox.csv", 2).err
    assert "cox.csv" in run(f"score named.csv {READING} --risks cox.csv --id who --output cox.csv", 2).err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--folds 5", "options of --score"),
        ("--newdata trial.csv", "is for --forecast or --score"),
        ("--forecast", "how far ahead"),
        ("--score", "at which times"),
        ("--score 4 --without other", "cannot remove or combine causes"),
        ("--ahead 1", "in given"),
        ("--forecast 1 --ahead 3", "in given"),
        ("--forecast 1 --given years", "given is for those of newdata"),
    ],
)
def test_flags_that_would_do_nothing(trial, run, flags, message):
    assert message in run(f"fit trial.csv {FLAGS} --model cox {flags}", 2).err
