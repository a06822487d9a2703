"""`pool`, against R's mice and mitml, and against Rubin's rules written out."""

import pickle
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import crjax
from crjax.results.pooling import rubin
from crjax.results.repeated_warnings import shared_warnings
from tests.incomplete import FORMULA, OUTCOME, completed_by_noise, whole

pytestmark = pytest.mark.filterwarnings("ignore:More imputations")

KNOWN = crjax.Outcome("t", "c")
WHO = {"x": 0.3, "b": 1, "z": 0}
LIMITS = ["estimate", "se", "lower", "upper"]
UNITS, COUNTS = pd.DataFrame([WHO] * 50), ["count_lower", "count_upper"]


@pytest.fixture(scope="module")
def fits():
    return [crjax.cox(table, OUTCOME, FORMULA, variance="robust") for table in completed_by_noise(whole())]


@pytest.fixture(scope="module")
def pooled(fits):
    with warnings.catch_warnings(action="ignore"):
        return crjax.pool(fits)


def by_hand(frames, link=lambda x: x, inverse=lambda x: x, derivative=lambda x: 1 + 0 * x):
    """Rubin's (1987) rules written out, on the scale of a `link` that has this `inverse` and `derivative`."""
    estimates, ses, count = *(np.array([one[name] for one in frames]) for name in LIMITS[:2]), len(frames)
    centre, between = link(estimates).mean(axis=0), (1 + 1 / count) * link(estimates).var(axis=0, ddof=1)
    total = ((ses * derivative(estimates)) ** 2).mean(axis=0) + between
    margin = stats.t.ppf(0.975, (count - 1) * (total / between) ** 2) * np.sqrt(total)
    ends = np.sort([inverse(centre - margin), inverse(centre + margin)], axis=0)
    return np.column_stack([inverse(centre), np.sqrt(total) / abs(derivative(inverse(centre))), *ends])


LOG = np.log, np.exp, lambda x: 1 / x
LOG_LOG = lambda x: np.log(-np.log(x)), lambda x: np.exp(-np.exp(x)), lambda x: 1 / (x * np.log(x))


def test_coefficients_and_joint_tests_are_those_of_mice():
    """mice 3.15's `pool(fits, dfcom = Inf)` and mitml's D1, for `coxph` with Breslow's ties on the same tables."""
    tables = completed_by_noise(whole(unknown=False))
    fit = crjax.pool(crjax.cox(table, KNOWN, FORMULA, method="cc", variance="model") for table in tables)
    expected = [
        [0.3743132875, 0.1173491416, 0.14420472507, 0.6044218499, 0.0014411653540, 2567.61889302, 0.04021709516],
        [0.4363302692, 0.2010146996, 0.03700416797, 0.8356563704, 0.0325787247415, 90.41022300, 0.22724705184],
        [-0.4329705435, 0.1064182057, -0.64846405637, -0.2174770306, 0.0002327762204, 37.67461813, 0.35898976230],
        [0.3683239024, 0.2091626652, -0.07693147448, 0.8135792792, 0.0983183269438, 15.22146647, 0.56612166234],
    ]
    found = fit.summary().loc["1"]
    assert_allclose(found[[*LIMITS, "p", "df", "fmi"]], expected, rtol=1e-7)
    assert_allclose(found.mcse**2 * 5, [0.0004529427392, 0.0070826472752, 0.0030750783384, 0.0186891193017], rtol=1e-7)
    assert_allclose(np.diag(fit.covariance), fit.summary().se ** 2)
    assert_allclose(
        fit.test(["x", "b", "x:b"], causes=1), [3 * 15.32790852, 3, 4.180585181e-06, 28.18584815], rtol=1e-7
    )
    assert_allclose(fit.test("z", causes=1), [16.55330957, 1, 0.0002327762214, 37.67461822], rtol=1e-7)


