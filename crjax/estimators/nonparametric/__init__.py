"""Cause-specific Nelson–Aalen, Aalen–Johansen and Kaplan–Meier curves with missing or masked causes.

The hazards may take any form. A method first shares the failures among the causes, and the curves then count those
shares as the events. Each stratum has its own curves. Any covariates in the sample enter the working models only.

Args:
    method: how failures are shared among the causes: "cc", "wmc", "t_optimal", "ipw", "dr", "impute" or "masked".
        {methods}
    by_stratum: whether each stratum's failures are shared out by a fit to that stratum alone. Otherwise one fit of the
        method serves all the strata.
    guard: for "t_optimal", whether to give the curves of "wmc" until each cause, and the unknown cause, has had 10
        failures. With fewer, the optimal weights are too noisy to trust.

References:
    Bordes, Dauxois and Joly (2014)
    The estimators are in its §5.1.
"""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from crjax.core.attribution.working_designs import default_design
from crjax.core.curves.intervals import Curves
from crjax.core.documentation import described
from crjax.core.estimates import Estimate
from crjax.core.model import Model
from crjax.core.sample import Sample
from crjax.estimators import additive, keywords, methods, verbs
from crjax.estimators.additive.model import Additive
from crjax.estimators.kinds import ModelKind
from crjax.estimators.nonparametric.model import ByGroup, Nonparametric, NonparametricTOptimal
from crjax.estimators.sealed import opens_seals

__all__ = ["curves", "fit"]

METHODS = additive.METHODS

__doc__ = keywords.explain_methods(__doc__, "auto", *METHODS)

KIND = ModelKind(
    "nonparametric",
    "Nonparametric incidence",
    "The hazards may take any form.",
    without_imputations="it has no covariates. Fit crjax.cox with the groups' column in its formula.",
)


def build(
    sample: Sample, *, by_stratum: bool = False, guard: bool = True, **options: Unpack[keywords.MethodOptions]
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
    no_covariates: Any = np.zeros((len(sample.time), 0), sample.time.dtype)
    return builder, replace(sample, covariates=no_covariates)


@described(__doc__, *keywords.SHARED, open_ended=True)
@opens_seals
def fit(
    sample: Sample, *, by_stratum: bool = False, guard: bool = True, **options: Unpack[keywords.FitOptions]
) -> Estimate:
    """Share the failures among the causes, and say whether that succeeded. The curves come from `curves`.

    Returns:
        An `Estimate` with the method's `status` and `diagnostics`. There are no coefficients, so `coef` is (m, 0).

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, -1, 1], n_causes=2)
        >>> bool(crjax.estimators.nonparametric.fit(sample, method="wmc").ok)
        True
    """
    return verbs.fit(*_without_covariates(sample), {**options, "by_stratum": by_stratum, "guard": guard})


@described(__doc__, *keywords.CURVES, open_ended=True)
@opens_seals
def curves(
    sample: Sample,
    profile: Any,
    times: Any,
    *,
    by_stratum: bool = False,
    guard: bool = True,
    **options: Unpack[keywords.CurveOptions],
) -> Curves:
    """The Aalen–Johansen incidence, or another nonparametric curve, of the whole sample or of one stratum.

    Standard errors take O(n) time for any number of times. The exceptions are "t_optimal" and smoothed hazards, which
    take a pass over the data for each time.

    Args:
        profile: None, or empty, since the curves depend on no covariates.
        starts: None, since there are no covariates to change over time.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, 0, 1], n_causes=2)
        >>> crjax.estimators.nonparametric.curves(sample, None, [1, 4], method="cc").estimate.round(2).tolist()
        [[0.25, 0.0], [0.75, 0.25]]
    """
    builder, bare = _without_covariates(sample)
    return verbs.curves(builder, bare, profile, times, {**options, "by_stratum": by_stratum, "guard": guard})
