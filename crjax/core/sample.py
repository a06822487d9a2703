"""A sample as a padded pytree of sorted rows."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import along_rows, divide, is_traced, pytree, row_sums, static
from crjax.core.errors import DataError
from crjax.core.inputs import Columns, as_candidates, as_columns, check_rows
from crjax.core.inspected_subjects import joined
from crjax.core.numerics.sorting import namespace, time_order
from crjax.core.timeline import Timeline
from crjax.core.tracing.settings import with_array_settings

# Traced strata cannot be counted in Python. Without `n_strata`, there is room for this many.
_ROOM_FOR_STRATA = 16

_OPTIONAL = (
    "entry",
    "counts",
    "subject",
    "cluster",
    "strata",
    "auxiliary",
    "resolved",
    "after",
    "censoring",
    "reported",
)
_ZERO_AS_PADDING = ("weights", "candidates", "covariates", "auxiliary", "resolved", "reported")


@pytree
class Sample:
    """Follow-up data for the array level. Make one with `Sample.from_arrays`.

    Rows are sorted by stratum and time; `order` holds each row's position in the input. A row of weight 0 is
    padding, and changes nothing in values or gradients. There are n rows, m causes and k covariates.

    Attributes:
        time: (n,) exit times.
        candidates: (n, m) the causes that each failure may have had; none for a censored row.
        covariates: (n, k) the covariates, without an intercept.
        weights: (n,) case weights: sampling weights times counts.
        order: (n,) each row's position in the input.
        entry: (n,) the times of entry, or None.
        counts: (n,) how many identical rows each row stands for, or None.
        subject: (n,) each row's subject, numbered from 0; or None.
        cluster: (n,) each row's cluster, numbered from 0; or None.
        strata: (n,) each row's stratum, or None.
        auxiliary: (n, a) further columns for the working models, if they were given to `from_arrays`; or None.
        resolved: (n,) the cause, 1..m, that a second stage found or verified, and 0 if none; or None.
        reported: (n, m) the labels, if some were verified; or None. As any label may then be wrong, every failure has
            all the causes as its `candidates`.
        after: (n,) when each failure was last seen working, and `time` on exact and censored rows; or None.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([3, 1, 2], [1, 0, -1], n_causes=2)
        >>> sample.order.tolist(), sample.failed.tolist(), sample.known.tolist()
        ([1, 2, 0], [False, True, True], [False, False, True])
    """

    time: Float[Array, " n"]
    candidates: Bool[Array, "n m"]
    covariates: Float[Array, "n k"]
    weights: Float[Array, " n"]
    order: Int[Array, " n"]
    timeline: Timeline
    valid: Bool[Array, ""]  # False if the rows were traced, and so could not be refused, and some are invalid
    entry: Float[Array, " n"] | None = None
    counts: Float[Array, " n"] | None = None
    subject: Int[Array, " n"] | None = None
    cluster: Int[Array, " n"] | None = None
    strata: Int[Array, " n"] | None = None
    auxiliary: Float[Array, "n a"] | None = None
    resolved: Int[Array, " n"] | None = None
    after: Float[Array, " n"] | None = None
    censoring: Int[Array, " n"] | None = None  # codes, from 0, of groups between which censoring and entry may differ
    terms: Bool[Array, " k"] | None = None  # which covariates are not padding, if any are
    n_strata: int = static(1)  # the number of strata, or an upper bound on it
    has_sampling_weights: bool = static(False)
    reported: Bool[Array, "n m"] | None = None

    @classmethod
    @with_array_settings
    def from_arrays(
        cls,
        time: Any,
        cause: Any,
        covariates: Any = None,
        *,
        n_causes: int,
        entry: Any = None,
        weights: Any = None,
        counts: Any = None,
        subject: Any = None,
        cluster: Any = None,
        strata: Any = None,
        auxiliary: Any = None,
        resolved: Any = None,
        verified: Any = None,
        after: Any = None,
        until: Any = None,
        n_strata: int | None = None,
    ) -> "Sample":
        """Sort and index n rows. Works under `jit`, `vmap` and `grad`.

        Invalid rows raise `DataError` or, when traced, give every fit the status `INVALID_INPUT`.

        Args:
            time: (n,) exit times.
            cause: (n,) with 0 for censored, 1..m for a known cause and -1 for unknown; or (n, m) booleans that mark
                each failure's candidate causes.
            covariates: (n, k), without an intercept.
            n_causes: the number of causes, m.
            entry: (n,) a row is at risk on (entry, time], or on [0, time] if that is 0, as it is by default.
            weights: (n,) sampling weights. Rows of weight 0 may hold anything.
            counts: (n,) how many identical rows, or subjects, each row stands for.
            subject: (n,) labels that join one subject's (start, stop] rows, of which only the last may be a failure.
            cluster: (n,) labels of groups of rows that need not be independent.
            strata: (n,) integers; each stratum has its own baseline hazards.
            auxiliary: (n, a) columns for `missing_model` and `cause_model` to use. Censored rows may hold NaN.
            resolved: (n,) the cause, 1..m, that a second stage found for a masked or unknown failure. It is 0, -1 or
                NaN if none was found. `cause` keeps what the first stage reported.
            verified: (n,) in place of `resolved`, if reports can be wrong: the true cause of some failures, whatever
                `cause` says of them.
            after: (n,) the failure was in (after, time]. It is NaN if `time` is exact or censored, and 0 if the unit
                was never seen working. With `subject`, it may lie in an earlier row, which then ends there.
            until: censor every row at this time, which must not fall inside a failure's (after, time).
            n_strata: an upper bound on the number of strata, needed only if `strata` is traced and has over 16.

        Returns:
            The sample, with its rows sorted by stratum and time.

        Raises:
            DataError: if an array has the wrong shape or type, or if a row is invalid and the arrays are not traced.

        Example:
            >>> import crjax
            >>> sample = crjax.Sample.from_arrays([3, 1, 2], [1, 0, -1], n_causes=2)
            >>> sample.candidates.tolist()
            [[False, False], [True, True], [True, False]]
        """
        given = {"time": time, "cause": cause, "covariates": covariates, "entry": entry, "weights": weights}
        given |= {"counts": counts, "subject": subject, "cluster": cluster, "strata": strata, "auxiliary": auxiliary}
        columns = as_columns(given | {"resolved": resolved, "verified": verified, "after": after}, n_causes)
        if resolved is not None and verified is not None:
            raise DataError("Give resolved or verified, not both. A cause that was resolved counts as verified.")
        if until is not None and not is_traced(until) and not until > 0:
            raise DataError(f"until must be a positive time, not {until}.")
        with np.errstate(invalid="ignore"):  # padding rows may hold NaN
            valid = check_rows(columns, n_causes, until)
            xp = namespace(columns, until)
            columns = _blank_padding(_weigh_and_censor(joined(jax.tree.map(xp.asarray, columns)), n_causes, until))
        order = time_order(columns["time"], columns.get("strata"))
        columns = {name: xp.take(column, order, axis=0, mode="clip") for name, column in columns.items()}
        if strata is None:
            n_strata = 1
        elif n_strata is None:
            n_strata = _ROOM_FOR_STRATA if is_traced(strata) else len(np.unique(np.asarray(strata)))
        timeline = Timeline.build(columns["time"], columns.get("entry"), columns.get("strata"))
        sample = cls(
            **columns,
            order=order,
            timeline=timeline,
            valid=valid,
            n_strata=n_strata,
            has_sampling_weights=weights is not None,
        )
        return sample if xp is jnp else jax.device_put(sample)

    @property
    def n_causes(self) -> int:
        """The number of causes, m."""
        return self.candidates.shape[-1]

    @property
    def failed(self) -> Bool[Array, " n"]:
        """Which rows are failures (δ)."""
        return row_sums(self.candidates.astype(np.int32)) > 0

    @property
    def known(self) -> Bool[Array, " n"]:
        """Which rows are failures of known cause (δR)."""
        return row_sums(self.candidates.astype(np.int32)) == 1

    @property
    def is_simple(self) -> bool:
        """Whether the sample has neither sampling weights nor clusters, as a true likelihood requires."""
        return not self.has_sampling_weights and self.cluster is None

    @property
    def inspected(self) -> Bool[Array, " n"]:
        """Which rows are failures known only to lie in (after, time]."""
        return self.failed & (False if self.after is None else self.after < self.time)


def _weigh_and_censor(columns: Columns, n_causes: int, until: Any) -> Columns:
    """Turn checked input into a sample's fields: candidates, case weights, and follow-up that ends at `until`."""
    xp = namespace(columns, until)
    time = columns["time"]
    candidates = as_candidates(columns.pop("cause"), n_causes)
    weights = columns.get("weights")
    if "counts" in columns:
        weights = columns["counts"] * (1 if weights is None else weights)
    if until is not None:
        candidates = candidates & (time <= until)[:, None]
        time = xp.minimum(time, until).astype(time.dtype)
        if "entry" in columns:
            weights = (columns["entry"] < until).astype(time.dtype) * (1 if weights is None else weights)
    if "verified" in columns:
        # Any label may be wrong, so every failure has all the causes as candidates, and its label is kept aside.
        columns["resolved"] = columns.pop("verified")
        columns["reported"] = candidates
        candidates = candidates | candidates.any(axis=1, keepdims=True)
    if "resolved" in columns:
        has_cause = (columns["resolved"] > 0) & candidates.any(axis=1)
        columns["resolved"] = xp.where(has_cause, columns["resolved"], 0).astype(np.int32)
    if "after" in columns:
        columns["after"] = xp.where(columns["after"] < time, columns["after"], time)
    if "strata" in columns:
        columns["strata"] = columns["strata"].astype(np.int32)
    return columns | {"time": time, "candidates": candidates, "weights": weights}


