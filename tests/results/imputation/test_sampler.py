"""The sampler's target against a literal transcription, and its draws against known truths."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import crjax
from crjax.estimators import imputation
from crjax.results.imputation import sampler
from crjax.results.imputation.chains import Chains
from crjax.results.imputation.layout import Layout
from crjax.tables.blanks.reading import read_blanks
from tests.incomplete import EFFECTS, FORMULA, OUTCOME, whole, with_blanks

pytestmark = pytest.mark.filterwarnings("ignore:More imputations")

# Among thousands of failures, a few have an x so large that their cause is seldom known.
with_large_weights = pytest.mark.filterwarnings("ignore:.*Some failures had little chance of a known cause")

TABLE = with_blanks(whole())


def chains_of(table, formula=FORMULA, outcome=OUTCOME, count=3, **options):
    """Some chains, and the outcome's models that their first cycle would draw."""
    chains = Chains(Layout.of(read_blanks(table, outcome, formula, None, options)[1], None), count, 0)
    return chains, chains.outcome_models()


@pytest.mark.slow
def test_the_likelihood_of_a_candidate_is_that_of_the_method():
    """With strata, delayed entry, weights and an effect that changes at time 1. Only differences matter."""
    random = np.random.default_rng(0)
    table = with_blanks(whole(120, unknown=False)).assign(b=whole(120).b, w=random.uniform(1, 3, 120))
    table["e"] = table.t * random.random(120) * (random.random(120) < 0.5)
    options = {"strata": "g", "weights": "w", "periods": [1]}
    chains, models = chains_of(table, "x:period + I(x**2) + b", crjax.Outcome("t", "c", entry="e"), **options)
    (column,), chain, layout = chains.columns, 1, chains.layout
    assert layout.data.terms == ("I(x ** 2)", "b", "x:period[0 to 1]", "x:period[after 1]")
    x = table.x.to_numpy().copy()
    x[column.blank] = chains.imputed(chain)[0]

    def predictor(cause, x, b, time):
        return np.stack([x**2, b, x * (time <= 1), x * (time > 1)], axis=-1) @ models.coef[chain, cause]

    def log_likelihood(row, value):
        own, total = table.iloc[row], 0
        for cause in range(2):
            total += (own.c == str(cause + 1)) * predictor(cause, value, own.b, own.t)
            for failure in table[(table.c == str(cause + 1)) & (table.g == own.g)].itertuples():
                if own.e < failure.t <= own.t:
                    at_risk = (table.g == own.g) & (table.e < failure.t) & (table.t >= failure.t)
                    risk = (at_risk * table.w) @ np.exp(predictor(cause, x, table.b.to_numpy(), failure.t))
                    total -= failure.w / risk * np.exp(predictor(cause, value, own.b, failure.t))
        return total

    rows = layout.row[layout.last][column.blank[layout.row[layout.last]]]
    found = chains.log_likelihoods(column, np.broadcast_to([[[-1.0]], [[0.7]]], (2, 3, len(rows))), models)[:, chain]
    expected = [log_likelihood(row, np.float64(0.7)) - log_likelihood(row, np.float64(-1)) for row in rows]
    assert_allclose(found[1] - found[0], expected, rtol=1e-9)


@pytest.mark.slow
def test_coefficients_are_drawn_about_the_cox_fit_with_its_covariance():
    table = whole(unknown=False).assign(v=lambda table: table.z.mask(table.index < 9) ** 2)
    known = crjax.Outcome("t", "c")
    _, models = chains_of(table, FORMULA, known, count=1000, cause_model="v")
    fit = crjax.cox(table, known, FORMULA, method="cc", variance="model")
    estimate, se = fit.summary().estimate.to_numpy(), fit.summary().se.to_numpy()
    draws = models.coef[:, :2].reshape(1000, -1)
    assert_allclose(models.fitted[0].ravel(), estimate, atol=0.015)  # the prior is worth one failure in about 130
    assert (abs(draws.mean(axis=0) - models.fitted[0].ravel()) < 3.5 * se / 1000**0.5).all()
    assert_allclose(np.cov(draws.T) / np.outer(se, se), fit.covariance / np.outer(se, se), atol=3.5 * (2 / 1000) ** 0.5)


