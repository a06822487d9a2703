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

# The columns of a summary that hold an estimate and its limits, as they were fitted and as ratios.
DIFFERENCE = ["estimate", "lower", "upper"]
RATIO = ["ratio", "ratio_lower", "ratio_upper"]


class TermLine(NamedTuple):
    """One line of a formula's term in a table: a column of the design, or the term's reference category."""

    key: tuple[str, ...]  # the term's heading, and then any category
    term: str | None  # the column of the design, or None for the reference
    siblings: Sequence[str]  # all the design's columns for that term of the formula


def scale_of(findings: Findings) -> tuple[list[str], str]:
    """The columns of the summary that show a fit's effects, and the name of their scale, such as "Hazard ratio"."""
    kind = findings.analysis.kind
    return RATIO if kind.proportional else DIFFERENCE, kind.scale


def cause_scale(findings: Findings, cause: str) -> str:
    """The name of one cause's scale. With a family for each cause, one fit may have hazard ratios and time ratios."""
    analysis = findings.analysis
    if not (by_cause := families(analysis)):
        return analysis.kind.scale
    return parametric_kind(by_cause[analysis.data.causes.index(cause)], None).scale


def named_fits(findings: Findings, others: Any) -> dict[Any, Findings]:
    """This fit and the `others`, by name. This one comes first, named by its method, unless `others` holds it too."""
    if others is not None and not (
        isinstance(others, Mapping) and all(isinstance(x, Findings) for x in others.values())
    ):
        raise DataError("others must be a dict from names to fits, such as {'complete cases': another_fit}.")
    fits = dict(others or {})
    method = findings.diagnostics["method"]
    if any(other is findings for other in fits.values()):
        return fits
    return {f"{method} (this fit)" if method in fits else method: findings} | fits


def chosen_effects(fits: Sequence[Findings], level: float, terms: Any, causes: Any) -> list[pd.DataFrame]:
    """Each fit's lines of the summary for these terms and causes. What all causes share belongs to each of them."""

    def matching(wanted: Any, look_up: Any) -> list[set[str]]:
        """For each fit, the labels that `look_up` finds for the wanted names.

        A name must be known to at least one fit.
        """
        by_fit: list[set[str]] = [set() for _ in fits]
        for name in as_list(wanted):
            refusals = []
            for labels, fit in zip(by_fit, fits, strict=True):
                try:
                    labels.update(look_up(fit.analysis.data, name))
                except DataError as error:
                    refusals.append(error)
            if len(refusals) == len(fits):
                raise refusals[0]
        return by_fit

    frames = [fit.effects(level) for fit in fits]
    if terms is not None:
        by_fit = matching(terms, lambda data, name: [data.terms[index] for index in data.term_indices(name)])
        frames = [frame[frame["term"].isin(labels)] for frame, labels in zip(frames, by_fit, strict=True)]
    if causes is not None:
        by_fit = matching(causes, lambda data, name: [ALL_CAUSES, data.causes[data.cause_index(name)]])
        frames = [frame[frame["cause"].isin(labels)] for frame, labels in zip(frames, by_fit, strict=True)]
    if all(frame.empty for frame in frames):
        raise DataError("There are no effects of covariates to show. Ask for this fit's curves instead.")
    return frames


def without_bases(data: Prepared, terms: Sequence[str]) -> list[str]:
    """The terms that are not columns of a spline or polynomial, which mean nothing alone; or all, if none is left."""
    return [term for term in terms if not any(part.basis for part in data.parts[term])] or list(terms)


