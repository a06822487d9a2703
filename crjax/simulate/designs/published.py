"""The papers' designs, each drawn in closed form."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.core.sample import Sample
from crjax.core.settings import with_array_settings
from crjax.simulate.checks import option, probability, whole_number
from crjax.simulate.designs.design import Design
from crjax.simulate.designs.draws import choose, uniforms


def _is_known(uniform: Array, gamma: np.ndarray, *columns: Array) -> Array:
    """A draw from the logistic model for "cause known"."""
    intercept, *slopes = jnp.asarray(gamma)
    return uniform < jax.nn.sigmoid(intercept + sum(g * x for g, x in zip(slopes, columns, strict=True)))


def _linear(n: int, covariate: Any, hazards: Sequence[Sequence[float]], censoring: float, gamma: np.ndarray) -> Design:
    """Hazards aⱼ + bⱼt + βⱼz, given as (aⱼ, bⱼ, βⱼ), with exponential censoring and a logistic π(t, z)."""
    n = whole_number("n", n)
    constant, slope, effect = np.array(hazards, float).T

    @with_array_settings
    def draw(key: Array) -> Sample:
        for_covariate, for_time, for_outcome = uniforms(key, 3, n)
        z = covariate(for_covariate)
        # Censoring is one more competing risk, so the exit time is the root of a quadratic.
        start, spent = censoring + constant.sum() + effect.sum() * z, -jnp.log(for_time)
        time = 2 * spent / (start + jnp.sqrt(start**2 + 2 * slope.sum() * spent))
        cause, for_known = choose(for_outcome, [censoring, *(a + b * time + beta * z for a, b, beta in hazards)])
        cause = jnp.where((cause == 0) | _is_known(for_known, gamma, time, z), cause, -1)
        return Sample.from_arrays(time, cause, z, n_causes=len(hazards))

    def cumulative_hazards(time: Array, z: Array) -> Array:
        return (constant + effect * z[0]) * time + slope * time**2 / 2

    return Design(draw, effect[:, None], terms=["z"], cumulative_hazards=cumulative_hazards)


def bordes_2014(*, n: int = 1000, mechanism: str = "mar") -> Design:
    """Bordes, Dauxois and Joly (2014, §7.1.1): additive hazards 1 + t/2 + βⱼz, with `truth` (2, 1) = (1, 2).

    z is uniform on (0, 2), and censoring has rate 3. Under "mcar" a cause is known with probability 0.8. Under "mar"
    its logit is −0.2 + t + z: that intercept gives the paper's missing share and biases, and its printed −0.0855 does
    not.

    Example:
        >>> import crjax, jax
        >>> crjax.simulate.designs.bordes_2014(n=100, mechanism="mcar").draw(jax.random.key(0)).candidates.shape
        (100, 2)
    """
    gamma = option("mechanism", mechanism, {"mcar": [np.log(4), 0, 0], "mar": [-0.2, 1, 1]})
    return _linear(n, lambda uniform: 2 * uniform, [(1, 0.5, 1), (1, 0.5, 2)], 3, np.array(gamma))


def bordes_2010(*, n: int = 1000) -> Design:
    """Bordes, Dauxois and Joly (2010, §6.1): additive hazards t/2 + 2z and 2t/9 + 3z, with `truth` (2, 1).

    z is 1 or 2, censoring has rate 1, and half the causes are missing completely at random.

    Example:
        >>> import crjax
        >>> crjax.simulate.designs.bordes_2010(n=200).truth.tolist()
        [[2.0], [3.0]]
    """
    return _linear(n, lambda uniform: 1 + jnp.round(uniform), [(0, 1 / 2, 2), (0, 2 / 9, 3)], 1, np.zeros(3))


def _lu_liang(n: int, censoring: float, time_effect: float) -> Design:
    n = whole_number("n", n)
    bound = option("censoring", censoring, {0.15: 3.68, 0.4: 1.29})
    gamma = np.array([-2.5, time_effect, 2, 2])

    @with_array_settings
    def draw(key: Array) -> Sample:
        z1, for_z2, for_first, for_second, for_censoring, for_known = uniforms(key, 6, n)
        z2 = jnp.round(for_z2)
        first, second = -jnp.log(for_first) / (1.3 + z1 - z2), jnp.log1p(-np.e * jnp.log(for_second))
        failure, censored = jnp.minimum(first, second), bound * for_censoring
        cause = jnp.where(_is_known(for_known, gamma, failure, z1, z2), jnp.where(first < second, 1, 2), -1)
        time, cause = jnp.minimum(failure, censored), jnp.where(censored < failure, 0, cause)
        return Sample.from_arrays(time, cause, jnp.column_stack([z1, z2]), n_causes=2)

    def cumulative_hazards(time: Array, z: Array) -> Array:
        return jnp.stack([(1.3 + z[0] - z[1]) * time, jnp.expm1(time) / np.e])

    return Design(draw, [[1, -1], [0, 0]], terms=["z1", "z2"], cumulative_hazards=cumulative_hazards)


def lu_liang(*, n: int = 200, censoring: float = 0.15) -> Design:
    """Lu and Liang (2008, §4.1): hazards 1.3 + z₁ − z₂ and exp(t − 1), with `truth` (2, 2).

    z₁ is uniform on (0, 1) and z₂ a fair coin. A cause is known with logit −2.5 + 2t + 2z₁ + 2z₂. `censoring` is the
    censored share, 0.15 or 0.4, which uniform censoring up to 3.68 or 1.29 gives.

    Example:
        >>> import crjax
        >>> crjax.simulate.designs.lu_liang(censoring=0.4).truth.tolist()
        [[1.0, -1.0], [0.0, 0.0]]
    """
    return _lu_liang(n, censoring, time_effect=2)


def effraimidis_dahl(*, n: int = 2000, censoring: float = 0.15) -> Design:
    """Effraimidis and Dahl (2013, §4): `lu_liang`, but a cause is known with logit −2.5 + 2z₁ + 2z₂, whatever the time.

    z₁ stays uniform, because the paper's normal z₁ makes hazards negative.

    Example:
        >>> import crjax
        >>> crjax.simulate.designs.effraimidis_dahl().curves([0.5, 0], [1]).round(3).tolist()
        [[0.707, 0.205]]
    """
    return _lu_liang(n, censoring, time_effect=0)


def _masked(n: int, alpha: float, truth: Any) -> Design:
    n, alpha = whole_number("n", n), probability("alpha", alpha)
    rates, effects = np.array([0.1, 0.2, 0.3]), np.ravel(truth)
    reports = np.array([1 - alpha, alpha / 3, alpha / 3, alpha / 3])

    @with_array_settings
    def draw(key: Array) -> Sample:
        for_covariate, for_time, for_outcome = uniforms(key, 3, n)
        z = 10 * for_covariate
        hazards = rates[:, None] * jnp.exp(effects[:, None] * z)
        cause, for_set = choose(for_outcome, list(hazards))
        # The two bits of `others` say which of the other two causes join the true one.
        others = choose(for_set, list(jnp.asarray(reports)))[0]
        candidates = (2 * others + 1)[:, None] >> (np.arange(3, dtype=np.int32) - cause[:, None]) % 3 & 1
        return Sample.from_arrays(-jnp.log(for_time) / hazards.sum(axis=0), candidates == 1, z, n_causes=3)

    return Design(draw, truth, terms=["z"], cumulative_hazards=lambda time, z: rates * jnp.exp(effects * z[0]) * time)


def masked_model_1(*, n: int = 200, alpha: float = 0.3) -> Design:
    """Model 1 for masked causes: hazards (0.1, 0.2, 0.3) exp(0.01z), with `truth` (1,).

    z is uniform on (0, 10), and nobody is censored. With probability `alpha` a cause is masked, equally often in each
    of the three larger sets that hold it.

    Example:
        >>> import crjax
        >>> crjax.simulate.designs.masked_model_1(n=100, alpha=0.5).truth.tolist()
        [0.01]
    """
    return _masked(n, alpha, [0.01])


def masked_model_2(*, n: int = 200, alpha: float = 0.3) -> Design:
    """Model 2 for masked causes: as `masked_model_1`, with an effect for each cause, `truth` (3, 1).

    The intercepts, which an estimate holds in `ancillary`, are log 2 and log 3.

    Example:
        >>> import crjax
        >>> crjax.simulate.designs.masked_model_2(n=500).truth.tolist()
        [[0.01], [0.02], [0.03]]
    """
    return _masked(n, alpha, [[0.01], [0.02], [0.03]])
