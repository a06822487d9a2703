"""The table level: labels, keywords and the members of a `Fit`."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2, norm

import crjax
from crjax.runtime.padding import padded_size
from tests import cohorts, reference

CAUSES = ["cancer", "cardiovascular", "other"]
WHO = {"treated": 1, "age": 70}


def arrays(table, columns=("treated", "age")):
    cause = np.column_stack([table.status.isin([cause, "unknown"]) for cause in CAUSES])
    return {"time": table.years.to_numpy(), "cause": cause, "covariates": table[list(columns)].to_numpy(float)}


def test_summary(fit, trial):
    summary, data = fit.summary(level=0.9), arrays(trial)
    assert summary.index.tolist() == [(cause, term) for cause in CAUSES for term in ("treated", "age")]
    assert summary.index.names == ["cause", "term"]
    assert_allclose(summary.estimate, reference.additive(data, *reference.attribution(data, "dr")).ravel(), rtol=1e-8)
    assert_allclose(summary.upper - summary.estimate, norm.ppf(0.95) * summary.se)
    assert_allclose(summary.p, 2 * norm.sf(np.abs(summary.estimate / summary.se)))
    assert_allclose(fit.influence.T @ fit.influence, fit.covariance, rtol=1e-10)
    assert fit.influence.index.equals(trial.index)


def test_tables_run_in_float64_whatever_the_callers_setting(fit, trial, outcome):
    with jax.enable_x64(False):
        again = crjax.additive(trial, outcome, ["treated", "age"], variance="robust")
        pd.testing.assert_frame_equal(again.summary(), fit.summary(), check_exact=True)
        pd.testing.assert_frame_equal(
            again.predict("incidence", WHO, 3), fit.predict("incidence", WHO, 3), check_exact=True
        )


@pytest.mark.slow
def test_every_keyword_reaches_the_estimator():
    data = cohorts.rich()
    table = pd.DataFrame({name: column for name, column in data.items() if column.ndim == 1})
    table[["x", "z"]] = data["covariates"]
    table["c"] = np.where(data["cause"].all(axis=1), -1, data["cause"] @ [1, 2, 3])
    table["extra"] = np.where(table.c != 0, np.cos(np.arange(175)), np.nan)
    fit = crjax.additive(
        table,
        crjax.Outcome("time", "c", entry="entry", unknown=-1),
        "x + z",
        method="ipw",
        missing_model="time + extra",
        until=1.5,
        variance="robust",
        **{name: name for name in ("weights", "subject", "cluster", "strata")},
    )
    kept = data["entry"] < 1.5
    data = cohorts.take(
        data | {"time": np.minimum(data["time"], 1.5), "cause": data["cause"] & (data["time"] <= 1.5)[:, None]}, kept
    )
    working = {"covariates": np.nan_to_num(table.extra[kept].to_numpy()), "strata": np.zeros(kept.sum())}

    def literal(data):
        return reference.additive(data, *reference.attribution(data | working, "ipw")).ravel()

    assert_allclose(fit.summary().estimate, literal(data), rtol=1e-8)
    assert_allclose(fit.summary().se, reference.robust_se(literal, data), rtol=1e-6)
    assert fit.predict("survival", times=[0.5]).row.tolist() == [3, 7]


def test_predict_and_contrast(fit, trial):
    profiles = pd.DataFrame({"treated": [0, 1], "age": 70}, index=["control", "treated"])
    frame = fit.predict("incidence", profiles, [5, 1, 99], monotone=False)
    assert frame.row.tolist() == ["control"] * 9 + ["treated"] * 9
    assert frame.cause[:9].tolist() == np.repeat(CAUSES, 3).tolist()
    assert frame[frame.time == 99].iloc[:, 3:].isna().all(axis=None)
    data = arrays(trial)
    J, r = reference.attribution(data, "dr")
    steps = reference.increments(
        data, J, r, reference.additive(data, J, r), lambda _: [1, 70], [5, 1], 0, proportional=False
    )
    assert_allclose(
        frame[9:].dropna().estimate, reference.curves(steps, [5, 1], product=True)["incidence"].T.ravel(), rtol=1e-8
    )

    # On the hazard scale, the contrast of one term is its coefficient times the time.
    difference = fit.contrast("cumulative_hazard", WHO, WHO | {"treated": 0}, [2], monotone=False, band=True)
    effect = fit.summary().xs("treated", level="term")
    assert_allclose(
        difference[["estimate", "se", "lower", "upper"]], 2 * effect[["estimate", "se", "lower", "upper"]], rtol=1e-8
    )
    assert_allclose(difference.band_upper - difference.estimate, 1.96 * difference.se, rtol=0.1)


def test_a_path_and_a_transform_carry_over(fit, trial, outcome):
    centred = crjax.additive(
        trial.assign(arm=trial.treated.map({0: "a", 1: "b"})), outcome, "arm + scale(age)", variance="robust"
    )
    assert_allclose(
        centred.predict("incidence", {"arm": "b", "age": 70}, [3]).iloc[:, 2:],
        fit.predict("incidence", WHO, [3]).iloc[:, 2:],
    )
    path = crjax.CovariatePath(pd.DataFrame({"from": [0, 2], "treated": [0, 1], "age": 70}), start="from")
    along, never = (fit.predict("cumulative_hazard", who, [3], monotone=False) for who in (path, WHO | {"treated": 0}))
    assert_allclose(along.estimate - never.estimate, fit.summary().estimate.xs("treated", level="term"), rtol=1e-9)


def test_wald_tests(fit):
    summary, covariance = fit.summary(), fit.covariance.to_numpy()
    assert fit.test("age", causes="Cancer").p == pytest.approx(summary.p["cancer", "age"])
    b, V = summary.estimate.to_numpy()[::2], covariance[::2, ::2]
    statistic = b @ np.linalg.solve(V, b)
    assert fit.test("treated").tolist() == pytest.approx([statistic, 3, chi2.sf(statistic, 3)])
    equal = fit.test(["treated"], causes=["cancer", "other"], equal=True)
    assert equal.statistic == pytest.approx((b[0] - b[2]) ** 2 / (V[0, 0] + V[2, 2] - 2 * V[0, 2]))
    assert fit.test(["treated", "age"], equal=True).df == 4


@pytest.mark.long_after_first
@pytest.mark.parametrize("model", ["additive", "cox", "cox_shared_effect", "cox_shared_baseline"])
def test_residuals(model, trial, outcome):
    fit = getattr(crjax, model)(trial, outcome, "treated + age")
    martingale, cox_snell = fit.residuals("martingale"), fit.residuals("cox_snell")
    assert martingale.columns.tolist() == CAUSES
    assert_allclose((martingale + cox_snell).sum(axis=1), trial.status != "alive", atol=1e-10)
    assert_allclose(martingale.sum(), 0, atol=1e-8)
    scores = trial[["treated", "age"]].T @ martingale  # the estimating equations
    assert_allclose(scores.sum(axis=1) if model == "cox_shared_effect" else scores, 0, atol=1e-7)
    own = fit.predict("cumulative_hazard", trial[5:6], trial.years[5], monotone=False)
    assert_allclose(cox_snell.loc[5], own.estimate, rtol=1e-9)
    if model != "additive":
        assert_allclose(np.log(fit.summary()[["ratio", "ratio_lower"]]), fit.summary()[["estimate", "lower"]])


def test_t_optimal_has_residuals(trial, outcome):
    fit = crjax.additive(trial, outcome, "treated + age", method="t_optimal")
    scaled_up = trial.status.value_counts()[CAUSES] / trial.status.isin(CAUSES).sum() * (trial.status != "alive").sum()
    assert_allclose(fit.residuals("cox_snell").sum(), scaled_up, rtol=1e-10)


def test_sensitivity_and_its_tipping_point(fit, trial):
    frame = fit.sensitivity("cancer", [-3, 0, 1, 3]).set_index(["delta", "cause", "term"])
    assert_allclose(frame.loc[0].iloc[:, :6], fit.summary(), rtol=1e-9)
    data = arrays(trial)
    assert_allclose(
        frame.loc[1].estimate,
        reference.additive(data, *reference.attribution(data, "dr", [1, 0, 0])).ravel(),
        rtol=1e-8,
    )
    points, significant = frame.loc[0].tipping_point, fit.summary().p < 0.05
    assert (points[~significant] == 0).all()
    assert points[significant].notna().any()
    for key, delta in points[significant].dropna().items():
        at_point = fit.sensitivity("cancer", [delta]).set_index(["cause", "term"])
        assert at_point.p[key] == pytest.approx(0.05, abs=1e-5)
    curves = fit.sensitivity("cancer", [-1, 1], kind="incidence", newdata=WHO, times=[3])
    assert np.diff(curves[curves.cause == "cancer"].estimate) > 0


def test_printing_and_diagnostics(trial, outcome):
    with pytest.warns(crjax.CrjaxWarning, match="Dropped 2 of 600"):
        fit = crjax.additive(trial.assign(age=trial.age.mask(trial.index < 2)), outcome, "treated + age")
    counts, found = trial.status[2:].value_counts(), fit.diagnostics
    assert (found["rows"], found["dropped"], found["unknown"], found["censored"]) == (
        598,
        2,
        counts["unknown"],
        counts["alive"],
    )
    assert found["known"] == counts[CAUSES].to_dict()
    assert 1 < found["largest_weight"] <= 1 / found["smallest_probability"] + 1e-9
    for words in ("dr (doubly robust)", "(MAR)", f"censored {counts['alive']}", "2 more dropped", "Largest weight"):
        assert words in " ".join(repr(fit).split())


def test_a_fit_can_be_pickled(fit):
    with jax.enable_x64(False):
        copy = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(copy.predict("incidence", WHO, [3]), fit.predict("incidence", WHO, [3]), rtol=1e-13)


def test_similar_sizes_share_compiled_code():
    assert padded_size(480) == padded_size(560)
    assert padded_size(950_000) == padded_size(1_050_000) < 1_150_000
    assert all(padded_size(n) >= n for n in range(1, 70_000))


def test_a_pickle_from_another_version_warns(monkeypatch):
    fit = crjax.nonparametric({"t": [1, 2], "c": [1, 0]}, crjax.Outcome("t", "c"))
    stored = pickle.dumps(fit)
    assert pickle.loads(stored).diagnostics == fit.diagnostics
    monkeypatch.setattr(crjax, "__version__", "9.9")
    with pytest.warns(crjax.CrjaxWarning, match=r"pickled by crjax 0\..*this is 9\.9"):
        assert pickle.loads(stored).diagnostics == fit.diagnostics
