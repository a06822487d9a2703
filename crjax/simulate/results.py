"""A finished study, as tidy tables."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from crjax.core.curves.intervals import check_level
from crjax.core.documentation import described
from crjax.core.documentation.arguments import RESULT_ARGUMENTS
from crjax.core.errors import DataError
from crjax.core.status import Status
from crjax.files.cells import as_list, choices, text_of
from crjax.simulate.checks import option
from crjax.simulate.designs.design import as_numbers
from crjax.simulate.measures import ALTERNATIVES, USUAL_LEVEL, EstimatorResults, Measure, finite, ratio
from crjax.simulate.runner.records import Records, Target

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIELDS = ("estimate", "se", "lower", "upper", "band_lower", "band_upper")


class Displayed:
    """How a study or a grid is printed, shown in Jupyter and plotted."""

    summary: Callable[..., pd.DataFrame]
    failures: Callable[..., pd.DataFrame]
    _title: Callable[..., str]
    _own_levels: Callable[..., set[float]]  # the levels that the estimators state for their own limits

    @described(RESULT_ARGUMENTS)
    def plot(
        self, *, level: float | None = None, ax: Any = None, labels: Any = None, legend: Any = None
    ) -> "tuple[Axes, Axes]":
        """Draw each estimator's bias and coverage, each ± 1.96 Monte Carlo errors.

        Args:
            level: the level of the intervals whose coverage is drawn, and of the line beside them. By default it is
                that of the estimators' own limits if they have one level, and otherwise 0.95.
            ax: a pair of matplotlib axes to draw on, in place of a new figure.
            labels: a dict from names to their replacements, for estimators, causes, terms and a grid's factors.

        Returns:
            The pair of axes, for the bias and for the coverage.

        Example:
            >>> import crjax
            >>> from matplotlib.figure import Figure
            >>> design = crjax.simulate.designs.masked_model_1(n=20)
            >>> mean = {"mean": lambda sample: {"coef": sample.covariates.mean(axis=0)}}
            >>> study = crjax.simulate.study(design, mean, replicates=50, truth={"mean": [5]})
            >>> [ax.get_xlabel().split()[0] for ax in study.plot(ax=Figure().subplots(1, 2))]
            ['Bias', 'Coverage']
        """
        from crjax.display.plots import legends, studies  # matplotlib is slow to import

        legends.check_location(legend)
        level, notes = self._level_and_notes(level)
        axes = studies.performance(studies.relabelled(self.summary(level=level), labels), level, ax, notes)
        legends.draw(axes if legend in ("below", "above") else axes[1], legend)
        return axes

    def _level_and_notes(self, level: float | None) -> tuple[float, list[str]]:
        """The level for a figure, and its notes: of estimators' own limits at another level, and of failed fits."""
        own_levels = self._own_levels()
        if level is None:
            level = min(own_levels) if len(own_levels) == 1 else USUAL_LEVEL
        notes = ["Wald intervals stand in for limits that were found at another level"] if own_levels - {level} else []
        if len(failures := self.failures()):
            counts = failures["failed"].groupby("estimator", sort=False).sum()
            notes.append("Failed fits are left out: " + ", ".join(f"{n:,} of {name}" for name, n in counts.items()))
        return level, notes

    def _brief(self) -> pd.DataFrame:
        return self.summary()[["bias", "bias_mcse", "sd", "mean_se", "coverage", "coverage_mcse", "failed"]]

    def _repr_html_(self) -> str:
        from crjax.display.pages import render

        return render("study.html", title=self._title(), summary=self._brief(), failures=self.failures())

    def __repr__(self) -> str:
        failures = self.failures()
        reasons = failures.to_string() if len(failures) else "No replicate failed."
        table = self._brief().to_string(float_format="{:.4f}".format, max_rows=100)
        return "\n\n".join([self._title(), table, reasons])


