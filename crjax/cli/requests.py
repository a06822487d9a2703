"""The results that the flags of `crjax fit` ask of a fit, each as numbers and as a table to print."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import crjax
from crjax.api.fit import Fit
from crjax.cli.fitting import compared, read_file
from crjax.cli.side_files import read_names
from crjax.core.errors import DataError, warn
from crjax.display import fit_tables
from crjax.display.journal import predictions, results
from crjax.display.journal.effects import scale_of
from crjax.display.journal.numbers import percent
from crjax.display.journal.table import ResultTable
from crjax.display.names import Names
from crjax.display.profiles import curve_name, describe_profiles
from crjax.files.cells import choices
from crjax.results.arms import Arms
from crjax.results.curves import lives
from crjax.results.curves.predictions import default_kind, predict_or_contrast, round_times
from crjax.results.curves.schedules import Schedule
from crjax.results.forecasts.forecast import Forecast
from crjax.tables.labels import read_labels
from crjax.tables.table import Table


class Result(NamedTuple):
    """One result of a run, as numbers and as a table to print."""

    name: str  # its key in the JSON, and its name for --table
    frame: pd.DataFrame
    table: ResultTable


@dataclass(frozen=True, eq=False)
class Requests:
    """The flags, as the arguments that a fit's methods take."""

    fit: Fit
    table: pd.DataFrame
    flags: Namespace
    kind: str  # the kind of curve
    compare: Any  # the column of --compare, with any reference or values
    profiles: Any  # the `newdata` of the curves
    pair: tuple[Any, Any] | None  # the profiles that are contrasted, and their reference
    labels: dict[Any, str] | None  # from the file of --labels

    @classmethod
    def read(cls, fit: Fit, table: pd.DataFrame, flags: Namespace) -> "Requests":
        profiles: Any = None if flags.at is None else pd.DataFrame(flags.at)
        against = flags.against
        compare = None
        if flags.marginal:
            profiles = [crjax.Marginal(values) for values in flags.at or [{}]]
            against = against and crjax.Marginal(against)
        if against and profiles is None:
            raise DataError("--against is what each --at is compared with. Give --at too.")
        pair = against and (profiles, against)
        if flags.compare is not None:
            if flags.at or against:
                raise DataError("--compare chooses the curves and their contrasts. Leave out --at and --against.")
            compare = compared(flags.compare, table)
            profiles = Arms.read(fit._analysis, compare).newdata
            pair = profiles[1:], profiles[0]
        if not pair and (flags.scale == "ratio" or flags.contrasts):
            raise DataError("--scale and --contrasts need a contrast. Give --compare, or --at and --against.")
        kind = flags.kind or default_kind(fit._analysis.data)
        labels = flags.labels and read_names(flags.labels)
        return cls(fit, table, flags, kind, compare, profiles, pair, labels)

    @property
    def names(self) -> Names:
        return Names(self.fit._analysis.data, self.labels)

    @property
    def curve_options(self) -> dict[str, Any]:
        return {
            "level": self.flags.level,
            "band": self.flags.band,
            "seed": self.flags.seed or 0,
            "given": self.when.given,
            **self.causes,
        }

    @property
    def causes(self) -> dict[str, Any]:
        """The keywords that combine causes, or remove them."""
        return {"combine": self.combine, "without": self.flags.without}

    @cached_property
    def when(self) -> Schedule:
        """The times of the curves. With `--forecast`, they ignore a `--given` or `--ahead` that only it can use."""
        flags = self.flags
        given, ahead = flags.given, flags.ahead
        if flags.forecast is not None:
            given = None if isinstance(given, str) and not Table(pd.DataFrame(flags.at)).has(given) else given
            ahead = None if not flags.forecast and (given is None or flags.times) else ahead
        return Schedule.read(flags.times, ahead, given)

    @property
    def given(self) -> Any:
        """The time survived on which the curves are conditional, or the name of its column."""
        return self.when.column or self.when.given

    @property
    def combine(self) -> dict[str, list[str]] | None:
        """The causes under each name of `--combine`. A name that is given twice has the causes of both."""
        combine: dict[str, list[str]] = {}
        for name, members in self.flags.combine or ():
            combine.setdefault(name, []).extend(members.split("|"))
        return combine or None

    @property
    def times(self) -> Any:
        return self.flags.times or round_times(self.fit._analysis.data, self.when.given)

    @property
    def where(self) -> np.ndarray | None:
        """The rows that `--where` chooses."""
        chosen = np.ones(len(self.table), bool)
        for name, value in (self.flags.where or {}).items():
            codes, categories = read_labels(Table(self.table), name)
            if (code := categories.find(value)) < 0:
                raise DataError(
                    f"--where: column {name!r} has no {value!r}. {choices(value, categories.values, 'values')}"
                )
            chosen &= codes == code
        return chosen if self.flags.where else None

    @cached_property
    def estimates(self) -> list[ResultTable]:
        """The tables of the coefficients."""
        options = {"labels": self.labels, "level": self.flags.level, "limits": self.flags.limits}
        return fit_tables.estimate_tables(self.fit._findings, self.profiles, **options)

    @property
    def summary(self) -> pd.DataFrame:
        return self.fit.summary(self.flags.level, limits=self.flags.limits)

    def lives(self) -> dict[str, pd.DataFrame]:
        """The entry "lives" of the JSON, which only a fit of some parametric families has."""
        if not lives.families(self.fit._analysis):
            return {}
        findings = self.fit._findings.with_limits(self.flags.limits)
        return {"lives": lives.with_b10(findings, lives.if_fixed(self.profiles), self.flags.level)}

    def results(self) -> Iterator[Result]:
        """The curves, and all that was asked for besides the estimates."""
        if self.flags.sensitivity is None and (self.flags.deltas or self.flags.where):
            raise DataError("--deltas and --where need --sensitivity CAUSE.")
        # The curves are printed first, but worked out last: the other results are likelier to be refused.
        sensitivity = [] if self.flags.sensitivity is None else [self._sensitivity()]
        tests = [*self._tests(), *self._predictions()]
        yield from (*self._curves(), *tests, *sensitivity)

    @cached_property
    def newdata(self) -> pd.DataFrame | None:
        return None if self.flags.newdata is None else read_file(self.flags.newdata, self.flags)

    @property
    def forecast_options(self) -> dict[str, Any]:
        """The arguments of `Fit.forecast`."""
        flags = self.flags
        if not (ahead := flags.forecast is not None and (flags.forecast or flags.ahead)):
            raise DataError("Say how far ahead to forecast, as in --forecast 1,5.")
        # With profiles and without --newdata, --given is for the curves alone.
        given = None if flags.newdata is None and flags.at and self.given else flags.given
        return {"ahead": ahead, "newdata": self.newdata, "given": given, "level": flags.level, **self.causes}

    @property
    def score_options(self) -> dict[str, Any]:
        """The arguments of `Fit.score`."""
        flags = self.flags
        if not (times := flags.score is not None and (flags.score or flags.times)):
            raise DataError("Say at which times to score the fit, as in --score 12,36.")
        if flags.without or flags.combine:
            raise DataError(
                "--score compares predictions with the observed failures, so it cannot remove or combine causes. Ask "
                "for --without and --combine in another run."
            )
        # Cross-validation scores the fitted subjects, so beside a forecast --newdata is for the forecast alone.
        newdata = None if flags.folds is not None and flags.forecast is not None else self.newdata
        options = {"times": times, "newdata": newdata, "folds": flags.folds, "seed": flags.seed or 0}
        return options | {"level": flags.level} | ({} if flags.groups is None else {"groups": flags.groups})

    def _predictions(self) -> Iterator[Result]:
        flags, names = self.flags, self.names
        if flags.score is None and (flags.folds is not None or flags.groups is not None):
            raise DataError("--folds and --groups are options of --score. Give that too.")
        if flags.newdata is not None and flags.score is None and flags.forecast is None:
            raise DataError("--newdata is for --forecast or --score. For curves, name profiles with --at.")
        if flags.forecast is not None:
            forecast = Forecast.read(self.fit._analysis, **self.forecast_options)
            frame = forecast.frame()
            notes = predictions.forecast_notes(forecast, names, self.newdata)
            yield Result("forecast", frame, predictions.forecast_table(frame, flags.level, names, notes))
        if flags.score is not None:
            frame = self.fit.score(**self.score_options)
            note = predictions.validation_note(self.newdata, flags.folds)
            yield Result(
                "scores",
                frame,
                predictions.scores_table(frame, flags.level, predictions.score_names_of_fit(names), note),
            )

    def _curves(self) -> Iterator[Result]:
        analysis, flags, names = self.fit._analysis, self.flags, self.names
        views = {"curves": (self.profiles, None, "difference")}
        views |= {"contrasts": (*self.pair, flags.scale)} if self.pair else {}
        for name, (newdata, against, scale) in views.items():
            request = analysis.request(self.kind, scale=scale, **self.curve_options)
            when = self.when.by_default(self.times)
            frame = predict_or_contrast(analysis, request, newdata, against, when, with_se=not flags.no_intervals)
            description = describe_profiles(analysis, newdata, names, against, request, when.column)
            yield Result(name, frame, results.curves_table(frame, request, names, description))
            if flags.quantiles is not None and against is None:
                options = {"level": flags.level, "given": self.given, "limits": flags.limits, **self.causes}
                frame = self.fit.quantile(self.kind, flags.quantiles, newdata, **options)
                table = results.quantiles_table(frame, request, names, description)
                yield Result("quantiles", frame, table if flags.limits == "wald" else results.with_profile_note(table))

    def _tests(self) -> Iterator[Result]:
        fit, flags, names = self.fit, self.flags, self.names
        if flags.stratified is not None and not flags.test_groups:
            raise DataError("--stratified and --no-stratified are options of --test-groups. Give that too.")
        if flags.test_groups:
            by = None if self.compare is None else next(iter(self.compare))
            if by is None and not flags.by:
                raise DataError("--test-groups needs groups. Name their column with --compare, or with --by.")
            tests = {test: fit.test_groups(test=test, by=by, stratified=flags.stratified) for test in flags.test_groups}
            table = results.group_tests_table(tests, flags.by or [by], names, bool(flags.stratified))
            yield Result("group_tests", pd.concat(tests, names=["test"]).reset_index(), table)
        if flags.test_kind and not flags.test:
            raise DataError("--test-kind is an option of --test TERM. Give that too.")
        if flags.test:
            kind = flags.test_kind or "wald"
            frame = pd.DataFrame({term: fit.test(term, kind=kind) for term in flags.test}).T.astype({"df": int})
            yield Result("term_tests", frame.rename_axis("term").reset_index(), results.terms_table(frame, kind, names))
        if flags.test_time_trend:
            frame = fit.test_time_trend()
            yield Result("time_trend_tests", frame.reset_index(), results.trend_table(frame, names))
        if flags.working_models:
            frame = fit.working_models(level=flags.level)
            yield Result("working_models", frame.reset_index(), results.working_models_table(frame, flags.level, names))
            if fit._analysis.data.n_imputations:
                warn("The tests of the working models cannot be pooled over imputations, so they are left out.")
                return
            frame = fit.test_working_models(seed=flags.seed or 0)
            yield Result("working_model_tests", frame.reset_index(), results.working_tests_table(frame, names))

    def _sensitivity(self) -> Result:
        """The sensitivity of the coefficients; or of the curves, if a flag asks for one or there are no effects."""
        fit, flags, names = self.fit, self.flags, self.names
        curve_options: dict[str, Any] = {}
        description = None
        quantity = scale_of(fit._findings)[1]
        if flags.kind or flags.combine or flags.without or self.profiles is not None or fit._findings.effects().empty:
            newdata, against = self.pair or (self.profiles, None)
            when = self.when.by_default(self.times)
            request = fit._analysis.request(self.kind, scale=flags.scale, given=self.when.given, **self.causes)
            curve_options = {
                "kind": self.kind,
                "newdata": newdata,
                "against": against,
                "times": when.times,
                "ahead": when.ahead,
                "scale": flags.scale,
                "given": self.given,
                **self.causes,
            }
            description = describe_profiles(fit._analysis, newdata, names, against, request, when.column)
            quantity = curve_name(request, contrast=description.contrast)
        deltas = list(dict.fromkeys(flags.deltas or range(-2, 3)))
        frame = fit.sensitivity(flags.sensitivity, deltas, level=flags.level, where=self.where, **curve_options)
        subgroup = f", for {names.setting(flags.where)}" if flags.where else ""
        title = (
            f"{names(quantity)} ({percent(flags.level)} CI), with delta added to the log odds of "
            f"{names.cause(flags.sensitivity)} among the causes that are not known{subgroup}"
        )
        return Result(
            "sensitivity",
            frame,
            results.sensitivity_table(fit._findings, [frame], title, names, description, flags.scale == "ratio"),
        )
