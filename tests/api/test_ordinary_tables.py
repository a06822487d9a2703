"""Small tables whose right results are known, from start to finish."""

import numpy as np
import pandas as pd
import pytest

import crjax
from crjax import CrjaxWarning, Outcome

OUTCOME = Outcome("t", "c")


def test_a_median_split_predicts_with_the_fitted_median():
    table = {"t": [5, 1, 2, 6, 3, 7, 4, 8], "c": [1, 1, 1, 0, 1, 1, 1, 0], "age": [40, 70, 75, 80, 50, 45, 72, 42]}
    found = crjax.cox(table, OUTCOME, "I(age > age.median())").predict("cumulative_hazard", {"age": 80}, [4])
    assert found.estimate.item() == pytest.approx(0.985746428)  # survfit(coxph(...)) in R


@pytest.mark.slow
def test_an_interaction_with_the_strata():
    table = {"t": [*range(1, 7)] * 2, "c": [1, 1, 1, 1, 1, 0] * 2, "arm": [*"ababbabaabab"], "site": [*"xxxxxxyyyyyy"]}
    fit = crjax.cox(table, OUTCOME, "arm * site", strata="site")
    expected = {"arm[T.b]": 0.1949501766, "arm[T.b]:site[T.y]": -0.6679766610}  # coxph in R
    assert fit.summary().estimate["1"].to_dict() == pytest.approx(expected)
    assert "Left out, as the strata absorb them: site[T.y]." in str(fit)


def test_genotypes_are_three_groups():
    table = {"t": range(1, 7), "c": [1, 1, 1, 0, 1, 0], "g": pd.Categorical(["AA", "AA", "Aa", "Aa", "aa", "aa"])}
    with pytest.warns(CrjaxWarning, match="kept apart"):
        found = crjax.nonparametric(table, OUTCOME, by="g").predict("survival", times=[3])
    assert dict(zip(found.row, found.estimate, strict=True)) == {"AA": 0, "Aa": 0.5, "aa": 1}


@pytest.mark.filterwarnings("ignore::crjax.CrjaxWarning")
def test_incidences_never_add_up_past_one():
    table = {"t": [1, 2, 2, 2, 3, 3, 3, 3, 4, 4], "c": [2, 1, 1, 2, 1, 9, 9, 1, 2, 9]}
    fit = crjax.nonparametric(table, Outcome("t", "c", censored=(), unknown=9))
    raw, shown = (fit.predict("incidence", monotone=flag).estimate.to_numpy().reshape(2, 4) for flag in (False, True))
    peaks = np.maximum.accumulate(raw.clip(0), axis=1)
    assert peaks[:, 3].sum() == pytest.approx(1.072, abs=5e-4)
    np.testing.assert_array_equal(shown[:, :3], peaks[:, :3])
    rise = peaks[:, 3] - peaks[:, 2]
    np.testing.assert_allclose(shown[:, 3], peaks[:, 2] + rise / rise.sum() * (1 - peaks[:, 2].sum()), rtol=1e-14)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::crjax.CrjaxWarning")
