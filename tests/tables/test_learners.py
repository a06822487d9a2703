"""Learned working models, against cross-fitting written out by hand."""

import pickle
from dataclasses import replace
from itertools import pairwise

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import crjax
from crjax import Learner, Status
from crjax.runtime import progress
from crjax.tables import cross_fitting, prepare
from crjax.tables.folds import assign_folds
from tests import cohorts, reference

TERMS = "t + x + arm"


class Frequencies:
    """Each class's weighted share among the rows that have the same last column, with half a row added."""

    def fit(self, X, y, sample_weight=None):
        self.seen = X[:, -1], np.eye(y.max() + 1)[y] * (1 if sample_weight is None else sample_weight[:, None])

    def predict_proba(self, X):
        counts = (X[:, -1:] == self.seen[0]) @ self.seen[1] + 0.5
        return counts / counts.sum(axis=1, keepdims=True)


class Constant:
    """A classifier that gives every row the same probabilities."""

    def __init__(self, *chances):
        self.chances = chances

    def fit(self, X, y):
        pass

    def predict_proba(self, X):
        return np.tile(self.chances, (len(X), 1))


def both(classifier, formula=TERMS, **options):
    """The keywords that make this classifier the learner of both working models."""
    return dict.fromkeys(("missing_model", "cause_model"), Learner(classifier, formula, **options))


def by_hand(table, classes, features=("t", "x", "arm"), outcome=cohorts.OUTCOME):
    """Every row's probabilities, from logistic regressions on the other folds' rows whose class is not −1."""
    fold, X = assign_folds(prepare(table, outcome, None), 5, 0), table[list(features)].to_numpy(float)
    found = np.zeros((len(table), classes.max() + 1))
    for number in range(5):
        training = (fold != number) & (classes >= 0)
        found[fold == number] = (
            LogisticRegression().fit(X[training], classes[training]).predict_proba(X[fold == number])
        )
    return found


def shares(table, outcome=cohorts.OUTCOME, **options):
    encoded = crjax.encode(table, outcome, "x + arm", **options)
    return crjax.estimators.shares(encoded.sample, **encoded.options).events


def test_a_fit_takes_cross_fitted_shares_as_constants():
    data = cohorts.simple()
    table = cohorts.frame(data)
    sizes = data["cause"].sum(axis=1)
    pi = by_hand(table, np.where(sizes > 0, sizes == 1, -1))[:, 1]
    h = by_hand(table, np.where(sizes == 1, data["cause"].argmax(axis=1), -1))
    inverse = ((sizes == 1) / pi)[:, None]
    J = (data["cause"] * inverse + (1 - inverse) * h) * (sizes > 0)[:, None]

    def literal(data):
        return reference.additive(data, J, np.ones(len(J))).ravel()

    fit = crjax.additive(table, cohorts.OUTCOME, "x + arm", **both(LogisticRegression()), variance="robust")
    assert_allclose(fit.summary().estimate, literal(data), rtol=1e-8)
    assert_allclose(fit.summary().se, reference.robust_se(literal, data), rtol=1e-5)
    assert_allclose(fit.cause_probabilities()[sizes[sizes > 0] > 1], h[sizes > 1], rtol=1e-8)
    assert fit.diagnostics["smallest_probability"] == pytest.approx(pi[sizes > 0].min())
    assert "t + x + arm, by LogisticRegression, cross-fitted in 5 folds" in str(fit)
    assert "both learners are about right" in " ".join(str(fit).split())
    with pytest.raises(crjax.DataError, match="were learned"):
        fit.working_models()

    # The array level gives the same shares from the probabilities, which may be anything where nobody failed.
    sample = crjax.Sample.from_arrays(**data, n_causes=3)
    pi = np.where(sizes > 0, pi, np.nan)
    assert_allclose(crjax.estimators.shares(sample, missing_model=pi, cause_model=h).events, J, atol=1e-12)
    tilted = h * [np.e, 1, 1] / (h @ [np.e, 1, 1])[:, None]
    found = crjax.estimators.shares(sample, missing_model=pi, cause_model=h, tilt=[1, 0, 0]).events
    assert_allclose(found, J + (sizes > 1)[:, None] * (tilted - h), atol=1e-12)


