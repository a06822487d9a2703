"""`crjax.kernel`: bandwidths by name, categories, messages and the members of its fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crjax
from crjax import DataError

OUTCOME = crjax.Outcome("t", "c", unknown=-1)
WIDTHS = {"arm": 0.4, "year": 14}
PROFILE = {"year": 2003, "arm": "b"}


@pytest.fixture(scope="module")
def table(columns):
    year, _, arm = columns["covariates"].T
    arm = np.array(["a", "b", "c"])[arm.astype(int)]
    return pd.DataFrame({"t": columns["time"], "c": columns["cause"], "year": year, "arm": arm})


@pytest.fixture(scope="module")
def fit(table):
    return crjax.kernel(table, OUTCOME, "year + arm", bandwidth=WIDTHS)


@pytest.mark.slow
def test_the_printed_fit(fit):
    assert fit.diagnostics["bandwidth"] == WIDTHS
    assert fit.summary().empty
    for words in ("local constant", "Method: dr", "Bandwidths: year 14, arm 0.4.", "commonest category"):
        assert words in str(fit)


def test_the_order_of_categories_does_not_matter(fit, table):
    swapped = table.assign(arm=table["arm"].replace({"a": "z"}))
    other = crjax.kernel(swapped, OUTCOME, "year + arm", bandwidth=WIDTHS)
    ours, theirs = (each.predict("incidence", PROFILE, [0.3, 1])[["estimate", "se"]] for each in (fit, other))
    assert_allclose(ours, theirs, rtol=1e-8)


@pytest.mark.slow
def test_cross_validated_bandwidths_can_be_given_back(table):
    fit = crjax.kernel(table, OUTCOME, "year + arm", bandwidth={"year": "cv", "arm": 0.4})
    widths = fit.diagnostics["bandwidth"]
    assert widths["arm"] == 0.4
    again = crjax.kernel(table, OUTCOME, "year + arm", bandwidth=widths)
    assert again.predict("incidence", PROFILE, [1]).equals(fit.predict("incidence", PROFILE, [1]))


def test_only_the_profile_without_data_is_lost(fit):
    profiles = pd.DataFrame({"year": [2003, 2050], "arm": "b"}, index=["inside", "outside"])
    with pytest.warns(crjax.CrjaxWarning, match="too little data near the profile in row 'outside':"):
        curves = fit.predict("incidence", profiles, [1])
    assert curves["estimate"].isna().tolist() == [False, False, True, True]


def test_contrasts_and_sensitivity(fit):
    other = PROFILE | {"year": 2015}
    first, second = (fit.predict("incidence", profile, [1])["estimate"] for profile in (PROFILE, other))
    assert_allclose(fit.contrast("incidence", PROFILE, other, [1])["estimate"], first - second)
    tilted = fit.sensitivity(1, [0, 1], newdata=PROFILE, times=[1]).query("cause == '1'")["estimate"].to_numpy()
    assert_allclose(tilted[0], first[0])
    assert tilted[1] > tilted[0]


@pytest.mark.slow
def test_with_a_huge_bandwidth_everything_is_nonparametric(table):
    complete = table.assign(c=table["c"].abs())
    outcome = crjax.Outcome("t", "c")
    local = crjax.kernel(complete, outcome, "year", bandwidth=1e9)
    plain = crjax.nonparametric(complete, outcome)
    assert_allclose(local.residuals("martingale"), plain.residuals("martingale"), atol=1e-10)
    ours, theirs = (each.predict("hazard", times=[0.5, 1], bandwidth=0.5, band=True) for each in (local, plain))
    assert_allclose(ours.iloc[:, 2:], theirs.iloc[:, 2:], rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (None, {}, "Use nonparametric"),
        ("year * arm", {}, "interaction"),
        ("year", {"degree": 2}, "degree must be 0"),
        ("year", {"strata": "arm"}, "no strata"),
        ("year", {"method": "wmc"}, "method must be one of"),
        ("year", {"method": "ipw", "missing_model": "year"}, "cannot use missing_model"),
        ("year", {"method": "ipw", "cause_model": "year"}, "cannot use cause_model"),
        ("year", {"bandwidth": 0}, "bandwidth of 'year' must be 'cv' or a number above 0"),
        ("year", {"bandwidth": "silverman"}, "must be 'cv' or a number"),
        ("year", {"bandwidth": {"yaer": 1}}, "Did you mean 'year'"),
        ("year + arm", {"bandwidth": 3}, "must be 'cv' or a dict"),
        ("year + arm", {"bandwidth": {"year": 3}}, "no entry for 'arm'"),
        ("year + arm", {"bandwidth": {"year": 3, "arm": 2}}, "bandwidth of 'arm' .* from 0"),
    ],
)
def test_bad_options(table, formula, options, message):
    with pytest.raises(DataError, match=message):
        crjax.kernel(table, OUTCOME, formula, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": (0, 3)}, "each of the 3 covariates"),
        ({"levels": (0, 0, 2)}, "codes from 0 to 1: see rows"),
        ({"bandwidth": [1, 2]}, "an entry for each of the 3"),
        ({"bandwidth": [1, np.nan, 1]}, "bandwidth of covariate 1"),
    ],
)
def test_bad_options_at_the_array_level(sample, options, message):
    with pytest.raises(DataError, match=message):
        crjax.estimators.kernel.fit(sample, **options)
