"""The tests of a term with several coefficients, and what each one tests."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from crjax.display.names import Names
from crjax.results.wald import against_first
from crjax.tables.formulas.terms import TermFactor
from crjax.tables.periods import is_period

_CHANGE = "Any change", "'Any change' tests whether the effect is the same in all periods."
_INTERACTION = "Any interaction", "'Any interaction' tests whether one factor's effect is the same whatever the other."


class JointTest(NamedTuple):
    """A test that some `contrasts` of a term's coefficients are all 0, and how a table presents it."""

    line: str  # the name of its own line below the term's, or "" if it stands on the term's line
    short: str  # what it looks for and its degrees of freedom, such as "Any difference, 2 df"
    note: str  # what it tests, for below the table
    contrasts: np.ndarray


def joint_tests(names: Names, terms: Sequence[str]) -> Iterator[JointTest]:
    """The tests of one term's columns. The first is that all their coefficients are 0.

    If there is a column for every period or category, as from "arm:period", that first test is not of a change between
    them, so a test of change follows. From "arm * period" the columns are differences already.
    """
    parts = names.data.parts[terms[0]]
    identity = np.eye(len(terms))
    # The positions of the factors that are periods, and of an interaction's factors that have every level.
    period_factors = [
        position for position, part in enumerate(parts) if names.data.periods and is_period("".join(part.pieces))
    ]
    full_factors = [
        position for position, part in enumerate(parts) if len(parts) > 1 and _has_every_level(terms[0], part)
    ]
    over_time = bool(period_factors) and (period_factors[0] in full_factors or not full_factors)
    basis = names.basis(terms[0])
    if len(parts) == 1 and basis:
        short, note = "", f"The p beside a {basis} tests for any effect, straight or curved."
    elif len(parts) == 1:
        short, note = "Any difference", "'Any difference' tests whether a term's categories are all alike."
    elif full_factors:
        short = "Any effect"
        level = "period" if over_time else "category"
        note = f"'Any effect' tests for no effect in any {level}, and not for a difference between them."
    elif over_time:
        short, note = _CHANGE
    else:
        short, note = _INTERACTION
    summary = ", ".join(filter(None, [basis.capitalize(), short.lower() if basis else short]))
    yield JointTest("", f"{summary}, {len(terms)} df", note, identity)

    if full_factors and (over_time or len(full_factors) == 1):
        across = period_factors[0] if over_time else full_factors[0]
        # Columns are compared with those that differ from them only in the factor at `across`.
        by_other_factors: dict[tuple[TermFactor, ...], list[int]] = {}
        for column, term in enumerate(terms):
            others = tuple(part for position, part in enumerate(names.data.parts[term]) if position != across)
            by_other_factors.setdefault(others, []).append(column)
        contrasts = np.vstack(
            [against_first(len(columns)) @ identity[columns] for columns in by_other_factors.values()]
        )
        short, note = _CHANGE if over_time else _INTERACTION
        if len(contrasts):
            line = "change between periods" if over_time else "difference between these"
            yield JointTest(names(line), f"{short}, {len(contrasts)} df", note, contrasts)


def _has_every_level(term: str, part: TermFactor) -> bool:
    """Whether a factor has a column for each of its categories, and not contrasts between them."""
    return not part.basis and f"{part.code}[{part.level}]" in term
