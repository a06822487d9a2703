"""Forecasts, against formulas and against the sums of each unit's own curves."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import crjax
from crjax.results.forecasts.count_limits import count_limits
from crjax.runtime import fleets
from tests import cohorts
from tests.identities.rewritings import CASES, OUTCOME, original

TABLE = cohorts.frame(cohorts.simple()).assign(t=lambda table: table.t + 0.05)
YOUNG, AHEAD = TABLE[(TABLE.c == "0") & (TABLE.t < 1.2)], [0.2, 0.5]


@pytest.fixture(scope="module")
def cox():
    return crjax.cox(TABLE, cohorts.OUTCOME, "x + arm")


def summed(fit, units, **options):
    """The expected failures as a sum of one curve for each unit, with standard errors by `derive`."""

    def total(results):
        by_cause = results.predict("incidence", units, monotone=False, **options).sum(axis=0)
        return jnp.column_stack([by_cause, by_cause.sum(axis=1)]).T

    with warnings.catch_warnings(action="ignore", category=crjax.CrjaxWarning):
        return fit.derive(total)[["estimate", "se"]]


def test_an_exponential_fleet():
    """Two failures of one cause and one of another in 20 units of time, and three units that still run."""
    table = {"t": [1, 2, 3, 4, 5, 5], "c": [1, 2, 0, 1, 0, 0]}
    fit = crjax.parametric(table, crjax.Outcome("t", "c"), family="exponential", variance="robust")
    found = fit.forecast([0, 2])
    assert found.columns.tolist() == [
        "cause",
        "ahead",
        "estimate",
        "se",
        "lower",
        "upper",
        "count_lower",
        "count_upper",
    ]
    assert found.cause.tolist() == ["1", "1", "2", "2", "(all)", "(all)"]
    failing = 3 * -np.expm1(-0.3)
    assert_allclose(found.estimate, [0, failing * 2 / 3, 0, failing / 3, 0, failing], atol=1e-12)
    residuals = np.array([1, 1, 0, 1, 0, 0]) - 0.15 * np.array(table["t"])
    assert_allclose(found.se.iloc[-1], 3 * 2 * np.exp(-0.3) * np.sqrt(residuals @ residuals) / 20)
    assert found.iloc[0, 2:].tolist() == [0] * 6
    assert found.iloc[-1, -2:].tolist() == [0, 3]


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=pytest.mark.slow if case == "cox-dr" else pytest.mark.long) for case in CASES]
)
def test_it_is_the_sum_of_the_units_curves(case):
    """A forecast and `derive` pool on different scales, so with imputations they agree only if nothing is blank."""
    written = original(case, complete=case.endswith("imputed"))
    units = written.table[(written.table.c == "0") & (written.table.t < 1.2)][:8].drop(columns=["n", "w"])
    requests = [({}, {"times": AHEAD})]
    if not case.startswith("fine_gray"):
        requests = [
            (keywords, keywords | {"ahead": AHEAD}) for keywords in ({"given": "t"}, {"given": "t", "without": "2"})
        ]
    for options, of_curves in requests:
        with warnings.catch_warnings(action="ignore", category=crjax.CrjaxWarning):
            found = written.fit.forecast(AHEAD, units, **options)
        assert_allclose(found[["estimate", "se"]], summed(written.fit, units, **of_curves), rtol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (crjax.cox, "x + arm:period", {"periods": [0.4, 0.9]}),
        (crjax.additive, "x + arm:period", {"periods": [0.6]}),
        (crjax.cox, "x + arm", {"variance": "bootstrap", "resamples": 20}),
        (crjax.parametric, "x + arm", {"variance": "jackknife"}),
    ],
)
def test_with_periods_and_refits(model, formula, options):
    fit = model(TABLE, cohorts.OUTCOME, formula, **options)
    expected = summed(fit, YOUNG[:6], given="t", ahead=AHEAD)
    assert_allclose(fit.forecast(AHEAD, YOUNG[:6], given="t")[["estimate", "se"]], expected, rtol=1e-7)


@pytest.mark.long
def test_by_default_it_is_for_each_subject_who_still_runs_once():
    written = original("weibull")
    table = written.table
    first = table.assign(t=(table.start + table.t) / 2, c="0", x=table.x + 1)
    split = pd.concat([first, table.assign(start=first.t)], ignore_index=True)
    fit = written.rows(split).fit
    running = table[table.c == "0"]
    running = running.loc[running.index.repeat(running.n), ["x", "arm", "t"]]
    pd.testing.assert_frame_equal(fit.forecast(AHEAD), fit.forecast(AHEAD, running, given="t"))
    with pytest.raises(crjax.DataError, match="repeats a subject"):
        fit.forecast(AHEAD, split, given="t")
    unjoined = crjax.parametric(split[split.source.isin(table.source[table.start == 0])], OUTCOME, "x + arm")
    with pytest.warns(crjax.CrjaxWarning, match="name the column that joins them"):
        unjoined.forecast(AHEAD)


@pytest.mark.slow
def test_a_large_weibull_fleet_against_quadrature(monkeypatch):
    """New units whose hazard is infinite at 0, and a horizon by which nearly all have failed."""
    random = np.random.default_rng(0)
    lives = random.weibull([0.5, 4], (400, 2)) * [6, 1.5]
    fit = crjax.parametric(
        {"t": lives.min(axis=1), "c": lives.argmin(axis=1) + 1}, crjax.Outcome("t", "c", censored=())
    )
    shapes, scales = (fit.lives().set_index("quantity").estimate[name].to_numpy() for name in ("shape", "scale"))
    monkeypatch.setattr(fleets, "_MOST_CELLS", (1, 1))

    def chance(age, ahead):
        def density(t):
            return (
                shapes[0]
                / t
                * (t / scales[0]) ** shapes[0]
                * np.exp((((age / scales) ** shapes) - (t / scales) ** shapes).sum())
            )

        return integrate.quad(density, age, age + ahead, epsabs=1e-12)[0]

    assert_allclose(*(fit.forecast([far], {"age": [0, 1]}, given="age").iloc[:2, 2:4] for far in (5, 1e9)), rtol=2e-4)
    found = fit.forecast([0.1, 3], {"age": [0, 0.001, 1]}, given="age")
    assert_allclose(found.estimate[:2], [sum(chance(age, a) for age in (0, 0.001, 1)) for a in (0.1, 3)], rtol=2e-6)


@pytest.mark.long
@pytest.mark.parametrize("model", [crjax.cox, crjax.additive])
def test_few_cells_for_each_unit(model, monkeypatch):
    table = crjax.demo_table(n=5000)
    fit = model(table, crjax.Outcome("years", "status", censored="alive", unknown="unknown"), "treated + advanced")
    units = table[:300].assign(age=np.linspace(0, 2, 300))
    exact = fit.forecast([1, 3], units, given="age")
    with pytest.warns(crjax.CrjaxWarning, match="optimistic"):
        scores = fit.score([3])
    monkeypatch.setattr(fleets, "_MOST_CELLS", (1, 1))
    found = fit.forecast([1, 3], units, given="age")
    assert not np.allclose(found.estimate, exact.estimate, rtol=1e-9, atol=0)
    assert_allclose(found.estimate, exact.estimate, atol=300 * 1e-4)
    assert_allclose(found.se, exact.se, rtol=1e-3)
    for name in ("_MOST_WALKED", "_MOST_IN_FULL"):
        monkeypatch.setattr(fleets, name, 0)
    with pytest.warns(crjax.CrjaxWarning, match="optimistic"):
        assert (abs(fit.score([3]).estimate - scores.estimate) < 0.05 * scores.se + 1e-12).all()


def test_past_the_end_of_follow_up(cox):
    with pytest.warns(crjax.CrjaxWarning, match=r"NaN at ahead = 3\.0\. At 3, \d+ of the \d+ units.*crjax\.parametric"):
        found = cox.forecast([0.2, 3], YOUNG, given="t").set_index(["ahead", "cause"])
    assert found.loc[3].isna().all(axis=None)
    assert found.loc[0.2].notna().all(axis=None)


def test_combined_causes_and_what_removing_one_buys(cox):
    apart, together = (cox.forecast(AHEAD, YOUNG, given="t", combine=own) for own in (None, {"any": [1, 2, 3]}))
    assert_allclose(together.iloc[:2, 1:], apart.iloc[-2:, 1:], rtol=1e-9)
    without_first = cox.forecast(AHEAD, YOUNG, given="t", without="1")

    def saved(results):
        return (
            results.forecast(AHEAD, YOUNG, given="t")[:, -1],
            results.forecast(AHEAD, YOUNG, given="t", without="1")[:, -1],
        )

    assert_allclose(
        cox.derive(lambda results: saved(results)[1])[["estimate", "se"]], without_first[["estimate", "se"]][-2:]
    )
    found = cox.derive(lambda results: jnp.subtract(*saved(results)))
    assert_allclose(found.estimate, apart.estimate[-2:].to_numpy() - without_first.estimate[-2:])


@pytest.mark.slow
def test_a_cause_without_failures_may_still_have_some():
    """With none among 20, the exact upper limit of a chance is 0.168."""
    outcome = crjax.Outcome("t", "c", causes=[1, 2])
    fit = crjax.nonparametric({"t": [0.5] + [3.0] * 20, "c": [1] + [0] * 20}, outcome)
    line = fit.forecast([1], {"age": [1.0] * 100}, given="age").set_index("cause").loc["2"]
    assert (line.estimate, line.lower, line.count_lower) == (0, 0, 0)
    assert 15 < line.upper < 19
    assert line.upper < line.count_upper < 25


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"formula": "x + small"}, pytest.param({"formula": "x", "strata": "small"}, marks=pytest.mark.long)]
)
def test_a_small_kind_without_failures_may_too(options):
    """None of its six subjects fails. Its units have a curve's upper limit, both alone and among others."""
    table = TABLE.assign(small=TABLE.index.isin(TABLE[(TABLE.c == "0") & (TABLE.t > 0.6)].index[:6]))
    with warnings.catch_warnings(action="ignore", category=crjax.CrjaxWarning):
        fit = crjax.cox(table, cohorts.OUTCOME, **options)
    units = pd.DataFrame({"x": 0.5, "small": np.arange(200) < 100})
    alone, others, both = (
        fit.forecast([0, 0.5], own).set_index(["ahead", "cause"]) for own in (units[:100], units[100:], units)
    )
    assert_allclose(alone.upper[0.5, "(all)"], 100 * -np.expm1(-(1.96**2) / 6), rtol=1e-3)
    assert (both.upper[0.5] - others.estimate[0.5] >= alone.upper[0.5]).all()
    assert others.upper[0].max() < 100 * 6 / 144  # with nobody failing at time 0


