"""Whether a checkpoint's or a worker's replicates are what a study gives here, when fingerprints cannot say."""

from collections.abc import Callable, Collection

import numpy as np

from crjax.simulate.runner.processors import Processor
from crjax.simulate.runner.records import Record, Records
from crjax.simulate.runner.replicates import Replicates

# A solver that stops one step sooner moves an error by about the square root of float64's rounding unit.
_ROUNDING = 1e-7
# Under separation a working model's information is nearly singular, and rounding moves the standard errors further.
# Of 40,000 Cox `dr` fits of 40 rows, a GPU's order of summing moved 1.6% by over 1e-7, and none by over 1.3e-5.
_ILL_CONDITIONED = 1e-4
_BY_CHANCE = 4  # replicates that may all be ill-conditioned

_SPREAD = 128, 1024  # the fewest and most replicates, evenly spread, that are run again: 16 batches if that is between
_NUMPY_SPREAD = 32  # fewer, since these estimators are slow and are checked each time
_UNUSUAL = 16  # more for each estimator, of each kind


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
    groups: list[tuple[list[str], Callable[..., Records], int]] = [
        (
            [name for name in names if name not in numpy],
            replicates.traced,
            int(np.clip(16 * replicates.batch_size(processor), *_SPREAD)),
        ),
        ([name for name in names if name in numpy], replicates.run, _NUMPY_SPREAD),
    ]
    for group, run, count in groups:
        if not group:
            continue
        telling = np.unique(np.concatenate([_telling(stored[name], count) for name in group]))
        for rows in np.array_split(telling, -(-len(telling) // count)):
            again = run(seed, indices[rows], processor)
            for name in group:
                if found := difference({f: x[rows] for f, x in stored[name].items()}, again[name], indices[rows]):
                    return f"{name!r} {found}"
    return None


def _spread(values: np.ndarray, count: int) -> np.ndarray:
    return values[np.linspace(0, len(values) - 1, min(count, len(values))).astype(int)]


def _columns(record: Record) -> dict[str, np.ndarray]:
    return {field: values.reshape(len(values), -1) for field, values in record.items()}


def _telling(record: Record, count: int) -> np.ndarray:
    """The rows most likely to show a change: some evenly spread, each way of failing, and each field's extremes."""
    columns, rows = _columns(record), np.arange(len(record["status"]))
    good = columns["estimate"][(record["status"] == 0) & np.isfinite(columns["estimate"]).any(axis=1)]
    if not len(good) or ((good == good[0]) | np.isnan(good)).all():
        return rows  # agreeing on failures or on a constant says nothing of the other rows
    missing = np.column_stack([(~np.isfinite(values)).sum(axis=1) for values in columns.values()])
    kinds = [np.unique(ways, axis=0, return_index=True)[1] for ways in (record["status"], missing)]
    for values in columns.values():
        counted = np.isfinite(values) & (record["status"] == 0)[:, None]
        ends = [np.where(counted, sign * values, -np.inf).argmax(axis=0) for sign in (1, -1)]
        kinds.append(np.unique(ends))
    return np.concatenate([_spread(rows, count), *(_spread(kind, _UNUSUAL) for kind in kinds)])


def gaps(stored: Record, again: Record) -> dict[str, np.ndarray]:
    """For each field, how far each replicate's numbers are from the stored ones, as a share of their size.

    A failed fit's numbers depend on where its solver stopped, and no measure uses them, so only its status counts.
    """
    old, new, failed = _columns(stored), _columns(again), stored["status"][:, None] != 0
    # A value near 0 has the rounding of its column's usual size, and a column of zeros that of the other columns.
    usual = {
        field: np.median(np.where(np.isfinite(values), np.abs(values), 0), axis=0) for field, values in old.items()
    }
    floor = 1e-6 * max(sizes.max() for field, sizes in usual.items() if field != "status")
    found = {}
    for field in sorted(old, key=lambda field: field != "status"):
        was, now = old[field], new[field]
        with np.errstate(invalid="ignore", divide="ignore"):
            gap = np.abs(now - was) / (np.abs(was) + usual[field] + floor)
        same = (now == was) | (np.isnan(now) & np.isnan(was)) | (failed & (field != "status"))
        found[field] = np.where(same, 0, np.where(np.isnan(gap) | (field == "status"), np.inf, gap))
    return found


def difference(stored: Record, again: Record, indices: np.ndarray) -> str | None:
    """Where two runs of these replicates differ by more than rounding, if they do.

    Most replicates must agree closely, and the rest as well as ill-conditioned ones do.
    """
    before, now = ({field: each[field].shape[1:] for field in sorted(each)} for each in (stored, again))
    if before != now:
        return f"gave the fields and shapes {before}, and now gives {now}"
    found = gaps(stored, again)
    moved = (np.column_stack(list(found.values())) > _ROUNDING).any(axis=1).sum()
    tolerance = _ROUNDING if moved > max((stored["status"] == 0).sum() / 2, _BY_CHANCE) else _ILL_CONDITIONED
    for field, gap in found.items():
        for row, column in np.argwhere(gap > tolerance)[:1]:
            was, is_now = (_columns(each)[field][row, column] for each in (stored, again))
            return f"gave {field} {was:.10g} at replicate {indices[row]}, and now gives {is_now:.10g}"
    return None
