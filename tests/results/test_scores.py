"""Scores of any model's risks, against R, a literal transcription, and literal deletions."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from tests import cohorts, reference_scores

pytestmark = pytest.mark.filterwarnings("ignore:There are fewer than 10 known")

TIMES, OUTCOME = [0.5, 1.0], cohorts.OUTCOME


def table_of(n=150, **options):
    return cohorts.frame(cohorts.simple(n, **options)).assign(t=lambda table: (table.t + 0.05).round(2))


def risks_of(table):
    """Two models' risks, with ties, each as rows × times."""
    return {
        "a": np.outer(np.round(0.2 + 0.4 * table.x - 0.1 * table.arm, 1), [0.7, 1]),
        "b": np.outer(np.round(0.25 + 0.2 * table.x**2, 2), [0.7, 1]),
    }


def literal(table, shares, risks, horizon=1.0, **options):
    return reference_scores.scores(table.t.to_numpy(), (table.c != "0").to_numpy(), shares, risks, horizon, **options)


def test_against_risk_regression():
    """From riskRegression 2022.11.28, whose standard errors divide by n − 1 and so differ a little:

    Score(list(a = a, b = b), Hist(time, status) ~ 1, times = c(0.5, 1), cause = 1, summary = "ipa")
    """
    table = table_of(300, m=2, hide=None)
    found = (
        crjax.score(table, OUTCOME, risks_of(table), TIMES, causes="1")
        .set_index(["measure", "model"])
        .sort_index(kind="stable")
    )
    for key, estimates, standard_errors in [
        (("null_brier", "a"), [0.16116268863, 0.23076313378], [0.0142780711676, 0.0081668108728]),
        (("brier", "a"), [0.15909823499, 0.22982202015], [0.0115639756274, 0.0110561300781]),
        (("brier", "b"), [0.16010519901, 0.23181953072], [0.0129092844551, 0.0109188730262]),
        (("brier", "b - a"), [0.00100696401695, 0.00199751056920], [0.0033104921215, 0.0055184526124]),
        (("auc", "a"), [0.62394524344, 0.58462078240], [0.038855903628, 0.035604153664]),
        (("auc", "b"), [0.58218867006, 0.54733264527], [0.040451115404, 0.036718793738]),
        (("auc", "b - a"), [-0.041756573377, -0.037288137127], [0.016599621014, 0.014817007428]),
    ]:
        assert_allclose(found.estimate[key], estimates, rtol=1e-9)
        assert_allclose(found.se[key], standard_errors, rtol=0.003)
    assert_allclose(found.estimate["skill", "b"], [0.0065616280632, -0.0045778409972], rtol=1e-9)


def shares_of(table, method, **options):
    with jax.enable_x64(True):
        encoded = crjax.encode(table, OUTCOME, weights="w", **options)
        return jax.tree.map(np.asarray, crjax.estimators.shares(encoded.sample, method=method, **encoded.options))


WORKING = {"missing_model": "t + x", "cause_model": "t + x"}
METHODS = {"dr": WORKING, "ipw": {"missing_model": "t + x"}, "impute": {"cause_model": "x"}, "wmc": {}, "masked": {}}


@pytest.mark.parametrize("method", [pytest.param(x, marks=() if x == "dr" else pytest.mark.slow) for x in METHODS])
def test_each_method_with_weights_and_clusters(method):
    """Standard errors match the transcription's derivatives in each cluster's weight, with the shares refitted."""
    table, options = table_of(hide="sets" if method in ("impute", "masked") else "unknown"), METHODS[method]
    table = table.assign(w=1 + np.arange(150) % 4, g=np.arange(150) % 5)
    risks = risks_of(table)["a"][:, 1]

    def expected(scale):
        weighted = table.assign(w=table.w * scale)
        events, exposure = shares_of(weighted, method, **options)
        return literal(table, events[:, 1], risks, weights=weighted.w.to_numpy(), exposure=exposure)

    score = partial(
        crjax.score, table, OUTCOME, risks, [1], causes=2, method=method, weights="w", cluster="g", **options
    )
    with pytest.warns(crjax.CrjaxWarning) as caught:
        found = score(variance="robust")
    assert "only 5 clusters" in str(caught[-1].message) or "only 5 clusters" in str(caught[-2].message)
    influence = (
        np.array([expected(1 + 1e-5 * (table.g == g)) - expected(1 - 1e-5 * (table.g == g)) for g in range(5)]) / 2e-5
    )
    assert_allclose(found.estimate, expected(1), rtol=1e-9)
    assert_allclose(found.se, np.sqrt((influence**2).sum(axis=0)), rtol=1e-5)
    if method == "dr":
        with pytest.warns(crjax.CrjaxWarning, match="jackknife's intervals are rough"):
            found = score()
        changes = np.array([expected(1) - expected(np.where(table.g == g, 1e-12, 1)) for g in range(5)])
        linear = [0, 1, 3, 4]  # the skill follows the first two by its derivatives
        assert_allclose(found.se[linear], np.sqrt((changes**2).sum(axis=0))[linear], rtol=1e-5)


