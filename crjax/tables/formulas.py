"""Finding the columns that a formula names.

Each is replaced by a placeholder before formulaic sees the formula. Any name then works, and none is evaluated.
"""

import keyword
import re
from typing import Any, NamedTuple

from crjax.core.errors import DataError
from crjax.tables.cells import as_list
from crjax.tables.table import Table

PLACEHOLDER = re.compile(r"_crjax(\d+)_")
_PLAIN = re.compile(r"\s*(?:1|_crjax\d+_)\s*")
_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]*)` | \bQ\(\s*(?P<mark>["'])(?P<patsy>.*?)(?P=mark)\s*\) | "[^"]*" | '[^']*'
    | (?P<word>[\w.\u0300-\u036f]+(?:[ ]+[\w.\u0300-\u036f]+)*)""",
    re.VERBOSE,
)
_LITERAL = re.compile(r"(\d+\.?\d*|\.\d+)([eE]\d*)?")
_FORMULA_NAMES = {"np", "contr", "Treatment", "Poly", "Sum", "Helmert", "Diff", "int", "float", "True", "False", "None"}


class Variable(NamedTuple):
    name: Any  # as the user wrote it
    categorical: bool  # it is the argument of C()


class Formula(NamedTuple):
    """A right-hand side whose `code` has the placeholder _crjax<i>_ for `variables[i]`."""

    code: str
    variables: tuple[Variable, ...]

    @property
    def is_plain(self) -> bool:
        """Whether it is only a sum of columns."""
        return all(_PLAIN.fullmatch(part) for part in self.code.split("+"))

    def restore(self, text: str) -> str:
        """Put the names back in place of their placeholders."""
        names = {str(place): str(variable.name) for place, variable in enumerate(self.variables)}
        return PLACEHOLDER.sub(lambda match: names.get(match[1], match[0]), text)


def parse_formula(formula: Any, table: Table) -> Formula:
    """Read a right-hand side, a list of column names or None. An absent column is a DataError."""
    variables: list[Variable] = []
    places: dict[tuple[int, bool], int] = {}

    def placeholder(name: Any, *, categorical: bool = False) -> str:
        place = places.setdefault((table.locate(name), categorical), len(variables))
        if place == len(variables):
            variables.append(Variable(name, categorical))
        return f"_crjax{place}_"

    def substitute(match: re.Match[str]) -> str:
        before, after = match.string[: match.start()].rstrip(), match.string[match.end() :].lstrip()
        categorical = bool(re.search(r"\bC\s*\($", before)) and after[:1] in (",", ")")
        if match["word"] is None:
            name = match["quoted"] if match["patsy"] is None else match["patsy"]
            return match[0] if name is None else placeholder(name, categorical=categorical)
        word = match["word"]
        nested = before.count("(") + before.count("{") > before.count(")") + before.count("}")
        if " " in word and not table.has(word):
            if not nested or not any(map(keyword.iskeyword, word.split())):
                table.locate(word)
            return re.sub(r"\S+", lambda part: name_or_code(part[0], "", nested=True, categorical=False), word)
        return name_or_code(word, after, nested=nested, categorical=categorical)

    def name_or_code(word: str, after: str, *, nested: bool, categorical: bool) -> str:
        root = word.split(".")[0]
        if word == ".":
            raise DataError("'.' in a formula would take in the outcome too. List the covariates.")
        if _LITERAL.fullmatch(word) or (nested and re.match(r"=(?!=)", after)):
            return word
        if after.startswith("("):
            owner, _, method = word.rpartition(".")
            is_method = owner and root not in _FORMULA_NAMES and table.has(owner)
            return f"{placeholder(owner)}.{method}" if is_method else word
        if nested and (root in _FORMULA_NAMES or keyword.iskeyword(word)) and word not in table.frame.columns:
            return word
        return placeholder(word, categorical=categorical)

    if not isinstance(formula, str):
        code = " + ".join(placeholder(name) for name in as_list(formula))
    elif table.has(formula) and not _LITERAL.fullmatch(formula.strip()) and not re.search(r"[-+*:]", formula):
        code = placeholder(formula.strip())
    else:
        code = _TOKEN.sub(substitute, formula.strip().removeprefix("~"))
        if "~" in formula and re.search(r"^[^({]*~", code):
            raise DataError(f"Give only the right-hand side of {formula!r}: the Outcome says what is modelled.")
    return Formula(code.strip() or "1", tuple(variables))
