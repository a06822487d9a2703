"""What each model and method is called, and what it assumes, in plain words."""

from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from types import ModuleType
from typing import Any, Literal

from crjax.tables import Prepared

ALL_CAUSES = "(all)"

Labels = list[tuple[str, str]]


def cause_by_term(data: Prepared) -> Labels:
    """(cause, term) for an m × k matrix of coefficients."""
    return [(cause, term) for cause in data.causes for term in data.terms]


def _shared_terms(data: Prepared) -> Labels:
    return [(ALL_CAUSES, term) for term in data.terms]


def _with_intercepts(data: Prepared) -> Labels:
    return cause_by_term(data) + [(cause, "(intercept)") for cause in data.causes[1:]]


def _unchanged(data: Prepared, options: dict[str, Any]) -> dict[str, Any]:
    return options


@dataclass(frozen=True)
class ModelKind:
    """What the table level needs to know about one module of `crjax.estimators`."""

    name: str  # of the module, and of the table-level function
    title: str
    assumes: str
    effects: str = ""  # what a coefficient means
    proportional: bool = False  # whether coefficients are log hazard ratios
    labels: Callable[[Prepared], Labels] = cause_by_term  # of the model's parameters, in their order
    categories: Literal["contrasts", "codes"] = "contrasts"  # how categorical covariates are encoded
    array_options: Callable[[Prepared, dict[str, Any]], dict[str, Any]] = _unchanged  # unlabelled
    methods: dict[str, str] = field(default_factory=dict)  # what a method assumes here, if not what `METHODS` says

    @property
    def module(self) -> ModuleType:
        """The array level."""
        return import_module(f"crjax.estimators.{self.name}")


_RATIOS = "Estimates are log hazard ratios, and ratio is the hazard ratio."

ADDITIVE = ModelKind(
    "additive",
    "Additive hazards",
    "Each covariate adds a constant amount to each cause's hazard.",
    "Estimates are hazard differences: extra failures per unit of time at risk, for one more unit of the term.",
)
COX = ModelKind(
    "cox",
    "Cox model for each cause",
    "Each covariate multiplies each cause's hazard by a constant. Ties are Breslow's.",
    _RATIOS,
    proportional=True,
)
COX_SHARED_EFFECT = ModelKind(
    "cox_shared_effect",
    "Cox model with a shared effect (Model 1)",
    "Each covariate multiplies every cause's hazard by the same constant. Ties are Breslow's.",
    _RATIOS,
    proportional=True,
    labels=_shared_terms,
)
COX_SHARED_BASELINE = ModelKind(
    "cox_shared_baseline",
    "Cox model with a shared baseline (Model 2)",
    "The causes' hazards are proportional to each other over time, and each covariate multiplies each by a constant.",
    f"{_RATIOS} An intercept compares a cause with the first, when all terms are 0.",
    proportional=True,
    labels=_with_intercepts,
)
NONPARAMETRIC = ModelKind("nonparametric", "Nonparametric incidence", "The hazards may take any form.")

_MCAR = "Whether a cause is known depends on nothing: not on time, the covariates or the cause (MCAR)."
_MAR = "Given time and the terms of the working models, whether a cause is known does not depend on the cause (MAR)"
_CONSTANT = "How a cause is reported does not depend on the covariates, nor on time within a period of the masking."

METHODS = {
    "cc": ("complete cases", "Subjects whose cause is not known are dropped, which is biased unless there are none."),
    "wmc": ("known causes scaled up", _MCAR),
    "t_optimal": ("known and unknown causes combined optimally", _MCAR),
    "ipw": ("inverse probability weighting", f"{_MAR}, and the model for whether a cause is known is right."),
    "dr": ("doubly robust", f"{_MAR}, and the model for whether it is known, or the model for the cause, is right."),
    "masked": ("masked sets shared among their causes", _CONSTANT),
    "gls": ("masked sets, by generalised least squares", _CONSTANT),
    "likelihood": ("maximum likelihood over each failure's candidate causes", ""),
}

MASKINGS = {
    "symmetric": "A set is equally likely to be reported whichever of its causes is the true one (symmetric masking).",
    "known": "The given probabilities of each set, given the cause, are right (known masking).",
    "diagnostic": "The given probabilities of each cause, given the set, are right (diagnostic masking).",
}

VARIANCES = {"robust": "robust (sandwich)", "model": "model-based", "bootstrap": "bootstrap"}

CENSORING = "Given the covariates, censoring and entry are independent of failure."
