"""The Gibbs sampler for blank covariates, with a chain for each imputation.

It is that of Bartlett and Taylor (2016), extended to causes that are in doubt; "Missing covariates" in docs/methods.md
gives the steps. The models are fitted in JAX, for all chains at once. A formula is Python code, so the values are drawn
here in NumPy.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from crjax.core.errors import FitError
from crjax.core.model import is_small
from crjax.core.sample import known_to_be, unweighted_counts
from crjax.core.status import Status
from crjax.estimators import imputation
from crjax.estimators.imputation import OutcomeModels
from crjax.results.imputation.layout import Layout
from crjax.results.imputation.markers import Marker
from crjax.runtime.programs import run, target, to_numpy
from crjax.runtime.threads import together
from crjax.tables.blanks.columns import MOST_LEVELS, ModelledColumn

_METROPOLIS_STEPS = 5
# On a CPU each call fits this many chains, so that any number of chains shares a program, and the cores share the
# calls.
_CHAINS_PER_CALL = 5
# The most numbers in the array of terms, for the candidate values that are evaluated together.
_MOST_AT_ONCE = 2**18


class Chains:
    """The state of all the chains, which start with observed values drawn at random in place of the blanks.

    Attributes:
        columns: the columns that have blanks.
        values: each such column's present values, (chains, n), over the layout's rows.
        terms: the hazards' terms at those values, (chains, n, k).
        fitted: the log hazard ratios of the last cycle, (chains, m, k), from which the next fits start.
        of_subjects: the complete predictors in the regression of every incomplete column.
        at_failure: the complete predictors in the models that are fitted to the failures alone.
        auxiliary: the complete auxiliary columns, which are among the hazards' terms.
        markers: this cycle's regressions of the columns that only the working models use.
    """

    def __init__(self, layout: Layout, count: int, seed: int) -> None:
        self.layout = layout
        self.count = count
        self.random = np.random.default_rng(seed % 2**64)
        self.columns = layout.incomplete.with_blanks
        sample = layout.sample
        self.weights = layout.on_last_rows(np.asarray(sample.weights))
        self.counts = layout.on_last_rows(unweighted_counts(sample))
        self.failed = np.asarray(sample.failed)
        self.known = known_to_be(sample).any(axis=1)
        complete = [column for column in layout.incomplete.columns if not column.blank.any()]
        of_all, of_failures = (
            [candidate for candidate in complete if (candidate.role == "working") == working]
            for working in (False, True)
        )
        self.of_subjects = np.hstack([layout.groups(), layout.entry(), layout.predictors(of_all)])
        self.at_failure = np.hstack(
            [layout.groups(), layout.time(), layout.predictors(of_failures), layout.working_terms()]
        )
        self.auxiliary = layout.predictors([column for column in complete if column.role == "auxiliary"])
        self.values = {column: np.tile(np.nan_to_num(column.values[layout.row]), (count, 1)) for column in self.columns}
        for column in self.columns:
            subjects, rows, subject_of = self._blanks(column)
            observed = layout.last[~np.isnan(column.values[layout.row[layout.last]])]
            running = np.cumsum(self.counts[observed])
            chosen = np.searchsorted(running, running[-1] * self.random.random((count, len(subjects))), side="right")
            self.values[column][:, rows] = column.values[layout.row[observed[chosen]]].clip(*column.bounds)[
                :, subject_of
            ]
        self.terms = np.stack(
            [self._terms(slice(chain, chain + 1), np.arange(len(layout.row)))[0] for chain in range(count)]
        )
        if (undefined := ~np.isfinite(self.terms).all(axis=2)).any():  # as for the logarithm of a difference
            self._start_again_where(undefined)
        self.fitted: Any = np.zeros((count, sample.n_causes, self.terms.shape[2]))
        self.markers: list[Marker] = []

    def _start_again_where(self, undefined: np.ndarray) -> None:
        """Where the terms are `undefined`, start the blanks at the provisional values, which the formula can take."""
        for column in self.columns:
            blank = undefined & column.blank[self.layout.row]
            self.values[column][blank] = column.provisional
        for chain in np.flatnonzero(undefined.any(axis=1)):
            self.terms[chain] = self._terms(slice(chain, chain + 1), np.arange(len(self.layout.row)))[0]

    def _blanks(self, column: ModelledColumn) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The last rows of the subjects who lack a column; all their rows; and which of them each row belongs to."""
        layout = self.layout
        lacking = np.append(column.blank[layout.row[layout.last]], False)
        rows = np.flatnonzero(lacking[layout.subject])
        rows = rows[np.argsort(layout.subject[rows], kind="stable")]
        return layout.last[lacking[:-1]], rows, (np.cumsum(lacking) - 1)[layout.subject[rows]]

    def _terms(
        self, chains: slice, rows: np.ndarray, tried: dict[ModelledColumn, np.ndarray] | None = None
    ) -> np.ndarray:
        """The hazards' terms, (..., chains, rows, k): those of the formula, and then the auxiliary columns.

        They are at the present values, except for any columns whose candidate values are `tried`.
        """
        values = {column: array[chains, rows] for column, array in self.values.items() if column.role != "working"} | (
            tried or {}
        )
        shape = np.broadcast_shapes(
            *(array.shape for array in values.values()), (len(range(self.count)[chains]), len(rows))
        )
        parts = [
            self.layout.terms_at(rows, {column: array for column, array in values.items() if column.role == "formula"})
        ]
        parts += [
            self.auxiliary[rows],
            *(column.predictors(array) for column, array in values.items() if column.role == "auxiliary"),
        ]
        parts = [np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts if part.shape[-1]]
        parts = parts or [np.zeros((*shape, 1))]  # the fits need a term, and leave out one that is always 0
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def _values(self, column: ModelledColumn) -> np.ndarray:
        """A column's present values, (chains, n), whether it has blanks or not."""
        if column in self.values:
            return self.values[column]
        return np.broadcast_to(np.nan_to_num(column.values[self.layout.row]), (self.count, len(self.layout.row)))

    def _classes(self, column: ModelledColumn) -> np.ndarray:
        """Indicators of a column's present categories, (chains, n, categories)."""
        return self._values(column)[:, :, None] == np.arange(column.levels)

    def _predictors(self, columns: list[ModelledColumn]) -> np.ndarray:
        """Some columns' present values as the predictors of a regression, (chains, n, q)."""
        none = np.zeros((self.count, len(self.layout.row), 0))
        return np.concatenate([none, *(column.predictors(self._values(column)) for column in columns)], axis=2)

    def _run(self, function: Any, shared: tuple[Any, ...], *by_chain: np.ndarray) -> Any:
        """Run `function(*shared, *by_chain, seeds)`, where `by_chain` and the result have a line for each chain."""
        by_chain = *by_chain, self.random.integers(2**32, size=self.count, dtype=np.uint32)
        size = _CHAINS_PER_CALL if target() == "cpu" else self.count
        quick = is_small(self.layout.sample)

        def call(first: int) -> Any:
            block = [values.take(range(first, first + size), axis=0, mode="clip") for values in by_chain]
            return to_numpy(run(function, *shared, *block, quick=quick, heavy=True))

        calls = [partial(call, first) for first in range(0, self.count, size)]
        results = together(self.layout.sample, calls, however_large=True)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: self.count], *results)

    def outcome_models(self) -> OutcomeModels:
        """Draw the causes that are in doubt, and the outcome's models, given each chain's present values."""
        layout = self.layout
        uniforms = np.zeros((self.count, len(self.layout.row)))
        if layout.attribution is not None:
            doubtful = self.failed & (~self.known | layout.data.has_wrong_labels)
            uniforms[:, layout.last[doubtful[layout.last]]] = self.random.random((self.count, doubtful.sum()))
        shared = layout.attribution, layout.sample, self.weights, self.at_failure
        working = self._predictors([column for column in self.columns if column.role == "working"])
        models: OutcomeModels = self._run(
            imputation.draw_outcome_models, shared, working, self.terms, uniforms, self.fitted
        )
        for status in map(Status, set(models.status.tolist()) - {Status.OK, Status.NOT_CONVERGED}):
            raise FitError(f"Imputing blank covariates needs a model for the cause. {status.message}")
        return models

    def cycle(self) -> dict[Any, np.ndarray]:
        """Draw everything once, and return the statistics by which the chains' settling is judged.

        They are (chains, statistics) arrays: under each column's name, the means and spreads of its imputed values, and
        under None, the log hazard ratios.
        """
        models = self.outcome_models()
        self.fitted = models.fitted
        self.markers = list(self._markers(models))
        watched = dict[Any, np.ndarray]()
        for column in self.columns:
            self._impute(column, models)
            imputed = self.values[column][:, self._blanks(column)[0]]
            sd = [] if column.levels else [imputed.std(axis=1)]
            centre = column.predictors(imputed).mean(axis=1) if column.levels else imputed.mean(axis=1)
            watched[column.name] = np.column_stack([centre, *sd])
        return watched | {None: self.fitted.reshape(self.count, -1)}

    def _regression(self, column: ModelledColumn, models: OutcomeModels) -> Any:
        """Draw a column's regression on the other columns.

        A column that only the working models use is regressed among the failures, and also on the time, the cause, and
        whether the cause is known.
        """
        others = [
            other
            for other in self.columns
            if other is not column and (other.role != "working" or column.role == "working")
        ]
        shared = self.of_subjects
        by_chain = self._predictors(others)
        among = np.ones_like(self.failed)
        if column.role == "working":
            shared = np.column_stack([shared, self.at_failure, self.known])
            among = self.failed
            by_chain = np.concatenate([by_chain, models.causes[:, :, 1:]], axis=2)
        return self._regress(column, among, shared, by_chain)

    def _regress(self, column: ModelledColumn, among: np.ndarray, shared: np.ndarray, by_chain: np.ndarray) -> Any:
        """Draw a linear or multinomial regression, `among` some rows, on predictors that are `shared` or `by_chain`."""
        if not column.levels:
            return self._run(imputation.draw_linear, (self.weights * among, shared), by_chain, self._values(column))
        given = self.weights * among, self.counts * among, shared
        return self._run(imputation.draw_multinomial, given, by_chain, self._classes(column))

    def _markers(self, models: OutcomeModels) -> Iterator[Marker]:
        """Draw a regression for each column that only the working models use.

        Its predictors are the hazards' terms, the outcome, and the columns of this kind that come before it.
        """
        if all(column.role == "working" for column in self.columns):
            return
        columns = [
            candidate
            for candidate in self.layout.incomplete.columns
            if candidate.role == "working" and candidate.levels <= MOST_LEVELS
        ]
        columns = [candidate for candidate in columns if np.nanmin(candidate.values) < np.nanmax(candidate.values)]
        for position, column in enumerate(columns):
            # The later columns are there as zeros, so that all these regressions share a program.
            before = [self._predictors([other]) * (index < position) for index, other in enumerate(columns)]
            by_chain = np.concatenate([*before, models.causes[:, :, 1:], self.terms], axis=2)
            regression = self._regress(
                column, self.failed, np.hstack([self.layout.groups(), self.layout.time()]), by_chain
            )
            if column.levels:
                yield Marker.of_categories(self._classes(column), self.terms, regression)
            else:
                yield Marker.of_number(self._values(column), self.terms, self.failed, regression)

    def _impute(self, column: ModelledColumn, models: OutcomeModels) -> None:
        """Draw a column's blanks, from the density of its regression times each subject's likelihood.

        Categories are drawn exactly, by the Gumbel-max trick, and numbers by Metropolis steps.
        """
        subjects, rows, subject_of = self._blanks(column)
        regression = self._regression(column, models)
        shape = self.count, len(subjects)
        if column.levels:
            candidates = np.broadcast_to(np.arange(column.levels, dtype=float)[:, None, None], (column.levels, *shape))
            logs = self.log_likelihoods(column, candidates, models) + np.moveaxis(regression[0][:, subjects], 2, 0)
            drawn = (logs + self.random.gumbel(size=logs.shape)).argmax(axis=0)
        else:
            proposed = regression[0][:, subjects] + regression[1][:, None] * self.random.normal(
                size=(_METROPOLIS_STEPS, *shape)
            )
            drawn = self.values[column][:, subjects]
            outside = (proposed <= column.bounds[0]) | (proposed >= column.bounds[1])
            candidates = np.concatenate([drawn[None], np.where(outside, drawn, proposed)])
            current, *logs = self.log_likelihoods(column, candidates, models)
            # Proposals come from the regression, so their density cancels, and the likelihoods' ratio is left.
            for candidate, log, rejected in zip(candidates[1:], logs, outside, strict=True):
                accepted = ~rejected & (log + self.random.exponential(size=shape) > current)
                drawn = np.where(accepted, candidate, drawn)
                current = np.where(accepted, log, current)
        self.values[column][:, rows] = drawn[:, subject_of]
        if column.role != "working":
            for chains in self._blocks(len(rows)):
                self.terms[chains, rows] = self._terms(chains, rows)

    def _blocks(self, rows: int) -> list[slice]:
        """Slices of the chains, each few enough for the terms of this many `rows` to be evaluated together."""
        size = max(1, _MOST_AT_ONCE // max(1, rows * self.terms.shape[2]))
        return [slice(start, start + size) for start in range(0, self.count, size)]

    def log_likelihoods(self, column: ModelledColumn, candidates: np.ndarray, models: OutcomeModels) -> np.ndarray:
        """The log likelihood of each subject's outcome at candidate values, up to a constant for the subject.

        `candidates` and the result are (candidates, chains, subjects), for the subjects who lack the column.
        """
        if column.role == "working":  # its regression is given the outcome already
            return np.zeros(candidates.shape)
        _, rows, subject_of = self._blanks(column)
        starts = np.flatnonzero(np.diff(subject_of, prepend=-1))
        sign = np.where(self.known[rows], 1, -1)

        def of_block(chains: slice) -> np.ndarray:
            with np.errstate(over="ignore", invalid="ignore"):
                terms = self._terms(chains, rows, {column: candidates[:, chains][:, :, subject_of]})
                linear = terms @ models.coef[chains].mT
                full = linear + models.offsets[chains, rows]
                # The first m predictors are the causes' Cox models. The last is the logistic model for a known cause.
                by_row = (models.causes[chains, rows] * linear[..., :-1] - np.exp(full[..., :-1])).sum(axis=-1)
                by_row -= self.failed[rows] * np.logaddexp(0, -sign * full[..., -1])
                for marker in self.markers:
                    by_row += np.where(self.failed[rows], marker.log_density(terms, chains, rows), 0)
                return np.add.reduceat(by_row, starts, axis=-1)

        blocks = [partial(of_block, chains) for chains in self._blocks(len(candidates) * len(rows))]
        logs = np.concatenate(together(self.layout.sample, blocks, however_large=True), axis=1)
        return np.where(np.isfinite(logs), logs, -np.inf)

    def imputed(self, chain: int) -> list[np.ndarray]:
        """Each column's values for its blank rows, in the order of the table."""
        layout = self.layout
        sample_row = np.empty(len(layout.data.time), int)
        sample_row[layout.row[layout.subject >= 0]] = np.flatnonzero(layout.subject >= 0)
        return [self.values[column][chain, sample_row[column.blank]] for column in self.columns]
