"""Bias and coverage of scores and forecasts, when a third of the causes or more are missing at random.

Each study prints its table, which `pytest -s` shows.
"""

import warnings

import numpy as np
import pandas as pd
import pytest

import crjax

pytestmark = pytest.mark.long

REPLICATES = 1000
OUTCOME = crjax.Outcome("t", "c", unknown=-1)
MARGIN = 3 * np.sqrt(0.95 * 0.05 / REPLICATES)  # three Monte Carlo errors of a coverage


def observed(random, x, lives, end):
    """What is seen of some latent lives. The higher x and the later a failure, the likelier an unknown cause."""
    time = np.minimum(lives.min(axis=1), end)
    cause = np.where(random.logistic(size=len(x)) < x + 0.3 * time - 1, -1, lives.argmin(axis=1) + 1)
    return pd.DataFrame({"t": time, "c": cause * (time < end), "x": x})


def performance(draws, keys):
    """For each line of the results: the bias, also in Monte Carlo errors as `z`, and the coverage."""
    draws = pd.concat(draws)
    draws = draws.assign(
        error=draws.estimate - draws.truth, covers=(draws.lower <= draws.truth) & (draws.truth <= draws.upper)
    )
    lines = draws.groupby(keys, sort=False)
    found = lines[[name for name in ("truth", "error", "covers", "count_covers") if name in draws]].mean()
    found = found.assign(z=found.error / lines.error.sem(), sd=lines.error.std())
    print("\n", found.round(4).to_string())
    return found


def assert_calibrated(found):
    assert ((found.z.abs() < 3.5) | (found.error.abs() < 0.15 * found.sd)).all()
    assert (abs(found.covers - 0.95) < MARGIN).all()


def rates(x):
    return np.column_stack([0.3 * np.exp(0.8 * x), 0.3 * np.exp(-0.3 * x)])


def incidence(x):
    total = rates(x).sum(axis=1)
    return rates(x)[:, 0] / total * -np.expm1(-total)


MODELS = {"rough": lambda x: 0.1 + 0.25 * (x > 0), "true": incidence}


def true_scores(model):
    """A model's true scores at time 1, by the midpoint rule over x uniform on (−1.7, 1.7)."""
    x = np.linspace(-1.7, 1.7, 4001)[1::2]
    chance, risk = incidence(x), model(x)
    brier, null = np.mean(chance * (1 - risk) ** 2 + (1 - chance) * risk**2), chance.mean() * (1 - chance.mean())
    auc = chance @ ((risk[:, None] > risk) + (risk[:, None] == risk) / 2) @ (1 - chance) / (len(x) ** 2 * null)
    return np.array([brier, null, 1 - brier / null, auc, chance.mean() / risk.mean()])


@pytest.mark.parametrize(
    "options", [{}, {"method": "ipw", "missing_model": "t + x"}, {"method": "impute", "cause_model": "x"}]
)
def test_scores(options):
    random, draws, (rough, true) = np.random.default_rng(0), [], map(true_scores, MODELS.values())
    truth = np.concatenate([rough, true, np.delete(true - rough, 1)])
    for _ in range(REPLICATES):
        x = random.uniform(-1.7, 1.7, 600)
        table = observed(random, x, random.exponential(1 / rates(x)), random.uniform(0, 4, 600))
        with warnings.catch_warnings(action="ignore", category=crjax.CrjaxWarning):
            found = crjax.score(
                table, OUTCOME, {name: model(x) for name, model in MODELS.items()}, [1], causes=1, **options
            )
        draws.append(found.assign(truth=truth))
    assert_calibrated(performance(draws, ["model", "measure"]))


SHAPES = np.array([0.8, 2.0])


def scales(x):
    return np.column_stack([8 * np.exp(-0.6 * x), 4 * np.exp(0.1 * x)])


def expected_failures(x, age, ahead):
    """The true expected failures of each cause and of all, by Gauss and Legendre's rule in the logarithm of time."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    width = np.log1p(ahead / age)
    times = age * np.exp(width * (nodes[:, None] + 1) / 2)
    totals, so_far = ((t[..., None] / scales(x)) ** SHAPES for t in (times, age))
    density = SHAPES * totals * np.exp((so_far - totals).sum(axis=2, keepdims=True))
    # Key: q is a node of the rule, u a unit, and m a cause.
    by_cause = np.einsum("q,u,qum->m", weights / 2, width, density)
    return np.append(by_cause, by_cause.sum())


@pytest.mark.parametrize("model", [crjax.parametric, crjax.cox])
def test_forecasts(model):
    """A fleet of 600 of mixed ages. The short horizon expects a few failures, and the long one some dozens."""
    random, draws, ahead = np.random.default_rng(0), [], [0.1, 1.0]
    for _ in range(REPLICATES):
        x = random.uniform(-1.7, 1.7, 600)
        lives = scales(x) * random.weibull(SHAPES, (600, 2))
        table = observed(random, x, lives, random.uniform(0.05, 4, 600))
        chosen = ((table.c == 0) & (table.t < (np.inf if model is crjax.parametric else 2))).to_numpy()
        units, life, cause = table[chosen], lives[chosen].min(axis=1), lives[chosen].argmin(axis=1)
        with warnings.catch_warnings(action="ignore", category=crjax.CrjaxWarning):
            found = model(table, OUTCOME, "x").forecast(ahead, units, given="t")
        truth = np.ravel([expected_failures(units.x.to_numpy(), units.t.to_numpy(), a) for a in ahead], "F")
        count = [((life <= units.t + a) & np.isin(cause, own)).sum() for own in (0, 1, [0, 1]) for a in ahead]
        draws.append(
            found.assign(truth=truth, count_covers=(found.count_lower <= count) & (count <= found.count_upper))
        )
    found = performance(draws, ["cause", "ahead"])
    assert_calibrated(found)
    # Limits that are whole numbers cover more often than they need to, above all for a small count.
    assert found.count_covers.between(0.95 - MARGIN, np.where(found.truth < 10, 0.995, 0.95 + 1.5 * MARGIN)).all()


def test_a_forecast_for_a_small_group():
    """For 100 new units of a group that had ten subjects, among whom about one fails of each cause by then."""
    random, draws, units = np.random.default_rng(0), [], pd.DataFrame({"small": [True] * 100})
    truth = 100 * -np.expm1(-0.25) * np.array([0.5, 0.5, 1])
    for _ in range(REPLICATES):
        table = observed(random, np.zeros(240), random.exponential(4, (240, 2)), random.uniform(1, 4, 240))
        with warnings.catch_warnings(action="ignore", category=crjax.CrjaxWarning):
            fit = crjax.nonparametric(table.assign(small=table.index < 10), OUTCOME, strata="small", method="wmc")
            found = fit.forecast([0.5], units)
        count = random.binomial(100, truth / 100)
        draws.append(
            found.assign(truth=truth, count_covers=(found.count_lower <= count) & (count <= found.count_upper))
        )
    assert (performance(draws, ["cause"])[["covers", "count_covers"]] > 0.95 - MARGIN).all(axis=None)
