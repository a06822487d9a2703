"""A design from any cause-specific hazards, censoring, masking and misclassification."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import divide
from crjax.core.attribution.masking import Masking, periods, set_table
from crjax.core.attribution.misclassification import Misclassification, by_number, checked_misclassification
from crjax.core.attribution.sets import listed_sets
from crjax.core.documentation import described
from crjax.core.errors import DataError
from crjax.core.sample import Sample
from crjax.core.tracing.settings import with_array_settings
from crjax.simulate.checks import probability, whole_number
from crjax.simulate.designs.design import SHARED_ARGUMENTS, CumulativeHazards, Design
from crjax.simulate.designs.draws import choose, uniforms
from crjax.simulate.designs.numbers import with_numbers_as_inputs

_LOG_RANGE = 32.0  # failure times are sought between exp(-32) and exp(32)
_HALVINGS = 50  # steps of bisection, which find a log time to within 32 / 2⁵⁰, or about 3e-14


@described(SHARED_ARGUMENTS)
def from_hazards(
    cumulative_hazards: CumulativeHazards,
    truth: Any,
    *,
    n: int,
    covariates: Callable[[Array, int], Any] | None = None,
    censoring: Callable[[Array, Array], Any] | None = None,
    masking: Masking | Callable[[Array, Array, Array], Mapping[Any, Any]] | None = None,
    known: float | Callable[[Array, Array, Array], Any] = 1.0,
    resolved: float | Callable[[Array, Array, Array], Any] | None = None,
    misclassification: Misclassification | None = None,
    verified: float | Callable[[Array, Array, Array], Any] | None = None,
    terms: Sequence[str] | None = None,
    causes: Sequence[str] | None = None,
) -> Design:
    """A design from any cause-specific hazards. All the functions must be pure JAX.

    A failure time inverts the total cumulative hazard, and its cause is drawn from the hazards at that time. A sample
    is invalid if it meets a negative hazard or an impossible probability, or if someone neither fails nor is censored.

    Args:
        cumulative_hazards: from one time and (k,) covariates to the (m,) continuous Λⱼ.
        truth: the true coefficients, shaped like an estimate's `coef`.
        covariates: from a key and n to (n, k) covariates; none by default.
        censoring: from a key and the (n, k) covariates to (n,) censoring times, or one for all; none by default.
        masking: a `Masking.known`, which gives P(reported set | cause); or a function from the (n,) times, (n, k)
            covariates and (n,) true causes to a dict from each set to its (n,) probabilities of being reported. A
            set's probability counts only in the rows whose true cause is in the set.
        known: the probability that a failure's cause, or its set, is reported at all: a number, or a function from
            the (n,) times, (n, k) covariates and (n,) true causes, 1..m, to (n,) probabilities.
        resolved: the probability that a second stage finds a masked or unknown failure's cause: a number, or a
            function from the times, the covariates and the (n, m) reported candidates. By default there is none.
        misclassification: a `Misclassification.known`, without groups, by which causes are mistaken before any is
            masked. `masking` and `known` then see the mistaken causes.
        verified: in place of `resolved`, the probability that any failure's true cause is found: a number, or a
            function from the times, the covariates and the (n, m) reported candidates.
        terms, causes: the names of the covariates and of the causes.

    Returns:
        A `Design` with n rows in each sample, which knows its true curves.

    Example:
        >>> import crjax, jax, jax.numpy as jnp
        >>> design = crjax.simulate.designs.from_hazards(
        ...     lambda t, z: jnp.array([t**2 * jnp.exp(z[0]), t]), [[1], [0]], n=100,
        ...     covariates=lambda key, n: jax.random.normal(key, (n, 1)), censoring=lambda key, z: 2.0, known=0.7)
        >>> jax.jit(design.draw)(jax.random.key(0)).candidates.shape
        (100, 2)
    """
    n = whole_number("n", n)
    functions = {"cumulative_hazards": cumulative_hazards, "covariates": covariates, "censoring": censoring}
    for name, function in functions.items():
        if not callable(function) and (function is not None or name == "cumulative_hazards"):
            raise DataError(f"{name} must be a function, not {function!r}.")
    # `resolved` and `verified` are both a second stage, and differ in which failures it may look into.
    stage_name, second_stage = ("resolved", resolved) if verified is None else ("verified", verified)
    if resolved is not None and (verified is not None or misclassification is not None):
        raise DataError("resolved is for labels that are right. With a misclassification, give verified in its place.")
    if misclassification is not None:
        _check_drawable(checked_misclassification(misclassification))
    for name, given in (("known", known), (stage_name, 0 if second_stage is None else second_stage)):
        if not callable(given):
            probability(name, given)
    if masking is not None and not callable(masking) and not (isinstance(masking, Masking) and masking.kind == "known"):
        raise DataError("To draw sets, masking must give P(set | cause). Make it with crjax.Masking.known.")

    def cumulative(times: Array, z: Array) -> Float[Array, "n m"]:
        values = jax.vmap(lambda time, row: jnp.asarray(cumulative_hazards(time, row)))(times, z)
        if values.ndim != 2:
            raise DataError(f"cumulative_hazards must give a vector, one value a cause, not shape {values.shape[1:]}.")
        return values

    @with_array_settings
    def draw(key: Array) -> Sample:
        for_covariates, for_censoring, for_rest = jax.random.split(key, 3)
        for_time, for_cause, for_set, for_known = uniforms(for_rest, 4, n)
        z = jnp.zeros((n, 0)) if covariates is None else jnp.asarray(covariates(for_covariates, n), float)
        if z.ndim not in (1, 2) or len(z) != n:
            raise DataError(f"covariates must give shape ({n}, k), not {z.shape}.")
        z = z[:, None] if z.ndim == 1 else z
        # The hazards are evaluated inside the bisection's loop, where their numbers would be compiled into the program.
        # So they are made inputs here, and scenarios that differ in them can share it.
        total_hazard = partial(with_numbers_as_inputs, lambda times: cumulative(times, z).sum(axis=1))
        failure_time = _invert(total_hazard, -jnp.log(for_time))
        censoring_time = jnp.inf if censoring is None else _per_row("censoring", censoring(for_censoring, z), n)
        time = jnp.minimum(failure_time, censoring_time)
        failed = failure_time <= censoring_time
        hazards = jax.jvp(lambda times: cumulative(times, z), (time,), (jnp.ones_like(time),))[1]
        true_cause = choose(for_cause, list(hazards.T))[0]
        m = hazards.shape[1]
        reported_cause = (
            true_cause if misclassification is None else _mistaken(misclassification, true_cause, m, for_rest)
        )
        chance_known = _per_row("known", known(time, z, reported_cause + 1) if callable(known) else known, n)
        if callable(masking):
            candidates, valid_chances = _drawn_sets(masking(time, z, reported_cause + 1), reported_cause, m, for_set)
        else:
            candidates = _reported(masking, reported_cause, m, time, for_set)
            valid_chances = jnp.array(True)
        # A failure of unknown cause has every cause as a candidate, and a censored row has none.
        candidates = (candidates | (for_known >= chance_known)[:, None]) & failed[:, None]
        stage_columns = dict[str, Any]()
        if second_stage is not None:
            chance_found = _per_row(
                stage_name, second_stage(time, z, candidates) if callable(second_stage) else second_stage, n
            )
            is_found = uniforms(jax.random.fold_in(for_rest, 1), 1, n)[0] < chance_found
            stage_columns[stage_name] = jnp.where(
                is_found & (candidates.sum(axis=1) > (1 if verified is None else 0)), true_cause + 1, 0
            )
            valid_chances &= (chance_found >= 0) & (chance_found <= 1)
        # A time of NaN makes the whole sample invalid.
        valid = ~(hazards < 0).any(axis=1) & (~failed | valid_chances & (chance_known >= 0) & (chance_known <= 1))
        return Sample.from_arrays(jnp.where(valid, time, jnp.nan), candidates, z, n_causes=m, **stage_columns)

    return Design(draw, truth, terms=terms, causes=causes, cumulative_hazards=cumulative_hazards)


def _check_drawable(misclassification: Misclassification) -> None:
    if misclassification.kind != "known" or misclassification.groups:
        raise DataError("To draw wrong labels, give one matrix for all, made by crjax.Misclassification.known.")


def _mistaken(
    misclassification: Misclassification, true_cause: Int[Array, " n"], m: int, key: Array
) -> Int[Array, " n"]:
    """The cause that is reported for each row. It is numbered from 0, as `true_cause` is."""
    chances = jnp.asarray(by_number(misclassification, m), float)[0]
    return choose(uniforms(jax.random.fold_in(key, 2), 1, len(true_cause))[0], list(chances[true_cause].T))[0]


def _per_row(name: str, values: Any, n: int) -> Float[Array, " n"]:
    """What the user's argument `name` gave, as one number for each row."""
    values = jnp.asarray(values, float)
    if values.shape not in ((), (n,)):
        raise DataError(f"{name} must give one number, or one for each of the {n} rows, not shape {values.shape}.")
    return jnp.broadcast_to(values, (n,))