def _blank_padding(columns: Columns) -> Columns:
    """Overwrite rows of weight 0 with harmless values that sort last, so that whatever they held cannot leak."""
    xp = namespace(columns)
    if columns["weights"] is None:
        return columns | {"weights": xp.ones_like(columns["time"])}
    present = columns["weights"] > 0
    if xp is np and present.all():
        return columns
    fill = {"candidates": False, "reported": False, "counts": 1}
    for name in sorted({"time", "subject", "cluster", "strata"} & columns.keys()):  # sorted, so processes trace alike
        largest = xp.where(present, columns[name], 0 if name == "time" else columns[name].min()).max()
        fill[name] = lax.stop_gradient(largest) if xp is jnp else largest
    fill["entry"] = fill["after"] = fill["time"]
    return {name: xp.where(along_rows(present, x), x, fill.get(name, 0)) for name, x in columns.items()}


def pad(sample: Sample, size: int) -> Sample:
    """The same sample with padding rows appended, up to `size` rows."""
    xp = namespace(sample)
    n = len(sample.time)
    if size == n:
        return sample
    sample = jax.tree.map(xp.asarray, sample)

    def extend(name: str) -> Any:
        column = getattr(sample, name)
        if column is None:
            return None
        mode = "constant" if name in _ZERO_AS_PADDING else "edge"
        return xp.pad(column, [(0, size - n)] + [(0, 0)] * (column.ndim - 1), mode=mode)

    columns = {name: extend(name) for name in ("time", "candidates", "covariates", "weights", *_OPTIONAL)}
    order = xp.concatenate([sample.order, xp.arange(n, size, dtype=np.int32)])
    return replace(sample, **columns, order=order, timeline=sample.timeline.pad(size))