class Study(Displayed):
    """The results of `study` or `load`. What all causes share has the cause "(all)".

    A replicate has failed if its status is not 0. It has also failed for any single number whose estimate or standard
    error is not finite, such as a curve past its last observed time. Measures leave failures out, and `failed` counts
    them.

    Example:
        >>> import crjax
        >>> design = crjax.simulate.designs.masked_model_1(n=20)
        >>> mean = {"mean": lambda sample: {"coef": sample.covariates.mean(axis=0)}}
        >>> study = crjax.simulate.study(design, mean, replicates=50, truth={"mean": [5]})
        >>> study.replicates, study.summary().index.tolist()
        (50, [('mean', '(all)', 'z')])
    """

    def __init__(self, records: Records, targets: Mapping[str, Target], indices: np.ndarray, seed: int) -> None:
        self._records = records
        self._targets = dict(targets)
        self._indices = indices
        self._seed = seed

    @property
    def replicates(self) -> int:
        """How many replicates there are, failed ones included."""
        return len(self._indices)

    def _results_of(self, name: str) -> EstimatorResults:
        return EstimatorResults(self._records[name], self._targets[name])

    def summary(self, *, level: float | None = None, null: Any = 0, alternative: str = "two-sided") -> pd.DataFrame:
        """Each estimator's bias, standard deviation, coverage and other measures, with their Monte Carlo errors.

        Args:
            level: the level of the intervals for coverage, and 1 minus the size of the test for rejection. By default
                they use an estimator's own limits if it gives any, as curves do, and otherwise 95% Wald intervals. With
                `level`, Wald intervals also stand in for an estimator's limits of another level.
            null: the value that is tested for rejection: a number, or a dict from estimators' names to arrays that are
                shaped like their estimates. An estimator that the dict leaves out is tested against 0.
            alternative: the test's alternative hypothesis: "two-sided", "less" or "greater". The size of the test is
                the same for all three.

        Returns:
            A DataFrame by estimator, cause and term, with `bias`, `sd`, `mean_se`, `coverage`, `mse` and `rejection`,
            each with its Monte Carlo error in `<name>_mcse`; and the number of replicates that `failed`.
        """
        if level is not None:
            check_level(level)
        option("alternative", alternative, dict.fromkeys(ALTERNATIVES))
        nulls = self._nulls(null)
        parts = {}
        for name, target in self._targets.items():
            results = self._results_of(name)
            columns = _columns(results.summary(level, nulls[name], alternative)) | {
                "failed": results.failed.sum(axis=0)
            }
            parts[name] = _frame(columns, cause=target.causes, term=target.terms)
        return stack(parts, "estimator")

    def _nulls(self, null: Any) -> dict[str, np.ndarray]:
        """Each estimator's null value. An estimator that a dict leaves out is tested against 0."""
        given = null if isinstance(null, Mapping) else dict.fromkeys(self._targets, null)
        nulls = dict.fromkeys(self._targets, np.zeros(()))
        for name, values in given.items():
            shape = option("A name in null", name, self._targets).truth.shape
            nulls[name] = as_numbers("null", values)
            if nulls[name].shape not in ((), shape):
                raise DataError(f"null has shape {nulls[name].shape}, but {name!r} needs one number or shape {shape}.")
        return nulls

    def curve_summary(self) -> pd.DataFrame:
        """The mean integrated squared error (MISE) of each curve, and the coverage of its band.

        MISE is the trapezoid rule over the study's `times`, and leaves out the replicates that failed at any of them. A
        band covers if it holds the truth at all those times at which it is given.

        Returns:
            A DataFrame by estimator and cause, with `mise` and `band_coverage`, each with its Monte Carlo error in
            `<name>_mcse`; and the number of replicates that `failed` at any time.
        """
        parts = {}
        for name, target in self._targets.items():
            if target.axes != "coefficients":
                results = self._results_of(name)
                columns = _columns(results.curve_summary()) | {"failed": results.failed.any(axis=2).sum(axis=0)}
                parts[name] = _frame(columns, cause=target.causes)
        if not parts:
            raise DataError("No estimator in this study returns curves. Use summary().")
        return stack(parts, "estimator")

    def efficiency(self, reference: str) -> pd.DataFrame:
        """A reference estimator's mean squared error over each estimator's, so that above 1 is better.

        Both are taken on the replicates where neither failed. Estimators with other causes or terms than the
        reference's are left out.

        Args:
            reference: the name of the estimator that the others are compared with.

        Returns:
            A DataFrame by estimator, cause and term, with `efficiency`, its Monte Carlo error `efficiency_mcse`, and
            the number of replicates in which either estimator `failed`.
        """
        reference_target = option("reference", reference, self._targets)
        reference_results = self._results_of(reference)
        layout = reference_target.causes, reference_target.terms, reference_target.axes
        parts = {}
        for name, target in self._targets.items():
            if (target.causes, target.terms, target.axes) == layout:
                results = self._results_of(name)
                columns = _columns({"efficiency": ratio(reference_results.error**2, results.error**2)})
                columns["failed"] = (results.failed | reference_results.failed).sum(axis=0)
                parts[name] = _frame(columns, cause=target.causes, term=target.terms)
        return stack(parts, "estimator")

    def failures(self) -> pd.DataFrame:
        """How many replicates failed, wholly or in part, and why.

        Returns:
            A DataFrame by estimator and reason, with the column `failed`. A reason is the name of a `crjax.Status`.
        """
        counts: Counter[tuple[str, str]] = Counter()
        for name in self._targets:
            record = self._records[name]
            all_finite = finite(record).reshape(self.replicates, -1).all(axis=1)
            status = np.where((record["status"] == 0) & ~all_finite, Status.NOT_FINITE, record["status"])
            counts.update((name, _reason(code)) for code in np.sort(status[status != 0]).tolist())
        index = pd.MultiIndex.from_tuples(list(counts), names=["estimator", "reason"])
        return pd.DataFrame({"failed": list(counts.values())}, index=index, dtype=int)

    def estimates(self) -> pd.DataFrame:
        """Every replicate's own estimates, failed ones included.

        Returns:
            A DataFrame by estimator, replicate, cause and term, with `estimate`, any `se` and limits, `truth` and
            `status`.
        """
        parts = {}
        for name, target in self._targets.items():
            record = self._records[name]
            columns = {field: target.by_cause(record[field]) for field in _FIELDS if field in record}
            columns |= {"truth": target.by_cause(target.truth[None]), "status": record["status"][:, None, None]}
            parts[name] = _frame(columns, replicate=self._indices, cause=target.causes, term=target.terms)
        return stack(parts, "estimator")

    def _own_levels(self) -> set[float]:
        return {target.level for target in self._targets.values() if target.level is not None}

    def _title(self) -> str:
        return f"{self.replicates:,} replicates, seed {self._seed}"