@pytest.mark.slow
def test_a_linear_regression_is_drawn_from_its_posterior():
    """The mean at a row has Student's distribution about the fitted one. A repeated predictor costs nothing."""
    random, count = np.random.default_rng(0), 4000
    design, y = np.column_stack([np.ones(12), random.normal(size=(12, 2))]), random.normal(size=12)
    own, seeds = np.tile(design[:, 1:2], (count, 1, 1)), np.arange(count, dtype=np.uint32)
    means, sds, coef = jax.jit(imputation.draw_linear)(np.ones(12), design, own, np.tile(y, (count, 1)), seeds)
    moved = coef[:, 1:3] + coef[:, 3:] * np.array([1, 0])
    assert_allclose(means[:, 1] - means[:, 0], moved @ (design[1, 1:] - design[0, 1:]), atol=1e-9)
    hat = design @ np.linalg.pinv(design)
    squares = ((y - hat @ y) ** 2).sum()
    assert stats.kstest(squares / sds**2, stats.chi2(9).cdf).pvalue > 0.001
    assert stats.kstest((means[:, 0] - hat[0] @ y) / np.sqrt(hat[0, 0] * squares / 9), stats.t(9).cdf).pvalue > 0.001


@pytest.fixture(scope="module")
def fit():
    with warnings.catch_warnings(action="ignore"):
        return crjax.cox(TABLE, OUTCOME, FORMULA, imputations=5, variance="robust")


@pytest.mark.slow
def test_the_keyword_is_its_two_halves(fit):
    before = TABLE.copy()
    tables = crjax.imputed_tables(TABLE, OUTCOME, FORMULA, imputations=5, progress=False)
    halves = crjax.pool([crjax.cox(table, OUTCOME, FORMULA, variance="robust") for table in tables])
    pd.testing.assert_frame_equal(halves.summary(), fit.summary())
    assert halves.diagnostics == fit.diagnostics
    assert fit.diagnostics["blanks"] == TABLE[["x", "b"]].isna().sum().to_dict()
    pd.testing.assert_frame_equal(TABLE, before)
    for table in tables:
        assert table.notna().all(axis=None)
        assert set(table.b) == {0, 1}
        pd.testing.assert_frame_equal(table.where(TABLE.notna()), TABLE)
    assert "one completed table" in str(crjax.cox(tables[0], OUTCOME, FORMULA, variance="robust"))


@pytest.mark.slow
def test_the_seed_decides_the_tables_and_the_order_of_rows_does_not():
    def first(table, seed):
        return crjax.imputed_tables(table, OUTCOME, FORMULA, imputations=5, seed=seed, progress=False)[0].sort_index()

    pd.testing.assert_frame_equal(first(TABLE[::-1], 3), first(TABLE, 3), rtol=1e-6)
    assert (first(TABLE, 4).x != first(TABLE, 3).x).sum() == TABLE.x.isna().sum()


def test_a_table_without_blanks_gives_the_ordinary_fit():
    plain, fit = (crjax.cox(whole(), OUTCOME, FORMULA, variance="robust", **x) for x in ({}, {"imputations": 20}))
    assert str(fit) == str(plain)
    pd.testing.assert_frame_equal(fit.influence, plain.influence)
    assert all(table.equals(whole()) for table in crjax.imputed_tables(whole(), OUTCOME, FORMULA, imputations=2))


def test_the_printed_fit_says_what_was_done(fit):
    text = " ".join(str(fit).split())
    assert f"had blanks: x in {TABLE.x.isna().sum()}, b in {TABLE.b.isna().sum()}" in text
    assert "pooled over 5 imputations" in text
    assert "a Cox model for each cause" in text
    assert f"{fit.summary().fmi.iloc[0]:.0%}" in str(fit.table("imputations"))


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(("blanks", "suggested"), [(20, False), (21, True)])
def test_dropping_over_a_twentieth_of_the_rows_names_imputations(blanks, suggested):
    table = whole().assign(x=lambda table: table.x.mask(table.index < blanks))
    assert ("imputations=" in str(crjax.cox(table, OUTCOME, FORMULA, variance="robust"))) == suggested


