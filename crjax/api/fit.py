"""What every table-level function returns."""

from collections.abc import Mapping
from copy import deepcopy
from functools import cached_property
from importlib import import_module
from os import PathLike
from typing import Any

import pandas as pd

from crjax.core.errors import DataError, warn
from crjax.display import text
from crjax.display.headline import headline
from crjax.files.writing import write_text
from crjax.results import checks, comparisons, masked_sets, sensitivity, trends, working_models
from crjax.results.analysis import Analysis
from crjax.results.curves import lives, predictions, quantiles
from crjax.results.findings import Findings
from crjax.runtime.disk_cache import SOURCE


class Fit:
    """A model fitted to a table. Print it to see how the data were read, the method, and what it assumes.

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

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self._findings = Findings.of(analysis)

    def __reduce__(self) -> tuple[Any, ...]:
        # The version comes first, so that its warning is given even if the rest can no longer be read.
        return _unpickled, (_build(),), vars(self)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, indexed by (cause, term), with `estimate`, `se`, `lower`, `upper`, `z` and `p`.

        Proportional hazards models add `ratio`, `ratio_lower` and `ratio_upper`. What all causes share has the cause
        "(all)", and terms that are not covariates are in brackets. Empty for a model without coefficients.
        """
        return self._findings.coefficients.table(level)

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
        given: float | None = None,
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
            given: a time that the subjects are known to have survived. Curves, and integrals, start there.
        """
        request = self._analysis.request(
            kind,
            level=level,
            band=band,
            band_range=band_range,
            monotone=monotone,
            bandwidth=bandwidth,
            seed=seed,
            given=given,
        )
        return predictions.predict(self._analysis, request, newdata, times, errors=intervals, progress=progress)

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
        given: float | None = None,
        scale: str = "difference",
    ) -> pd.DataFrame:
        """The curve for the profile or group `a` less that for `b`, in the form and with the keywords of `predict`.

        With `scale="ratio"` it is the first over the second, with limits on the log scale; NaN unless both exceed 0.
        """
        request = self._analysis.request(
            kind,
            level=level,
            band=band,
            band_range=band_range,
            monotone=monotone,
            bandwidth=bandwidth,
            seed=seed,
            given=given,
            scale=scale,
        )
        return predictions.contrast(self._analysis, request, a, b, times, errors=intervals, progress=progress)

    def quantile(
        self, kind: str, probabilities: Any, newdata: Any = None, *, level: float = 0.95, given: Any = None
    ) -> pd.DataFrame:
        """The first time at which a curve reaches each value, in the form of `predict` with `probability` for `time`.

        It is NaN where the curve, or one of its limits, never gets there. Limits invert the curve's pointwise ones, or
        for a parametric model are the delta method on log time. The B10 life is `quantile("net_survival", [0.9])` for
        each cause, and `quantile("survival", [0.9])` for the system. `given` is as for `predict`.

        Example:
            >>> import crjax
            >>> fit = crjax.nonparametric({"t": [1, 2, 3, 4], "c": [1, 2, 0, 1]}, crjax.Outcome("t", "c"))
            >>> fit.quantile("incidence", [0.5]).estimate.tolist()
            [4.0, nan]
        """
        request = self._analysis.request(kind, level=level, given=given)
        return quantiles.quantile(self._analysis, request, probabilities, newdata)

    def lives(self, newdata: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """A parametric fit's shape, scale, median and mean life, with a line for each `row`, `cause` and `quantity`.

        They are each cause's if it acted alone. A lognormal's shape is its sigma. `newdata` is as for `predict`.

        Example:
            >>> import crjax
            >>> table = {"t": [1, 2, 3, 4], "c": [1, 1, 0, 1]}
            >>> fit = crjax.parametric(table, crjax.Outcome("t", "c"), family="exponential")
            >>> fit.lives().set_index("quantity").estimate.round(2).to_dict()
            {'shape': 1.0, 'scale': 3.33, 'median': 2.31, 'mean': 3.33}
        """
        return lives.lives(self._findings, newdata, level)

    def test(self, terms: Any, *, causes: Any = None, equal: bool = False) -> pd.Series:
        """A Wald test, as `statistic`, `df` and `p`, that the terms have no effect on the causes (by default, all).

        A variable's name stands for all its columns. With `equal`, the test is that the effect is the same on each.
        """
        found = self._findings.coefficients
        return comparisons.compare_terms(self._analysis, found.estimates, found.covariance, terms, causes, equal)

    def test_groups(self, *, until: float | None = None, test: str = "time_lost") -> pd.DataFrame:
        """For each cause, a test that the groups are alike up to the time `until`.

        Args:
            until: by default the end of the shortest group's follow-up for "time_lost", and otherwise of all of it.
            test: "time_lost" compares the incidences' integrals, "gray" the incidences, and "log_rank" the hazards.
        """
        return comparisons.compare_groups(self._analysis, until, test)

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
        """The working models' log odds ratios with robust errors, by (model, outcome, term), as `summary` gives them.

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
        where: Any = None,
    ) -> pd.DataFrame:
        """Refit "dr" or "impute" supposing that, where it is not known, the odds of `cause` are e^Δ times MAR's.

        Gives the lines of `summary` for each `delta`, with each coefficient's `tipping_point`: the Δ nearest to 0 at
        which its interval includes 0. That is 0 if it already does, and NaN if it never does within `deltas`.

        With `kind`, or for a model without coefficients, gives the lines of `predict` for each `delta` instead. With
        `against` too, gives those of `contrast(kind, newdata, against)`, with their tipping points.

        `where` is true or false for each row of the table, as `table["arm"] == "treated"` is: Δ applies only there.
        """
        curve = {"kind": kind, "newdata": newdata, "times": times, "against": against}
        return sensitivity.sensitivity(self._analysis, cause, deltas, level=level, where=where, **curve)

    def plot(self, kind: str | None = None, *, ax: Any = None, **options: Any) -> Any:
        """Draw on `ax`, or on a new figure, and return the axes. By default, each cause's incidence.

        Kinds, and their options:
            Any kind of `predict`: its keywords, with `newdata` and `times`; `causes`, `intervals` and `at_risk`,
                which is True for numbers at risk under the ticks, False for none, or a list of times.
            "stacked": one profile's incidences, on top of each other. `newdata`, `times` and `at_risk`.
            "forest": the effects. `others` (a dict from names to fits), `terms`, `causes` and `level`.
            "sensitivity": `cause`, `deltas`, `where`, `causes`, `level`; `terms`, or `newdata`, `against`, `time`.
            "probability": a parametric fit on probability paper. `newdata`, `causes`, `intervals`, `level`, `panels`.
            "cox_snell": `causes` and `panels`. A plot with panels takes a list for `ax`, and returns an array.
            "time_trend": a panel for each effect over time. `terms`, `causes` and `level`.
            "missing" and "weights": none.

        Example:
            >>> import crjax
            >>> from matplotlib.figure import Figure
            >>> fit = crjax.nonparametric({"t": [1, 2, 3, 4], "c": [1, 2, 0, 1]}, crjax.Outcome("t", "c"))
            >>> fit.plot(intervals=False, ax=Figure().subplots()).get_ylabel()
            'Cumulative incidence'
        """
        from crjax.display import plots  # matplotlib is slow to import

        if isinstance(others := options.get("others"), Mapping):
            options["others"] = {name: one._findings if isinstance(one, Fit) else one for name, one in others.items()}
        return plots.draw(self._findings, kind, plots.style.canvas_for(ax), **options)

    def report(self, path: str | PathLike[str]) -> None:
        """Write one self-contained HTML file: how the data were read, the method, estimates, curves and diagnostics.

        Example:
            >>> import crjax, pathlib, tempfile
            >>> fit = crjax.nonparametric({"t": [1, 2, 3, 4], "c": [1, 2, 0, 1]}, crjax.Outcome("t", "c"))
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.report(f"{folder}/report.html")
            ...     "Nonparametric incidence" in pathlib.Path(folder, "report.html").read_text("utf-8")
            True
        """
        from crjax.display.report import page

        if not isinstance(path, str | PathLike):
            raise DataError(f"path must name a file, such as 'report.html', not {path!r}.")
        write_text(path, page(self._findings, headline(self._findings)))

    def _repr_html_(self) -> str:
        from crjax.display import pages

        return pages.render("fit.html", **pages.fit_values(self._analysis, self.diagnostics, headline(self._findings)))

    def __repr__(self) -> str:
        return text.fit_text(self._analysis, self.diagnostics, headline(self._findings))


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
