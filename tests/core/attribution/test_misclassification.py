"""Known misclassification at the array level, against literal transcriptions."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import crjax
from crjax import Misclassification, Status
from crjax.core import estimates, influence
from crjax.core.attribution.confusion import Confusion
from crjax.core.model import Model
from crjax.estimators import additive, cox, cox_shared_baseline, kernel, nonparametric, parametric
from tests import cohorts, reference, reference_likelihoods, reference_sets

# A line for each true cause. Neither is symmetric, so a transposed matrix would show.
FIRST = np.array([[0.85, 0.1, 0.05], [0.02, 0.9, 0.08], [0.12, 0.0, 0.88]])
SECOND = np.array([[0.95, 0.05, 0.0], [0.1, 0.8, 0.1], [0.0, 0.05, 0.95]])
KNOWN = Misclassification.known(FIRST)


def shares(data, **options):
    return [np.asarray(x)[: len(data["time"])] for x in crjax.estimators.shares(cohorts.sample(data), **options)]


def corrected(data, method):
    """The transcription's shares, corrected for the matrix `FIRST`."""
    J, r = reference.attribution(data, method)
    return J @ np.linalg.inv(FIRST), r


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["dr", "cc", "wmc", "ipw", "masked"])
def test_shares_are_the_inverse_matrix_times_those_of_the_labels(method):
    data = cohorts.rich("sets" if method == "masked" else "unknown")
    for found, expected in zip(
        shares(data, method=method, misclassification=KNOWN), corrected(data, method), strict=True
    ):
        assert_allclose(found, expected, atol=1e-8)


def test_impute_uses_the_probability_of_each_set_given_the_true_cause():
    data = cohorts.simple(300, hide="sets")
    expected = reference_sets.impute_mislabelled(data, np.tile(FIRST, (300, 1, 1)))[0]
    assert_allclose(shares(data, method="impute", misclassification=KNOWN)[0], expected, atol=1e-7)


