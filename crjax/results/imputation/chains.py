"""The Gibbs sampler for blank covariates, with a chain for each imputation.

The models are fitted in JAX, for all chains at once. A formula is Python code, so the values are drawn here in NumPy.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from crjax.core.errors import FitError
from crjax.core.model import is_small
from crjax.core.sample import head_counts, known_to_be
from crjax.core.status import Status
from crjax.estimators import imputation
from crjax.estimators.imputation import OutcomeModels
from crjax.results.imputation.layout import Layout
from crjax.results.imputation.markers import Marker
from crjax.runtime.programs import run, target, to_numpy
from crjax.runtime.threads import together
from crjax.tables.blanks.columns import MOST_LEVELS, Modelled

_METROPOLIS_STEPS = 5
_TOGETHER = 5  # chains in one call on a CPU, so that any number of them share a program, and the cores share the calls
_MOST_AT_ONCE = 2**18  # numbers in the terms of the candidates that are evaluated together


class Chains:
    """`values[column]` is (chains, n) over the layout's rows, and starts with observed values drawn at random."""

    def __init__(self, layout: Layout, count: int, seed: int) -> None:
        self.layout, self.count, self.random = layout, count, np.random.default_rng(seed % 2**64)
        self.columns, sample = layout.incomplete.with_blanks, layout.sample
        self.weights = layout.on_last_rows(np.asarray(sample.weights))
        self.counts = layout.on_last_rows(head_counts(sample))
        self.failed, self.known = np.asarray(sample.failed), known_to_be(sample).any(axis=1)
        complete = [column for column in layout.incomplete.columns if not column.blank.any()]
        of_all, of_failures = ([x for x in complete if (x.role == "working") == own] for own in (False, True))
        self.of_subjects = np.hstack([layout.groups(), layout.entry(), layout.predictors(of_all)])
        self.at_failure = np.hstack(
            [layout.groups(), layout.time(), layout.predictors(of_failures), layout.working_terms()]
        )
        self.auxiliary = layout.predictors([column for column in complete if column.role == "auxiliary"])
        self.values = {column: np.tile(np.nan_to_num(column.values[layout.row]), (count, 1)) for column in self.columns}
        for column in self.columns:
            subjects, rows, places = self._blanks(column)
            observed = layout.last[~np.isnan(column.values[layout.row[layout.last]])]
            running = np.cumsum(self.counts[observed])
            chosen = np.searchsorted(running, running[-1] * self.random.random((count, len(subjects))), side="right")
            self.values[column][:, rows] = column.values[layout.row[observed[chosen]]].clip(*column.bounds)[:, places]
        self.terms = np.stack([self._terms(slice(one, one + 1), np.arange(len(layout.row)))[0] for one in range(count)])
        if (undefined := ~np.isfinite(self.terms).all(axis=2)).any():  # as for the logarithm of a difference
            self._start_again_where(undefined)
        self.fitted: Any = np.zeros((count, sample.n_causes, self.terms.shape[2]))
        self.markers: list[Marker] = []

    def _start_again_where(self, undefined: np.ndarray) -> None:
        """At the provisional values, which the formula is known to take."""
        for column in self.columns:
            blank = undefined & column.blank[self.layout.row]
            self.values[column][blank] = column.provisional
        for one in np.flatnonzero(undefined.any(axis=1)):
            self.terms[one] = self._terms(slice(one, one + 1), np.arange(len(self.layout.row)))[0]

    def _blanks(self, column: Modelled) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The last rows of the subjects who lack a column; all their rows; and each row's place among them."""
        layout = self.layout
        lacking = np.append(column.blank[layout.row[layout.last]], False)
        rows = np.flatnonzero(lacking[layout.subject])
        rows = rows[np.argsort(layout.subject[rows], kind="stable")]
        return layout.last[lacking[:-1]], rows, (np.cumsum(lacking) - 1)[layout.subject[rows]]

    def _terms(self, chains: slice, rows: np.ndarray, tried: dict[Modelled, np.ndarray] | None = None) -> np.ndarray:
        """(..., chains, rows, k): the hazards' terms, which are the formula's and then the auxiliary columns."""
        values = {x: own[chains, rows] for x, own in self.values.items() if x.role != "working"} | (tried or {})
        shape = np.broadcast_shapes(
            *(own.shape for own in values.values()), (len(range(self.count)[chains]), len(rows))
        )
        parts = [self.layout.terms_at(rows, {x: own for x, own in values.items() if x.role == "formula"})]
        parts += [self.auxiliary[rows], *(x.predictors(own) for x, own in values.items() if x.role == "auxiliary")]
        parts = [np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts if part.shape[-1]]
        parts = parts or [np.zeros((*shape, 1))]  # the fits need a term, and leave out one that is always 0
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def _values(self, column: Modelled) -> np.ndarray:
        """(chains, n), for a complete column too."""
        if column in self.values:
            return self.values[column]
        return np.broadcast_to(np.nan_to_num(column.values[self.layout.row]), (self.count, len(self.layout.row)))

    def _classes(self, column: Modelled) -> np.ndarray:
        return self._values(column)[:, :, None] == np.arange(column.levels)

    def _predictors(self, columns: list[Modelled]) -> np.ndarray:
        none = np.zeros((self.count, len(self.layout.row), 0))
        return np.concatenate([none, *(column.predictors(self._values(column)) for column in columns)], axis=2)

    def _run(self, function: Any, shared: tuple[Any, ...], *own: np.ndarray) -> Any:
        """`function(*shared, *own, seeds)`, where `own` and the result have a line for each chain."""
        own = *own, self.random.integers(2**32, size=self.count, dtype=np.uint32)
        size, quick = _TOGETHER if target() == "cpu" else self.count, is_small(self.layout.sample)

        def call(first: int) -> Any:
            some = [values.take(range(first, first + size), axis=0, mode="clip") for values in own]
            return to_numpy(run(function, *shared, *some, quick=quick, heavy=True))

        calls = [partial(call, first) for first in range(0, self.count, size)]
        results = together(self.layout.sample, calls, however_large=True)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: self.count], *results)

    def outcome_models(self) -> OutcomeModels:
        """Drawn for each chain, given its present values."""
        layout, uniforms = self.layout, np.zeros((self.count, len(self.layout.row)))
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
        """Draw everything once. Gives some (chains, statistics) to watch for each column, and for None the effects."""
        models = self.outcome_models()
        self.fitted, self.markers, watched = models.fitted, list(self._markers(models)), dict[Any, np.ndarray]()
        for column in self.columns:
            self._impute(column, models)
            imputed = self.values[column][:, self._blanks(column)[0]]
            spread = [] if column.levels else [imputed.std(axis=1)]
            centre = column.predictors(imputed).mean(axis=1) if column.levels else imputed.mean(axis=1)
            watched[column.name] = np.column_stack([centre, *spread])
        return watched | {None: self.fitted.reshape(self.count, -1)}

    def _regression(self, column: Modelled, models: OutcomeModels) -> Any:
        """On the other columns. One that only failures need is also given the time, the cause and its being known."""
        others = [x for x in self.columns if x is not column and (x.role != "working" or column.role == "working")]
        shared, own, among = self.of_subjects, self._predictors(others), np.ones_like(self.failed)
        if column.role == "working":
            shared, among = np.column_stack([shared, self.at_failure, self.known]), self.failed
            own = np.concatenate([own, models.causes[:, :, 1:]], axis=2)
        return self._regress(column, among, shared, own)

    def _regress(self, column: Modelled, among: np.ndarray, shared: np.ndarray, own: np.ndarray) -> Any:
        if not column.levels:
            return self._run(imputation.draw_linear, (self.weights * among, shared), own, self._values(column))
        given = self.weights * among, self.counts * among, shared
        return self._run(imputation.draw_multinomial, given, own, self._classes(column))

    def _markers(self, models: OutcomeModels) -> Iterator[Marker]:
        """Each column of the working models alone, given the hazards' terms, the outcome and such columns before it."""
        if all(column.role == "working" for column in self.columns):
            return
        columns = [x for x in self.layout.incomplete.columns if x.role == "working" and x.levels <= MOST_LEVELS]
        columns = [x for x in columns if np.nanmin(x.values) < np.nanmax(x.values)]
        for place, column in enumerate(columns):
            # The later columns are there as zeros, so that all these regressions share a program.
            before = [self._predictors([other]) * (index < place) for index, other in enumerate(columns)]
            own = np.concatenate([*before, models.causes[:, :, 1:], self.terms], axis=2)
            regression = self._regress(column, self.failed, np.hstack([self.layout.groups(), self.layout.time()]), own)
            if column.levels:
                yield Marker.of_categories(self._classes(column), self.terms, regression)
            else:
                yield Marker.of_number(self._values(column), self.terms, self.failed, regression)

    def _impute(self, column: Modelled, models: OutcomeModels) -> None:
        """From the column's regression times each subject's likelihood: categories exactly, numbers by Metropolis."""
        (subjects, rows, places), regression = self._blanks(column), self._regression(column, models)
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
                drawn, current = np.where(accepted, candidate, drawn), np.where(accepted, log, current)
        self.values[column][:, rows] = drawn[:, places]
        if column.role != "working":
            for chains in self._blocks(len(rows)):
                self.terms[chains, rows] = self._terms(chains, rows)

    def _blocks(self, rows: int) -> list[slice]:
        size = max(1, _MOST_AT_ONCE // max(1, rows * self.terms.shape[2]))
        return [slice(start, start + size) for start in range(0, self.count, size)]

    def log_likelihoods(self, column: Modelled, candidates: np.ndarray, models: OutcomeModels) -> np.ndarray:
        """Of each subject's outcome, at (candidates, chains, subjects) values, up to a constant for the subject."""
        if column.role == "working":  # its regression is given the outcome already
            return np.zeros(candidates.shape)
        _, rows, places = self._blanks(column)
        starts, sign = np.flatnonzero(np.diff(places, prepend=-1)), np.where(self.known[rows], 1, -1)

        def of_block(chains: slice) -> np.ndarray:
            with np.errstate(over="ignore", invalid="ignore"):
                terms = self._terms(chains, rows, {column: candidates[:, chains][:, :, places]})
                linear = terms @ models.slopes[chains].mT
                full = linear + models.offsets[chains, rows]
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
        place = np.empty(len(layout.data.time), int)
        place[layout.row[layout.subject >= 0]] = np.flatnonzero(layout.subject >= 0)
        return [self.values[column][chain, place[column.blank]] for column in self.columns]
