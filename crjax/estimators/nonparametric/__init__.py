"""Cause-specific Nelson–Aalen, Aalen–Johansen and Kaplan–Meier curves with missing or masked causes.

Reference: Bordes, Dauxois and Joly (2014), §5.1. Covariates in the sample enter the working models only.
"""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from crjax.core.attribution.working_designs import default_design
from crjax.core.curves.intervals import Curves
from crjax.core.estimates import Estimate
from crjax.core.model import Model
from crjax.core.sample import Sample
from crjax.estimators import additive, methods, verbs
from crjax.estimators.additive.model import Additive
from crjax.estimators.kinds import ModelKind
from crjax.estimators.nonparametric.model import ByGroup, Nonparametric, NonparametricTOptimal
from crjax.estimators.sealed import opens_seals

__all__ = ["curves", "fit"]

METHODS = additive.METHODS


KIND = ModelKind(
    "nonparametric",
    "Nonparametric incidence",
    "The hazards may take any form.",
    without_imputations="it has no covariates. Fit crjax.cox with the groups' column in its formula.",
)


def build(
    sample: Sample, *, by_stratum: bool = False, guard: bool = True, **options: Unpack[methods.MethodOptions]
) -> Model:
    """The model that the options describe."""
    model = additive.build(sample, guard=guard, **options)
    model = Nonparametric(model.attribution) if isinstance(model, Additive) else NonparametricTOptimal(guard)
    return ByGroup(model) if by_stratum else model


def _without_covariates(sample: Sample) -> tuple[Any, Sample]:
    """A builder whose working models still see the covariates, and the sample without them."""

    def builder(_: Sample, *, by_stratum: bool, guard: bool, **options: Any) -> Model:
        if sample.covariates.size:
            for name in methods.working_models(methods.method_name(sample, METHODS, options)):
                if options.get(name) is None:
                    options[name] = partial(methods.on_padded, default_design)
        return build(sample, by_stratum=by_stratum, guard=guard, **options)

    verbs.check_call("", sample, {})
    none: Any = np.zeros((len(sample.time), 0), sample.time.dtype)
    return builder, replace(sample, covariates=none)


@opens_seals
def fit(
    sample: Sample, *, by_stratum: bool = False, guard: bool = True, **options: Unpack[verbs.FitOptions]
) -> Estimate:
    """The status and diagnostics of the attribution. There are no coefficients: `coef` is (m, 0).

    Args:
        sample: the data.
        by_stratum: give each stratum its own attribution, not just its own curves.
        guard, **options: as for `additive.fit`.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, -1, 1], n_causes=2)
        >>> bool(crjax.estimators.nonparametric.fit(sample, method="wmc").ok)
        True
    """
    return verbs.fit(*_without_covariates(sample), {**options, "by_stratum": by_stratum, "guard": guard})


@opens_seals
def curves(
    sample: Sample,
    profile: Any,
    times: Any,
    *,
    by_stratum: bool = False,
    guard: bool = True,
    **options: Unpack[verbs.CurveOptions],
) -> Curves:
    """Curves, (times, m). There are no covariates, so `profile` is None or empty; `stratum` picks a group.

    Errors take O(n) for any number of times, except with "t_optimal" and for smoothed hazards, which take a pass
    over the data for each.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, 0, 1], n_causes=2)
        >>> crjax.estimators.nonparametric.curves(sample, None, [1, 4], method="cc").estimate.round(2).tolist()
        [[0.25, 0.0], [0.75, 0.25]]
    """
    builder, bare = _without_covariates(sample)
    return verbs.curves(builder, bare, profile, times, {**options, "by_stratum": by_stratum, "guard": guard})
