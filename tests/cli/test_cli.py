"""The commands give the results of the same calls in Python, and turn bad input into a message and a status."""

import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from tests.cli.conftest import FLAGS, OUTCOME

DATA = Path(__file__).parents[3] / "shared" / "data"


def estimates(output):
    return [row["estimate"] for row in json.loads(output.out)["coefficients"]]


def test_text_and_files(trial, run):
    out = run(f"fit trial.csv {FLAGS} --at treated=1,age=70 --times 1,5 --output effects.csv --curves curves.csv").out
    assert "doubly robust" in out
    assert "Cumulative incidence" in out
    fit = crjax.additive(trial, OUTCOME, "treated + age")
    assert_allclose(pd.read_csv("effects.csv", index_col=[0, 1]), fit.summary())
    assert_allclose(
        pd.read_csv("curves.csv").iloc[:, 2:], fit.predict("incidence", {"treated": 1, "age": 70}, [1, 5]).iloc[:, 2:]
    )


def test_json_is_the_same_for_any_form_of_the_file(trial, run):
    trial.loc[3, "age"] = None
    trial.to_csv("trial.csv", index=False)
    trial.to_csv("other name.txt", index=False, sep=";", decimal=",", encoding="utf-16")
    trial.to_excel("book.xlsx", index=False)
    trial.to_parquet("table.parquet")
    outputs = [
        run(f"fit '{name}' {FLAGS} --json") for name in ("trial.csv", "other name.txt", "book.xlsx", "table.parquet")
    ]
    assert len({output.out for output in outputs}) == 1
    assert json.loads(outputs[0].out)["diagnostics"]["dropped"] == 1
    assert "Dropped 1 of 600" in outputs[0].err


@pytest.mark.slow
@pytest.mark.parametrize("model", ["cox", "cox_shared_effect", "cox_shared_baseline"])
def test_other_models(trial, run, model):
    expected = getattr(crjax, model)(trial, OUTCOME, "treated + age").summary().estimate
    assert_allclose(estimates(run(f"fit trial.csv {FLAGS} --model {model} --json")), expected)


@pytest.mark.slow
def test_curves_by_group(trial, run):
    flags = FLAGS.partition(" --formula")[0]
    curves = pd.DataFrame(
        json.loads(run(f"fit trial.csv {flags} --model nonparametric --by treated --times 3,99 --json").out)["curves"]
    )
    assert_allclose(
        curves.estimate, crjax.nonparametric(trial, OUTCOME, "treated").predict("incidence", times=[3, 99]).estimate
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lines", "masking"),
    [
        (
            "set,cause,p_cause_given_set\ncancer|other,cancer,0.7\nOther | Cancer,other,0.3",
            crjax.Masking.diagnostic({("cancer", "other"): {"cancer": 0.7, "other": 0.3}}),
        ),
        (
            "set,cause,p_set_given_cause,until\ncancer|other,cancer,0.2,3\ncancer|other,other,0.4,3\ncancer|other,other,0.5,",
            crjax.Masking.known(
                [{"cancer|other": {"cancer": 0.2, "other": 0.4}}, {"cancer|other": {"other": 0.5}}], breaks=[3]
            ),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The masking does not look constant")
def test_masking_from_a_file(trial, run, lines, masking):
    Path("masking.csv").write_text(lines)
    flags = FLAGS.replace("--unknown unknown", "--recode 'unknown=cancer|other'")
    outcome = crjax.Outcome("years", "status", censored="alive", recode={"unknown": {"cancer", "other"}})
    expected = crjax.additive(trial, outcome, "treated + age", masking=masking).summary().estimate
    assert_allclose(estimates(run(f"fit trial.csv {flags} --masking masking.csv --json")), expected)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"fit absent.csv {FLAGS}", "absent.csv"),
        (f"fit trial.csv {FLAGS} --time yeers", "Did you mean 'years'"),
        (f"fit trial.csv {FLAGS} --unknown lost", "'lost'"),
        (f"fit trial.csv {FLAGS} --formula 'age +'", "formula"),
        (f"fit trial.csv {FLAGS} --method best", "method must be one of"),
        (f"fit trial.csv {FLAGS} --family weibull", "--family belongs to --model parametric"),
        (f"fit trial.csv {FLAGS} --model nonparametric", "--by gives curves by group"),
        (f"fit trial.csv {FLAGS} --masking trial.csv", "needs the columns set, cause"),
        (f"fit trial.csv {FLAGS} --recode other=a --recode other=b", "two meanings"),
        (f"fit trial.csv {FLAGS} --output trial.csv", "would overwrite the input"),
        (f"fit '~/trial.csv' {FLAGS} --output trial.csv", "would overwrite the input"),
        (f"fit trial.csv {FLAGS} --output '~/out.csv' --curves out.csv", "Two flags"),
        (f"fit trial.csv {FLAGS} --at age=70", "treated"),
        ("fit trial.csv --time years --cause status", "--formula"),
    ],
)
def test_bad_input_is_a_message_and_a_status(trial, run, line, message, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(Path.cwd()))
    before = Path("trial.csv").read_bytes()
    output = run(line, status=2)
    assert Path("trial.csv").read_bytes() == before
    assert not output.out
    assert output.err.startswith("crjax: error: ")
    assert message in output.err


