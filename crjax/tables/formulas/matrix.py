"""The design matrix of a formula that is more than a sum of columns. Importing this loads formulaic."""

import math
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term

from crjax.core.errors import DataError
from crjax.runtime.warning_filters import restored_filters
from crjax.tables.columns import Column, take_rows
from crjax.tables.formulas.expressions import Expression, variables
from crjax.tables.formulas.operators import is_literal, read_terms
from crjax.tables.formulas.parsing import PLACEHOLDER, Formula
from crjax.tables.labels import Labels
from crjax.tables.limits import check_design
from crjax.tables.table import Table
from crjax.tables.units import representative_rows

# This many fitted rows are kept as witnesses, to check that new data are encoded as the fitted rows were.
_WITNESSES = 1000

# Formulas are evaluated one at a time. Python 3.11's `ast.parse` can fail while another thread is in it, and a user's
# function in a formula need not be safe in threads either.
_EVALUATING = threading.RLock()

_FORMS = "Formulas look like 'age + C(stage) + log(dose) + age:sex', with backticks round unusual names."
_PAST_THE_KNOTS = (
    "Some values lie beyond the knots of a spline. Use ns(x, df=3), which goes on as a straight line, or give bs a "
    "wider lower_bound and upper_bound."
)


class FormulaMatrix:
    """Evaluates a formula's expressions, and has formulaic expand them into contrasts and interactions."""

    def __init__(self, formula: Formula) -> None:
        self.formula = formula
        self.spec: Any = None

    def fit(self, table: Table, columns: Sequence[Column], *, full_rank: bool, strata: np.ndarray | None) -> np.ndarray:
        """Learn the encoding, and give these rows' matrix, whose first column is an intercept.

        With `full_rank`, categories get contrasts, and without it a column each.
        """
        with _explained(self.formula):
            terms = _with_margins(
                read_terms(self.formula, table.notes), [_is_constant_in_strata(column, strata) for column in columns]
            )
            widths = [max(len(column.values) - 1, 1) if isinstance(column, Labels) else 1 for column in columns]
            used = (self.formula.categories_in(str(term)) if full_rank else () for term in terms[1:])
            check_design(len(table), sum(math.prod(widths[index] for index in indices) for indices in used))

            values = variables(columns)
            kinds = (table.column(name).dtype.kind for name, _ in self.formula.variables)
            dtypes = [{"b": "bool", "i": "int64", "u": "int64"}.get(kind, "float64") for kind in kinds]
            codes = {factor.expr for term in terms for factor in term.factors if not is_literal(factor)}
            learn = partial(_learned, self.formula, table, columns, dtypes, values)
            self._expressions = {code: learn(code) for code in sorted(codes)}
            parsed = formulaic.SimpleFormula(terms)
            self.spec = formulaic.ModelSpec(parsed, output="numpy", na_action="ignore", ensure_full_rank=full_rank)
            evaluated = self._evaluate(values, len(table))
        self.spec, matrix = evaluated.model_spec, np.asarray(evaluated, dtype=np.float64)

        # The witnesses are evenly spaced rows, and the rows at which each variable and each term is least and greatest.
        vectors = (*map(_numbers, columns), *matrix.T[1:])
        extremes = [arg_extreme(vector) for vector in vectors for arg_extreme in (np.argmin, np.argmax)]
        evenly_spaced = np.linspace(0, len(table) - 1, _WITNESSES).round().astype(int)
        rows = np.union1d(evenly_spaced, extremes).astype(int)
        self._witnesses = _rows(columns, rows)
        self._witnessed = matrix[rows]
        self._untried = np.searchsorted(rows, np.unique(extremes)).tolist()  # extremes yet to be encoded by themselves
        return matrix

    def _evaluate(self, values: dict[str, Any], rows: int) -> Any:
        factors = {code: expression(values) for code, expression in self._expressions.items()}
        spec = self.spec.update(encoder_state=deepcopy(self.spec.encoder_state))  # formulaic writes to it
        for _, state in spec.encoder_state.values():
            if "categories" in state:  # as a list, 1.5 and 2 would come back as 1.5 and 2.0
                state["categories"] = pd.Index(state["categories"], dtype=object)
        return spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(rows)), context=factors)

    def _matrix(self, columns: Sequence[Column], rows: int) -> np.ndarray:
        return np.asarray(self._evaluate(variables(columns), rows), dtype=np.float64)

    def encode(self, columns: Sequence[Column], rows: int) -> np.ndarray:
        """The matrix of new data. A term such as a rank, in which a row depends on the others, is refused.

        Two checks find such a term. Each extreme fitted row must keep its terms when it is encoded by itself. And the
        witnesses and the new rows must all keep theirs when they are encoded together.
        """
        with _explained(self.formula):
            for row in self._untried:
                self._compare(self._matrix(_rows(self._witnesses, [row]), 1), self._witnessed[[row]])
            self._untried = []
            matrix = self._matrix(columns, rows)
            both = [_joined(*pair) for pair in zip(self._witnesses, columns, strict=True)]
            self._compare(self._matrix(both, len(self._witnessed) + rows), np.vstack([self._witnessed, matrix]))
        return matrix

    def unchecked(self, columns: Sequence[Column], rows: int) -> np.ndarray:
        """The matrix of new data, for a formula that `encode` has accepted. An undefined term is NaN or infinite."""
        with _explained(self.formula):
            return self._matrix(columns, rows)

    def _compare(self, actual: np.ndarray, expected: np.ndarray) -> None:
        noise = 1e-9 * np.ptp(self._witnessed, axis=0)
        differs = ~np.isclose(actual, expected, rtol=1e-13, atol=noise, equal_nan=True).all(axis=0)
        if differs.any():
            raise DataError(
                f"The term {self.formula.restore(self.spec.column_names[differs.argmax()])!r} depends on the other "
                "rows of the table, so it cannot be applied to new data. Compute it as a column first."
            )