def term_lines(names: Names, terms: Sequence[str]) -> list[TermLine]:
    """The lines for some of a fit's columns, in the design's order, with each reference before the other categories."""
    data = names.data
    lines = list[TermLine]()
    by_factors: dict[str, list[str]] = {}
    for term in data.terms:
        by_factors.setdefault(":".join(part.code for part in data.parts[term]), []).append(term)
    for code, siblings in by_factors.items():
        if not (chosen := [term for term in siblings if term in terms]):
            continue
        keys = [names.term(term) for term in chosen]
        part, *other_parts = data.parts[chosen[0]]
        # Two terms can have one heading, as x and C(x) do. The later one is then headed as the formula writes it.
        if any(line.key[0] == keys[0][0] for line in lines):
            keys = [(names(code), *key[1:]) for key in keys]
        if not other_parts and part.reference is not None:
            lines.append(TermLine((keys[0][0], names.level(part, part.reference)), None, siblings))
        lines += [TermLine(key, term, siblings) for key, term in zip(keys, chosen, strict=True)]
    if len({line.key for line in lines}) < len(lines):
        raise DataError("labels gives two categories of one term the same name. Tell them apart.")
    return lines


def _failures(data: Prepared, line: TermLine) -> dict[str, int]:
    """The failures by cause among the rows in a line's category, or where its term is 1. Any other term has none."""
    columns = data.covariates[:, [data.terms.index(term) for term in ([line.term] if line.term else line.siblings)]]
    code = data.parts[line.siblings[0]][0].code
    # If the strata absorb one of the categories, its rows cannot be told from those of the reference.
    partly_absorbed = line.term is None and any(data.parts[term][0].code == code for term in data.absorbed)
    if partly_absorbed or not ((columns == 0) | (columns == 1)).all():
        return {}
    recorded = ~data.differs_between_tables(data.columns_of(line.siblings[0]))
    return failures_by_cause(data, recorded & (columns.any(axis=1) == bool(line.term)))


def _cells(findings: Findings, frame: pd.DataFrame, names: Names, digits: int | None) -> dict[Any, list[str]]:
    """The texts of each line's failures, estimate and p-value, by the line's key."""
    data = findings.analysis.data
    coefficients = findings.coefficients
    columns, _ = scale_of(findings)
    totals = failures_by_cause(data)
    lines = term_lines(names, list(frame["term"]))
    cells = dict[Any, list[str]]()
    counts = [_failures(data, line) for line in lines]
    values = frame.set_index(["cause", "term"])

    def joint(cause: str, terms: Sequence[str], test: JointTest) -> list[str]:
        labels = [(cause, term) for term in terms]
        estimates = coefficients.estimates[labels].to_numpy()
        covariance = coefficients.covariance.loc[labels, labels].to_numpy()
        if not np.isfinite(estimates + covariance).all():
            return ["", test.short, ""]
        return ["", test.short, numbers.p_value(coefficients.test(test.contrasts, labels)["p"])]

    def single(cause: str, line: TermLine, count: dict[str, int]) -> list[str]:
        failures = f"{count[cause]:,}" if count else ""
        if line.term is None:
            return [failures, numbers.REFERENCE, ""]
        effect: Any = values.loc[cause, line.term]
        return [
            failures,
            numbers.interval(*effect[columns], ratio=coefficients.ratios, digits=digits),
            numbers.p_value(effect["p"]),
        ]

    for cause in frame["cause"].unique():
        cause_name = names.cause(cause)
        scale = cause_scale(findings, cause)
        cells[(cause_name,)] = [f"{totals[cause]:,}", names(scale) * (scale != scale_of(findings)[1]), ""]
        for heading, group in groupby(zip(lines, counts, strict=True), lambda pair: pair[0].key[0]):
            members = list(group)
            siblings = members[0][0].siblings
            tests = list(joint_tests(names, siblings)) if len(siblings) > 1 else []
            if tests:
                cells[cause_name, heading] = joint(cause, siblings, tests[0])
            if not (tests and names.basis(siblings[0])):  # a spline's coefficients mean nothing one by one
                cells |= {(cause_name, *line.key): single(cause, line, count) for line, count in members}
            cells |= {(cause_name, heading, test.line): joint(cause, siblings, test) for test in tests[1:]}
    return cells


