"""`crjax.encode`, between tables and arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import crjax
from crjax import estimators
from tests import cohorts
from tests.cohorts import OUTCOME

TABLE = cohorts.frame(cohorts.simple()).assign(site=list("nse") * 50, w=np.linspace(1, 2, 150))
TABLE = TABLE.assign(t=TABLE.t + 0.05, c=TABLE.c.str.translate(str.maketrans("123", "zyx")))
KNOWN = crjax.Masking.known({"x|y|z": {"x": 0.2, "y": 0.3, "z": 0.4}})
FAMILIES = {"x": "weibull", "y": "exponential", "z": "lognormal"}

CASES = {
    "cox": ({"missing_model": "site", "cause_model": "t", "strata": "site", "weights": "w", "until": 2}, {}),
    "cox_shared_effect": ({}, {}),
    "cox_shared_baseline": ({"masking": KNOWN}, {}),
    "parametric": ({}, {}),
    "parametric, mixed": ({}, {"family": FAMILIES}),
    "additive": ({"cluster": "w"}, {}),
}


@pytest.mark.long_after_first
@pytest.mark.parametrize("name", CASES)
def test_the_way_there_and_back_gives_the_tables_summary(name):
    (reading, own), model = CASES[name], name.partition(",")[0]
    encoded = crjax.encode(TABLE, OUTCOME, "x + arm", **reading)
    by_number = {"family": [FAMILIES[cause] for cause in encoded.causes]} if own else {}
    estimate = getattr(estimators, model).fit(encoded.sample, variance="robust", **encoded.options, **by_number)
    fit = getattr(crjax, model)(TABLE, OUTCOME, "x + arm", variance="robust", **reading, **own)
    found = encoded.summary(estimate, level=0.9, ratios=model != "additive", **own)
    assert_frame_equal(found, fit.summary(0.9), rtol=1e-7)


def test_rows_profiles_and_labels():
    table = TABLE.assign(x=TABLE.x.mask(TABLE.index == 3)).set_axis(TABLE.index + 100)
    with pytest.warns(crjax.CrjaxWarning, match="Dropped 1 of 150"):
        encoded = crjax.encode(table, OUTCOME, "center(x) + site", strata="arm")
    assert (encoded.causes, encoded.terms) == (("x", "y", "z"), ("center(x)", "site[T.n]", "site[T.s]"))
    assert (len(encoded.strata), len(encoded.sample.time), 103 in encoded.index) == (2, 149, False)
    rows = table.loc[encoded.index[np.asarray(encoded.sample.order)]]
    assert_allclose(encoded.sample.time, rows.t)
    assert_allclose(encoded.covariates(rows[["x", "site"]]), encoded.sample.covariates, atol=1e-15)
    assert_allclose(encoded.covariates({"x": 1, "site": "s"}), [[1 - table.x.mean(), 0, 1]])
    with pytest.raises(crjax.DataError, match="'w'"):
        encoded.covariates({"x": 1, "site": "w"})


def test_it_follows_the_callers_precision():
    with jax.enable_x64(False), pytest.warns(crjax.CrjaxWarning, match="float32"):
        encoded = crjax.encode(TABLE, OUTCOME, "x")
    assert encoded.sample.time.dtype == encoded.covariates({"x": 1}).dtype == np.float32


def test_a_statistics_tree_is_labelled():
    encoded = crjax.encode(TABLE, OUTCOME, "x + arm")

    def statistic(sample):
        shares = sample.weights / sample.weights.sum()
        return {"any": shares @ sample.failed, "by": shares @ sample.candidates, "coef": shares @ sample.covariates}

    summary = encoded.summary(estimators.infer(statistic, encoded.sample))
    assert summary.index.tolist() == [*((c, "(by)") for c in "xyz"), *(("(all)", t) for t in ("(any)", "x", "arm"))]
    columns = [*(TABLE.c.str.contains(cause) for cause in "xyz"), TABLE.c != "0", TABLE.x, TABLE.arm]
    assert_allclose(summary[["estimate", "se"]], [(x.mean(), x.std(ddof=0) / 150**0.5) for x in columns])
    named = estimators.infer(lambda sample: {"arm": statistic(sample)["any"]}, encoded.sample)
    assert encoded.summary(named).index.tolist() == [("(all)", "arm")]
    plain = estimators.infer(lambda sample: jnp.ones(5) * (sample.weights @ sample.time), encoded.sample)
    assert encoded.summary(plain).index[0] == ("(all)", "(estimate[0])")


def test_what_cannot_be_labelled_is_refused():
    encoded = crjax.encode(TABLE, OUTCOME, "x + arm")
    estimate = estimators.cox.fit(encoded.sample)
    with pytest.raises(crjax.DataError, match="do not fit this table"):
        crjax.encode(TABLE, OUTCOME, "x").summary(estimate)
    with pytest.raises(crjax.DataError, match="one Estimate"):
        encoded.summary(jax.tree.map(lambda leaf: leaf[None], estimate))
    singular = crjax.Sample.from_arrays(TABLE.t, np.arange(150) % 4, np.ones((150, 2)), n_causes=3)
    with pytest.raises(crjax.FitError, match="constant or collinear"):
        encoded.summary(estimators.cox.fit(singular))