def _invert(total: Callable[[Array], Array], target: Float[Array, " n"]) -> Float[Array, " n"]:
    """The time at which each row's cumulative hazard `total` reaches its `target`, or infinity if it never does.

    The time is found by bisection on the log scale, which needs no smoothness and no unit of time.
    """

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, step = state
        return middle + jnp.where(total(jnp.exp(middle)) < target, step, -step), step / 2

    log_time, _ = lax.fori_loop(0, _HALVINGS, halve, (jnp.zeros_like(target), jnp.array(_LOG_RANGE / 2, target.dtype)))
    reached = log_time < _LOG_RANGE - 1
    log_time = lax.stop_gradient(log_time)
    # Bisection has no derivative. A Newton step of zero length gives the root the derivative that the implicit function
    # theorem prescribes.
    value, derivative = jax.jvp(
        lambda x: total(jnp.exp(x)), (jnp.where(reached, log_time, 0),), (jnp.ones_like(log_time),)
    )
    derivative = lax.stop_gradient(derivative)
    log_time -= divide(
        value - lax.stop_gradient(value), derivative, jnp.isfinite(value + derivative) & (derivative > 0)
    )
    return jnp.where(reached, jnp.exp(log_time), jnp.inf)


def _drawn_sets(chances: Any, cause: Int[Array, " n"], m: int, uniform: Array) -> tuple[Bool[Array, "n m"], Array]:
    """Each row's candidates, and whether its probabilities were valid, from a dict of the sets' probabilities.

    With the probability that the sets leave over, a row's true cause is reported alone.
    """
    if not isinstance(chances, Mapping):
        raise DataError("A function for masking must give a dict from sets to probabilities, such as {(1, 2): 0.3}.")
    candidates = cause[:, None] == jnp.arange(m)
    cumulative = jnp.zeros_like(uniform)
    valid_chances = jnp.array(True)
    for causes, chance in chances.items():
        listed_sets([causes], m)
        members = jnp.isin(jnp.arange(1, m + 1), jnp.array(list(causes)))
        chance = jnp.where(members[cause], _per_row("masking", chance, len(cause)), 0)
        candidates |= members & ((cumulative <= uniform) & (uniform < cumulative + chance))[:, None]
        cumulative = cumulative + chance
        valid_chances = valid_chances & (chance >= 0)
    return candidates, valid_chances & (cumulative <= 1 + 1e-6)


def _reported(
    masking: Masking | None, cause: Int[Array, " n"], m: int, time: Array, uniform: Array
) -> Bool[Array, "n m"]:
    """Each row's candidates, drawn from a `Masking.known`. Without one, the cause is reported alone."""
    if masking is None:
        return cause[:, None] == jnp.arange(m)
    membership, table = set_table(masking, m)
    return jnp.asarray(membership)[choose(uniform, list(table[periods(masking, time), :, cause].T))[0]]
