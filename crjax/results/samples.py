"""A prepared table as a padded sample."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from crjax.core.attribution.masking import Masking, relabel
from crjax.core.attribution.misclassification import Misclassification
from crjax.core.attribution.working_designs import MOST_STRATA_TERMS
from crjax.core.sample import Sample, pad
from crjax.estimators.methods import checked_masking
from crjax.runtime.padding import padded_size
from crjax.tables import Prepared
from crjax.tables.clock import as_times
from crjax.tables.periods import Pieces, covariates_of


def pieces_of(data: Prepared, *, failures_stay: bool) -> Pieces | None:
    """How periods cut the rows, if there are any. A failure that stays at risk has pieces until its stratum ends."""
    if data.periods is None:
        return None
    strata = np.zeros(len(data.time), int) if data.strata is None else data.strata
    ends = np.zeros(strata.max() + 1)
    np.maximum.at(ends, strata, data.time)
    until = np.where(data.set_sizes > 0, ends[strata], data.time) if failures_stay else None
    return data.periods.pieces(data.time, data.entry, until)


def as_arrays(data: Prepared, pieces: Pieces | None) -> dict[str, Any]:
    """The arguments of `Sample.from_arrays`. The table's rows keep their places, and any further pieces follow."""
    # If nobody fails there may be no causes at all, and the array level needs one.
    outcomes = {"cause": data.candidates if data.causes else np.zeros((len(data.time), 1), bool)}
    if data.resolved is not None:
        outcomes["verified" if data.is_verified else "resolved"] = data.resolved
    columns: dict[str, Any] = {name: getattr(data, name) for name in ("weights", "counts", "subject", "cluster")}
    columns["strata"] = data.strata if data.groups is None else data.groups
    times = {"time": data.time, "entry": data.entry, "after": data.after}
    covariates = data.covariates
    if pieces is not None:
        columns["subject"] = np.arange(len(data.time)) if data.subject is None else data.subject
        columns = {name: values[pieces.row] for name, values in columns.items() if values is not None}
        further = len(pieces.row) - len(data.time)
        outcomes = {
            name: np.concatenate([outcome, np.zeros((further, *outcome.shape[1:]), outcome.dtype)])
            for name, outcome in outcomes.items()
        }
        times = {"time": pieces.time, "entry": pieces.entry}
        covariates = covariates_of(pieces, data._design, data._rows)
    # Past `MOST_STRATA_TERMS` the number of strata makes no difference, so it is capped, and such tables share
    # programs.
    n_strata = len(data.group_labels) or min(len(data.strata_labels), MOST_STRATA_TERMS + 1)
    sizes = {"n_causes": outcomes["cause"].shape[1], "n_strata": n_strata}
    return times | outcomes | columns | sizes | {"covariates": covariates}


def as_sample(data: Prepared, pieces: Pieces | None) -> Sample:
    """The table as a sorted and padded `Sample` on the device."""
    arrays = as_arrays(data, pieces)
    covariates = arrays.pop("covariates")
    sample = Sample.from_arrays(**arrays)
    if data.censoring is not None:
        codes: Any = data.censoring if pieces is None else data.censoring[pieces.row]
        sample = replace(sample, censoring=codes[np.asarray(sample.order)].astype(np.int32))
    sample = pad(sample, padded_size(len(covariates)))
    return jax.device_put(replace(sample, covariates=in_order(covariates, sample)))


def in_order(matrix: np.ndarray, sample: Sample) -> Any:
    """A matrix over the table's rows, sorted and padded like the sample's, in one copy. Padding may hold any row."""
    size = len(sample.time) * matrix.shape[1]
    memory = np.empty(size + 8)
    start = -memory.ctypes.data % 64 // 8  # JAX takes an array that is aligned to 64 bytes without copying it
    out = memory[start : start + size].reshape(len(sample.time), matrix.shape[1])
    return matrix.take(np.asarray(sample.order), axis=0, mode="clip", out=out)


def as_function(design: np.ndarray | None) -> Callable[[Sample], np.ndarray] | None:
    """A working model's design, as the array level takes it."""
    return None if design is None else partial(in_order, design)


def numbered(data: Prepared, rows: int) -> Misclassification | None:
    """The table's misclassification with its causes and groups by number, for a sample of that many `rows`."""
    if (given := data.misclassification) is None:
        return None
    causes = tuple(range(1, len(given.causes) + 1))
    groups = tuple(range(len(given.groups)))
    return replace(given, causes=causes, groups=groups, by=None, codes=_extended(given.codes, rows))


def cross_fitted_options(data: Prepared, rows: int) -> dict[str, Any]:
    """The array level's keywords for the cross-fitted probabilities of the learners, padded to that many `rows`."""
    return jax.tree.map(lambda values: _extended(values, rows), data.learned or {})


def _extended(values: np.ndarray | None, rows: int) -> Any:
    """Values padded with zeros to that many `rows`. The added rows are padding or later pieces, and never failures."""
    return None if values is None else np.pad(values, [(0, rows - len(values))] + [(0, 0)] * (values.ndim - 1))


def unlabelled(masking: Masking, data: Prepared) -> Masking:
    """A masking as the array level takes it: with causes by number, and breaks on the table's clock."""
    breaks = data.tied(as_times(checked_masking(masking).breaks, "breaks", data.clock.unit))
    return replace(relabel(masking, lambda label: data.cause_index(label) + 1), breaks=tuple(breaks.tolist()))
