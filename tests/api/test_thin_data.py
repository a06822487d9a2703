"""Default errors and limits for small categories, and for curves at 0, at 1 or with nobody at risk."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import crjax
from crjax.core.floors import positive_part
from crjax.simulate.papers import thin_data
from crjax.simulate.papers.reproduction import Runner
from tests import cohorts

OUTCOME = crjax.Outcome("t", "c")
ALONE = pd.DataFrame({"t": np.arange(1, 101), "c": 1, "r": 1 * (np.arange(1, 101) == 20)})


def information_of_one(hazard_ratio):
    """That of a category whose one subject is the 20th of 100 to fail."""
    share = hazard_ratio / (hazard_ratio + np.arange(99, 79, -1))
    return share @ (1 - share)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("model", [crjax.cox, crjax.fine_gray])
def test_a_category_of_one_has_coxphs_interval(model):
    fit = model(ALONE, OUTCOME, "r")
    line = fit.summary().iloc[0]
    assert_allclose(line[["ratio", "ratio_lower", "ratio_upper", "p"]], [4.69, 0.628, 35.1, 0.132], rtol=2e-3)
    assert_allclose(line.se**-2, information_of_one(line.ratio), rtol=1e-7)
    assert_allclose(fit.test("r").p, line.p)
    assert fit.diagnostics["floored"] == [("1", "r")]
    assert "rest on few failures: r." in str(fit)


@pytest.mark.long_after_first
@pytest.mark.parametrize("model", [crjax.cox, crjax.cox_shared_effect, crjax.cox_shared_baseline, crjax.parametric])
def test_curves_carry_the_floor(model):
    """The log of a hazard that rests on one failure has an error of about 1."""
    fit = model(ALONE, OUTCOME, "r")
    rest, alone = fit.predict("cumulative_hazard", {"r": [0, 1]}, [40]).itertuples()
    assert alone.se / alone.estimate == pytest.approx(1, rel=0.05)
    assert rest.se / rest.estimate < 0.2
    ratio = fit.contrast("cumulative_hazard", {"r": 1}, {"r": 0}, [40], scale="ratio").iloc[0]
    assert_allclose(ratio.se / ratio.estimate, fit.summary().se.iloc[-1], rtol=0.01)


def test_the_floor_ignores_the_reference_the_scale_of_weights_and_other_terms():
    table = ALONE.assign(
        kind=np.where(ALONE.r, "a", np.tile(["b", "c"], 50)), x=np.arange(100) * 37 % 2 ^ np.arange(100) // 2 % 2
    )
    first, last = (
        crjax.cox(table.assign(w=w), OUTCOME, f"C(kind, contr.treatment('{base}')) + x", weights="w")
        for base, w in (("a", 1), ("c", 7))
    )
    assert_allclose(first.test("kind").p, last.test("kind").p, rtol=0.05)
    assert_allclose(first.summary().se.iloc[1], last.summary().se.iloc[0], rtol=0.01)
    assert 1 < last.summary().se.iloc[0] < 1.1
    assert last.diagnostics["floored"] == [last.summary().index[0]]
    robust = crjax.cox(table.assign(w=7), OUTCOME, "C(kind, contr.treatment('c')) + x", weights="w", variance="robust")
    assert_allclose(last.summary().se.iloc[1:], robust.summary().se.iloc[1:], rtol=1e-10)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["dr", "wmc", "t_optimal"])
@pytest.mark.parametrize("fails", [True, False])
def test_the_additive_floor_is_the_larger_of_two_variances(fails, method):
    table, at_risk = ALONE.assign(c=1 * (fails | (ALONE.r == 0))), np.arange(100, 80, -1)
    mean, failures = 1 / at_risk, table.c[:20].to_numpy()
    observed, expected = failures @ (table.r[:20] - mean) ** 2, failures @ (mean * (1 - mean))
    found = crjax.additive(table, OUTCOME, "r", method=method).summary().se.item()
    assert_allclose(found, max(observed, expected) ** 0.5 / (1 - mean).sum(), rtol=1e-7)


def test_a_small_p_from_one_failure_warns():
    with pytest.warns(crjax.CrjaxWarning, match="p-value is small for 'r' for the cause '1', but rests on"):
        crjax.cox(ALONE.assign(r=1 * (ALONE.t == 3)), OUTCOME, "r")


def test_the_positive_part_is_that_of_the_generalised_eigenvalues():
    from scipy.linalg import eigh

    random, units = np.random.default_rng(0), 10.0 ** np.arange(-3, 3)
    matrix, root = random.normal(size=(2, 6, 6)) * units
    matrix, metric = (matrix.T * units + matrix * units[:, None]), root.T @ root
    sizes, directions = eigh(matrix, metric)
    expected = metric @ directions * np.maximum(sizes, 0) @ directions.T @ metric
    assert_allclose(jax.jit(positive_part)(matrix, metric), expected, rtol=1e-7)


def test_survival_of_zero_has_the_binomials_limit():
    fit = crjax.nonparametric({"t": [1, 2, 3, 4, 5], "c": [1] * 5}, OUTCOME)
    assert_allclose(fit.predict("survival", times=[5, 9])[["lower", "upper"]], [[0, 1 - 0.025**0.2]] * 2)
    assert_allclose(fit.predict("incidence", times=[5], level=0.8)[["lower", "upper"]], [[0.1**0.2, 1]])


def test_one_last_subject_decides_no_limit():
    table = {"t": [1, 2, 3, *[5] * 96, 6], "c": [1, 1, 1, *[0] * 96, 2]}
    fit = crjax.nonparametric(table, OUTCOME)
    median = fit.quantile("survival", [0.5]).iloc[0]
    assert (median.estimate, median.lower, np.isnan(median.upper)) == (6, 5, True)
    first, last = fit.predict("incidence", times=[6]).itertuples()
    assert first.upper > 0.9 > 0.1 > last.lower
    hazard = fit.predict("cumulative_hazard", times=[6]).iloc[1]
    assert_allclose([hazard.lower, hazard.upper], stats.chi2.ppf([0.025, 0.975], [2, 4]) / 2, atol=0.15)


@pytest.mark.slow
def test_a_difference_near_zero_is_newcombes():
    table = {"t": [*range(1, 51), *[60] * 980], "c": [1] * 50 + [0] * 980, "g": ["a"] * 1000 + ["b"] * 30}
    fit = crjax.nonparametric(table, OUTCOME, by="g")
    for kind in ("incidence", "time_lost"):
        (a, b), found = fit.predict(kind, times=[50]).itertuples(), fit.contrast(kind, "b", "a", [50]).iloc[0]
        assert_allclose(found.lower, -a.upper)
        assert_allclose(found.upper, np.hypot(b.upper, a.estimate - a.lower) - a.estimate)
        assert found.lower < 0 < found.upper
    both = fit.contrast("incidence", "b", "a", [0.5]).iloc[0]
    assert_allclose([-both.lower, both.upper], stats.beta.ppf(0.975, 1, [1000, 30]), rtol=0.05)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("variance", ["auto", "robust"])
def test_no_limits_before_anyone_is_at_risk(variance):
    table = {"t": np.arange(45, 65), "c": [1, 0] * 10, "e": np.arange(35, 55)}
    fit = crjax.nonparametric(table, crjax.Outcome("t", "c", entry="e"), variance=variance)
    before, after = fit.predict("incidence", times=[20, 50])[["estimate", "se", "lower", "upper"]].to_numpy()
    assert_allclose(before, [0, np.nan, np.nan, np.nan])
    assert np.isfinite(after).all()
    assert fit.quantile("incidence", [0.2]).lower.item() >= 35


def test_a_stretch_with_nobody_at_risk_warns():
    table = {"t": [3, 4, 5, 13, 14, 15], "c": [1, 1, 0] * 2, "e": [0] * 3 + [10] * 3}
    with pytest.warns(crjax.CrjaxWarning, match="Nobody is at risk between the times 5 and 10"):
        crjax.nonparametric(table, crjax.Outcome("t", "c", entry="e"))


@pytest.mark.slow
def test_a_working_models_category_of_one():
    table = cohorts.frame(cohorts.simple(m=2))
    table["r"] = 1 * (table.index == table.index[table.c == "1"][0])
    with pytest.warns(crjax.CrjaxWarning, match="separated"):
        fit = crjax.nonparametric(table, cohorts.OUTCOME, method="impute", cause_model="r")
    assert fit.working_models().p["cause_model", "2 vs 1", "r"] > 0.5


@pytest.mark.long
@pytest.mark.parametrize("fit", [("category", "cox", "impute"), ("arms", "nonparametric", "impute")], ids=str)
def test_the_rule_holds_on_a_grid_that_it_was_not_tuned_on(fit):
    cells = [cell for cell in thin_data.scenario_cells(Runner(1000, False), *fit) if cell.row[-1] != "test"]
    frame = pd.DataFrame(cells).set_index(["row", "measure"])
    assert len(frame) > 15
    assert frame[thin_data.misses(frame)].empty
