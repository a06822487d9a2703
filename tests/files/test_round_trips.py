"""A table gives the same fit from memory and through every file format that can hold it."""

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crjax
from crjax.files.reading import read_table
from crjax.tables import Outcome, prepare

CAUSES = ["alive", "relapse", "death", "lost", "death|relapse"]
CODING = {"cause": "cause", "censored": "alive", "unknown": "lost"}


def random_table(seed, size=40):
    rng = np.random.default_rng(seed)
    start = pd.Timestamp("1955-01-01") + pd.to_timedelta(rng.integers(0, 25_000, size), "D")
    table = pd.DataFrame(
        {
            "time": rng.integers(1, 60, size) / rng.choice([10, 100, 4]),
            "cause": rng.permutation(np.resize(CAUSES, size)),
            "age": rng.normal(60, 10, size).round(rng.integers(0, 4)),
            "arm": rng.permutation(np.resize(rng.choice(["b", "a", "None", "low dose", "3a"], 3, replace=False), size)),
            "site": rng.permutation(np.resize([2, 10], size)),
            "start": start.date,
            "stop": (start + pd.to_timedelta(rng.integers(1, 4000, size), "D")).date,
        }
    )
    table.loc[rng.integers(size), "age"] = np.nan
    table.loc[rng.integers(size), "arm"] = None
    return table


def arms_of(table):
    """The arms in the order that plain text is sorted into, so that declaring them as categories changes nothing."""
    return sorted(table["arm"].dropna().unique(), key=str.casefold)


def stata_floats(table, path):
    types = {"time": "float32", "age": "float32", "arm": pd.CategoricalDtype(arms_of(table)), "cause": "category"}
    dates = dict.fromkeys(["start", "stop"], "td")
    table.astype(types | dict.fromkeys(dates, "datetime64[s]")).to_stata(path, convert_dates=dates)


def spss_codes(table, path):
    labels = arms_of(table)
    coded = table.assign(arm=[labels.index(arm) if arm in labels else 99 for arm in table["arm"]])
    options = {"missing_ranges": {"arm": [99]}, "variable_format": {"start": "EDATE10", "stop": "WKYR10"}}
    pyreadstat.write_sav(coded, path, variable_value_labels={"arm": dict(enumerate(labels))}, compress=True, **options)


WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "csv.gz": lambda table, path: table.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "parquet": lambda table, path: table.astype({"time": "float32"}).to_parquet(path),
    "polars.parquet": lambda table, path: pl.from_pandas(table).cast({"arm": pl.Categorical}).write_parquet(path),
    "dta": pyreadstat.write_dta,
    "float.dta": stata_floats,
    "sav": pyreadstat.write_sav,
    "zsav": spss_codes,
    "xpt": lambda table, path: pyreadstat.write_xport(table, path, variable_format={"stop": "WORDDATE18."}),
}


def through(suffix, table, folder):
    """The table after it has been written to a file of this kind, and read back."""
    WRITERS[suffix](table, str(folder / f"trial.{suffix}"))
    return read_table(folder / f"trial.{suffix}")


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("seed", range(8))
def test_random_tables_give_the_same_arrays(tmp_path, seed):
    table = random_table(seed)
    if seed % 2:
        outcome, until = Outcome("stop", origin="start", unit="years", **CODING), None
    else:
        outcome, until = Outcome("time", **CODING), float(np.sort(table["time"])[30])
    expected = prepare(table, outcome, "age + arm", strata="site", until=until)
    for suffix in WRITERS:
        found = prepare(through(suffix, table, tmp_path), outcome, "age + arm", strata="site", until=until)
        for name in ("terms", "causes", "strata_labels", "dropped", "time", "candidates", "covariates", "strata"):
            assert_array_equal(getattr(found, name), getattr(expected, name), f"{name} in {suffix}")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_fit_is_the_same(tmp_path):
    table = random_table(0, size=300).replace("death|relapse", "death")
    sources = [table, *(through(suffix, table, tmp_path) for suffix in WRITERS)]
    expected, *found = (crjax.additive(source, Outcome("time", **CODING), "age + arm").summary() for source in sources)
    for summary in found:
        assert_allclose(summary, expected, rtol=1e-12)
