"""From a formula's columns to a design matrix, and the same encoding again for new data."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.errors import DataError
from crjax.tables.columns import Labels, check_categories, match_labels, read_numbers
from crjax.tables.formulas import PLACEHOLDER, Formula
from crjax.tables.limits import MAX_CATEGORIES, check_design, check_distinct
from crjax.tables.table import Table

Column = np.ndarray | Labels
BLOCK = 4096  # rows handled at a time, so that they stay in the cache


@dataclass(eq=False)
class Design:
    """The encoding of a formula, as learned from the rows that are fitted. It has no intercept."""

    formula: Formula
    as_codes: bool
    categories: list[Sequence[Any] | None]  # by variable; None for numbers
    value_labels: list[dict[Any, str]]
    terms: list[str] = field(default_factory=list)
    levels: list[int] = field(default_factory=list)
    by_term: dict[str, list[int]] = field(default_factory=dict)
    by_variable: dict[str, list[int]] = field(default_factory=dict)
    spec: Any = None  # formulaic's, unless the formula is plain
    probes: list[tuple[pd.DataFrame, np.ndarray]] = field(default_factory=list)  # a few fitted rows, and their encoding

    def encode(self, table: Table) -> np.ndarray:
        """The design matrix of new data."""
        columns: list[Column] = []
        for (name, _), known, aliases in zip(self.formula.variables, self.categories, self.value_labels, strict=True):
            if known is None:
                numbers = read_numbers(table, name)
                table.refuse(np.isnan(numbers), f"Column {name!r} is blank", "Give it a value.")
                columns.append(numbers)
            else:
                columns.append(match_labels(table, name, known, aliases))
        self._check_carries_over()
        return self._matrix(table, columns)

    def _check_carries_over(self) -> None:
        """A term such as I(x - x.mean()) would be worked out afresh from the new data, and come out wrong."""
        for row, fitted in self.probes:
            with _explained(self.formula):
                alone = np.asarray(self.spec.get_model_matrix(row, context=_functions()), dtype=np.float64)[0]
            differs = ~np.isclose(alone, fitted, rtol=1e-6, atol=1e-9)
            if differs.any():
                raise DataError(
                    f"The term {self.formula.restore(self.spec.column_names[differs.argmax()])!r} depends on the "
                    "other rows of the table, so it cannot be applied to new data. Use center() or scale(), or "
                    "compute it as a column first."
                )

    def _add(self, term: str, names: Sequence[str], levels: int = 0) -> None:
        places = list(range(len(self.terms), len(self.terms) + len(names)))
        self.terms += map(self.formula.restore, names)
        self.levels += [levels] * len(names)
        self.by_term[self.formula.restore(term)] = places
        for variable in {self.formula.restore(match[0]) for match in PLACEHOLDER.finditer(term)}:
            self.by_variable.setdefault(variable, []).extend(places)

    def _matrix(self, table: Table, columns: Sequence[Column]) -> np.ndarray:
        if self.spec is None:
            return _side_by_side([part for column in columns for part in self._expand(column)], len(table))
        with _explained(self.formula):
            return self._finish(table, self.spec.get_model_matrix(_frame(columns, len(table)), context=_functions()))

    def _expand(self, column: Column) -> list[np.ndarray]:
        if not isinstance(column, Labels):
            return [column]
        return [column.codes] if self.as_codes else [column.codes == code for code in range(1, len(column.values))]

    def _finish(self, table: Table, evaluated: Any) -> np.ndarray:
        """Formulaic's matrix, checked, without its intercept, and with dummies as codes if those are wanted."""
        matrix = np.asarray(evaluated, dtype=np.float64)
        finite = np.isfinite(matrix)
        if not finite.all():
            worst = int(np.argmin(finite.all(axis=0)))
            table.refuse(
                ~finite[:, worst],
                f"The term {self.formula.restore(self.spec.column_names[worst])!r} is not a finite number",
                "Change the transform (a logarithm needs positive values), or correct those rows.",
            )
        if not self.as_codes:
            return np.ascontiguousarray(matrix[:, 1:])
        blocks = [matrix[:, places] for places in list(self.spec.term_indices.values())[1:]]
        parts = [block.argmax(axis=1) if n else block[:, 0] for block, n in zip(blocks, self.levels, strict=True)]
        return _side_by_side(parts, len(table))