@pytest.mark.slow
def test_nested_sets_are_learned_step_by_step():
    data = cohorts.simple(300)
    data["cause"][(data["cause"] @ [0, 1, 1] == 1) & (np.arange(300) % 3 == 0)] = [False, True, True]
    table, cause = cohorts.frame(data), data["cause"]
    sizes, in_pair = cause.sum(axis=1), cause.any(axis=1) & ~cause[:, 0]
    pi = {(1, 1, 1): by_hand(table, np.where(sizes > 0, sizes < 3, -1))[:, 1]}
    pi[0, 1, 1] = by_hand(table, np.where(in_pair, sizes == 1, -1))[:, 1]
    pair = by_hand(table, np.where((sizes > 0) & (sizes < 3), cause[:, 0], -1))[:, :1]
    h = np.hstack([1 - pair, pair * by_hand(table, np.where(in_pair & (sizes == 1), cause[:, 2], -1))])
    J = h * (sizes > 0)[:, None]
    for i in np.flatnonzero(sizes > 0):
        path, K = [a for a in pi if (cause[i] <= a).all() and sum(a) > sizes[i]] + [cause[i]], 1
        for above, below in pairwise(path):
            K *= pi[above][i]
            J[i] += (h[i] * below / (h[i] @ below) - h[i] * above / (h[i] @ above)) / K
    assert_allclose(shares(table, **both(LogisticRegression())), J, atol=1e-5)  # the logistic solver's accuracy

    sample = crjax.Sample.from_arrays(**data, n_causes=3)
    by_set = {(3, 2): pi[0, 1, 1], (1, 2, 3): pi[1, 1, 1]}
    traced = jax.jit(lambda sample, pi, h: crjax.estimators.shares(sample, missing_model=pi, cause_model=h))
    assert_allclose(traced(sample, by_set, h).events, J, atol=1e-12)
    with pytest.raises(crjax.DataError, match="a dict from each set"):
        crjax.estimators.shares(sample, missing_model=pi[1, 1, 1], cause_model=h)


@pytest.mark.slow
def test_verified_causes_are_learned_with_their_labels():
    data = cohorts.verified()
    outcome = replace(cohorts.OUTCOME, verified="verified")
    table, failed, true = cohorts.frame(data), data["cause"].any(axis=1), data["verified"]
    labels = {label: table.c == label for label in ("1|2|3", "1", "2", "3")}
    with_labels = table.assign(**labels)
    features = ("t", "x", "arm", *labels)
    pi = by_hand(with_labels, np.where(failed, true > 0, -1), features, outcome)[:, 1:]
    h = by_hand(with_labels, true - 1, features, outcome)
    J = (h + (true > 0)[:, None] / pi * (np.eye(3)[true - 1] - h)) * failed[:, None]
    assert_allclose(shares(table, outcome, **both(LogisticRegression())), J, atol=1e-8)


def learned(table, seed=0, **options):
    return cross_fitting.cross_fitted(prepare(table, cohorts.OUTCOME, None, **options), seed).learned


def test_no_cluster_is_predicted_by_a_copy_that_has_seen_it():
    class Remembers:
        def fit(self, X, y):
            self.seen, self.count = X[:, 0], y.max() + 1

        def predict_proba(self, X):
            assert not np.isin(X[:, 0], self.seen).any()
            return np.full((len(X), self.count), 1 / self.count)

    table = cohorts.frame(cohorts.simple()).assign(clinic=np.arange(150) % 20)
    found = learned(table, cluster="clinic", **both(Remembers(), "clinic"))
    assert (found["missing_model"][table.c != "0"] == 0.5).all()
    with pytest.raises(AssertionError):
        learned(table, **both(Remembers(), "clinic"))


def test_cross_fitting_is_seeded_and_the_users_object_is_never_changed():
    table, forest = cohorts.frame(cohorts.simple()), RandomForestClassifier(5, min_samples_leaf=15)
    for classifier in (make_pipeline(StandardScaler(), forest), Frequencies()):
        before = pickle.dumps(classifier)
        first, again, other = (learned(table, seed, **both(classifier))["cause_model"] for seed in (0, 0, 1))
        assert pickle.dumps(classifier) == before
        assert (first == again).all()
        assert (first != other).any()


def test_weights_reach_the_classifier():
    table = cohorts.frame(cohorts.simple())
    table["w"] = np.where(table.c == "1", 50, 1)
    assert (learned(table, weights="w", **both(Frequencies()))["cause_model"][table.c != "0", 0] > 0.85).all()
    in_pipeline = make_pipeline(StandardScaler(), LogisticRegression())
    assert learned(table, weights="w", **both(in_pipeline))["cause_model"][table.c != "0", 0].mean() > 0.9
    with pytest.raises(crjax.DataError, match="takes no sample_weight"):
        learned(table, weights="w", **both(Constant(0.5, 0.5)))


def test_the_bar_counts_every_copy(monkeypatch):
    bars = []

    class Bar(progress.tqdm):
        def close(self):
            bars.append((self.n, self.total))
            super().close()

    monkeypatch.setattr(progress, "tqdm", Bar)
    learned(cohorts.frame(cohorts.simple()), **both(Frequencies(), folds=3))
    assert bars[0] == (6, 6)


