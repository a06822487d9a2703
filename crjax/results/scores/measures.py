"""Scores of predicted risks, with their standard errors and limits, as a tidy table."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, product
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from crjax.core import scores
from crjax.core.arrays import divide, pytree, standard_error, static
from crjax.core.curves.intervals import check_level
from crjax.core.errors import DataError, warn
from crjax.core.model import Model, OfVariables, Variables
from crjax.core.sample import Sample
from crjax.estimators.scores import KIND
from crjax.results import diagnosis, wald
from crjax.results.analysis import Analysis
from crjax.results.scores.subjects import Subjects
from crjax.runtime.programs import to_numpy
from crjax.runtime.route import Route
from crjax.runtime.settings import own_settings
from crjax.runtime.threads import background
from crjax.tables import Prepared
from crjax.tables.risks import Risks

# Each measure, and the scale of its limits. Those of the skill are set on the log of 1 − skill.
OVERALL = {"brier": "logit", "null_brier": "logit", "skill": "log", "auc": "logit", "observed_expected": "log"}
IN_GROUPS = {"expected": "logit", "observed": "logit", "observed_expected": "log"}

_MOST_GROUPS = 100
_NEGLIGIBLE = 1e-12  # a Brier score this small is taken as 0


@pytree
class Score:
    """The scores of one model's risks of one cause at one time, as a result that can be given a variance.

    Without `groups`, its values are the `OVERALL` measures except the skill, which follows from the first two. With
    them, its values are the measures `IN_GROUPS`, for each group.
    """

    followed: scores.Followed
    time: Any
    cause: Any
    risks: Any
    codes: Any  # the risks' ranks, or their groups
    groups: int = static(0)  # the number of groups of risk; 0 for the overall measures

    def of(self, model: Model, sample: Sample, state: Any) -> OfVariables:
        def measures(at: Variables) -> Array:
            outcomes = scores.Outcomes.of(
                sample, self.followed, model.shares(sample, state, at), at, self.time, self.cause
            )
            columns = outcomes.weights, outcomes.weights * self.risks, outcomes.cases
            if self.groups:
                total, expected, observed = (jax.ops.segment_sum(column, self.codes, self.groups) for column in columns)
                return jnp.stack([divide(expected, total), divide(observed, total), divide(observed, expected)], axis=1)
            brier, null = scores.brier(outcomes, self.risks), scores.null_brier(outcomes)
            ratio = divide(outcomes.cases.sum(), columns[1].sum())
            return jnp.stack([brier, null, scores.auc(outcomes, self.codes), ratio])

        return measures


def sharing(data: Prepared, *, cautions: bool = True, by: tuple[str, ...] = (), **options: Any) -> Analysis:
    """An analysis that only shares the failures of `data` among causes, with no model for the hazards.

    The `options` are the `method`, `masking` and `variance_options` of `Analysis.solve`.
    """
    analysis = Analysis.solve(KIND, data, by=by, model_options={"by_stratum": bool(by)}, **options)
    estimate = analysis.estimate()
    diagnosis.raise_for_status(analysis, estimate)
    if cautions:
        summary = diagnosis.summarise(analysis, estimate)
        for caution in (*diagnosis.about_shares(analysis, estimate, summary), *diagnosis.about_clusters(summary)):
            warn(caution)
    return analysis


def check_options(groups: Any, level: Any) -> None:
    """Refuse a bad number of groups or a bad level, before any work is done."""
    check_level(level)
    if groups is not None and (not isinstance(groups, Integral) or not 2 <= int(groups) <= _MOST_GROUPS):
        raise DataError(f"groups must be a number of groups of risk, from 2 to {_MOST_GROUPS}, not {groups!r}.")


def _with_skill(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The five `OVERALL` measures, and their Jacobian in a `Score`'s four values, which run along the last axis."""
    brier, null = values[..., 0], np.maximum(values[..., 1], _NEGLIGIBLE)
    jacobians = np.tile(np.insert(np.eye(4), 2, 0, axis=0), (*brier.shape, 1, 1))
    jacobians[..., 2, 0] = -1 / null
    jacobians[..., 2, 1] = brier / null**2
    return np.insert(values, 2, 1 - brier / null, axis=-1), jacobians


