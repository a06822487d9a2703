"""How true causes turn into reported sets."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import divide, is_traced, pytree, static
from crjax.core.attribution.confusion import ROUNDING, Confusion
from crjax.core.errors import DataError
from crjax.core.numerics.solver import invert_symmetric
from crjax.core.sample import Sample
from crjax.core.status import Status, first_failure, flag

Table = Mapping[Any, Mapping[Hashable, Any]]


@pytree
class Masking:
    """The probabilities that link a failure's true cause to the set of causes reported for it.

    Make one with `Masking.symmetric`, `Masking.known` or `Masking.diagnostic`. Name causes by their labels at the table
    level, and by their numbers 1..m at the array level. The probabilities may be traced, so an estimate can be
    differentiated with respect to them.

    Attributes:
        kind: "symmetric", "known" or "diagnostic".
        entries: the (set, cause) pairs that have a probability.
        values: for each period, the probability of each entry.
        breaks: the times between the periods; empty if the masking never changes.

    Example:
        >>> import crjax
        >>> crjax.Masking.known({("pump", "valve"): {"pump": 0.1, "valve": 0.3}}).kind
        'known'
    """

    values: tuple[tuple[Any, ...], ...] = ()
    breaks: tuple[Any, ...] = ()
    kind: str = static("symmetric")
    entries: tuple[tuple[tuple[Hashable, ...], Hashable], ...] = static(())
    confusion: Confusion | None = None  # set by a fit in which a cause may be mistaken before it is masked

    @classmethod
    def symmetric(cls) -> "Masking":
        """The default: a set is equally likely to be reported whichever of its causes is the true one.

        Returns:
            A masking whose probabilities are estimated from the data.
        """
        return cls()

    @classmethod
    def known(cls, probabilities: Table | Sequence[Table], *, breaks: Iterable[Any] = ()) -> "Masking":
        """A masking with known probabilities that each set is reported, given the true cause.

        Args:
            probabilities: P(set | cause), as `{set: {cause: probability}}`. A set is a tuple of causes, or text such as
                `"a|b"`. What remains of a cause's probability is that of its being reported alone. For masking that
                changes over time, give a list with such a table for each period.
            breaks: the increasing times between those periods. The first table holds up to and including `breaks[0]`.

        Returns:
            A masking whose probabilities are taken as exact.

        Raises:
            DataError: if a probability is outside [0, 1], if a cause's add up to more than 1, or if the breaks do not
                fit the tables.
        """
        tables = [probabilities] if isinstance(probabilities, Mapping) else list(probabilities)
        breaks = tuple(breaks)
        if len(tables) != len(breaks) + 1:
            raise DataError(f"{len(tables)} periods of masking need {len(tables) - 1} breaks, not {len(breaks)}.")
        if not is_traced(breaks) and not _rise_from_zero(breaks):
            raise DataError(f"breaks must be positive lengths of time in increasing order, not {list(breaks)}.")
        return _from_tables("known", tables, breaks)

    @classmethod
    def diagnostic(cls, probabilities: Table) -> "Masking":
        """A masking with known probabilities of each cause, given the set, such as autopsies would give.

        Args:
            probabilities: P(cause | set), as `{set: {cause: probability}}`. A set is a tuple of causes, or text such as
                `"a|b"`.

        Returns:
            A masking whose probabilities are taken as exact.

        Raises:
            DataError: if a probability is outside [0, 1], or if those of a set do not add up to 1.
        """
        return _from_tables("diagnostic", [probabilities], ())


def _rise_from_zero(breaks: tuple[Any, ...]) -> bool:
    """Whether the breaks are positive and increasing. They may be durations, which the table level converts later."""
    try:
        return not breaks or all(earlier < later for earlier, later in pairwise([0 * breaks[0], *breaks]))
    except (TypeError, ValueError):
        return False


def _name(causes: Iterable[Hashable]) -> str:
    return "{" + ", ".join(map(str, causes)) + "}"


def _from_tables(kind: str, tables: Sequence[Table], breaks: tuple[Any, ...]) -> Masking:
    """A checked `Masking`, from the user's table for each period."""
    periods: list[dict[tuple[tuple[Hashable, ...], Hashable], Any]] = []
    for table in tables:
        if not isinstance(table, Mapping) or not all(isinstance(row, Mapping) for row in table.values()):
            raise DataError("A masking is given as {set: {cause: probability}}, such as {('a', 'b'): {'a': 0.1}}.")
        periods.append({})
        for key, row in table.items():
            members = key.split("|") if isinstance(key, str) else key if isinstance(key, Iterable) else [key]
            members = tuple(sorted({m.strip() if isinstance(m, str) else m for m in members}, key=str))
            for cause, value in row.items():
                if cause not in members:
                    raise DataError(f"The masking gives the set {_name(members)} a probability for {cause!r}, "
                                    "which is not in it. A reported set always holds the true cause.")  # fmt: skip
                if (members, cause) in periods[-1]:
                    raise DataError(f"The masking lists the set {_name(members)} twice. Keep one.")
                periods[-1][members, cause] = value
    entries = tuple(dict.fromkeys(entry for period in periods for entry in period))
    values = tuple(tuple(period.get(entry, 0.0) for entry in entries) for period in periods)
    return _checked(Masking(values, breaks, kind, entries))