def _reason(code: int) -> str:
    """The name of a status. An estimator of the user's own may give a code that has none."""
    return next((status.name for status in Status if status == code), f"status {code}")


def _columns(measures: Mapping[str, Measure]) -> dict[str, np.ndarray]:
    """Two columns for each measure: its value, and its Monte Carlo error."""
    return {
        name + suffix: part
        for name, measure in measures.items()
        for suffix, part in zip(("", "_mcse"), measure, strict=True)
    }


def _frame(columns: Mapping[str, np.ndarray], **axes: Any) -> pd.DataFrame:
    """Arrays as columns, with an index level for each of their axes. `axes` gives each level's labels."""
    shape = tuple(map(len, axes.values()))
    codes: Any = list(np.indices(shape).reshape(len(shape), -1))
    index = pd.MultiIndex(levels=list(axes.values()), codes=codes, names=list(axes))
    return pd.DataFrame({name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()}, index=index)


def only(frame: pd.DataFrame, level: str, wanted: Any) -> pd.DataFrame:
    """The lines of a table that have the `wanted` labels in one level of its index. None keeps every line."""
    if wanted is None:
        return frame
    labels = list(map(text_of, frame.index.get_level_values(level))) if level in frame.index.names else []
    for label in as_list(wanted) or [None]:
        if text_of(label) not in labels:
            raise DataError(f"There is no {level} {label!r}. {choices(label, dict.fromkeys(labels), level + 's')}")
    return frame[pd.Index(labels).isin(list(map(text_of, as_list(wanted))))]


def stack(parts: Mapping[Any, pd.DataFrame], names: str | Sequence[str]) -> pd.DataFrame:
    """Tables one below another, under new index levels with these `names`, whose labels are the keys of `parts`."""
    outer = [names] if isinstance(names, str) else list(names)
    part_of_line = np.repeat(np.arange(len(parts)), [len(part) for part in parts.values()])
    labels = [(key,) if isinstance(names, str) else key for key in parts]
    arrays = [
        pd.Series([label[depth] for label in labels], dtype=object).to_numpy()[part_of_line]
        for depth in range(len(outer))
    ]
    inner = [str(name) for name in next(iter(parts.values())).index.names]
    for name in inner:
        arrays.append(np.concatenate([part.index.get_level_values(name).to_numpy(object) for part in parts.values()]))
    # Levels in order of appearance keep the codes sorted, so that `.loc` on part of a key raises no warning.
    codes, levels = zip(*(pd.factorize(array, use_na_sentinel=False) for array in arrays), strict=True)
    index = pd.MultiIndex(
        levels=[pd.Index(list(level), tupleize_cols=False) for level in levels], codes=codes, names=outer + inner
    )
    return pd.concat(parts.values(), ignore_index=True).set_axis(index)
