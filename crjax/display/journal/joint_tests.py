"""The tests of a term with several coefficients, and what each one tests."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from crjax.display.names import Names
from crjax.results.wald import against_first
from crjax.tables.formulas.terms import Part
from crjax.tables.periods import is_period

_CHANGE = "Any change", "'Any change' tests whether the effect is the same in all periods."
_INTERACTION = "Any interaction", "'Any interaction' tests whether one factor's effect is the same whatever the other."


class JointTest(NamedTuple):
    """That `contrasts` of a term's coefficients are all 0."""

    line: str  # its name, if it has a line of its own below the term's
    short: str  # what it looks for
    note: str
    contrasts: np.ndarray


def joint_tests(names: Names, terms: Sequence[str]) -> Iterator[JointTest]:
    """Those of one term's columns: first, that all are 0.

    If there is a column for every period or category, as from "arm:period", that is no test of a change between them,
    so one follows. From "arm * period" the columns are differences already.
    """
    parts, every = names.data.parts[terms[0]], np.eye(len(terms))
    periods = [place for place, part in enumerate(parts) if names.data.periods and is_period("".join(part.pieces))]
    each = [place for place, part in enumerate(parts) if len(parts) > 1 and _has_every_level(terms[0], part)]
    over_time = bool(periods) and (periods[0] in each or not each)
    basis = names.basis(terms[0])
    if len(parts) == 1 and basis:
        short, note = "", f"The p beside a {basis} tests for any effect, straight or curved."
    elif len(parts) == 1:
        short, note = "Any difference", "'Any difference' tests whether a term's categories are all alike."
    elif each:
        short, level = "Any effect", "period" if over_time else "category"
        note = f"'Any effect' tests for no effect in any {level}, and not for a difference between them."
    elif over_time:
        short, note = _CHANGE
    else:
        short, note = _INTERACTION
    shown = ", ".join(filter(None, [basis.capitalize(), short.lower() if basis else short]))
    yield JointTest("", f"{shown}, {len(terms)} df", note, every)

    if each and (over_time or len(each) == 1):
        across = periods[0] if over_time else each[0]
        alike: dict[tuple[Part, ...], list[int]] = {}
        for column, term in enumerate(terms):
            others = tuple(part for place, part in enumerate(names.data.parts[term]) if place != across)
            alike.setdefault(others, []).append(column)
        contrasts = np.vstack([against_first(len(columns)) @ every[columns] for columns in alike.values()])
        short, note = _CHANGE if over_time else _INTERACTION
        if len(contrasts):
            line = "change between periods" if over_time else "difference between these"
            yield JointTest(names(line), f"{short}, {len(contrasts)} df", note, contrasts)


def _has_every_level(term: str, part: Part) -> bool:
    """Whether a factor has a column for each of its categories, and not contrasts between them."""
    return not part.basis and f"{part.code}[{part.level}]" in term