def _checked(masking: Masking) -> Masking:
    """Refuse invalid probabilities. Traced ones give a fit the status `INVALID_MASKING` instead."""
    if is_traced(masking.values):
        return masking
    for period in masking.values:
        totals: dict[Any, float] = {}
        for (members, cause), value in zip(masking.entries, period, strict=True):
            if np.ndim(value) or not isinstance(value, Real | np.ndarray | Array) or not 0 <= float(value) <= 1:
                raise DataError(f"The masking probability for cause {cause!r} and the set {_name(members)} is "
                                f"{value!r}. It must be a number from 0 to 1.")  # fmt: skip
            key = cause if masking.kind == "known" else members
            totals[key] = totals.get(key, 0) + float(value)
        for key, total in totals.items():
            if masking.kind == "diagnostic" and abs(total - 1) > ROUNDING:
                raise DataError(f"The probabilities of the causes in the set {_name(key)} add up to {total:g}, not 1.")
            # If a cause's singleton is listed, it cannot take the remainder, so the probabilities must make 1.
            falls_short = ((key,), key) in masking.entries and total < 1 - ROUNDING
            if masking.kind == "known" and (total > 1 + ROUNDING or falls_short):
                sets = ", ".join(_name(members) for members, cause in masking.entries if cause == key)
                raise DataError(f"The probabilities that cause {key!r} is reported as {sets} add up to {total:g}. They "
                                "must make 1 together with the probability that the cause is reported alone, which by "
                                "default is the remainder.")  # fmt: skip
    return masking


def relabel(masking: Masking, number: Callable[[Hashable], int]) -> Masking:
    """The same masking with each cause's label replaced by its number."""
    entries = tuple((tuple(sorted({*map(number, members)})), number(cause)) for members, cause in masking.entries)
    if len(set(entries)) < len(entries):
        raise DataError("The masking lists one set twice, in different spellings. Keep one.")
    return replace(masking, entries=entries)


def set_table(masking: Masking, n_causes: int) -> tuple[np.ndarray, Float[Array, "periods sets m"]]:
    """The sets that a known or diagnostic masking allows, as a (sets, m) mask, and its probabilities for them.

    The m single causes come first.
    """
    for members, _ in masking.entries:
        if not all(isinstance(cause, Integral) and 1 <= int(cause) <= n_causes for cause in members):
            raise DataError(
                f"At the array level causes are numbered 1 to {n_causes}; the masking has {_name(members)}."
            )
    singletons = [(cause,) for cause in range(1, n_causes + 1)]
    sets = list(dict.fromkeys([*singletons, *(members for members, _ in masking.entries)]))
    rows = np.array([sets.index(members) for members, _ in masking.entries], int)
    columns = np.array([cause for _, cause in masking.entries], int) - 1
    values = jnp.array(masking.values, float)
    table = jnp.zeros((len(values), len(sets), n_causes)).at[:, rows, columns].set(values)[:, n_causes:]
    singleton_probability = 1 - table.sum(axis=1) if masking.kind == "known" else jnp.ones((1, n_causes))
    singleton_probability = jnp.where(jnp.abs(singleton_probability) < ROUNDING, 0, singleton_probability)
    membership = np.array([np.isin(np.arange(1, n_causes + 1), members) for members in sets])  # type: ignore[arg-type]
    return membership, jnp.concatenate([singleton_probability[:, None] * jnp.eye(n_causes), table], axis=1)


