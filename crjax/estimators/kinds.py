"""What a model tells the table level about itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from types import ModuleType
from typing import Any, Literal, Protocol

ALL_CAUSES = "(all)"

Labels = list[tuple[str, str]]


class Names(Protocol):
    """What a table calls its causes and terms."""

    @property
    def causes(self) -> Sequence[str]: ...
    @property
    def terms(self) -> Sequence[str]: ...
    @property
    def levels(self) -> Sequence[int]: ...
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
    assumes: str
    effects: str = ""  # what a reader of its table may not know about an effect
    parameters: str = ""  # what those that are not effects mean
    proportional: bool = False  # whether coefficients are log hazard ratios
    labels: Callable[[Names], Labels] = cause_by_term  # of the model's parameters, in their order
    categories: Literal["contrasts", "codes"] = "contrasts"  # how categorical covariates are encoded
    array_options: Callable[[Names, dict[str, Any]], dict[str, Any]] = _unchanged  # unlabelled
    methods: dict[str, str] = field(default_factory=dict)  # what a method assumes here, if not what it usually does
    sparse: str = ""  # why a profile has no curves, if the model `smooths`
    scale: str = "Hazard ratio"  # what an effect is: exp(coefficient) if the model is `proportional`, else that itself
    choose_method: Callable[[Any, dict[str, Any]], str] | None = None  # if it is not among the module's `METHODS`
    without_imputations: str = ""  # why blanks that are imputed to suit Cox models would not do for it
    failures_stay: bool = False  # whether they stay at risk, and so need rows for the later periods too
    reworded: Callable[[Callable[[Any], str]], "ModelKind"] | None = None  # if its words name causes: with other names

    @property
    def module(self) -> ModuleType:
        """The array level."""
        return import_module(f"crjax.estimators.{self.name}")
