"""The arguments that the array level's verbs share: their types, their defaults and what `help()` says of them.

A verb is one of a model's public functions, such as `fit` or `curves`. It takes `**options: Unpack[SomeOptions]`, which
`@described` spells out in its signature. The tuples at the end of this file are the sources of its descriptions.
"""

import re
from textwrap import fill, indent
from typing import Annotated, Any, TypedDict

from crjax.core.attribution import Attribution, Shares
from crjax.core.attribution.masking import Masking
from crjax.core.attribution.misclassification import Misclassification
from crjax.core.documentation import Default

# The methods whose shares do not depend on the hazard model that is then fitted to them.
GENERAL_METHODS = ("cc", "wmc", "ipw", "dr", "impute", "masked")

_METHOD_MEANINGS = {
    "auto": 'is "masked" if `masking` is given or there are masked sets. Otherwise, and with a second stage or '
    'cross-fitted working models, it is "dr".',
    "cc": "uses the complete cases: it drops the subjects whose cause is not known.",
    "wmc": "scales up the failures of known cause to stand for all, if causes are missing completely at random.",
    "t_optimal": 'combines "wmc" with the failures of unknown cause, by generalised least squares.',
    "ipw": "weights each failure of known cause by 1/π, where π is the probability that its cause is known.",
    "dr": "is doubly robust: it is right if either `missing_model` or `cause_model` is. Masked sets must be nested.",
    "impute": "shares each failure among its candidate causes by their probabilities under `cause_model`.",
    "masked": "takes any masked sets, and needs no working model. Its shares are unbiased under the `masking`.",
    "gls": "solves for the causes' baselines by generalised least squares on those of the reported sets.",
}
_OWN_METHODS = (
    "An `Attribution` is a method of your own. `Shares`, as `crjax.estimators.shares` gives them, are taken as known, "
    "and no working model is fitted. Under `jax.jit` a sample's masked sets cannot be seen, so name a method there. A "
    "keyword that the method cannot use is an error."
)
_WIDTH = 104  # of those meanings, which help() indents by 16 more columns


def explain_methods(docstring: str | None, *methods: str, note: str = _OWN_METHODS) -> str:
    """The docstring with the meanings of these methods, and then the note, in place of its line `{methods}`."""
    items = [fill(f'- "{name}" {_METHOD_MEANINGS[name]}', _WIDTH, subsequent_indent="  ") for name in methods]
    meanings = "\n".join(["", *items, "", fill(note, _WIDTH)])
    return re.sub(r"^( *)\{methods\}$", lambda line: indent(meanings, line[1]), docstring or "", flags=re.MULTILINE)


class MethodOptions(TypedDict, total=False):
    """How failures are shared among the causes.

    Args:
        method: how failures are shared among the causes.
            {methods}
        masking: a `crjax.Masking`, which says how likely each cause is to be reported as each set. By default it is
            symmetric: a set is as likely to be reported whichever of its members is the cause.
        misclassification: a `crjax.Misclassification`, if the reported causes can be wrong.
        missing_model, cause_model: the working models for π, the probability that a failure's cause is known, and for
            h, the probabilities of its causes. Each is a function from the sample to an (n, q) design matrix,
            intercept included. Both default to an intercept, time, the covariates and the strata, and not the
            auxiliary columns. Or, for "dr", both are cross-fitted probabilities in the order of the input: (n,) that
            a failure's cause is known, or that a second stage found it, and (n, m) of its causes. For nested sets,
            `missing_model` is then a dict from each set to its probabilities.
        tilt: (m,) for "dr" and "impute", a departure from missing at random, which is added to each cause's logit
            among the failures whose cause is not known. For a tilt that varies by row, give a function from the
            sample to (n, m).
        sets: the masked sets, such as [(2, 3)], which "dr" needs under `jax.jit`, where it cannot see the sample's.
            With a second stage they are needed only if there are more than 16.
    """

    method: Annotated[str | Attribution | Shares, Default("auto")]
    masking: Masking | None
    misclassification: Misclassification | None
    missing_model: Any
    cause_model: Any
    tilt: Any
    sets: Any


MethodOptions.__doc__ = explain_methods(MethodOptions.__doc__, "auto", *GENERAL_METHODS)


