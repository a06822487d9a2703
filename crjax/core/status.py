"""How a computation ended. Compiled code cannot raise, so it returns a `Status`."""

from enum import IntEnum
from typing import Any

import jax.numpy as jnp
from jax import Array


class Status(IntEnum):
    """How a fit ended. An estimate's `status` is an integer array of these codes, which never change.

    `Status(int(estimate.status)).message` explains a code, and says what to do next.

    Attributes:
        name: the code's name, such as "OK" or "NOT_CONVERGED".
        value: the code's number, which is 0 for success.

    Example:
        >>> import crjax
        >>> crjax.Status(3).name
        'NO_KNOWN_CAUSE'
        >>> crjax.Status.OK.message
        'The fit succeeded.'
    """

    OK = 0
    INVALID_INPUT = 1
    NO_FAILURES = 2
    NO_KNOWN_CAUSE = 3
    MASKED_SETS = 4
    TOO_MANY_STRATA = 5
    SINGULAR = 6
    NOT_CONVERGED = 7
    INFINITE_COEFFICIENT = 8
    INVALID_MASKING = 9
    IMPOSSIBLE_SET = 10
    INDISTINGUISHABLE_CAUSES = 11
    CAUSE_ONLY_IN_SETS = 12
    NOT_FINITE = 13
    TOO_MANY_SETS = 14
    FAILURE_AT_ZERO = 15
    INVALID_START = 16
    TOO_LITTLE_DATA = 17
    UNRESOLVED_SET = 18
    TOO_LITTLE_PRECISION = 19
    TOO_MANY_GROUPS = 20
    IGNORES_WEIGHTS = 21
    INVALID_MISCLASSIFICATION = 22
    INVALID_PROBABILITIES = 23

    @property
    def message(self) -> str:
        """What happened, and what to do next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The fit succeeded.",
    Status.INVALID_INPUT: (
        "The sample has an invalid time, cause, weight or covariate. Build it outside jit to see which rows."
    ),
    Status.NO_FAILURES: "Nobody fails, so there is nothing to estimate. Check how censoring is coded.",
    Status.NO_KNOWN_CAUSE: "There are failures, but none has a known cause. At least some causes must be known.",
    Status.MASKED_SETS: (
        "Some causes are known only to lie in a set, which this method cannot use. "
        "Use method='impute' or 'masked', which take any sets. Do not drop the rows or recode those failures as "
        "unknown: that is biased if the sets hide some causes more than others. "
        "'dr' takes sets of which any two are nested or disjoint; under jit, list them in sets=."
    ),
    Status.TOO_MANY_STRATA: "There are more strata than the sample has room for. Pass n_strata to from_arrays.",
    Status.SINGULAR: (
        "A covariate is constant or collinear among the rows at risk together, so its effect cannot be estimated. "
        "Remove it, which changes no fitted hazard; the terms that it is collinear with then carry its effect too. "
        "In float32, nearly collinear terms look so too: centre them, or turn on 64-bit mode."
    ),
    Status.NOT_CONVERGED: (
        "The solver did not converge. Merge rare causes or categories, or simplify the model but keep its confounders."
    ),
    Status.INFINITE_COEFFICIENT: (
        "A coefficient runs to infinity, as when a cause never occurs at one level of a covariate. "
        "Merge rare causes or categories. Removing the term would leave the other effects unadjusted for it."
    ),
    Status.INVALID_MASKING: (
        "The masking's probabilities are invalid: each must lie in [0, 1], and they must add up as its kind requires."
    ),
    Status.IMPOSSIBLE_SET: "The masking gives no probability to a set that was observed. Add that set to the masking.",
    Status.INDISTINGUISHABLE_CAUSES: "The masking cannot tell some causes apart. Merge them into one cause.",
    Status.CAUSE_ONLY_IN_SETS: (
        "A cause is seen only inside masked sets, so its masking cannot be estimated. "
        "Merge it with the causes that share its sets, or give a known masking."
    ),
    Status.TOO_MANY_SETS: (
        "There are more distinct sets than there is room for. With a second stage, list them all in sets=. "
        "In place of method='gls' under jit, use 'masked'."
    ),
    Status.UNRESOLVED_SET: (
        "No failure in one of the masked sets was resolved, so nothing says how to share that set out. "
        "Resolve some of them, merge that set's causes into one, or fit without the second stage and assume a masking."
    ),
    Status.FAILURE_AT_ZERO: (
        "This family cannot take a failure at time 0, where its hazard is 0 or infinite, as a Weibull's is. "
        "If times were rounded down, move those failures to half of the step that they were rounded to, such as 12 "
        "hours for whole days. Or use the exponential or Gompertz family."
    ),
    Status.INVALID_START: (
        "The likelihood is not finite at the starting parameters. Give a start at which every hazard is finite and "
        "positive, in the data's own units."
    ),
    Status.TOO_LITTLE_DATA: (
        "There are too few observations near the profile, so its curves are NaN. "
        "Widen the bandwidth, or choose a profile inside the data."
    ),
    Status.TOO_LITTLE_PRECISION: (
        "Some covariates are so nearly collinear that rounding hides their separate effects. Centre a covariate before "
        "taking its powers, or use a spline. In float32, turn on 64-bit mode."
    ),
    Status.TOO_MANY_GROUPS: (
        "The groups of censoring are not whole numbers from 0 to 7, as they must be if they are traced. Renumber them, "
        "or fit outside jit."
    ),
    Status.IGNORES_WEIGHTS: (
        "A statistic that does not change with sample.weights would have standard errors of 0. Weight its sums over "
        "rows by those of the sample that it is given. If it changes only in steps, as a median does, use the "
        "bootstrap."
    ),
    Status.INVALID_MISCLASSIFICATION: (
        "The misclassification is invalid: each true cause's probabilities must add up to 1, the matrix must not be "
        "singular, and each failure's group must have one. Make it outside jit to see which."
    ),
    Status.INVALID_PROBABILITIES: (
        "The probabilities given as working models are invalid. Each must lie in [0, 1], and each failure's "
        "probabilities of the causes must add up to 1. A failure whose cause is known must have a probability above 0 "
        "that its cause is known."
    ),
    Status.NOT_FINITE: (
        "An estimate or its standard error is not finite. Check for extreme covariates, weights or times."
    ),
}


def flag(condition: Any, status: Status) -> Array:
    """`status` where `condition` holds, and OK elsewhere."""
    return jnp.where(condition, int(status), int(Status.OK)).astype(jnp.int32)


def first_failure(*statuses: Array) -> Array:
    """The first status that is not OK. List a fault before any fault that follows from it."""
    result = statuses[-1]
    for status in reversed(statuses[:-1]):
        result = jnp.where(status != Status.OK, status, result)
    return result
