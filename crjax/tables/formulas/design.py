"""From a formula's columns to a design matrix, and the same encoding again for new data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from crjax.core.errors import DataError
from crjax.files.cells import listing
from crjax.tables.columns import Column, read_numbers
from crjax.tables.formulas.parsing import PLACEHOLDER, Formula
from crjax.tables.formulas.terms import TermFactor, parts_of_columns
from crjax.tables.labels import Categories, Labels, check_categories, match_labels
from crjax.tables.limits import check_design
from crjax.tables.table import Table

if TYPE_CHECKING:
    from crjax.tables.formulas.matrix import FormulaMatrix

PERIOD = "period"  # the variable that a formula gains when follow-up is cut

BLOCK = 4096  # rows handled at a time, so that they stay in the cache


@dataclass(eq=False)
class Design:
    """The encoding of a formula, as learned from the rows that are fitted. It has no intercept.

    Attributes:
        formula: the parsed formula.
        as_codes: whether a categorical variable is one column of integer codes, in place of contrasts.
        categories: the categories of each variable, or None if it is a number.
        terms: the name of each column of the design matrix.
        levels: for each column, its number of categories if it holds codes, and otherwise 0.
        parts: by a column's name, the factors that it is made of.
        by_term, by_variable: the positions of the columns that each term of the formula, and each variable, gives.
        absorbed: the columns that the baselines absorb, with the positions that they had before they were left out.
        evaluator: what evaluates the formula, unless that is only a sum of columns.
        fitted: the variables on the fitted rows.
        period: the position among the variables of the period of follow-up, if the formula has it.
        n_periods: the number of periods into which follow-up is cut.
    """

    formula: Formula
    as_codes: bool
    categories: list[Categories | None]
    terms: list[str] = field(default_factory=list)
    levels: list[int] = field(default_factory=list)
    parts: dict[str, tuple[TermFactor, ...]] = field(default_factory=dict)
    by_term: dict[str, list[int]] = field(default_factory=dict)
    by_variable: dict[str, list[int]] = field(default_factory=dict)
    absorbed: dict[str, int] = field(default_factory=dict)
    evaluator: "FormulaMatrix | None" = None
    fitted: list[Column] = field(default_factory=list)
    period: int | None = None
    n_periods: int = 1

    @property
    def names(self) -> list[Any]:
        """The columns that new data must have."""
        return [name for index, (name, _) in enumerate(self.formula.variables) if index != self.period]

    def read(self, table: Table, index: int) -> Column:
        """The variable at this position in the formula, read from new data."""
        name = self.formula.variables[index].name
        known = self.categories[index]
        if known is not None:
            return match_labels(table, name, known)
        numbers = read_numbers(table, name)
        table.refuse(np.isnan(numbers), f"Column {name!r} is blank", "Give it a value.")
        return numbers

    def in_each_period(self, variable: Callable[[int], Column], table: Table) -> np.ndarray:
        """Each row's terms in every period, (rows, periods, k). `variable` gives a variable from its position."""
        columns: Any = [None if index == self.period else variable(index) for index in range(len(self.categories))]
        if self.period is None:
            matrix = self.matrix(columns, table)[:, None]
            return matrix if self.n_periods == 1 else np.repeat(matrix, self.n_periods, axis=1)
        by_period = (self.in_periods(columns, np.full(len(table), period), table) for period in range(self.n_periods))
        return np.stack(list(by_period), axis=1)

    def in_periods(self, columns: Sequence[Column], periods: np.ndarray, table: Table) -> np.ndarray:
        """The design matrix, with each row's terms taken in the period that `periods` gives it."""
        return self.matrix(self._with_periods(columns, periods), table)

    def at_candidates(self, columns: Sequence[Column], periods: np.ndarray) -> np.ndarray:
        """Like `in_periods`, for values that the sampler only tries. An undefined term is NaN or infinite."""
        columns = self._with_periods(columns, periods)
        if self.evaluator is None:
            return self._without_absorbed(self._plain(columns, len(periods)))
        return self._without_absorbed(self.evaluator.unchecked(columns, len(periods))[:, 1:])

    def _with_periods(self, columns: Sequence[Column], periods: np.ndarray) -> list[Column]:
        columns = list(columns)
        if self.period is not None and (known := self.categories[self.period]) is not None:
            columns[self.period] = Labels(periods, known)
        return columns

    def matrix(self, columns: Sequence[Column], table: Table) -> np.ndarray:
        """The design matrix of the formula's variables, `columns`. `table` serves to name the rows in an error."""
        if self.evaluator is None:
            matrix = self._plain(columns, len(table))
        else:
            matrix = self._finish(table, self.evaluator, self.evaluator.encode(columns, len(table)))
        return self._without_absorbed(matrix)

    def _without_absorbed(self, matrix: np.ndarray) -> np.ndarray:
        return np.delete(matrix, list(self.absorbed.values()), axis=1) if self.absorbed else matrix

    def leave_out(self, indices: list[int], table: Table) -> None:
        """Drop the columns that the strata absorb, with a warning unless they only made way for an interaction."""
        renumber = {
            old: new for new, old in enumerate(index for index in range(len(self.terms)) if index not in indices)
        }
        whole_terms = {
            term: set(term.split(":")) for term, columns in self.by_term.items() if renumber.keys().isdisjoint(columns)
        }
        # A margin is a term whose factors are all part of an interaction that stays, or else the period itself.
        others = [set(term.split(":")) for term in self.by_term if term not in whole_terms]
        margins = [self.by_term[term] for term, parts in whole_terms.items() if any(parts < other for other in others)]
        margins += [columns for term, columns in self.by_term.items() if term == PERIOD and self.period is not None]
        if lost := [self.terms[index] for index in indices if not any(index in margin for margin in margins)]:
            baselines = "strata" if self.period is None else "baseline hazards"
            table.notes.append(
                f"The {baselines} absorb {listing(lost)}, so that has no effect of its own and was left out."
            )
        self.absorbed = {self.terms[index]: index for index in indices}
        self.terms = [self.terms[old] for old in renumber]
        self.levels = [self.levels[old] for old in renumber]
        for names in (self.by_term, self.by_variable):
            names.update(
                {name: [renumber[old] for old in columns if old in renumber] for name, columns in names.items()}
            )

    def _add(self, term: str, names: Sequence[str], levels: int = 0) -> None:
        """Record the columns, by their `names`, that one term of the formula gives."""
        indices = list(range(len(self.terms), len(self.terms) + len(names)))
        self.terms += map(self.formula.restore, names)
        self.levels += [levels] * len(names)
        self.by_term[self.formula.restore(term)] = indices
        for variable in {self.formula.restore(match[0]) for match in PLACEHOLDER.finditer(term)}:
            self.by_variable.setdefault(variable, []).extend(indices)

    def _plain(self, columns: Sequence[Column], rows: int) -> np.ndarray:
        """The design matrix of a formula that is only a sum of columns."""
        return _side_by_side([part for column in columns for part in self._expand(column)], rows)

    def _expand(self, column: Column) -> list[np.ndarray]:
        """A variable's columns: a number, its codes, or an indicator of each category but the first."""
        if not isinstance(column, Labels):
            return [column]
        return [column.codes] if self.as_codes else [column.codes == code for code in range(1, len(column.values))]

    def _finish(self, table: Table, evaluator: "FormulaMatrix", matrix: np.ndarray) -> np.ndarray:
        """Formulaic's matrix, checked, without its intercept, and with dummies as codes if those are wanted."""
        finite = np.isfinite(matrix)
        if not finite.all():
            worst = int(np.argmin(finite.all(axis=0)))
            table.refuse(
                ~finite[:, worst],
                f"The term {self.formula.restore(evaluator.spec.column_names[worst])!r} is not a finite number",
                "Change the transform (a logarithm needs positive values), or correct those rows.",
            )
        if not self.as_codes:
            return np.ascontiguousarray(matrix[:, 1:])
        spec = evaluator.spec
        parts = [
            matrix[:, indices].argmax(axis=1) if term.factors[0] in spec.factor_contrasts else matrix[:, indices[0]]
            for term, indices in list(spec.term_indices.items())[1:]
        ]
        return _side_by_side(parts, len(table))


