"""A formula's terms, from the operators between its factors. Importing this loads formulaic.

Outside a call, `+`, `-`, `*`, `/` and `**` combine terms and are not arithmetic. Formulaic silently ignores an
operation that then has no meaning, as in `age + age**2`, so this module looks for such mistakes.
"""

import ast
import re
from collections.abc import Iterator
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term, Token

from crjax.core.errors import DataError
from crjax.tables.formulas.brackets import end_of_group, without_text
from crjax.tables.formulas.parsing import Formula

# Where a factor starts: at a name or a brace. The operator %in% is matched only so that it can be passed over.
_START = re.compile(r"%in%|(?P<name>(?<![\w.])[^\W\d][\w.]*)|\{")
_TRAILER = re.compile(r"(?:\.\w+)*(?P<bracket>[(\[])?")  # the attributes, call or subscript that carry a factor on
_ALIAS = re.compile(r"_factor(\d+)_")
_POWERS = ("**", "^")


def is_literal(factor: Factor) -> bool:
    """Whether a factor is a number, such as the intercept's 1."""
    return factor.eval_method is Factor.EvalMethod.LITERAL


def read_terms(formula: Formula, notes: list[str]) -> list[Term]:
    """The terms, the first of which is an intercept. Each factor is looked up by its code. Warnings go to `notes`."""
    code, factors = _with_aliases(formula.code)

    def restore(text: str) -> str:
        return _ALIAS.sub(lambda match: factors[int(match[1])], text)

    try:
        tree = DefaultFormulaParser(include_intercept=False).get_ast(code)
        for part, whole in _operations(tree):
            if fault := _arithmetic(part):
                raise DataError(
                    formula.restore(
                        restore(f"In a formula, {_written(part)} {fault}. For arithmetic, write I({_written(whole)}).")
                    )
                )
            if _removes_nothing(part):
                note = (
                    f"In a formula, a minus sign removes terms, and in {_written(part)} it finds none to remove. For "
                    "a difference or a change of sign, put the arithmetic inside I(...)."
                )
                notes.append(formula.restore(restore(note)))
        formulaic.Formula(code)  # a dangling operator must fail here, not take the "+ 1" below
        # With an intercept, whatever the formula says, categories get contrasts: the baseline hazard plays its part.
        parsed = formulaic.Formula(f"{code} + 1")
    except FormulaicError as error:
        raise ValueError(restore(str(error))) from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError("it has several parts; give one right-hand side, without '~' or '|'")
    return [
        Term(
            factor if is_literal(factor) else Factor(restore(factor.expr), eval_method="lookup")
            for factor in term.factors
        )
        for term in parsed
    ]


def _with_aliases(code: str) -> tuple[str, list[str]]:
    """The formula with _factor<i>_ for each factor, and the factors' code in one spelling.

    Formulaic cannot find the end of a factor that has brackets inside text, or that is a chain of calls.
    """
    bare = without_text(code)
    pieces = []
    done = 0  # how much of the code is in the pieces
    factors: dict[str, int] = {}
    for start in _START.finditer(bare):
        if start.start() < done or start[0] == "%in%":
            continue
        if start["name"]:
            end = start.end()
            while (trailer := _TRAILER.match(bare, end)) and trailer[0]:
                end = end_of_group(bare, trailer.end()) + 1 if trailer["bracket"] else trailer.end()
            factor = code[start.start() : end]
        else:
            end = end_of_group(bare, start.end()) + 1
            if bare[end - 1 : end] != "}":
                raise ValueError("'{' was never closed")
            factor = code[start.end() : end - 1]
        index = factors.setdefault(ast.unparse(ast.parse(factor.strip(), mode="eval")), len(factors))
        pieces += [code[done : start.start()], f"_factor{index}_"]
        done = end
    return "".join([*pieces, code[done:]]), list(factors)


def _operations(node: Any, quotient: Any = None) -> Iterator[tuple[ASTNode, ASTNode]]:
    """Each operation, inner ones first, with the arithmetic that it would be part of: all of w / h**2, for h**2."""
    if isinstance(node, ASTNode):
        whole = quotient or node
        for argument in node.args:
            yield from _operations(argument, whole if node.operator.symbol in ("/", *_POWERS) else None)
        yield node, whole


def _number(node: Any) -> str | None:
    return node.token if isinstance(node, Token) and node.kind is Token.Kind.VALUE else None


def _terms(node: Any) -> set[frozenset[str]]:
    """The factors of each term that a part of the formula stands for, numbers aside."""
    terms = (frozenset(factor.expr for factor in term.factors if not is_literal(factor)) for term in node.to_terms())
    return set(filter(None, terms))


def _arithmetic(node: ASTNode) -> str | None:
    """What is wrong with an operation that can only have been meant as arithmetic."""
    symbol = node.operator.symbol
    numbers = list(map(_number, node.args))
    if symbol in _POWERS:
        is_order = (numbers[1] or "").isdigit() and numbers[1] != "0"
        if not is_order or (numbers[1] != "1" and _terms(node) == _terms(list(node.args)[0])):  # noqa: RUF015
            return "is not a power: it stands for the interactions among several terms, as in (a + b)**2"
    elif symbol in ("+", "-") and len(numbers) == 2 and set(numbers) - {None, "0", "1"}:
        return "does not add or subtract a number"
    elif symbol == "/" and any(numbers):
        return "does not divide"
    elif symbol == "*" and set(numbers) - {None, "1"}:
        return "does not multiply"
    elif symbol in ("*", ":"):
        left, right = map(_terms, node.args)
        if len(left) == 1 and left == right:
            return "is not a square: a term's interaction with itself is that term"
    return None


def _removes_nothing(node: ASTNode) -> bool:
    if node.operator.symbol != "-":
        return False
    *minuend, removed = map(_terms, node.args)
    return bool(removed) and removed.isdisjoint(set().union(*minuend))


def _written(node: Any, outer: float = 0) -> str:
    """An operation as Python, in brackets if it binds less tightly than the `outer` one."""
    if isinstance(node, Token):
        return node.token
    symbol, precedence = node.operator.symbol, node.operator.precedence
    *left, right = node.args
    spelt = {"^": "**", "**": "**", ":": " * "}.get(symbol, f" {symbol} " if left else symbol)
    text = "".join(_written(operand, precedence) for operand in left) + spelt + _written(right, precedence + 1)
    return f"({text})" if precedence < outer else text
