"""Blank covariates that depend on the outcome: dropping their rows, and imputing them. No paper prints this."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from crjax.core.errors import FitError, collected_warnings
from crjax.core.sample import Sample, restrict
from crjax.core.status import Status
from crjax.estimators import additive, cox, fine_gray
from crjax.estimators.kinds import ModelKind
from crjax.results.analysis import Analysis
from crjax.results.findings import Findings
from crjax.results.imputation.fitting import pooled_findings
from crjax.simulate.designs.design import Design
from crjax.simulate.papers.missing_patterns import extremes
from crjax.simulate.papers.reproduction import Cell, Runner, Table
from crjax.simulate.runner.estimators import numpy_estimator
from crjax.tables import Outcome, prepare
from crjax.tables.blanks.reading import read_blanks

FORMULA = "x + b + z + x:b"
TERMS = ("x", "b", "z", "x:b")
IMPUTATIONS = 10

# The true effects, as (causes, terms): log hazard ratios, and hazard differences.
_LOG_RATIOS = np.array([[0.5, 0.5, -0.4, 0.5], [-0.5, 0.5, 0.4, -0.3], [0.3, -0.5, 0.0, 0.3]])
_DIFFERENCES = np.array([[0.6, 0.3, -0.1, 0.6], [-0.3, 0.3, 0.3, -0.2]])
_PLATEAU = 0.5  # the first cause's eventual incidence where all terms are 0, under the Fine–Gray model

# A function from (2, n) uniforms and the (n, k) terms to failure times, and causes that are numbered from 0.
Failures = Callable[[Array, Array], tuple[Array, Array]]


def _constant_hazards(hazards: Array, uniforms: Array) -> tuple[Array, Array]:
    """Failure times and causes, from (n, m) hazards that are constant in time."""
    running = jnp.cumsum(hazards, axis=1)
    return -jnp.log1p(-uniforms[0]) / running[:, -1], (running < uniforms[1][:, None] * running[:, -1:]).sum(axis=1)


def _proportional(n_causes: int, uniforms: Array, terms: Array) -> tuple[Array, Array]:
    return _constant_hazards(0.6 / n_causes * jnp.exp(terms @ _LOG_RATIOS[:n_causes].T), uniforms)


def _additive(uniforms: Array, terms: Array) -> tuple[Array, Array]:
    return _constant_hazards(jnp.array([0.15, 0.35]) + terms @ _DIFFERENCES.T, uniforms)


def _subdistribution(uniforms: Array, terms: Array) -> tuple[Array, Array]:
    """Fine and Gray's own design. Only the first cause follows their model."""
    ratios = jnp.exp(terms @ _LOG_RATIOS[:2].T)
    eventual_incidence = 1 - (1 - _PLATEAU) ** ratios[:, 0]
    first_cause_time = -jnp.log1p(-(1 - (1 - uniforms[0] * eventual_incidence) ** (1 / ratios[:, 0])) / _PLATEAU)
    is_first = uniforms[1] < eventual_incidence
    return jnp.where(is_first, first_cause_time, -jnp.log1p(-uniforms[0]) / ratios[:, 1]), 1 - is_first


