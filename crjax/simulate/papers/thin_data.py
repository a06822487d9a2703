"""The size of default tests and the coverage of default intervals, with few failures or few clusters.

These are designs that the rule for small samples was not tuned on.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from crjax.core import small_samples
from crjax.core.curves.intervals import Request
from crjax.core.curves.marginal import Population
from crjax.core.estimates import Variance
from crjax.core.model import Profile
from crjax.core.sample import Sample, restrict
from crjax.estimators import additive, cox, fine_gray, nonparametric, parametric, time_trends
from crjax.estimators.nonparametric import null_variances
from crjax.results.wald import critical_value
from crjax.runtime.curves import curves
from crjax.runtime.route import statistics
from crjax.runtime.solved import Solved
from crjax.simulate.designs.design import Design
from crjax.simulate.designs.draws import uniforms
from crjax.simulate.measures import mean
from crjax.simulate.papers.reproduction import Cell, Runner, Table, cells

# The goals for 5% tests and 95% intervals, in per cent.
MOST_REJECTED = 8.0
LEAST_COVERED = 93.0

_MODELS = {"cox": cox, "fine_gray": fine_gray, "additive": additive, "parametric": parametric}
_EFFECT = 0.5  # of x on the first cause
_TIME = 0.8  # the time at which incidences are estimated
_ROWS = ["scenario", "model", "method", "size", "estimand"]

Interval = tuple[Array, Array, Array]  # an estimate and its limits


def _failures(model: str, x: Array, first_uniform: Array, second_uniform: Array) -> tuple[Array, Array]:
    """From x and two uniforms, failure times and whether each is of the first cause, for which `model` is right."""
    if model == "fine_gray":
        ratio = jnp.exp(_EFFECT * x)
        is_first = first_uniform < 1 - 0.5**ratio
        return -jnp.log(jnp.where(is_first, 2 * (1 - first_uniform) ** (1 / ratio) - 1, second_uniform)), is_first
    rate = 0.5 * (1 + _EFFECT * x if model == "additive" else jnp.exp(_EFFECT * x))
    return -jnp.log(first_uniform) / (rate + 0.5), second_uniform < rate / (rate + 0.5)


def _incidence(x: Any) -> Any:
    """The first cause's true incidence at `_TIME`, under proportional hazards. At x = 0 it holds under every model."""
    rate = 0.5 * np.exp(_EFFECT * x)
    return rate / (rate + 0.5) * -np.expm1(-(rate + 0.5) * _TIME)


