"""Contrasts, tests, figures and side files, each against the same call in Python."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from tests.cli.conftest import FLAGS, OUTCOME

GROUPS = FLAGS.partition(" --formula")[0] + " --model nonparametric --by treated"


def frames(output):
    """Every table in a command's JSON, by its key."""
    return {key: pd.DataFrame(value) for key, value in json.loads(output.out).items() if isinstance(value, list)}


def test_groups_compared_tested_and_drawn(trial, run):
    Path("labels.csv").write_text("name,label,column\ncancer,Cancer death,\n1,active,treated\n")
    line = f"fit trial.csv {GROUPS} --compare treated=1 --scale ratio --times 3 --test-groups gray --labels labels.csv"
    results = frames(run(f"{line} --json --contrasts c.csv --plot curves.svg --plot contrast=c.png --table t.md"))
    fit = crjax.nonparametric(trial, OUTCOME, "treated")
    for contrasts in (results["contrasts"], pd.read_csv("c.csv")):
        assert_allclose(contrasts.iloc[:, 2:], fit.contrast("incidence", 0, 1, [3], scale="ratio").iloc[:, 2:])
    assert_allclose(results["group_tests"].p, fit.test_groups(test="gray").p)
    assert all(
        "Cancer death" in text and "active" in text for text in (Path(x).read_text() for x in ("curves.svg", "t.md"))
    )
    assert Path("c.png").read_bytes().startswith(b"\x89PNG")
    assert "treated = 0 vs active" in run(line).out


@pytest.mark.slow
def test_profiles_contrasted_under_departures_from_mar(trial, run):
    line = f"fit trial.csv {FLAGS} --at treated=1,age=70 --against treated=0,age=70 --times 3 --test-time-trend"
    line += " --sensitivity cancer --deltas 0,1 --plot forest=f.pdf --plot effect:age=e.svg --table t.tex"
    line += " --plot sensitivity=s.svg"
    results = frames(run(f"{line} --json"))
    fit = crjax.additive(trial, OUTCOME, "treated + age")
    pair = {"newdata": {"treated": 1, "age": 70}, "against": {"treated": 0, "age": 70}}
    expected = fit.sensitivity("cancer", [0, 1], kind="incidence", times=[3], **pair)
    assert_allclose(results["sensitivity"].estimate, expected.estimate)
    assert_allclose(results["contrasts"].se, expected.se[:3])
    assert_allclose(results["time_trend_tests"].p, fit.test_time_trend().p)
    assert Path("t.tex").read_text("utf-8") == fit.table().to_latex()
    assert "Difference in incidence at 3" in Path("s.svg").read_text("utf-8")
    assert "Against age" in Path("e.svg").read_text()


@pytest.mark.slow
def test_marginal_curves_compared(trial, run):
    results = frames(run(f"fit trial.csv {FLAGS} --compare treated --times 5 --test-groups --json"))
    fit = crjax.additive(trial, OUTCOME, "treated + age")
    arms = [crjax.Marginal({"treated": arm}) for arm in (1, 0)]
    assert_allclose(results["contrasts"].se, fit.contrast("incidence", *arms, [5]).se)
    assert_allclose(results["group_tests"].p, fit.test_groups(by="treated").p)


@pytest.mark.slow
def test_the_reference_is_the_same_for_estimates_and_contrasts(trial, run):
    trial.assign(treated=trial.treated.map({0: "placebo", 1: "active"})).to_csv("trial.csv", index=False)
    results = frames(run(f"fit trial.csv {FLAGS} --compare treated=Placebo --times 5 --table contrasts=c.csv --json"))
    assert results["coefficients"].term[0] == "treated[T.active]"
    assert_allclose(
        results["coefficients"].estimate, crjax.additive(trial, OUTCOME, "treated + age").summary().estimate
    )
    assert pd.read_csv("c.csv").columns.tolist() == ["cause", "time", "active vs placebo"]


