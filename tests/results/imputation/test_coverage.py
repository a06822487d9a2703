"""Pooled intervals and tests keep their level when blanks depend on the outcome, by seeded simulation."""

import warnings

import numpy as np
import pytest

import crjax
from crjax.simulate import papers
from tests.incomplete import EFFECTS, OUTCOME, whole, with_blanks
from tests.results.test_wrong_label_coverage import margin

pytestmark = pytest.mark.long


@pytest.mark.parametrize("name", ["blanks", "blanks-other-models"])
def test_the_reproductions(name):
    table = papers.reproduce(name, replicates=100, progress=False).table
    bias, least = (table.xs(measure, level="measure") for measure in ("largest bias", "least cover %"))
    imputed = bias.xs("imputed", level="blanks")
    assert (imputed.ours.abs() < 0.05 + 2 * imputed.mcse).all()
    assert (least.ours.xs("imputed", level="blanks") / 100 > 0.95 - margin(0.95, 100)).all()
    assert (least.ours.xs("dropped", level="blanks") < 70).all()


def mistakes_in_one_trial(seed):
    """Whether each test rejects, and each interval misses. The arm has no effect, and is blank in a fifth."""
    random, times = np.random.default_rng([seed, 2]), np.linspace(0.3, 2, 18)
    table = with_blanks(whole(500, seed), seed).assign(arm=random.choice([*"pqr"], 500, p=[0.7, 0.2, 0.1]))
    table["arm"] = table.arm.mask(random.random(500) < 0.1 + 0.4 * (table.c == "1"))
    fit = crjax.cox(table, OUTCOME, "x * b + z + arm", imputations=10, seed=seed)

    hazards = 0.3 * np.exp(EFFECTS @ [0.5, 1, 0, 0.5])
    incidence = hazards[0] / hazards.sum() * -np.expm1(-hazards.sum() * times)
    curve = fit.predict("incidence", {"x": 0.5, "b": 1, "z": 0, "arm": "q"}, times, band=True, band_range=(0.3, 2))
    curve = curve[curve.cause == "1"]
    difference = fit.contrast("incidence", crjax.Marginal({"arm": "r"}), crjax.Marginal({"arm": "p"}), [1]).iloc[0]
    return {
        "coefficient": fit.summary().p["1", "arm[T.r]"] < 0.05,
        "joint": fit.test("arm").p < 0.05,
        "log-rank": fit.test_groups(by="arm", test="log_rank").p["1"] < 0.05,
        "trend": fit.test_time_trend().p["1", "x"] < 0.05,
        "incidence": not curve.lower.iloc[7] <= incidence[7] <= curve.upper.iloc[7],
        "band": not ((curve.band_lower <= incidence) & (incidence <= curve.band_upper)).all(),
        "marginal difference": not difference.lower <= 0 <= difference.upper,
    }


def test_a_true_null_with_unequal_arms():
    with warnings.catch_warnings(action="ignore", category=crjax.CrjaxWarning):
        found = [mistakes_in_one_trial(seed) for seed in range(400)]
    rates = {name: float(np.mean([one[name] for one in found])) for name in found[0]}
    print(rates)
    assert max(rates.values()) < 0.05 + margin(0.05, len(found))
    assert min(rates[name] for name in ("coefficient", "joint", "incidence")) > 0.05 - margin(0.05, len(found))
