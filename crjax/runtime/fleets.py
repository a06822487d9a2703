"""Many units' chances of failing, each from its own age: the work behind forecasts and large scores.

`core.curves.fleets` cuts each unit's span of time into cells. This module chooses the number of cells, arranges the
units in blocks of one size, and runs the programs. A "family" is a parametric model.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from crjax.core.curves import fleets
from crjax.core.curves.intervals import Request
from crjax.core.influence import Result, Statistic
from crjax.core.model import Profile
from crjax.core.numerics.blocks import GPU_BLOCK
from crjax.core.numerics.sorting import dense_codes
from crjax.core.status import Status
from crjax.runtime.padding import padded_count
from crjax.runtime.profiles import in_blocks
from crjax.runtime.programs import target, to_numpy
from crjax.runtime.solved import Solved
from crjax.runtime.threads import background

# The most cells of all units together, for values and for their derivatives. Past that, a cell may hold several steps
# of the hazards, and a unit's chance is divided among the causes only approximately.
_MOST_CELLS = (2**24, 2**20)
_FEWEST_CELLS = 32  # for each unit, however many units there are

# The fewest and the most cells for a unit under a family. The number is doubled until the chances of a sample of the
# units are within a relative tolerance of those with the most cells.
_FAMILY_CELLS = (8, 512)
_PROBED_UNITS = 256
_TOLERANCE = 1e-6

_CPU_BLOCK_CELLS = 2**16  # few enough to stay in a CPU's cache
_MANY_UNITS = 50_000  # past this, padding the number of blocks would cost more than compiling another program

# `Outlook.risks` uses the programs of `predict` up to this many units × knots, where a knot is a point of the timeline.
_MOST_WALKED = 2e9  # if `proportional.walk` can serve
_MOST_IN_FULL = 5e7  # if each unit's whole curve must be computed
_FAMILY_KNOTS = 2500  # the number of knots that costs as much as one curve of a family
_MOST_PATHS = 1000  # the limit in units instead, if covariates change by period: `predict` takes those one by one


class Units(NamedTuple):
    """The units whose chances of failing are wanted. Each row stands for `counts` of them."""

    covariates: np.ndarray  # (units, periods, k)
    strata: np.ndarray
    given: np.ndarray  # the time that each has survived, or `fleets.NEW`
    counts: np.ndarray

    def take(self, rows: Any) -> "Units":
        return Units(*(values[rows] for values in self))


def joint_codes(*columns: np.ndarray) -> np.ndarray:
    """A code for each row, counting from 0, that rows share if they agree in every column."""
    codes = np.zeros(len(columns[0]), int)
    for column in columns:
        if np.ptp(column):
            column_codes = dense_codes(column).astype(int)
            codes = dense_codes(codes * len(column_codes) + column_codes).astype(int) if codes.any() else column_codes
        if codes.max() == len(codes) - 1:  # every row is distinct already
            break
    return codes


def _power_of_two(most: float) -> int:
    """The largest power of two that does not exceed `most`, and at least 1."""
    return 1 << max(int(most), 1).bit_length() - 1


@dataclass(frozen=True, eq=False)
class Outlook:
    """The chances that some units fail of each cause, between the time that each has survived and some horizons."""

    solved: Solved
    request: Request
    units: Units
    until: np.ndarray  # (units, horizons): the time at which each unit reaches each horizon
    starts: np.ndarray | None  # the time at which each period starts, if the fit has periods

    @property
    def _terms(self) -> np.ndarray:
        """The units' covariates, with a line for each period and term."""
        return self.units.covariates.reshape(len(self.until), -1).T

    @cached_property
    def _cells(self) -> tuple[int, int]:
        """The number of cells in each unit's span: for the chances, and for their derivatives."""
        sample = self.solved.sample
        offers = self.solved.model.offers
        n_units = len(self.until)
        if offers.family:
            cells = max(_FAMILY_CELLS[0], min(_FAMILY_CELLS[1], _power_of_two(_MOST_CELLS[0] / 8 / n_units)))
            while cells < _FAMILY_CELLS[1] and not self._is_enough(cells):
                cells *= 2
            return cells, max(cells // 4, 4)
        drifts = offers.between_failures == "drifts" and sample.covariates.size > 0
        failed = np.asarray(sample.candidates).any(axis=1)
        times = np.unique(sample.timeline.time if drifts else np.asarray(sample.time)[failed])
        first, last = (np.searchsorted(times, ends, "right") for ends in (self.units.given, self.until.max(axis=1)))
        most_steps = ((last - first).max() + (0 if self.starts is None else len(self.starts)) + 1) * (1 + drifts)
        exact = _power_of_two(2 * most_steps)  # enough for every step of the hazards to have a cell of its own
        for_values, for_derivatives = (
            max(_FEWEST_CELLS, min(exact, _power_of_two(most / n_units))) for most in _MOST_CELLS
        )
        return for_values, for_derivatives

    def _is_enough(self, cells: int) -> bool:
        """Whether this many cells give a family's chances within the tolerance, for evenly spaced units."""
        rows = np.linspace(0, len(self.until) - 1, _PROBED_UNITS).astype(int)
        probed = replace(self, units=self.units.take(rows), until=self.until[rows])
        chances, finest = (
            probed._in_cells(probed._laid_out(n_cells), n_cells, False) for n_cells in (cells, _FAMILY_CELLS[1])
        )
        return not (np.abs(chances - finest).sum(axis=0) > _TOLERANCE * np.abs(finest).sum(axis=0)).any()

    def _laid_out(self, cells: int) -> tuple[np.ndarray, fleets.Block]:
        """Arrange the units in blocks of one size, within which they share a baseline.

        Returns each unit's slot among all the blocks' slots, and the stacked blocks, whose `until` has a further first
        axis for the horizons. A spare slot repeats the unit before it, with a count of 0.
        """
        offers = self.solved.model.offers
        units = self.units
        n_units = len(self.until)
        room = _CPU_BLOCK_CELLS if target() == "cpu" else GPU_BLOCK
        order = np.arange(n_units)
        group_sizes = np.array([n_units])
        if not offers.family:
            # A separable model has a baseline for each stratum, and any other has one for each profile.
            groups = joint_codes(units.strata, *(() if offers.separable else self._terms))
            order = np.lexsort((units.given, groups))
            group_sizes = np.bincount(groups)
            room = max(room, 4 * len(self.solved.sample.time))  # each block works out its baseline again
        block_size = min(_power_of_two(room / cells), _power_of_two(2 * group_sizes.max() - 1))
        blocks_per_group = -(-group_sizes // block_size)
        group_starts = np.cumsum(group_sizes) - group_sizes
        n_blocks = (
            blocks_per_group.sum()
            if blocks_per_group.sum() == 1 or n_units > _MANY_UNITS
            else padded_count(int(blocks_per_group.sum()))
        )
        slots = np.empty(n_units, int)
        rank_in_slot = np.zeros(n_blocks * block_size, int)
        slots[order] = np.arange(n_units) + np.repeat(
            (np.cumsum(blocks_per_group) - blocks_per_group) * block_size - group_starts, group_sizes
        )
        rank_in_slot[slots[order]] = np.arange(n_units)
        rows = order[np.maximum.accumulate(rank_in_slot)].reshape(n_blocks, block_size)
        counts = np.bincount(slots, units.counts, rows.size).reshape(rows.shape)
        covariates = np.zeros((n_blocks, units.covariates.shape[1], self.solved.sample.covariates.shape[1], block_size))
        for block, block_rows in zip(covariates, rows, strict=True):  # the sample's terms may be padded
            block[:, : units.covariates.shape[2]] = units.covariates.take(block_rows, axis=0).transpose(1, 2, 0)
        span_rows = rows if np.ptp(units.given) else rows[:, :1]  # units of one age share their span
        blocks = jax.device_put(
            fleets.Block(covariates, units.strata[rows[:, 0]], units.given[span_rows], None, counts)
        )
        return slots, blocks._replace(until=self.until.T[:, span_rows])

    @cached_property
    def _layout(self) -> tuple[np.ndarray, fleets.Block]:
        return self._laid_out(self._cells[0])

    def _fleets(self, blocks: fleets.Block, cells: int, monotone: bool = False) -> list[fleets.Fleet]:
        """The blocks as a `Fleet` for each horizon."""
        shared = self.starts, self.request.removed, cells, monotone
        return [fleets.Fleet(blocks._replace(until=until), *shared) for until in blocks.until]

    def _in_cells(self, layout: tuple[np.ndarray, fleets.Block], cells: int, monotone: bool) -> np.ndarray:
        """The chances, (units, horizons, causes), with this many cells for each unit of a `_laid_out` layout."""

        def at_horizon(fleet: fleets.Fleet) -> np.ndarray:
            by_block: Any = to_numpy(self.solved.tabulated.run(fleets.chances, fleet, large=self.is_large))
            return by_block.swapaxes(0, 1).reshape(by_block.shape[1], -1).take(layout[0], axis=1)

        with background(self.solved.sample, however_large=True) as start:
            jobs = [start(partial(at_horizon, fleet)) for fleet in self._fleets(layout[1], cells, monotone)]
            return np.moveaxis(np.stack([job() for job in jobs]), 2, 0)

    def _as_predicted(self, monotone: bool) -> np.ndarray:
        """The chances, (units, horizons, causes), by the programs of `predict`."""
        units = self.units
        request = replace(self.request, monotone=monotone, columns=None)
        profiles = [
            Profile(covariates, self.starts, stratum, None if given == fleets.NEW else given)
            for covariates, stratum, given in zip(units.covariates, units.strata.tolist(), units.given, strict=True)
        ]
        chances = np.empty((*self.until.shape, self.solved.sample.n_causes))
        for is_new in np.unique(units.given == fleets.NEW):
            (rows,) = np.nonzero((units.given == fleets.NEW) == is_new)
            chosen = [profiles[row] for row in rows]
            times = self.until[rows[0]] if is_new else self.until[rows]
            for indices, block in in_blocks(self.solved, request, times, chosen, None, with_se=False):
                chances[rows[indices]] = block["estimate"]
        return chances

    @property
    def is_large(self) -> bool:
        """Whether there are enough units for optimised programs to pay, however small the sample."""
        return len(self.until) > 100

    @property
    def is_settled(self) -> bool:
        """Whether every coefficient is finite. If not, only `predict` can tell which units have curves."""
        return bool(to_numpy(self.solved.solution.status) == Status.OK)

    def chances(self) -> np.ndarray:
        """Each unit's raw incidences, (units, horizons, causes)."""
        return self._in_cells(self._layout, self._cells[0], False) if self.is_settled else self._as_predicted(False)

    def risks(self) -> np.ndarray:
        """Each unit's monotone incidences, (units, horizons, causes), as `predict` gives them.

        They come from the programs of `predict` unless those would take minutes, and then from cells.
        """
        codes = joint_codes(*self._terms, self.units.strata, self.units.given)
        rows = np.zeros(codes.max() + 1, int)
        rows[codes] = np.arange(len(codes))
        distinct = replace(self, units=self.units.take(rows), until=self.until[rows])
        offers = self.solved.model.offers
        knots = _FAMILY_KNOTS if offers.family else len(self.solved.sample.timeline.time)
        walks = offers.proportional and (self.units.given == fleets.NEW).all()
        quick = len(rows) * knots <= (_MOST_WALKED if walks else _MOST_IN_FULL)
        if self.starts is not None:
            quick = len(rows) <= _MOST_PATHS
        if quick or not self.is_settled or not (offers.separable or offers.family):
            return distinct._as_predicted(True)[codes]
        may_fall = not (offers.proportional or offers.subdistribution)  # whether a raw incidence can fall over a cell
        return distinct._in_cells(distinct._layout, distinct._cells[0], may_fall).clip(0, 1)[codes]

    def results(self) -> list[Result]:
        """For each horizon, the expected number of failures of each cause, as a result that can be given a variance."""
        return [Statistic.by(fleets.expected, fleet) for fleet in self._fleets(self._layout[1], self._cells[1])]
