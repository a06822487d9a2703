"""Finding the columns that a formula names.

Each is replaced by a placeholder before formulaic sees the formula. Any name then works, and none is evaluated.
"""

import keyword
import re
from typing import Any, NamedTuple

import pandas as pd

from crjax.core.errors import DataError
from crjax.files.cells import as_list
from crjax.tables.formulas.brackets import TEXT, end_of_group, is_nested, without_text
from crjax.tables.table import Table

PLACEHOLDER = re.compile(r"_crjax(\d+)_(?:cells)?")
_PLAIN = re.compile(r"\s*(?:1|_crjax\d+_)\s*")
_LETTER = r"(?:[\w.]|[^\x00-\x7f\s])"  # \w lacks the vowel signs and other marks of many scripts
# What may name a column: a name in backticks, patsy's Q("name"), or words. String literals and %in% are matched only so
# that they can be passed over.
_TOKEN = re.compile(
    rf"""`(?P<quoted>[^`]*)` | \bQ\(\s*(?P<mark>["'])(?P<patsy>.*?)(?P=mark)\s*\) | {TEXT} | %in%
    | (?P<word>{_LETTER}+(?:[ ]+(?![rR]["']){_LETTER}+)*)""",
    re.VERBOSE,
)
_LAMBDA = re.compile(r"[(,=]\s*lambda\s+(\w[\w\s,]*):")
_LOOP = re.compile(r"\bfor\s+([\w\s,()]+?)\s+in\b")
_IN_C = re.compile(r"\bC\s*\(\s*$")
_LITERAL = re.compile(r"(\d+\.?\d*|\.\d+)([eE]\d*)?")
_FORMULA_NAMES = {"np", "contr", "Treatment", "Poly", "Sum", "Helmert", "Diff", "int", "float", "str", "bool"}
_BUILT_IN = {"abs", "len", "max", "min", "round", "sum"}  # functions that may be passed to map or apply
# What follows, or comes before, a column that is used as text.
_TEXT_AFTER = re.compile(
    r"""(\.values|\.to_numpy\(\))?\s*([=!]=|[<>]=?)\s*["'] | \.str[.\[] | \.astype\(\s*str\b
    | (\.(?!astype)\w+\( | ,\s*[\[({]) [\[({\d\s.,]* ["']  # as in x.isin(['a']) and np.isin(x, ['a'])""",
    re.VERBOSE,
)
_TEXT_BEFORE = re.compile(r"""["']\s*([=!]=|[<>]=?)$""")


CHANGING_EFFECT = (
    "For an effect that changes over time, cut follow-up with periods=[...] (--periods on the command line) and write "
    "x:period. fit.test_time_trend() tests for such a change. For a covariate that changes, give (start, stop] rows "
    "with entry= and subject="
)

# What users of R write, and what to write here.
_FOREIGN = {
    "strata": "Leave it out, and name its column with strata= (--strata on the command line)",
    "cluster frailty": "Leave it out, and name its column with cluster= (--cluster on the command line)",
    "factor as.factor ordered": "Write C(x) for a column of categories",
    "relevel": "Write C(x, contr.treatment('label')) to choose the reference",
    "rcs pspline s nsk": "Write ns(x, df=3) for a natural spline",
    "ifelse": "Write np.where(condition, a, b)",
    "pmin pmax": "Write np.minimum(a, b) or np.maximum(a, b)",
    "cut": "Write C(np.digitize(x, [50, 70])), or make the groups as a column first",
    "as.numeric as.integer": "Convert the column in the table first",
    "tt": CHANGING_EFFECT,
    "offset": "No model here takes an offset",
    "Surv": "Give only the right-hand side: the Outcome says what is modelled",
}


def _refuse_foreign(function: str) -> None:
    for names, remedy in _FOREIGN.items():
        if function in names.split():
            raise DataError(f"A formula cannot use {function}(). {remedy}.")


class Variable(NamedTuple):
    name: Any  # as the user wrote it
    categorical: bool  # whether it is the argument of C(), or text that is compared with text


class Formula(NamedTuple):
    """A right-hand side whose `code` has the placeholder _crjax<i>_ for `variables[i]`."""

    code: str
    variables: tuple[Variable, ...]

    @property
    def is_plain(self) -> bool:
        """Whether it is only a sum of columns."""
        return all(_PLAIN.fullmatch(part) for part in self.code.split("+"))

    @staticmethod
    def categories_in(code: str) -> list[int]:
        """The variables that stand alone or inside C() in some code, and so get a column for each of any labels."""
        code = without_text(code.replace("`", ""))  # formulaic puts backticks round a factor that has a colon
        alone = (match for match in PLACEHOLDER.finditer(code) if _is_alone(code[: match.start()], code[match.end() :]))
        return sorted({int(match[1]) for match in alone})

    def restore(self, text: str) -> str:
        """Put the names back in place of their placeholders."""
        names = {str(index): str(variable.name) for index, variable in enumerate(self.variables)}
        return PLACEHOLDER.sub(lambda match: names.get(match[1], match[0]), text)


