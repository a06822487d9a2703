"""`prepare`, which takes a user's table through every check and encoding in turn."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from crjax.core.errors import DataError, warn
from crjax.files.cells import as_list
from crjax.files.provenance import completion_of
from crjax.tables.columns import Column, is_blank, read_variable, read_variable_on
from crjax.tables.formulas.design import Design, fit_design
from crjax.tables.formulas.parsing import CHANGING_EFFECT, Formula, parse_formula
from crjax.tables.formulas.rank import absorbed_columns
from crjax.tables.inspected_subjects import check_inspected_subjects
from crjax.tables.labels import Categories, Labels
from crjax.tables.learners import Learner, terms_of
from crjax.tables.limits import MAX_CATEGORIES
from crjax.tables.misclassification import read_misclassification
from crjax.tables.outcomes.causes import find_candidates, find_resolved, read_status
from crjax.tables.outcomes.follow_up import FollowUp, read_follow_up
from crjax.tables.outcomes.outcome import Outcome, second_stage_column
from crjax.tables.periods import Periods, is_period, with_period
from crjax.tables.prepared import Imputed, Prepared
from crjax.tables.table import Table, UnitColumns, as_frame
from crjax.tables.units import check_subjects, combine, read_grouper, read_identifiers, read_weights

Names = str | Sequence[str] | None


def prepare(
    table: Any,
    outcome: Outcome,
    formula: Names,
    *,
    missing_model: Names | Learner = None,
    cause_model: Names | Learner = None,
    misclassification: Any = None,
    weights: str | None = None,
    counts: str | None = None,
    subject: str | None = None,
    cluster: str | None = None,
    strata: Names = None,
    by: Names = None,
    censoring: Names = None,
    until: Any = None,
    periods: Any = None,
    categories: Literal["contrasts", "codes"] = "contrasts",
    complete_cases: bool = False,
    new: bool = False,
) -> Prepared:
    """Check a table and turn it into arrays. The table itself is never changed.

    Rows of weight or count 0 are absent. The rest are censored at `until`, and then those with a blank covariate,
    stratum or group are dropped, with a warning.

    Args:
        table: a pandas, polars or pyarrow table, or a dict of columns.
        outcome: where the times and causes are, and how they are coded.
        formula: a formulaic right-hand side, a list of column names, or None for no covariates.
        missing_model, cause_model: formulas for the working models, or learners, evaluated on failures only.
        misclassification: how often each cause is reported as another.
        weights, counts: the columns of sampling weights, and of frequency counts.
        subject, cluster: the columns that join one subject's rows, and rows that may be dependent.
        strata, by, censoring: the column, or columns, of the strata, of the groups that each get their own curves, and
            of the groups between which censoring may differ.
        until: the time at which all follow-up stops.
        periods: the times at which follow-up is cut, for the formula's variable `period`.
        categories: "codes" gives one column to each variable, a categorical one as integer codes.
        complete_cases: whether the subjects whose cause is not known are to count for nothing, as under `cc`.
        new: whether the outcome was written for another table, so that this one need not have all its labels.

    Returns:
        The arrays of the rows that are left, with their labels.

    Raises:
        DataError: the table cannot be analysed as given.

    Example:
        >>> table = {"t": [2, 5, 3, 4], "c": ["a", "alive", "b", "a|b"], "arm": ["x", "y", "y", "x"]}
        >>> prepared = prepare(table, Outcome("t", "c", censored="alive"), "arm")
        >>> prepared.terms, prepared.candidates.sum(axis=1).tolist()
        (('arm[T.y]',), [1, 0, 1, 2])
    """
    if not isinstance(outcome, Outcome):
        raise DataError(f"Expected crjax.Outcome(time=..., cause=...) after the table, not {type(outcome).__name__}.")
    if categories not in ("contrasts", "codes"):
        raise DataError(f"categories={categories!r} is not known. Use 'contrasts' or 'codes'.")
    for option, name in (("weights", weights), ("counts", counts), ("subject", subject), ("cluster", cluster)):
        if not isinstance(name, str | int | None):
            raise DataError(f"{option}= takes the name of a column, not {type(name).__name__}. Add it to the table.")
    rows = Table(
        as_frame(table), title="the new data" if new else "the table", units=UnitColumns(weights, counts, subject)
    )
    if not len(rows):
        raise DataError("The table has no rows.")
    parsed = parse_formula(formula, rows if periods is None else with_period(rows))
    in_table = [variable for variable in parsed.variables if periods is None or not is_period(variable.name)]
    strata, by, censoring = as_list(strata), as_list(by), as_list(censoring)
    if any(rows.locate(name) == rows.locate(outcome.time) for name, _ in in_table):
        raise DataError(
            f"Column {outcome.time!r} is part of the outcome, so it cannot also explain it. {CHANGING_EFFECT}."
        )
    names = [*(name for name, _ in in_table), *strata, *by, *censoring]
    refuse_outcome(rows, names, outcome, outcome.time, outcome.after)

    # Read the outcome, on the rows that have a weight and enter before `until`.
    for name, whole in ((weights, False), (counts, True)):
        if (values := read_weights(rows, name, whole=whole)) is not None:
            rows = _keep(rows, values > 0, f"column {name!r} is 0 in all of them")
    follow_up = read_follow_up(rows, outcome, until)
    if follow_up.entry is not None:
        entered = (follow_up.entry < follow_up.time) | (follow_up.entry == 0)
        rows = _keep(rows, entered, f"none enters before until={until}")
        follow_up = follow_up.where(entered)
    status = read_status(rows, outcome, follow_up, new=new)
    if follow_up.after is not None:
        rows.refuse(
            ~np.isnan(follow_up.after) & ~status.failed,
            f"Column {outcome.after!r} is filled in, but nobody failed,",
            "It is for failures found at an inspection. A censored row's time is when it was last seen working.",
        )
    subjects, clusters = read_identifiers(rows, subject), read_identifiers(rows, cluster)
    if subject is not None and subjects is not None:
        shared = {counts: read_weights(rows, counts, whole=True), cluster: clusters.codes if clusters else None}
        constants = {name: values for name, values in shared.items() if values is not None}
        check_subjects(rows, subject, subjects, follow_up, status.failed, constants)

    # Read the covariates, strata and groups, and drop the rows in which any is blank.
    as_codes = categories == "codes"
    variables = [
        read_variable(rows, name, categorical=declared or (as_codes and rows.column(name).dtype.kind == "b"))
        for name, declared in in_table
    ]
    groupers = [read_grouper(rows, name) for name in (*strata, *by, *censoring)]
    rows, complete, dropped = _drop_blanks(rows, names, [*variables, *groupers])
    follow_up, status = follow_up.where(complete), status.where(complete)
    groupers = [labels.where(complete) for labels in groupers]

    # Encode the rows that are left.
    candidates, causes, labels = find_candidates(rows, status)
    if parsed.variables and not status.failed.any():
        raise DataError(
            f"There are no failures among the {len(rows):,} rows used, so no effect can be estimated. Check the "
            f"coding of column {outcome.event or outcome.cause!r}" + ("." if until is None else f", and until={until}.")
        )
    subject_codes = None if subjects is None else subjects.where(complete).codes
    kept = _complete_cases(candidates, subject_codes) if complete_cases else np.ones(len(rows), bool)
    if kept.any() and not kept.all():
        left_out = np.flatnonzero(~kept) if rows.positions is None else rows.positions[~kept]
        rows = replace(rows, units=rows.units._replace(left_out=left_out))
    strata_codes, strata_grouping = combine(rows, strata, groupers[: len(strata)], len(rows), "strata")
    by_columns = groupers[len(strata) :][: len(by)]
    censoring_columns = groupers[len(strata) + len(by) :]
    group_codes, by_grouping = combine(rows, by, by_columns, MAX_CATEGORIES, "groups")
    censoring_codes, censoring_grouping = combine(
        rows, censoring, censoring_columns, MAX_CATEGORIES, "groups of censoring"
    )
    variables = [_where(column, complete) for column in variables]
    cuts = None if periods is None else Periods.read(periods, follow_up.clock, follow_up.time[status.failed])
    if cuts is None:
        design, covariates = fit_design(parsed, rows, variables, as_codes=as_codes, strata=strata_codes)
        absorbed = absorbed_columns(design, covariates, strata_codes)
    else:
        design, covariates, absorbed = cuts.fit_design(parsed, rows, variables, follow_up, strata_codes)
    if absorbed:
        design.leave_out(absorbed, rows)
        covariates = np.delete(covariates, absorbed, axis=1)
    working = {
        name: _working_design(parse_formula(terms_of(model, name), rows, name), rows, outcome, follow_up, status.failed)
        for name, model in (("missing_model", missing_model), ("cause_model", cause_model))
        if model is not None
    }
    designs = {name: matrix for name, (matrix, _) in working.items()}
    encodings = [*(encoding for _, encoding in working.values()), design]

    prepared = Prepared(
        time=follow_up.time,
        entry=follow_up.entry,
        after=None if follow_up.after is None or np.isnan(follow_up.after).all() else follow_up.after,
        candidates=candidates,
        resolved=find_resolved(rows, outcome, status, candidates, causes),
        covariates=covariates,
        levels=tuple(design.levels),
        weights=None if weights is None else np.array(read_weights(rows, weights)),
        counts=read_weights(rows, counts, whole=True),
        kept=kept,
        subject=subject_codes,
        cluster=None if clusters is None else clusters.where(complete).codes,
        strata=strata_codes,
        groups=group_codes,
        censoring=censoring_codes,
        missing_design=designs.get("missing_model"),
        cause_design=designs.get("cause_model"),
        working_terms={name: tuple(encoding.terms) for name, (_, encoding) in working.items()},
        parts={term: parts for encoding in encodings for term, parts in encoding.parts.items()},
        causes=causes,
        terms=tuple(design.terms),
        absorbed=tuple(design.absorbed),
        strata_labels=strata_grouping.labels,
        group_labels=by_grouping.labels,
        index=rows.index,
        labels=labels,
        dropped=dropped,
        n_dropped=len(complete) - len(rows),
        censored_at_until=int(follow_up.cut.sum()),
        blank_times=int(follow_up.running.sum()),
        notes=tuple(dict.fromkeys(rows.notes)),
        outcome=outcome,
        options={
            "missing_model": missing_model,
            "cause_model": cause_model,
            "strata": strata,
            "by": by,
            "misclassification": misclassification,
            "censoring": censoring,
            "weights": weights,
            "counts": counts,
            "subject": subject,
            "cluster": cluster,
        },
        clock=follow_up.where(kept).clock if kept.any() else follow_up.clock,
        periods=cuts,
        _rows=Table(pd.DataFrame(index=rows.frame.index), rows.positions, units=rows.units._replace(left_out=None)),
        _design=design,
        _strata=strata_grouping,
        _groups=by_grouping,
        _censoring=censoring_grouping,
        _causes=Categories(causes, causes, status.coding.key, None, rows.value_labels(outcome.cause)),
    )
    check_inspected_subjects(rows, prepared)
    if rows.imputed and (completion := completion_of(rows.frame)) is not None:
        imputed = {}
        for name, blank in rows.imputed.items():
            read = (prepared.set_sizes > 0) | blank | (name not in completion.of_failures)
            cells = read_variable_on(rows, read, name, categorical=name in completion.categorical)
            imputed[name] = Imputed(cells, blank)
        prepared = replace(prepared, imputed=imputed, sampling=completion.sampling)
    if misclassification is not None:
        matched = read_misclassification(rows, prepared, misclassification)
        prepared = replace(prepared, misclassification=matched, notes=tuple(dict.fromkeys(rows.notes)))
    for note in prepared.notes:
        warn(note)
    return prepared


def _complete_cases(candidates: np.ndarray, subject: np.ndarray | None) -> np.ndarray:
    """The rows of the subjects who are censored, or whose cause is known."""
    dropped = candidates.sum(axis=1) > 1
    return ~(dropped if subject is None else np.isin(subject, subject[dropped]))


def _keep(rows: Table, mask: np.ndarray, reason: str) -> Table:
    if not mask.any():
        raise DataError(f"No rows are left: {reason}. Correct that, or leave it out of the model.")
    return rows.where(mask)


def _where(column: Column, mask: np.ndarray) -> Column:
    if isinstance(column, Labels):
        return column.where(mask)
    return column if mask.all() else column[mask]


def refuse_outcome(rows: Table, names: Sequence[Any], outcome: Outcome, *others: str | None) -> None:
    """Refuse any of the named columns that holds the cause, the event or a second stage, or is among `others`."""
    columns = outcome.cause, outcome.event, second_stage_column(outcome), *others
    taken = {rows.locate(name) for name in columns if name is not None}
    for name in names:
        if rows.locate(name) in taken:
            raise DataError(f"Column {name!r} is part of the outcome, so it cannot also explain it. Leave it out.")


def _drop_blanks(
    rows: Table, names: Sequence[Any], columns: Sequence[Column]
) -> tuple[Table, np.ndarray, dict[str, int]]:
    """The rows with no blank, their mask, and the number blank in each column."""
    incomplete, dropped = np.zeros(len(rows), dtype=bool), {}
    for name, column in zip(names, columns, strict=True):
        blank = is_blank(column)
        if blank.any():
            incomplete |= blank
            dropped[str(name)] = int(blank.sum())
    detail = ", ".join(f"{name!r} in {count:,}" for name, count in dropped.items())
    if dropped:
        # The note names no rows, because it is part of the results, which must not depend on the rows' order.
        rows.notes.append(f"Dropped {incomplete.sum():,} of {len(rows):,} rows for a blank value ({detail}).")
    return _keep(rows, ~incomplete, f"each has a blank ({detail})"), ~incomplete, dropped


def _working_design(
    formula: Formula, rows: Table, outcome: Outcome, follow_up: FollowUp, failed: np.ndarray
) -> tuple[np.ndarray, Design]:
    """An intercept and the formula's terms on failures, and zeros elsewhere; and their encoding."""
    refuse_outcome(rows, [name for name, _ in formula.variables], outcome)
    if not failed.any():
        return np.zeros((len(rows), 1)), Design(formula, False, [])
    failures = rows.where(failed)
    times = {rows.locate(outcome.time): follow_up.time}
    if follow_up.entry is not None:
        times[rows.locate(outcome.entry)] = follow_up.entry
    columns: list[Column] = []
    for name, categorical in formula.variables:
        time = times.get(rows.locate(name))
        column = read_variable(failures, name, categorical=categorical) if time is None else time[failed]
        failures.refuse(
            is_blank(column),
            f"Column {name!r}, which a working model uses, is blank for the failure",
            "Dropping failures alone would bias the hazards. Fill it in, or make the blanks a category of their own. "
            "Take it out of the working model only if it does not bear on both the cause and its being known.",
        )
        columns.append(column)
    encoding, terms = fit_design(formula, failures, columns)
    design = np.zeros((len(rows), 1 + terms.shape[1]))
    design[:, 0] = failed
    design[failed, 1:] = terms
    return design, encoding