def periods(masking: Masking, time: Float[Array, " n"]) -> Int[Array, " n"]:
    """The period of masking that each time falls in."""
    return (time[:, None] > jnp.array(masking.breaks, float)).sum(axis=1)


def is_set(sample: Sample, membership: Any) -> Bool[Array, "n sets"]:
    """Which of the listed sets each row reports."""
    # With members coded as +1 and others as −1, two sets have the inner product m only if they are equal.
    signs = 2 * sample.candidates.astype(sample.time.dtype) - 1
    return signs @ (2 * membership.T - 1) > sample.n_causes - 0.5


def given_rows(masking: Masking, sample: Sample) -> Float[Array, "n m"]:
    """Each failure's row of the masking's table.

    By the masking's kind, that is the failure's candidates (symmetric), P(its set | cause) (known), or P(cause | its
    set) (diagnostic).
    """
    if masking.kind == "symmetric":
        return sample.candidates.astype(sample.time.dtype)
    membership, table = set_table(masking, sample.n_causes)
    matches = is_set(sample, membership)
    return jnp.where(matches.any(axis=1)[:, None], table[periods(masking, sample.time), matches.argmax(axis=1)], 0)


def true_rows(masking: Masking, sample: Sample) -> Float[Array, "n m"]:
    """`given_rows`, for the true causes if the labels can be wrong: P[g, j] is the sum of P[g, k] C[k, j] over k."""
    rows = given_rows(masking, sample)
    return rows if masking.confusion is None else masking.confusion.given_true_causes(sample, rows)


def set_probabilities(masking: Masking, sample: Sample, weights: Float[Array, " n"]) -> Float[Array, "n m"]:
    """P(each failure's set | cause), up to a factor for each row, as a function of the case weights."""
    rows = true_rows(masking, sample)
    if masking.kind != "diagnostic":
        return rows
    return divide(rows * jnp.where(sample.failed, weights, 0).sum(), weights @ rows)


def check_masking(masking: Masking, sample: Sample) -> tuple[Int[Array, ""], dict[str, Array]]:
    """The status that says whether the masking fits the sample, and diagnostics of the causes or the set to blame."""
    rows = given_rows(masking, sample)
    valid = jnp.array(True)
    table = rows[None]
    if masking.kind != "symmetric":
        given = set_table(masking, sample.n_causes)[1]
        valid = (given >= 0).all() & (masking.kind == "known" or (jnp.abs(given.sum(axis=2) - 1) <= ROUNDING).all())
        table = given if masking.kind == "known" else table

    # The causes that appear in a null vector of the table are those that it cannot tell apart.
    def confused(table: Array) -> Array:
        gram = table.T @ table
        null = jnp.eye(len(gram)) - invert_symmetric(gram).matrix @ gram
        return (jnp.abs(null) > 1e-3).any(axis=1) & (jnp.diagonal(gram) > 0)

    indistinguishable = jnp.stack([confused(period) for period in table]).any(axis=0)
    ruled_out = sample.candidates.any(axis=0) & ~(rows > 0).any(axis=0) & (masking.kind == "diagnostic")
    impossible = sample.failed & ~(rows > 0).any(axis=1)
    nothing_known = sample.failed.any() & ~sample.known.any() & (sample.failed == sample.candidates.all(axis=1)).all()
    status = first_failure(
        *([] if masking.confusion is None else [masking.confusion.status(sample)]),
        flag(~valid, Status.INVALID_MASKING),
        flag(nothing_known & (masking.kind == "symmetric"), Status.NO_KNOWN_CAUSE),
        flag(impossible.any(), Status.IMPOSSIBLE_SET),
        flag(indistinguishable.any(), Status.INDISTINGUISHABLE_CAUSES),
        flag(ruled_out.any(), Status.CAUSE_ONLY_IN_SETS),
    )
    diagnostics = {
        "impossible_set": sample.candidates[impossible.argmax()] & impossible.any(),
        "indistinguishable": indistinguishable,
        "only_in_sets": ruled_out,
    }
    return status, diagnostics
