"""The Python inside a formula, made to mean the same on new data as on the rows that were fitted.

An expression is rewritten once, when it is fitted. Summaries of the rows, such as `age.median()`, become constants.
Text and categories are seen as the table holds them, and a label written beside them is looked up like any other.
Numbers and booleans are float64, so that arithmetic cannot overflow, except where their own type matters.
"""

import ast
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from crjax.files.cells import value_of
from crjax.tables.columns import Column
from crjax.tables.formulas.evaluation import check_ufuncs, evaluate, local_names
from crjax.tables.formulas.parsing import PLACEHOLDER
from crjax.tables.formulas.transforms import FUNCTIONS, as_factor, recoded, replaced
from crjax.tables.labels import Categories, Labels

# Methods whose arguments are labels of the column that they are called on, and the keywords that hold those labels.
_COMPARING = {"isin", "eq", "ne", "lt", "le", "gt", "ge", "between", "map", "replace"}
_LABEL_KEYWORDS = {"values", "other", "left", "right", "arg", "to_replace", "test_elements"}
_WRAPPERS = {"values", "to_numpy", "array", "asarray", "list", "tuple", "set"}  # these leave labels as they are
_MASKED = {"where", "mask", "invert", "select"}  # the first argument of these is a condition
_SIZES = {"len", "size", "shape"}  # these summaries never become constants, since they must follow the new data
_RECODING = {"map", "replace", "apply"}  # these may turn labels into numbers
_NOT_LITERAL = (pd.Interval, pd.Period, pd.Timestamp, pd.Timedelta)
_PLAIN_DATA = (np.ndarray, pd.Series, pd.Index, pd.Categorical, list, tuple)


def variables(columns: Sequence[Column]) -> dict[str, Any]:
    """The value of each placeholder.

    A column of labels is there twice: as results show it, and under a name ending in "cells", as the table stores it.
    """
    by_placeholder: dict[str, Any] = {}
    for index, column in enumerate(columns):
        if not isinstance(column, Labels):
            by_placeholder[f"_crjax{index}_"] = pd.Series(column)
            continue
        categories = column.categories
        by_placeholder[f"_crjax{index}_"] = pd.Series(
            pd.Categorical.from_codes(column.codes, pd.Index(categories.values, dtype=object))
        )
        by_placeholder[f"_crjax{index}_cells"] = (
            pd.Series(categories.cells, dtype=categories.declared).take(column.codes).reset_index(drop=True)
        )
    return by_placeholder


def _exactly(numbers: pd.Series, dtype: Any) -> pd.Series:
    """The numbers in another `dtype`, which must not change any of them."""
    if ((cast := numbers.astype(dtype)) != numbers).any():
        raise ValueError(f"a column that was fitted as {dtype} now has {numbers[cast != numbers].iloc[0]:g}")
    return cast


def _countable(values: Any) -> Any:
    """Booleans as numbers, so that a sum of conditions counts them. NumPy's own sum of two is their "or"."""
    return 1.0 * values if getattr(getattr(values, "dtype", None), "kind", "") == "b" else values


def _either(left: Any, right: Any, advice: str) -> Any:
    """Python's ^, which is for conditions. Between whole numbers it would give a number that nobody meant."""
    if any(np.asarray(side).dtype.kind != "b" for side in (left, right)):
        raise ValueError(advice)
    return left ^ right


_HELPERS = {"_exactly": _exactly, "_countable": _countable, "_either": _either}
_ROW_BY_ROW = {*FUNCTIONS, *_HELPERS}
_NAMES = FUNCTIONS | _HELPERS | {"_recoded": recoded, "_replaced": replaced}