def _quantile_groups(ranks: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Groups of about equal weight, numbered from 0 by their risks. Tied risks stay together."""
    tied = np.bincount(ranks, weights, len(ranks))
    middle = ((np.cumsum(tied) - tied / 2) / tied.sum())[ranks]
    codes = np.minimum(middle * count + 1e-9, count - 1).astype(np.int32)
    return (np.cumsum(np.bincount(codes, weights, count) > 0) - 1).astype(np.int32)[codes].clip(0)


@dataclass(frozen=True)
class Scoring:
    """Some subjects, the way in which their failures are shared out, and their risks, (subjects, times, causes)."""

    analysis: Analysis
    subjects: Subjects
    risks: Risks
    level: float

    def frame(self, groups: int | None) -> pd.DataFrame:
        """The table that `crjax.score` gives, with calibration in this many `groups` of risk if that is not None."""
        risks = self.risks
        horizons = self.subjects.horizons(self.risks.times)
        self.subjects.warn_of_few(horizons, risks.causes)
        followed, subject_of = self.subjects.followed(self.analysis)
        with own_settings(), background(self.analysis.solved.sample, however_large=True) as start:
            on_device = jax.device_put(followed)

            def score(values: np.ndarray, cause: int, time: int) -> Score:
                column = np.ascontiguousarray(values[:, time, cause])[subject_of]
                columns = jax.device_put((column, scores.ranks_of(column)))
                return Score(on_device, horizons[time], risks.causes[cause], *columns)

            pairs = list(product(range(len(risks.causes)), range(len(horizons))))
            jobs = [[start(partial(score, values, *pair)) for values in risks.by_model.values()] for pair in pairs]
            batches = [[job() for job in batch] for batch in jobs]
        keys = [(self.analysis.data.causes[risks.causes[cause]], risks.times[time]) for cause, time in pairs]
        with own_settings():
            lines = list(self._overall(keys, batches))
            lines += [] if groups is None else self._in_groups(keys, batches, int(groups))
        frame = pd.DataFrame(
            lines, columns=["model", "cause", "time", "group", "measure", "estimate", "se", "lower", "upper"]
        )
        order = np.argsort(pd.factorize(frame["model"])[0], kind="stable")
        frame = frame.iloc[order].reset_index(drop=True).astype({"group": "Int64"})
        return frame.drop(columns="group") if groups is None else frame

    def _with_standard_errors(self, batches: list[list[Score]], jacobian_at: Any) -> tuple[np.ndarray, np.ndarray]:
        """The values of batches of scores, and the standard errors of the functions whose Jacobian is `jacobian_at`."""
        route = Route.of_estimates(self.analysis.solved, self.analysis.variance)
        values, variance = route.in_batches(batches, jacobian_at)
        return values, standard_error(variance)

    def _with_limits(self, measure: str, scale: str, estimate: float, se: float) -> tuple[Any, ...]:
        """The end of a line of the table: the measure, its estimate and standard error, and its limits on `scale`."""
        margin = np.array(wald.critical_value(self.level, self.analysis.variance.df) * se)
        if measure == "skill" and scale == "log":
            lower, upper = (1 - limit for limit in wald.limits(scale, np.array(1 - estimate), margin)[::-1])
        else:
            lower, upper = wald.limits(scale, np.array(estimate), margin)
        return measure, estimate, np.nan if np.isnan(estimate) else se, float(lower), float(upper)

    def _overall(self, keys: list[tuple[str, float]], batches: list[list[Score]]) -> Iterator[tuple[Any, ...]]:
        """The lines of the overall measures: for each model, and for each later model minus each earlier one."""
        names = list(self.risks.by_model)
        identity = np.eye(len(self.risks.by_model))
        pairs = list(combinations(range(len(names)), 2))
        contrasts = np.vstack([identity, *(identity[later] - identity[earlier] for earlier, later in pairs)])
        names += [f"{names[later]} - {names[earlier]}" for earlier, later in pairs]

        def jacobian_at(values: np.ndarray) -> np.ndarray:
            # Key: d is a model or a difference of two, m a model, l a measure, and v one of a score's four values.
            return np.einsum("dm,mlv->dlmv", contrasts, _with_skill(values)[1]).reshape(-1, values.size)

        values, standard_errors = self._with_standard_errors(batches, jacobian_at)
        for key, batch, measures, se in zip(keys, batches, _with_skill(values)[0], standard_errors, strict=True):
            one_sided = ~(measures[:, 1] > _NEGLIGIBLE)  # there is no case, or no control
            none_expected = [
                not (np.asarray(score.risks) * np.asarray(score.followed.counted)).any() for score in batch
            ]
            lacking = np.column_stack([0 * one_sided, 0 * one_sided, one_sided, one_sided, none_expected])
            estimates = np.where(np.abs(contrasts) @ lacking > 0, np.nan, contrasts @ measures)
            by_model = zip(names, estimates, se.reshape(len(names), -1), strict=True)
            for index, (name, line, line_se) in enumerate(by_model):
                for (measure, scale), *pair in zip(OVERALL.items(), line, line_se, strict=True):
                    if index < len(batch):
                        yield name, *key, None, *self._with_limits(measure, scale, *pair)
                    elif measure != "null_brier":
                        yield name, *key, None, *self._with_limits(measure, "linear", *pair)

    def _in_groups(self, keys: list[tuple[str, float]], batches: list[list[Score]], count: int) -> Iterator[Any]:
        """The lines of each model's calibration, in groups of its own risks."""
        weights = to_numpy(batches[0][0].followed).of_rows(np.asarray(self.analysis.solved.sample.weights))
        grouped = [
            [replace(score, codes=_quantile_groups(np.asarray(score.codes), weights, count), groups=count)]
            for batch in batches
            for score in batch
        ]
        values, standard_errors = self._with_standard_errors(grouped, lambda values: np.eye(values.size))
        labels = product(keys, self.risks.by_model)
        for (key, name), (score,), measures, se in zip(labels, grouped, values, standard_errors, strict=True):
            measures = measures.reshape(count, -1)
            se = se.reshape(count, -1)
            measures[measures[:, 0] == 0, 2] = np.nan  # there is no ratio where no failure is expected
            for group in range(score.codes[weights > 0].max() + 1):
                for (measure, scale), *pair in zip(IN_GROUPS.items(), measures[group], se[group], strict=True):
                    yield name, *key, group + 1, *self._with_limits(measure, scale, *pair)
