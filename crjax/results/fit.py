"""What every table-level function returns."""

from copy import deepcopy
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from crjax.core import estimates
from crjax.core.errors import DataError, warn
from crjax.core.estimates import Estimate
from crjax.core.intervals import Request
from crjax.results import comparisons, diagnosis, predictions, sensitivity, text, wald
from crjax.results.analysis import Analysis
from crjax.results.descriptions import ALL_CAUSES
from crjax.tables import write_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
        estimate = analysis.estimate()
        diagnosis.raise_for_status(analysis, estimate)
        self._diagnostics = diagnosis.summarise(analysis, estimate)
        cautions = list(diagnosis.cautions(analysis, estimate, self._diagnostics))
        self._diagnostics["warnings"] = [*analysis.data.notes, *cautions]
        for caution in cautions:
            warn(caution)

        labels = analysis.kind.labels(analysis.data)
        place = {cause: position for position, cause in enumerate((*analysis.data.causes, ALL_CAUSES))}
        terms = analysis.data.terms
        self._order = sorted(range(len(labels)), key=lambda i: (place[labels[i][0]], labels[i][1] in terms))
        self._index = pd.MultiIndex.from_tuples([labels[i] for i in self._order], names=["cause", "term"])
        self._estimates, self._covariance = self._labelled(estimate)

    def _labelled(self, estimate: Estimate) -> tuple[pd.Series, pd.DataFrame]:
        values = np.concatenate([np.ravel(estimate.coef), estimate.ancillary])[self._order]
        covariance = np.asarray(estimate.joint_covariance)[self._order][:, self._order]
        return pd.Series(values, self._index), pd.DataFrame(covariance, self._index, self._index)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, indexed by (cause, term), with `estimate`, `se`, `lower`, `upper`, `z` and `p`.

        Proportional hazards models add `ratio`, `ratio_lower` and `ratio_upper`. What all causes share has the cause
        "(all)", and terms that are not covariates are in brackets. Empty for a model without coefficients.
        """
        return wald.coefficient_table(self._estimates, self._covariance, level, self._analysis.kind.proportional)

    @property
    def covariance(self) -> pd.DataFrame:
        """The joint covariance of the coefficients, with (cause, term) on both axes."""
        return self._covariance.copy()

    @cached_property
    def influence(self) -> pd.DataFrame:
        """The derivative of each coefficient (columns) in the case weight of each row that was used."""
        index = self._analysis.data.index
        if not self._order:
            return pd.DataFrame(index=index, columns=self._index, dtype=float)
        return pd.DataFrame(self._analysis.call(estimates.influence)[: len(index), self._order], index, self._index)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """Counts of rows and failures, the method, the largest weight, convergence, and every warning."""
        return deepcopy(self._diagnostics)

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
    ) -> pd.DataFrame:
        """Curves, with a line for each profile (`row`), `cause` and `time`.

        Args:
            kind: "incidence", "survival", "cumulative_hazard", "net_survival" or "hazard".
            newdata: a dict or table of profiles, or a `CovariatePath`; by default the mean of each term, in each
                stratum. For a fit with `by`, group labels, which `row` then holds; by default all.
            times: by default the failure times, thinned to at most 1,000 where each costs a pass over the data.
            level: of the intervals, `lower` and `upper`, and of the band.
            band: add `band_lower` and `band_upper`, which hold for a cause at all times in `band_range` at once.
            band_range: by default from the 10th to the 90th percentile of the failure times.
            monotone: True for the running maximum, "isotonic" to pool adjacent violators, False for the raw curve.
            bandwidth: for "hazard", the half-width of the smoothing window.
            seed: for the band's random draws.
        """
        request = self._request(
            kind, level=level, band=band, band_range=band_range, monotone=monotone, bandwidth=bandwidth, seed=seed
        )
        return predictions.predict(self._analysis, request, newdata, times)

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
    ) -> pd.DataFrame:
        """The curve for the profile or group `a` less that for `b`, in the form and with the keywords of `predict`."""
        request = self._request(
            kind, level=level, band=band, band_range=band_range, monotone=monotone, bandwidth=bandwidth, seed=seed
        )
        return predictions.contrast(self._analysis, request, a, b, times)

    def _request(self, kind: str, **options: Any) -> Request:
        return self._analysis.request(kind, **options)

    def test(self, terms: Any, *, causes: Any = None, equal: bool = False) -> pd.Series:
        """A Wald test, as `statistic`, `df` and `p`, that the terms have no effect on the causes (by default, all).

        A variable's name stands for all its columns. With `equal`, the test is that the effect is the same on each.
        """
        return comparisons.compare_terms(self._analysis, self._estimates, self._covariance, terms, causes, equal)

    def test_groups(self, *, until: float | None = None) -> pd.DataFrame:
        """For each cause, a Wald test that its incidence, integrated from 0 to `until`, is the same in all groups.

        That integral is the time lost to the cause. `until` defaults to the end of the shortest group's follow-up.
        """
        return comparisons.compare_groups(self._analysis, until)

    def residuals(self, kind: str) -> pd.DataFrame:
        """The "martingale" or "cox_snell" residuals, with a line for each row used and a column for each cause.

        A Cox–Snell residual is the cause's fitted cumulative hazard over the row's follow-up. Summed over causes (and
        a subject's rows), they should look like censored draws from a unit exponential. A martingale residual is the
        row's share of the cause less that hazard; with "cc" and "ipw" it includes the row's attribution weight.
        """
        name, data = str(kind).lower().replace("-", "_"), self._analysis.data
        if name not in ("martingale", "cox_snell"):
            raise DataError(f"kind must be 'martingale' or 'cox_snell', not {kind!r}.")
        values = self._analysis.call(estimates.residuals)[name][: len(data.index), : len(data.causes)]
        return pd.DataFrame(values, data.index, pd.Index(data.causes, name="cause"))

    def sensitivity(
        self,
        cause: Any,
        deltas: Any,
        *,
        level: float = 0.95,
        kind: str | None = None,
        newdata: Any = None,
        times: Any = None,
    ) -> pd.DataFrame:
        """Refit a "dr" model supposing that, among unknown causes, the odds of `cause` are e^Δ times what MAR says.

        Gives the lines of `summary` for each `delta`, with each coefficient's `tipping_point`: the Δ nearest to 0 at
        which its interval includes 0. That is 0 if it already does, and NaN if it never does within `deltas`.

        With `kind`, or for a model without coefficients, gives the lines of `predict` for each `delta` instead.
        """
        if kind is not None or not self._order:
            request = self._request(kind or "incidence", level=level)
            times = predictions.round_times(self._analysis.data) if times is None else times
            return sensitivity.refits(
                self._analysis, cause, deltas, lambda tilted: predictions.predict(tilted, request, newdata, times)
            )[0]
        if newdata is not None or times is not None:
            raise DataError("newdata and times are for the sensitivity of a curve. Name its kind too.")

        def coefficients(tilted: Analysis) -> pd.DataFrame:
            labelled = self._labelled(tilted.estimate())
            return wald.coefficient_table(*labelled, level, tilted.kind.proportional).reset_index()

        frame, at = sensitivity.refits(self._analysis, cause, deltas, coefficients)
        points = sensitivity.tipping_points(frame["delta"].to_numpy(), at)
        return frame.assign(tipping_point=np.tile(points, len(frame) // len(points)))

    def plot(self, kind: str | None = None, *, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw on `ax`, or on a new figure, and return the axes. By default, each cause's incidence.

        Kinds, and their options:
            Any kind of `predict`: its keywords, with `newdata` and `times`; `causes`, `intervals` and `at_risk`.
            "stacked": one profile's incidences, which add up to 1 − survival. `newdata`, `times` and `at_risk`.
            "forest": the effects. `others` (a dict from names to fits), `terms`, `causes` and `level`.
            "sensitivity": `cause`, `deltas`, `causes` and `level`; `terms`, or `newdata` and `time` for incidence.
            "missing", "weights" and "cox_snell": none.

        Example:
            >>> import crjax
            >>> from matplotlib.figure import Figure
            >>> fit = crjax.nonparametric({"t": [1, 2, 3, 4], "c": [1, 2, 0, 1]}, crjax.Outcome("t", "c"))
            >>> fit.plot(intervals=False, ax=Figure().subplots()).get_ylabel()
            'Cumulative incidence'
        """
        from crjax.results import plots  # matplotlib is slow to import

        return plots.draw(self, kind, plots.style.canvas_for(ax), **options)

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
        from crjax.results.report import page

        if not isinstance(path, str | PathLike):
            raise DataError(f"path must name a file, such as 'report.html', not {path!r}.")
        write_text(path, page(self, self._headline()))

    def _headline(self) -> dict[str, pd.DataFrame]:
        """The main table of results, under the sentence that introduces it."""
        if self._order:
            return {text.effects_heading(self._analysis, 0.95): self.summary()}
        data = self._analysis.data
        kind = predictions.default_kind(data)
        return {text.curves_heading(data, kind, 0.95): self.predict(kind, times=predictions.round_times(data))}

    def _repr_html_(self) -> str:
        from crjax.results import pages

        return pages.render("fit.html", **pages.fit_values(self._analysis, self._diagnostics, self._headline()))

    def __repr__(self) -> str:
        return text.fit_text(self._analysis, self._diagnostics, self._headline())
