"""What the report says about a fit, and in which order."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crjax.core.errors import DataError
from crjax.core.model import KINDS
from crjax.display import fit_tables
from crjax.display.journal import results
from crjax.display.journal.effects import scale_of
from crjax.display.journal.numbers import percent
from crjax.display.names import Names
from crjax.display.profiles import MOST_PROFILES, curve_name, describe_profiles, narrowed
from crjax.display.text import counted_by
from crjax.estimators.kinds import ALL_CAUSES
from crjax.files.cells import choices
from crjax.results import masked_sets, trends, working_models
from crjax.results.arms import Arms
from crjax.results.checks import cox_snell_hazards, has_negative_residuals
from crjax.results.counts import NOT_KNOWN, failures_by_cause
from crjax.results.curves import lives
from crjax.results.curves.predictions import default_kind, round_times
from crjax.results.findings import Findings
from crjax.results.group_comparisons import Groups, can_stratify
from crjax.results.sensitivity import sensitivity
from crjax.tables.labels import Labels
from crjax.tables.profiles import as_rows
from crjax.tables.variables import fitted_columns, rows_with, typical_profiles

_MOST_PANELS = 12  # in one figure
_MOST_EFFECTS = 120  # in the forest plot
# A larger fit has its checks only if they are asked for.
_MOST_ROWS = 20_000
_MOST_CAUSES = 6
_DELTAS = (-2, 0, 2)  # the log odds ratios of the sensitivity analysis


class Picture(NamedTuple):
    """A figure of the report: its caption, and the `kind` and `options` of `Fit.plot` that draw it."""

    caption: str
    kind: str
    options: dict[str, Any]


class Check(NamedTuple):
    """A part of the report that refits or simulates, and which the data may not allow. `make` gives its items."""

    name: str
    make: Callable[[], Iterable[Any]]


@dataclass(frozen=True, eq=False)
class Sections:
    """The arguments of `Fit.report`, and the sections that they give.

    A section is a series of items, each of which is a sentence, a `ResultTable`, a `Picture` or a `Check`.
    """

    findings: Findings
    compare: Any = None
    kind: str | None = None
    newdata: Any = None
    against: Any = None
    times: Any = None
    scale: str = "difference"
    labels: Any = None
    level: float = 0.95
    checks: bool | None = None
    given: float | None = None
    combine: Any = None
    without: Any = None
    drawn_with: dict[str, Any] = field(default_factory=dict)  # further keywords for the figures of curves

    def all(self) -> dict[str, Iterable[Any]]:
        """Every section's items, by its heading. They are made only as they are iterated over."""
        if self.compare is not None and not (self.newdata is None and self.against is None):
            raise DataError(
                "compare chooses the curves and their contrasts. Leave out newdata and against, or leave out compare."
            )
        return {
            "Estimates": self._estimates(),
            "Curves": self._curves(),
            "Group tests": self._group_tests(),
            "Effects over time": self._trends(),
            "Blank covariates": self._blanks(),
            "Missing causes": self._missing_causes(),
            "Sensitivity to missing at random": self._sensitivity(),
            "Fit of the hazards": self._residuals(),
        }

    @cached_property
    def _names(self) -> Names:
        return Names(self.findings.analysis.data, self.labels)

    @cached_property
    def _arms(self) -> Arms | None:
        return None if self.compare is None else Arms.read(self.findings.analysis, self.compare)

    @cached_property
    def _profiles(self) -> Any:
        """The profiles in `newdata` or, by default, subjects who could exist, one for each arm or stratum."""
        data = self.findings.analysis.data
        arms = self._arms
        if self.newdata is not None or not data.terms:
            return self.newdata
        if (typical := self._typical) is None or arms is None:
            return typical
        return pd.concat([typical[:1].assign(**{str(arms.column): x}) for x in arms.values], ignore_index=True)

    @cached_property
    def _typical(self) -> pd.DataFrame | None:
        """Typical subjects, or None if the formula takes no new data, as with a rank.

        Without them, curves are at the terms' means.
        """
        data = self.findings.analysis.data
        try:
            data.profiles(typical := typical_profiles(data, MOST_PROFILES))
        except DataError:
            return None
        return typical

    @property
    def _with_panels(self) -> bool:
        return len(self.findings.analysis.data.causes) <= _MOST_PANELS

    def _without_bases(self, terms: Iterable[str]) -> list[str]:
        """The terms that mean something alone, unlike a column of a spline."""
        return [term for term in terms if not self._names.basis(term)]

    def _check(self, name: str, make: Callable[[], Iterable[Any]]) -> Iterator[Any]:
        """A `Check`, if checks were asked for or the fit is small enough for it to take seconds.

        By default a larger fit gets a sentence that says how to ask for it.
        """
        analysis = self.findings.analysis
        data = self.findings.analysis.data
        quick = len(data.time) <= _MOST_ROWS and len(data.causes) <= _MOST_CAUSES
        if self.checks or (self.checks is None and quick and analysis.variance.kind != "bootstrap"):
            yield Check(name, make)
        elif self.checks is None:
            yield f"{name} would be slow for this fit. Ask for it with checks=True (--checks on the command line)."

    def _estimates(self) -> Iterator[Any]:
        findings = self.findings
        data = self.findings.analysis.data
        level = {"level": self.level}
        yield from fit_tables.estimate_tables(findings, self._profiles, labels=self.labels, **level)
        if 0 < len(findings.effects()) <= _MOST_EFFECTS and self._without_bases(data.terms):
            yield Picture("Each term's effect on each cause. The vertical line is no effect.", "forest", level)
        # The columns that enter through a spline or polynomial each get a plot of their effect.
        curved = {name for term in data.terms for part in data.parts[term] if part.basis for name in part.pieces[1::2]}
        for name, column in fitted_columns(data).items() if curved and len(findings.effects()) else ():
            if str(name) in curved and not isinstance(column, Labels) and self._typical is not None:
                caption = f"The effect of {self._names(name)}, from its 1st to its 99th percentile."
                yield Picture(caption, "effect", level | {"term": name, "panels": self._with_panels})

    def _curves(self) -> Iterator[Any]:
        analysis = self.findings.analysis
        arms = self._arms
        kind = default_kind(analysis.data) if self.kind is None else self.kind
        if kind not in KINDS:
            raise DataError(f"There is no curve {kind!r}. {choices(kind, KINDS, 'kinds')}")
        newdata = self._profiles
        contrasted = (self._profiles, self.against)
        if arms is not None:
            newdata = arms.newdata
            contrasted = (arms.newdata[1:], arms.newdata[0])
            if not arms.like_formula:
                reference = self._names.group(arms.column, arms.values[0])
                yield f"These are compared with {reference}. The estimates above have another reference: the formula's."
        elif (
            self.newdata is None and analysis.data.terms and (count := len(analysis.data.strata_labels)) > MOST_PROFILES
        ):
            yield f"These are the first {MOST_PROFILES} of {count:,} strata. Choose others with newdata."
        # The first view is of the curves, and any second view is of their contrast.
        views: list[dict[str, Any]] = [{"newdata": newdata}]
        if contrasted[1] is not None or self.scale != "difference":
            views.append({"newdata": contrasted[0], "against": contrasted[1], "scale": self.scale})
        for view in views:
            view |= {"level": self.level, "given": self.given, "combine": self.combine, "without": self.without}
            name = curve_name(analysis.request(kind, scale=view.get("scale", "difference")), contrast="against" in view)
            counts = {"at_risk": False} if "against" in view else {"failures": True}
            in_doubt = "failures" in counts and (self._incomplete or analysis.data.has_wrong_labels)
            counting_note = f" Failures are those of {counted_by(analysis)} cause." * in_doubt
            table = fit_tables.curves_table(self.findings, kind, times=self.times, labels=self.labels, **view)
            caption = f"{name} over time."
            if analysis.data.terms or analysis.offers.family:
                table = replace(table, notes=["Predicted by the model.", *table.notes])
                caption += " The curves come from the model, and are not each group's own estimate."
                caption += " The numbers below them are observed." * ("failures" in counts)
            yield table
            yield Picture(
                caption + counting_note, kind, view | counts | self.drawn_with | {"panels": self._with_panels}
            )

    def _group_tests(self) -> Iterator[Any]:
        analysis = self.findings.analysis
        arms = self._arms

        def make() -> Iterator[Any]:
            by = None if arms is None else arms.column
            groups = Groups.of(analysis, by, can_stratify(analysis, by))
            tests = {test: groups.test(test) for test in ("gray", "log_rank", "time_lost")}
            yield results.group_tests_table(tests, groups.analysis.by, self._names, groups.strata is not None)

        if analysis.data.causes and (arms is not None or 1 < len(analysis.data.group_labels) <= MOST_PROFILES):
            yield from self._check("A test of the groups", make)

    def _trends(self) -> Iterator[Any]:
        findings = self.findings
        data = self.findings.analysis.data

        def make() -> Iterator[Any]:
            plain = self._without_bases(data.terms)
            wholes = self._names.wholes(data.terms)
            tests = trends.test(
                findings, {columns[0] if columns[0] in plain else name: columns for name, columns in wholes.items()}
            )
            yield results.trend_table(tests, self._names)
            smallest = tests["p"].groupby("term", sort=False).min()[plain].sort_values()
            terms = [*self._compared_terms, *smallest.index[smallest < 0.01]]
            if terms := list(dict.fromkeys(terms))[: _MOST_PANELS // len(data.causes)]:
                caption = "Effects over time: those that are compared, and any whose test has p below 0.01."
                yield Picture(caption, "time_trend", {"terms": terms, "level": self.level})

        if findings.analysis.offers.trends and data.terms:
            yield from self._check("The test of effects over time", make)

    @property
    def _compared_terms(self) -> list[str]:
        """The terms that are made from the column whose values are compared."""
        data = self.findings.analysis.data
        name = self._arms and str(self._arms.column)
        return self._without_bases(
            term for term in data.terms if any(name in part.pieces[1::2] for part in data.parts[term])
        )

    def _blanks(self) -> Iterator[Any]:
        data = self.findings.analysis.data
        if data.n_imputations:
            yield fit_tables.table(self.findings, "imputations", labels=self.labels)
            if columns := [name for name, imputed in data.imputed.items() if imputed.blank.any()][:_MOST_PANELS]:
                caption = (
                    "Imputed beside observed values. They may rightly differ, as those with blanks differ in their "
                    "outcomes and other columns. Look for values that could not occur."
                )
                yield Picture(caption, "imputations", {"columns": columns})
            yield (
                "Residuals, inverse probability weights and the tests of the working models cannot be pooled, as each "
                "completed table has its own. To see them, fit one of the tables from crjax.imputed_tables."
            )

    @property
    def _incomplete(self) -> bool:
        """Whether any failure's cause is unknown or masked."""
        return bool(self.findings.diagnostics["unknown"] or self.findings.diagnostics["masked"])

    def _missing_causes(self) -> Iterator[Any]:
        analysis = self.findings.analysis
        diagnostics = self.findings.diagnostics

        def make() -> Iterator[Any]:
            yield results.working_models_table(
                working_models.coefficients(analysis, self.level), self.level, self._names
            )
            if not analysis.data.n_imputations:
                tests = working_models.check(analysis, 0)
                shown = (tests.index.get_level_values("along") == ALL_CAUSES) | (tests["p"] < 0.05)
                yield results.working_tests_table(tests[shown], self._names)

        if self._incomplete:
            caption = "How often a failure's cause is not known. A trend speaks against missing completely at random."
            yield Picture(caption, "missing", {})
        if diagnostics.get("largest_weight", 1) > 1 and not analysis.data.n_imputations:
            caption = (
                f"How many failures each one of {analysis.data.word_for_known} cause stands for. Results can rest on "
                "a few large weights."
            )
            yield Picture(caption, "weights", {})
        logistic = "working_models" in diagnostics and "learners" not in diagnostics
        if logistic and len(analysis.data.group_labels) <= MOST_PROFILES:
            yield from self._check("A look at the working models", make)

    def _sensitivity(self) -> Iterator[Any]:
        analysis = self.findings.analysis
        in_doubt = failures_by_cause(analysis.data)[NOT_KNOWN] if analysis.data.is_verified else self._incomplete
        if in_doubt and analysis.method in ("dr", "impute"):
            yield from self._check("The sensitivity analysis", self._tilted)

    def _tilted(self) -> Iterator[Any]:
        """The sensitivity analysis for all subjects and, if arms are compared, for those outside the reference."""
        yield (
            "The data cannot show whether causes are missing at random (MAR). Here the odds of each cause in turn, "
            "where the cause is not known, are exp(delta) times what MAR says: about a seventh, and seven times."
        )
        data = self.findings.analysis.data
        if certain := [cause for cause in data.causes if cause not in masked_sets.causes_in_doubt(data)]:
            yield f"Left out, as they are in no masked set: {', '.join(map(self._names.cause, certain))}."
        yield self._tilted_table(None, "in all subjects")
        if (arms := self._arms) is not None:
            try:
                rows = ~rows_with(self.findings.analysis.data, arms.column, arms.values[0])
            except DataError:  # a column of many numbers has no arms
                return
            among = f"in all but {self._names.group(arms.column, arms.values[0])}"
            if (imputed := data.differs_between_tables([arms.column])).any():
                among += " and those in whom that was blank"
            yield self._tilted_table(rows & ~imputed, among)

    def _tilted_table(self, rows: np.ndarray | None, among: str) -> Any:
        """Each cause's effects, or else its incidence at one time, as its odds change among some `rows`.

        `among` says in words which rows those are. None stands for all rows.
        """
        findings = self.findings
        data = self.findings.analysis.data
        arms = self._arms
        analysis = findings.analysis
        description = None
        curve = dict[str, Any]()
        terms = self._without_bases(data.terms)
        if rows is not None and arms is not None:
            terms = self._compared_terms * arms.like_formula
        quantity = self._names(scale_of(findings)[1])
        if findings.effects().empty or not terms or (findings.effects()["cause"] == ALL_CAUSES).all():
            newdata, against = (self._profiles, None) if arms is None else (arms.newdata[1:], arms.newdata[0])
            analysis = narrowed(analysis, newdata)[0]
            times = round_times(data) if self.times is None else self.times
            curve = {
                "kind": "incidence",
                "newdata": newdata,
                "against": against,
                "times": data.read_times(times, "times")[-1:],
            }
            description = describe_profiles(analysis, newdata, self._names, against)
            quantity = curve_name(analysis.request("incidence"), contrast=description.contrast)
        frames = []
        for cause in masked_sets.causes_in_doubt(data):
            frame = sensitivity(analysis, cause, _DELTAS, level=self.level, rows=rows, tipping=False, **curve)
            frames.append(frame[(frame["cause"] == cause) & (description is not None or frame["term"].isin(terms))])
        title = f"{quantity} ({percent(self.level)} CI), as the odds of the cause change {among}"
        return results.sensitivity_table(findings, frames, title, self._names, description)

    def _residuals(self) -> Iterator[Any]:
        findings = self.findings
        analysis = self.findings.analysis
        if analysis.data.n_imputations:
            return
        if analysis.offers.family:
            fixed = lives.if_fixed(self._profiles)
            caption = (
                "Each cause's probability of failure if it acted alone: the fitted line, its pointwise limits, and "
                "points from the data, which allow for masking and inspections. They follow the line if the family "
                "suits the cause."
            )
            first_profile = None if fixed is None else as_rows(fixed)[:1]
            yield Picture(caption, "probability", {"newdata": first_profile, "level": self.level, "panels": True})
        if findings.diagnostics["failures"] and not findings.coefficients.empty and not analysis.offers.subdistribution:
            caption = (
                "Cox–Snell residuals follow the diagonal if the model fits. Their sum over the causes can follow it "
                "even when one cause's residuals do not. The right-hand end rests on few subjects."
            )
            if has_negative_residuals(cox_snell_hazards(analysis)):
                caption += (
                    " Some residuals are negative, because nothing holds this fit's hazards above 0. A few near 0 are "
                    "noise; many mean that the model does not suit the subjects of lowest risk."
                )
            in_panels = analysis.offers.family and 1 < len(analysis.data.causes) < _MOST_PANELS
            yield Picture(caption, "cox_snell", {"panels": in_panels})