@dataclass(eq=False)
class Expression:
    """One factor of a formula, with what it has learned from the fitted rows."""

    code: str
    constants: dict[str, Any] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)  # of formulaic's transforms

    @classmethod
    def learn(cls, code: str, columns: Sequence[Column], dtypes: Sequence[str], values: dict[str, Any]) -> "Expression":
        """Rewrite one factor's code, and learn its constants from the fitted rows.

        `values` is the result of `variables` for the rows to learn from. `dtypes` says whether the table holds each of
        the `columns` as "bool", "int64" or "float64".
        """
        expression = cls(code)
        tree = ast.parse(code, mode="eval").body
        if not isinstance(tree, ast.Name):
            check_ufuncs(tree, FUNCTIONS)
            tree = _Types(columns, dtypes, tree).visit(tree)
            tree = expression._summarised(_Cells(expression._constant).visit(tree), values, local_names(tree))
        expression.code = ast.unparse(tree)
        return expression

    def __call__(self, values: dict[str, Any]) -> Any:
        return as_factor(self._evaluate(self.code, values, self.state))

    def _evaluate(self, code: str, values: dict[str, Any], state: dict[str, Any]) -> Any:
        return evaluate(code, _NAMES | self.constants | values, state)

    def _constant(self, value: Any) -> ast.Name:
        name = f"_learned{len(self.constants)}"
        self.constants[name] = value
        return ast.Name(name)

    def _summarised(self, node: Any, values: dict[str, Any], local: set[str]) -> Any:
        """The same tree, with each largest part that sums up the rows replaced by a constant.

        A part that uses one of the `local` names of a lambda or a comprehension around it has no value by itself.
        """
        code = ast.unparse(node)
        if not PLACEHOLDER.search(code) or _name(getattr(node, "func", node)) in _SIZES:
            return node
        is_call = isinstance(node, ast.Call) and getattr(node.func, "id", "") not in _ROW_BY_ROW
        if is_call and (local - local_names(node)).isdisjoint(getattr(part, "id", "") for part in ast.walk(node)):
            value = self._evaluate(code, values, {})
            n_rows = len(next(iter(values.values())))
            if np.isscalar(value) or (isinstance(value, _PLAIN_DATA) and n_rows not in np.shape(value)):
                return self._constant(value)
        for name, part in ast.iter_fields(node):
            if isinstance(part, ast.AST):
                setattr(node, name, self._summarised(part, values, local))
            elif isinstance(part, list):
                part[:] = [item and self._summarised(item, values, local) for item in part]
        return node


def _name(function: ast.AST) -> str:
    return function.attr if isinstance(function, ast.Attribute) else getattr(function, "id", "")


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function), list(arguments), [])


class _Cells(ast.NodeTransformer):
    """Gives a name to each label that cannot be written as a literal, such as an interval from `pd.cut`."""

    def __init__(self, named: Callable[[Any], ast.Name]) -> None:
        self.named = named

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        return self.named(node.value) if isinstance(node.value, _NOT_LITERAL) else node