def _notes(fits: Mapping[Any, Findings], frames: Sequence[pd.DataFrame]) -> Iterator[str]:
    """The notes below a table of effects. Each is given only if some line of the table needs it."""
    terms_shown = [
        (fit.analysis.data, frame["term"].unique()) for fit, frame in zip(fits.values(), frames, strict=True)
    ]
    method_sentences = {
        name: method_sentence(fit.analysis, failures_by_cause(fit.analysis.data)[NOT_KNOWN])
        for (name, fit), frame in zip(fits.items(), frames, strict=True)
        if (frame["cause"] != ALL_CAUSES).any()  # an effect that all causes share counts every failure
    }
    if any(method_sentences.values()):
        kinds = dict.fromkeys(counted_by(fit.analysis) for fit in fits.values())
        yield f"Failures are counted by their {' or '.join(kinds)} cause."
    if len(set(method_sentences.values())) == 1 and len(method_sentences) == len(fits):
        yield next(iter(method_sentences.values()))
    else:
        yield from (f"{name}: {sentence}" for name, sentence in method_sentences.items() if sentence)
    lines = [(data, line) for data, terms in terms_shown for line in term_lines(Names(data), list(terms))]
    if any(len(line.key) == 1 and _failures(data, line) for data, line in lines):
        yield "For a term that is 0 or 1, the failures are those in whom it is 1."
    for data, line in lines:
        if data.differs_between_tables(data.columns_of(line.siblings[0])).any() and _failures(data, line):
            yield "A category's failures do not include those in whom it was imputed."
            break
    yield from dict.fromkeys(
        f"Pooled over {data.n_imputations} imputations of blank covariates."
        for data, _ in terms_shown
        if data.n_imputations
    )
    with_several_columns = ((data, line.siblings) for data, line in lines if len(line.siblings) > 1)
    yield from dict.fromkeys(
        test.note for data, terms in with_several_columns for test in joint_tests(Names(data), terms)
    )
    for data, terms in terms_shown:
        interacting = {part.code for term in data.terms if len(data.parts[term]) > 1 for part in data.parts[term]}
        if any(len(data.parts[term]) == 1 and data.parts[term][0].code in interacting for term in terms):
            yield (
                "A term that is also in an interaction has this effect and p where the interaction's other term is 0, "
                "or at its reference."
            )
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
    """The covariates' effects, for `Fit.table`. Several fits share one column of failures if they agree in it."""
    fits = named_fits(findings, others)
    names = Names(findings.analysis.data, labels)
    frames = chosen_effects(list(fits.values()), level, terms, causes)
    by_fit = [
        _cells(fit, frame, Names(fit.analysis.data, labels), digits)
        for fit, frame in zip(fits.values(), frames, strict=True)
    ]
    counts = {key: line[0] for fit_cells in by_fit for key, line in fit_cells.items()}
    counts_agree = all(line[0] == counts[key] for fit_cells in by_fit for key, line in fit_cells.items())
    cells: list[tuple[Any, Column, str]] = []
    for (name, fit), fit_cells in zip(fits.items(), by_fit, strict=True):
        spanner = names(name) if len(fits) > 1 else ""
        estimate_heading = names(f"{scale_of(fit)[1]} ({numbers.percent(level)} CI)")
        columns = (
            ("" if counts_agree else spanner, names("Failures")),
            (spanner, estimate_heading),
            (spanner, names("p")),
        )
        cells += [
            (key, column, text) for key, line in fit_cells.items() for column, text in zip(columns, line, strict=True)
        ]
    kinds = [names.of(fit.analysis.data).model(fit.analysis.kind) for fit in fits.values()]
    title = "; ".join(dict.fromkeys(names(kind.title) for kind in kinds))
    notes = [*dict.fromkeys(kind.effects for kind in kinds), *_notes(fits, frames)]
    return ResultTable.of(title, ("cause", "term", "level"), cells, notes)
