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
    """The description of one folder of `crjax.estimators`."""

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
    between_failures: Literal["level", "drifts", "smooth"] = "level"  # what curves do there, given covariates
    product_limit: bool = False  # whether survival is 0 once a whole risk set fails
    sparse: str = ""  # why a profile has no curves, if the model `smooths`
    scale: str = "Hazard ratio"  # what an effect is: exp(coefficient) if the model is `proportional`, else that itself
    subdistribution: bool = False  # whether each cause's incidence is a model of its own, with no hazards behind it
    reworded: Callable[[Callable[[Any], str]], "ModelKind"] | None = None  # if its words name causes: with other names

    @property
    def module(self) -> ModuleType:
        """The array level."""
        return import_module(f"crjax.estimators.{self.name}")