class VarianceOptions(TypedDict, total=False):
    """How standard errors are found.

    Args:
        variance: "robust" (the sandwich), "model" (model-based, where the method has such a variance), "jackknife",
            "bootstrap", or "small_sample", which is the rule that tables use by default, and corrects for few
            failures, few clusters and few at risk. "auto" is whichever of the first two the method prefers, and always
            "robust" with sampling weights or clusters. Curves use the robust variance in place of a model-based one.
        resamples: how many the bootstrap draws; None means 500.
        seed: a whole number, for the random draws of the bootstrap and of bands.
    """

    variance: Annotated[str, Default("auto")]
    resamples: int | None
    seed: Annotated[Any, Default(0)]


class CurveChoiceOptions(TypedDict, total=False):
    """Which curve is given.

    Args:
        kind: "incidence" (each cause's cumulative incidence), "survival" (from all causes), "cumulative_hazard",
            "net_survival" (the exponential of minus that), "hazard", "time_lost" (the area under the incidence) or
            "restricted_mean" (the area under survival).
        stratum: the profile's stratum. It is required if the sample has strata, and refused if not.
        given: a time that the subject is known to have survived. The curves are conditional on that.
        combine: causes, numbered from 1, to be taken together, as in {"either": [1, 3]}. Their joint curve stands in
            the column of the first member, and the other members' columns are left out.
        without: causes, numbered from 1, whose hazards are taken to be 0. Their columns are left out.
        monotone: True for the raw curve's running maximum (or minimum, for survival), "isotonic" to pool adjacent
            violators first, or False for the raw curve, which can dip.
        bandwidth: for `kind="hazard"`, the half-width of the window in time that smooths it. The default is a rule of
            thumb, from the number of failure times and their standard deviation.
    """

    kind: Annotated[str, Default("incidence")]
    stratum: Any
    given: Any
    combine: Any
    without: Any
    monotone: Annotated[bool | str, Default(True)]
    bandwidth: Any


class RequestOptions(CurveChoiceOptions, VarianceOptions, total=False):
    """All that can be asked of a fitted model's curves: which curve, along what path, and with what limits.

    Args:
        starts: (s,) for covariates that change over time, the increasing times after which each row of an (s, k)
            `profile` is in force.
        level: the confidence level of the limits.
        band: whether to add a confidence band, which holds at all the times of its range at once.
        band_range: the first and the last time of the band. By default they are the 10th and 90th percentiles of the
            failure times.
    """

    starts: Any
    level: Annotated[Any, Default(0.95)]
    band: Annotated[bool, Default(False)]
    band_range: Any


class FitOptions(MethodOptions, VarianceOptions, total=False):
    """The keywords of `fit`."""


class CurveOptions(MethodOptions, RequestOptions, total=False):
    """The keywords of `curves`."""


class PredictOptions(MethodOptions, CurveChoiceOptions, total=False):
    """The keywords of `predict`."""


_EVERY_VERB = """
Args:
    sample: one `crjax.Sample`, of n rows, m causes and k covariates. For a stack of samples, use `jax.vmap`.
    profile: (k,) the covariates that the result is for.
    times: a vector of the times at which to give the curves, in any order.
    options: any keyword other than those above is refused. The signature is left open only so that one list of
        `static_argnames` for `jax.jit` can serve several estimators.

Raises:
    DataError: an argument is invalid, or the method cannot use it.
"""

_CURVES = """
Returns:
    `Curves`, with the estimates, their standard errors and their limits, and a `status`. Each array is (times, m), or
    (times, 1) for "survival" and "restricted_mean". `combine` and `without` leave fewer columns.
"""

_LOG_LIKELIHOOD = """
Args:
    ancillary: None, since this model has no parameters other than its effects.

Returns:
    One number, which JAX can differentiate in the parameters and in the sample's weights. It is NaN if the sample is
    invalid, or if its causes cannot be handled in the way that the keywords ask.
"""

_PREDICT = """
Args:
    profiles: (p, k), with a row of covariates for each profile.
    stratum: one stratum for all the profiles, or (p,) with one for each. It is required if the sample has strata, and
        refused if not.

Returns:
    An array of curves, (profiles, times, m), without standard errors. For "survival" and "restricted_mean" the last
    axis has a single column, and `combine` and `without` leave fewer columns.
"""

# The sources for `@described`, which takes each description from the first source that has it.
SHARED = (_EVERY_VERB, MethodOptions, VarianceOptions, CurveChoiceOptions, RequestOptions)
CURVES = (_CURVES, *SHARED)
LOG_LIKELIHOOD = (_LOG_LIKELIHOOD, *SHARED)
PREDICT = (_PREDICT, *SHARED)