@pytest.mark.parametrize(
    ("name", "place"),
    [("bad.csv", "line 7."), ("bad.xlsx", "row 7."), ("bad.dta", "row 4."), ("bad.parquet", "row 4.")],
)
def test_a_bad_cell_is_named_as_an_editor_shows_it(trial, run, name, place):
    trial.loc[3, "years"] = -1
    Path("bad.csv").write_text("My trial\n\n" + trial.to_csv(index=False))
    trial[:9].to_excel("bad.xlsx", index=False, startrow=2)
    trial.to_stata("bad.dta")
    trial.to_parquet("bad.parquet")
    assert f"'years' is negative in {place}" in run(f"fit {name} {FLAGS}", status=2).err


@pytest.mark.parametrize("last", ["a|b,b,", "a|b,b,half", "a|b,a,0.5"])
def test_a_bad_line_of_the_masking_file_is_named(trial, run, last):
    Path("masking.csv").write_text(f"set,cause,p_cause_given_set\n\na|b,a,0.5\n{last}\n")
    assert "line 4 of the masking file" in run(f"fit trial.csv {FLAGS} --masking masking.csv", status=2).err


@pytest.mark.long
@pytest.mark.skipif(not DATA.exists(), reason="the prostate and vaccine data are not part of the repository")
def test_public_data(run):
    flags = (
        "--time time --cause cause --event delta --formula 'z1 + z2' --missing-model 'z1 + A' --cause-model 'z1 + A'"
    )
    diagnostics = json.loads(run(f"fit '{DATA}/vaccine_simulated.csv' {flags} --json").out)["diagnostics"]
    assert (diagnostics["rows"], diagnostics["unknown"]) == (1200, 201)
    flags = "--time dtime --cause status --censored alive --unknown 'dead - unknown cause' --formula 'age + hx'"
    assert "501 rows" in run(f"fit '{DATA}/prostate.csv' {flags}").out


@pytest.mark.long
def test_demo_in_a_process_of_its_own(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "crjax", "demo"], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    lines = done.stdout.partition("The effect of treatment")[2].splitlines()[3:6]
    robust, margin, dropped = np.array([line.split() for line in lines])[:, [2, 4, 6]].astype(float).T
    assert (abs(robust) < 2 * margin).all()
    assert (abs(dropped) > 2 * margin).all()
    assert "crjax-demo.html" in done.stdout
    assert "doubly robust" in (tmp_path / "crjax-demo.html").read_text("utf-8")
    assert not done.stderr


def test_importing_changes_no_jax_setting():
    script = "import jax; before = dict(jax.config.values); import crjax.simulate, crjax.cli; "
    script += "assert all(jax.config.values[name] == value for name, value in before.items())"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.slow
def test_reproduce(run):
    assert "Table 1 (20 replicates)" in run("reproduce bordes-2010-1 --replicates 20").out
    assert "The tables are: lu-liang-1" in run("reproduce table-9", status=2).err


@pytest.mark.long_after_first
@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "key"),
    [("--model parametric --family exponential", "aic"), ("--model kernel --bandwidth treated=0.5,age=9", "bandwidth")],
)
def test_models_with_flags_of_their_own(trial, run, flags, key):
    document = json.loads(run(f"fit trial.csv {FLAGS} {flags} --at treated=1,age=70 --times 3 --json").out)
    options = {"family": "exponential"} if key == "aic" else {"bandwidth": {"treated": 0.5, "age": 9}}
    fit = getattr(crjax, document["model"])(trial, OUTCOME, "treated + age", **options)
    assert document["diagnostics"][key] == fit.diagnostics[key]
    assert_allclose(
        pd.DataFrame(document["curves"]).estimate, fit.predict("incidence", {"treated": 1, "age": 70}, [3]).estimate
    )


@pytest.mark.slow
@pytest.mark.skipif(not Path("/dev/stdout").exists(), reason="needs /dev/stdout")
def test_output_to_standard_output_is_added_to_a_log(trial):
    Path("log.txt").write_text("an earlier line\n")
    command = [sys.executable, "-m", "crjax", "fit", "trial.csv", *shlex.split(FLAGS), "--output", "/dev/stdout"]
    with Path("log.txt").open("a") as log:
        subprocess.run(command, stdout=log, check=True)
    earlier, header, *rest = Path("log.txt").read_text().splitlines()
    assert (earlier, header.split(",")[:3]) == ("an earlier line", ["cause", "term", "estimate"])
    assert any(line.startswith("Method") for line in rest)
