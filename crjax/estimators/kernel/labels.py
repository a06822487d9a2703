"""The kernel model at the table level: bandwidths by name."""

from collections.abc import Mapping
from typing import Any

from crjax.core.errors import DataError
from crjax.estimators.kernel.model import FEWEST_SUBJECTS
from crjax.estimators.kernel.smoother import check_bandwidth
from crjax.estimators.kinds import Labels, ModelKind, Names


def _array_options(names: Names, options: dict[str, Any]) -> dict[str, Any]:
    """The same options, with bandwidths in the order of the terms."""
    given = options["bandwidth"]
    if not names.terms or (isinstance(given, str) and given == "cv"):
        return options | {"levels": names.levels}
    if not isinstance(given, Mapping):
        if len(names.terms) > 1:
            example = ", ".join(f"{term!r}: ..." for term in names.terms)
            raise DataError(f"bandwidth must be 'cv' or a dict, {{{example}}}, not {given!r}.")
        given = {names.terms[0]: given}
    widths: dict[int, Any] = {}
    for name, width in given.items():
        for index in names.term_indices(name):
            if index in widths:
                raise DataError(f"bandwidth names the term {names.terms[index]!r} twice. Keep one.")
            check_bandwidth(width, names.levels[index], repr(names.terms[index]))
            widths[index] = width
    if absent := [term for index, term in enumerate(names.terms) if index not in widths]:
        raise DataError(f"bandwidth has no entry for {', '.join(map(repr, absent))}. Give each a number, or 'cv'.")
    return options | {"levels": names.levels, "bandwidth": [widths[index] for index in range(len(widths))]}


def _no_labels(names: Names) -> Labels:
    return []


def kernel_kind(degree: Any) -> ModelKind:
    """The description of a local constant or local linear fit."""
    return ModelKind(
        "kernel",
        f"Kernel incidence (local {'linear' if degree == 1 else 'constant'})",
        "The hazards change smoothly with the covariates. Intervals ignore smoothing bias and the choice of bandwidth.",
        labels=_no_labels,
        categories="codes",
        without_imputations=(
            "they are drawn from Cox models, and would impose the form of hazard that a kernel fit is meant to avoid. "
            "Fit crjax.cox, with splines."
        ),
        array_options=_array_options,
        methods={"ipw": "Given the covariates, whether a cause is known depends neither on time nor on the cause."},
        too_little_data=(
            f"the effective sample size there is below {FEWEST_SUBJECTS} subjects, so the curves are NaN. Widen the "
            "bandwidth, or choose a profile inside the data."
        ),
    )