def fit_design(
    formula: Formula, table: Table, columns: Sequence[Column], *, as_codes: bool = False
) -> tuple[Design, np.ndarray]:
    """Learn the encoding from `columns`, the formula's variables on the rows of `table`, and apply it to them."""
    categories = [column.values if isinstance(column, Labels) else None for column in columns]
    for (name, _), column in zip(formula.variables, columns, strict=True):
        if isinstance(column, Labels):
            check_categories(table, name, column)
    design = Design(formula, as_codes, categories, [table.value_labels(name) for name, _ in formula.variables])
    if not formula.is_plain:
        with _explained(formula):
            return design, _fit_with_formulaic(design, table, columns)
    for place, values in enumerate(categories):
        term = f"_crjax{place}_"
        if values is None or as_codes:
            design._add(term, [term], len(values or ()))
        else:
            design._add(term, [f"{term}[T.{value}]" for value in values[1:]])
    check_design(len(table), len(design.terms))
    return design, design._matrix(table, columns)


def _fit_with_formulaic(design: Design, table: Table, columns: Sequence[Column]) -> np.ndarray:
    import formulaic

    formulaic.Formula(design.formula.code)  # a dangling operator must fail here, not take the "+ 1" below
    # With an intercept, whatever the formula says, categories get contrasts: the baseline hazard plays its part.
    parsed: Any = formulaic.Formula(f"{design.formula.code} + 1")
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError("it has several parts; give one right-hand side, without '~' or '|'")
    widths = [1 if values is None or design.as_codes else max(len(values) - 1, 1) for values in design.categories]
    terms = [str(term) for term in parsed][1:]
    check_design(len(table), sum(math.prod(widths[int(i)] for i in set(PLACEHOLDER.findall(term))) for term in terms))
    frame = _frame(columns, len(table))
    evaluated = parsed.get_model_matrix(
        frame,
        context=_functions(),
        output="numpy",
        na_action="ignore",
        ensure_full_rank=not design.as_codes,
    )
    spec = design.spec = evaluated.model_spec
    probed = {0, len(frame) - 1} if columns else set()
    design.probes = [(frame.take([row]), np.array(evaluated[row], dtype=np.float64)) for row in probed]
    for term, places in list(spec.term_indices.items())[1:]:
        names = [spec.column_names[place] for place in places]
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
    check_design(len(table), len(design.terms))
    return design._finish(table, evaluated)


def _side_by_side(columns: Sequence[np.ndarray], rows: int) -> np.ndarray:
    matrix = np.empty((rows, len(columns)))
    for start in range(0, rows if columns else 0, BLOCK):
        matrix[start : start + BLOCK] = np.array([column[start : start + BLOCK] for column in columns]).T
    return matrix


def _frame(columns: Sequence[Column], rows: int) -> pd.DataFrame:
    data = {
        f"_crjax{place}_": (
            pd.Categorical.from_codes(column.codes, pd.Index(column.values, dtype=object))
            if isinstance(column, Labels)
            else column
        )
        for place, column in enumerate(columns)
    }
    return pd.DataFrame(data, index=pd.RangeIndex(rows))


def _functions() -> dict[str, Any]:
    """What a formula may call, beyond formulaic's own transforms."""
    from formulaic.transforms import C

    def limited(data: Any, *args: Any, **options: Any) -> Any:
        check_distinct("C(...)", pd.Series(data).nunique(), MAX_CATEGORIES, "categories")
        return C(data, *args, **options)

    return {"C": limited, "sqrt": np.sqrt}


@contextmanager
def _explained(formula: Formula) -> Iterator[None]:
    """Turn whatever evaluating the user's formula raises into a DataError, in the user's own names."""
    from formulaic.errors import DataMismatchWarning

    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except DataError:
        raise
    except Exception as error:  # a formula is Python code, and can raise anything
        if isinstance(error.__cause__, DataError):
            raise error.__cause__ from None
        reason = formula.restore(str(error).split("\n")[0]).split(" They are being")[0].rstrip(".")
        raise DataError(
            f"The formula {formula.restore(formula.code)!r} cannot be evaluated: {reason}. Formulas look like "
            "'age + C(stage) + log(dose) + age:sex', with backticks round unusual names."
        ) from error
