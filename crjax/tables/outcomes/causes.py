"""From the cause and event columns to each row's candidate causes."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crjax.core.errors import DataError
from crjax.files.cells import Label, as_list, key_of, listing, order_of
from crjax.tables.columns import read_values
from crjax.tables.labels import Labels, note_merged, read_labels
from crjax.tables.limits import MAX_CAUSES, MAX_LABELS, check_distinct
from crjax.tables.outcomes.coding import BLANK, CENSORED, UNKNOWN, Coding, Meaning, named_labels
from crjax.tables.outcomes.follow_up import FollowUp
from crjax.tables.outcomes.outcome import Outcome, second_stage_column
from crjax.tables.table import Table

# The values that an event column may have, and whether each means a failure.
_EVENTS: dict[Label, bool] = {0: False, 1: True, "no": False, "yes": True, "n": False, "y": True, "f": False, "t": True}
# Column names which suggest that 1 means censored: CDISC's CNSR, "censored" and "os_cens", but not "uncensored" or
# "census".
_SAYS_CENSORED = re.compile(r"(?<!un)(?<!no[nt])(?<!no[nt][ _.-])(cnsr|censor|cens(?![a-z]))")


class RowStatus(NamedTuple):
    """Each row's label and whether it failed, with what the labels mean. The last label is the blank."""

    codes: np.ndarray  # each row's index into `labels` and `meanings`, or -1 for a blank
    failed: np.ndarray
    labels: list[str]
    meanings: list[Meaning]
    coding: Coding
    resolved: Labels | None  # the column of causes that a second stage resolved or verified

    def where(self, mask: np.ndarray) -> "RowStatus":
        if mask.all():
            return self
        resolved = None if self.resolved is None else self.resolved.where(mask)
        return self._replace(codes=self.codes[mask], failed=self.failed[mask], resolved=resolved)


def read_status(table: Table, outcome: Outcome, follow_up: FollowUp, *, new: bool = False) -> RowStatus:
    """Who failed, and with which label. Rows that `until` cuts are censored, whatever they say.

    A `new` table need not have every label that the outcome declares.
    """
    name = outcome.cause
    cut, running = follow_up.cut, follow_up.running
    limit = MAX_LABELS + len(outcome.recode or ())
    # Declarations are checked against the whole column, so that weights and `until` cannot make a label absent.
    whole = replace(table, positions=None)
    read = partial(read_labels, whole, limit=limit, named=named_labels(outcome), listed=as_list(outcome.causes))
    codes, categories = read(name)
    second_stage = second_stage_column(outcome)
    resolved = None if second_stage is None else read(second_stage)
    if table.positions is not None:
        codes = codes[table.positions]
    unlabelled = running & (codes < 0)
    resolved_labels = () if resolved is None else resolved.values
    coding = Coding(outcome, categories, resolved_labels, any_censored=unlabelled.any(), new=new)
    values = categories.values
    for where, groups in coding.spelled_alike().items():
        note_merged(table, where, groups, "list both in causes=")
    meanings = [*map(coding.meaning, values), outcome.blank or BLANK]
    if resolved is not None:
        resolved_codes = resolved.codes if table.positions is None else resolved.codes[table.positions]
        resolved = resolved._replace(codes=np.where(cut, -1, resolved_codes))
    status = RowStatus(codes, ~cut, [*map(str, values), BLANK], meanings, coding, resolved)

    says_censored = np.array([meaning == CENSORED for meaning in meanings])[codes]
    failed = ~says_censored & ~unlabelled if outcome.event is None else _read_event(table, outcome.event, running)
    table.refuse(
        failed & running,
        f"Column {outcome.time!r} is blank, but column {outcome.event or name!r} records a failure,",
        "censor_at= is for rows that have not failed: if their label means that, give it in censored=. Otherwise "
        "give the time of the failure or, if it is known only to lie between two times, give the first in after=.",
    )
    if outcome.event is not None:
        table.refuse(
            failed & says_censored & ~cut,
            f"Column {outcome.event!r} records a failure, but column {name!r} has a label that means censored,",
            "Correct those rows. If the label marks an unknown cause, give it in unknown=.",
        )
        _check_censored_labels(table, outcome, status, failed, ~failed & ~cut)
        if _says_censored(outcome.event):
            table.notes.append(
                f"The name of column {outcome.event!r} suggests that 1 means censored, but event= takes 1 for a "
                "failure. If 1 means censored, give event= a column that is 1 minus it; if not, rename the column."
            )
        return status._replace(failed=failed & ~cut)
    if outcome.blank is None:
        table.refuse(
            (codes < 0) & ~cut & ~running,
            f"Column {name!r} is blank",
            "That could mean censored or a failure of unknown cause. Say which with blank='censored' or "
            "blank='unknown'. If it can be either, name the column that says who failed with event=.",
        )
    if coding.assumes_zero and _says_censored(name) and 0 not in categories.value_labels:
        others = [value for value in values if key_of(value) != 0] or [1]
        table.notes.append(
            f"The name of column {name!r} suggests that 0 is a failure, as it is in CDISC's CNSR, but 0 was taken as "
            f"censored. If 0 is a failure, say censored={others}; if 0 does mean censored, say "
            f"censored={0 if CENSORED in meanings else ()}."
        )
    elif coding.assumes_zero and CENSORED not in meanings and len(values) > 1 and not unlabelled.any():
        table.notes.append(
            f"Column {name!r} has no 0, so nobody is counted as censored. If one of its codes ({listing(values)}) "
            "means censored, give it in censored=; if none does, say censored=()."
        )
    return status._replace(failed=failed & ~cut)


