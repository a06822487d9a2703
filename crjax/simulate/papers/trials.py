"""Fine–Gray, a marginal risk difference and the score tests, with causes missing at random."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.core.curves.intervals import Request
from crjax.core.curves.marginal import Population
from crjax.core.estimates import Variance
from crjax.core.sample import Sample
from crjax.estimators import additive, cox, fine_gray, nonparametric, time_trends
from crjax.estimators.nonparametric import group_tests
from crjax.runtime.curves import curves
from crjax.runtime.route import statistics
from crjax.runtime.solved import Solved
from crjax.simulate.designs.design import Design
from crjax.simulate.designs.draws import uniforms
from crjax.simulate.measures import mean, sd
from crjax.simulate.papers.reproduction import Cell, Runner, Table, cells

_ROWS, _WHEN = 512, 1.0
_EFFECTS = np.array([0.5, -0.5, 0])

Law = Callable[[Array, Array, Array], tuple[Array, Array]]  # from z and two uniforms to a time, and if it is cause 1


def _subdistribution(z: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Fine and Gray's own design, in which the third term moves only the other cause's times."""
    ratio = jnp.exp(z @ _EFFECTS)
    is_first = first < 1 - 0.6**ratio
    own = -jnp.log(jnp.where(is_first, ((1 - first) ** (1 / ratio) - 0.6) / 0.4, 1))
    return jnp.where(is_first, own, -jnp.log(second) * jnp.exp(-z[:, 2])), is_first


def _rate(z: Any) -> Any:
    return 0.5 * np.e ** (z @ _EFFECTS)


def _proportional(z: Array, first: Array, second: Array) -> tuple[Array, Array]:
    return -jnp.log(first) / (_rate(z) + 0.5), second < _rate(z) / (_rate(z) + 0.5)