def _learned(
    formula: Formula, table: Table, columns: Sequence[Column], dtypes: Sequence[str], values: dict[str, Any], code: str
) -> Expression:
    """A factor whose knots, centres and medians are those of the subjects, however their rows are written.

    Imputed values play no part, so that every completed table has the same knots, centres and medians.
    """
    if PLACEHOLDER.fullmatch(code):
        return Expression.learn(code, columns, dtypes, values)
    indices = [int(index) for index in PLACEHOLDER.findall(code)]
    rows = representative_rows(table, [columns[index] for index in indices])
    if (imputed := table.is_imputed(formula.variables[index].name for index in indices)).any() and not imputed.all():
        rows = np.flatnonzero(~imputed) if rows is None else rows[~imputed[rows]]
    if rows is None:
        return Expression.learn(code, columns, dtypes, values)
    learning_values = variables(_rows(columns, rows))
    expression = Expression.learn(code, columns, dtypes, learning_values)
    expression(learning_values)  # a transform learns from its first call
    if table.units.left_out is not None:
        try:
            expression(values)
        except ValueError:  # a row that is left out lies beyond the bounds of bs, and must still have its terms
            everyone = replace(table, units=table.units._replace(left_out=None))
            return _learned(formula, everyone, columns, dtypes, values, code)
    return expression


def _numbers(column: Column) -> np.ndarray:
    return column.codes if isinstance(column, Labels) else column


def _rows(columns: Sequence[Column], rows: Any) -> list[Column]:
    return [take_rows(column, rows) for column in columns]


def _joined(first: Column, second: Column) -> Column:
    both = np.concatenate([_numbers(first), _numbers(second)])
    return first._replace(codes=both) if isinstance(first, Labels) else both


def _is_constant_in_strata(column: Column, strata: np.ndarray | None) -> bool:
    """Whether a column is constant within each stratum."""
    if strata is None:
        return False
    values = _numbers(column)
    by_stratum = np.empty(strata.max() + 1, values.dtype)
    by_stratum[strata] = values
    return bool((by_stratum[strata] == values).all())


def _with_margins(terms: list[Term], absorbed: Sequence[bool]) -> list[Term]:
    """The terms, with a margin added for each: the interaction of those of its factors that the strata absorb.

    With that margin in the formula, the other factors are coded as contrasts within the strata.
    """

    def is_absorbed(factor: Factor) -> bool:
        indices = PLACEHOLDER.findall(factor.expr)
        return bool(indices) and all(absorbed[int(index)] for index in indices)

    margins = [Term(factors) for term in terms if (factors := list(filter(is_absorbed, term.factors)))]
    return list(dict.fromkeys([*terms, *margins]))


@contextmanager
def _explained(formula: Formula) -> Iterator[None]:
    """Turn whatever evaluating the user's formula raises into a DataError, in the user's own names."""
    try:
        with _EVALUATING, np.errstate(all="ignore"), restored_filters():
            warnings.simplefilter("error", DataMismatchWarning)
            warnings.filterwarnings("ignore", "Downcasting behavior in `replace`")  # its result's type is set here
            yield
    except DataError:
        raise
    except Exception as error:  # a formula is Python code, and can raise anything
        message = error.msg if isinstance(error, SyntaxError) else str(error)
        reason = formula.restore(message.split("\n")[0]).split(" They are being")[0].rstrip(".")
        advice = _PAST_THE_KNOTS if "extend beyond" in reason else f"{reason[:1].upper()}{reason[1:]}. {_FORMS}"
        raise DataError(f"The formula {formula.restore(formula.code)!r} cannot be evaluated. {advice}") from error
