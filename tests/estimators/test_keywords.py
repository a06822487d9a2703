"""What `help()` shows of a verb's keywords is true: its defaults are the real ones, and what it omits is refused."""

import inspect
from functools import partial
from typing import get_args

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_array_equal

import crjax
from tests.public import public

VERBS = {
    name.removeprefix("crjax.estimators."): verb
    for name, verb in public(crjax.estimators)
    if inspect.isfunction(verb) and "options" in inspect.signature(verb).parameters
}

# The samples of the docstrings' examples, so that these tests share their compiled programs.
SAMPLES = {
    "additive": ([1, 2, 3, 4], [1, 2, -1, 1], [1, 0, 1, 0]),
    "kernel": (np.arange(1, 21), [1, 2, 0, 1] * 5, np.arange(20) % 3),  # its example is too small to cross-validate
    "nonparametric": ([1, 2, 3, 4], [1, 2, -1, 1]),
    "parametric": ([1, 2, 3, 4], [1, 2, -1, 0]),
}
COX_SAMPLE = ([1, 2, 3, 4, 5], [1, 2, 2, 1, 0], [1, 0, 1, 0, 1])
ANCILLARY = {"cox_shared_baseline": [0.0], "parametric": [0.0] * 4}


def with_required_arguments(name):
    """The verb, given everything that has no default."""
    model = name.partition(".")[0]
    verb = VERBS[name]
    sample = crjax.Sample.from_arrays(*SAMPLES.get(model, COX_SAMPLE), n_causes=2)
    n, k = sample.covariates.shape
    arguments = {
        "profile": np.mean(sample.covariates, axis=0),
        "profiles": np.full((2, k), 0.5),
        "times": [1, 2, 3],
        "probabilities": [0.1],
        "coef": np.full(k if model == "cox_shared_effect" else (2, k), 0.5),
        "risks": np.linspace(0, 1, n * 6).reshape(n, 3, 2),
    } | ({"ancillary": ANCILLARY[model]} if model in ANCILLARY else {})
    taken = inspect.signature(verb).parameters
    return partial(verb, sample=sample, **{key: value for key, value in arguments.items() if key in taken})


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", sorted(VERBS, key=lambda name: name != "cox.fit"))
def test_giving_the_shown_defaults_changes_nothing(name):
    call = with_required_arguments(name)
    shown = inspect.signature(VERBS[name]).parameters
    defaults = {key: shown[key].default for key in shown.keys() - call.keywords.keys() - {"options"}}
    jax.tree.map(assert_array_equal, call(**defaults), call())


def omitted_keywords(verb):
    """The keys of the `TypedDict` of a verb's `**options` that its signature does not show."""
    (options,) = get_args(inspect.unwrap(verb).__annotations__["options"])
    return sorted(options.__annotations__.keys() - inspect.signature(verb).parameters.keys())


# For each keyword, a call that would be valid if the verb took it, and what the refusal says.
REFUSALS = {
    "band": ({"band": True}, "no band"),
    "band_range": ({"band": True, "band_range": (1, 2)}, "no band"),
    "bandwidth": ({"kind": "hazard", "bandwidth": 1.0}, "no 'hazard'|nothing for bandwidth|no quantiles"),
    "given": ({"given": 0.5}, "no curves given survival"),
    "nonnegative": ({"family": "linear", "nonnegative": True}, "cannot use nonnegative"),
    "optimizer": ({"optimizer": optax.adam(0.1)}, "cannot use optimizer"),
    "starts": ({"profile": [[0], [1]], "starts": [0, 1]}, "no covariates that change over time"),
    "stratum": ({"stratum": 0}, "if the sample has strata, and only then"),
    "without": ({"without": [1]}, "no cause can be removed from it"),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("name", "keyword"), [(name, key) for name in VERBS for key in omitted_keywords(VERBS[name])])
def test_a_keyword_that_is_not_shown_is_refused(name, keyword):
    call = with_required_arguments(name)
    options, message = REFUSALS[keyword]
    with pytest.raises(crjax.DataError, match=message):
        call(**options)
    if keyword == "stratum":  # nor could the sample have the strata that would make it valid
        stratified = crjax.Sample.from_arrays(*COX_SAMPLE, strata=[0, 0, 1, 1, 1], n_causes=2)
        with pytest.raises(crjax.DataError, match="has no strata"):
            call(
                sample=stratified,
                **{key: np.ones((1, 1)) for key in call.keywords.keys() & {"profile", "profiles"}},
                **options,
            )


@pytest.mark.parametrize("name", VERBS)
def test_any_other_keyword_is_refused(name):
    with pytest.raises(TypeError, match="unexpected keyword argument 'colour'"):
        with_required_arguments(name)(colour=1)


def test_model_1s_likelihood_of_a_function_is_the_same_whether_or_not_auto_is_typed():
    sample = crjax.Sample.from_arrays(*COX_SAMPLE, n_causes=2)
    call = partial(crjax.estimators.cox_shared_effect.log_likelihood, sample, lambda z: 0 * z[0], missing_model=np.ones)
    assert call(method="auto") == call() == pytest.approx(-np.log(5 * 4 * 3 * 2))
