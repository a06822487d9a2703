"""A population's hazards are those of its survivors, and so agree with its survival and incidences."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec

import crjax
from crjax import Marginal
from crjax.results.curves import marginals
from tests.cohorts import OUTCOME
from tests.results.test_marginals import TABLE, TIMES, WHO, fit_of, se_by_moving_weights

EVERYONE = Marginal({"arm": 1})


def values(fit, kind, times, newdata=EVERYONE, **options):
    """A curve's raw estimates, as (causes, times)."""
    found = fit.predict(kind, newdata, times, monotone=False, intervals=False, **options)
    return found.estimate.to_numpy().reshape(-1, len(times))


@pytest.mark.slow
def test_two_exponential_groups():
    table = pd.DataFrame({"t": [5, 10, 15, 0.5, 1, 1.5], "z": [0, 0, 0, 1, 1, 1], "c": 1})
    fit = crjax.parametric(table, crjax.Outcome("t", "c", censored=()), "z", family="exponential", variance="robust")
    surviving = np.exp([-0.5, -5])
    hazard, cumulative = (values(fit, kind, [5], Marginal()).item() for kind in ("hazard", "cumulative_hazard"))
    assert_allclose([hazard, cumulative], [surviving @ [0.1, 1] / surviving.sum(), -np.log(surviving.mean())])


@pytest.mark.long
def test_exact_hazards_of_several_causes():
    fit = fit_of(crjax.parametric)
    tree, z = fit.diagnostics["parameters"], np.column_stack([TABLE.x, np.ones(150)])
    rates, shapes = np.exp(tree["log_rate"] + z @ tree["coef"].T), np.exp(tree["log_shape"])

    def hazard(t):
        alive = TABLE.w.to_numpy() * np.exp(-rates @ t**shapes)
        return alive @ rates * shapes * t ** (shapes - 1) / alive.sum()

    assert_allclose(values(fit, "hazard", TIMES).T, [hazard(t) for t in TIMES], rtol=1e-9)
    for given in (None, 0.1):
        expected = [quad_vec(hazard, given or 0, t)[0] for t in TIMES]
        assert_allclose(values(fit, "cumulative_hazard", TIMES, given=given).T, expected, rtol=1e-5)
    with pytest.raises(crjax.DataError, match="nothing for bandwidth to smooth"):
        values(fit, "hazard", TIMES, bandwidth=1)


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("model", "product", "options"),
    [
        (crjax.cox, False, {}),
        (crjax.cox, False, {"strata": "site", "periods": [0.4], "formula": "x + arm:period"}),
        (crjax.cox_shared_baseline, False, {}),
        (crjax.cox_shared_effect, False, {"method": "gls"}),
        (crjax.kernel, True, {"bandwidth": {"x": 6, "arm": 0.5}}),
    ],
)
def test_jumps_give_back_the_marginal_incidences(model, product, options):
    fit, times = fit_of(model, **options), np.unique(TABLE.t[TABLE.t < 1])
    jumps = np.diff(values(fit, "cumulative_hazard", times), prepend=0)
    total = jumps.sum(axis=0)
    failing = total if product else -np.expm1(-total)
    before = np.append(1, np.cumprod(1 - failing)[:-1])
    incidence = np.cumsum(jumps * before * failing / np.where(total == 0, 1, total), axis=1)
    assert_allclose(incidence, values(fit, "incidence", times), atol=1e-10)


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("method", ["dr", "t_optimal"])
def test_additive_hazards_are_the_integral_of_incidence_over_survival(method):
    fit, failures = fit_of(crjax.additive, method=method), np.unique(TABLE.t[TABLE.t < 1])
    times = np.sort([*failures, *failures - 1e-9])
    incidence = values(fit, "incidence", times)
    survival = np.append(1, 1 - incidence.sum(axis=0))
    drifting = np.arange(len(times)) % 2 == 0
    at_risk = np.where(drifting, (survival[:-1] + survival[1:]) / 2, survival[:-1])
    expected = np.cumsum(np.diff(incidence, prepend=0) / at_risk, axis=1)
    assert_allclose(values(fit, "cumulative_hazard", times), expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("model", [crjax.cox, crjax.additive])
def test_a_smoothed_hazard_is_made_from_the_populations_own_increments(model):
    fit, times = fit_of(model), np.unique([*TABLE.t[TABLE.t < 0.9], *np.linspace(0.2, 0.8, 301)])
    times = np.sort([*times, *times - 1e-9])
    increments = np.diff(values(fit, "cumulative_hazard", times))
    kernel = 0.75 / 0.3 * np.maximum(1 - (((times[1:] + times[:-1]) / 2 - 0.5) / 0.3) ** 2, 0)
    assert_allclose(values(fit, "hazard", [0.5], bandwidth=0.3)[:, 0], increments @ kernel, rtol=1e-4)
    alone = Marginal({"arm": 1}, over={"x": [WHO["x"]]})
    assert_allclose(values(fit, "hazard", TIMES, alone), values(fit, "hazard", TIMES, WHO), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("model", "kind"),
    [
        (crjax.cox, "cumulative_hazard"),
        (crjax.additive, "hazard"),
        (partial(crjax.parametric, family="exponential"), "cumulative_hazard"),
        (partial(crjax.parametric, family="exponential"), "hazard"),
    ],
)
def test_standard_errors_are_those_of_moving_the_weights(model, kind):
    options = {"bandwidth": 0.3} if model is crjax.additive else {}
    found = fit_of(model).predict(kind, EVERYONE, TIMES, monotone=False, **options)
    expected = se_by_moving_weights(lambda table: values(fit_of(model, table), kind, TIMES, **options).ravel())
    assert_allclose(found.se, expected, rtol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["cumulative_hazard", "hazard"])
def test_thinned_knots_move_no_value_much(kind, monkeypatch):
    table, outcome = crjax.demo_table(), crjax.Outcome("years", "status", censored="alive", unknown="unknown")
    fit, found = crjax.cox(table, outcome, "treated + advanced + age"), []
    for work in (np.inf, 0):
        monkeypatch.setattr(marginals, "_THINNING", [(work, few) for _, few in marginals._THINNING])
        found.append(fit.predict(kind, Marginal({"treated": 1}), [0.5, 5, 9.5])[["estimate", "se"]])
    assert_allclose(*found, atol=2e-4)


@pytest.mark.slow
def test_fine_gray_has_no_hazards():
    with pytest.raises(crjax.DataError, match=r"no 'hazard'\. For that, use cox"):
        crjax.fine_gray(TABLE, OUTCOME, "x + arm", variance="robust").predict("hazard", EVERYONE, TIMES)