def test_recodings_from_a_file(trial, run):
    codes = {"alive": "0", "unknown": "99", "cancer": "C61", "cardiovascular": "I21", "other": "other"}
    trial.assign(status=trial.status.map(codes)).to_csv("coded.csv", index=False)
    lines = [
        "Label;Cause",
        "0;Censored",
        "99;unknown",
        "c61;cancer",
        "I21;cardiovascular",
        "I21;cardiovascular",
        "J18;other",
    ]
    Path("codes.csv").write_text("\n".join(lines), "utf-16")
    output = run("fit coded.csv --time years --cause status --recode-file codes.csv --formula 'treated + age' --json")
    assert frames(output)["coefficients"].equals(frames(run(f"fit trial.csv {FLAGS} --json"))["coefficients"])
    assert "do not have 'J18'" in output.err


@pytest.mark.parametrize(
    ("flags", "side", "message"),
    [
        ("--recode-file side.csv", "label,cause\nother,a\nOther,b", "line 3 of the recoding file"),
        ("--recode-file side.csv", "label,cause\nother,\ncancer,a", "'cause' is blank"),
        ("--recode-file side.csv", "from,to\nother,a", "no column 'label'"),
        ("--recode-file side.csv --recode other=b", "label,cause\nother,a", "two meanings"),
        ("--labels side.csv --output side.csv", "name,label\na,b", "would overwrite the input"),
        ("--output a.csv --curves a.csv", "", "both write"),
        ("--table t.docx", "", "must end in"),
        ("--table contrasts=t.csv", "", "has no table 'contrasts'"),
        ("--plot effect=f.png", "", "effect:age=FILE"),
        ("--plot figure", "", "must end in"),
        ("--plot forrest=f.png --output a.csv", "", "Did you mean 'forest'"),
        ("--plot contrast=f.png", "", "needs --compare"),
        ("--legend below", "", "for --plot"),
        ("--against treated=0", "", "Give --at too"),
        ("--scale ratio", "", "need a contrast"),
        ("--compare treated=3", "", "has no 3"),
        ("--test-groups", "", "needs groups"),
    ],
)
def test_bad_flags_write_nothing(trial, run, flags, side, message):
    Path("side.csv").write_text(side)
    assert message in run(f"fit trial.csv {FLAGS} {flags}", status=2).err
    assert sorted(path.name for path in Path().iterdir()) == ["side.csv", "trial.csv"]


@pytest.mark.long
def test_groups_of_censoring_and_stratified_tests(trial, run):
    line = f"fit trial.csv {FLAGS} --model fine_gray --variance robust --strata advanced --censoring treated"
    results = frames(
        run(f"{line} --compare treated --times 3 --no-intervals --test-groups log_rank --stratified --json")
    )
    options = {"variance": "robust", "strata": "advanced", "censoring": "treated"}
    fit = crjax.fine_gray(trial, OUTCOME, "treated + age", **options)
    assert_allclose(results["coefficients"].estimate, fit.summary().estimate)
    assert_allclose(results["group_tests"].p, fit.test_groups(test="log_rank", by="treated", stratified=True).p)
    assert "options of --test-groups" in run(f"{line} --stratified", 2).err
    assert "belongs to --model fine_gray" in run(f"fit trial.csv {FLAGS} --censoring treated", 2).err


@pytest.mark.slow
def test_ratio_tests_and_profile_limits(trial, run):
    line = f"fit trial.csv {FLAGS} --model cox_shared_baseline --limits profile --test age --test-kind likelihood_ratio"
    results = frames(run(f"{line} --json"))
    fit = crjax.cox_shared_baseline(trial, OUTCOME, "treated + age")
    assert_allclose(results["coefficients"].upper, fit.summary(limits="profile").upper)
    assert_allclose(results["term_tests"].iloc[0, 1:].astype(float), fit.test("age", kind="likelihood_ratio"))
    printed = " ".join(run(line).out.split())
    assert "Limits are by profile likelihood" in printed
    assert "Likelihood ratio tests" in printed
    assert "Wald's limits" in run(f"{line} --report r.html", 2).err
    assert "true likelihood" in run(f"fit trial.csv {FLAGS} --limits profile", 2).err