def _arm_only(until: float, z: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """The first term raises the first cause's hazard from 0.5 to 1.2, up to a time."""
    early, mass = 1 + 0.7 * z[:, 0], -jnp.log(first)
    time = jnp.where(mass < early * until, mass / early, until + mass - early * until)
    return time, second * jnp.where(time < until, early, 1) > 0.5


def _design(law: Law) -> Design:
    def draw(key: Array) -> Sample:
        arm, level, other, first, second, end, known = uniforms(key, 7, _ROWS)
        z = jnp.column_stack([arm < 0.5, 2 * level - 1, other < 0.5])
        time, is_first = law(z, first, second)
        seen = known < jax.nn.sigmoid(1.5 - 1.2 * z[:, 0] + 0.5 * z[:, 1] - 0.4 * time)
        return Sample.from_arrays(
            jnp.minimum(time, 4 * end), jnp.where(seen, 2 - is_first, -1) * (time < 4 * end), z, n_causes=2
        )

    return Design(draw, np.zeros(1))


def _effects(method: str, sample: Sample) -> dict[str, Array]:
    fit = fine_gray.fit(sample, method=method)
    return {"coef": fit.coef[0, :2], "se": fit.se[0, :2], "status": fit.status}


def _risk_difference(sample: Sample) -> dict[str, Array]:
    def everyone(arm: int) -> Any:
        covariates = sample.covariates.at[:, 0].set(arm)[None, :, None]
        return Population(covariates, jnp.zeros(1, int), jnp.arange(_ROWS), None, (sample.time[None],) * 2)

    solved = Solved.of(cox.build(sample, method="dr"), sample)
    found = curves(solved, Request(Variance()), jnp.array([_WHEN]), everyone(1), everyone(0))
    return {"coef": found["estimate"][0], "se": found["se"][0], "status": solved.solution.status}


def _true_difference() -> np.ndarray:
    nodes, weights = np.polynomial.legendre.leggauss(20)
    rates = np.array([_rate(np.column_stack([arm + 0 * nodes, nodes, 0 * nodes])) for arm in (1, 0)])
    risks = np.array([rates, 0.5 + 0 * rates]) * -np.expm1(-(rates + 0.5) * _WHEN) / (rates + 0.5)
    return (risks[:, 0] - risks[:, 1]) @ weights / 2


def _score(solved: Solved, cause: int, *statistic: Any) -> dict[str, Array]:
    values, covariances = statistics(solved, Variance(), *statistic)
    return {"coef": values[cause, :1], "se": covariances[cause, 0, :1] ** 0.5, "status": solved.solution.status}


def _trend(module: Any, sample: Sample) -> dict[str, Array]:
    return _score(Solved.of(module.build(sample, method="dr"), sample), 0, time_trends.scores)


def _groups(test: Any, term: int, cause: int, sample: Sample) -> dict[str, Array]:
    def terms(groups: Sample) -> Array:
        return jnp.column_stack([jnp.ones(_ROWS), groups.time, jnp.asarray(groups.auxiliary)])

    columns: Any = {"strata": sample.covariates[:, term], "auxiliary": sample.covariates[:, :2], "n_strata": 2}
    groups = Sample.from_arrays(sample.time, sample.candidates, n_causes=2, **columns)
    model = nonparametric.build(groups, by_stratum=True, method="dr", missing_model=terms, cause_model=terms)
    return _score(Solved.of(model, groups), cause, test, jnp.arange(2), jnp.inf, None)


def _trends(hypothesis: str, *modules: Any) -> dict[tuple[str, str], Any]:
    return {(f"time trend, {module.KIND.name}", hypothesis): (partial(_trend, module), [0]) for module in modules}


def _cells(run: Runner) -> Iterator[Cell]:
    studies: dict[Law, dict[tuple[str, str], Any]] = {
        _subdistribution: {("fine_gray", how): (partial(_effects, how), _EFFECTS[:2]) for how in ("dr", "ipw", "cc")}
        | {("Gray's test", "true"): (partial(_groups, group_tests.gray, 2, 0), [0])}
        | {("Gray's test", "false"): (partial(_groups, group_tests.gray, 0, 0), [0])}
        | _trends("true", fine_gray),
        _proportional: {("risk difference", "dr"): (_risk_difference, _true_difference())}
        | {("log-rank test", "true"): (partial(_groups, group_tests.log_rank, 0, 1), [0])}
        | {("log-rank test", "false"): (partial(_groups, group_tests.log_rank, 0, 0), [0])},
        partial(_arm_only, 1e9): _trends("true", cox, additive),
        partial(_arm_only, 0.4): _trends("false", cox, additive, fine_gray),
    }
    for law, rows in studies.items():
        for (name, case), (estimator, truth) in rows.items():  # together they would take far longer to compile
            found = run(f"{name}, {case}", _design(law), {"dr": estimator}, truth={"dr": truth})["dr"]
            covers = 100 * found.covers(found.truth, 0.95)
            if case in ("true", "false"):
                yield from cells((name, f"null {case}", ""), {"rejects %": mean(100 - covers)}, (0, 0))
                continue
            measures = {
                "bias": mean(found.error),
                "sd": sd(found.estimate),
                "se": mean(found.se),
                "cover %": mean(covers),
            }
            for place in range(2):
                yield from cells(
                    (name, case, f"{'term' if name == 'fine_gray' else 'cause'} {place + 1}"), measures, (0, place)
                )


TABLE = Table(
    "A trial's analyses, with causes missing at random",
    1000,
    ("analysis", "case", "of"),
    _cells,
    f"n = {_ROWS}; about a quarter are censored, and a cause is known with logit 1.5 − 1.2 z1 + 0.5 z2 − 0.4 t. Errors "
    "are robust. Tests are at 5%, and use dr. Fine–Gray's true effects are 0.5 and −0.5. The risk difference is the "
    "marginal one of a Cox model at time 1. Under Gray's true null the groups differ in the other cause. Under a "
    "trend's false one, z1 raises a hazard from 0.5 to 1.2 until time 0.4. No paper prints this table.",
)