def test_the_plot_has_the_observed_values_and_each_tables(fit):
    from matplotlib.figure import Figure

    number, binary = fit.plot("imputations", ax=Figure().subplots(1, 2))
    assert len(number.lines) == 6
    assert number.lines[-1].get_xdata()[[0, -1]].tolist() == [TABLE.x.min(), TABLE.x.max()]
    assert [bar.get_height() for bar in binary.patches] == pytest.approx([1 - TABLE.b.mean(), TABLE.b.mean()])
    with pytest.raises(crjax.DataError, match="'z' was not imputed"):
        fit.plot("imputations", columns="z")


@pytest.mark.long
def test_the_report(fit, tmp_path):
    fit.report(tmp_path / "report.html", compare="b")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "could not be computed" not in page
    assert all(words in page for words in ("What the blanks cost", "Imputed beside", "cannot be pooled", "Sensitivity"))
    assert "and those in whom that was blank" in page


@pytest.mark.parametrize(("kept", "settled"), [(0, True), (0.4, True), (0.95, False)])
def test_chains_are_judged_by_how_much_each_cycle_keeps(kept, settled):
    random, history = np.random.default_rng(0), [np.full((20, 6), 5.0)]
    for _ in range(10):
        history.append(kept * history[-1] + random.normal(size=(20, 6)) * (np.arange(6) > 0))
    assert (sampler.left_of_start(np.stack(history[1:])) < 0.25).all() == settled


@pytest.mark.long
def test_chains_that_cannot_settle_say_so():
    table = TABLE.assign(twin=TABLE.x + np.random.default_rng(0).normal(size=400) / 1000)
    table.loc[TABLE.z > -0.5, ["x", "twin"]] = np.nan
    with pytest.warns(crjax.CrjaxWarning, match="have not settled after 100 cycles, for 'x'"):
        crjax.cox(table, OUTCOME, FORMULA, imputations=10, auxiliary="twin")


def distance_from_whole(table, blank, formula=FORMULA, outcome=OUTCOME, model=crjax.cox, imputing=None, **options):
    """How far the pooled estimates are from those without blanks, in standard errors of that difference."""
    fit = model(blank, outcome, formula, imputations=20, **options, **imputing or {}).summary()
    full = model(table, outcome, formula, **options).summary()
    return ((fit.estimate - full.estimate) / (fit.mcse * 21**0.5)).dropna()


def _mistaken(table):
    swapped = table.c.replace({"1": "2", "2": "1"})
    return table.c.where(np.random.default_rng(2).random(len(table)) < 0.85, swapped)


@pytest.mark.long
@with_large_weights
@pytest.mark.parametrize(
    "case", ["plain", "spline", "category", "weights", "misclassified", "verified", "weibull", "model 2", "cc"]
)
def test_a_large_table_gets_back_the_estimates_that_it_would_have_had(case):
    table, random, options = whole(6000, 5), np.random.default_rng(1), {}
    if case == "spline":
        options["formula"] = "ns(x, knots=[0], lower_bound=-2, upper_bound=2) * b + z"
    elif case == "category":
        table["b"] = np.where(table.b == 1, "yes", np.where(table.g == "p", "unsure", "no"))
        options["formula"] = "x * b + z"
    elif case == "weights":  # a third of those who did not fail
        table = table.assign(w=np.where(table.c == "0", 3, 1))[(table.c != "0") | (random.random(6000) < 1 / 3)]
        options["weights"] = "w"
    elif case == "misclassified":
        table["c"] = _mistaken(table)
        options["misclassification"] = crjax.Misclassification.known(np.array([[0.85, 0.15], [0.15, 0.85]]))
    elif case == "verified":
        table = table.assign(c=_mistaken(table), v=whole(6000, 5, unknown=False).c)
        table["v"] = table.v.where((table.c != "0") & (random.random(6000) < 0.4), "")
        options["outcome"] = crjax.Outcome("t", "c", unknown="?", verified="v")
    options |= {"weibull": {"model": crjax.parametric}, "model 2": {"model": crjax.cox_shared_baseline}}.get(case, {})
    options |= {"method": "cc"} if case == "cc" else {}
    assert distance_from_whole(table, with_blanks(table), **options).abs().max() < 4