@pytest.mark.slow
def test_delayed_entry_subjects_and_groups_of_censoring():
    table = table_of(hide=None)
    risks, entry = risks_of(table)["b"][:, 1], np.round(np.arange(150) % 7 * 0.1, 1)
    expected = literal(table, (table.c == "1").to_numpy(), risks, groups=table.arm.to_numpy())
    late = table.assign(start=entry, t=entry + table.t, id=range(150))
    halves = [late.assign(start=(late.start + late.t) / 2), late.assign(t=(late.start + late.t) / 2, c="0")]
    after_a_gap = late[late.c == "0"].assign(start=late.t + 1, t=late.t + 2, c="1")
    rows = pd.concat([*halves, after_a_gap], ignore_index=True)
    by_row = np.concatenate([np.full(150, np.nan), risks, np.full(len(after_a_gap), np.nan)])
    outcome = crjax.Outcome("t", "c", censored="0", entry="start")
    found = crjax.score(rows, outcome, by_row, [1], causes="1", subject="id", censoring="arm")
    assert_allclose(found.estimate, expected, rtol=1e-9)


@pytest.mark.slow
def test_groups_of_risk():
    table = table_of(hide=None)
    found = crjax.score(table, OUTCOME, table.x / 2, [1], causes="1", groups=3).dropna(subset="group")
    third = table.x.rank().sub(1) // 50
    overall = literal(table, (table.c == "1").to_numpy(), np.ones(150))[-1]
    observed = [literal(table, ((table.c == "1") & (third == g)).to_numpy(), np.ones(150))[-1] * 3 for g in range(3)]
    wide = found.pivot(index="group", columns="measure", values="estimate")
    assert_allclose(wide.expected, (table.x / 2).groupby(third).mean())
    assert_allclose(wide.observed, observed)
    assert_allclose(wide.observed.mean(), overall)
    assert_allclose(wide.observed_expected, wide.observed / wide.expected)
    tied = crjax.score(table, OUTCOME, 0.2 + table.arm / 10, [1], causes="1", groups=3)
    assert tied.group.dropna().unique().tolist() == [1, 2]


@pytest.fixture(scope="module")
def table():
    return table_of().set_axis([f"id{row}" for row in range(150)])


@pytest.fixture(scope="module")
def lines(table):
    """Risks as a table in the form of `predict`."""
    risks = table.x.to_numpy()[:, None, None] * np.array([0.2, 0.3])[:, None] * [1, 0.8, 0.5]
    keys = pd.MultiIndex.from_product([table.index, TIMES, ["1", "2", "3"]], names=["row", "time", "cause"])
    return pd.DataFrame({"estimate": risks.ravel()}, keys).reset_index()


def test_every_form_of_risks(table, lines):
    score, array = partial(crjax.score, table, OUTCOME, **WORKING), lines.estimate.to_numpy().reshape(150, 2, 3)
    expected = score(array, TIMES)
    assert expected.columns.tolist() == ["model", "cause", "time", "measure", "estimate", "se", "lower", "upper"]
    assert ((expected.lower < expected.estimate) & (expected.estimate < expected.upper)).all()
    pd.testing.assert_frame_equal(score(lines.sample(frac=1, random_state=0), TIMES), expected)
    pd.testing.assert_frame_equal(score(lines), expected)
    one = expected[(expected.cause == "2") & (expected.time == 1)].reset_index(drop=True)
    for found in (
        score(lines[lines.cause == "2"], [1]),
        score(array[:, 1], [1], causes=2),
        score(array[:, 1, 1], 1, causes=2),
    ):
        pd.testing.assert_frame_equal(found, one)
    both = score({"old": array, "new": lines}, TIMES)
    assert_allclose(both[both.model == "new - old"][["estimate", "se"]], 0, atol=1e-12)


def test_what_is_refused(table, lines):
    score, array = partial(crjax.score, table, OUTCOME), lines.estimate.to_numpy().reshape(150, 2, 3)
    for ask, message in [
        (lambda: score(array * 100, TIMES), r"outside \[0, 1\], for rows 'id0'"),
        (lambda: score({"net": -array}, TIMES), "risks of 'net' lie outside"),
        (lambda: score(array[1:], TIMES), r"\(149, 2, 3\), but must be \(150, 2, 3\)"),
        (lambda: score(array.swapaxes(1, 2), TIMES), "must be"),
        (lambda: score(array), "Give the times"),
        (lambda: score(lines[lines.row != "id7"]), "missing or NaN, for row 'id7'"),
        (lambda: score(lines.replace("id7", "nobody")), "label that the table's index lacks"),
        (lambda: score(pd.concat([lines, lines[:1]])), "come twice"),
        (lambda: score(lines, [0.7]), "no time 0.7"),
        (lambda: score(lines.drop(columns="cause")), "no column 'cause'"),
        (lambda: score(lines.assign(ahead=lines.time - 0.1)), "not counted from its subject's entry"),
        (lambda: score(table.x[::-1], [1], causes=1), "not that of the table"),
        (lambda: score(array, [1, table.t.max()]), "Nobody is left under follow-up"),
        (lambda: score(array, TIMES, groups=1), "groups must be"),
        (lambda: score(array, TIMES, method="t_optimal"), "method must be one of"),
        (lambda: score(lines.replace({"cause": {"3": "4"}})), r"list all the causes in Outcome\(causes=\)"),
        (lambda: score(lines.assign(time=lines.time.shift()), TIMES), "blank in row 0"),
        (lambda: score({}, TIMES), "empty"),
        (lambda: score("risks.csv", TIMES), "Expected numbers"),
    ]:
        with pytest.raises(crjax.DataError, match=message):
            ask()
    with pytest.warns(crjax.CrjaxWarning, match="fall over time"):
        score(1 - array, TIMES, **WORKING)