@pytest.mark.slow
def test_few_clusters_have_barnard_and_rubins_degrees_of_freedom():
    """The figures are those of mice's `pool.scalar`, with 11 degrees of freedom for a complete table."""
    tables = completed_by_noise(whole(unknown=False).assign(k=np.arange(400) % 12))
    fit = crjax.pool(crjax.cox(table, KNOWN, FORMULA, cluster="k") for table in tables)
    line = fit.summary().iloc[0]
    assert_allclose([line.se**2, line.df, line.fmi], [0.02470772372, 9.21088192696, 0.18218368249], rtol=1e-5)
    assert fit.test(["x", "b"], causes=1).denominator_df < 10


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("result", "scale"),
    [
        (lambda fit: fit.predict("incidence", WHO, [0.5, 1]), LOG_LOG),
        (lambda fit: fit.predict("survival", None, [0.5, 1], given=0.2), LOG_LOG),
        (lambda fit: fit.predict("cumulative_hazard", WHO, [1]), LOG),
        (lambda fit: fit.predict("time_lost", WHO, [2])[LIMITS] / 2, LOG_LOG),
        (lambda fit: fit.predict("incidence", crjax.Marginal({"b": 1}), [1]), LOG_LOG),
        (lambda fit: fit.contrast("incidence", WHO, WHO | {"b": 0}, [1]), ()),
        (lambda fit: fit.contrast("incidence", WHO, WHO | {"b": 0}, [1], scale="ratio"), LOG),
        (lambda fit: fit.derive(lambda r: jnp.exp(r.coef(1, "x") - r.coef(2, "x")), scale="log"), LOG),
        (lambda fit: fit.effect("x", [1, 2], reference=0, newdata={"b": 1}), ()),
        (lambda fit: fit.working_models(), ()),
        (lambda fit: fit.sensitivity(1, [1]), ()),
    ],
)
def test_results_are_pooled_on_the_scale_of_their_limits(fits, pooled, result, scale):
    assert_allclose(result(pooled)[LIMITS], by_hand([result(fit) for fit in fits], *scale), rtol=1e-8)


@pytest.mark.slow
def test_a_forecast_is_pooled_as_the_share_of_its_units_that_fail(fits, pooled):
    """Each table's upper limit may be raised for few failures, which the pooled one keeps."""
    found, *each = (fit.forecast([0.5], pd.DataFrame([WHO] * 5000)) for fit in (pooled, *fits))
    expected = 5000 * by_hand([one[LIMITS] / 5000 for one in each], *LOG_LOG)
    assert_allclose(found[LIMITS[:3]], expected[:, :3], rtol=1e-8)
    assert (found.upper > expected[:, 3] - 1e-6).all()
    assert ((found.count_lower < found.lower) & (found.upper < found.count_upper)).all()


@pytest.mark.long
def test_lives_are_pooled_on_the_log_scale():
    fits = [crjax.parametric(table, OUTCOME, FORMULA) for table in completed_by_noise(whole(), 3)]
    fit = crjax.pool(fits)
    assert_allclose(fit.lives(WHO)[LIMITS], by_hand([one.lives(WHO) for one in fits], *LOG), rtol=1e-8)
    found, *each = (one.quantile("net_survival", [0.9, 0.5], WHO) for one in (fit, *fits))
    assert_allclose(found[LIMITS], by_hand(each, *LOG), rtol=1e-8)
    assert list(found.columns[-3:]) == ["df", "fmi", "mcse"]
    for counts in (fit.forecast([1e-6], UNITS)[COUNTS], 50 - fit.forecast([600], UNITS)[COUNTS][-1:]):
        assert (counts == 0).all(axis=None)
    assert "aic" not in fit.diagnostics
    assert "B10" in str(fit)