@pytest.mark.long
@with_large_weights
def test_an_auxiliary_column_removes_the_bias_of_blanks_that_depend_on_it():
    table, random = whole(6000, 6), np.random.default_rng(1)
    table["a"] = table.x + random.normal(size=6000) / 2
    blank = table.assign(x=table.x.mask((table.a > 0.3) & (table.c == "1") & (random.random(6000) < 0.9)))
    assert distance_from_whole(table, blank).abs().max() > 6
    assert distance_from_whole(table, blank, imputing={"auxiliary": "a"}).abs().max() < 4


@pytest.mark.long
@with_large_weights
def test_a_column_of_the_working_models_alone_is_imputed_among_the_failures():
    """The marker predicts the cause and its being known, so that without it the incidences would be wrong."""
    table, random = whole(6000, 7, unknown=False), np.random.default_rng(1)
    table["w"] = (random.normal(size=6000) + 1.5 * (table.c == "1")).where(table.c != "0")
    table["c"] = table.c.mask(random.logistic(size=6000) < table.w - 1.5, "?")
    blank = table.assign(w=table.w.mask(random.random(6000) < 0.3))
    options = dict.fromkeys(("missing_model", "cause_model"), "t + x * b + z + w")
    (one, *_) = crjax.imputed_tables(blank, OUTCOME, FORMULA, imputations=2, progress=False, **options)
    assert (one.w.isna() == (table.c == "0")).all()
    fits = crjax.cox(blank, OUTCOME, FORMULA, imputations=20, **options), crjax.cox(table, OUTCOME, FORMULA, **options)
    pooled, full = (fit.predict("incidence", crjax.Marginal(), [2]) for fit in fits)
    without = crjax.cox(table, OUTCOME, FORMULA).predict("incidence", crjax.Marginal(), [2])
    assert (abs(pooled.estimate - full.estimate) < 4 * 21**0.5 * pooled.mcse).all()
    assert (abs(without.estimate - full.estimate) > 8 * 21**0.5 * pooled.mcse).all()
    assert_allclose(fits[0].summary().estimate, EFFECTS.ravel(), atol=4 * fits[0].summary().se.max())


@pytest.mark.long
@with_large_weights
@pytest.mark.parametrize("kind", ["number", "categories"])
def test_blanks_may_depend_on_a_marker_that_is_recorded_at_failure(kind, monkeypatch):
    table, random = whole(6000, 6), np.random.default_rng(1)
    marker = (table.x + random.normal(size=6000) / 2).where(table.c != "0")
    table["w"] = marker if kind == "number" else pd.cut(marker, [-np.inf, -0.5, 0.3, np.inf], labels=[*"klm"])
    blank = table.assign(x=table.x.mask((marker > 0.3) & (random.random(6000) < 0.7)))
    options = dict.fromkeys(("missing_model", "cause_model"), "t + x * b + z + w")
    found = distance_from_whole(table, blank, **options).abs().max()
    monkeypatch.setattr(Chains, "_markers", lambda *_: [])
    without = distance_from_whole(table, blank, **options).abs().max()
    print(found, without)
    assert found < 4 < 6 < without


@pytest.mark.long
def test_a_category_of_one_stays_rare():
    """Normal draws of its coefficients would give it to 2% of the blanks, and to a third of them in some tables."""
    table = whole().assign(g=lambda table: table.g.mask(table.index % 5 == 0))
    table.loc[table.z.abs().idxmin(), "g"] = "s"
    tables = crjax.imputed_tables(table, OUTCOME, "x + b + z + g", imputations=100, progress=False)
    assert np.mean([one.g[table.g.isna()] == "s" for one in tables]) < 3 / table.g.count()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::crjax.CrjaxWarning")