@pytest.mark.slow
def test_each_group_has_its_own_matrix_and_a_term_in_the_working_models():
    data, site = cohorts.simple(cohorts.SIZE), np.arange(cohorts.SIZE) % 3 == 0
    by_site = Misclassification.known(
        {7: SECOND, 4: FIRST} | dict.fromkeys(range(3), np.eye(3)), by=np.where(site, 7, 4)
    )
    matrices = np.where(site[:, None, None], SECOND, FIRST)
    with_site = data | {"covariates": np.column_stack([data["covariates"], site])}
    expected = np.einsum("ik,ikj->ij", reference.attribution(with_site, "dr")[0], np.linalg.inv(matrices))
    assert_allclose(shares(data, misclassification=by_site)[0], expected, atol=1e-8)
    expected = reference_sets.impute_mislabelled(with_site, matrices)[0]
    assert_allclose(shares(data, method="impute", misclassification=by_site)[0], expected, atol=1e-7)

    by_function = Misclassification.known({1: SECOND, 0: FIRST}, by=lambda sample: sample.order % 3 == 0)
    traced = jax.jit(partial(crjax.estimators.shares, method="impute", misclassification=by_function))
    assert_allclose(traced(cohorts.sample(data)).events, expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cox", "additive"])
def test_effects_and_standard_errors(name):
    data = cohorts.simple(120) | {"weights": np.linspace(1, 2, 120)}

    def literal(data):
        return getattr(reference, name)(data, *corrected(data, "dr"))

    found = getattr(crjax.estimators, name).fit(cohorts.sample(data), misclassification=KNOWN)
    assert_allclose(found.coef, literal(data), rtol=1e-7)
    assert_allclose(found.se, reference.robust_se(literal, data), rtol=1e-5)


def test_the_likelihoods():
    data, coef = cohorts.simple(hide="sets"), np.array([[0.3, -0.2], [0.1, 0.4], [-0.5, 0.0]])
    sample, reported, predictors = cohorts.sample(data), data["cause"] @ FIRST.T, data["covariates"] @ coef.T
    found = cox_shared_baseline.log_likelihood(sample, coef, [0, 0], misclassification=KNOWN)
    assert_allclose(found, reference_likelihoods.shared_baseline(data, reported, predictors), rtol=1e-12)

    found = parametric.log_likelihood(sample, coef, [0, 0, 0], family="exponential", misclassification=KNOWN)
    hazards, failed = np.exp(predictors), data["cause"].any(axis=1)
    expected = np.log((reported * hazards).sum(axis=1)[failed]).sum() - data["time"] @ hazards.sum(axis=1)
    assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.slow
def test_a_known_masking_acts_on_the_mistaken_cause():
    data, masking = cohorts.simple(hide="sets"), crjax.Masking.known(cohorts.as_table(cohorts.KNOWN))
    reported = np.array([cohorts.KNOWN.get(tuple(row * 1), [0, 0, 0]) for row in data["cause"]]) @ FIRST.T
    options = {"masking": masking, "misclassification": KNOWN}
    found = cox_shared_baseline.log_likelihood(cohorts.sample(data), np.zeros((3, 2)), [0.5, -1], **options)
    assert_allclose(found, reference_likelihoods.shared_baseline(data, reported, np.tile([0, 0.5, -1], (150, 1))))


def test_constant_hazards_are_the_corrected_counts_over_the_time_at_risk():
    cause = np.repeat([1, 2, 3, 0], [30, 20, 10, 40])
    sample = crjax.Sample.from_arrays(np.linspace(1, 3, 100), cause, n_causes=3)
    found = parametric.fit(sample, family="exponential", misclassification=KNOWN)
    assert_allclose(np.exp(found.ancillary), np.linalg.solve(FIRST.T, [30, 20, 10]) / 200, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("module", [cox, additive])
def test_the_large_samples_influence_against_autodiff(module):
    sample = cohorts.sample(cohorts.simple(7200), 7200)
    by_site = Misclassification.known({0: FIRST, 1: SECOND}, by=np.arange(7200) % 2)
    model = module.build(sample, misclassification=by_site)
    assert model.has_scores_by_row
    state = estimates.solve(model, sample).state
    shortcut, plain = jax.jit(lambda *both: (model.influence(*both), Model.influence(model, *both)))(sample, state)
    assert_allclose(shortcut, plain, atol=1e-13)


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("module", "options"),
    [
        (additive, {}),
        (cox, {"method": "ipw", "ties": "efron"}),
        (crjax.estimators.fine_gray, {"method": "cc"}),
        (parametric, {"family": "gompertz"}),
        (cox_shared_baseline, {}),
    ],
)
def test_the_shortcuts_to_the_other_studys_part_against_autodiff(module, options):
    sample, counts = cohorts.sample(cohorts.simple(300)), {0: np.round(100 * FIRST), 1: 40 * SECOND}
    by_site = Misclassification.from_counts(counts, by=np.arange(cohorts.SIZE) % 2)
    model = module.build(sample, misclassification=by_site, **options)
    solution = estimates.solve(model, sample)
    plain = jax.jit(influence.by_other_study)(model, sample, solution, influence.Statistic.by(_coefficients))[1]
    assert_allclose(jax.jit(model.by_other_study)(sample, solution.state), plain, rtol=1e-8, atol=1e-12)


def _coefficients(model, sample, state):
    return lambda at: model.reported(state, at.parameters.coef)


def mistaken(rate):
    """A misclassification in which cause 1 is reported as 2 at this rate, and cause 2 as 3 at half of it."""
    return Misclassification.known({1: {1: 1 - rate, 2: rate}, 2: {2: 1 - rate / 2, 3: rate / 2}, 3: {3: 1}})


@pytest.mark.long
@pytest.mark.parametrize(
    "fit",
    [
        cox.fit,
        partial(additive.fit, method="impute"),
        cox_shared_baseline.fit,
        partial(parametric.fit, family="gompertz"),
    ],
)
def test_estimates_and_standard_errors_have_derivatives_in_the_probabilities(fit):
    sample = cohorts.sample(cohorts.simple(300))

    @jax.jit
    def results(rate):
        found = fit(sample, misclassification=mistaken(rate))
        return jnp.append(found.coef, found.se)

    above, below = jax.vmap(results)(jnp.array([0.1 + 1e-5, 0.1 - 1e-5]))
    assert_allclose(jax.jacrev(results)(0.1), (above - below) / 2e-5, rtol=1e-5, atol=1e-7)
    # Where no label is wrong, the derivative is one-sided.
    assert_allclose(jax.jacfwd(results)(0.0), (results(1e-7) - results(0.0)) / 1e-7, rtol=1e-3, atol=1e-5)


def test_traced_numbers_that_are_invalid_give_a_status():
    sample = cohorts.sample(cohorts.simple())

    def status(matrix):
        return nonparametric.fit(sample, method="wmc", misclassification=Misclassification.known(matrix)).status

    negative, singular = FIRST + np.array([0.1, -0.2, 0.1]), FIRST[[0, 0, 2]]
    found = jax.vmap(status)(np.stack([FIRST, FIRST * 1.01, negative, singular, FIRST * np.nan]))
    assert found.tolist() == [Status.OK, *[Status.INVALID_MISCLASSIFICATION] * 4]


def test_the_other_studys_sampling_error_has_the_multinomial_covariance():
    counts = np.array([[[40.0, 7, 3], [0, 30, 0], [5, 0, 15]], [[9, 1, 0], [2, 6, 2], [1, 1, 8]]])
    confusion = Confusion(counts, counts.sum(axis=2))
    factor = jax.vmap(confusion.sampling_error)(np.eye(confusion.free)).reshape(confusion.free, -1)
    lines = [(line / line.sum(), line.sum()) for line in counts.reshape(-1, 3)]
    assert_allclose(factor.T @ factor, block_diag(*((np.diag(p) - np.outer(p, p)) / n for p, n in lines)), atol=1e-15)


def test_every_form_gives_the_same_matrix():
    true, reported = [*"aaaabbb"], [*"aaabbba"]
    expected = [[[3 / 4, 1 / 4], [1 / 3, 2 / 3]]]
    assert_allclose(Misclassification.from_counts(pd.crosstab(true, reported)).probabilities, expected)
    assert_allclose(
        Misclassification.from_counts({"a": {"b": 1, "a": 3}, "b": {"b": 2, "a": 1}}).probabilities, expected
    )
    assert_allclose(Misclassification.known(pd.DataFrame(expected[0], [1, 2], ["1", "2"])).probabilities, expected)
    study = pd.DataFrame({"site": [*"xxxxxxxyy"], "true": [*true, *"ab"], "reported": [*reported, *"ab"]})
    by_site = Misclassification.from_counts(pd.crosstab([study.site, study.true], study.reported), by="site")
    assert by_site.groups == ("x", "y")
    assert_allclose(by_site.probabilities, [*expected, np.eye(2)])


STUDY = pd.DataFrame({"true": [*"aabb"], "reported": [*"abbb"]})


@pytest.mark.parametrize(
    ("make", "given", "message"),
    [
        ("known", {"a": {"a": 0.9, "b": 0.2}, "b": {"b": 1}}, "add up to 1.1, not 1, for the true cause 'a'"),
        ("known", FIRST.T, "transpose it"),
        ("known", {"a": {"a": 0.5, "b": 0.5}, "b": {"a": 0.5, "b": 0.5}, "c": {"c": 1}}, "singular.*'a', 'b' apart"),
        ("known", {"a": {"a": 0.9, "x": 0.1}, "b": {"b": 1}}, "'x' as a reported cause, but has no line"),
        ("known", {"a": {"a": 90, "b": 10}, "b": {"b": 1}}, "use from_counts"),
        ("known", {"a": {"a": "all"}}, "not a number"),
        ("known", {"a": {"a": np.nan}}, "has nan for 'a'"),
        ("known", {"north": {"a": {"a": 1}}}, "by="),
        ("known", {"a": 1}, "is given as"),
        ("known", np.ones((2, 3)) / 3, "is given as"),
        ("from_counts", FIRST, "must be a count"),
        ("from_counts", {"a": {"a": 5, "b": -1}, "b": {"b": 1}}, "must be a count"),
        ("from_counts", {"a": {"a": 5, "b": 1}, "b": {}}, "no failures of the true cause 'b'"),
        ("from_counts", pd.crosstab(STUDY.reported, STUDY.true), "Give its transpose"),
        ("from_counts", pd.crosstab(STUDY.true, STUDY.reported, margins=True), "leave out any totals"),
    ],
)
def test_bad_tables_are_refused(make, given, message):
    with pytest.raises(crjax.DataError, match=message):
        getattr(Misclassification, make)(given)


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        (cox.fit, {"misclassification": FIRST}, "must be a crjax.Misclassification"),
        (cox.fit, {"misclassification": Misclassification.known(np.eye(2))}, "numbered 1 to 3"),
        (cox.fit, {"misclassification": Misclassification.known({0: FIRST}, by="site")}, "crjax.encode"),
        (cox.fit, {"misclassification": Misclassification.known({0: FIRST}, by=[0, 0])}, "has shape"),
        (cox.fit, {"misclassification": Misclassification.known({0: FIRST}, by=np.arange(320))}, "no table for"),
        (cox.fit, {"masking": crjax.Masking.diagnostic(cohorts.as_table(cohorts.DIAGNOSTIC))}, "diagnostic masking"),
        (additive.fit, {"method": "t_optimal"}, "'t_optimal' cannot use misclassification"),
        (crjax.estimators.cox_shared_effect.fit, {"method": "gls"}, "'gls' cannot use misclassification"),
        (kernel.fit, {"method": "ipw"}, "cannot use misclassification"),
    ],
)
def test_options_that_cannot_go_with_a_misclassification(fit, options, message):
    with pytest.raises(crjax.DataError, match=message):
        fit(cohorts.sample(cohorts.simple()), **{"misclassification": KNOWN} | options)


def test_a_matrix_close_to_singular_is_a_warning():
    nearly = Misclassification.known([[0.55, 0.45, 0], [0.45, 0.55, 0], [0, 0, 1]])
    with pytest.warns(crjax.CrjaxWarning, match="close to singular.*10 times"):
        shares(cohorts.simple(), misclassification=nearly)
