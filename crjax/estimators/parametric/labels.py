"""What the table level says about a parametric family, and how it labels the family's parameters."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from crjax.estimators.kinds import ALL_CAUSES, Labels, ModelKind, Names, cause_by_term
from crjax.estimators.parametric.families import as_tree, split, template

_RATIOS = "A term's estimate is its log hazard ratio, and ratio is exp(estimate)."

# Each family's title, what it assumes, and what its parameters mean.
_BUILT_IN = {
    "exponential": (
        "Exponential model",
        "Each cause's hazard is constant over time, and each covariate multiplies it by a constant.",
        f"{_RATIOS} When all terms are 0, the hazard is the rate.",
    ),
    "weibull": (
        "Weibull model",
        "Each cause's hazard is a power of time, and each covariate multiplies it by a constant.",
        f"{_RATIOS} When all terms are 0, the cumulative hazard is rate * t^shape.",
    ),
    "gompertz": (
        "Gompertz model",
        "Each cause's hazard grows or falls exponentially with time, and each covariate multiplies it by a constant.",
        f"{_RATIOS} When all terms are 0, the hazard is rate * exp(slope * t).",
    ),
    "linear": (
        "Linear hazards model",
        "All causes' hazards change with time at one steady slope, and each covariate adds a constant to each.",
        "A term's estimate is its hazard difference. When all terms are 0, the hazard is rate + slope * t.",
    ),
}


def parametric_kind(family: Any, start: Any) -> ModelKind:
    """The description of a built-in family, or of the user's own. The array level refuses anything else."""
    if isinstance(family, str) and family in _BUILT_IN:
        labels = partial(_built_in_labels, family)
        return ModelKind("parametric", *_BUILT_IN[family], family != "linear", labels, between_failures="smooth")
    name = getattr(family, "__name__", "<lambda>")
    return ModelKind(
        "parametric",
        "Parametric model" + ("" if name == "<lambda>" else f" ({name})"),
        "The hazards have the form of the given family.",
        "Estimates are the family's own parameters.",
        labels=partial(_labels, as_tree(start)),
        between_failures="smooth",
    )


def _built_in_labels(family: str, names: Names) -> Labels:
    return _labels(template(family, len(names.causes), len(names.terms)), names)


def _labels(params: Any, names: Names) -> Labels:
    """(cause, term) for each parameter, in the order in which the array level flattens them."""
    coef, rest = split(params)
    labels: Labels = []
    if coef is not None:
        labels += cause_by_term(names) if coef.ndim == 2 else [(ALL_CAUSES, term) for term in names.terms]
    for path, leaf in jax.tree.leaves_with_path(rest):
        labels += _leaf_labels(jax.tree_util.keystr(path, simple=True, separator=".") or "params", leaf.shape, names)
    return labels


def _leaf_labels(name: str, shape: tuple[int, ...], names: Names) -> Iterator[tuple[str, str]]:
    """A first axis as long as the causes is taken to run over them. Other axes are numbered."""
    by_cause = shape[:1] == (len(names.causes),)
    for index in np.ndindex(shape):
        place = list(index[by_cause:])
        yield names.causes[index[0]] if by_cause else ALL_CAUSES, f"({name}{place or ''})"
