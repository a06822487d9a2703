"""What each label of the cause column means: censored, unknown, one cause or a masked set."""

import re
from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np

from crjax.core.errors import DataError
from crjax.files.cells import BLANKS, Label, as_list, choices, key_of, listing, look_alikes, text_of
from crjax.tables.labels import Categories, spelling
from crjax.tables.outcomes.outcome import Outcome

CENSORED, UNKNOWN, BLANK = "censored", "unknown", "(blank)"
Meaning = str | frozenset[Label]  # CENSORED, UNKNOWN or BLANK; or else the keys of the candidate causes

# Labels that probably mean an unknown cause, or a censored row, although the user has not declared them so.
_LIKE_UNKNOWN = re.compile(
    r"\?+|-+|-\d+|9{2,}|unk\.?|u/k|nk|.*\b(unknown|not known|missing|undetermined|unascertained|ill.defined)\b.*"
)
_LIKE_CENSORED = re.compile(r"alive|living|cens(or(ed|ing)?)?|no event|lost( to follow.?up)?|ltfu")


def _members(label: Any) -> list[Any]:
    """The causes of a set, or else the label itself."""
    text = spelling(label)
    return (
        [part.strip() for part in text.split("|")]
        if "|" in text
        else [text if np.ndim(label) or isinstance(label, Set) else label]
    )


def named_labels(outcome: Outcome) -> list[Any]:
    """The labels that an outcome names. They count as labels even if they are spelled like a blank, as "NA" is."""
    given = (outcome.censored, outcome.unknown, outcome.recode, outcome.causes)
    return [label for labels in given for label in as_list(labels)]