class _Types(ast.NodeTransformer):
    """Rewrites an expression so that each use of a column has the type that it needs, and each label its spelling."""

    def __init__(self, columns: Sequence[Column], dtypes: Sequence[str], whole: ast.AST) -> None:
        self.columns, self.dtypes = columns, dtypes
        power = ast.unparse(whole).replace(" ^ ", "**")
        self.advice = f"in Python ^ is not a power; write {power if isinstance(whole, ast.Call) else f'I({power})'}"

    def _column(self, node: ast.AST) -> Column | None:
        match = PLACEHOLDER.match(node.id) if isinstance(node, ast.Name) else None
        return None if match is None else self.columns[int(match[1])]

    def _stored(self, node: Any, *, logical: bool = False) -> Any:
        """A column of numbers in its own type. Where a condition is wanted, 0 and 1 are booleans."""
        column = self._column(node)
        if column is None or isinstance(column, Labels):
            return node
        is_flag = logical and np.isin(column, (0, 1)).all()
        dtype = "bool" if is_flag else self.dtypes[int(node.id[6:-1])]
        return _call("_exactly", node, ast.Constant(dtype))

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name(f"{node.id}cells") if isinstance(self._column(node), Labels) else node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert):
            node.operand = self._stored(node.operand, logical=True)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor):
            node.left, node.right = (self._stored(side, logical=True) for side in (node.left, node.right))
        elif isinstance(node.op, ast.Add | ast.Sub):
            node.left, node.right = (_call("_countable", side) for side in (node.left, node.right))
        if isinstance(node.op, ast.BitXor):
            return _call("_either", node.left, node.right, ast.Constant(self.advice))
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        node.slice = self._stored(node.slice, logical=True)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [node.left, *node.comparators]
        for side in node.comparators:
            joins = isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)
            if joins and isinstance(getattr(side, "left", None), ast.Constant):
                raise ValueError("& and | come before a comparison, so put each in brackets, as in (a > 1) & (b < 2)")
        columns = [column for column in map(self._column, map(_unwrapped, sides)) if column is not None]
        if len(columns) == 2 and isinstance(node.ops[0], ast.Eq | ast.NotEq):  # two columns are compared by value
            node.left, *node.comparators = (_as_objects(side) for side in sides)
            return node
        if len(columns) == 1:
            _look_up(sides, columns[0])
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        column = self._column(node.value)
        is_text = isinstance(column, Labels) and column.categories.declared is None
        return node if is_text and node.attr == "cat" else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = _name(node.func)
        owner = self._column(_unwrapped(getattr(node.func, "value", node)))  # the column whose method is called
        first = self._column(node.args[0]) if node.args else None
        if name == "C" and isinstance(first, Labels):
            parts = [part for part in [*node.args[1:], *node.keywords] if getattr(part, "arg", "") != "spans_intercept"]
            _look_up([_labels_in(part) for part in parts], first, shown=True)
            return node
        named = [keyword.value for keyword in node.keywords if keyword.arg in _LABEL_KEYWORDS]
        if name in _COMPARING and owner is not None:
            _look_up([*node.args[: 2 if name == "between" else 1], *named], owner)
        elif name == "isin" and node.args and (first := self._column(_unwrapped(node.args[0]))) is not None:
            _look_up([*node.args[1:2], *named], first)
        self.generic_visit(node)
        if name in _MASKED and node.args:
            node.args[0] = self._stored(node.args[0], logical=True)
        if (
            name == "astype"
            and isinstance(node.func, ast.Attribute)
            and any("str" in ast.unparse(kind) for kind in node.args)
        ):
            node.func.value = self._stored(node.func.value)
        if name not in _RECODING or not isinstance(node.func, ast.Attribute):
            return node
        if name == "replace":
            node = ast.Call(ast.Name("_replaced"), [node.func.value, *node.args], node.keywords)
        return _call("_recoded", node)


def _unwrapped(node: Any) -> Any:
    """The x of x.values, x.to_numpy(), np.array(x) and the like."""
    function = getattr(node, "func", node)
    if _name(function) not in _WRAPPERS or isinstance(node, ast.Name):
        return node
    return _unwrapped(node.args[0] if getattr(node, "args", None) else getattr(function, "value", None))


def _as_objects(node: ast.expr) -> ast.expr:
    return ast.Call(ast.Attribute(node, "astype"), [ast.Constant("object")], [])


def _labels_in(argument: ast.AST) -> ast.AST | None:
    """The part of an argument of C() that names categories: its levels, or a reference."""
    if isinstance(argument, ast.keyword):
        return argument.value if argument.arg == "levels" else _labels_in(argument.value)
    if isinstance(argument, ast.Call) and _name(argument.func) in ("treatment", "Treatment", "SAS"):
        return next(iter([*argument.args, *(keyword.value for keyword in argument.keywords)]), None)
    return None


def _look_up(nodes: Sequence[Any], column: Column, *, shown: bool = False) -> None:
    """Respell, in place, the labels among these literals as the column stores them, or as they are `shown`."""
    respell: Callable[[Any], Any] = _as_number if not isinstance(column, Labels) else _speller(column.categories, shown)
    for node in map(_unwrapped, nodes):
        if isinstance(node, ast.Constant):
            node.value = respell(node.value)
        elif isinstance(node, ast.List | ast.Tuple | ast.Set | ast.Dict):
            _look_up(node.keys if isinstance(node, ast.Dict) else node.elts, column, shown=shown)


def _as_number(literal: Any) -> Any:
    if isinstance(literal, str) and isinstance(value_of(literal), str):
        raise ValueError(f"it compares a column of numbers with the text {literal!r}")
    return value_of(literal) if isinstance(literal, str) else literal


def _speller(known: Categories, shown: bool) -> Callable[[Any], Any]:
    def respell(literal: Any) -> Any:
        if (index := known.find(literal)) < 0:
            return literal
        label = known.values[index] if shown else known.cells[index]
        return label if type(label) in (str, int, float, bool, *_NOT_LITERAL) else value_of(label)

    return respell
