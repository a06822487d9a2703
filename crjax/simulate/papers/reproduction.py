"""Running a table's studies, and setting crjax's figures beside the paper's."""

import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crjax.simulate.designs.design import Design
from crjax.simulate.measures import EstimatorResults, Measure
from crjax.simulate.runner.estimators import Estimators
from crjax.simulate.studies import study

SEED = 0


class Cell(NamedTuple):
    """One figure of a table."""

    row: tuple[Any, ...]
    measure: str
    ours: float
    mcse: float
    printed: str  # as printed, so that its rounding is known; "" if the paper has no such figure


@dataclass
class Runner:
    """Runs a table's studies, and keeps count of their failed replicates."""

    replicates: int
    progress: bool
    failures: list[str] = field(default_factory=list)

    def __call__(
        self, label: str, design: Design, estimators: Estimators, **options: Any
    ) -> dict[str, EstimatorResults]:
        """Run one study, and give each estimator's results by its name."""
        progress = self.progress and label
        result = study(design, estimators, replicates=self.replicates, seed=SEED, progress=progress, **options)
        for name, reason, count in result.failures().reset_index().to_numpy():
            self.failures.append(f"{label}, {name}: {count} {reason}")
        return {name: result._results_of(name) for name in estimators}


class Table(NamedTuple):
    """How to reproduce one table."""

    title: str
    replicates: int  # as many as the paper ran, or the default if no paper prints the table
    rows: Sequence[str]  # the names of the labels in a `Cell.row`
    cells: Callable[[Runner], Iterator[Cell]]
    note: str
    # A function from `Reproduction.table` to text, if the usual layout does not suit.
    layout: Callable[[pd.DataFrame], str] | None = None


def figures(text: str, n_labels: int) -> dict[tuple[str, ...], list[str]]:
    """The figures on each line of a printed table, by the first `n_labels` words of that line."""
    return {tuple(words[:n_labels]): words[n_labels:] for words in map(str.split, text.strip().splitlines())}


def cells(
    row: tuple[Any, ...], measures: Mapping[str, Measure], at: Any, printed: Sequence[str] | None = None
) -> Iterator[Cell]:
    """The cells of one row: the element `at` of each measure, beside the printed figures."""
    for (name, (value, mcse)), figure in zip(measures.items(), printed or [""] * len(measures), strict=True):
        yield Cell(row, name, float(value[at]), float(mcse[at]), figure)


def _decimals(figure: str) -> int:
    return len(figure.partition(".")[2])


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction:
    """What `reproduce` returns. Print it to see the table.

    Attributes:
        name: its name in `TABLES`.
        replicates: how many were run for each scenario.
        table: one row for each figure, with the columns `ours`, `mcse`, `paper` and `z`. `z` is our figure less
            the paper's, over a standard error that combines our Monte Carlo error, the same scaled to the paper's
            replicates, and the paper's rounding.

    Example:
        >>> import crjax
        >>> crjax.simulate.papers.reproduce("bordes-2010-1", replicates=20).table.columns.tolist()
        ['ours', 'mcse', 'paper', 'z']
    """

    name: str
    replicates: int
    table: pd.DataFrame
    _text: str

    def __repr__(self) -> str:
        return self._text


def compare(name: str, table: Table, run: Runner) -> Reproduction:
    """Run a table's studies, and set the results beside the printed ones."""
    table_cells = list(table.cells(run))
    index = pd.MultiIndex.from_tuples(
        [(*cell.row, cell.measure) for cell in table_cells], names=[*table.rows, "measure"]
    )
    frame = pd.DataFrame(
        [(cell.ours, cell.mcse, float(cell.printed or "nan")) for cell in table_cells], index, ["ours", "mcse", "paper"]
    )
    # A rounding error is uniform over one unit of the last digit, so its variance is that unit squared over 12.
    rounding_variance = np.array([10.0 ** -_decimals(cell.printed) for cell in table_cells]) ** 2 / 12
    standard_error = np.sqrt(frame["mcse"] ** 2 * (1 + run.replicates / table.replicates) + rounding_variance)
    frame["z"] = (frame["ours"] - frame["paper"]) / standard_error

    paragraphs = [table.note]
    if compared := int(frame["z"].count()):
        within = [int((frame["z"].abs() <= limit).sum()) for limit in (2, 3)]
        paragraphs.append(
            "z is ours less the paper's, over the combined Monte Carlo error. "
            f"Of {compared} figures, {within[0]} have |z| <= 2 and {within[1]} have |z| <= 3."
        )
    failures = "\n  ".join(["Failed replicates, left out:", *run.failures]) if run.failures else "No replicate failed."
    title = f"{table.title} ({run.replicates:,} replicates)"
    body = table.layout(frame) if table.layout else _layout(table_cells, frame["z"].tolist(), table.rows)
    text = "\n\n".join([title, body, *(textwrap.fill(paragraph, 110) for paragraph in paragraphs), failures])
    return Reproduction(name, run.replicates, frame, text)


def _layout(table_cells: Sequence[Cell], z_scores: Sequence[float], row_names: Sequence[str]) -> str:
    """The table as text.

    Each measure has a column of ours, and then the paper's and z, or else our Monte Carlo error.
    """
    digits = {cell.measure: _decimals(cell.printed) for cell in table_cells if cell.printed}
    lines: dict[tuple[Any, ...], dict[tuple[str, str], str]] = {}
    for cell, z in zip(table_cells, z_scores, strict=True):
        line = lines.setdefault(cell.row, {(name, ""): str(key) for name, key in zip(row_names, cell.row, strict=True)})
        decimals = digits.get(cell.measure, 1 if cell.measure.endswith("%") else 3)
        line[cell.measure, ""] = f"{cell.ours:z.{decimals}f}"
        if cell.printed:
            line |= {(cell.measure, "paper"): f"{float(cell.printed):.{decimals}f}", (cell.measure, "z"): f"{z:+z.1f}"}
        elif cell.measure not in digits and cell.mcse > 0:
            line[cell.measure, "mcse"] = f"{cell.mcse:.{decimals}f}"
    columns = list(dict.fromkeys(column for line in lines.values() for column in line))
    header = [part or name for name, part in columns]
    body = [[line.get(column, "") for column in columns] for line in lines.values()]
    widths = [
        max(map(len, column)) + (1 if part else 3)
        for column, (_, part) in zip(zip(header, *body, strict=True), columns, strict=True)
    ]
    return textwrap.dedent("\n".join("".join(map(str.rjust, line, widths)).rstrip() for line in [header, *body]))
