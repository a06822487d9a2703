"""The papers' designs, each drawn in closed form."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.core.documentation import described
from crjax.core.sample import Sample
from crjax.core.tracing.settings import with_array_settings
from crjax.simulate.checks import option, probability, whole_number
from crjax.simulate.designs.design import SHARED_ARGUMENTS, Design
from crjax.simulate.designs.draws import choose, uniforms


def _is_known(uniform: Array, gamma: np.ndarray, *columns: Array) -> Array:
    """Whether each cause is known, drawn from a logistic model in `columns`. `gamma` starts with the intercept."""
    intercept, *coefficients = jnp.asarray(gamma)
    return uniform < jax.nn.sigmoid(
        intercept + sum(coefficient * column for coefficient, column in zip(coefficients, columns, strict=True))
    )


def _linear(n: int, covariate: Any, hazards: Sequence[Sequence[float]], censoring: float, gamma: np.ndarray) -> Design:
    """A design with hazards aⱼ + bⱼt + βⱼz, exponential censoring, and a logistic model for a cause being known.

    `covariate` makes z from a uniform, `hazards` has (aⱼ, bⱼ, βⱼ) for each cause, and `censoring` is a rate. `gamma`
    has the logit's intercept, and its coefficients of t and z.
    """
    n = whole_number("n", n)
    constant, slope, effect = np.array(hazards, float).T

    @with_array_settings
    def draw(key: Array) -> Sample:
        for_covariate, for_time, for_outcome = uniforms(key, 3, n)
        z = covariate(for_covariate)
        # Censoring is one more competing risk, so the exit time is the root of a quadratic.
        initial_hazard = censoring + constant.sum() + effect.sum() * z
        exponential = -jnp.log(for_time)
        time = 2 * exponential / (initial_hazard + jnp.sqrt(initial_hazard**2 + 2 * slope.sum() * exponential))
        cause, for_known = choose(for_outcome, [censoring, *(a + b * time + beta * z for a, b, beta in hazards)])
        cause = jnp.where((cause == 0) | _is_known(for_known, gamma, time, z), cause, -1)
        return Sample.from_arrays(time, cause, z, n_causes=len(hazards))

    def cumulative_hazards(time: Array, z: Array) -> Array:
        return (constant + effect * z[0]) * time + slope * time**2 / 2

    return Design(draw, effect[:, None], terms=["z"], cumulative_hazards=cumulative_hazards)


@described(SHARED_ARGUMENTS)
def bordes_2014(*, n: int = 1000, mechanism: str = "mar") -> Design:
    """The design of Bordes, Dauxois and Joly (2014, §7.1.1), with two additive hazards 1 + t/2 + βⱼz.

    z is uniform on (0, 2), and censoring has rate 3.

    Args:
        mechanism: how causes go missing. Under "mcar" a cause is known with probability 0.8. Under "mar" the logit of
            that probability is −0.2 + t + z. This intercept gives the paper's missing share and biases, and its printed
            −0.0855 does not.

    Returns:
        A `Design` whose `truth` is the hazard differences β₁ = 1 and β₂ = 2, with the shape (2, 1).

    References:
        Bordes, Dauxois and Joly (2014)

    Example:
        >>> import crjax, jax
        >>> crjax.simulate.designs.bordes_2014(n=100, mechanism="mcar").draw(jax.random.key(0)).candidates.shape
        (100, 2)
    """
    gamma = option("mechanism", mechanism, {"mcar": [np.log(4), 0, 0], "mar": [-0.2, 1, 1]})
    return _linear(n, lambda uniform: 2 * uniform, [(1, 0.5, 1), (1, 0.5, 2)], 3, np.array(gamma))


@described(SHARED_ARGUMENTS)
def bordes_2010(*, n: int = 1000) -> Design:
    """The design of Bordes, Dauxois and Joly (2010, §6.1), with the additive hazards t/2 + 2z and 2t/9 + 3z.

    z is 1 or 2, censoring has rate 1, and half the causes are missing completely at random.

    Returns:
        A `Design` whose `truth` is the hazard differences 2 and 3, with the shape (2, 1).

    References:
        Bordes, Dauxois and Joly (2010)

    Example:
        >>> import crjax
        >>> crjax.simulate.designs.bordes_2010(n=200).truth.tolist()
        [[2.0], [3.0]]
    """
    return _linear(n, lambda uniform: 1 + jnp.round(uniform), [(0, 1 / 2, 2), (0, 2 / 9, 3)], 1, np.zeros(3))


def _lu_liang(n: int, censoring: float, time_effect: float) -> Design:
    """Lu and Liang's design, in which `time_effect` is the coefficient of t in the logit of a cause being known."""
    n = whole_number("n", n)
    # Censoring is uniform from 0 to the bound that censors the wanted share of the rows.
    bound = option("censoring", censoring, {0.15: 3.68, 0.4: 1.29})
    gamma = np.array([-2.5, time_effect, 2, 2])

    @with_array_settings
    def draw(key: Array) -> Sample:
        z1, for_z2, for_first, for_second, for_censoring, for_known = uniforms(key, 6, n)
        z2 = jnp.round(for_z2)
        first_time = -jnp.log(for_first) / (1.3 + z1 - z2)
        second_time = jnp.log1p(-np.e * jnp.log(for_second))
        failure_time = jnp.minimum(first_time, second_time)
        censoring_time = bound * for_censoring
        cause = jnp.where(
            _is_known(for_known, gamma, failure_time, z1, z2), jnp.where(first_time < second_time, 1, 2), -1
        )
        time = jnp.minimum(failure_time, censoring_time)
        cause = jnp.where(censoring_time < failure_time, 0, cause)
        return Sample.from_arrays(time, cause, jnp.column_stack([z1, z2]), n_causes=2)

    def cumulative_hazards(time: Array, z: Array) -> Array:
        return jnp.stack([(1.3 + z[0] - z[1]) * time, jnp.expm1(time) / np.e])

    return Design(draw, [[1, -1], [0, 0]], terms=["z1", "z2"], cumulative_hazards=cumulative_hazards)