def _says_censored(name: Any) -> bool:
    return bool(_SAYS_CENSORED.search(str(name).casefold()))


def _read_event(table: Table, name: str, running: np.ndarray) -> np.ndarray:
    """Who failed, by the event column. That column may be blank on the `running` rows, whose time is blank."""
    codes, values = read_values(table, name, as_codes=True)
    coded = "1 for a failure of any cause, known or not, and 0 for a censored row"
    table.refuse((codes < 0) & ~running, f"Column {name!r} is blank", f"Give {coded}.")
    keys = [key_of(value) for value in values]
    if set(keys) == {1, 2}:
        remedy = "It looks coded 1/2. If 2 means failed, subtract 1; if these are causes, give it as cause= instead."
    else:
        remedy = f"Recode it as {coded}; if these are causes, give it as cause= instead."
    strays = listing(sorted(set(keys) - set(_EVENTS), key=order_of))
    table.refuse(
        np.array([*(key not in _EVENTS for key in keys), False])[codes],
        f"The event column {name!r} must be 0/1 or boolean, but has {strays}",
        remedy,
    )
    return np.array([*(_EVENTS[key] for key in keys), False])[codes]


def _check_censored_labels(
    table: Table, outcome: Outcome, status: RowStatus, failed: np.ndarray, censored: np.ndarray
) -> None:
    """A censored row may carry a filler such as "alive", but not a cause."""
    meanings = status.meanings
    on_failures = [meanings[code] for code in pd.unique(status.codes[failed])]
    causes = status.coding.named.union(*(meaning for meaning in on_failures if isinstance(meaning, frozenset)))
    on_censored = pd.unique(status.codes[censored])
    suspects = sorted(code for code in on_censored if isinstance(meanings[code], frozenset))
    contradictions = [code for code in suspects if not causes.isdisjoint(meanings[code])]
    fault = f"Column {outcome.event!r} says censored, but column {outcome.cause!r} gives the cause"
    if contradictions:
        table.refuse(
            censored & np.isin(status.codes, contradictions),
            f"{fault} {listing(status.labels[code] for code in contradictions)}",
            "The event must be 1 for a failure of any cause, competing ones too. Make the cause blank only where "
            "nobody failed.",
        )
    if suspects and len(on_censored) > 1:
        table.notes.append(
            f"{fault} {listing(status.labels[code] for code in suspects)} in "
            f"{table.describe_rows(censored & np.isin(status.codes, suspects))}. They are counted as censored; if "
            "that is right, give those labels in censored=. If they are competing causes, their event must be 1."
        )