def fit_design(
    formula: Formula,
    table: Table,
    columns: Sequence[Column],
    *,
    as_codes: bool = False,
    strata: np.ndarray | None = None,
) -> tuple[Design, np.ndarray]:
    """Learn the encoding from `columns`, the formula's variables on the rows of `table`, and apply it to them."""
    for index in formula.categories_in(formula.code):
        if isinstance(column := columns[index], Labels):
            check_categories(table, formula.variables[index].name, column)
    design = Design(
        formula, as_codes, [column.categories if isinstance(column, Labels) else None for column in columns]
    )
    design.fitted = [column if isinstance(column, Labels) else column.copy() for column in columns]
    if not formula.is_plain:
        return design, _fit_with_formulaic(design, table, columns, None if as_codes else strata)
    for index, categories in enumerate(design.categories):
        term = f"_crjax{index}_"
        if categories is None or as_codes:
            parts = {term: TermFactor.of(term, formula)}
        else:
            reference, *others = map(str, categories.values)
            parts = {
                f"{term}[T.{value}]": TermFactor.of(term, formula, level=value, reference=reference) for value in others
            }
        design._add(term, list(parts), len(categories or ()) * as_codes)
        design.parts |= {formula.restore(name): (part,) for name, part in parts.items()}
    check_design(len(table), len(design.terms))
    return design, design._plain(columns, len(table))


def _fit_with_formulaic(
    design: Design, table: Table, columns: Sequence[Column], strata: np.ndarray | None
) -> np.ndarray:
    from crjax.tables.formulas.matrix import FormulaMatrix  # formulaic is slow to import

    evaluator = design.evaluator = FormulaMatrix(design.formula)
    matrix = evaluator.fit(table, columns, full_rank=not design.as_codes, strata=strata)
    spec = evaluator.spec
    design.parts = parts_of_columns(spec, design.formula)
    for term, indices in list(spec.term_indices.items())[1:]:
        names = [spec.column_names[index] for index in indices]
        if not design.as_codes:
            design._add(str(term), names)
            continue
        is_category = term.factors[0] in spec.factor_contrasts
        if len(term.factors) > 1 or (len(names) > 1 and not is_category):
            raise DataError(
                f"The term {design.formula.restore(str(term))!r} is an interaction or has several columns. This "
                "model smooths over all its covariates jointly: give each one once, as in 'a + b'."
            )
        design._add(str(term), [str(term)], len(names) if is_category else 0)
        design.parts[design.terms[-1]] = (TermFactor.of(str(term), design.formula),)
    check_design(len(table), len(design.terms))
    return design._finish(table, evaluator, matrix)


def _side_by_side(columns: Sequence[np.ndarray], rows: int) -> np.ndarray:
    """The columns as a float64 matrix, which is filled block by block to stay in the cache."""
    matrix = np.empty((rows, len(columns)))
    for start in range(0, rows if columns else 0, BLOCK):
        matrix[start : start + BLOCK] = np.array([column[start : start + BLOCK] for column in columns]).T
    return matrix