@with_array_settings
def stack(samples: Iterable[Sample]) -> Sample:
    """Pad samples to one size and stack them along a new first axis, ready for `jax.vmap`.

    Args:
        samples: samples that differ only in their number of rows. They have the same causes and covariates, and the
            same optional columns.

    Returns:
        One `Sample`, each of whose arrays has a first axis over the samples.

    Example:
        >>> import crjax
        >>> short = crjax.Sample.from_arrays([1, 2], [1, 0], n_causes=2)
        >>> long = crjax.Sample.from_arrays([1, 2, 3], [2, -1, 1], n_causes=2)
        >>> crjax.stack([short, long]).weights.tolist()
        [[1.0, 1.0, 0.0], [1.0, 1.0, 1.0]]
    """
    samples = list(samples)
    if not samples:
        raise DataError("stack needs at least one sample.")
    for position, sample in enumerate(samples):
        if _layout(sample) != _layout(samples[0]):
            raise DataError(
                f"Sample 0 has {_layout(samples[0])}, but sample {position} has {_layout(sample)}. "
                "Stacked samples may differ only in their number of rows."
            )
    size = max(len(sample.time) for sample in samples)
    shared: dict[str, Any] = {
        "n_strata": max(sample.n_strata for sample in samples),
        "has_sampling_weights": any(sample.has_sampling_weights for sample in samples),
    }
    padded = [replace(pad(sample, size), **shared) for sample in samples]
    xp = namespace(padded)
    return jax.tree.map(lambda *leaves: jnp.asarray(xp.stack(leaves)), *padded)