def find_candidates(table: Table, status: RowStatus) -> tuple[np.ndarray, tuple[str, ...], pd.DataFrame]:
    """The (n, m) mask of each row's candidate causes, the m causes, and a table of how each label was counted."""
    coding = status.coding
    n_labels = len(status.labels)
    # A row's kind is its label's code if it is a failure, and that code plus `n_labels` if it is censored.
    kinds = np.where(status.codes < 0, n_labels - 1, status.codes) + np.int32(n_labels) * ~status.failed
    rows = np.bincount(kinds, minlength=2 * n_labels)
    on_failures = {code: status.meanings[code] for code in np.flatnonzero(rows[:n_labels]).tolist()}
    sets = {code: meaning for code, meaning in on_failures.items() if isinstance(meaning, frozenset)}
    keys = sorted(frozenset().union(*sets.values()), key=order_of)
    check_distinct(
        coding.column, len(keys), MAX_CAUSES, "causes", rows=None if coding.listed else rows[:n_labels].sum()
    )
    if coding.listed is not None:
        if extra := [key for key in keys if key not in coding.listed]:
            table.refuse(
                np.isin(kinds, [code for code, members in sets.items() if not members.isdisjoint(extra)]),
                f"Column {coding.column!r} has {listing(coding.spellings[key] for key in extra)}, not in causes=,",
                "Add it there, or give its meaning in recode=, unknown= or censored=. A competing cause must stay a "
                "cause, even if it is of no interest: counted as censored, it inflates the others' incidence.",
            )
        keys = coding.listed
    causes = tuple(coding.spellings[key] for key in keys)

    patterns = np.zeros((2 * n_labels, len(keys)), dtype=bool)
    for code in on_failures:
        patterns[code] = [code not in sets or key in sets[code] for key in keys]
    if (
        on_failures
        and not any(len(members) == 1 for members in sets.values())
        and (status.resolved is None or not keys)
    ):
        raise DataError(
            f"No failure has a known cause: column {coding.column!r} leaves it open in "
            f"{table.describe_rows(status.failed)}. Some causes must be known to share out the rest. Check unknown=, "
            "recode= and blank=."
            + ("" if status.resolved is None else " If only the second stage names them, list them in causes=.")
        )
    if len(keys) == 1 and len(sets) < len(on_failures):
        table.notes.append(
            f"Column {coding.column!r} has only one cause, {causes[0]!r}, so every failure of unknown cause is "
            "counted as that one. The data say nothing about other causes."
        )
    table.notes.extend(coding.doubts([] if coding.listed else keys))

    def counted_as(kind: int) -> str:
        if kind >= n_labels:
            return CENSORED
        if kind not in sets or len(sets[kind]) == len(keys) > 1:
            return UNKNOWN
        return "|".join(cause for cause, chosen in zip(causes, patterns[kind], strict=True) if chosen)

    used = sorted(np.flatnonzero(rows).tolist(), key=lambda kind: kind % n_labels)
    labels = pd.DataFrame(
        {
            "label": [status.labels[kind % n_labels] for kind in used],
            "counted_as": [counted_as(kind) for kind in used],
            "rows": rows[used],
        }
    )
    return patterns.take(kinds, axis=0), causes, labels


def find_resolved(
    table: Table, outcome: Outcome, status: RowStatus, candidates: np.ndarray, causes: Sequence[str]
) -> Any:
    """For each row, the cause 1..m that a second stage found, or 0; None if there was no second stage.

    The second stage's labels mean what they do in the cause column. A label that means unknown or censored is as good
    as a blank.
    """
    if status.resolved is None:
        return None
    codes, labels = status.resolved
    coding = status.coding
    name = second_stage_column(outcome)
    meanings = [*map(coding.meaning, labels.values), BLANK]
    numbers = {cause: number for number, cause in enumerate(causes, 1)}

    def number(meaning: Meaning) -> int:
        """The cause 1..m that a label stands for; 0 if it names none, and -1 for a set or an unlisted cause."""
        if isinstance(meaning, str):
            return 0
        return numbers.get(coding.spellings.get(next(iter(meaning)), ""), -1) if len(meaning) == 1 else -1

    def refuse(rows: np.ndarray, fault: str, remedy: str) -> None:
        offending = listing(labels.values[code] for code in np.unique(codes[rows]))
        table.refuse(rows, f"Column {name!r} has {offending}, {fault},", remedy)

    resolved = np.array([*map(number, meanings)], np.int32)[codes]
    refuse(
        (resolved != 0) & ~status.failed,
        "but nobody failed",
        "Only a failure has a cause to find. If they failed, say so in the cause; if not, make this blank.",
    )
    refuse(
        resolved < 0,
        f"which is not one of the causes ({listing(causes)})",
        "Give one cause, or a blank if none was found. List any cause that only the second stage finds in causes=.",
    )
    if outcome.verified is not None:
        return resolved
    refuse(
        (resolved > 0) & ~(candidates & (resolved[:, None] == np.arange(1, len(causes) + 1))).any(axis=1),
        f"which is outside the set in column {coding.column!r}",
        "A reported set must hold the true cause: correct whichever is mistyped. If a label such as 'a/b' stands for "
        "several causes, map it to a set in recode=. If first reports can be wrong, give the column as verified= "
        "instead. Widening only the sets that were checked hides the wrong reports among the failures that were not "
        "checked.",
    )
    return resolved