@pytest.mark.parametrize("monotone", [True, "isotonic"])
def test_drifting_incidences_stop_at_a_total_of_one(monotone):
    times, stopped = np.linspace(0, 3, 96), 0
    for seed in range(30):
        random = np.random.default_rng(seed)
        table = {"t": [*random.uniform(0, 3, 19), 3], "c": random.permutation([1, 2, 3, 9] * 5), "z": random.random(20)}
        fit = crjax.additive(table, Outcome("t", "c", censored=(), unknown=9), "z")
        shown = fit.predict("incidence", {"z": 1.5}, times, monotone=monotone).estimate.to_numpy().reshape(3, -1)
        assert (np.diff(shown) >= -1e-15).all()
        assert (shown.sum(axis=0) <= 1 + 1e-14).all()
        stopped += shown[:, -2].sum() > 1 - 1e-14
    assert stopped > 10


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("model", ["nonparametric", "additive", "cox"])
def test_a_failure_on_an_empty_first_interval_is_one_at_time_zero(model):
    whole = pd.DataFrame({"t": [0, 0, 2, 3, 4, 5], "c": [1, 0, 1, 0, 1, 1], "z": [1, 0, 0, 1, 1, 0]}).assign(
        id=range(6)
    )
    split = pd.concat([whole.assign(e=[0, 0, 0, 0, 1, 3]), whole[4:].assign(e=0, t=[1, 3], c=0)])
    formula, newdata = (None, None) if model == "nonparametric" else ("z", {"z": 1})
    plain = getattr(crjax, model)(whole, OUTCOME, formula)
    pieces = getattr(crjax, model)(split, Outcome("t", "c", entry="e"), formula, subject="id")
    pd.testing.assert_frame_equal(pieces.summary(), plain.summary(), rtol=1e-10)
    pd.testing.assert_frame_equal(
        *(fit.predict("incidence", newdata, [0, 2, 4]) for fit in (pieces, plain)), rtol=1e-10
    )
    with pytest.raises(crjax.DataError, match="overlap"):
        crjax.cox(split.assign(id=[0, 2, 2, 3, 4, 5, 4, 5]), Outcome("t", "c", entry="e"), "z", subject="id")


def test_which_errors_are_model_based(trial, outcome):
    fit = crjax.additive(trial, outcome, "treated + age", method="wmc", variance="model")
    assert "model-based for coefficients, and robust (sandwich) for curves" in str(fit)
    assert (fit.diagnostics["variance"], fit.diagnostics["curve_variance"]) == ("model", "robust")


def test_a_mistyped_keyword_names_the_function(fit):
    with pytest.raises(TypeError, match=r"contrast\(\) got an unexpected keyword argument 'typo'"):
        fit.contrast("incidence", {"treated": 1, "age": 70}, {"treated": 0, "age": 70}, typo=1)


@pytest.mark.long
def test_matched_pairs():
    """In pairs, the hazard ratio is the ratio of the counts in which each member fails first."""
    pairs, random = 20_000, np.random.default_rng(0)
    exposed, frailty = np.tile([0, 1], pairs), np.repeat(random.exponential(size=pairs), 2)
    time, cause = random.exponential(1 / (frailty * (1 + exposed))), random.integers(1, 3, 2 * pairs)
    table = pd.DataFrame({"t": time, "c": cause, "exposed": exposed, "set": [f"s{i // 2}" for i in range(2 * pairs)]})
    outcome = Outcome("t", "c", censored=())
    first = table.loc[table.groupby("set")["t"].idxmin()].groupby("c")["exposed"].mean()
    fit = crjax.cox(table, outcome, "exposed", strata="set")
    np.testing.assert_allclose(fit.summary().ratio, first / (1 - first), rtol=1e-9)
    firsts = table.loc[table.groupby("set")["t"].idxmin(), "c"].value_counts().sort_index()
    np.testing.assert_allclose(fit.summary().se, (firsts * first * (1 - first)) ** -0.5, rtol=1e-9)
    assert "with each stratum as a cluster" in str(fit)
    with pytest.warns(CrjaxWarning, match="2 subjects on average.*cluster="):
        by_rows = crjax.cox(table, outcome, "exposed", strata="set", variance="robust")
    assert (by_rows.summary().se < 0.75 * fit.summary().se).all()
    with pytest.warns(CrjaxWarning, match="first 12 of 20,000 strata"):
        assert len(fit.predict("survival", times=[0.1])) == 12

    table.loc[random.random(2 * pairs) < 0.3, "c"] = 9
    with pytest.warns(CrjaxWarning, match="20,000 strata, over 100, the default working models leave the strata out"):
        fit = crjax.cox(table, Outcome("t", "c", censored=(), unknown=9), "exposed", strata="set")
    summary = fit.summary()
    assert (np.abs(summary.estimate - np.log(2)) < 3 * summary.se).all()
