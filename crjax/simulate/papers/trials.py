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

_N = 512
_TIME = 1.0  # of the risk difference
_EFFECTS = np.array([0.5, -0.5, 0])

# A function from z and two uniforms to failure times, and whether each failure is of the first cause.
Law = Callable[[Array, Array, Array], tuple[Array, Array]]


def _subdistribution(z: Array, first_uniform: Array, second_uniform: Array) -> tuple[Array, Array]:
    """Fine and Gray's own design, in which the third term moves only the other cause's times."""
    ratio = jnp.exp(z @ _EFFECTS)
    is_first = first_uniform < 1 - 0.6**ratio
    first_cause_time = -jnp.log(jnp.where(is_first, ((1 - first_uniform) ** (1 / ratio) - 0.6) / 0.4, 1))
    return jnp.where(is_first, first_cause_time, -jnp.log(second_uniform) * jnp.exp(-z[:, 2])), is_first


def _rate(z: Any) -> Any:
    """The first cause's hazard under `_proportional`. The second cause's is 0.5."""
    return 0.5 * np.e ** (z @ _EFFECTS)


def _proportional(z: Array, for_time: Array, for_cause: Array) -> tuple[Array, Array]:
    return -jnp.log(for_time) / (_rate(z) + 0.5), for_cause < _rate(z) / (_rate(z) + 0.5)


def _arm_only(until: float, z: Array, for_time: Array, for_cause: Array) -> tuple[Array, Array]:
    """The first term raises the first cause's hazard from 0.5 to 1.2, up to a time."""
    early_hazard = 1 + 0.7 * z[:, 0]
    exponential = -jnp.log(for_time)
    time = jnp.where(
        exponential < early_hazard * until, exponential / early_hazard, until + exponential - early_hazard * until
    )
    return time, for_cause * jnp.where(time < until, early_hazard, 1) > 0.5


def _design(law: Law) -> Design:
    def draw(key: Array) -> Sample:
        for_arm, for_z2, for_z3, first_uniform, second_uniform, for_censoring, for_known = uniforms(key, 7, _N)
        z = jnp.column_stack([for_arm < 0.5, 2 * for_z2 - 1, for_z3 < 0.5])
        time, is_first = law(z, first_uniform, second_uniform)
        known = for_known < jax.nn.sigmoid(1.5 - 1.2 * z[:, 0] + 0.5 * z[:, 1] - 0.4 * time)
        return Sample.from_arrays(
            jnp.minimum(time, 4 * for_censoring),
            jnp.where(known, 2 - is_first, -1) * (time < 4 * for_censoring),
            z,
            n_causes=2,
        )

    return Design(draw, np.zeros(1))


def _effects(method: str, sample: Sample) -> dict[str, Array]:
    fit = fine_gray.fit(sample, method=method)
    return {"coef": fit.coef[0, :2], "se": fit.se[0, :2], "status": fit.status}


def _risk_difference(sample: Sample) -> dict[str, Array]:
    """Each cause's marginal incidence at `_TIME` if everyone were treated, minus that if nobody were."""

    def everyone(arm: int) -> Any:
        covariates = sample.covariates.at[:, 0].set(arm)[None, :, None]
        return Population(covariates, jnp.zeros(1, int), jnp.arange(_N), None, (sample.time[None],) * 2)

    solved = Solved.of(cox.build(sample, method="dr"), sample)
    curve = curves(solved, Request(Variance()), jnp.array([_TIME]), everyone(1), everyone(0))
    return {"coef": curve["estimate"][0], "se": curve["se"][0], "status": solved.solution.status}


def _true_difference() -> np.ndarray:
    """The truth for `_risk_difference`, averaged over the uniform term by Gauss–Legendre quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    rates = np.array([_rate(np.column_stack([arm + 0 * nodes, nodes, 0 * nodes])) for arm in (1, 0)])
    risks = np.array([rates, 0.5 + 0 * rates]) * -np.expm1(-(rates + 0.5) * _TIME) / (rates + 0.5)
    return (risks[:, 0] - risks[:, 1]) @ weights / 2


def _score(solved: Solved, cause: int, *statistic: Any) -> dict[str, Array]:
    """A test's first score for one cause, and its standard error. The test rejects if their interval misses 0."""
    values, covariances = statistics(solved, Variance(), *statistic)
    return {"coef": values[cause, :1], "se": covariances[cause, 0, :1] ** 0.5, "status": solved.solution.status}


def _trend(module: Any, sample: Sample) -> dict[str, Array]:
    """The score for a change over time in the first term's effect on the first cause."""
    return _score(Solved.of(module.build(sample, method="dr"), sample), 0, time_trends.scores)


def _groups(test: Any, term: int, cause: int, sample: Sample) -> dict[str, Array]:
    """The score of a test that compares one cause between the two groups of a 0/1 term."""

    def working_design(groups: Sample) -> Array:
        return jnp.column_stack([jnp.ones(_N), groups.time, jnp.asarray(groups.auxiliary)])

    columns: Any = {"strata": sample.covariates[:, term], "auxiliary": sample.covariates[:, :2], "n_strata": 2}
    groups = Sample.from_arrays(sample.time, sample.candidates, n_causes=2, **columns)
    model = nonparametric.build(
        groups, by_stratum=True, method="dr", missing_model=working_design, cause_model=working_design
    )
    return _score(Solved.of(model, groups), cause, test, jnp.arange(2), jnp.inf, None)


def _trends(hypothesis: str, *modules: Any) -> dict[tuple[str, str], Any]:
    """The entries of `_cells` for these models' tests of a trend.

    `hypothesis` says whether the null is true or false.
    """
    return {(f"time trend, {module.KIND.name}", hypothesis): (partial(_trend, module), [0]) for module in modules}


def _cells(run: Runner) -> Iterator[Cell]:
    # For each law, the estimator and the truth of each (analysis, case).
    studies: dict[Law, dict[tuple[str, str], Any]] = {
        _subdistribution: {
            ("fine_gray", method): (partial(_effects, method), _EFFECTS[:2]) for method in ("dr", "ipw", "cc")
        }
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
        # Each estimator is a study of its own, because together they would take far longer to compile.
        for (name, case), (estimator, truth) in rows.items():
            result = run(f"{name}, {case}", _design(law), {"dr": estimator}, truth={"dr": truth})["dr"]
            covers = 100 * result.covers(result.truth, 0.95)
            if case in ("true", "false"):
                yield from cells((name, f"null {case}", ""), {"rejects %": mean(100 - covers)}, (0, 0))
                continue
            measures = {
                "bias": mean(result.error),
                "sd": sd(result.estimate),
                "se": mean(result.se),
                "cover %": mean(covers),
            }
            for column in range(2):
                yield from cells(
                    (name, case, f"{'term' if name == 'fine_gray' else 'cause'} {column + 1}"), measures, (0, column)
                )


TABLE = Table(
    "A trial's analyses, with causes missing at random",
    1000,
    ("analysis", "case", "of"),
    _cells,
    f"n = {_N}; about a quarter are censored, and a cause is known with logit 1.5 − 1.2 z1 + 0.5 z2 − 0.4 t. Errors "
    "are robust. Tests are at 5%, and use dr. Fine–Gray's true effects are 0.5 and −0.5. The risk difference is the "
    "marginal one of a Cox model at time 1. Under Gray's true null the groups differ in the other cause. Under a "
    "trend's false one, z1 raises a hazard from 0.5 to 1.2 until time 0.4. No paper prints this table.",
)
