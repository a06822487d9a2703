"""How often a table's default 95% intervals cover, from 30 failures to 1,000."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from crjax.core import small_samples
from crjax.core.curves.intervals import Request
from crjax.core.estimates import Variance, usable
from crjax.core.model import Profile
from crjax.core.sample import Sample
from crjax.estimators import additive, cox, nonparametric
from crjax.results.wald import critical_value
from crjax.runtime.curves import curves
from crjax.runtime.solved import Solved
from crjax.simulate.designs.design import Design
from crjax.simulate.designs.draws import choose, uniforms
from crjax.simulate.measures import mean, quantile
from crjax.simulate.papers.reproduction import Cell, Runner, Table, cells

MODELS = {"cox": cox, "additive": additive, "nonparametric": nonparametric}
TIMES = np.array([0.15, 0.6, 2.0])  # of the early, middle and late incidences

_ROWS = ["model", "failures", "terms", "unknown", "cause", "estimand"]
_ESTIMANDS = ("binary", "continuous", "early", "middle", "late")
_ENOUGH = 10  # the known failures that a cell needs for its coverage to be judged


class Scenario(NamedTuple):
    """The size and make-up of one design."""

    failures: int  # the expected number
    shares: tuple[float, ...]  # of the failures, by cause, at z = 0
    terms: int  # the number of covariates
    unknown: float  # about what share of the causes is unknown


SCENARIOS = (
    Scenario(30, (0.8, 0.2), 2, 0.2),
    Scenario(100, (0.78, 0.22), 2, 0.5),
    Scenario(100, (0.55, 0.31, 0.14), 4, 0.2),
    Scenario(200, (0.55, 0.33, 0.12), 4, 0.5),
    Scenario(300, (0.45, 0.3, 0.2, 0.05), 8, 0.2),
    Scenario(1000, (0.6, 0.3, 0.1), 2, 0.2),
    Scenario(1000, (0.55, 0.3, 0.12, 0.03), 8, 0.5),
)


def design(model: str, scenario: Scenario) -> Design:
    """Constant hazards that a binary and a normal term change, and causes missing at random given those and time."""
    shares = np.array(scenario.shares)
    n = round(scenario.failures / 0.7)  # censoring that is uniform up to 3.2 lets 70% fail, at a total hazard of 1
    k = 0 if model == "nonparametric" else scenario.terms
    effects = np.outer((-1.0) ** np.arange(len(shares)), [0.5, 0.3, *[0] * scenario.terms][:k])

    def hazards(z: Array) -> Array:
        return shares * (jnp.exp(z @ effects.T) if model == "cox" else 1 + z @ effects.T)

    def draw(key: Array) -> Sample:
        for_rest, for_terms = jax.random.split(key)
        for_time, for_censoring, for_cause, for_known, for_arm = uniforms(for_rest, 5, n)
        # Within ±2.4, the normal term cannot make an additive hazard negative.
        normal = jnp.clip(jax.random.normal(for_terms, (n, scenario.terms - 1)), -2.4, 2.4)
        z = jnp.column_stack([(for_arm < 0.5) - 0.5, normal])[:, :k]
        failure = -jnp.log(for_time) / hazards(z).sum(axis=1)
        censoring = 3.2 * for_censoring
        logit = 1.05 * np.log(1 / scenario.unknown - 1) - 0.5 * (failure - 0.7) + z[:, :2] @ np.array([-0.6, 0.4])[:k]
        cause = jnp.where(for_known < jax.nn.sigmoid(logit), choose(for_cause, list(hazards(z).T))[0] + 1, -1)
        return Sample.from_arrays(
            jnp.minimum(failure, censoring), cause * (failure <= censoring), z, n_causes=len(shares)
        )

    truth = effects if model == "cox" else shares[:, None] * effects
    return Design(draw, truth, cumulative_hazards=lambda time, z: time * hazards(z))


def _profile(n_terms: int) -> np.ndarray:
    """The covariates at which the curves are estimated."""
    return np.array([0.5, 0.5, *[0] * n_terms][:n_terms])


def _intervals(model: str, sample: Sample) -> dict[str, Any]:
    """Estimates and limits of each cause's first two coefficients, if it has any, and then of its incidences.

    The result stacks three (causes, estimands) blocks, which share one fit. The first has the limits of the table
    level's rule, and the second the sandwich's. The third counts the known failures behind each estimand.
    """
    solved = Solved.of(MODELS[model].build(sample, method="dr"), sample)
    k = sample.covariates.shape[1]
    counted = sample.time[:, None] <= np.append([np.inf, np.inf][:k], TIMES)
    known = (sample.candidates & sample.known[:, None]).T.astype(float) @ counted
    # Each field's name among a curve's arrays, and the sign of its margin around a coefficient.
    sides = {"coef": ("estimate", 0), "lower": ("lower", -1), "upper": ("upper", 1)}
    blocks: dict[str, list[Array]] = {name: [] for name in sides}
    for variance in (small_samples.for_table(solved.model, sample), Variance()):
        fit = solved.estimate(variance)
        curve = curves(solved, Request(variance), jnp.asarray(TIMES), Profile(jnp.asarray(_profile(k))[None]))
        for name, (curve_field, sign) in sides.items():
            blocks[name].append(
                jnp.hstack([(fit.coef + sign * critical_value(0.95) * fit.se)[:, :2], curve[curve_field].T])
            )
    fields = {name: jnp.vstack([*by_variance, known]) for name, by_variance in blocks.items()}
    return fields | {"status": jnp.where(usable(fit.status), 0, fit.status)}


def scenario_cells(run: Runner, model: str, scenario: Scenario) -> Iterator[Cell]:
    """A row for each cause and estimand."""
    scenario_design = design(model, scenario)
    k = scenario_design.truth.shape[1]
    truth = np.hstack([scenario_design.truth[:, :2], scenario_design.curves(_profile(k), TIMES).T])
    label = f"{model}, {scenario.failures} failures, {len(scenario.shares)} causes"
    result = run(label, scenario_design, {"dr": partial(_intervals, model)}, truth={"dr": np.tile(truth, (3, 1))})["dr"]
    rule_covers, sandwich_covers, _ = np.split(100 * result.covers(result.truth, 0.95), 3, axis=1)
    measures = {
        "known": mean(np.split(result.estimate, 3, axis=1)[2]),
        "cover %": mean(rule_covers),
        "width": quantile(np.split(result.widths, 3, axis=1)[0], 0.5),
        "sandwich %": mean(sandwich_covers),
    }
    for cause, column in np.ndindex(truth.shape):
        row = model, scenario.failures, k, f"{scenario.unknown:.0%}", f"{cause + 1}/{len(truth)}"
        yield from cells((*row, _ESTIMANDS[column - truth.shape[1]]), measures, (cause, column))


def _cells(run: Runner) -> Iterator[Cell]:
    for model, scenario in product(MODELS, SCENARIOS):
        yield from scenario_cells(run, model, scenario)


def _layout(frame: pd.DataFrame) -> str:
    """The table as text: a line for each cause, and then a summary of the cells that have enough failures."""
    ours = frame["ours"].unstack("measure", sort=False)
    judged = ours["known"] >= _ENOUGH
    text = ours["cover %"].map("{:.1f}".format).where(judged, ours["cover %"].map("[{:.0f}]".format))
    grid = (text + ours["width"].map(" ({:.2g})".format)).unstack(sort=False).fillna("")
    by_row = partial(pd.Series.groupby, level=_ROWS[:-1], sort=False)
    grid.insert(0, "known", by_row(ours["known"]).max().map("{:.0f}".format))
    grid["sandwich"] = by_row(ours["sandwich %"][judged]).min().map("{:.1f}".format).astype(object)
    lines = [grid.fillna("").rename_axis(columns=None).reset_index().to_string(index=False), ""]
    for name, title in (("cover %", "The rule"), ("sandwich %", "The sandwich")):
        covers = ours[name][judged]
        lines.append(
            f"{title}, over {len(covers)} cells: lowest {covers.min():.1f}%, mean {covers.mean():.1f}%; "
            f"{(covers < 93.5).sum()} below 93.5%."
        )
    lines.append(f"A cell's Monte Carlo error is about {frame['mcse'].unstack('measure')['cover %'].median():.1f}.")
    return "\n".join(lines)


TABLE = Table(
    "Coverage of a table's default 95% intervals, in per cent, and (their median width)",
    1000,
    _ROWS,
    _cells,
    "The method is dr, and 30% are censored. The estimands are the effects of a binary and a normal term, and the "
    "incidence at the times by which about 20%, 60% and 95% of the failures are seen. known is the mean number of "
    f"failures known to be of the cause. A cell with fewer than {_ENOUGH} by its time is in brackets, and is left out "
    "of the summary. sandwich is the lowest coverage of the line's other cells with variance='robust'.",
    _layout,
)
