"""`impute`, nested `dr` and second stages, against literal transcriptions and in their special cases."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax import Status
from crjax.estimators import additive, cox, shares
from tests import cohorts, reference, reference_sets

N, TILT = 300, np.array([0.3, 0.8, 0])


def cohort(pattern):
    """Causes in "overlapping" or "nested" sets, or in overlapping ones of which some are "resolved"."""
    data, random = cohorts.simple(N, hide=None), np.random.default_rng(3)
    failed, cause, z = data["cause"].any(axis=1), data["cause"].argmax(axis=1), data["covariates"]
    data["weights"] = random.uniform(0.5, 2, N)
    if pattern == "nested":
        data["cause"][data["cause"][:, 1:].any(axis=1) & (random.logistic(size=N) > 1.2 - z[:, 1])] = [0, 1, 1]
        data["cause"][failed & (random.logistic(size=N) > 2 - z[:, 0])] = True
    else:
        data["cause"] = cohorts.report_sets(random, cause) & failed[:, None]
    if pattern == "resolved":
        data["resolved"] = np.where(failed & (random.logistic(size=N) > -z[:, 0]), cause + 1, 0)
    return data


def masked_by(kind, rows):
    """The last three entries of a case, for overlapping sets under a known or a diagnostic masking."""
    return "overlapping", {"masking": getattr(crjax.Masking, kind)(cohorts.as_table(rows))}, {kind: rows}


# Each case is the method, its transcription, the pattern of sets, crjax's options and the transcription's options.
CASES = {
    "nested": ("dr", reference_sets.nested, "nested", {}, {}),
    "impute": ("impute", reference_sets.impute, "overlapping", {}, {}),
    "impute-known": ("impute", reference_sets.impute, *masked_by("known", cohorts.KNOWN)),
    "impute-diagnostic": ("impute", reference_sets.impute, *masked_by("diagnostic", cohorts.DIAGNOSTIC)),
} | {
    f"resolved-{method}": (method, reference_sets.second_stage, "resolved", {}, {"method": method})
    for method in ("dr", "ipw", "impute")
}


def case(name):
    """The data, the options, and the transcription."""
    method, transcription, pattern, options, reference_options = CASES[name]
    return cohort(pattern), {"method": method, **options}, partial(transcription, **reference_options)


def fit(data, **options):
    return additive.fit(cohorts.sample(data), **options)


@pytest.mark.long_after_first
@pytest.mark.parametrize(
    "name",
    [name if name in ("nested", "resolved-dr") else pytest.param(name, marks=pytest.mark.slow) for name in CASES],
)
def test_estimates_and_influence_follow_the_formulas(name):
    data, options, attribute = case(name)
    sample, direction = cohorts.sample(data), np.random.default_rng(0).normal(size=N)

    def estimate(step, **more):
        moved = data | {"weights": data["weights"] + step * direction}
        return reference.additive(moved, *attribute(moved, **more))

    found = additive.fit(sample, **options)
    assert found.ok
    assert not found.diagnostics.get("separated", False)
    assert_allclose(found.coef, estimate(0), rtol=1e-8)
    derivative = (estimate(1e-5) - estimate(-1e-5)) / 2e-5
    assert_allclose(direction @ additive.influence(sample, **options)[:N], derivative.ravel(), rtol=1e-6)
    if options["method"] != "ipw":
        assert_allclose(fit(data, tilt=TILT, **options).coef, estimate(0, tilt=TILT), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nested", "impute", "resolved-dr", "unknown"])
def test_a_tilt_for_some_rows(name):
    unknown = cohorts.simple(N), {"method": "dr"}, partial(reference.attribution, method="dr")
    data, options, attribute = unknown if name == "unknown" else case(name)
    sample = crjax.Sample.from_arrays(**data, n_causes=3)
    found = shares(sample, tilt=lambda sample: sample.covariates[:, 1:] * TILT, **options)
    assert_allclose(found.events, attribute(data, tilt=data["covariates"][:, 1:] * TILT)[0], atol=1e-9)


@pytest.mark.parametrize("separated", [False, True])
def test_with_only_unknown_causes_nested_dr_is_the_plain_one(separated):
    data = cohorts.simple(N) | {"weights": cohort("nested")["weights"]}
    if separated:
        known = data["cause"].sum(axis=1) == 1
        data["cause"][known & data["cause"][:, 2] & (data["covariates"][:, 1] == 1)] = [True, False, False]
    nested, plain = fit(data, method="dr", sets=[(2, 3)]), fit(data, method="dr")
    assert nested.diagnostics["separated"] == separated
    assert_allclose(nested.coef, plain.coef, rtol=1e-9)
    assert_allclose(nested.se, plain.se, rtol=1e-8)
    for name in ("smallest_probability", "largest_weight"):
        assert_allclose(nested.diagnostics[name], plain.diagnostics[name], rtol=1e-9)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["auto", "ipw", "impute"])
def test_with_every_failure_resolved_the_fit_is_the_full_data_one(method):
    data, full = cohort("resolved"), cohorts.simple(N, hide=None)["cause"]
    resolved = fit(data | {"resolved": full @ [1, 2, 3]}, method=method)
    data.pop("resolved")
    expected = fit(data | {"cause": full}, method="dr")
    assert_allclose(resolved.coef, expected.coef, rtol=1e-11)
    assert_allclose(resolved.covariance, expected.covariance, rtol=1e-9)


def test_complete_cases_drop_any_set():
    data = cohort("overlapping")
    found, expected = shares(cohorts.sample(data), method="cc"), reference.attribution(data, "cc")
    assert_allclose(np.column_stack(found)[:N], np.column_stack(expected))


def test_a_second_stage_needs_some_resolved_in_each_set():
    data = cohort("resolved")
    pair = (data["cause"] == [0, 1, 1]).all(axis=1)
    found = fit(data | {"resolved": np.where(pair, 0, data["resolved"])})
    assert (found.status, found.diagnostics["unresolved_set"].tolist()) == (Status.UNRESOLVED_SET, [0, 1, 1])
    # A cause that is never found in a set gets none of it, and that is no separation.
    found = fit(data | {"resolved": np.where(pair & (data["resolved"] == 2), 0, data["resolved"])})
    assert found.ok
    assert not found.diagnostics["separated"]


def test_dr_refuses_sets_that_overlap_or_are_not_listed():
    assert fit(cohort("overlapping"), method="dr").status == Status.MASKED_SETS
    assert fit(cohort("nested"), method="dr", sets=[(1, 2)]).status == Status.MASKED_SETS


@pytest.mark.parametrize(
    ("pattern", "options", "message"),
    [
        ("nested", {"method": "dr", "sets": [(1, 2), {2, 3}]}, r"\{1, 2\} and \{2, 3\} overlap.*'impute' or 'masked'"),
        ("nested", {"method": "dr", "sets": [(0, 1)]}, "numbered 1 to 3"),
        ("nested", {"method": "dr", "sets": (2, 3)}, "must list sets"),
        ("nested", {"sets": [(2, 3)]}, "cannot use sets.*'dr'"),
        ("nested", {"method": "impute", "missing_model": np.ones}, "cannot use missing_model"),
        ("nested", {"method": "impute", "tilt": np.zeros((N, 3))}, "or be a function"),
        ("resolved", {"method": "masked"}, "cannot use resolved.*'ipw' or 'dr' or 'impute'"),
        ("resolved", {"method": "cc"}, "cannot use resolved"),
        ("resolved", {"method": "impute", "masking": crjax.Masking.symmetric()}, "Leave out masking or resolved"),
    ],
)
def test_an_option_that_cannot_be_used_is_an_error(pattern, options, message):
    with pytest.raises(crjax.DataError, match=message):
        fit(cohort(pattern), **options)


@pytest.mark.long
@pytest.mark.parametrize("name", ["nested", "resolved-dr"])
def test_under_transformations_and_in_float32(name):
    data, options, attribute = case(name)
    options |= {"sets": [(2, 3)]} if name == "nested" else {}

    def coef(covariates):
        sample = crjax.Sample.from_arrays(**data | {"covariates": covariates}, n_causes=3)
        return additive.fit(sample, **options).coef[1, 0]

    def expected(covariates):
        moved = data | {"covariates": covariates}
        return reference.additive(moved, *attribute(moved))[1, 0]

    z, direction = data["covariates"], np.random.default_rng(0).normal(size=(N, 2))
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(coef)))(np.stack([z, z + direction]))
    assert_allclose(values, [expected(z), expected(z + direction)], rtol=1e-8)
    derivative = (expected(z + 1e-6 * direction) - expected(z - 1e-6 * direction)) / 2e-6
    assert_allclose((gradients[0] * direction).sum(), derivative, rtol=1e-5)

    def from_arrays(data):
        return cox.fit(crjax.Sample.from_arrays(**data, n_causes=3), **options)

    with jax.enable_x64(False):
        narrow = jax.tree.map(lambda x: x.astype(np.float32) if x.dtype.kind == "f" else x, data)
        program = jax.jit(from_arrays)
        assert jax.export.export(program, platforms=["cuda"])(narrow).platforms == ("cuda",)
        found = jax.tree.map(np.asarray, program(narrow))
    assert found.ok
    assert_allclose(found.coef, reference.cox(data, *attribute(data)), atol=1e-4)
