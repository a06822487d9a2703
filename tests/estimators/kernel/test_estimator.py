"""Kernel curves against the paper's formulas written out in NumPy, and against the nonparametric estimator."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax import Status
from crjax.core.sample import pad
from crjax.estimators import kernel, nonparametric
from crjax.estimators.kernel.smoother import Smoother

TIMES = np.array([0.01, 0.3, 0.7, 1.2])
PROFILE = np.array([2003, 0.2, 1])
WIDTHS = np.array([14, 2, 0.4])
SMOOTH = {"bandwidth": WIDTHS, "levels": (0, 0, 3), "monotone": False}
DATA = Path(__file__).parents[4] / "shared" / "data"


def equivalent_kernel(z, w, x, degree):
    gap = (x - z)[:, :2]
    b = np.prod(0.75 * np.maximum(1 - (gap / WIDTHS[:2]) ** 2, 0), axis=1) * np.where(z[:, 2] == x[2], 1, WIDTHS[2])
    if degree == 0:
        return b * w
    return b * w * (1 - gap @ np.linalg.solve((gap.T * b * w) @ gap, (b * w) @ gap))


def transcription(columns, w, degree, method, profile=lambda time: PROFILE):
    """Equations 7 to 11 of Effraimidis and Dahl; for "dr", with constant working models."""
    time, cause, z, entry = (columns[name] for name in ("time", "cause", "covariates", "entry"))
    failed = cause != 0
    known = cause > 0
    shares = 1.0 * (cause[:, None] == [1, 2])
    r = np.ones(len(time))
    if method == "ipw":
        r[failed] = 0
        for i in np.flatnonzero(known):
            for order in (degree, 0):
                b = equivalent_kernel(z, w, z[i], order)
                r[i] = r[i] if r[i] > 0 else b @ failed / (b @ known)
        shares *= r[:, None]
    else:
        shares += (failed - known * (w @ failed) / (w @ known))[:, None] * (w @ shares) / (w @ known)
        shares += (cause[:, None] == [1, 2]) * ((w @ failed) / (w @ known) - 1)
    survival = 1
    incidence = np.zeros((len(TIMES), 2))
    for t in np.unique(time[failed & (time <= TIMES[-1])]):
        b = equivalent_kernel(z, w, profile(t), degree)
        at_risk = (entry < t) & (time >= t)
        incidence[t <= TIMES] += survival * (b * (time == t)) @ shares / ((b * r) @ at_risk)
        survival *= 1 - b @ (failed & (time == t)) / (b @ at_risk)
    return incidence


def intercept(sample):
    return jnp.ones_like(sample.time)


def options(method):
    return (
        SMOOTH | {"method": method} | ({"missing_model": intercept, "cause_model": intercept} if method == "dr" else {})
    )


def numerical_influence(columns, *arguments):
    def at(weights):
        return transcription(columns, weights, *arguments)

    w = columns["counts"]
    return np.array([(at(w + step) - at(w - step)) / 2e-5 for step in 1e-5 * np.eye(len(w))])


@pytest.mark.long_after_first
@pytest.mark.parametrize(("degree", "method"), [(0, "ipw"), (1, "ipw"), (1, "dr")])
def test_estimates_and_standard_errors_follow_the_formulas(degree, method, sample, columns):
    curves = kernel.curves(sample, PROFILE, TIMES, degree=degree, **options(method))
    assert curves.ok
    assert_allclose(curves.estimate, transcription(columns, columns["counts"], degree, method), rtol=1e-9)
    variance = np.tensordot(columns["counts"], numerical_influence(columns, degree, method) ** 2, 1)
    assert_allclose(curves.se, np.sqrt(variance), rtol=1e-6)


@pytest.mark.slow
def test_sampling_weights_and_clusters(make, columns):
    sample = make(counts=None, weights=columns["counts"], cluster=np.arange(90) // 3)
    sums = (columns["counts"][:, None, None] * numerical_influence(columns, 0, "ipw")).reshape(30, 3, 4, 2).sum(axis=1)
    curves = kernel.curves(sample, PROFILE, TIMES, **options("ipw"))
    assert_allclose(curves.se, np.sqrt((sums**2).sum(axis=0)), rtol=1e-6)


@pytest.mark.slow
def test_a_covariate_path(sample, columns):
    later = np.array([2010, -0.3, 2])
    expected = transcription(columns, columns["counts"], 0, "ipw", lambda time: PROFILE if time <= 0.3 else later)
    curves = kernel.curves(sample, [PROFILE, later], TIMES, starts=[0, 0.3], **options("ipw"))
    assert_allclose(curves.estimate, expected, rtol=1e-9)


@pytest.mark.slow
def test_cutting_subjects_into_rows_changes_nothing(sample, make, columns):
    cut = np.arange(90) % 3 == 0
    halves = {name: np.concatenate([column, column[cut]]) for name, column in columns.items()}
    middle = (columns["entry"] + columns["time"])[cut] / 2
    halves["entry"][:90][cut], halves["time"][90:], halves["cause"][90:] = middle, middle, 0
    whole, in_rows = (
        kernel.curves(rows, PROFILE, TIMES, degree=1, **options("ipw"))
        for rows in (sample, make(**halves, subject=np.r_[np.arange(90), np.flatnonzero(cut)]))
    )
    assert_allclose(in_rows.estimate, whole.estimate, rtol=1e-9)
    assert_allclose(in_rows.se, whole.se, rtol=1e-8)


@pytest.mark.slow
def test_a_huge_bandwidth_gives_the_nonparametric_fit_and_a_zero_one_a_subgroup(make, columns):
    complete = {"cause": np.abs(columns["cause"])}
    for other_categories in (1, 0):
        kept = np.where(columns["covariates"][:, 2] == PROFILE[2], 1, other_categories)
        plain = make(**complete, counts=columns["counts"] * kept)
        expected = nonparametric.curves(plain, None, TIMES, method="cc", monotone=False)
        for method in ("ipw", "dr"):
            wide = SMOOTH | {"bandwidth": [1e12, np.inf, other_categories], "method": method}
            curves = kernel.curves(make(**complete), PROFILE, TIMES, **wide)
            assert_allclose(curves.estimate, expected.estimate, rtol=1e-10)
            assert_allclose(curves.se, expected.se, rtol=1e-8)


@pytest.mark.slow
def test_masked_curves_sum_to_one_with_survival(columns):
    candidates = np.eye(3, dtype=bool)[np.arange(90) % 3] & (columns["cause"] != 0)[:, None]
    candidates[columns["cause"] == -1] = [True, True, False]
    sample = crjax.Sample.from_arrays(columns["time"], candidates, columns["covariates"], n_causes=3)
    incidence, survival = (
        kernel.curves(sample, PROFILE, TIMES, kind=kind, **SMOOTH) for kind in ("incidence", "survival")
    )
    assert (incidence.estimate[-1] > 0.05).all()
    assert_allclose(incidence.estimate.sum(axis=1) + survival.estimate[:, 0], 1, rtol=1e-13)
    assert kernel.fit(sample, bandwidth=WIDTHS, method="ipw").status == Status.MASKED_SETS


def small(time, cause, z):
    sample = pad(crjax.Sample.from_arrays(time, cause, z, n_causes=2), 8)
    return kernel.curves(sample, [0], [0, 1, 2, 9], bandwidth=[2], method="ipw").estimate


def test_small_cases():
    nan = np.nan
    assert_allclose(small([1, 2], [0, 0], [0, 1]), [[0, 0], [0, 0], [0, 0], [nan, nan]])
    assert_allclose(small([1], [2], [1]), [[0, 0], [0, 1], [0, 1], [0, 1]])
    # The weights are 4, 3, 4, 3 and 0: one fails at 0, two causes tie, and the last one near the profile fails.
    expected = np.array([[4, 0], [7, 4], [7, 7], [7, 7]]) / 14
    assert_allclose(small([0, 1, 1, 2, 9], [1, 1, 2, 2, 1], [0, 1, 0, -1, 2]), expected, rtol=1e-13)
    # Only a distant row has the second cause, or is followed past time 2.
    assert_allclose(small([1, 2, 9], [1, 0, 2], [0, 1, 5]), [[0, 0], [4 / 7, 0], [4 / 7, 0], [nan, nan]])


def test_too_little_data_is_nan_with_a_warning(sample):
    for degree, profile in ((0, [2040, 0, 1]), (0, [2033, 0, 1]), (1, [2026, 0, 1])):
        with pytest.warns(crjax.CrjaxWarning, match="too few observations near the profile"):
            curves = kernel.curves(sample, profile, TIMES, degree=degree, **options("ipw"))
        assert curves.status == Status.TOO_LITTLE_DATA
        assert np.isnan([curves.estimate, curves.se, curves.upper]).all()


@pytest.mark.slow
def test_jit_vmap_and_grad(sample, columns):
    def estimate(profile, bandwidth):
        return kernel.curves(sample, profile, TIMES, **options("ipw") | {"bandwidth": bandwidth}).estimate[2, 0]

    profiles = np.array([PROFILE, [2010, 0, 0]])
    lowered = jax.jit(jax.vmap(jax.value_and_grad(estimate, (0, 1)), (0, None))).lower(profiles, WIDTHS)
    assert "callback" not in lowered.as_text()
    values, (in_profile, in_bandwidth) = lowered.compile()(profiles, WIDTHS)
    assert_allclose(values, [estimate(profile, WIDTHS) for profile in profiles])
    first, step = np.eye(3)[0] * 1e-5, np.eye(3) * 1e-6
    assert_allclose(
        in_profile[0, 0], (estimate(PROFILE + first, WIDTHS) - estimate(PROFILE - first, WIDTHS)) / 2e-5, 1e-5
    )
    differences = [(estimate(PROFILE, WIDTHS + h) - estimate(PROFILE, WIDTHS - h)) / 2e-6 for h in step]
    assert_allclose(in_bandwidth[0], differences, rtol=1e-5)


def test_sums_in_blocks_and_their_derivatives():
    rng, n = np.random.default_rng(0), 2501  # three blocks, of which one is skipped
    z = rng.normal(size=(n, 1))
    values = rng.normal(size=(n, 2))
    needed = rng.uniform(size=n) < 0.5
    dense = np.maximum(1 - (z - z.T) ** 2, 0) * needed[:, None]
    sums, pull_back = jax.vjp(
        lambda values: Smoother(jnp.ones(1), (0,)).sums(jnp.array(z), values, jnp.array(needed)), values
    )
    assert_allclose(sums, dense @ values, atol=1e-10)
    assert_allclose(pull_back(values)[0], dense.T @ values, atol=1e-10)


@pytest.mark.slow
@pytest.mark.skipif(not DATA.exists(), reason="the prostate trial's data are not here")
@pytest.mark.parametrize("degree", [0, 1])
def test_the_prostate_trial(degree):
    expected = json.loads((DATA / "prostate_expected.json").read_text())
    recode = {label: causes[0] for label, causes in expected["recode"].items() if len(causes) == 1}
    unknown = [label for label in expected["recode"] if label not in recode]
    outcome = crjax.Outcome(
        "dtime", "status", censored="alive", unknown=unknown, recode=recode, causes=expected["causes"]
    )
    table = crjax.read_table(DATA / "prostate.csv").dropna(subset="age")
    wanted = expected["kernel_incidence"]
    fit = crjax.kernel(table, outcome, wanted["terms"], degree=degree, bandwidth=wanted["bandwidth"], method="ipw")
    curves = fit.predict("incidence", expected["profile"], expected["times"], monotone=False)
    assert_allclose(curves["estimate"], np.ravel(wanted[f"degree_{degree}"]["estimate"], "F"), rtol=1e-6)
