"""Covariates' effects, by cause and term, for one fit or several side by side."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crjax.core.errors import DataError
from crjax.display.journal import numbers
from crjax.display.journal.joint_tests import JointTest, joint_tests
from crjax.display.journal.table import Column, ResultTable
from crjax.display.names import Names
from crjax.display.text import counted_by, method_sentence
from crjax.estimators.kinds import ALL_CAUSES
from crjax.estimators.parametric.labels import parametric_kind
from crjax.files.cells import as_list
from crjax.results.counts import NOT_KNOWN, failures_by_cause
from crjax.results.curves.lives import families
from crjax.results.findings import Findings
from crjax.tables import Prepared

DIFFERENCE, RATIO = ["estimate", "lower", "upper"], ["ratio", "ratio_lower", "ratio_upper"]


class TermLine(NamedTuple):
    """One line of a formula's term: a column of the design, or else its reference."""

    key: tuple[str, ...]
    term: str | None
    siblings: Sequence[str]  # all the columns of that term


def scale_of(findings: Findings) -> tuple[list[str], str]:
    """The columns of the summary to show, and what they are."""
    kind = findings.analysis.kind
    return RATIO if kind.proportional else DIFFERENCE, kind.scale


def cause_scale(findings: Findings, cause: str) -> str:
    """What one cause's effects are. With a family for each cause, hazard ratios and time ratios may be in one fit."""
    analysis = findings.analysis
    if not (own := families(analysis)):
        return analysis.kind.scale
    return parametric_kind(own[analysis.data.causes.index(cause)], None).scale


def named_fits(findings: Findings, others: Any) -> dict[Any, Findings]:
    """This fit, under its method unless `others` holds it too, and those."""
    if others is not None and not (
        isinstance(others, Mapping) and all(isinstance(x, Findings) for x in others.values())
    ):
        raise DataError("others must be a dict from names to fits, such as {'complete cases': another_fit}.")
    fits, method = dict(others or {}), findings.diagnostics["method"]
    if any(other is findings for other in fits.values()):
        return fits
    return {f"{method} (this fit)" if method in fits else method: findings} | fits


def chosen_effects(fits: Sequence[Findings], level: float, terms: Any, causes: Any) -> list[pd.DataFrame]:
    """Each fit's lines of the summary for these terms and causes. What all causes share belongs to each of them."""

    def found(wanted: Any, look_up: Any) -> list[set[str]]:
        each: list[set[str]] = [set() for _ in fits]
        for name in as_list(wanted):
            errors = []
            for own, fit in zip(each, fits, strict=True):
                try:
                    own.update(look_up(fit.analysis.data, name))
                except DataError as error:
                    errors.append(error)
            if len(errors) == len(fits):
                raise errors[0]
        return each

    frames = [fit.effects(level) for fit in fits]
    if terms is not None:
        each = found(terms, lambda data, name: [data.terms[place] for place in data.term_indices(name)])
        frames = [frame[frame["term"].isin(own)] for frame, own in zip(frames, each, strict=True)]
    if causes is not None:
        each = found(causes, lambda data, name: [ALL_CAUSES, data.causes[data.cause_index(name)]])
        frames = [frame[frame["cause"].isin(own)] for frame, own in zip(frames, each, strict=True)]
    if all(frame.empty for frame in frames):
        raise DataError("There are no effects of covariates to show. Ask for this fit's curves instead.")
    return frames


def without_bases(data: Prepared, terms: Sequence[str]) -> list[str]:
    """Those that are no column of a spline or polynomial, which means nothing alone; or all, if there are no others."""
    return [term for term in terms if not any(part.basis for part in data.parts[term])] or list(terms)


def term_lines(names: Names, terms: Sequence[str]) -> list[TermLine]:
    """Those of some of a fit's terms, in order, with each category's reference before the other categories."""
    data, lines = names.data, list[TermLine]()
    by_factors: dict[str, list[str]] = {}
    for term in data.terms:
        by_factors.setdefault(":".join(part.code for part in data.parts[term]), []).append(term)
    for code, siblings in by_factors.items():
        if not (own := [term for term in siblings if term in terms]):
            continue
        keys, (part, *more) = [names.term(term) for term in own], data.parts[own[0]]
        if any(line.key[0] == keys[0][0] for line in lines):  # as with x and C(x)
            keys = [(names(code), *key[1:]) for key in keys]
        if not more and part.reference is not None:
            lines.append(TermLine((keys[0][0], names.level(part, part.reference)), None, siblings))
        lines += [TermLine(key, term, siblings) for key, term in zip(keys, own, strict=True)]
    if len({line.key for line in lines}) < len(lines):
        raise DataError("labels gives two categories of one term the same name. Tell them apart.")
    return lines


def _failures(data: Prepared, line: TermLine) -> dict[str, int]:
    """Among those in a category, or in whom a term is 1. Other terms have no such rows."""
    columns = data.covariates[:, [data.terms.index(term) for term in ([line.term] if line.term else line.siblings)]]
    code = data.parts[line.siblings[0]][0].code
    partly_absorbed = line.term is None and any(data.parts[term][0].code == code for term in data.absorbed)
    if partly_absorbed or not ((columns == 0) | (columns == 1)).all():
        return {}
    recorded = ~data.differs_between_tables(data.columns_of(line.siblings[0]))
    return failures_by_cause(data, recorded & (columns.any(axis=1) == bool(line.term)))


