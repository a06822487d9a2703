"""Finding a table's blank covariates, and refusing those that cannot be imputed."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crjax.core.attribution.working_designs import MOST_STRATA_TERMS
from crjax.core.errors import DataError, collected_warnings
from crjax.files.cells import as_list
from crjax.tables.blanks.columns import MOST_LEVELS, ModelledColumn, Role
from crjax.tables.blanks.completing import completed, copied_within, editable, one_row_for_each, positions_of
from crjax.tables.columns import Column, is_blank, read_variable_on, take_rows
from crjax.tables.formulas.parsing import Formula, parse_formula
from crjax.tables.labels import Labels, check_categories
from crjax.tables.learners import terms_of
from crjax.tables.outcomes.outcome import Outcome, second_stage_column
from crjax.tables.periods import is_period, with_period
from crjax.tables.preparation import prepare, refuse_outcome
from crjax.tables.prepared import Prepared
from crjax.tables.table import Table, as_frame
from crjax.tables.variables import fitted_columns, varies_within_subjects

WORKING_MODELS = ("missing_model", "cause_model")

_MOST_ROWS = 2_000_000  # the most rows into which counts are written out
# A pattern must hold for this many subjects before it is a reason to refuse a column: that they agree with the others
# of their stratum or cluster, or that they are blank because they did not fail.
_EVIDENCE = 20
# The formulas are tried this many standard deviations beyond the observed values, to see if they are defined there.
_FAR = 10


class Incomplete(NamedTuple):
    """A table that has blanks to impute."""

    rows: Table  # the rows that are kept
    columns: list[ModelledColumn]  # all the columns that the imputation models use, complete or not
    provisional: pd.DataFrame  # the table with each column's median in its blanks
    data: Prepared  # the provisional table, prepared

    @property
    def with_blanks(self) -> list[ModelledColumn]:
        return [column for column in self.columns if column.blank.any()]


class _Reader(NamedTuple):
    """The arguments of `prepare`, and the auxiliary columns."""

    outcome: Outcome
    formula: Any
    auxiliary: Any
    options: dict[str, Any]

    def prepare(self, frame: pd.DataFrame, *, terms: bool = True) -> Prepared:
        """Prepare a table, leaving its warnings for the fit to give. Without `terms`, no formula is read."""
        options = self.options if terms else self.options | dict.fromkeys((*WORKING_MODELS, "periods"))
        with collected_warnings():
            return prepare(frame, self.outcome, self.formula if terms else None, **options)

    def formulas(self, rows: Table) -> list[Formula]:
        """The hazard model's formula, and then those of the working models."""
        main = parse_formula(self.formula, rows if self.options.get("periods") is None else with_period(rows))
        return [main, *(parse_formula(terms_of(self.options.get(name), name), rows, name) for name in WORKING_MODELS)]

    def uses(self, rows: Table) -> dict[Any, tuple[Role, bool]]:
        """Each column's first role, and whether any formula takes it as categories."""
        has_periods = self.options.get("periods") is not None
        outcome = self.outcome
        main, *working = (formula.variables for formula in self.formulas(rows))
        named: list[tuple[Role, Any, bool]] = [
            ("formula", *variable) for variable in main if not (has_periods and is_period(variable.name))
        ]
        if not all(isinstance(name, str | int) for name in as_list(self.auxiliary)):
            raise DataError(f"auxiliary takes the names of columns, such as ['weight'], not {self.auxiliary!r}.")
        named += [("auxiliary", name, False) for name in as_list(self.auxiliary)]
        refuse_outcome(rows, [name for _, name, _ in named], outcome, outcome.time, outcome.after)
        times = {rows.locate(name) for name in (outcome.time, outcome.entry) if name is not None}
        named += [
            ("working", *variable)
            for variables in working
            for variable in variables
            if rows.locate(variable.name) not in times
        ]
        refuse_outcome(rows, [name for _, name, _ in named], outcome)
        uses: dict[Any, tuple[Role, bool]] = {}
        for role, name, categorical in named:
            first, declared = uses.get(label := rows.frame.columns[rows.locate(name)], (role, False))
            uses[label] = first, declared or categorical
        return uses

    def labelled(self, uses: dict[Any, tuple[Role, bool]]) -> list[Any]:
        """The columns that are read as labels."""
        names = [self.outcome.cause, second_stage_column(self.outcome), *(name for name in uses if uses[name][1])]
        for option in ("strata", "censoring", "subject", "cluster"):
            names += as_list(self.options.get(option))
        names.append(getattr(self.options.get("misclassification"), "by", None))
        return [name for name in names if name is not None]


