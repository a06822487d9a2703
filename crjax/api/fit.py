"""What every table-level function returns."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import cached_property
from importlib import import_module
from os import PathLike
from typing import Any, Unpack

import pandas as pd

from crjax.api.keywords import SCORES, PlotOptions, TableOptions
from crjax.core.documentation import described
from crjax.core.documentation.arguments import FORECAST_ARGUMENTS, RESULT_ARGUMENTS
from crjax.core.errors import warn
from crjax.display import fit_tables, text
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
    """A model fitted to a table, as `cox` and the other models return it.

    Print it to see its estimates, how the table was read, and what the method assumes. Most of its methods return a
    pandas DataFrame.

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
        # A pickle holds the version first, so that another version warns even if it cannot read the rest.
        return _unpickled, (_build(),), vars(self)

    @described(RESULT_ARGUMENTS)
    def summary(self, level: float = 0.95, *, limits: str = "wald") -> pd.DataFrame:
        """The coefficients, with their standard errors, limits and Wald tests.

        Returns:
            A DataFrame indexed by (cause, term), with `estimate`, `se`, `lower`, `upper`, `z` and `p`. Proportional
            hazards models add `ratio`, `ratio_lower` and `ratio_upper`. An effect that all causes share has the cause
            "(all)", and parameters that are not effects of covariates are in brackets. It is empty for a model without
            coefficients.

            A fit with `imputations` adds three columns, here and in its other results. They are `df`, the degrees of
            freedom of its t quantiles; `fmi`, the fraction of missing information; and `mcse`, the Monte Carlo error of
            the estimate.
        """
        return self._findings.with_limits(limits).summary(level)

    @described(RESULT_ARGUMENTS)
    def table(self, kind: str | None = None, **options: Unpack[TableOptions]) -> ResultTable:
        """The results as a journal prints them.

        Every kind of table takes `labels`, `level` and `digits`. A keyword that the kind cannot use is an error.

        Args:
            kind: which table. The default is the first of these that the fit has.

                - "effects": the covariates' effects. It takes `others`, `terms`, `causes` and `limits`.
                - "lives": a parametric fit's lives, with B10. It takes `newdata` and `limits`.
                - "parameters": the parameters that are not effects of covariates. It takes `limits`.
                - "incidence", or any other kind of `predict`. It takes `newdata`, `times`, `against`, `scale`,
                  `causes`, `given`, `ahead`, `combine` and `without`.
                - "forecast": the failures to come. It takes `ahead`, `newdata`, `given`, `combine` and `without`.
                - "score": how well the fit predicts. It takes `times`, `newdata`, `folds`, `seed` and `causes`.
                - "imputations": each coefficient's fraction of missing information, and its Monte Carlo error.
            times: the times of a table of curves, which by default are round ones, or of the scores.
            digits: a fixed number of decimals. By default the width of each interval decides.

        Returns:
            A `ResultTable`, which prints as text and has `to_csv`, `to_html`, `to_latex`, `to_markdown` and `to_frame`.

        Example:
            >>> import crjax
            >>> table = {"t": [1, 2, 3, 4, 5, 6], "c": [1, 1, 1, 0, 1, 1], "arm": ["b", "a", "b", "a", "b", "a"]}
            >>> fit = crjax.cox(table, crjax.Outcome("t", "c"), "arm", variance="robust")
            >>> fit.table(labels={1: "Relapse", "a": "Placebo"}).to_frame().iloc[2].tolist()
            ['Relapse', 'arm', 'Placebo', '2', 'Reference', '']
        """
        return fit_tables.table(self._findings, kind, **_with_findings(options))

    @described(RESULT_ARGUMENTS)
    def effect(
        self, term: Any, values: Any = None, *, reference: float | None = None, newdata: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The effect of a continuous column at some values, through all its terms, such as those of a spline.

        Args:
            term: the continuous column whose effect is wanted.
            values: the values of that column. The default is 101 values from its 1st to its 99th percentile.
            reference: the value that the others are compared with. The default is the median.
            newdata: the values of any columns that it interacts with. The default is their median or commonest value.

        Returns:
            A DataFrame with a line for each `row`, `cause` and `value`, and for each `period` if the effect has those.
            Its other columns are those of `summary`, and its limits are pointwise.

        Example:
            >>> import crjax
            >>> table = {"t": [1, 2, 3, 4, 5], "c": [1, 1, 1, 1, 0], "z": [1, 0, 2, 0, 1]}
            >>> fit = crjax.cox(table, crjax.Outcome("t", "c"), "z", variance="robust")
            >>> bool(fit.effect("z", [2], reference=1).ratio.item() == fit.summary().ratio.item())
            True
        """
        return effects.effect(self._findings, term, values, reference, newdata, level)

    def at_risk(self, times: Any = None, *, by: Any = None) -> pd.DataFrame:
        """The numbers at risk at some times, and the numbers of failures up to them.

        Args:
            times: the times at which to count. The default is some round ones.
            by: a column of the model, to count in its categories in place of the groups or strata.

        Returns:
            A DataFrame with a line for each `row` (a group or stratum), `cause` and `time`, with `at_risk` and
            `failures`. The cause "(not known)" has the failures of unknown or masked cause, and "(all)" has every one.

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
        """A dict of the counts of rows and failures, the method, the largest weight, convergence and every warning."""
        return deepcopy(self._findings.diagnostics)

    @described(RESULT_ARGUMENTS)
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
        """Incidence, survival or hazard curves for some covariate profiles or groups.

        Returns:
            A DataFrame with a line for each `row` (a profile or group), `cause` and `time`, with `estimate`, `se`,
            `lower` and `upper`. With `band`, it also has `band_lower` and `band_upper`.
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
        return predictions.predict(self._analysis, request, newdata, when, with_se=intervals, progress=progress)

    @described(RESULT_ARGUMENTS, predict)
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
        """The difference, or the ratio, of the curves of two profiles or groups.

        Args:
            a: a covariate profile, a `CovariatePath`, a `Marginal`, or a group's label.
            b: the reference, whose curve is subtracted from that of `a`, or divides it.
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
        return predictions.contrast(self._analysis, request, a, b, when, with_se=intervals, progress=progress)

    @described(FORECAST_ARGUMENTS, RESULT_ARGUMENTS)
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
        """The number of failures to come among some units, each from its present age.

        A unit fails once, and is not replaced. Only a parametric fit can see past the end of follow-up. Any other
        gives NaN, with a warning, at a horizon that takes some unit there.

        Returns:
            A DataFrame with a line for each `cause`, and for "(all)", at each time `ahead`. The columns `estimate`,
            `se`, `lower` and `upper` are for the expected number of failures. `count_lower` and `count_upper` are
            prediction limits for the number that will in fact fail.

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

    @described(RESULT_ARGUMENTS, SCORES)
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
        """How well the fit's incidences predict what happened, with missing causes shared out by the fit's own method.

        Scores of the fitted rows are optimistic, and warn of it, unless they are cross-validated.

        Args:
            times: the times at which risks are scored, counted from each subject's entry.
            newdata: other subjects, with the fitted table's columns for the outcome and the terms. Its columns of
                weights, counts, subjects and clusters apply, if it has them. The default is the fitted subjects.

        Example:
            >>> import crjax
            >>> outcome = crjax.Outcome("years", "status", censored="alive", unknown="unknown")
            >>> fit = crjax.cox(crjax.demo_table(n=500), outcome, "treated + age")
            >>> fit.score([3], folds=5).measure.unique().tolist()
            ['brier', 'null_brier', 'skill', 'auc', 'observed_expected']
        """
        options = {"causes": causes, "groups": groups, "level": level}
        return validation.score(self._analysis, times, newdata, folds=folds, seed=seed, **options)

    @described(RESULT_ARGUMENTS)
    def derive(
        self, function: Callable[[Any], Any], *, scale: str = "linear", null: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The estimate, standard error and limits of any smooth function of the coefficients and curves.

        The standard errors are of the fit's own kind, and allow for the covariance of all the function's parts.

        Args:
            function: a function, written with `jax.numpy`, from `results` to a number, an array or a dict of those.
                `results.coef(cause, term)` is the estimate in that line of `summary`. `results.predict` takes the
                arguments of `predict` that choose a curve, and gives its estimates as profiles × times × causes.
                `results.forecast` takes those of `forecast`, and gives horizons × causes, with all causes last.
            scale: the scale on which limits and tests are made: "linear", "log" for a positive result, or "logit" for
                a proportion.
            null: a value to test against, or one for each number that the function returns.

        Returns:
            A DataFrame with a line for each number, indexed by its key or its position, with `estimate`, `se`, `lower`
            and `upper`. With `null`, it also has `z` and the two-sided `p`.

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

    @described(RESULT_ARGUMENTS)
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
        """The first time at which a curve reaches each of some values, such as the median survival time.

        The B10 life is `quantile("net_survival", [0.9])` for each cause, and `quantile("survival", [0.9])` for the
        whole system. The limits invert the curve's pointwise limits, except that a parametric model's are from the
        delta method on log time, or from its profile likelihood.

        Args:
            kind: the curve, which may be any kind of `predict` but "hazard".
            probabilities: the values of the curve whose times are wanted.

        Returns:
            A DataFrame with a line for each `row`, `cause` and `probability`, with `estimate`, `se`, `lower` and
            `upper`. A time is NaN where the curve, or its limit, never reaches the value.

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

    @described(RESULT_ARGUMENTS)
    def lives(self, newdata: Any = None, *, level: float = 0.95, limits: str = "wald") -> pd.DataFrame:
        """A parametric fit's shape, scale, median life and mean life, for each cause if it acted alone.

        The shape of a lognormal is its sigma.

        Args:
            newdata: a dict or table of covariate profiles. The default is the mean of each term.

        Returns:
            A DataFrame with a line for each `row`, `cause` and `quantity`, with `estimate`, `se`, `lower` and `upper`.

        Example:
            >>> import crjax
            >>> table = {"t": [1, 2, 3, 4], "c": [1, 1, 0, 1]}
            >>> fit = crjax.parametric(table, crjax.Outcome("t", "c"), family="exponential")
            >>> fit.lives().set_index("quantity").estimate.round(2).to_dict()
            {'shape': 1.0, 'scale': 3.33, 'median': 2.31, 'mean': 3.33}
        """
        return lives.lives(self._findings.with_limits(limits), newdata, level)

    @described(RESULT_ARGUMENTS)
    def test(self, terms: Any, *, causes: Any = None, equal: bool = False, kind: str = "wald") -> pd.Series:
        """A joint test that some terms have no effect on some causes, or the same effect on each.

        Args:
            terms: the terms to test. A column's name stands for all its coefficients, such as those of its categories.
            equal: whether to test that the effect is the same on each of the causes, and not that it is absent.
            kind: "wald" or, for a fit by a true likelihood, "likelihood_ratio".

        Returns:
            A Series with `statistic`, `df` and `p`.
        """
        return comparisons.compare_terms(self._findings, terms, causes, equal, kind)

    def test_groups(
        self, *, until: float | None = None, test: str = "time_lost", by: Any = None, stratified: bool | None = None
    ) -> pd.DataFrame:
        """For each cause, a test that some groups are alike up to a time.

        Args:
            until: the last time that the test looks at. The default is the end of the shortest group's follow-up for
                "time_lost", and otherwise the end of all follow-up.
            test: "time_lost" compares the areas under the incidence curves, "gray" the incidences, and "log_rank" the
                cause-specific hazards.
            by: for a model with covariates, the column of the groups. They are compared without adjustment, but
                failures are shared among causes by this fit's working models.
            stratified: whether to compare the groups within the fit's strata. If the fit has strata, leaving this out
                is the same as False, with a warning.

        Returns:
            A DataFrame indexed by cause, with `statistic`, `df`, `p` and `until`.

        References:
            Gray (1988), for "gray".
        """
        return Groups.of(self._analysis, by, stratified).test(test, until)

    def test_time_trend(self) -> pd.DataFrame:
        """Score tests that each effect is constant over time, as proportional or additive hazards assume.

        The alternative is an effect that is linear in that cause's Kaplan–Meier curve. `plot("time_trend")` shows how
        effects change, and a model with `periods` lets them change.

        Returns:
            A DataFrame indexed by (cause, term), with `statistic`, `df` and `p`. The term "(all)" tests all of a
            cause's terms together.
        """
        tests = trends.test(self._findings)
        if self._analysis.data.sampling is not None:
            warn(trends.HIDDEN_BY_IMPUTATIONS)
        return tests

    def residuals(self, kind: str) -> pd.DataFrame:
        """Residuals, for checking the model of the hazards.

        Args:
            kind: which residuals.

                - "cox_snell": the cause's fitted cumulative hazard over the row's follow-up. Summed over the causes,
                  and over a subject's rows, these should look like censored draws from a unit exponential.
                - "martingale": the row's share of the cause, minus that cumulative hazard. With "cc" and "ipw" it
                  includes the weight that the method gives the row.
                - "schoenfeld": a failure's share of the cause, times the difference between its term and the mean of
                  that term among those at risk.

        Returns:
            A DataFrame with a line for each row that was used and a column for each cause. Schoenfeld residuals have a
            line for each failure and a column for each (cause, term).
        """
        if str(kind).lower() == "schoenfeld":
            return trends.schoenfeld(self._analysis)
        return checks.residuals(self._analysis, kind)

    def cause_probabilities(self) -> pd.DataFrame:
        """The probability that each failure had each cause, given what is known of it.

        It needs a model for the cause, so the method must be "dr", "impute", "masked" or a likelihood.

        Returns:
            A DataFrame with a line for each failure and a column for each cause. A known or resolved cause has 1.

        Example:
            >>> import crjax
            >>> table = {"t": [1, 2, 3, 4, 5], "c": ["a", "a", "a", "b", "a|b"]}
            >>> fit = crjax.nonparametric(table, crjax.Outcome("t", "c", censored=()), method="impute", cause_model="1")
            >>> fit.cause_probabilities().loc[4].round(2).tolist()
            [0.75, 0.25]
        """
        return masked_sets.cause_probabilities(self._analysis)

    @described(RESULT_ARGUMENTS)
    def working_models(self, *, level: float = 0.95) -> pd.DataFrame:
        """The coefficients of the working models, which are log odds ratios.

        Returns:
            A DataFrame indexed by (model, outcome, term), with the columns of `summary`.

        Example:
            >>> import crjax
            >>> table = {"t": [1, 2, 3, 4, 5], "c": ["a", "a", "a", "b", "a|b"]}
            >>> fit = crjax.nonparametric(table, crjax.Outcome("t", "c", censored=()), method="impute", cause_model="1")
            >>> fit.working_models().estimate.round(2).to_dict()
            {('cause_model', 'b vs a', '(intercept)'): -1.1}
        """
        return working_models.coefficients(self._analysis, level)

    def test_working_models(self, *, seed: int = 0) -> pd.DataFrame:
        """Tests of how well each working model fits, by its cumulative residuals.

        The residuals are summed along time, along each covariate, and along each of the model's own terms.

        Args:
            seed: for the simulated residuals that the observed ones are compared with.

        Returns:
            A DataFrame indexed by (model, outcome, along), with `statistic` and `p`. The line "(all)" tests every
            direction together.

        Example:
            >>> import crjax
            >>> table = {"t": [1, 2, 3, 4, 5], "c": ["a", "a", "a", "b", "a|b"]}
            >>> fit = crjax.nonparametric(table, crjax.Outcome("t", "c", censored=()), method="impute", cause_model="1")
            >>> fit.test_working_models().index.tolist()
            [('cause_model', 'cause', '(all)'), ('cause_model', 'cause', 't')]
        """
        return working_models.check(self._analysis, seed)

    @described(RESULT_ARGUMENTS)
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
        """Refit a "dr" or "impute" fit, supposing that the causes are not missing at random.

        Among the failures whose cause is not known, the odds of `cause` are taken to be exp(Δ) times what missing at
        random would make them.

        Args:
            cause: the cause whose odds are changed.
            deltas: the values of Δ, which are log odds ratios. At 0, causes are missing at random.
            kind: a kind of `predict`, to give that curve in place of the coefficients.
            where: True or False for each row of the table, as `table["arm"] == "treated"` gives. Δ then applies only
                to the rows where it is True.

        Returns:
            A DataFrame with the lines of `summary` for each `delta`. Each coefficient's `tipping_point` is the Δ
            nearest to 0 at which its interval includes 0. That is 0 if the interval already does, and NaN if it never
            does within the range of `deltas`.

            With `kind`, or for a model without coefficients, the lines are those of `predict`. With `against` too,
            they are those of `contrast`, with their tipping points.
        """
        curve = {"kind": kind, "newdata": newdata, "times": times, "against": against, "scale": scale, "given": given}
        curve |= {"ahead": ahead, "combine": combine, "without": without}
        return sensitivity.sensitivity(self._analysis, cause, deltas, level=level, where=where, **curve)

    @described(RESULT_ARGUMENTS, effect, sensitivity)
    def plot(self, kind: str | None = None, *, ax: Any = None, **options: Unpack[PlotOptions]) -> Any:
        """Draw the fit's curves, effects or checks with matplotlib.

        Every kind of plot takes `ax`, `labels` and `legend`. A keyword that the kind cannot use is an error.

        Args:
            kind: which plot. The default is each cause's incidence.

                - "incidence", or any other kind of `predict`. It takes `newdata`, `times`, `against`, `scale`,
                  `causes`, `panels`, `intervals`, `at_risk`, `failures`, `level`, `band`, `band_range`, `monotone`,
                  `bandwidth`, `seed`, `given`, `combine` and `without`.
                - "stacked": one profile's incidences, on top of each other. It takes `newdata`, `times`, `at_risk`,
                  `combine` and `without`.
                - "forest": the effects. It takes `others`, `terms`, `causes`, `panels`, `numbers` and `level`.
                - "effect": the effect of a continuous column. It takes `term`, `values`, `reference`, `newdata`,
                  `causes`, `panels` and `level`.
                - "time_trend": each effect over time. It takes `terms`, `causes` and `level`.
                - "sensitivity": the results as causes depart from missing at random. It takes `cause`, `deltas`,
                  `where`, `causes`, `level` and `terms`; or, for an incidence, `newdata`, `against`, `time`,
                  `combine` and `without`.
                - "probability": a parametric fit on probability paper. It takes `newdata`, `causes`, `intervals`,
                  `level` and `panels`.
                - "forecast": the failures to come, up to the last of `ahead`. It takes `ahead`, `newdata`, `given`,
                  `combine`, `without`, `causes`, `panels` and `level`.
                - "calibration": observed against predicted risk. It takes `times`, `newdata`, `folds`, `seed`,
                  `causes`, `groups` and `level`.
                - "cox_snell": a check of the fitted hazards by their residuals. It takes `causes` and `panels`.
                - "imputations": imputed beside observed values. It takes `columns`.
                - "missing": the proportion of failures of unknown or masked cause, over time.
                - "weights": the inverse probability weight of each failure of known cause.
            times: the times that a curve is to span, or at which calibration is drawn. By default a curve spans all
                of follow-up.
            panels: whether each cause has a panel of its own.
            intervals: whether to show pointwise limits. By default they are shown for up to six curves, or three in a
                panel.
            at_risk: True for the numbers at risk under the ticks, False for none, or a list of times for them.
            failures: whether to add the failures so far to the numbers at risk.
            numbers: whether a forest plot prints its estimates and limits.
            time: the time of the incidence in a sensitivity plot.
            columns: the incomplete columns to draw. The default is all of them.

        Returns:
            The axes, or an array of them if the plot has panels.

        Example:
            >>> import crjax
            >>> from matplotlib.figure import Figure
            >>> fit = crjax.nonparametric({"t": [1, 2, 3, 4], "c": [1, 2, 0, 1]}, crjax.Outcome("t", "c"))
            >>> fit.plot(intervals=False, ax=Figure().subplots()).get_ylabel()
            'Cumulative incidence'
        """
        from crjax.display import plots  # matplotlib is slow to import

        return plots.draw(self._findings, kind, plots.style.Canvas(ax), **_with_findings(options))

    @described(RESULT_ARGUMENTS)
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
        """Write one self-contained HTML file, with the estimates, curves, tests, checks and how the table was read.

        Args:
            path: the file to write. It is either written whole or left unchanged.
            compare: a column, such as "arm", for its marginal curves, their contrasts and tests of its groups. A dict
                gives its reference, as in {"arm": "placebo"}, or its values with the reference first, as in
                {"age": [60, 70]}.
            kind: the kind of `predict` that the report's curves are. The default is "incidence".
            newdata: the profiles or groups whose curves are shown. Without this or `compare`, the curves are for a
                subject with each column's median or commonest value.
            times: the times in the table of curves. The default is some round ones.
            checks: whether to include the parts that refit or simulate, which are the tests, the working models and
                the sensitivity analysis. By default they are included for up to 20,000 rows and 6 causes, and not for
                the bootstrap.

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
        choices = compare, kind, newdata, against, times, scale, labels, level, checks
        write_text(path, page(Sections(self._findings, *choices, combine=combine, without=without)))

    def _repr_html_(self) -> str:
        from crjax.display import pages

        tables = fit_tables.headline(self._findings)
        return pages.render("fit.html", tables=tables, **pages.fit_values(self._analysis, self.diagnostics))

    def __repr__(self) -> str:
        return text.fit_text(self._analysis, self.diagnostics, fit_tables.headline(self._findings))


def _with_findings(options: Mapping[str, Any]) -> dict[str, Any]:
    """The same options, with the `Findings` of each fit in `others`, since the lower layers do not know `Fit`."""
    if not isinstance(others := options.get("others"), Mapping):
        return dict(options)
    findings = {name: other._findings if isinstance(other, Fit) else other for name, other in others.items()}
    return {**options, "others": findings}


def _build() -> str:
    """The version, and a digest of the source, which tells apart two commits of one version."""
    return f"{import_module('crjax').__version__} (build {SOURCE[:8]})"


def _unpickled(build: str) -> Fit:
    """An empty `Fit` for a pickle to fill. Stored pickles name this function, so it must keep its name and module."""
    if build != _build():
        warn(
            f"This fit was pickled by crjax {build}, and this is {_build()}. A pickle is for the version that wrote "
            "it, and may now fail or give wrong results. Fit the model again."
        )
    return Fit.__new__(Fit)