def parse_formula(formula: Any, table: Table, option: str = "formula") -> Formula:
    """Read a right-hand side, a list of column names or None, given as `option`. An absent column is a DataError."""
    if callable(formula) or (hasattr(formula, "fit") and not isinstance(formula, pd.DataFrame | pd.Series)):
        raise DataError(
            f"{option} takes a formula, such as 'age + ns(dose, df=3)', or a list of column names, not a "
            f"{type(formula).__name__}. crjax fits the model itself; splines and interactions make it flexible."
        )
    source = formula.strip().removeprefix("~") if isinstance(formula, str) else ""
    bare = without_text(source)
    scopes = _scopes(bare)
    variables: list[Variable] = []
    indices: dict[tuple[int, bool], int] = {}

    def placeholder(name: Any, before: str = "", after: str = "") -> str:
        """The placeholder of a column. The code `before` and `after` it shows whether it is used as categories."""
        categorical = bool(_IN_C.search(before)) and after[:1] in (",", ")")
        if _TEXT_AFTER.match(after) or _TEXT_BEFORE.search(before):
            categorical |= table.column(name).dtype.kind in "OSU"
        index = indices.setdefault((table.locate(name), categorical), len(variables))
        if index == len(variables):
            variables.append(Variable(name, categorical))
        return f"_crjax{index}_"

    def substitute(match: re.Match[str]) -> str:
        """The code that replaces one match of `_TOKEN`."""
        before, after = bare[: match.start()].rstrip(), source[match.end() :].lstrip()
        if match["word"] is None:
            name = match["quoted"] if match["patsy"] is None else match["patsy"]
            return match[0] if name is None else placeholder(name, before, after)
        word = match["word"]
        local = {name for span, names in scopes if match.start() in span for name in names}
        if " " not in word or _column_in(word, table):
            return name_or_code(word, before, after, local)
        if not is_nested(before) or not any(map(keyword.iskeyword, word.split())):
            table.locate(word)  # these words can only be one name, so this raises the error for an absent column

        def substitute_word(part: re.Match[str]) -> str:
            if part[0] == "lambda" and local:
                return part[0]
            return name_or_code(part[0], f"{before} {word[: part.start()]}", after * (part.end() == len(word)), local)

        return re.sub(r"\S+", substitute_word, word)

    def name_or_code(word: str, before: str, after: str, local: set[str]) -> str:
        """A word as it is, if it is Python or a `local` variable; or else with a placeholder for its column."""
        root = word.split(".")[0]
        nested = is_nested(before)
        is_call = after.startswith("(")
        if root in local or (nested and word in _BUILT_IN and not table.has(word)):
            return word
        if word == ".":
            raise DataError("'.' in a formula would take in the outcome too. List the covariates.")
        is_attribute = not root and before.endswith((")", "]", "`"))
        if _LITERAL.fullmatch(word) or is_attribute or (nested and re.match(r"=(?!=)", after)):
            return word
        nested |= after.startswith("[")
        if (
            (is_call or nested)
            and (root in _FORMULA_NAMES or keyword.iskeyword(word))
            and (is_call or word not in table.frame.columns)
        ):
            return word
        if is_call:
            column = _column_in(word.rpartition(".")[0], table)
            if not column:
                _refuse_foreign(word)
                return word
        else:
            column = (nested and _column_in(word, table)) or word
        attributes = word[len(column) :]
        return placeholder(column, before, attributes + after) + attributes

    if not isinstance(formula, str):
        code = " + ".join(placeholder(name) for name in as_list(formula))
    elif table.has(formula) and not _LITERAL.fullmatch(formula.strip()) and not re.search(r"[-+*:]", formula):
        code = placeholder(formula.strip())
    else:
        code = _TOKEN.sub(substitute, source)
        if "~" in formula and re.search(r"^[^({]*~", code):
            raise DataError(f"Give only the right-hand side of {formula!r}: the Outcome says what is modelled.")
    return Formula(code.strip() or "1", tuple(variables))


def _scopes(bare: str) -> list[tuple[range, list[str]]]:
    """Where each lambda and comprehension is in some code, and its own variables, which are not columns."""
    spans = [
        (range(match.start(), end_of_group(bare, match.end(), or_at=",")), match[1]) for match in _LAMBDA.finditer(bare)
    ]
    for match in _LOOP.finditer(bare):
        end = end_of_group(bare, match.start())
        opening = (at for at in range(match.start()) if bare[at] in "([{" and end_of_group(bare, at + 1) == end)
        spans += [(range(at, end), match[1]) for at in opening]
    return [(span, re.findall(r"\w+", names)) for span, names in spans]


def _is_alone(before: str, after: str) -> bool:
    """Whether a variable is a factor by itself, perhaps in C() or in brackets that only group terms."""
    if _IN_C.search(before):
        return after.lstrip()[:1] in (",", ")")
    while (shorter := re.sub(r"\([^()]*\)|\{[^{}]*\}|\[[^][]*\]", "", before)) != before:
        before = shorter
    return not re.search(r"\w\(|[{[]", before) and not after.startswith((".", "["))


def _column_in(word: str, table: Table) -> str:
    """The longest part of a dotted word that names a column, as "age" does in "age.values"; or ""."""
    while word and not table.has(word):
        word = word.rpartition(".")[0]
    return word
