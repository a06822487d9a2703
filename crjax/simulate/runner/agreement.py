"""Recomputing a checkpoint's or a worker's replicates, to see whether they agree where the fingerprints do not."""

from collections.abc import Callable, Collection

import numpy as np

from crjax.simulate.runner.processors import Processor
from crjax.simulate.runner.records import Record, Records
from crjax.simulate.runner.replicates import Replicates

# A solver that stops one step sooner moves a standard error by about the square root of float64's rounding unit.
_ROUNDING = 1e-7
# Under separation a working model's information is nearly singular, and rounding moves the standard errors further.
# Of 40,000 Cox `dr` fits of 40 rows, a GPU's order of summing moved 1.6% by over 1e-7, and none by over 1.3e-5.
_ILL_CONDITIONED = 1e-4
_BY_CHANCE = 4  # this many replicates may exceed `_ROUNDING`, however few are compared

# How many evenly spaced replicates are run again: 16 batches, but within these bounds.
_N_SPACED = 128, 1024
_N_SPACED_NUMPY = 32  # fewer for NumPy estimators, which are slow and are checked on every resume
_N_UNUSUAL = 16  # the most that are added for each estimator and each way of being unusual


def disagreement(
    replicates: Replicates,
    seed: int,
    processor: Processor,
    indices: np.ndarray,
    stored: Records,
    names: Collection[str],
) -> str | None:
    """Run some of the stored replicates again, and say where one of these estimators first differs, if it does."""
    numpy = replicates.replicate.numpy
    # For the JAX estimators and then the NumPy ones: their names, what runs them, and how many rows to compare.
    groups: list[tuple[list[str], Callable[..., Records], int]] = [
        (
            [name for name in names if name not in numpy],
            replicates.traced,
            int(np.clip(16 * replicates.batch_size(processor), *_N_SPACED)),
        ),
        ([name for name in names if name in numpy], replicates.run, _N_SPACED_NUMPY),
    ]
    for group, run, count in groups:
        if not group:
            continue
        compared = np.unique(np.concatenate([_rows_to_compare(stored[name], count) for name in group]))
        for rows in np.array_split(compared, -(-len(compared) // count)):
            again = run(seed, indices[rows], processor)
            for name in group:
                if message := difference(
                    {field: values[rows] for field, values in stored[name].items()}, again[name], indices[rows]
                ):
                    return f"{name!r} {message}"
    return None


def _evenly_spaced(values: np.ndarray, count: int) -> np.ndarray:
    return values[np.linspace(0, len(values) - 1, min(count, len(values))).astype(int)]


def _columns(record: Record) -> dict[str, np.ndarray]:
    """Each field of a record as a matrix, with a row for each replicate."""
    return {field: values.reshape(len(values), -1) for field, values in record.items()}


def _rows_to_compare(record: Record, count: int) -> np.ndarray:
    """The rows most likely to show a change: some evenly spread, each way of failing, and each field's extremes."""
    columns = _columns(record)
    rows = np.arange(len(record["status"]))
    successes = columns["estimate"][(record["status"] == 0) & np.isfinite(columns["estimate"]).any(axis=1)]
    if not len(successes) or ((successes == successes[0]) | np.isnan(successes)).all():
        return rows  # agreeing on failures or on a constant says nothing of the other rows
    n_not_finite = np.column_stack([(~np.isfinite(values)).sum(axis=1) for values in columns.values()])
    unusual = [np.unique(ways, axis=0, return_index=True)[1] for ways in (record["status"], n_not_finite)]
    for values in columns.values():
        counted = np.isfinite(values) & (record["status"] == 0)[:, None]
        extremes = [np.where(counted, sign * values, -np.inf).argmax(axis=0) for sign in (1, -1)]
        unusual.append(np.unique(extremes))
    return np.concatenate([_evenly_spaced(rows, count), *(_evenly_spaced(group, _N_UNUSUAL) for group in unusual)])


def gaps(stored: Record, again: Record) -> dict[str, np.ndarray]:
    """For each field, the relative difference of each replicate's numbers from the stored ones.

    A failed fit's numbers depend on where its solver stopped, and no measure uses them, so only its status counts. A
    difference in status, or between a number and NaN, is infinite.
    """
    old = _columns(stored)
    new = _columns(again)
    failed = stored["status"][:, None] != 0
    # A value near 0 is judged against its column's median size, and a column of zeros against the other columns'.
    usual = {
        field: np.median(np.where(np.isfinite(values), np.abs(values), 0), axis=0) for field, values in old.items()
    }
    floor = 1e-6 * max(sizes.max() for field, sizes in usual.items() if field != "status")
    by_field = {}
    # The status comes first, so that a message names it before any number that differs because of it.
    for field in sorted(old, key=lambda field: field != "status"):
        was, now = old[field], new[field]
        with np.errstate(invalid="ignore", divide="ignore"):
            gap = np.abs(now - was) / (np.abs(was) + usual[field] + floor)
        same = (now == was) | (np.isnan(now) & np.isnan(was)) | (failed & (field != "status"))
        by_field[field] = np.where(same, 0, np.where(np.isnan(gap) | (field == "status"), np.inf, gap))
    return by_field


def difference(stored: Record, again: Record, indices: np.ndarray) -> str | None:
    """A description of where two runs of these replicates differ by more than rounding, or None if they agree.

    All must agree to `_ILL_CONDITIONED`. Of those that succeeded, half, or all but a few, must agree to `_ROUNDING`.
    """
    before, now = ({field: record[field].shape[1:] for field in sorted(record)} for record in (stored, again))
    if before != now:
        return f"gave the fields and shapes {before}, and now gives {now}"
    by_field = gaps(stored, again)
    n_moved = (np.column_stack(list(by_field.values())) > _ROUNDING).any(axis=1).sum()
    tolerance = _ROUNDING if n_moved > max((stored["status"] == 0).sum() / 2, _BY_CHANCE) else _ILL_CONDITIONED
    for field, gap in by_field.items():
        for row, column in np.argwhere(gap > tolerance)[:1]:
            was, is_now = (_columns(record)[field][row, column] for record in (stored, again))
            return f"gave {field} {was:.10g} at replicate {indices[row]}, and now gives {is_now:.10g}"
    return None