def read_blanks(
    table: Any, outcome: Outcome, formula: Any, auxiliary: Any, options: dict[str, Any]
) -> tuple[pd.DataFrame, Incomplete | None]:
    """The table, with each subject's values copied to all its rows; and what is left to impute, if anything.

    `options` are the keywords of `prepare`.
    """
    reader = _Reader(outcome, formula, auxiliary, options)
    frame = as_frame(table)
    data = reader.prepare(frame, terms=False)
    uses = reader.uses(Table(frame))
    if not any(blank.any() for _, blank in _read(Table(frame, data._rows.positions), data, uses).values()):
        return frame, None
    _check_follow_up(data)
    rows = _with_own_values(Table(editable(frame, reader.labelled(uses)), data._rows.positions), data, uses)
    by_name = _read(rows, data, uses)
    if not (incomplete := np.any([blank for _, blank in by_name.values()], axis=0)).any():
        return rows.frame, None
    for name, (column, blank) in by_name.items():
        _check_column(rows, data, name, uses[name][0], column, blank)
    if (to_split := _needs_own_rows(data, incomplete)).any():
        frame = one_row_for_each(rows, to_split, data.unweighted_counts, (options["counts"], options.get("subject")))
        return read_blanks(frame, outcome, formula, auxiliary, options)

    counts = data.unweighted_counts * data._ends_follow_up
    columns = [
        ModelledColumn.of(name, uses[name][0], column, blank, counts) for name, (column, blank) in by_name.items()
    ]
    columns = [replace(column, categorical=uses[column.name][1]) for column in columns]
    with_blanks = [column for column in columns if column.blank.any()]
    data = reader.prepare(provisional := _provisional(rows, with_blanks, {}))
    # Encoding the rows again as new data refuses a term, such as a rank, in which a row depends on the others.
    data._design.in_each_period(data._design.fitted.__getitem__, rows)
    bounded = {column.name: _bounded(reader, rows, with_blanks, column, data.set_sizes > 0) for column in with_blanks}
    return rows.frame, Incomplete(rows, [bounded.get(column.name, column) for column in columns], provisional, data)


def _read(rows: Table, data: Prepared, uses: dict[Any, tuple[Role, bool]]) -> dict[Any, tuple[Column, np.ndarray]]:
    """Each column, and the rows in which it is blank but needed. A "working" column is read on failures alone."""
    by_name: dict[Any, tuple[Column, np.ndarray]] = {}
    for name, (role, categorical) in uses.items():
        needed = data.set_sizes > 0 if role == "working" else np.ones(len(rows), bool)
        if needed.any():
            column = read_variable_on(rows, needed, name, categorical=categorical)
            by_name[name] = column, needed & is_blank(column)
    return by_name


def _check_follow_up(data: Prepared) -> None:
    """Refuse inspections, too many strata, and strata or groups that change over a subject's rows."""
    if data.after is not None:
        raise DataError(
            "Imputing blank covariates needs each failure's exact time, and after= says that some were found at "
            "inspections. Leave out imputations."
        )
    if len(data.strata_labels) > MOST_STRATA_TERMS:
        raise DataError(
            f"Imputing blank covariates needs each stratum's baseline hazards, and {len(data.strata_labels):,} strata "
            f"are over the limit of {MOST_STRATA_TERMS}. Merge them, or leave out imputations."
        )
    for name, column in fitted_columns(data).items():
        if varies_within_subjects(column, data.subject):
            raise DataError(_changing(name))


def _changing(name: Any) -> str:
    return (
        f"Column {name!r} changes over a subject's rows, and blanks are imputed only where each subject has one value "
        "of every covariate. Use its first value, or fill in the blanks yourself and give the fits to crjax.pool."
    )


def _with_own_values(rows: Table, data: Prepared, uses: dict[Any, tuple[Role, bool]]) -> Table:
    """The table with a value on one of a subject's rows copied into its blanks, which then need no imputing."""
    if data.subject is None:
        return rows
    frame = rows.frame.copy(deep=False)
    positions = positions_of(rows)
    for name, (column, blank) in _read(rows, data, uses).items():
        if uses[name][0] != "working":
            seen = np.flatnonzero(~blank)
            source = np.full(data.subject.max() + 1, -1)  # for each subject, a row that has the value
            if varies_within_subjects(take_rows(column, seen), data.subject[seen]):
                raise DataError(_changing(name))
            source[data.subject[seen]] = seen
            if (filled := blank & (source[data.subject] >= 0)).any():
                frame[name] = copied_within(frame[name], positions[filled], positions[source[data.subject[filled]]])
    return Table(frame, rows.positions)


