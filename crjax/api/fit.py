"""What every table-level function returns."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import cached_property
from importlib import import_module
from os import PathLike
from typing import Any

import pandas as pd

from crjax.core.errors import warn
from crjax.display import headline, text
from crjax.display.journal.table import ResultTable
from crjax.files.writing import check_path, write_text
from crjax.results import (
    checks,
    comparisons,
    counts,
    derived,
    effects,
    masked_sets,
    sensitivity,
    trends,
    working_models,
)
from crjax.results.analysis import Analysis
from crjax.results.curves import lives, predictions, quantiles
from crjax.results.curves.schedules import Schedule
from crjax.results.findings import Findings
from crjax.results.forecasts.forecast import Forecast
from crjax.results.group_comparisons import Groups
from crjax.results.scores import validation
from crjax.runtime.versions import SOURCE


class Fit:
    """A model fitted to a table. Print it to see its estimates, how the data were read, and what the method assumes.

    Example:
        >>> import crjax
        >>> table = {"t": [1, 2, 3, 4, 5, 6], "c": [1, 2, 1, 0, 2, 1], "z": [1, 0, 1, 0, 1, 0]}
        >>> fit = crjax.additive(table, crjax.Outcome("t", "c"), "z")
        >>> fit.summary().index.tolist()
        [('1', 'z'), ('2', 'z')]
        >>> fit.predict("incidence", {"z": 1}, times=[2, 4]).columns.tolist()
        ['row', 'cause', 'time', 'estimate', 'se', 'lower', 'upper']
        >>> fit.contrast("survival", {"z": 1}, {"z": 0}, times=[2]).shape
        (1, 7)
        >>> fit.test("z", equal=True).index.tolist()
        ['statistic', 'df', 'p']
        >>> fit.residuals("martingale").shape, fit.influence.shape, fit.diagnostics["failures"]
        ((6, 2), (6, 2), 5)
    """

    def __init__(self, analysis: Analysis | Findings) -> None:
        self._findings = analysis if isinstance(analysis, Findings) else Findings.of(analysis)
        self._analysis = self._findings.analysis

    def __reduce__(self) -> tuple[Any, ...]:
        # The version comes first, so that its warning is given even if the rest can no longer be read.
        return _unpickled, (_build(),), vars(self)

    def summary(self, level: float = 0.95, *, limits: str = "wald") -> pd.DataFrame:
        """The coefficients, indexed by (cause, term), with `estimate`, `se`, `lower`, `upper`, `z` and `p`.

        Proportional hazards models add `ratio`, `ratio_lower` and `ratio_upper`. What all causes share has the cause
        "(all)", and terms that are not covariates are in brackets. Empty for a model without coefficients.

        A fit with `imputations` adds `df`, those of its t quantiles; `fmi`, the fraction of missing information; and
        `mcse`, the Monte Carlo error of the estimate. So do its other results.

        With `limits="profile"`, for a fit by a true likelihood, `lower` and `upper` are where that likelihood falls
        too far. An infinite coefficient then has one finite limit. `se`, `z` and `p` stay Wald's.
        """
        return self._findings.with_limits(limits).summary(level)

    def table(self, kind: str | None = None, **options: Any) -> ResultTable:
        """The estimates as a journal prints them, with `to_csv`, `to_html`, `to_latex`, `to_markdown` and `to_frame`.

        Every kind takes `labels`, a dict from any column, category, cause or heading to what it is to be called;
        `level`; and `digits`, for a fixed number of decimals. The default is the first kind that the fit has:
            "effects": by cause and term. `others` (a dict from names to fits, side by side), `terms` and `causes`.
            "lives": a parametric fit's, with B10. `newdata`.
            "parameters": those that are not effects of covariates. These three also take `limits`, as `summary` does.
            "imputations": each coefficient's fraction of missing information, and its Monte Carlo error.
            "forecast" and "score": the arguments of those methods, but for `groups`.
            Any kind of `predict`: `newdata`, `times`, `causes`, `given`, `ahead`, `combine` and `without`; for a
                contrast, `against` and `scale`.

        Example:
            >>> import crjax
            >>> table = {"t": [1, 2, 3, 4, 5, 6], "c": [1, 1, 1, 0, 1, 1], "arm": ["b", "a", "b", "a", "b", "a"]}
            >>> fit = crjax.cox(table, crjax.Outcome("t", "c"), "arm", variance="robust")
            >>> fit.table(labels={1: "Relapse", "a": "Placebo"}).to_frame().iloc[2].tolist()
            ['Relapse', 'arm', 'Placebo', '2', 'Reference', '']
        """
        return headline.table(self._findings, kind, **_with_findings(options))

    def effect(
        self, term: Any, values: Any = None, *, reference: float | None = None, newdata: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The effect of a continuous column at some values, through all its terms, such as those of a spline.

        There is a line for each `row`, `cause` and `value`, with the columns of `summary`; and for each `period`, if
        the effect has those.

        Args:
            term: the column.
            values: by default 101, from its 1st to its 99th percentile.
            reference: the value that they are compared with; by default the median.
            newdata: the values of any columns that it interacts with; by default their median or commonest.
            level: of the pointwise limits.

        Example:
            >>> import crjax
            >>> table = {"t": [1, 2, 3, 4, 5], "c": [1, 1, 1, 1, 0], "z": [1, 0, 2, 0, 1]}
            >>> fit = crjax.cox(table, crjax.Outcome("t", "c"), "z", variance="robust")
            >>> bool(fit.effect("z", [2], reference=1).ratio.item() == fit.summary().ratio.item())
            True
        """
        return effects.effect(self._findings, term, values, reference, newdata, level)

    def at_risk(self, times: Any = None, *, by: Any = None) -> pd.DataFrame:
        """The numbers `at_risk` at some times, and of `failures` up to them, by `row` (group or stratum) and `cause`.

        The cause "(not known)" has the failures of unknown or masked cause, and "(all)" has every one. `by` names a
        column of the model, to count in its categories instead.

        Example:
            >>> import crjax
            >>> fit = crjax.nonparametric({"t": [1, 2, 3, 4], "c": [1, 2, 0, 1]}, crjax.Outcome("t", "c"))
            >>> fit.at_risk([2])[["cause", "at_risk", "failures"]].values.tolist()
            [['1', 3, 1], ['2', 3, 1], ['(all)', 3, 2]]
        """
        return counts.at_risk(self._analysis, times, by)

    @property
    def covariance(self) -> pd.DataFrame:
        """The joint covariance of the coefficients, with (cause, term) on both axes."""
        return self._findings.coefficients.covariance.copy()

    @cached_property
    def influence(self) -> pd.DataFrame:
        """The derivative of each coefficient (columns) in the case weight of each row that was used."""
        return self._findings.coefficients.influence(self._analysis)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """Counts of rows and failures, the method, the largest weight, convergence, and every warning."""
        return deepcopy(self._findings.diagnostics)

    def predict(
        self,
        kind: str,
        newdata: Any = None,
        times: Any = None,
        *,
        level: float = 0.95,
        band: bool = False,
        band_range: tuple[float, float] | None = None,
        monotone: bool | str = True,
        bandwidth: float | None = None,
        seed: int = 0,
        intervals: bool = True,
        progress: bool = True,
        given: float | str | None = None,
        ahead: Any = None,
        combine: Mapping[Any, Any] | None = None,
        without: Any = None,
    ) -> pd.DataFrame:
        """Curves, with a line for each profile (`row`), `cause` and `time`.

        Args:
            kind: "incidence", "survival", "cumulative_hazard", "net_survival" or "hazard"; or the integrals of the
                first two, "time_lost" and "restricted_mean".
            newdata: a dict or table of profiles, a `CovariatePath`, or a `Marginal` or list of them; by default the
                mean of each term, in each stratum. For a fit with `by`, group labels; by default all.
            times: by default the failure times, thinned to 1,000 for a model with covariates.
            level: of the intervals, `lower` and `upper`, and of the band.
            band: add `band_lower` and `band_upper`, which hold for a cause at all times in `band_range` at once.
            band_range: by default from the 10th to the 90th percentile of the failure times.
            monotone: True for the running maximum, "isotonic" to pool adjacent violators, False for the raw curve.
            bandwidth: for "hazard", the half-width of the smoothing window.
            seed: for the band's random draws.
            intervals: False gives the `estimate` alone, which for many profiles is far quicker.
            progress: whether work on several profiles shows a bar, once it has taken a few seconds.
            given: a time that the subjects are known to have survived. Curves, and integrals, start there. Or the
                name of a column of `newdata`, with each profile's own.
            ahead: in place of `times`, times counted from `given`. The answer then has both `time` and `ahead`.
            combine: causes to be taken together, in place of their members, as in {"any subtype": ["a", "b"]}. Their
                incidences and hazards add up, and their net survivals multiply.
            without: causes to remove, as if their hazards were 0 and the others' stayed as they are. That supposes that
                the causes act independently, which no data can confirm. Their lines are left out.
        """
        when = Schedule.read(times, ahead, given)
        request = self._analysis.request(
            kind,
            level=level,
            band=band,
            band_range=band_range,
            monotone=monotone,
            bandwidth=bandwidth,
            seed=seed,
            given=when.given,
            combine=combine,
            without=without,
        )
        return predictions.predict(self._analysis, request, newdata, when, errors=intervals, progress=progress)

    def contrast(
        self,
        kind: str,
        a: Any,
        b: Any,
        times: Any = None,
        *,
        level: float = 0.95,
        band: bool = False,
        band_range: tuple[float, float] | None = None,
        monotone: bool | str = True,
        bandwidth: float | None = None,
        seed: int = 0,
        intervals: bool = True,
        progress: bool = True,
        given: float | str | None = None,
        ahead: Any = None,
        scale: str = "difference",
        combine: Mapping[Any, Any] | None = None,
        without: Any = None,
    ) -> pd.DataFrame:
        """The curve for the profile or group `a` less that for `b`, in the form and with the keywords of `predict`.

        With `scale="ratio"` it is the first over the second, with limits on the log scale; NaN unless both exceed 0.
        """
        when = Schedule.read(times, ahead, given)
        request = self._analysis.request(
            kind,
            level=level,
            band=band,
            band_range=band_range,
            monotone=monotone,
            bandwidth=bandwidth,
            seed=seed,
            given=when.given,
            combine=combine,
            without=without,
            scale=scale,
        )
        return predictions.contrast(self._analysis, request, a, b, when, errors=intervals, progress=progress)

    def forecast(
        self,
        ahead: Any,
        newdata: Any = None,
        *,
        given: float | str | None = None,
        level: float = 0.95,
        combine: Mapping[Any, Any] | None = None,
        without: Any = None,
    ) -> pd.DataFrame:
        """The failures to come among some units, with a line for each `cause`, and "(all)", and each time `ahead`.

        `estimate`, `se`, `lower` and `upper` are for the expected number. `count_lower` and `count_upper` are limits
        for the number that will in fact fail. A unit fails once, and is not replaced. Only a parametric fit can see
        past the end of follow-up: any other gives NaN, with a warning, at a horizon that takes some unit there.

        Args:
            ahead: lengths of time, counted from each unit's present age.
            newdata: a table with a row for each unit; the fit's column of counts applies, if it has that. By default,
                every fitted subject who has not failed, from their last time and with their last covariates.
            given: the column of `newdata` that has the present ages, or one age for all. By default they are new.
            level: of both pairs of limits.
            combine, without: as for `predict`.

        Example:
            >>> import crjax
            >>> table = {"t": [1, 2, 3, 4, 5, 5], "c": [1, 2, 0, 1, 0, 0]}
            >>> fit = crjax.parametric(table, crjax.Outcome("t", "c"), family="exponential", variance="robust")
            >>> fit.forecast([2]).set_index("cause").estimate.round(2).to_dict()
            {'1': 0.52, '2': 0.26, '(all)': 0.78}
        """
        return Forecast.read(
            self._analysis, ahead, newdata, given, level=level, combine=combine, without=without
        ).frame()

    def score(
        self,
        times: Any,
        newdata: Any = None,
        *,
        folds: int | None = None,
        seed: int = 0,
        causes: Any = None,
        groups: int | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """How well the fit's incidences predict, in the form of `crjax.score`, and by the fit's own method.

        Scores of the fitted rows are optimistic, and warn of it, unless they are cross-validated.

        Args:
            times: counted from each subject's entry.
            newdata: other subjects, with the fitted table's columns for the outcome and the terms. Its columns of
                weights, counts, subjects and clusters apply, if they have them.
            folds: cross-validate in so many parts, each of whole clusters or subjects.
            seed: for the choice of those parts.
            causes, groups, level: as for `crjax.score`.

        Example:
            >>> import crjax
            >>> outcome = crjax.Outcome("years", "status", censored="alive", unknown="unknown")
            >>> fit = crjax.cox(crjax.demo_table(n=500), outcome, "treated + age")
            >>> fit.score([3], folds=5).measure.unique().tolist()
            ['brier', 'null_brier', 'skill', 'auc', 'observed_expected']
        """
        options = {"causes": causes, "groups": groups, "level": level}
        return validation.score(self._analysis, times, newdata, folds=folds, seed=seed, **options)

    def derive(
        self, function: Callable[[Any], Any], *, scale: str = "linear", null: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Any smooth function of the coefficients and curves, with `estimate`, `se`, `lower` and `upper`.

        Its errors are of the fit's own kind, and allow for all that its parts have in common.

        Args:
            function: from `results` to a number, an array or a dict of those, written with `jax.numpy`.
                `results.coef(cause, term)` is the estimate in that line of `summary`. `results.predict` takes the
                arguments of `predict` that choose a curve, and gives its estimates as profiles × times × causes.
                `results.forecast` takes those of `forecast`, and gives horizons × causes, with all causes last.
            scale: on which limits and tests are made: "linear", "log" for a positive result, or "logit" for a share.
            null: a value to test against, or one for each number that the function returns. It adds `z` and the
                two-sided `p`.
            level: of the limits.

        Returns:
            A line for each number, indexed by its key or its place.

        Example:
            >>> import crjax
            >>> table = {"t": range(1, 41), "c": [1, 1, 2, 0] * 10}
            >>> fit = crjax.nonparametric(table, crjax.Outcome("t", "c"))
            >>> def share(results):
            ...     first, second = results.predict("cumulative_hazard", times=[32])[0, 0]
            ...     return first / (first + second)
            >>> fit.derive(share, scale="logit").columns.tolist()
            ['estimate', 'se', 'lower', 'upper']
        """
        return derived.derive(self._findings, function, scale, null, level)

    def quantile(
        self,
        kind: str,
        probabilities: Any,
        newdata: Any = None,
        *,
        level: float = 0.95,
        given: Any = None,
        combine: Mapping[Any, Any] | None = None,
        without: Any = None,
        limits: str = "wald",
    ) -> pd.DataFrame:
        """The first time at which a curve reaches each value, in the form of `predict` with `probability` for `time`.

        It is NaN where the curve, or one of its limits, never gets there. Limits invert the curve's pointwise ones, or
        for a parametric model are the delta method on log time. The B10 life is `quantile("net_survival", [0.9])` for
        each cause, and `quantile("survival", [0.9])` for the system. `given`, `combine` and `without` are as for
        `predict`. A parametric fit by likelihood also takes `limits="profile"`, which suits few failures far better.

        Example:
            >>> import crjax
            >>> fit = crjax.nonparametric({"t": [1, 2, 3, 4], "c": [1, 2, 0, 1]}, crjax.Outcome("t", "c"))
            >>> fit.quantile("incidence", [0.5]).estimate.tolist()
            [4.0, nan]
        """
        when = Schedule.read(None, None, given)
        request = self._analysis.request(kind, level=level, given=when.given, combine=combine, without=without)
        profiled = self._findings.with_limits(limits).profiled
        return quantiles.quantile(self._analysis, request, probabilities, newdata, when.column, profiled=profiled)

    def lives(self, newdata: Any = None, *, level: float = 0.95, limits: str = "wald") -> pd.DataFrame:
        """A parametric fit's shape, scale, median and mean life, with a line for each `row`, `cause` and `quantity`.

        They are each cause's if it acted alone. A lognormal's shape is its sigma. `newdata` is as for `predict`,
        and `limits` as for `summary`.

        Example:
            >>> import crjax
            >>> table = {"t": [1, 2, 3, 4], "c": [1, 1, 0, 1]}
            >>> fit = crjax.parametric(table, crjax.Outcome("t", "c"), family="exponential")
            >>> fit.lives().set_index("quantity").estimate.round(2).to_dict()
            {'shape': 1.0, 'scale': 3.33, 'median': 2.31, 'mean': 3.33}
        """
        return lives.lives(self._findings.with_limits(limits), newdata, level)

    def test(self, terms: Any, *, causes: Any = None, equal: bool = False, kind: str = "wald") -> pd.Series:
        """A test, as `statistic`, `df` and `p`, that the terms have no effect on the causes (by default, all).

        A variable's name stands for all its columns. With `equal`, the test is that the effect is the same on each.
        `kind` is "wald" or, for a fit by a true likelihood, "likelihood_ratio".
        """
        return comparisons.compare_terms(self._findings, terms, causes, equal, kind)

    def test_groups(
        self, *, until: float | None = None, test: str = "time_lost", by: Any = None, stratified: bool | None = None
    ) -> pd.DataFrame:
        """For each cause, a test that the groups are alike up to the time `until`.

        Args:
            until: by default the end of the shortest group's follow-up for "time_lost", and otherwise of all of it.
            test: "time_lost" compares the incidences' integrals, "gray" the incidences, and "log_rank" the hazards.
            by: for a model with covariates, the column of the groups. They are compared without adjustment, but
                failures are shared among causes by this fit's working models.
            stratified: whether to compare them within the fit's strata. If it has any, leaving this out is the same
                as False, with a warning.
        """
        return Groups.of(self._analysis, by, stratified).test(test, until)

    def test_time_trend(self) -> pd.DataFrame:
        """Score tests that each effect is constant over time, by (cause, term), and for "(all)" of a cause's terms.

        The alternative is an effect that is linear in that cause's Kaplan–Meier curve. `plot("time_trend")` shows how
        effects change, and `periods=` lets them.
        """
        return trends.test(self._findings)

    def residuals(self, kind: str) -> pd.DataFrame:
        """The "martingale" or "cox_snell" residuals, with a line for each row used and a column for each cause.

        A Cox–Snell residual is the cause's fitted cumulative hazard over the row's follow-up. Summed over causes (and
        a subject's rows), they should look like censored draws from a unit exponential. A martingale residual is the
        row's share of the cause less that hazard; with "cc" and "ipw" it includes the row's attribution weight.

        "schoenfeld" gives a line for each failure, and a column for each (cause, term): its share of the cause, times
        its term less the mean of those at risk.
        """
        if str(kind).lower() == "schoenfeld":
            return trends.schoenfeld(self._analysis)
        return checks.residuals(self._analysis, kind)

    def cause_probabilities(self) -> pd.DataFrame:
        """A line for each failure and a column for each cause: its probabilities, given what is known of it.

        A known or resolved cause has 1. It needs a model for the cause: "dr", "impute", "masked" or a likelihood.

        Example:
            >>> import crjax
            >>> table = {"t": [1, 2, 3, 4, 5], "c": ["a", "a", "a", "b", "a|b"]}
            >>> fit = crjax.nonparametric(table, crjax.Outcome("t", "c", censored=()), method="impute", cause_model="1")
            >>> fit.cause_probabilities().loc[4].round(2).tolist()
            [0.75, 0.25]
        """
        return masked_sets.cause_probabilities(self._analysis)

    def working_models(self, *, level: float = 0.95) -> pd.DataFrame:
        """The working models' log odds ratios with their errors, by (model, outcome, term), as `summary` gives them.

        Example:
            >>> import crjax
            >>> table = {"t": [1, 2, 3, 4, 5], "c": ["a", "a", "a", "b", "a|b"]}
            >>> fit = crjax.nonparametric(table, crjax.Outcome("t", "c", censored=()), method="impute", cause_model="1")
            >>> fit.working_models().estimate.round(2).to_dict()
            {('cause_model', 'b vs a', '(intercept)'): -1.1}
        """
        return working_models.coefficients(self._analysis, level)

    def test_working_models(self, *, seed: int = 0) -> pd.DataFrame:
        """Cumulative residual tests of each working model, as `statistic` and `p` by (model, outcome, along).

        Residuals are summed along time, each covariate and each of the model's own terms; "(all)" tests them together.

        Example:
            >>> import crjax
            >>> table = {"t": [1, 2, 3, 4, 5], "c": ["a", "a", "a", "b", "a|b"]}
            >>> fit = crjax.nonparametric(table, crjax.Outcome("t", "c", censored=()), method="impute", cause_model="1")
            >>> fit.test_working_models().index.tolist()
            [('cause_model', 'cause', '(all)'), ('cause_model', 'cause', 't')]
        """
        return working_models.check(self._analysis, seed)

    def sensitivity(
        self,
        cause: Any,
        deltas: Any,
        *,
        level: float = 0.95,
        kind: str | None = None,
        newdata: Any = None,
        times: Any = None,
        against: Any = None,
        scale: str = "difference",
        given: float | str | None = None,
        ahead: Any = None,
        combine: Mapping[Any, Any] | None = None,
        without: Any = None,
        where: Any = None,
    ) -> pd.DataFrame:
        """Refit "dr" or "impute" supposing that, where it is not known, the odds of `cause` are e^Δ times MAR's.

        Gives the lines of `summary` for each `delta`, with each coefficient's `tipping_point`: the Δ nearest to 0 at
        which its interval includes 0. That is 0 if it already does, and NaN if it never does within `deltas`.

        With `kind`, or for a model without coefficients, gives the lines of `predict` for each `delta` instead. With
        `against` too, gives those of `contrast(kind, newdata, against)`, on its `scale`, with their tipping points.

        `where` is true or false for each row of the table, as `table["arm"] == "treated"` is: Δ applies only there.
        """
        curve = {"kind": kind, "newdata": newdata, "times": times, "against": against, "scale": scale, "given": given}
        curve |= {"ahead": ahead, "combine": combine, "without": without}
        return sensitivity.sensitivity(self._analysis, cause, deltas, level=level, where=where, **curve)

    def plot(self, kind: str | None = None, *, ax: Any = None, **options: Any) -> Any:
        """Draw on `ax`, or on a new figure, and return the axes. By default, each cause's incidence.

        Every kind takes `labels`, as `table` does, and `legend`: "right", "below", "above", a place inside such as
        "upper left", or False. With `panels=True`, there is a panel for each cause: `ax` and the result are arrays.

        Kinds, and their options:
            Any kind of `predict`: its keywords, with `newdata` and `times`; `against` and `scale`, for a contrast;
                `causes`, `panels` and `intervals`; `at_risk`, which is True for numbers at risk under the ticks, False
                for none, or a list of times; and `failures`, to count those too.
            "stacked": one profile's incidences, on top of each other. `newdata`, `times`, `combine`, `without`
                and `at_risk`.
            "forest": the effects. `others`, as for `table`; `terms`, `causes`, `panels`, `numbers`, `level`.
            "effect": that of a continuous `term`. The keywords of `effect`, `causes` and `panels`.
            "time_trend": a panel for each effect over time. `terms`, `causes` and `level`.
            "sensitivity": `cause`, `deltas`, `where`, `causes`, `level`; `terms`, or `newdata`, `against`, `time`,
                `combine` and `without`.
            "probability": a parametric fit on probability paper. `newdata`, `causes`, `intervals`, `level`, `panels`.
            "forecast": the failures to come, up to the last of `ahead`. Its arguments, `causes` and `panels`.
            "calibration": observed against predicted risk, with a panel for each cause and time. Those of `score`.
            "cox_snell": `causes` and `panels`.
            "imputations": a panel for each column that had blanks, of imputed beside observed values. `columns`.
            "missing" and "weights": none.

        Example:
            >>> import crjax
            >>> from matplotlib.figure import Figure
            >>> fit = crjax.nonparametric({"t": [1, 2, 3, 4], "c": [1, 2, 0, 1]}, crjax.Outcome("t", "c"))
            >>> fit.plot(intervals=False, ax=Figure().subplots()).get_ylabel()
            'Cumulative incidence'
        """
        from crjax.display import plots  # matplotlib is slow to import

        return plots.draw(self._findings, kind, plots.style.Canvas(ax), **_with_findings(options))

    def report(
        self,
        path: str | PathLike[str],
        *,
        compare: Any = None,
        kind: str | None = None,
        newdata: Any = None,
        against: Any = None,
        times: Any = None,
        scale: str = "difference",
        labels: Any = None,
        level: float = 0.95,
        checks: bool | None = None,
        combine: Mapping[Any, Any] | None = None,
        without: Any = None,
    ) -> None:
        """Write one self-contained HTML file: estimates, curves, tests, checks, the method and how the data were read.

        Args:
            path: of the file.
            compare: a column, such as "arm", for its marginal curves, their contrasts and tests of its groups. A dict
                gives its reference, as in {"arm": "placebo"}, or its values, the reference first: {"age": [60, 70]}.
            kind, newdata, against, times, scale, labels, level: as for `table`. Without `compare` or `newdata`, curves
                are for a subject with each column's median or commonest value.
            combine, without: as for `predict`, in the curves and their contrasts.
            checks: whether to include what refits or simulates: tests, working models and sensitivity. By default,
                up to 20,000 rows and 6 causes, and not for the bootstrap.

        Example:
            >>> import crjax, pathlib, tempfile
            >>> fit = crjax.nonparametric({"t": [1, 2, 3, 4], "c": [1, 2, 0, 1]}, crjax.Outcome("t", "c"))
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.report(f"{folder}/report.html")
            ...     "Nonparametric incidence" in pathlib.Path(folder, "report.html").read_text("utf-8")
            True
        """
        from crjax.display.report import Sections, page  # jinja2 is slow to import

        check_path(path)
        shown = compare, kind, newdata, against, times, scale, labels, level, checks
        write_text(path, page(Sections(self._findings, *shown, combine=combine, without=without)))

    def _repr_html_(self) -> str:
        from crjax.display import pages

        tables = headline.headline(self._findings)
        return pages.render("fit.html", tables=tables, **pages.fit_values(self._analysis, self.diagnostics))

    def __repr__(self) -> str:
        return text.fit_text(self._analysis, self.diagnostics, headline.headline(self._findings))


def _with_findings(options: dict[str, Any]) -> dict[str, Any]:
    """The lower layers know no `Fit`."""
    if not isinstance(others := options.get("others"), Mapping):
        return options
    return options | {"others": {name: x._findings if isinstance(x, Fit) else x for name, x in others.items()}}


def _build() -> str:
    return f"{import_module('crjax').__version__} (build {SOURCE[:8]})"


def _unpickled(build: str) -> Fit:
    """Pickles name this function, so it keeps its name and its place."""
    if build != _build():
        warn(
            f"This fit was pickled by crjax {build}, and this is {_build()}. A pickle is for the version that wrote "
            "it, and may now fail or give wrong results. Fit the model again."
        )
    return Fit.__new__(Fit)
