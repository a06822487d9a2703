"""What causes, columns, categories and terms are called in tables and figures."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

from crjax.core.errors import DataError
from crjax.estimators.kinds import ALL_CAUSES, ModelKind
from crjax.files.cells import text_of, value_of
from crjax.tables import Prepared
from crjax.tables.formulas.terms import TermFactor

Key = TypeVar("Key", bound=tuple[Any, ...])


def one_line(label: Any) -> str:
    """A user's label with no line break or control character."""
    return " ".join("".join(letter if letter.isprintable() else " " for letter in str(label)).split())


def replacements(labels: Any) -> dict[Any, str]:
    """The user's `labels`, checked, under keys that are text or pairs of text, so that 1 and "1" are the same key."""
    if labels is not None and not isinstance(labels, Mapping):
        raise DataError(f"labels must be a dict from names to their replacements, not {labels!r}.")
    return {
        tuple(map(text_of, key)) if isinstance(key, tuple) else text_of(key): str(label)
        for key, label in (labels or {}).items()
    }


class Names:
    """What to call the things in a fit: the table's own names, except for those that the user's `labels` replace."""

    def __init__(self, data: Prepared, labels: Any = None) -> None:
        self.data = data
        self._labels = replacements(labels)
        if len(set(map(self.cause, data.causes))) < len(data.causes):
            raise DataError("labels gives two causes the same name. To merge them, use recode in the Outcome.")

    def of(self, data: Prepared) -> "Names":
        """The same labels, for another fit."""
        return Names(data, self._labels)

    def __call__(self, name: Any) -> str:
        """What to call a column, or a heading."""
        return self._labels.get(text_of(name), str(name))

    def cause(self, cause: Any) -> str:
        """What to call a cause. A label for (the column of causes, the cause) comes before one for the cause alone."""
        name = self._labels.get((text_of(self.data.outcome.cause), text_of(cause)), self(cause))
        return "All causes" if name == ALL_CAUSES else name

    def model(self, kind: ModelKind) -> ModelKind:
        """A model's description, with these names for any causes in it."""
        data = self.data
        return kind.reworded(lambda label: self.cause(data.causes[data.cause_index(label)])) if kind.reworded else kind

    def value(self, column: Any, value: Any) -> str:
        """What to call a category of a column.

        A label whose key is also a cause is the cause's alone, so that a label for the cause 1 does not rename the
        stage 1.
        """
        plain = text_of(value)
        default = str(value) if isinstance(value, str) else plain
        if plain not in self.data.causes:
            default = self._labels.get(plain, default)
        return self._labels.get((text_of(column), plain), default)

    def setting(self, values: Mapping[Any, Any]) -> str:
        """Some columns' values, as in "arm = high, age = 70"."""
        return ", ".join(f"{self(name)} = {self.value(name, _brief(value))}" for name, value in values.items())

    def group(self, column: Any, value: Any) -> str:
        """What to call the group that has one value of a column. Only a number needs the column's name beside it."""
        name = self.value(column, value)
        return name if isinstance(value_of(name), str) else self.setting({column: value})

    def factor(self, part: TermFactor) -> str:
        """What to call one factor of a term, such as "log(age)", with any label for the columns in it."""
        plain = "".join(part.pieces)
        # The pieces at odd positions are the table's columns.
        named = "".join(self(piece) if position % 2 else piece for position, piece in enumerate(part.pieces))
        return self._labels.get(text_of(part.code), self._labels.get(text_of(plain), named))

    def level(self, part: TermFactor, level: str | None) -> str:
        """What to call one level of a factor: a category, or a column of a spline or polynomial."""
        return f"basis {level}" if part.basis else self.value("".join(part.pieces), level)

    def term(self, term: str, *, compared: bool = False) -> tuple[str, ...]:
        """What to call a column of the design: its term's heading, and then its categories if it has any.

        With `compared`, and always in an interaction, each category is followed by its reference, as in "high vs low".
        """
        parts = self.data.parts.get(term)
        if parts is None:
            return (self(term),)
        compared |= len(parts) > 1
        levels = [
            self.level(part, part.level)
            + (f" vs {self.level(part, part.reference)}" if compared and part.reference is not None else "")
            for part in parts
            if part.level is not None
        ]
        heading = " × ".join(map(self.factor, parts))
        label = self._labels.get(text_of(term))
        return (heading, label or ", ".join(levels)) if levels else (label or heading,)

    def headings(self, terms: Iterable[str]) -> list[str]:
        """The formula's terms behind some columns of the design, each once. A spline is as it was written."""

        def written(term: str) -> str:
            parts = self.data.parts.get(term, ())
            return " × ".join(part.code if part.basis else self.factor(part) for part in parts) or self(term)

        return list(dict.fromkeys(map(written, terms)))

    def basis(self, term: str) -> str:
        """The word "spline" or "polynomial" if a column of the design is part of one, and otherwise a blank."""
        return next((part.basis for part in self.data.parts.get(term, ()) if part.basis), "")

    def wholes(self, terms: Iterable[str]) -> dict[str, list[str]]:
        """Columns of the design, grouped under their names in one phrase. A spline's or polynomial's share one name."""
        by_name: dict[str, list[str]] = {}
        for term in terms:
            name = f"{self.term(term)[0]} ({basis})" if (basis := self.basis(term)) else self.whole_term(term)
            by_name.setdefault(name, []).append(term)
        return by_name

    def whole_term(self, term: str) -> str:
        """What to call a column of the design in one phrase, such as "arm (high vs placebo)"."""
        heading, *levels = self.term(term, compared=True)
        return f"{heading} ({levels[0]})" if levels else heading


def _brief(value: Any) -> Any:
    """A value with any fraction rounded to six significant digits."""
    return float(f"{value:.6g}") if isinstance(value, float) and not value.is_integer() else value


def nested(keys: Iterable[Key]) -> list[Key]:
    """The keys and their prefixes as an outline: each key under the prefix that heads it, and otherwise in order."""
    order: dict[Sequence[Any], int] = {}
    for key in keys:
        for depth in range(len(key)):
            order.setdefault(key[: depth + 1], len(order))
    return sorted(order, key=lambda key: [order[key[: depth + 1]] for depth in range(len(key))])  # type: ignore[arg-type]
