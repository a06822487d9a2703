"""Masked sets and second stages at the table level: printing, cause probabilities, working models and sensitivity."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax import DataError
from crjax.cli import main
from tests import reference, reference_sets
from tests.api.test_prostate import DATA
from tests.core.attribution.test_sets import cohort

CAUSES = np.array(["a", "b", "c"])


def as_table(data):
    table = pd.DataFrame({"t": data["time"], "x": data["covariates"][:, 0], "arm": data["covariates"][:, 1]})
    table["c"], table["w"] = ["|".join(CAUSES[row]) or "alive" for row in data["cause"]], data["weights"]
    if "resolved" in data:
        table["found"] = np.array([None, *CAUSES])[data["resolved"]]
    return table.set_axis(table.index + 1000)


def fitted(table, model=crjax.additive, **options):
    outcome = crjax.Outcome("t", "c", censored="alive", resolved="found" if "found" in table else None)
    return model(table, outcome, "x + arm", weights="w", variance="robust", **options)


def test_a_second_stage_from_a_table():
    data = cohort("resolved")
    table, failed = as_table(data), data["cause"].any(axis=1)
    fit, pair = fitted(table), table.c == "a|b"
    assert f"{table.found[pair].count()} of {pair.sum()} a|b" in str(fit)
    assert "cause_model: t + x + arm" in str(fit)
    expected = reference.additive(data, *reference_sets.second_stage(data, "dr"))
    assert_allclose(fit.summary().estimate, expected.ravel(), rtol=1e-8)
    chances = fit.cause_probabilities()
    assert chances.index.equals(table.index[failed])
    assert_allclose(chances, reference_sets.second_stage(data, "impute")[0][failed], atol=1e-9)

    tilted = fit.sensitivity("b", [1.5], where=(table.arm == 1)[::-1])
    shares = reference_sets.second_stage(data, "dr", data["covariates"][:, 1:] * [0, 1.5, 0])
    assert_allclose(tilted.estimate, reference.additive(data, *shares).ravel(), rtol=1e-8)
    with pytest.raises(DataError, match="each of the fitted table's 300 rows"):
        fit.sensitivity("b", [1], where=[True, False])
    with pytest.raises(DataError, match=r"'found' has no cause for the set 'a\|b', at rows 10"):
        fitted(table.assign(found=table.found.mask(pair)))


@pytest.mark.slow
def test_dr_names_the_sets_that_overlap():
    with pytest.raises(DataError, match=r"'a\|b', at rows .* overlaps 'b\|c', at rows .*'impute' or 'masked'"):
        fitted(as_table(cohort("overlapping")), method="dr")


@pytest.mark.slow
def test_working_coefficients_give_back_the_fitted_probabilities():
    data = cohort("nested")
    found = fitted(as_table(data), method="dr").working_models()
    design, failed = reference.working_design(data), data["cause"].any(axis=1)
    h = reference_sets.cause_model(data)[0]
    coef = found.estimate["cause_model"].to_numpy().reshape(2, 4)
    assert_allclose(design[failed] @ coef.T, np.log(h[:, 1:] / h[:, :1]), atol=1e-7)

    inside, exactly = failed & ~data["cause"][:, 0], (data["cause"] == [0, 1, 1]).all(axis=1)

    def logistic(data):
        pi = reference.multinomial(design, np.column_stack([exactly, inside & ~exactly]), data["weights"])
        return np.linalg.lstsq(design, np.log(pi[:, 1] / pi[:, 0]))[0]

    finer = found.query("outcome == 'finer than b|c'")
    assert finer.index.get_level_values("term").tolist() == ["(intercept)", "t", "x", "arm"]
    assert_allclose(finer.estimate, logistic(data), rtol=1e-7)
    assert_allclose(finer.se, reference.robust_se(logistic, data), rtol=1e-5)

    table = as_table(cohort("resolved"))
    fit = fitted(table, method="impute", cause_model="x")
    coef, rows = fit.working_models().estimate["cause_model"], table[(table.c == "b|c") & table.found.isna()]
    chances = fit.cause_probabilities().loc[rows.index]
    logits = coef["c vs b", "(set b|c)"] + (coef["c vs a", "x"] - coef["b vs a", "x"]) * rows.x
    assert_allclose(logits, np.log(chances.c / chances.b), atol=1e-9)


@pytest.mark.long
def test_the_check_of_a_working_model_holds_its_level_and_finds_a_missing_square():
    def p_values(seed, bend):
        random = np.random.default_rng(seed)
        x, arm = random.normal(size=300), random.integers(0, 2, 300)
        cause = np.where(random.logistic(size=300) < x + bend * (x**2 - 1), "a", "b")
        cause = np.where(random.logistic(size=300) < x - 1, "a|b", cause)
        table = pd.DataFrame({"t": random.exponential(size=300), "c": cause, "x": x, "arm": arm, "w": 1})
        table.loc[0, "c"] = "alive"
        return fitted(table, method="impute").test_working_models().p["cause_model"]["cause"]

    bent = p_values(0, 1.5)
    assert bent.index.tolist() == ["(all)", "t", "x"]
    assert bent["x"] < 0.01
    right = np.array([p_values(seed, 0)["(all)"] for seed in range(40)])
    assert abs(right.mean() - 0.5) < 3 * (12 * len(right)) ** -0.5


@pytest.mark.slow
def test_a_small_category_with_no_missing_cause_is_no_evidence_against_a_model():
    table = as_table(cohort("nested")).assign(
        arm=np.arange(300) % 6 == 0, c=np.resize(["a", "b", "c", "alive", "b"], 300)
    )
    table.iloc[[1, 52, 101, 152, 200, 251], table.columns.get_loc("c")] = "a|b|c"
    found = fitted(table, method="ipw", missing_model="1").test_working_models()
    # One of the 40 failures in that category is expected to be unknown, and the normal test of none has p = 0.27.
    assert found.p["missing_model", "cause known", "arm"] == pytest.approx(0.27, abs=0.05)


@pytest.mark.slow
def test_a_contrast_touches_zero_at_its_tipping_point():
    table = as_table(cohort("nested"))
    fit, options = fitted(table, method="impute"), {"kind": "incidence", "times": [1], "where": table.arm == 1}
    options |= {"newdata": {"x": 0.5, "arm": 1}, "against": {"x": 0.5, "arm": 0}}
    found = fit.sensitivity("b", [-4, 0], **options)
    plain = fit.contrast("incidence", options["newdata"], options["against"], [1])
    assert_allclose(found.query("delta == 0")[["estimate", "se"]], plain[["estimate", "se"]], rtol=1e-9)
    point = found.query("cause == 'b'").tipping_point.iloc[0]
    assert -4 < point < 0
    assert fit.sensitivity("b", [point], **options).query("cause == 'b'").lower.item() == pytest.approx(0, abs=1e-6)


@pytest.mark.long
def test_cause_probabilities_of_a_constant_model_are_the_em_ones():
    data = cohort("overlapping")
    table, outcome = as_table(data), crjax.Outcome("t", "c", censored="alive")
    expected = data["cause"][data["cause"].any(axis=1)] * reference.masking_matrix(data)[2]
    for fit in (
        crjax.parametric(table, outcome, family="exponential", weights="w", variance="robust"),
        crjax.nonparametric(table, outcome, weights="w", variance="robust"),
    ):
        assert_allclose(fit.cause_probabilities(), expected / expected.sum(axis=1, keepdims=True), atol=1e-7)
    options = {"method": "impute", "cause_model": "1", "variance": "robust"}
    alone = crjax.nonparametric(table[table.arm == 1], outcome, **options)
    grouped = crjax.nonparametric(table, outcome, "arm", **options)
    assert_allclose(grouped.cause_probabilities().loc[alone.cause_probabilities().index], alone.cause_probabilities())
    assert_allclose(grouped.working_models().loc[1], alone.working_models())


@pytest.mark.slow
def test_the_command_line(tmp_path, capsys):
    table = as_table(cohort("resolved"))
    table.to_csv(tmp_path / "in.csv", index=False)
    flags = "--time t --cause c --censored alive --resolved found --formula x+arm --weights w --variance robust --json"
    flags += f" --working-models --sensitivity b --deltas=-1,1 --where arm=1 --cause-probabilities {tmp_path}/p.csv"
    assert main(["fit", str(tmp_path / "in.csv"), *flags.split(), "--no-intervals"]) == 0
    printed, fit = json.loads(capsys.readouterr().out), fitted(table)
    assert_allclose(
        pd.DataFrame(printed["sensitivity"]).estimate, fit.sensitivity("b", [-1, 1], where=table.arm == 1).estimate
    )
    assert_allclose(pd.DataFrame(printed["working_models"]).se, fit.working_models().se)
    assert_allclose(pd.read_csv(tmp_path / "p.csv")[CAUSES], fit.cause_probabilities())


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.skipif(not DATA.exists(), reason="the prostate data are not part of the repository")
@pytest.mark.parametrize("model", ["cox", "additive"])
def test_the_prostate_trial(model):
    about, further = (json.loads((DATA / f"prostate_{name}.json").read_text()) for name in ("expected", "further"))
    recode = {label: set(causes) for label, causes in about["recode"].items()}
    outcome = crjax.Outcome("dtime", "status", censored="alive", recode=recode, causes=about["causes"])
    table = crjax.read_table(DATA / "prostate.csv").dropna(subset="age")
    for method, options in (("impute", {}), ("dr", {"missing_model": "dtime"})):
        found = getattr(crjax, model)(table, outcome, about["terms"], method=method, variance="robust", **options)
        for column, rtol in (("estimate", 1e-6), ("se", 1e-5)):
            assert_allclose(found.summary()[column], np.ravel(further[model][method][column]), rtol=rtol)
