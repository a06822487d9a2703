"""The kernel model at the table level: bandwidths by name, and profiles that have too little data near them."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from crjax.core.errors import DataError, warn
from crjax.core.model import Profile, Solution
from crjax.core.sample import Sample
from crjax.estimators import kernel
from crjax.estimators._kernel_model import FEWEST_SUBJECTS, Kernel, enough_data
from crjax.results.analysis import Analysis
from crjax.results.descriptions import ModelKind
from crjax.tables import Prepared
from crjax.tables.cells import listing


def _array_options(data: Prepared, options: dict[str, Any]) -> dict[str, Any]:
    """The same options, with bandwidths in the order of the terms."""
    given = options["bandwidth"]
    if not data.terms or (isinstance(given, str) and given == "cv"):
        return options | {"levels": data.levels}
    if not isinstance(given, Mapping):
        if len(data.terms) > 1:
            example = ", ".join(f"{term!r}: ..." for term in data.terms)
            raise DataError(f"bandwidth must be 'cv' or a dict, {{{example}}}, not {given!r}.")
        given = {data.terms[0]: given}
    widths: dict[int, Any] = {}
    for name, width in given.items():
        for place in data.term_indices(name):
            if place in widths:
                raise DataError(f"bandwidth names the term {data.terms[place]!r} twice. Keep one.")
            kernel.check_bandwidth(width, data.levels[place], repr(data.terms[place]))
            widths[place] = width
    if absent := [term for place, term in enumerate(data.terms) if place not in widths]:
        raise DataError(f"bandwidth has no entry for {listing(absent)}. Give each a number, or 'cv'.")
    return options | {"levels": data.levels, "bandwidth": [widths[place] for place in range(len(widths))]}


def kernel_kind(degree: Any) -> ModelKind:
    """The description of a local constant or local linear fit."""
    return ModelKind(
        "kernel",
        f"Kernel incidence (local {'linear' if degree == 1 else 'constant'})",
        "The hazards change smoothly with the covariates. Intervals ignore smoothing bias and the choice of bandwidth.",
        labels=lambda data: [],
        categories="codes",
        array_options=_array_options,
        methods={"ipw": "Given the covariates, whether a cause is known depends neither on time nor on the cause."},
    )


@jax.jit
def _enough_data(model: Kernel, sample: Sample, solution: Solution, points: np.ndarray) -> jax.Array:
    return enough_data(model.smoother, sample, points).all()


def warn_if_sparse(analysis: Analysis, profiles: list[tuple[Any, Profile]]) -> None:
    """Say which profiles of a kernel fit get NaN for want of data."""
    if not isinstance(analysis.model, Kernel):
        return
    if sparse := [label for label, profile in profiles if not analysis.call(_enough_data, profile.covariates)]:
        warn(
            f"There is too little data near the profile in row {listing(sparse)}: less than the equal of "
            f"{FEWEST_SUBJECTS} independent subjects, so its curves are NaN. Widen the bandwidth, or choose a profile "
            "inside the data."
        )