def _design(model: str, method: str, n: int, *, follow_up: float = 3.2, cluster_size: int = 0) -> Design:
    """A design with one covariate x, whose causes are missing at random, or completely at random for "masked".

    A cluster's members are made dependent by a normal copula, which leaves each subject's own distribution as it is.
    """

    def draw(key: Array) -> Sample:
        for_rows, for_clusters = jax.random.split(key)
        for_x, first_uniform, second_uniform, for_censoring, for_known = uniforms(for_rows, 5, n)
        if cluster_size:
            shared = jax.random.normal(for_clusters, (n // cluster_size,)).repeat(cluster_size)
            first_uniform = jax.scipy.special.ndtr(
                0.15**0.5 * shared + 0.85**0.5 * jax.scipy.special.ndtri(first_uniform)
            )
        x = 2 * for_x - 1
        time, is_first = _failures(model, x, first_uniform, second_uniform)
        known = for_known < jax.nn.sigmoid(0.85 + (method != "masked") * (0.6 * x - 0.4 * (time - 0.6)))
        cause = jnp.where(known, 2 - is_first, -1) * (time < follow_up * for_censoring)
        return Sample.from_arrays(jnp.minimum(time, follow_up * for_censoring), cause, x, n_causes=2)

    return Design(draw, np.zeros(1))


def _solved(model: str, method: str, sample: Sample) -> tuple[Solved, Variance]:
    """A model's solution, and the variance that a table's fit would choose for it."""
    built = _MODELS[model].build(sample, **({} if method == "likelihood" else {"method": method}))
    return Solved.of(built, sample), small_samples.for_table(built, sample)


def _with_term(sample: Sample, term: Array, n_rows: Array) -> Sample:
    """The first `n_rows` rows as they were drawn, with a new first covariate: the 0/1 `term`, which has no effect."""
    sample = replace(sample, covariates=jnp.column_stack([term, sample.covariates]))
    return restrict(sample, sample.order < n_rows)


def _wald(estimate: Array, se: Array, df: Any = None) -> Interval:
    margin = critical_value(0.95) * small_samples.widening(0.95, df) * se
    return estimate, estimate - margin, estimate + margin


def _test(estimate: Array, se: Array, df: Any = None) -> Interval:
    """The interval whose exclusion of 0 rejects the null.

    Without a finite estimate there is no test, and no rejection.
    """
    testable = jnp.isfinite(estimate + se) & (se > 0)
    return _wald(jnp.where(testable, estimate, 0), jnp.where(testable, se, 1), df)


def _curve(solved: Solved, variance: Variance, *profiles: Any) -> Interval:
    """The first cause's incidence at `_TIME` for one profile, or its difference between two."""
    request = Request(variance, widening=small_samples.widening(0.95, variance.df))
    curve = curves(solved, request, jnp.array([_TIME]), *profiles)
    return curve["estimate"][0, 0], curve["lower"][0, 0], curve["upper"][0, 0]


def _categories(model: str, method: str, sample: Sample, n_members: Array, n_rows: Array) -> list[Interval]:
    """The intervals for a category of `n_members` among `n_rows`, in the order of `_effects`."""
    solved, variance = _solved(model, method, _with_term(sample, sample.order < n_members, n_rows))
    fit = solved.estimate(variance)
    warned = fit.diagnostics["rough"][0, 0]
    intervals = [_test(fit.coef[0, 0], fit.se[0, 0]), _test(fit.coef[0, 0] * ~warned, fit.se[0, 0])]
    intervals += [_wald(fit.coef[0, 1], fit.se[0, 1]), _curve(solved, variance, Profile(jnp.array([[1.0, 0.0]])))]
    if not solved.model.offers.trends:
        return intervals
    scores, covariances = statistics(solved, variance, time_trends.scores)
    # Adding 0 times the effect makes the score NaN, so that there is no test, wherever the effect is not finite.
    return [*intervals, _test(scores[0, 0] + 0 * fit.coef[0, 0], covariances[0, 0, 0] ** 0.5)]


def _clusters(model: str, method: str, sample: Sample, count: Array, size: Array) -> list[Interval]:
    """The intervals for an arm that is given to every other one of `count` clusters, in the order of `_effects`."""
    cluster = (sample.order // size).astype(jnp.int32)
    sample = replace(_with_term(sample, cluster % 2, count * size), cluster=cluster)
    solved, variance = _solved(model, method, sample)
    # Every scenario has few clusters, so the rule's variance for few clusters is taken without its traced condition.
    variance = variance.instead[1] if variance.instead else variance
    fit = solved.estimate(variance)
    curve = _curve(solved, variance, Profile(jnp.array([[1.0, 0.0]])))
    return [_test(fit.coef[0, 0], fit.se[0, 0], fit.df), _wald(fit.coef[0, 1], fit.se[0, 1], fit.df), curve]


def _arms(model: str, method: str, sample: Sample, large: Array, small: Array) -> list[Interval]:
    """The three tests that two arms of these sizes are alike, and then their difference in incidence."""
    columns: Any = {"strata": sample.order < small, "counts": sample.order < large + small, "n_strata": 2}
    arms = Sample.from_arrays(sample.time, sample.candidates, n_causes=2, auxiliary=sample.covariates, **columns)

    def working_design(arms: Sample) -> Array:
        return jnp.column_stack([jnp.ones_like(arms.time), arms.time, *map(jnp.asarray, (arms.strata, arms.auxiliary))])

    working_models: Any = {
        "ipw": {"missing_model": working_design},
        "masked": {},
        "impute": {"cause_model": working_design},
    }[method]
    built = nonparametric.build(arms, method=method, **working_models)
    solved = Solved.of(built, arms)
    intervals = []
    common_follow_up = (
        jnp.where(arms.strata == jnp.arange(2)[:, None], arms.time * (arms.weights > 0), 0).max(axis=1).min()
    )
    for test, until in (("log_rank", jnp.inf), ("gray", jnp.inf), ("time_lost", common_follow_up)):
        comparison = jnp.arange(2), until, None
        scores, covariances = solved.run(getattr(null_variances, test), *comparison)
        intervals.append(_test(scores[0, 0], covariances[0, 0, 0] ** 0.5))
    request = Request(small_samples.for_table(built, arms))
    profiles = [Profile(jnp.zeros((1, 0)), None, arm) for arm in (1, 0)]
    curve = curves(solved, request, jnp.array([_TIME / 8]), *profiles)
    return [*intervals, (curve["estimate"][0, 0], curve["lower"][0, 0], curve["upper"][0, 0])]


def _marginals(model: str, method: str, sample: Sample, control: Array, treated: Array) -> list[Interval]:
    """Two differences of marginal incidences: between arms that are alike, and between x = 1/2 and x = −1/2."""
    sample = _with_term(sample, sample.order < treated, control + treated)

    def everyone(index: int, value: float) -> Population:
        covariates = sample.covariates.at[:, index].set(value)[None, :, None]
        n = len(sample.time)
        return Population(covariates, jnp.zeros(1, int), jnp.arange(n), None, (sample.time[None],) * 2)

    solved, variance = _solved(model, method, sample)
    pairs = [everyone(0, 1), everyone(0, 0)], [everyone(1, 0.5), everyone(1, -0.5)]
    by_pair = lax.map(
        lambda pair: _curve(replace(solved), variance, *pair), jax.tree.map(lambda *x: jnp.stack(x), *pairs)
    )
    return [(by_pair[0][index], by_pair[1][index], by_pair[2][index]) for index in range(2)]


class Scenario(NamedTuple):
    """One design, and some sizes that are cut from each of its samples, so that they share a compiled program."""

    intervals: Callable[..., list[Interval]]  # from a model, a method, a sample and the two numbers of a size
    fits: tuple[tuple[str, str], ...]  # models and methods
    sizes: dict[str, tuple[int, int]]  # the last two arguments of `intervals`, by the size's label
    # For a model, the true value of each interval by its name, or None for a test.
    estimands: Callable[[str], dict[str, float | None]]
    design: dict[str, Any]  # keywords for `_design`


def _effects(model: str, *, category: bool) -> dict[str, float | None]:
    """The estimands of `_categories`, or else of `_clusters`, with their true values. A test has None."""
    effect = _EFFECT / 2 if model == "additive" else _EFFECT
    tests: dict[str, Any] = {"test": None} | ({"unwarned": None} if category else {})
    trend = {"trend": None} if category and model != "parametric" else {}
    return tests | {"effect of x": effect, "incidence": _incidence(0.0)} | trend


SCENARIOS = {
    "category": Scenario(
        _categories,
        (
            ("cox", "impute"),
            ("cox", "ipw"),
            ("fine_gray", "dr"),
            ("additive", "masked"),
            ("parametric", "likelihood"),
            ("parametric", "dr"),
        ),
        {f"{members} of {rows}": (members, rows) for members, rows in ((1, 400), (3, 400), (10, 400), (30, 400))},
        partial(_effects, category=True),
        {"n": 400},
    ),
    "clusters": Scenario(
        _clusters,
        (("cox", "masked"), ("fine_gray", "ipw"), ("additive", "ipw"), ("parametric", "impute")),
        {f"{count} of 12": (count, 12) for count in (10, 30)},
        partial(_effects, category=False),
        {"n": 360, "cluster_size": 12},
    ),
    "arms": Scenario(
        _arms,
        (("nonparametric", "impute"), ("nonparametric", "ipw"), ("nonparametric", "masked")),
        {f"{large}:{small}": (large, small) for large, small in ((1000, 30), (100, 20), (110, 10), (60, 60))},
        lambda _: {"log-rank": None, "Gray": None, "time lost": None, "difference": 0.0},
        {"n": 1030, "follow_up": 0.6},
    ),
    "marginal": Scenario(
        _marginals,
        (("cox", "impute"),),
        {f"{control}:{treated}": (control, treated) for control, treated in ((64, 64), (112, 16))},
        lambda _: {"no difference": 0.0, "difference": _incidence(0.5) - _incidence(-0.5)},
        {"n": 128},
    ),
}


def scenario_cells(run: Runner, name: str, model: str, method: str) -> Iterator[Cell]:
    """A row for each size and estimand."""
    scenario = SCENARIOS[name]
    label = f"{name}, {model}, {method}"
    estimands = scenario.estimands(model)
    sizes = jnp.array(list(scenario.sizes.values()))

    def estimator(sample: Sample) -> dict[str, Array]:
        intervals = lax.map(lambda size: jnp.array(scenario.intervals(model, method, sample, *size)), sizes)
        return {"coef": intervals[:, :, 0], "lower": intervals[:, :, 1], "upper": intervals[:, :, 2]}

    truth = np.tile([value or 0 for value in estimands.values()], (len(sizes), 1))
    result = run("thin data", _design(model, method, **scenario.design), {label: estimator}, truth={label: truth})[
        label
    ]
    covers = 100 * result.covers(result.truth, 0.95)
    for (row, size), (column, estimand) in product(enumerate(scenario.sizes), enumerate(estimands)):
        measures = {"rejects %": mean(100 - covers)}
        if estimands[estimand] is not None:
            measures = {"cover %": mean(covers), "no limits %": mean(100.0 * np.isnan(covers))}
        yield from cells((name, model, method, size, estimand), measures, (row, column))


def _cells(run: Runner) -> Iterator[Cell]:
    for name, scenario in SCENARIOS.items():
        for fit in scenario.fits:
            yield from scenario_cells(run, name, *fit)


def misses(frame: pd.DataFrame) -> pd.Series:
    """Which of a `Reproduction.table`'s figures miss their goal by more than two Monte Carlo errors."""
    measure = frame.index.get_level_values("measure")
    margin = 2 * frame["mcse"]
    too_often = (measure == "rejects %") & (frame["ours"] - margin > MOST_REJECTED)
    return (frame["ours"] + margin < LEAST_COVERED) & (measure == "cover %") | too_often


def _layout(frame: pd.DataFrame) -> str:
    """The table as text: a block for each scenario, with a column for each estimand."""
    ours = frame["ours"].unstack("measure", sort=False)
    missed = misses(frame).groupby(_ROWS, sort=False).any()
    text = ours["rejects %"].fillna(ours["cover %"]).map("{:.1f}".format) + missed.map({True: "*", False: ""})
    text += ours["no limits %"].map(lambda share: f" [{share:.0f}]" if share >= 1 else "")
    blocks = []
    for name, block in text.groupby("scenario", sort=False):
        lines = block.droplevel("scenario").rename("text").reset_index()
        grid = lines.pivot(index=_ROWS[1:-1], columns="estimand", values="text")
        grid = grid.loc[pd.MultiIndex.from_frame(lines[_ROWS[1:-1]]).unique(), lines["estimand"].unique()].fillna("")
        blocks.append(f"{name}\n{grid.rename_axis(columns=None).reset_index().to_string(index=False)}")
    return "\n\n".join(blocks)


TABLE = Table(
    "Rejections of true nulls by default 5% tests, and coverage of default 95% intervals, in per cent",
    1000,
    _ROWS,
    _cells,
    "There are two causes, and 30% of causes are unknown: at random given time and a covariate x, or completely at "
    "random for masked. The figures concern the first cause. test, trend, log-rank, Gray and time lost are rejections, "
    "and the rest coverage. test is of a category, or of an arm given to every other cluster, that has no effect; "
    "unwarned leaves out the rejections of which a table's fit warns, and incidence is that of the category or arm. A "
    "cluster's times have a latent correlation of 0.15. Of the arms about a quarter fail, and their difference in "
    f"incidence is taken when 5% have failed of the cause. * marks a figure over {MOST_REJECTED:.0f} or under "
    f"{LEAST_COVERED:.0f} by more than two Monte Carlo errors, each of which is about 0.7. In brackets is the share of "
    "replicates without limits, which are left out of the coverage.",
    _layout,
)
