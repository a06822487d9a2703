"""What a model tells the table level about itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from types import ModuleType
from typing import Any, Literal, Protocol

ALL_CAUSES = "(all)"

Labels = list[tuple[str, str]]  # a (cause, term) for each of a model's parameters


class Names(Protocol):
    """What a table calls its causes and terms."""

    @property
    def causes(self) -> Sequence[str]: ...
    @property
    def terms(self) -> Sequence[str]: ...
    @property
    def levels(self) -> Sequence[int]: ...  # each term's number of categories, or 0 if it is continuous
    def term_indices(self, name: str) -> list[int]: ...


def cause_by_term(names: Names) -> Labels:
    """(cause, term) for an m × k matrix of coefficients."""
    return [(cause, term) for cause in names.causes for term in names.terms]


def _unchanged(names: Names, options: dict[str, Any]) -> dict[str, Any]:
    return options


@dataclass(frozen=True)
class ModelKind:
    """The words and labels of one folder of `crjax.estimators`. What its model can do is in `Model.offers`."""

    name: str  # of the folder, and of the table-level function
    title: str
    assumes: str  # the model's assumptions, as a printed fit states them
    effects: str = ""  # a note on how to read an effect, if a reader may not know
    parameters: str = ""  # a note on the meaning of the parameters that are not effects
    proportional: bool = False  # whether coefficients are log hazard ratios
    labels: Callable[[Names], Labels] = cause_by_term  # of the model's parameters, in their order
    categories: Literal["contrasts", "codes"] = "contrasts"  # how categorical covariates are encoded
    # Turns the table level's keywords, which name causes and terms, into the array level's, which number them.
    array_options: Callable[[Names, dict[str, Any]], dict[str, Any]] = _unchanged
    methods: dict[str, str] = field(default_factory=dict)  # what a method assumes here, if not what it usually does
    too_little_data: str = ""  # why a profile has no curves, if the model `smooths`
    scale: str = "Hazard ratio"  # what an effect is: exp(coefficient) if the model is `proportional`, else that itself
    # Resolves the method's name from a sample and the options, if the model's module has no list of `METHODS`.
    choose_method: Callable[[Any, dict[str, Any]], str] | None = None
    # Why the model refuses imputations, whose draws suit Cox models; empty if it takes them.
    without_imputations: str = ""
    failures_stay: bool = False  # whether failures stay at risk, and so need rows for the later periods too
    # If the words above name causes, this gives the same record for a function that renames the causes.
    reworded: Callable[[Callable[[Any], str]], "ModelKind"] | None = None

    @property
    def module(self) -> ModuleType:
        """The model's module at the array level."""
        return import_module(f"crjax.estimators.{self.name}")