def _layout(sample: Sample) -> str:
    """In words, all that two samples must have in common to be stacked."""
    extras = [name for name in _OPTIONAL if getattr(sample, name) is not None]
    auxiliary = [] if sample.auxiliary is None else [f"{sample.auxiliary.shape[1]} auxiliary columns"]
    return ", ".join([f"{sample.n_causes} causes", f"{sample.covariates.shape[1]} covariates", *extras, *auxiliary])


def restrict(sample: Sample, keep: Bool[Array, " n"]) -> Sample:
    """The same sample with every row outside `keep` turned into padding."""
    return replace(
        sample,
        weights=jnp.where(keep, sample.weights, 0),
        candidates=sample.candidates & keep[:, None],
        resolved=None if sample.resolved is None else jnp.where(keep, sample.resolved, 0),
        reported=None if sample.reported is None else sample.reported & keep[:, None],
    )


def as_reported(sample: Sample) -> Sample:
    """The same sample, in which every label is taken to be right."""
    return sample if sample.reported is None else replace(sample, candidates=sample.reported, reported=None)


def first_known(sample: Sample) -> Bool[Array, " n"]:
    """The failures whose cause was known from the start or, if labels can be wrong, was verified."""
    return sample.known if sample.reported is None else known_to_be(sample).any(axis=1)


def real_terms(sample: Sample) -> Bool[Array, " k"]:
    """Which covariates are not padding. A padding column is 0 throughout, so the solvers drop it, without a fault."""
    return jnp.ones(sample.covariates.shape[1], bool) if sample.terms is None else sample.terms


def unweighted_counts(sample: Sample) -> Any:
    """How many observed rows each row stands for, whatever their sampling weight. In NumPy unless it is traced."""
    xp = namespace(sample)
    counts = 1 if sample.counts is None else xp.asarray(sample.counts)
    return xp.where(xp.asarray(sample.weights) > 0, counts, 0).astype(sample.weights.dtype)


def durations(sample: Sample) -> Float[Array, " n"]:
    """How long each row is at risk."""
    return sample.time if sample.entry is None else sample.time - sample.entry


def mean_weight(sample: Sample, rows: Any = True) -> Float[Array, ""]:
    """The mean sampling weight of some rows, over their time at risk, so that cutting a row changes nothing."""
    lengths = jnp.where(rows, durations(sample), 0)
    lengths = jnp.where(lengths @ sample.weights > 0, lengths, rows)
    return divide(lengths @ sample.weights, lengths @ unweighted_counts(sample))


def known_to_be(sample: Sample) -> Any:
    """An (n, m) mask of each failure's cause, if it is known or was resolved. In NumPy unless the sample is traced."""
    xp = namespace(sample)
    candidates = xp.asarray(sample.candidates)
    if sample.resolved is not None:
        resolved = xp.asarray(sample.resolved)[:, None]
        candidates = candidates & ((resolved == 0) | (resolved == np.arange(1, sample.n_causes + 1)))
    return candidates & (candidates.sum(axis=1) == 1)[:, None]


def stratum_codes(sample: Sample) -> Int[Array, " n"]:
    """The strata numbered from 0."""
    if sample.strata is None:
        return jnp.zeros(len(sample.time), jnp.int32)
    return jnp.cumsum(jnp.diff(sample.strata, prepend=sample.strata[:1]) != 0)


def in_stratum(sample: Sample, stratum: Any) -> Bool[Array, " n"]:
    """The rows, other than padding, of one stratum; all of them if there are no strata."""
    return (sample.weights > 0) & (True if sample.strata is None else sample.strata == stratum)


def covariate_mean(sample: Sample, rows: Any = True) -> Float[Array, " k"]:
    """The weighted mean of the covariates over some rows, as a constant: no estimate may depend on it."""
    weights = jnp.where(rows, sample.weights, 0)
    return lax.stop_gradient(divide(weights @ sample.covariates, weights.sum()))


def centred_covariates(sample: Sample, *, within_strata: bool = True) -> Float[Array, "n k"]:
    """Covariates minus their mean, so that a large origin costs no precision; 0 for padding."""
    if sample.strata is None or not within_strata:
        mean = covariate_mean(sample)
    else:
        codes = stratum_codes(sample)
        weights = sample.weights[:, None]
        n = len(sample.time)
        totals = jax.ops.segment_sum(weights * sample.covariates, codes, n)
        mean = lax.stop_gradient(divide(totals, jax.ops.segment_sum(weights, codes, n))[codes])
    return (sample.covariates - mean) * (sample.weights[:, None] > 0)