def test_columns_are_read_as_the_ordinary_fit_reads_them():
    table = whole().assign(s=np.resize(["1", "2", "3", "4a"], 400), w=lambda table: (table.z**2).round(3).astype(str))
    table.loc[::9, "s"], table.loc[::7, "w"] = None, None
    table.loc[table.c == "0", "w"] = "alive"
    fit = crjax.cox(table, OUTCOME, "x + C(s)", cause_model="x + w", imputations=3, variance="robust")
    assert fit.diagnostics["blanks"] == table[["s", "w"]].isna().sum().to_dict()
    assert len(np.ravel(fit.plot("imputations"))) == 2


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::crjax.CrjaxWarning")
def test_values_stay_within_the_knots_of_a_working_model():
    table = TABLE.assign(x=TABLE.x.mask((TABLE.c != "0") & (TABLE.x.abs() > 1.5)))
    for one in crjax.imputed_tables(table, OUTCOME, FORMULA, cause_model="bs(x, df=4)", progress=False):
        assert one.x[table.x.isna()].abs().max() < 1.5
    assert crjax.cox(one, OUTCOME, FORMULA, cause_model="bs(x, df=4)", variance="robust").summary().se.notna().all()


@pytest.mark.long
def test_a_sensitivity_analysis_finds_its_rows_among_those_that_counts_became():
    fit = crjax.cox(TABLE.assign(n=2), OUTCOME, FORMULA, counts="n", imputations=2, variance="robust")
    chosen = TABLE.g == "p"
    pd.testing.assert_frame_equal(*(fit.sensitivity(1, [1], where=where) for where in (chosen, chosen.to_numpy())))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::crjax.CrjaxWarning")
@pytest.mark.parametrize("case", ["category of one", "cause with no failures", "one cause", "thirty rows", "no terms"])
def test_thin_data(case):
    table, outcome, formula, options = TABLE.assign(g=TABLE.g.mask(TABLE.index % 9 == 0)), OUTCOME, "x + b + g", {}
    if case == "category of one":
        table.loc[table.index[(table.c == "0") & table.g.notna()][0], "g"] = "s"
    elif case == "cause with no failures":
        outcome = crjax.Outcome("t", "c", unknown="?", causes=["1", "2", "3"])
    elif case == "one cause":
        table, outcome = table.assign(c=(table.c != "0") * 1), crjax.Outcome("t", "c")
    elif case == "thirty rows":
        table = table[:30]
    else:
        formula, options = None, {"cause_model": "x", "method": "dr"}
    model = crjax.parametric if formula is None else crjax.cox
    fit = model(table, outcome, formula, imputations=5, **options)
    line = fit.summary().loc["1"].iloc[0]
    assert line.lower < line.estimate < line.upper
    assert np.isfinite(fit.summary().se).all() or any("coefficient" in text for text in fit.diagnostics["warnings"])
    for one in fit._analysis.tables:
        assert np.nanmax(abs(one.data.imputed["x"].values)) < 10


@pytest.mark.slow
def test_a_pooled_fit_tests_its_masking_and_says_what_its_trend_test_hides():
    options = {"method": "masked", "variance": "robust"}
    with warnings.catch_warnings(action="ignore"):
        fit = crjax.cox(TABLE, OUTCOME, FORMULA, imputations=5, **options)
        tables = crjax.imputed_tables(TABLE, OUTCOME, FORMULA, imputations=5)
        p_values = [crjax.cox(table, OUTCOME, FORMULA, **options).diagnostics["constancy_p"] for table in tables]
    assert fit.diagnostics["constancy_p"] == pytest.approx(np.median(p_values))
    assert "the median over the completed tables" in " ".join(str(fit).split())
    with pytest.warns(crjax.CrjaxWarning, match="hide part of any change"):
        fit.test_time_trend()