@pytest.mark.filterwarnings("error")
def test_before_any_case(table):
    with pytest.warns(crjax.CrjaxWarning, match="fewer than 10 known cases, or controls, for '1' at 0.01"):
        found = crjax.score(table, OUTCOME, table.x / 10, [0.01], causes=1, **WORKING).set_index("measure")
    assert_allclose(found.estimate[["brier", "null_brier", "observed_expected"]], [(table.x**2).mean() / 100, 0, 0])
    assert found.loc[["skill", "auc"]].iloc[:, -4:].isna().all(axis=None)
    assert found.loc["observed_expected", ["lower", "upper"]].isna().all()


@pytest.mark.slow
def test_the_default_working_models_have_the_risks(table):
    risks = 0.1 + 0.3 * table.x
    named = table.assign(logit=np.log(risks / (1 - risks)))
    expected = crjax.score(named, OUTCOME, risks, [1], causes=1, missing_model="t + logit", cause_model="t + logit")
    pd.testing.assert_frame_equal(crjax.score(table, OUTCOME, risks, [1], causes=1), expected)
    same = crjax.score(table, OUTCOME, np.full(150, 0.2), [1], causes=1).set_index("measure")
    assert_allclose(same.loc["auc", ["estimate", "se"]].to_numpy(float), [0.5, 0], atol=1e-12)


@pytest.mark.slow
def test_the_array_level_is_the_same_under_jit_and_vmap(table, lines):
    array = lines.estimate.to_numpy().reshape(150, 2, 3)
    expected = crjax.score(table, OUTCOME, array, TIMES, **WORKING, variance="robust").set_index("measure")
    with jax.enable_x64(True):
        sample = crjax.encode(table, OUTCOME, "x").sample
        for name in ("brier", "auc"):
            function = partial(getattr(crjax.estimators, name), sample, times=TIMES, method="dr")
            found = function(array)
            assert_allclose(np.ravel([found.coef, found.se]), expected.loc[name, ["estimate", "se"]].T.values.ravel())
        batch = jax.jit(jax.vmap(function))(np.stack([array, array + 1]))
        assert_allclose(batch.se[0], found.se)
        assert batch.status.tolist() == [crjax.Status.OK, crjax.Status.INVALID_INPUT]
        for risks, times, message in [
            (array + 1, TIMES, "between 0 and 1"),
            (array, [1, 9], "nobody is left"),
            (array[1:], TIMES, "shape"),
        ]:
            with pytest.raises(crjax.DataError, match=message):
                crjax.estimators.brier(sample, risks, times)


@pytest.mark.long
@pytest.mark.parametrize("options", [{"variance": "small_sample"}, {"variance": "bootstrap", "resamples": 20}])
def test_other_variances_at_the_array_level(table, lines, options):
    """There are as many times as covariates, so that the scores have the shape of effects."""
    table, array = table.assign(g=np.arange(150) % 12), lines.estimate.to_numpy().reshape(150, 2, 3)
    working = dict.fromkeys(WORKING, "t + x + arm")
    expected = crjax.score(table, OUTCOME, array, TIMES, **working, cluster="g", **options).set_index("measure")
    with jax.enable_x64(True):
        sample = crjax.encode(table, OUTCOME, "x + arm", cluster="g").sample
        assert_allclose(crjax.estimators.auc(sample, array, TIMES, **options).se.ravel(), expected.se["auc"], rtol=1e-6)


@pytest.mark.long
def test_the_brier_score_has_a_gradient_in_the_risks(table, lines):
    array, step = (
        lines.estimate.to_numpy().reshape(150, 2, 3) + 0.1,
        np.random.default_rng(0).uniform(0, 0.01, (150, 2, 3)),
    )
    with jax.enable_x64(True):
        sample = crjax.encode(table, OUTCOME, "x").sample

        def total(risks):
            return crjax.estimators.brier(sample, risks, TIMES).coef.sum()

        assert_allclose((jax.grad(total)(array) * step).sum(), (total(array + step) - total(array - step)) / 2)
