"""Running the Python of one factor: on copies of its columns, and with a state for each transform that learns."""

import ast
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from crjax.tables.formulas.parsing import PLACEHOLDER

_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def evaluate(code: str, names: Mapping[str, Any], state: dict[str, Any]) -> Any:
    """The value of an expression. One that writes to a column is refused, and the column is left as it was."""
    if code in names:
        return names[code]
    copies = {match[0]: names[match[0]].copy() for match in PLACEHOLDER.finditer(code) if match[0] in names}
    scope = {**names, **copies}  # as globals, so that a lambda sees them too
    tree = _Remembering(scope, state).visit(ast.parse(code, mode="eval"))
    value = eval(compile(ast.fix_missing_locations(tree), "<formula>", "eval"), scope)
    for name, copy in copies.items():
        if not copy.equals(names[name]):
            raise ValueError(f"it would write into the column {name}; leave out the argument or the call that does")
    return value


class _Remembering(ast.NodeTransformer):
    """Gives each call of a stateful transform, such as `center`, its own state.

    A call inside a lambda or a comprehension runs many times, so it is given none.
    """

    def __init__(self, scope: dict[str, Any], state: dict[str, Any]) -> None:
        self.scope = scope
        self.state = state

    def visit(self, node: ast.AST) -> Any:
        return node if isinstance(node, _SCOPES) else super().visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function: Any = self.scope.get(getattr(node.func, "id", ""))
        if getattr(function, "__is_stateful_transform__", False):
            name = f"_stateful{len(self.scope)}"
            state = self.state.setdefault(ast.unparse(node), {})
            self.scope[name] = partial(function, _state=state)
            node.func = ast.Name(name, ast.Load())
        return self.generic_visit(node)


def local_names(tree: ast.AST) -> set[str]:
    """The names that the lambdas and comprehensions in some code define."""
    nodes = list(ast.walk(tree))
    targets = {
        node.id for node in nodes if isinstance(node, ast.Name) and isinstance(getattr(node, "ctx", 0), ast.Store)
    }
    return targets | {node.arg for node in nodes if isinstance(node, ast.arg)}


def check_ufuncs(tree: ast.AST, functions: Mapping[str, Any]) -> None:
    """Refuse an argument too many, which NumPy would take for the place to write the result, and not for a value."""
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        name = ast.unparse(call.func)
        function = getattr(np, name[3:], None) if name.startswith("np.") else functions.get(name)
        if not isinstance(function, np.ufunc):
            continue
        if len(call.args) > function.nin:
            given = list(map(ast.unparse, call.args))
            fault = f"the function {name} takes {'one value' if function.nin == 1 else 'two values'}, not {len(given)}"
            if function is np.log and len(given) == 2:
                fault += f"; for a logarithm to another base, write I(log({given[0]}) / log({given[1]}))"
            elif function.nin == 2:
                fault += f"; for more, nest the calls, as in {name}({name}({given[0]}, {given[1]}), {given[2]})"
            raise ValueError(fault)
        if {keyword.arg for keyword in call.keywords} & {"where", "out"} == {"where"}:
            raise ValueError(f"with where=, {name} leaves the other rows undefined; write np.where(condition, a, b)")