@pytest.mark.slow
def test_a_category_without_failures():
    table = TABLE.assign(rare=(TABLE.c == "0") & (np.arange(len(TABLE)) % 3 == 0))
    with pytest.warns(crjax.CrjaxWarning, match="infinity"):
        fit = crjax.cox(table, cohorts.OUTCOME, "x + rare")
    units = table.loc[YOUNG.index]
    found, common = (fit.forecast(AHEAD, own, given="t") for own in (units, units[~units.rare]))
    assert_allclose(found[["estimate", "se"]], common[["estimate", "se"]], rtol=1e-5)


@pytest.mark.parametrize("chances", [np.full(40, 0.02), np.linspace(0, 0.3, 200), np.linspace(0.5, 1, 30)])
def test_limits_for_a_count_whose_mean_is_known(chances):
    exact = np.ones(1)
    for chance in chances:
        exact = np.convolve(exact, [1 - chance, chance])
    mean, squares = np.array([[chances.sum()]]), np.array([[chances @ chances]])
    found = count_limits(mean, squares, len(chances), lambda z: (mean + 0 * z, mean + 0 * z), 0.95)
    assert np.ravel(found).tolist() == np.searchsorted(exact.cumsum(), [0.025, 0.975]).tolist()


def test_limits_for_a_large_count_add_the_variances():
    mean, squares = np.array([[1e5]]), np.array([[1e4]])
    found = count_limits(mean, squares, 1e6, lambda z: (mean - 400 * z, mean + 400 * z), 0.95)
    assert_allclose(np.ravel(found), 1e5 + np.array([-1.96, 1.96]) * np.sqrt(9e4 + 400**2), atol=2)


def test_what_is_refused_or_warned_of(cox):
    for ask, message in [
        (lambda: cox.forecast([1], given=2), "given is for those of newdata"),
        (lambda: cox.forecast([-1]), "none negative"),
        (lambda: cox.forecast([1], YOUNG, given=[1, 2]), "one time, or the name"),
        (lambda: cox.forecast([1], YOUNG[:0], given="t"), "no units"),
        (lambda: cox.forecast([1], crjax.Marginal()), "row for each unit"),
        (lambda: cox.forecast([1], YOUNG.drop(columns="x"), given="t"), "no column 'x'"),
        (lambda: cox.forecast([1], level=95), "level"),
    ]:
        with pytest.raises(crjax.DataError, match=message):
            ask()
    with pytest.warns(crjax.CrjaxWarning, match="taken to be new, though they have a column 't'"):
        cox.forecast(AHEAD, YOUNG)
