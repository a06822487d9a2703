"""From awkward tables and files all the way to results."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from sksurv.datasets import load_flchain

import crjax
from crjax.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::crjax.CrjaxWarning")


def is_finite(frame):
    return np.isfinite(frame[["estimate", "se", "lower", "upper"]].to_numpy()).all()


@pytest.mark.long
def test_flchain_with_all_its_rare_causes():
    table, survival = load_flchain()
    table = table.assign(futime=survival["futime"], death=survival["death"])
    outcome = crjax.Outcome("futime", "chapter", event="death", unknown="Ill Defined")
    fit = crjax.additive(table, outcome, "age + sex + kappa + lambda", method="dr")
    summary = fit.summary()
    assert summary.shape[0] == 15 * 4
    assert np.isfinite(summary.to_numpy()).all()
    assert summary.loc[("Circulatory", "age"), "lower"] > 0
    assert is_finite(fit.predict("incidence", times=[2000]))


def awkward_table(rng):
    """A valid table with three causes and two covariates, so that all have one compiled shape."""
    n = rng.choice([4, 6, 12, 30])
    time = rng.choice([rng.exponential(size=n), rng.integers(0, 3, n), rng.lognormal(0, 6, n), np.ones(n)])
    covariates = [rng.normal(size=n), rng.random(n) < 0.2, rng.standard_cauchy(n), np.arange(n) == 0, time]
    x, y = rng.choice(covariates, size=2, replace=False)
    return pd.DataFrame(
        {
            "t": time * 10.0 ** rng.integers(-6, 7),
            "c": rng.choice([0, 1, 2, 3, None], size=n, p=rng.dirichlet(np.ones(5))),
            "x": x * 10.0 ** rng.integers(-6, 7),
            "y": y + rng.choice([0, 1e6]),
            "w": rng.choice([np.ones(n), rng.lognormal(0, 3, n), rng.integers(0, 3, n)]),
        }
    )


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("model", "method", "result"),
    [
        ("additive", "dr", "summary"),
        ("additive", "ipw", "summary"),
        ("additive", "dr", "incidence"),
        ("cox", "wmc", "summary"),
        ("cox", "wmc", "incidence"),
    ],
)
def test_any_valid_table_gives_finite_results_or_says_why_not(model, method, result):
    rng, finite = np.random.default_rng(0), 0
    outcome = crjax.Outcome("t", "c", blank="unknown", causes=[1, 2, 3])
    for case in range(100):
        table = awkward_table(rng)
        times = table.loc[table["w"] > 0, "t"].quantile([0, 0.5, 1])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", crjax.CrjaxWarning)
            try:
                fit = getattr(crjax, model)(table, outcome, "x + y", method=method, weights="w")
                frame = fit.summary() if result == "summary" else fit.predict(result, times=times)
            except (crjax.DataError, crjax.FitError):
                continue
        explained = any(re.search("runs to infinity|cannot be estimated", str(note.message)) for note in caught)
        assert is_finite(frame) or explained, f"case {case}:\n{frame}"
        finite += is_finite(frame)
    assert finite


@pytest.mark.long
def test_json_is_the_same_for_every_form_of_file(tmp_path, capsys):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {
            "time": rng.exponential(size=60).round(9),
            "status": rng.choice(["alive", "décès", "relapse", "not stated"], 60),
            "age": rng.normal(60, 9, 60).round(2),
            "arm": rng.choice(["drug", "placebo"], 60),
        }
    )
    writers = {
        "clean.csv": lambda path: table.to_csv(path, index=False),
        "german.txt": lambda path: table.to_csv(path, sep=";", decimal=",", encoding="cp1252"),
        "wide.tsv": lambda path: table.to_csv(path, sep="\t", encoding="utf-16"),
        "book.xlsx": lambda path: table.to_excel(path, startrow=2),
        "columns.parquet": table.to_parquet,
        "stata.dta": lambda path: table.astype({"status": "category"}).to_stata(path, version=118),
    }
    options = ["--time", "time", "--cause", "status", "--censored", "alive", "--unknown", "not stated"]
    printed = set()
    for name, write in writers.items():
        write(tmp_path / name)
        assert not main(["fit", str(tmp_path / name), *options, "--formula", "age + arm", "--json"])
        printed.add(capsys.readouterr().out)
    (only,) = printed
    assert "arm[T.placebo]" in only
