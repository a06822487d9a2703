"""The walkthroughs run in a real kernel, show the output that they are committed with, and say true things of it."""

import os
import re
from copy import deepcopy
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
NUMBER = re.compile(r"-?\d[\d,]*(?:\.(\d+))?(e[-+]\d+)?")

CLAIMS = {
    "1-trial": """
ours, theirs = (one.summary().xs("arm[T.treatment]", level="term") for one in (fit, dropped))
assert ours.upper["cancer"] < 0 < ours.lower["cardiovascular"] and ours.p["other"] > 0.05
assert theirs.estimate["cancer"] < ours.estimate["cancer"] and theirs.p["cardiovascular"] > 0.05 > theirs.p["other"]
whole, imputed, fewer = (one.summary().xs("arm[T.treatment]", level="term") for one in fits.values())
assert (abs(imputed.estimate - whole.estimate) < whole.se / 2).all()
assert (fewer.estimate < whole.estimate - whole.se).all()
""",
    "2-device": """
b10 = fit.quantile("net_survival", [0.9], {"site": "cool"})
truth = [200_000 * (-np.log(0.9)) ** (1 / 0.7), 20_000 * np.exp(-1.281552), 24_000 * (-np.log(0.9)) ** (1 / 3)]
assert np.round(truth).tolist() == [8033, 5552, 11335] and (abs(b10.estimate - truth) < 3 * b10.se).all()
""",
    "3-new-method": """
summary = grid.summary()
own = summary.xs("by cell", level="estimator")
assert (abs(own.bias) < 0.015).all() and (abs(own.coverage - 0.95) < 3 * (0.95 * 0.05 / 1000) ** 0.5).all()
assert (summary.xs((4500, "dr"), level=["n", "estimator"]).coverage < 0.7).all()
assert np.allclose(np.sqrt((influence**2).sum(axis=0)), estimate.se.ravel())
assert (fits["Complete cases"].summary().upper < 0).all()
""",
    "4-likelihoods": """
assert estimate.ok and np.isfinite(path).all() and (abs(path[-1]) < 0.02).all()
assert abs((cohort.cause == "unknown").sum() / (cohort.cause != "alive").sum() - 1 / 3) < 0.03
assert errors["Shared out"] < errors["Dropped"] / 2 and (risks["Dropped"] < truth)[along > 0].all()
of_a = overall[overall.cause == "a"].set_index(["model", "measure"])
assert of_a.upper["Dropped - Shared out", "skill"] < 0 and 1.2 < of_a.estimate["Dropped", "observed_expected"] < 1.3
assert np.allclose(limits.iloc[:, :2], limits.iloc[:, 2:], atol=0.15)
""",
}


def shown(cell):
    """A cell's text, with a mark for each figure."""
    data = [output.get("data") or {"text/plain": output.text} for output in cell.get("outputs", [])]
    return "\n".join("(figure)" if "image/png" in one else one["text/plain"] for one in data)


def assert_same(fresh, stored):
    """Another version of JAX may round the last digit the other way."""
    assert NUMBER.sub("#", fresh).split() == NUMBER.sub("#", stored).split()
    for new, old in zip(NUMBER.finditer(fresh), NUMBER.finditer(stored), strict=True):
        last_digit = float(f"1{old[2] or ''}") / 10 ** len(old[1] or "")
        assert float(new[0].replace(",", "")) == pytest.approx(float(old[0].replace(",", "")), abs=1.1 * last_digit)


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_walkthrough(path, tmp_path):
    stored = nbformat.read(path, 4)
    fresh = deepcopy(stored)
    fresh.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    as_a_user = {name: value for name, value in os.environ.items() if name not in ("XLA_FLAGS", "MPLBACKEND")}
    as_a_user["TQDM_DISABLE"] = "1"  # a progress bar shows times
    NotebookClient(fresh, timeout=1200, resources={"metadata": {"path": tmp_path}}).execute(env=as_a_user)
    assert "(figure)" in "".join(map(shown, stored.cells))
    for new, old in zip(fresh.cells, stored.cells, strict=False):
        assert_same(shown(new), shown(old))