def _cells(findings: Findings, frame: pd.DataFrame, names: Names, digits: int | None) -> dict[Any, list[str]]:
    """Each line's failures, estimate and p."""
    data, found, (columns, _) = findings.analysis.data, findings.coefficients, scale_of(findings)
    totals, lines, cells = failures_by_cause(data), term_lines(names, list(frame["term"])), dict[Any, list[str]]()
    counts, values = [_failures(data, line) for line in lines], frame.set_index(["cause", "term"])

    def joint(cause: str, terms: Sequence[str], test: JointTest) -> list[str]:
        own = [(cause, term) for term in terms]
        estimates, covariance = found.estimates[own].to_numpy(), found.covariance.loc[own, own].to_numpy()
        if not np.isfinite(estimates + covariance).all():
            return ["", test.short, ""]
        return ["", test.short, numbers.p_value(found.test(test.contrasts, own)["p"])]

    def single(cause: str, line: TermLine, count: dict[str, int]) -> list[str]:
        failures = f"{count[cause]:,}" if count else ""
        if line.term is None:
            return [failures, numbers.REFERENCE, ""]
        own: Any = values.loc[cause, line.term]
        return [failures, numbers.interval(*own[columns], ratio=found.ratios, digits=digits), numbers.p_value(own["p"])]

    for cause in frame["cause"].unique():
        top, scale = names.cause(cause), cause_scale(findings, cause)
        cells[(top,)] = [f"{totals[cause]:,}", names(scale) * (scale != scale_of(findings)[1]), ""]
        for heading, group in groupby(zip(lines, counts, strict=True), lambda pair: pair[0].key[0]):
            members = list(group)
            siblings = members[0][0].siblings
            tests = list(joint_tests(names, siblings)) if len(siblings) > 1 else []
            if tests:
                cells[top, heading] = joint(cause, siblings, tests[0])
            if not (tests and names.basis(siblings[0])):  # a spline's coefficients mean nothing one by one
                cells |= {(top, *line.key): single(cause, line, count) for line, count in members}
            cells |= {(top, heading, test.line): joint(cause, siblings, test) for test in tests[1:]}
    return cells


def _notes(fits: Mapping[Any, Findings], frames: Sequence[pd.DataFrame]) -> Iterator[str]:
    shown = [(fit.analysis.data, frame["term"].unique()) for fit, frame in zip(fits.values(), frames, strict=True)]
    each = {
        name: method_sentence(fit.analysis, failures_by_cause(fit.analysis.data)[NOT_KNOWN])
        for (name, fit), frame in zip(fits.items(), frames, strict=True)
        if (frame["cause"] != ALL_CAUSES).any()  # or else every failure is counted
    }
    if any(each.values()):
        kinds = dict.fromkeys(counted_by(fit.analysis) for fit in fits.values())
        yield f"Failures are counted by their {' or '.join(kinds)} cause."
    if len(set(each.values())) == 1 and len(each) == len(fits):
        yield next(iter(each.values()))
    else:
        yield from (f"{name}: {sentence}" for name, sentence in each.items() if sentence)
    lines = [(data, line) for data, terms in shown for line in term_lines(Names(data), list(terms))]
    if any(len(line.key) == 1 and _failures(data, line) for data, line in lines):
        yield "For a term that is 0 or 1, the failures are those in whom it is 1."
    for data, line in lines:
        if data.differs_between_tables(data.columns_of(line.siblings[0])).any() and _failures(data, line):
            yield "A category's failures do not include those in whom it was imputed."
            break
    yield from dict.fromkeys(
        f"Pooled over {data.pooled} imputations of blank covariates." for data, _ in shown if data.pooled
    )
    several = ((data, line.siblings) for data, line in lines if len(line.siblings) > 1)
    yield from dict.fromkeys(test.note for data, terms in several for test in joint_tests(Names(data), terms))
    for data, terms in shown:
        interacting = {part.code for term in data.terms if len(data.parts[term]) > 1 for part in data.parts[term]}
        if any(len(data.parts[term]) == 1 and data.parts[term][0].code in interacting for term in terms):
            yield "A term that is also in an interaction has this effect and p where the other is 0, or its reference."
            break


def effects_table(
    findings: Findings,
    *,
    others: Any = None,
    labels: Any = None,
    terms: Any = None,
    causes: Any = None,
    level: float = 0.95,
    digits: int | None = None,
) -> ResultTable:
    """See `Fit.table`. Fits share one column of failures if they agree in it."""
    fits, say = named_fits(findings, others), Names(findings.analysis.data, labels)
    frames = chosen_effects(list(fits.values()), level, terms, causes)
    each = [
        _cells(fit, frame, Names(fit.analysis.data, labels), digits)
        for fit, frame in zip(fits.values(), frames, strict=True)
    ]
    counts = {key: line[0] for own in each for key, line in own.items()}
    shared = all(line[0] == counts[key] for own in each for key, line in own.items())
    cells: list[tuple[Any, Column, str]] = []
    for (name, fit), own in zip(fits.items(), each, strict=True):
        over = say(name) if len(fits) > 1 else ""
        meaning = say(f"{scale_of(fit)[1]} ({numbers.percent(level)} CI)")
        columns = ("" if shared else over, say("Failures")), (over, meaning), (over, say("p"))
        cells += [(key, column, text) for key, line in own.items() for column, text in zip(columns, line, strict=True)]
    kinds = [say.of(fit.analysis.data).model(fit.analysis.kind) for fit in fits.values()]
    title = "; ".join(dict.fromkeys(say(kind.title) for kind in kinds))
    notes = [*dict.fromkeys(kind.effects for kind in kinds), *_notes(fits, frames)]
    return ResultTable.of(title, ("cause", "term", "level"), cells, notes)