@pytest.mark.long
def test_one_table_pooled_with_itself_keeps_its_results_and_their_corrections():
    one = crjax.cox(whole(), OUTCOME, FORMULA)
    with pytest.warns(crjax.CrjaxWarning, match="all the same"):
        fit = crjax.pool([one, one])
    times = [0, 0.002, 0.01, 0.5, 3.5, 9]  # before any failure, among the first, and past the end
    for result in (
        lambda fit: fit.summary(),
        lambda fit: fit.predict("incidence", WHO, times, band=True),
        lambda fit: fit.contrast("survival", WHO, WHO | {"x": 1}, times),
        lambda fit: fit.quantile("survival", [0.9, 0.5], WHO),
        lambda fit: fit.forecast([0.002, 0.5], UNITS),
        lambda fit: fit.test_groups(by="b", test="log_rank"),
        lambda fit: fit.test_time_trend(),
        lambda fit: fit.cause_probabilities(),
        lambda fit: fit.score([1], whole(seed=1)),
    ):
        expected = result(one)
        pd.testing.assert_frame_equal(result(fit)[expected.columns], expected, rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_the_default_profile_can_be_given_a_time_of_each_rows_own(pooled):
    own = pooled.contrast("incidence", pd.DataFrame([WHO | {"u": 0.2}]), None, [1], given="u")
    assert_allclose(own[LIMITS], pooled.contrast("incidence", WHO, None, [1], given=0.2)[LIMITS], rtol=1e-8)


def test_estimates_do_not_depend_on_whether_limits_are_asked_for(pooled):
    times = np.linspace(0, 2, 200)
    alone = pooled.predict("incidence", WHO, times, intervals=False)
    assert_allclose(alone.estimate, pooled.predict("incidence", WHO, times).estimate, rtol=1e-12)
    assert (alone.groupby("cause").estimate.diff().dropna() >= 0).all()


def test_a_curve_whose_tables_differ_severalfold_is_pooled_linearly():
    each = [{"estimate": np.array([x]), "se": np.array([0.02]), "lower": [x / 4], "upper": [0.1]} for x in (0.05, 0.04)]
    for smallest in (0.0, 1e-12):
        tables = [*each, each[0] | {"estimate": np.array([smallest]), "lower": [0.0]}]
        found = rubin.pooled_columns(tables, 0.95, None, scale="log", top=np.inf)
        assert found["estimate"] == pytest.approx(0.03)
        assert found["lower"] == 0
        assert 0.1 < found["upper"] < 0.2


def test_an_infinite_estimate_in_one_table_leaves_no_finite_one():
    each = [{"estimate": np.array([x, 1.0]), "se": np.array([se, 1.0])} for x, se in ((-np.inf, np.nan), (1.0, 1.0))]
    found = rubin.pooled_columns([one | {"lower": one["se"], "upper": one["se"]} for one in each], 0.95, None)
    assert_allclose([found["estimate"], found["se"]], [[-np.inf, 1], [np.nan, 1]])


@pytest.mark.parametrize(
    "result",
    [
        lambda fit: fit.influence,
        lambda fit: fit.residuals("martingale"),
        lambda fit: fit.residuals("schoenfeld"),
        lambda fit: fit.test_working_models(),
        lambda fit: fit.plot("weights"),
        lambda fit: fit.plot("cox_snell"),
        lambda fit: fit.summary(limits="profile"),
        lambda fit: fit.test("x", kind="likelihood_ratio"),
    ],
)
def test_what_cannot_be_pooled_says_so(pooled, result):
    with pytest.raises(crjax.DataError, match="pooled over imputations"):
        result(pooled)


def test_the_fitted_rows_are_not_scored(pooled):
    with pytest.raises(crjax.DataError, match="flatter the model"):
        pooled.score([1], folds=5)


def test_the_cells_that_differ_are_taken_as_imputed(pooled):
    tables = completed_by_noise(whole())
    differs = pd.concat([table.b for table in tables], axis=1).nunique(axis=1) > 1
    assert pooled.diagnostics["blanks"] == {"x": 80, "b": differs.sum()}
    assert pooled.at_risk([0], by="b").query("cause == '(all)'").at_risk.sum() == 400 - differs.sum()
    recorded = tables[0][~differs]
    assert pooled.table().to_frame().iloc[2]["Failures"] == str(((recorded.b == 1) & (recorded.c == "1")).sum())


def test_the_advice_on_more_imputations(fits):
    with pytest.warns(crjax.CrjaxWarning, match="More imputations") as raised:
        summary = crjax.pool(fits).summary()
    enough = 10 * np.ceil(((summary.mcse / summary.se).max() / 0.1) ** 2 * 5 / 10)
    assert f"imputations={enough:.0f} " in str(raised[0].message)


def test_a_pooled_fit_can_be_pickled(pooled):
    copy = pickle.loads(pickle.dumps(pooled))
    pd.testing.assert_frame_equal(copy.predict("incidence", WHO, [1]), pooled.predict("incidence", WHO, [1]))


def test_fits_that_do_not_match_are_refused(fits, pooled):
    first, second, *_ = completed_by_noise(whole())

    def fit(table, formula=FORMULA, **options):
        return crjax.cox(table, OUTCOME, formula, variance="robust", **options)

    for given, message in (
        (fits[:1], "two or more"),
        (fits[0], "two or more"),
        ([first, second], "two or more fits"),
        ([pooled, fits[0]], "pooled already"),
        ([fits[0], fit(second, "x + b")], "its terms"),
        ([fits[0], fit(second[::-1])], "its rows"),
        ([fits[0], fit(second, cause_model="t + b + x + z + x:b")], "its working models"),
        ([fit(table, "center(x) + b") for table in (first, second)], "other knots or centres"),
    ):
        with pytest.raises(crjax.DataError, match=message):
            crjax.pool(given)


def test_each_kind_of_warning_is_given_once():
    each = [["Weight 3.5 for 'a1'.", "Rare."], ["Weight 12 for 'a1'."], ["Weight 1e-3 for 'a1'.", "Weight 2 for 'a2'."]]
    assert shared_warnings(each) == [
        "Weight 3.5 for 'a1'.",
        "In 1 of the 3 completed tables: Rare.",
        "In 1 of the 3 completed tables: Weight 2 for 'a2'.",
    ]
