"""Intervals and tests keep their level when labels are wrong, by seeded simulation."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

import crjax
from crjax.simulate import papers

pytestmark = pytest.mark.long

CHANCES = np.array([[0.85, 0.15], [0.1, 0.9]])


def margin(rate, replicates):
    """Three and a half Monte Carlo errors, as several figures are judged at once."""
    return 3.5 * np.sqrt(rate * (1 - rate) / replicates)


def test_the_reproduction_of_wrong_labels():
    table = papers.reproduce("wrong-labels", replicates=400, progress=False).table
    for labels in ("known", "estimated", "verified"):
        own = table.xs(labels, level="labels")
        bias, cover = own.xs("largest bias", level="measure"), own.ours.drop("largest bias", level="measure")
        assert (bias.ours.abs() < 3.5 * bias.mcse).all()
        assert ((cover / 100 - 0.95).abs() < margin(0.95, 400)).all()
    assert (table.ours.xs(("ignored", "least cover %"), level=("labels", "measure")) < 50).all()


def test_the_reproduction_of_learners():
    least = papers.reproduce("learners", replicates=200, progress=False).table.ours.xs("least cover %", level="measure")
    assert least["logistic"] < 50
    assert least["boosted trees"] / 100 > 0.95 - margin(0.95, 200)


def trial(random, small, large):
    """The arm has no effect on the first cause, and triples the second's hazard, so mistakes make it seem to."""
    arm = np.repeat([1, 0], [small, large])
    first, second, censoring = random.exponential(2, (3, len(arm))) / np.array([1 + 0 * arm, 1 + 2 * arm, 1 + 0 * arm])
    time, true = np.minimum(np.minimum(first, second), censoring), 1 + (second < first)
    label = np.where(random.random(len(arm)) < CHANCES[true - 1, 0], 1, 2)
    label = np.where(random.random(len(arm)) < 0.15 + 0.1 * arm, -1, label) * (time < censoring)
    checked = (label != 0) & (random.random(len(arm)) < 0.5)
    return pd.DataFrame({"t": time, "c": label, "arm": arm, "v": np.where(checked, true, np.nan)})


def options(labels, random):
    outcome = partial(crjax.Outcome, "t", "c", unknown=-1)
    if labels == "verified":
        return {"outcome": outcome(verified="v")}
    if labels == "known":
        return {"outcome": outcome(), "misclassification": crjax.Misclassification.known(CHANCES)}
    return {
        "outcome": outcome(),
        "misclassification": crjax.Misclassification.from_counts(random.multinomial(60, CHANCES)),
    }


@pytest.mark.parametrize("labels", ["known", "estimated", "verified"])
@pytest.mark.parametrize("sizes", [(40, 260), (120, 480)])
def test_a_true_null_with_unequal_arms(labels, sizes):
    random, found, replicates = np.random.default_rng(0), [], 600
    incidence = (1 - np.exp(-1)) / 2  # of the first cause by time 1, in the larger arm
    for _ in range(replicates):
        with warnings.catch_warnings(action="ignore", category=crjax.CrjaxWarning):
            fit = crjax.cox(trial(random, *sizes), formula="arm", **options(labels, random))
            curve = fit.predict("incidence", {"arm": 0}, [1]).iloc[0]
            log_rank = fit.test_groups(by="arm", test="log_rank").p["1"]
        found.append([fit.summary().p["1", "arm"] < 0.05, log_rank < 0.05, not curve.lower <= incidence <= curve.upper])
    rates = np.mean(found, axis=0)
    print(labels, sizes, rates)
    assert (rates < 0.05 + margin(0.05, replicates)).all()
    assert (rates[1:] > 0.05 - margin(0.05, replicates)).all()