@described(SHARED_ARGUMENTS)
def lu_liang(*, n: int = 200, censoring: float = 0.15) -> Design:
    """The design of Lu and Liang (2008, §4.1), with the hazards 1.3 + z₁ − z₂ and exp(t − 1).

    z₁ is uniform on (0, 1) and z₂ is a fair coin. A cause is known with logit −2.5 + 2t + 2z₁ + 2z₂.

    Args:
        censoring: the share of the rows that is censored, 0.15 or 0.4. Censoring is uniform up to time 3.68 or 1.29.

    Returns:
        A `Design` whose `truth` is the (2, 2) hazard differences.

    References:
        Lu and Liang (2008)

    Example:
        >>> import crjax
        >>> crjax.simulate.designs.lu_liang(censoring=0.4).truth.tolist()
        [[1.0, -1.0], [0.0, 0.0]]
    """
    return _lu_liang(n, censoring, time_effect=2)


@described(lu_liang)
def effraimidis_dahl(*, n: int = 2000, censoring: float = 0.15) -> Design:
    """The design of Effraimidis and Dahl (2013, §4), in which a cause being known does not depend on time.

    The hazards are Lu and Liang's, 1.3 + z₁ − z₂ and exp(t − 1), and a cause is known with logit −2.5 + 2z₁ + 2z₂. z₂
    is a fair coin. z₁ is uniform on (0, 1), because the paper's normal z₁ makes hazards negative.

    References:
        Effraimidis and Dahl (2013)

    Example:
        >>> import crjax
        >>> crjax.simulate.designs.effraimidis_dahl().curves([0.5, 0], [1]).round(3).tolist()
        [[0.707, 0.205]]
    """
    return _lu_liang(n, censoring, time_effect=0)


def _masked(n: int, alpha: float, truth: Any) -> Design:
    """The masked-cause paper's design. `truth` has one log hazard ratio for all three causes, or one for each."""
    n = whole_number("n", n)
    alpha = probability("alpha", alpha)
    rates = np.array([0.1, 0.2, 0.3])
    effects = np.ravel(truth)
    # The probabilities that the true cause is reported alone, with each one of the others, or with both.
    set_probabilities = np.array([1 - alpha, alpha / 3, alpha / 3, alpha / 3])

    @with_array_settings
    def draw(key: Array) -> Sample:
        for_covariate, for_time, for_outcome = uniforms(key, 3, n)
        z = 10 * for_covariate
        hazards = rates[:, None] * jnp.exp(effects[:, None] * z)
        cause, for_set = choose(for_outcome, list(hazards))
        # The two bits of `others` say which of the other two causes join the true one.
        others = choose(for_set, list(jnp.asarray(set_probabilities)))[0]
        # Bit i of 2 × others + 1 says whether the cause i places after the true one, cyclically, is a candidate.
        candidates = (2 * others + 1)[:, None] >> (np.arange(3, dtype=np.int32) - cause[:, None]) % 3 & 1
        return Sample.from_arrays(-jnp.log(for_time) / hazards.sum(axis=0), candidates == 1, z, n_causes=3)

    return Design(draw, truth, terms=["z"], cumulative_hazards=lambda time, z: rates * jnp.exp(effects * z[0]) * time)


@described(SHARED_ARGUMENTS)
def masked_model_1(*, n: int = 200, alpha: float = 0.3) -> Design:
    """The design for Model 1 of the masked-cause paper, with the three hazards (0.1, 0.2, 0.3) exp(0.01z).

    z is uniform on (0, 10), and nobody is censored.

    Args:
        alpha: the probability that a cause is masked. It is then equally likely to be reported as each of the three
            larger sets that hold it.

    Returns:
        A `Design` whose `truth` is the log hazard ratio that all causes share, with the shape (1,).

    References:
        The masked-cause paper

    Example:
        >>> import crjax
        >>> crjax.simulate.designs.masked_model_1(n=100, alpha=0.5).truth.tolist()
        [0.01]
    """
    return _masked(n, alpha, [0.01])


@described(masked_model_1)
def masked_model_2(*, n: int = 200, alpha: float = 0.3) -> Design:
    """The design for Model 2 of the masked-cause paper, with the three hazards (0.1, 0.2, 0.3) exp(βⱼz).

    z is uniform on (0, 10), and nobody is censored. The intercepts of causes 2 and 3, which an estimate holds in
    `ancillary`, are log 2 and log 3.

    Returns:
        A `Design` whose `truth` is the log hazard ratios βⱼ = 0.01, 0.02 and 0.03, with the shape (3, 1).

    Example:
        >>> import crjax
        >>> crjax.simulate.designs.masked_model_2(n=500).truth.tolist()
        [[0.01], [0.02], [0.03]]
    """
    return _masked(n, alpha, [[0.01], [0.02], [0.03]])
