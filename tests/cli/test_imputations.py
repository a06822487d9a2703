"""Blank covariates on the command line, against the same calls in Python."""

import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from tests.cli.conftest import FLAGS, OUTCOME


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::crjax.CrjaxWarning")
def test_imputations(trial, run, tmp_path):
    trial.assign(age=trial.age.mask(trial.index % 5 == 0)).to_csv("trial.csv", index=False)
    assert "--imputations 20" in " ".join(run(f"fit trial.csv {FLAGS}").out.split())
    flags = "--imputations 4 --auxiliary advanced --seed 2 --compare treated --times 3 --test age --working-models"
    output = run(f"fit trial.csv {FLAGS} {flags} --plot imputations=blanks.png --json")
    found = json.loads(output.out)
    fit = crjax.additive(
        pd.read_csv("trial.csv"), OUTCOME, "treated + age", imputations=4, auxiliary="advanced", seed=2
    )
    columns = ["estimate", "se", "fmi", "mcse"]
    assert_allclose(pd.DataFrame(found["coefficients"])[columns], fit.summary()[columns], rtol=1e-8)
    assert found["term_tests"][0]["p"] == pytest.approx(fit.test("age").p)
    assert found["diagnostics"]["blanks"] == {"age": 120}
    assert "cannot be pooled" in output.err
    assert (tmp_path / "blanks.png").stat().st_size > 1000


def test_auxiliary_columns_need_imputations(trial, run):
    assert "imputations" in run(f"fit trial.csv {FLAGS} --auxiliary advanced", status=2).err
