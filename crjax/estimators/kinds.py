"""What a model tells the table level about itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from types import ModuleType
from typing import Any, Literal, Protocol

ALL_CAUSES = "(all)"
RATIOS = "Estimates are log hazard ratios, and ratio is the hazard ratio."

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
    effects: str = ""  # what a coefficient means
    proportional: bool = False  # whether coefficients are log hazard ratios
    labels: Callable[[Names], Labels] = cause_by_term  # of the model's parameters, in their order
    categories: Literal["contrasts", "codes"] = "contrasts"  # how categorical covariates are encoded
    array_options: Callable[[Names, dict[str, Any]], dict[str, Any]] = _unchanged  # unlabelled
    methods: dict[str, str] = field(default_factory=dict)  # what a method assumes here, if not what it usually does
    between_failures: Literal["level", "drifts", "smooth"] = "level"  # what curves do there, given covariates
    product_limit: bool = False  # whether survival is 0 once a whole risk set fails
    sparse: str = ""  # why a profile has no curves, if the model `smooths`
    ratio: str = "Hazard ratio"  # what exp(coefficient) is, if the model is `proportional`
    subdistribution: bool = False  # whether each cause's incidence is a model of its own, with no hazards behind it

    @property
    def module(self) -> ModuleType:
        """The array level."""
        return import_module(f"crjax.estimators.{self.name}")
