"""What the table level says about a parametric family, and how it labels the family's parameters."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from crjax.core.errors import DataError
from crjax.estimators.kinds import ALL_CAUSES, Labels, ModelKind, Names, cause_by_term
from crjax.estimators.optimise import as_tree
from crjax.estimators.parametric.choice import choose_method
from crjax.estimators.parametric.distributions import BUILT_IN
from crjax.estimators.parametric.families import BuiltIn, family_names, split

# Each family's title, what it assumes, and what its parameters mean if no lives restate them.
_BUILT_IN = {
    "exponential": (
        "Exponential model",
        "Each cause's hazard is constant over time, and each covariate multiplies it by a constant.",
        "",
    ),
    "weibull": (
        "Weibull model",
        "Each cause's hazard is a power of time, and each covariate multiplies it by a constant.",
        "",
    ),
    "gompertz": (
        "Gompertz model",
        "Each cause's hazard grows or falls exponentially with time, and each covariate multiplies it by a constant.",
        "When all terms are 0, the hazard is rate * exp(slope * t).",
    ),
    "lognormal": (
        "Lognormal model",
        "Each cause's time to failure is lognormal, and each covariate multiplies that time by a constant.",
        "",
    ),
    "loglogistic": (
        "Log-logistic model",
        "Each cause's time to failure is log-logistic, and each covariate multiplies that time by a constant.",
        "",
    ),
    "linear": (
        "Linear hazards model",
        "All causes' hazards change with time at one steady slope, and each covariate adds a constant to each.",
        "When all terms are 0, the hazard is rate + slope * t.",
    ),
}


# Why a family whose hazards are not proportional refuses imputations.
_NOT_COX = "they suit proportional hazards alone. Use the family 'weibull', 'exponential' or 'gompertz'."


def parametric_kind(family: Any, start: Any) -> ModelKind:
    """The description of a built-in family, or of the user's own. The array level refuses anything else."""
    if not callable(family):
        return _built_in_kind(family)
    name = getattr(family, "__name__", "<lambda>")
    return ModelKind(
        "parametric",
        "Parametric model" + ("" if name == "<lambda>" else f" ({name})"),
        "The hazards have the form of the given family.",
        "Estimates are the family's own parameters.",
        scale="Estimate",
        without_imputations=_NOT_COX,
        choose_method=choose_method,
        labels=partial(tree_labels, as_tree(start)),
    )


def _title(name: str) -> str:
    """A built-in family's name as it stands in a sentence."""
    title = _BUILT_IN[name][0].removesuffix(" model")
    return title if name in ("weibull", "gompertz") else title.lower()


def _scale(name: str) -> str:
    """What an effect is in a built-in family."""
    return "Hazard difference" if name == "linear" else "Time ratio" if BUILT_IN[name].accelerated else "Hazard ratio"


def _built_in_kind(family: Any, cause_name: Callable[[Any], str] = str) -> ModelKind:
    """The description of one built-in family, or of a dict of them by cause. `cause_name` words a cause's label."""
    given = list(family.values()) if isinstance(family, Mapping) else [family]
    if isinstance(family, list | tuple) or not given:
        raise DataError("Give each cause's family by its label, as in family={'pump': 'weibull', 'fan': 'lognormal'}.")
    used = list(dict.fromkeys(family_names(given, given)))
    labelled = family if isinstance(family, Mapping) else {"": family}

    def for_causes(say: Callable[[str], str], form: str, between: str = " ") -> str:
        """What `say` says of each cause's family, with the causes named unless it is the same for all."""
        causes: dict[str, list[str]] = {}
        for cause, name in zip(labelled, family_names(given, given), strict=True):
            causes.setdefault(say(name), []).append(cause_name(cause))
        parts = [form.format(", ".join(names), words) for words, names in causes.items()]
        return next(iter(causes)) if len(causes) == 1 else between.join(parts)

    title = f"Parametric model ({for_causes(_title, '{}: {}', '; ')})" if len(used) > 1 else _BUILT_IN[used[0]][0]
    scale = for_causes(_scale, "{1} for {0}", "; ")
    mixed = len(set(map(_scale, used))) > 1
    return ModelKind(
        "parametric",
        title,
        for_causes(lambda name: _BUILT_IN[name][1], "For {}: {}"),
        " ".join([f"{scale}."] * mixed + ["A time ratio above 1 means a longer life."] * ("Time ratio" in scale)),
        " ".join(filter(None, (_BUILT_IN[name][2] for name in used))),
        scale="Ratio" if mixed else scale,
        proportional=used != ["linear"],
        without_imputations="" if set(map(_scale, used)) == {"Hazard ratio"} else _NOT_COX,
        choose_method=choose_method,
        labels=partial(_built_in_labels, family),
        array_options=_unlabelled,
        reworded=partial(_built_in_kind, family) if len(used) > 1 else None,
    )


def _by_cause(family: Any, names: Any) -> tuple[str, ...]:
    """Each cause's family. `names` is a table, which knows the spellings of its causes."""
    if isinstance(family, Mapping):
        spelt = {names.causes[names.cause_index(label)]: name for label, name in family.items()}
        if len(spelt) < len(family):
            raise DataError("family names one cause twice, in different spellings. Keep one.")
        family = spelt
    return family_names(family, names.causes)


def _unlabelled(names: Names, options: dict[str, Any]) -> dict[str, Any]:
    """The same options, with a dict of families by label turned into a tuple in the order of the causes."""
    family = options["family"]
    return options | {"family": _by_cause(family, names)} if isinstance(family, Mapping) else options


def _built_in_labels(family: Any, names: Names) -> Labels:
    """(cause, term) for each of a built-in family's parameters, in the order in which they are flattened."""
    built = BuiltIn(_by_cause(family, names))
    if built.linear:
        return tree_labels(built.template(len(names.terms)), names)
    others = [(names.causes[j], f"({key})") for key, causes in built.owners().items() for j in causes]
    return cause_by_term(names) + others


def tree_labels(params: Any, names: Names) -> Labels:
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
        position = list(index[by_cause:])
        yield names.causes[index[0]] if by_cause else ALL_CAUSES, f"({name}{position or ''})"