def test_thin_data():
    table = cohorts.frame(cohorts.simple(hide=None))
    assert learned(table, **both(Constant())) is None  # with nothing missing, the classifier is never called
    table.loc[table.index[table.c == "1"][0], "c"] = "1|2|3|4"
    data = prepare(table, cohorts.OUTCOME, None, **both(Frequencies()))
    found = cross_fitting.cross_fitted(data, 0).learned
    assert found["missing_model"][table.c == "1|2|3|4"] == 1  # the other folds have no unknown cause
    assert found["cause_model"][:, 3].max() < 1e-7  # no failure is known to have the fourth


@pytest.mark.slow
def test_small_probabilities_are_reported_and_never_trimmed():
    table, cause = cohorts.frame(cohorts.simple()), Learner(Frequencies(), TERMS)
    with pytest.warns(crjax.CrjaxWarning, match="largest weight 1e.03. Nothing was trimmed.*smoother learner"):
        crjax.nonparametric(
            table, cohorts.OUTCOME, missing_model=Learner(Constant(0.999, 0.001), "x"), cause_model=cause
        )
    with pytest.raises(crjax.FitError, match="probability of 0 to a cause that is known, at"):
        crjax.nonparametric(table, cohorts.OUTCOME, missing_model=Learner(Constant(1, 0), "x"), cause_model=cause)


def rare(table):
    """The table with only four failures of the cause 3 left."""
    return table.assign(c=table.c.mask((table.c == "3") & ((table.c == "3").cumsum() > 4), "2"))


@pytest.mark.parametrize(
    ("model", "change", "options", "message"),
    [
        (crjax.cox, None, {"method": "ipw"}, "'ipw' cannot use a learner"),
        (crjax.cox, None, {"method": "impute", "missing_model": None}, "'impute' cannot use a learner"),
        (crjax.cox, None, {"missing_model": "x"}, "Only cause_model is learned"),
        (crjax.cox, None, {"cause_model": None}, "Only missing_model is learned"),
        (crjax.cox, None, {"cause_model": Frequencies()}, "within a Learner"),
        (crjax.cox, None, both(Frequencies(), "1"), "no terms to learn from"),
        (crjax.cox, None, both(Frequencies(), "c"), "part of the outcome"),
        (crjax.cox, rare, {}, "'3' is too rare for a Learner with 5 folds: it has 4 failures"),
        (crjax.cox, lambda rows: rows.assign(g=np.where(rows.c == "3", -1, rows.index)), {"cluster": "g"}, "one fold"),
        (crjax.cox, lambda rows: rows.assign(n=2), {"counts": "n"}, "Repeat each row by its count"),
        (crjax.cox, lambda _: cohorts.frame(cohorts.simple(hide="sets")), {}, "nested or disjoint"),
        (crjax.cox_shared_baseline, None, {}, "cannot use missing_model"),
        (crjax.parametric, None, {}, "Give method='dr'"),
    ],
)
def test_what_is_refused(model, change, options, message):
    table = cohorts.frame(cohorts.simple())
    with pytest.raises(crjax.DataError, match=message):
        model(table if change is None else change(table), cohorts.OUTCOME, "x", **both(Frequencies()) | options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"classifier": LogisticRegression}, "an instance"),
        ({"classifier": StandardScaler()}, "has no predict_proba"),
        ({"formula": None}, "names its columns"),
        ({"folds": 1}, "at least 2"),
        ({"folds": 2.5}, "at least 2"),
    ],
)
def test_a_bad_learner_is_refused(arguments, message):
    with pytest.raises(crjax.DataError, match=message):
        Learner(**{"classifier": Frequencies(), "formula": "x"} | arguments)


@pytest.mark.parametrize(
    ("chances", "message"), [((1,), "gave shape"), ((0.5, 0.6), "add up"), ((np.nan, 1), "add up")]
)
def test_a_classifier_that_gives_no_probabilities(chances, message):
    with pytest.raises(crjax.FitError, match=message):
        learned(cohorts.frame(cohorts.simple()), **both(Constant(*chances)))


def test_bad_probabilities_at_the_array_level():
    sample, pi, h = cohorts.sample(cohorts.simple()), np.full(cohorts.SIZE, 0.7), np.full((cohorts.SIZE, 3), 1 / 3)

    def status(pi, h):
        return crjax.estimators.nonparametric.fit(sample, missing_model=pi, cause_model=h).status

    assert status(pi, h) == Status.OK
    assert status(0 * pi, h) == status(pi, 2 * h) == status(pi * np.nan, h) == Status.INVALID_PROBABILITIES
    for bad, message in (
        ((2 * pi, h), "between 0 and 1"),
        ((pi, h[:, :2]), "of shape"),
        ((Learner(Frequencies(), "x"), h), "crjax.encode"),
    ):
        with pytest.raises(crjax.DataError, match=message):
            status(*bad)