class Coding:
    """An Outcome's declarations, checked against the labels of its cause column and of any second stage.

    Labels are compared by their keys. A label may be a masked set, so its key is the frozenset of its members' keys.
    """

    def __init__(
        self,
        outcome: Outcome,
        categories: Categories,
        resolved: Sequence[Label] = (),
        *,
        any_censored: bool = False,
        new: bool = False,
    ) -> None:
        """`any_censored` says that some rows are censored without a label, so that no label need mean that.

        A `new` table need not have every label that the outcome declares.
        """
        labels, value_labels = categories.values, categories.value_labels
        members = [member for cell in categories.cells for member in _members(cell)]
        self.key = categories.keys.writing(members)
        self.column = outcome.cause
        # A code and its value label are one label, which goes by the key of the value label.
        self._aliases = {self._set_key(code): self._set_key(label) for code, label in value_labels.items()}
        self._aliases = {code: label for code, label in self._aliases.items() if code not in self._aliases.values()}
        self.spellings: dict[Label, str] = {}  # by key, how results show each cause
        recode = outcome.recode or {}
        for label in (*as_list(outcome.causes), *recode.values()):
            self._spell(label)
        self.named = set(self.spellings)  # the causes that the user named, in `causes` or `recode`
        # What is spelled like a blank is a cause if the user says so, or if the column declares it.
        self._blanks = BLANKS - self.named - ({*map(key_of, labels)} if categories.declared else set())
        self._written = {
            f"Column {self.column!r}": members,
            "recode=": [member for target in recode.values() for member in _members(target)],
        }
        for label in (*value_labels.values(), *(label for label in labels if "|" not in str(label)), *labels):
            self._spell(label)

        self._recode = self._read_recode(recode)
        censored = [] if outcome.censored is ... else as_list(outcome.censored)
        self._censored = set(map(self._key, censored))
        self._unknown = set(map(self._key, as_list(outcome.unknown)))
        if both := [label for label in censored if self._key(label) in self._unknown]:
            raise DataError(f"{listing(both)} is given in both censored= and unknown=. Keep it in one.")

        if not new:  # a label that is declared for this very table, and is not in it, is probably misspelled
            present = {self._key(part) for label in (*labels, *resolved) for part in (label, *_members(label))}
            self._require("recode", list(recode), present, labels)
            present |= set(self._recode.values())
            self._require("censored", censored, present, labels)
            self._require("unknown", as_list(outcome.unknown), present, labels)
        self.listed = None if outcome.causes is None else [self._cause_key(cause) for cause in as_list(outcome.causes)]
        if self.listed and len(set(self.listed)) < len(self.listed):
            raise DataError(f"causes= must name each cause once: {listing(as_list(outcome.causes))}.")
        self._refuse_double_meanings(recode)
        is_unsaid = outcome.censored is ... or outcome.censored is None
        self.assumes_zero = is_unsaid and self._assume_zero(outcome, labels, value_labels, any_censored)

    def _spell(self, label: Any) -> None:
        """Record how each of a label's members is shown, unless an earlier spelling has settled that."""
        for member in _members(label):
            key = self.key(member)
            self.spellings.setdefault(key, str(key) if key_of(member) in self.key.apart else text_of(member))

    def _set_key(self, label: Any) -> frozenset[Label]:
        """The key of a label or a set of labels, so that "a|b", "B | a" and {"a", "b"} are equal."""
        return frozenset(map(self.key, _members(label)))

    def spelled_alike(self) -> dict[str, list[list[Any]]]:
        """The spellings that share a key within the column's sets, and among the causes of `recode`."""
        by_source = {}
        for source, labels in self._written.items():
            groups: dict[Label, list[Any]] = {}
            for label in labels:
                groups.setdefault(self.key(label), []).append(label.strip() if isinstance(label, str) else label)
            by_source[source] = list(groups.values())
        return by_source

    def _key(self, label: Any) -> frozenset[Label]:
        """The key of a label or a set of labels, with each code replaced by its value label."""
        parts = (frozenset([key]) for key in self._set_key(label))
        return frozenset().union(*(self._aliases.get(part, part) for part in parts))

    def _read_recode(self, recode: Mapping[Any, Any]) -> dict[frozenset[Label], frozenset[Label]]:
        """The `recode` mapping in terms of keys."""
        recoded = set(map(self._key, recode))
        meanings: dict[frozenset[Label], frozenset[Label]] = {}
        for label, target in recode.items():
            if "" in map(key_of, _members(target)):
                raise DataError(f"recode= maps {label!r} to a blank. Map it to a cause, or to a set of causes.")
            # A target that is a code stands for its value label, unless that label is itself being recoded.
            parts = [
                self._set_key(part) if self._key(part) in recoded else self._key(part) for part in _members(target)
            ]
            keys = frozenset().union(*parts)
            if meanings.setdefault(self._key(label), keys) != keys:
                raise DataError(f"recode= gives the label {label!r} two meanings. Keep one.")
        return meanings

    def _refuse_double_meanings(self, recode: Mapping[Any, Any]) -> None:
        for label, target in recode.items():
            key = self._key(label)
            if any(key in side and self._recode[key] not in side for side in (self._censored, self._unknown)):
                raise DataError(f"{label!r} is given in recode= and also as censored or unknown. Keep it in one.")
            if self._recode[key] in self._censored and not isinstance(key_of(target), str) and key_of(target) != 0:
                raise DataError(
                    f"recode= maps {label!r} to {target!r}, which is also the code for censored. If {label!r} means "
                    "censored, list it in censored=; if it is a cause, map it to a name."
                )
        for cause in self.listed or ():
            if frozenset([cause]) in self._censored | self._unknown:
                raise DataError(f"{cause!r} is given in causes= and also as censored or unknown. Keep it in one.")

    def _cause_key(self, label: Any) -> Label:
        """The key of a cause, given by its name or, in a labelled column, by its code."""
        if any(self.key(label) in target for target in self._recode.values()):
            return self.key(label)
        return min(self._key(label), key=str)

    def _require(self, option: str, given: list[Any], present: set[frozenset[Label]], labels: Sequence[Label]) -> None:
        """Refuse a label that is `given` in an option but is not `present` in the data."""
        for label in given:
            if self._key(label) in present:
                continue
            if key_of(label) in BLANKS:
                remedy = "It is read as a blank: say what a blank means with blank='censored' or blank='unknown'."
            else:
                remedy = f"{choices(label, labels, 'labels')} Correct it, or leave it out."
            raise DataError(f"{option}= names {label!r}, but no row of column {self.column!r} has that label. {remedy}")

    def _assume_zero(
        self, outcome: Outcome, labels: Sequence[Label], value_labels: dict[Any, str], any_censored: bool
    ) -> bool:
        """Take 0 as censored if it has no other meaning, and the labels are numeric or there is an event column.

        The result says whether 0 was so taken. If nothing at all says who is censored, that is an error.
        """
        coded = {key for label in value_labels.values() for key in self._set_key(label)}
        keys = {key for label in labels if self._key(label) not in self._unknown for key in self._set_key(label)}
        numeric = all(key in coded or key == "" or not isinstance(key_of(key), str) for key in keys)
        zero = self._key(0)
        free = zero not in self._unknown and zero not in self._recode and not zero <= set(self.listed or ())
        # Value labels often start at 0 with whatever comes first, which may be a cause.
        free = free and (0 not in value_labels or bool(_LIKE_CENSORED.search(value_labels[0].casefold())))
        if free and (numeric or outcome.event is not None):
            self._censored.add(zero)
            return True
        if outcome.event is None and outcome.blank != CENSORED and not any_censored:
            raise DataError(
                f"Say which label of column {self.column!r} means censored, with censored= (or censored=() if "
                f"nobody is). The labels are: {listing(labels, most=20)}."
            )
        return False

    def meaning(self, label: Label) -> Meaning:
        """What a cell with this label says."""
        whole = self._key(label)
        declared = whole in self._recode or whole in self._censored or whole in self._unknown
        parts = [whole] if declared else [frozenset([key]) for key in whole]
        parts = [self._recode.get(part, part) for part in parts]
        if len(parts) == 1 and parts[0] in self._censored | self._unknown:
            return CENSORED if parts[0] in self._censored else UNKNOWN
        keys = frozenset().union(*parts)
        singles = {frozenset([key]) for key in keys}
        if singles & self._censored or keys & self._blanks:
            raise DataError(
                f"The label {label!r} of column {self.column!r} is a set with a blank or censored member. "
                "A masked set lists causes only, as in 'a|b': correct it, or give its meaning in recode=."
            )
        return UNKNOWN if self._unknown & (singles | set(parts)) else keys

    def doubts(self, causes: Sequence[Label]) -> list[str]:
        """Warnings about labels that are counted as causes but look like something else."""
        unnamed = {self.spellings[key] for key in causes if key not in self.named}
        notes = [
            f"The labels {listing(group)} of column {self.column!r} look alike, but are counted apart. If they are "
            "one, merge them with recode=; if not, list the causes in causes=."
            for group in look_alikes(self.spellings.values())
            if not unnamed.isdisjoint(group)
        ]
        for key in causes:
            if key in self.named:
                continue
            text = str(key).casefold()
            if text in BLANKS or _LIKE_UNKNOWN.fullmatch(text) or (key == 9 and 8 not in causes and len(causes) > 1):
                guess = "means that the cause is unknown, give it in unknown="
            elif _LIKE_CENSORED.fullmatch(text):
                guess = "means censored, give it in censored="
            elif len(parts := re.split(r"[,;/+&.]| or ", text)) > 1 and all(self.key(part) in causes for part in parts):
                guess = "is a masked set, write it with '|' or map it to a set in recode="
            else:
                continue
            notes.append(
                f"The label {self.spellings[key]!r} of column {self.column!r} is counted as a cause of its own. "
                f"If it {guess}; if it is a cause, list it in causes=."
            )
        return notes