def _check_column(rows: Table, data: Prepared, name: Any, role: Role, column: Column, blank: np.ndarray) -> None:
    """Refuse a column whose `blank` rows cannot be imputed."""
    if isinstance(column, Labels):
        check_categories(rows, name, column)
    if not blank.any():
        return
    last = data._ends_follow_up
    seen = ~is_blank(column) & last
    failed = data.set_sizes > 0
    values = pd.Series(getattr(column, "codes", column)[seen])
    for fault in _faults(values, isinstance(column, Labels), role, failed[seen], failed[last]):
        raise DataError(f"Column {name!r} {fault}")
    for groups, kind in ((data.strata, "stratum"), (data.cluster, "cluster")):
        agree = groups is not None and not varies_within_subjects(values.to_numpy(), groups[seen])
        if groups is not None and agree and len(values) - len(np.unique(groups[seen])) >= _EVIDENCE:
            raise DataError(
                f"Column {name!r} has one value in each {kind}, and imputing would give its subjects different ones. "
                f"Copy each {kind}'s value into its blanks."
            )


def _faults(
    values: pd.Series, categorical: bool, role: Role, failed: np.ndarray, all_failed: np.ndarray
) -> Iterator[str]:
    """Each reason why a column cannot be imputed from its observed `values`.

    `failed` says which of the subjects with those values failed, and `all_failed` says the same of every subject.
    """
    if values.empty:
        where = "for every failure" if role == "working" else "in every row"
        yield f"is blank {where}, so there is nothing to impute it from. Leave it out."
    if values.nunique() == 1:
        yield (
            "has only one value besides its blanks, so nothing else could be imputed. If a blank means something, "
            "such as 'no', write that in. Otherwise leave the column out."
        )
    if categorical and values.nunique() > MOST_LEVELS:
        yield f"has {values.nunique()} categories, and at most {MOST_LEVELS} can be imputed. Merge some."
    if role != "working" and all_failed.any() and not failed.any():
        yield "is blank for every failure, so nothing shows its effect on the hazards. Leave it out."
    if role != "working" and failed.all() and (~all_failed).sum() >= _EVIDENCE:
        yield (
            "is blank for everyone who did not fail, so nothing shows how they differ. If it is recorded at failure, "
            "name it in missing_model and cause_model alone."
        )


def _needs_own_rows(data: Prepared, incomplete: np.ndarray) -> np.ndarray:
    """The rows that stand for several subjects, for each of whom a covariate or a cause is to be drawn."""
    drawn = incomplete | (data.set_sizes > (0 if data.has_wrong_labels else 1))
    to_split = (drawn if data.subject is None else np.isin(data.subject, data.subject[drawn])) & (
        data.unweighted_counts > 1
    )
    if (total := data.unweighted_counts[to_split].sum()) > _MOST_ROWS:
        raise DataError(
            f"Each subject with a blank, or a cause in doubt, needs a row of its own. The counts make {total:,.0f} of "
            f"those, and the limit is {_MOST_ROWS:,}. Leave out imputations."
        )
    return to_split


def _provisional(rows: Table, columns: list[ModelledColumn], tried: dict[Any, float]) -> pd.DataFrame:
    """The table with each column's median in its blanks, unless another value is `tried` for it."""
    values = {column.name: column.provisional for column in columns} | tried
    return completed(rows, columns, [np.full(column.blank.sum(), values[column.name]) for column in columns])


def _bounded(
    reader: _Reader, rows: Table, incomplete: list[ModelledColumn], column: ModelledColumn, failed: np.ndarray
) -> ModelledColumn:
    """The column, bounded by its observed range on any side beyond which a formula is undefined, as a logarithm is.

    The bound is that of the failures' values if a working model needs it, since its splines learn their knots from
    them.
    """
    if column.levels or all(formula.is_plain for formula in reader.formulas(rows) if formula.variables):
        return column

    def is_defined(value: float) -> bool:
        try:
            reader.prepare(_provisional(rows, incomplete, {column.name: value}))
        except DataError:
            return False
        return True

    seen = ~np.isnan(column.values)
    everyone, failures = column.values[seen], column.values[seen & failed]
    bounds = list(column.bounds)
    for side, (sign, extreme) in enumerate(((-1, np.min), (1, np.max))):
        far = extreme(everyone) + sign * _FAR * everyone.std()
        if not is_defined(max(far, everyone.min() / 100) if column.bounds[0] == 0 else far):
            inwards = -sign * 1e-9 * np.ptp(everyone)  # so that rounding cannot take a value outside
            narrower = len(failures) and not is_defined(extreme(everyone) + inwards)
            bounds[side] = extreme(failures if narrower else everyone) + inwards
    return replace(column, bounds=(bounds[0], bounds[1]))