class Scenario(NamedTuple):
    """A model, and data that follow it."""

    kind: ModelKind
    failures: Failures
    truth: np.ndarray
    delayed: bool = False  # whether entry is delayed
    bounded: bool = False  # whether x and z lie between 0 and 1, as additive hazards need

    def design(self, n: int = 1200) -> Design:
        """A design whose samples have every covariate. Two auxiliary columns say where x and b are to be blank."""
        n_causes = len(self.truth)

        def draw(key: Array) -> Sample:
            for_normals, for_uniforms = jax.random.split(key)
            # With delayed entry more rows are drawn, as about two fifths fail before they would have entered.
            size = n * 3 // 2 if self.delayed else n
            normals = jax.random.normal(for_normals, (2, size))
            uniforms = jax.random.uniform(for_uniforms, (9, size))
            z, noise = normals
            b = uniforms[0] < jax.nn.sigmoid(z / 2)
            x = z / 2 + b / 2 + noise
            z_is_high = z > 0
            scaled = [jax.nn.sigmoid(2 * values) if self.bounded else values for values in (x, z)]
            terms = jnp.column_stack([scaled[0], b, scaled[1], scaled[0] * b])
            failure, cause = self.failures(uniforms[1:3], terms)
            entry = 1.2 * uniforms[3] * self.delayed
            censoring = entry + 4 * uniforms[4]
            time = jnp.minimum(failure, censoring)
            failed = failure <= censoring
            unknown = uniforms[5] < jax.nn.sigmoid(0.7 * x - 1)
            masked = (cause > 0) & (uniforms[6] < 0.2 + 0.3 * z_is_high) & (n_causes > 2)
            all_causes = jnp.arange(n_causes)
            candidates = (cause[:, None] == all_causes) | unknown[:, None] | (masked[:, None] & (all_causes > 0))
            known_first = failed & ~candidates[:, 1:].any(axis=1)
            known = failed & (candidates.sum(axis=1) == 1)
            blank_x = uniforms[7] < 0.1 + 0.5 * known_first * z_is_high + 0.3 * (time > 1) * ~z_is_high
            blank_b = uniforms[8] < 0.1 + 0.4 * (known & ~known_first) * ~z_is_high
            delayed_entry: dict[str, Any] = {"entry": entry, "weights": 1.0 * (time > entry)} if self.delayed else {}
            blanks = jnp.column_stack([blank_x, blank_b])
            return Sample.from_arrays(
                time, candidates & failed[:, None], terms, n_causes=n_causes, auxiliary=blanks, **delayed_entry
            )

        return Design(draw, self.truth, terms=TERMS)

    def complete(self, sample: Sample) -> Any:
        """The fit that there would have been without blanks."""
        sets = {"sets": [(2, 3)]} if sample.n_causes > 2 else {}
        return self.kind.module.fit(sample, method="dr", **sets)

    def dropped(self, sample: Any) -> Any:
        """The fit to the rows that have no blank."""
        return self.complete(restrict(sample, sample.auxiliary.sum(axis=1) == 0))

    def pooled(self, sample: Any, seed: int) -> Findings:
        """The fit pooled over imputations, as a table-level call with `imputations=` makes it."""
        table = as_table(sample)
        outcome = Outcome("time", "cause", censored="0", entry="entry" if self.delayed else None)

        def analyse(table: pd.DataFrame) -> Analysis:
            data = prepare(table, outcome, FORMULA)
            return Analysis.solve(
                self.kind, data, method="dr", masking=None, by=(), variance_options={}, model_options={}
            )

        incomplete: Any = read_blanks(table, outcome, FORMULA, None, {})[1]
        with collected_warnings():
            return pooled_findings(analyse, incomplete, IMPUTATIONS, None, seed, progress=False)

    def imputed(self, sample: Any, key: Any) -> dict[str, Any]:
        """The pooled fit as a study's NumPy estimator."""
        try:
            summary = self.pooled(sample, int(key[-1])).summary(0.95)
        except FitError:
            return {"status": Status.NOT_CONVERGED}
        columns = {"coef": "estimate", "se": "se", "df": "df"}
        return {field: summary[name].to_numpy().reshape(self.truth.shape) for field, name in columns.items()}


def as_table(sample: Any) -> pd.DataFrame:
    """A scenario's sample as a user would have it."""
    labels = ["|".join(map(str, np.flatnonzero(row) + 1)) or "0" for row in sample.candidates]
    columns = {"time": sample.time, "cause": labels, "entry": 0.0 if sample.entry is None else sample.entry}
    columns |= {name: np.where(sample.auxiliary[:, j], np.nan, sample.covariates[:, j]) for j, name in enumerate("xb")}
    return pd.DataFrame(columns | {"z": sample.covariates[:, 2]})[np.asarray(sample.weights) > 0]


SCENARIOS = {
    "cox": Scenario(cox.KIND, partial(_proportional, 2), _LOG_RATIOS[:2]),
    "cox, masked sets": Scenario(cox.KIND, partial(_proportional, 3), _LOG_RATIOS),
    "cox, delayed entry": Scenario(cox.KIND, partial(_proportional, 2), _LOG_RATIOS[:2], delayed=True),
    "additive": Scenario(additive.KIND, _additive, _DIFFERENCES, bounded=True),
    "fine_gray": Scenario(fine_gray.KIND, _subdistribution, np.stack([_LOG_RATIOS[0], np.full(4, np.nan)])),
}


def _cells(names: tuple[str, ...], run: Runner) -> Iterator[Cell]:
    for name in names:
        scenario = SCENARIOS[name]
        estimators = {"no blanks": scenario.complete, "dropped": scenario.dropped}
        for estimator, result in run(
            name, scenario.design(), estimators | {"imputed": numpy_estimator(scenario.imputed)}
        ).items():
            yield from extremes((name, estimator), result)


_DESIGN = (
    "with 95% intervals, by 'dr'; n = 1200. The terms are a number x, a binary b, their product and a number z. x is "
    "blank for about a fifth of the subjects and b for a seventh, depending on the time, the reported cause and z. "
    f"About a third of the causes are unknown, depending on x. There are {IMPUTATIONS} imputations. Dropping the rows "
    "is expected to fail. No paper prints this table."
)
TABLE = Table(
    "Blank covariates",
    300,
    ("design", "blanks"),
    partial(_cells, tuple(SCENARIOS)[:3]),
    f"The extremes among eight log hazard ratios of size 0.3 to 0.5, or twelve with masked sets, {_DESIGN}",
)
OTHER_MODELS = Table(
    "Blank covariates, where the hazards are not Cox's",
    300,
    ("design", "blanks"),
    partial(_cells, tuple(SCENARIOS)[3:]),
    "The data follow the model that is fitted, and so the imputation model is wrong. These are the extremes among "
    "eight hazard differences of size 0.1 to 0.6, or four log subdistribution hazard ratios of size 0.4 to 0.5, "
    f"{_DESIGN}",
)
