"""What each column of a design is made of, so that it can be named in words and not as a formula."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from crjax.tables.formulas.brackets import end_of_group, without_text
from crjax.tables.formulas.parsing import PLACEHOLDER, Formula

_WRAPPED = re.compile(r"C\((_crjax\d+_)\s*(?:,.*)?\)|[CI]\((.*)\)", re.DOTALL)
_BASIS = re.compile(r"(ns|bs|cr|cs|cc|poly)\((.*)\)", re.DOTALL)
_CONTRASTS = {"S.": "{} vs the mean", "H.": "{} (Helmert)", "D.": "{} (difference)"}
_POWERS = {".L": "linear", ".Q": "quadratic", ".C": "cubic"}


class TermFactor(NamedTuple):
    """One factor of a column. An interaction has several."""

    code: str  # as it is in the formula
    pieces: tuple[str, ...]  # its plain name: text at even positions, and the table's columns at odd ones
    level: str | None = None
    reference: str | None = None  # the level that this one is compared with
    basis: str = ""  # "spline" or "polynomial", if the level is only the number of one of its columns

    @classmethod
    def of(cls, code: str, formula: Formula, **fields: Any) -> "TermFactor":
        """The part for one factor, whose `code` has the formula's placeholders."""
        plain = code
        if (basis := _BASIS.fullmatch(code)) and fields.get("level") is not None:
            plain = _first_argument(basis[2])
            fields["basis"] = "polynomial" if basis[1] == "poly" else "spline"
        elif (wrapped := _WRAPPED.fullmatch(code)) and _is_balanced(inner := wrapped[1] or wrapped[2]):
            plain = inner
        pieces = PLACEHOLDER.split(plain)
        pieces[1::2] = (str(formula.variables[int(index)].name) for index in pieces[1::2])
        return cls(formula.restore(code), tuple(pieces), **fields)


def _first_argument(code: str) -> str:
    return code[: end_of_group(without_text(code), 0, or_at=",")]


def _is_balanced(code: str) -> bool:
    """Whether the code closes no bracket that it did not open. The inside of I(a).add(b) does, being two calls."""
    return end_of_group(without_text(code), 0) == len(code)


def parts_of_columns(spec: Any, formula: Formula) -> dict[str, tuple[TermFactor, ...]]:
    """The parts of each column of a formulaic model spec, by the column's name in the user's own terms."""
    split = {
        spec.column_names[index]: list(_factors(spec.column_names[index], [factor.expr for factor in term.factors]))
        for term, indices in list(spec.term_indices.items())[1:]
        for index in indices
    }
    fields = defaultdict(set)
    for code, field in (factor for factors in split.values() for factor in factors):
        fields[code].add(field)
    levels = {factor.expr: list(map(str, state.levels)) for factor, state in spec.factor_contrasts.items()}

    def part(code: str, field: str | None) -> TermFactor:
        if field is None or code not in levels or field in levels[code]:
            return TermFactor.of(code, formula, level=field)
        if field.startswith("T."):
            reference = next((level for level in levels[code] if f"T.{level}" not in fields[code]), None)
            return TermFactor.of(code, formula, level=field[2:], reference=reference)
        named = _CONTRASTS[field[:2]].format(field[2:]) if field[:2] in _CONTRASTS else _POWERS.get(field, field)
        return TermFactor.of(code, formula, level=named)

    return {formula.restore(name): tuple(part(*factor) for factor in factors) for name, factors in split.items()}


def _factors(name: str, codes: list[str]) -> Iterator[tuple[str, str | None]]:
    """Each factor in a column's name, and what follows it in square brackets."""
    either = "|".join(map(re.escape, sorted(codes, key=len, reverse=True)))
    for match in re.finditer(rf"({either})(?:\[(.*?)\])?(?:\Z|:(?={either}))", name, re.DOTALL):
        yield match[1], match[2]
