"""A finished study, as tidy tables."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from crjax.core.curves.intervals import check_level
from crjax.core.errors import DataError
from crjax.core.status import Status
from crjax.files.cells import as_list, choices, text_of
from crjax.simulate.checks import option
from crjax.simulate.designs.design import as_numbers
from crjax.simulate.measures import ALTERNATIVES, USUAL_LEVEL, Cells, Measure, finite, ratio
from crjax.simulate.runner.records import Records, Target

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIELDS = ("estimate", "se", "lower", "upper", "band_lower", "band_upper")


class Displayed:
    """How a study or a grid is printed, shown in Jupyter and plotted."""

    summary: Callable[..., pd.DataFrame]
    failures: Callable[..., pd.DataFrame]
    _title: Callable[..., str]
    _own_levels: Callable[..., set[float]]

    def plot(
        self, *, level: float | None = None, ax: Any = None, labels: Any = None, legend: Any = None
    ) -> "tuple[Axes, Axes]":
        """Draw the bias and the coverage of `summary`, each ± 1.96 Monte Carlo errors, and return their two axes.

        All the intervals, and the line, are at `level`: by default that of the estimators' own limits, or else 0.95.
        `ax` is a pair of axes to draw on, in place of a new figure. `labels` and `legend` are as for `Fit.plot`.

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

        legends.check_place(legend)
        level, notes = self._one_level(level)
        axes = studies.performance(studies.relabelled(self.summary(level=level), labels), level, ax, notes)
        legends.draw(axes if legend in ("below", "above") else axes[1], legend)
        return axes

    def _one_level(self, level: float | None) -> tuple[float, list[str]]:
        """The level for a figure, and a note if some estimators' own limits have another."""
        own = self._own_levels()
        if level is None:
            level = min(own) if len(own) == 1 else USUAL_LEVEL
        return level, ["Wald intervals stand in for limits that were found at another level"] * bool(own - {level})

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

    A replicate has failed if its status is not 0. It has also failed for any single number whose estimate or error is
    not finite, such as a curve past its last observed time. Measures leave failures out, and `failed` counts them.

    Example:
        >>> import crjax
        >>> design = crjax.simulate.designs.masked_model_1(n=20)
        >>> mean = {"mean": lambda sample: {"coef": sample.covariates.mean(axis=0)}}
        >>> study = crjax.simulate.study(design, mean, replicates=50, truth={"mean": [5]})
        >>> study.replicates, study.summary().index.tolist()
        (50, [('mean', '(all)', 'z')])
    """

    def __init__(self, records: Records, targets: Mapping[str, Target], indices: np.ndarray, seed: int) -> None:
        self._records, self._targets, self._indices, self._seed = records, dict(targets), indices, seed

    @property
    def replicates(self) -> int:
        """How many replicates there are, failed ones included."""
        return len(self._indices)

    def _cells(self, name: str) -> Cells:
        return Cells(self._records[name], self._targets[name])

    def summary(self, *, level: float | None = None, null: Any = 0, alternative: str = "two-sided") -> pd.DataFrame:
        """By estimator, cause and term: bias, sd, mean_se, coverage, mse and rejection, each with `_mcse`; and failed.

        Coverage and rejection use an estimator's own limits if it gives any, as curves do, and otherwise 95% Wald
        intervals. With `level`, Wald intervals also stand in for own limits of another level.

        Rejection is of the value `null`: a number, or a dict of arrays by estimator, like a study's `truth`. The test
        has the size 1 − `level`, whether its `alternative` is "two-sided", "less" or "greater".
        """
        if level is not None:
            check_level(level)
        option("alternative", alternative, dict.fromkeys(ALTERNATIVES))
        nulls = self._nulls(null)
        parts = {}
        for name, target in self._targets.items():
            cells = self._cells(name)
            columns = _columns(cells.summary(level, nulls[name], alternative)) | {"failed": cells.failed.sum(axis=0)}
            parts[name] = _frame(columns, cause=target.causes, term=target.terms)
        return stack(parts, "estimator")

    def _nulls(self, null: Any) -> dict[str, np.ndarray]:
        """For each estimator. One that a dict leaves out is tested against 0."""
        given = null if isinstance(null, Mapping) else dict.fromkeys(self._targets, null)
        nulls = dict.fromkeys(self._targets, np.zeros(()))
        for name, values in given.items():
            shape, nulls[name] = option("A name in null", name, self._targets).truth.shape, as_numbers("null", values)
            if nulls[name].shape not in ((), shape):
                raise DataError(f"null has shape {nulls[name].shape}, but {name!r} needs one number or shape {shape}.")
        return nulls

    def curve_summary(self) -> pd.DataFrame:
        """By estimator and cause, for curves: mise and band_coverage, each with `_mcse`; and failed.

        MISE is the trapezoid rule over the study's `times`, and leaves out the replicates, counted in `failed`, that
        failed at any of them. A band covers if it holds the truth at all those times at which it is given.
        """
        parts = {}
        for name, target in self._targets.items():
            if target.axes != "coefficients":
                cells = self._cells(name)
                columns = _columns(cells.curve_summary()) | {"failed": cells.failed.any(axis=2).sum(axis=0)}
                parts[name] = _frame(columns, cause=target.causes)
        if not parts:
            raise DataError("No estimator in this study returns curves. Use summary().")
        return stack(parts, "estimator")

    def efficiency(self, reference: str) -> pd.DataFrame:
        """By estimator, cause and term: efficiency, with `_mcse`; and failed.

        Efficiency is the MSE of the estimator named `reference` over this one's, on the replicates where neither
        failed, so above 1 is better. Estimators with other causes or terms than the reference's are left out.
        """
        wanted, standard = option("reference", reference, self._targets), self._cells(reference)
        parts = {}
        for name, target in self._targets.items():
            if (target.causes, target.terms, target.axes) == (wanted.causes, wanted.terms, wanted.axes):
                cells = self._cells(name)
                columns = _columns({"efficiency": ratio(standard.error**2, cells.error**2)})
                columns["failed"] = (cells.failed | standard.failed).sum(axis=0)
                parts[name] = _frame(columns, cause=target.causes, term=target.terms)
        return stack(parts, "estimator")

    def failures(self) -> pd.DataFrame:
        """By estimator and reason, the name of a `crjax.Status`: how many replicates failed, wholly or in part."""
        counts: Counter[tuple[str, str]] = Counter()
        for name in self._targets:
            record = self._records[name]
            whole = finite(record).reshape(self.replicates, -1).all(axis=1)
            status = np.where((record["status"] == 0) & ~whole, Status.NOT_FINITE, record["status"])
            counts.update((name, _reason(code)) for code in np.sort(status[status != 0]).tolist())
        index = pd.MultiIndex.from_tuples(list(counts), names=["estimator", "reason"])
        return pd.DataFrame({"failed": list(counts.values())}, index=index, dtype=int)

    def estimates(self) -> pd.DataFrame:
        """By estimator, replicate, cause and term: the raw estimate, its se and limits if any, truth and status."""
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
    return next((status.name for status in Status if status == code), f"status {code}")


def _columns(measures: Mapping[str, Measure]) -> dict[str, np.ndarray]:
    return {
        name + suffix: part for name, both in measures.items() for suffix, part in zip(("", "_mcse"), both, strict=True)
    }


def _frame(columns: Mapping[str, np.ndarray], **axes: Any) -> pd.DataFrame:
    shape = tuple(map(len, axes.values()))
    codes: Any = list(np.indices(shape).reshape(len(shape), -1))
    index = pd.MultiIndex(levels=list(axes.values()), codes=codes, names=list(axes))
    return pd.DataFrame({name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()}, index=index)


def only(frame: pd.DataFrame, level: str, wanted: Any) -> pd.DataFrame:
    """The lines of a table that have the `wanted` labels in one level of its index; all of them for None."""
    if wanted is None:
        return frame
    labels = list(map(text_of, frame.index.get_level_values(level))) if level in frame.index.names else []
    for label in as_list(wanted) or [None]:
        if text_of(label) not in labels:
            raise DataError(f"There is no {level} {label!r}. {choices(label, dict.fromkeys(labels), level + 's')}")
    return frame[pd.Index(labels).isin(list(map(text_of, as_list(wanted))))]


def stack(parts: Mapping[Any, pd.DataFrame], names: str | Sequence[str]) -> pd.DataFrame:
    """Tables one below another, under new index levels."""
    outer = [names] if isinstance(names, str) else list(names)
    keys = np.repeat(np.arange(len(parts)), [len(part) for part in parts.values()])
    labels = [(key,) if isinstance(names, str) else key for key in parts]
    arrays = [
        pd.Series([label[place] for label in labels], dtype=object).to_numpy()[keys] for place in range(len(outer))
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
