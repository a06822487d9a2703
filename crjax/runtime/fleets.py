"""Many units' chances of failing, each from a time of its own: their blocks, and their number of cells."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from crjax.core.blocks import GPU_BLOCK
from crjax.core.curves import fleets
from crjax.core.curves.intervals import Request
from crjax.core.influence import Result, Statistic
from crjax.core.model import Profile
from crjax.core.sorting import dense_codes
from crjax.core.status import Status
from crjax.runtime.padding import padded_count
from crjax.runtime.profiles import in_blocks
from crjax.runtime.programs import target, to_numpy
from crjax.runtime.solved import Solved
from crjax.runtime.threads import background

# The cells of all units together, past which a cell may hold several steps: for values, and for their derivatives.
_MOST_CELLS = (2**24, 2**20)
_FEWEST_CELLS = 32  # for each unit

# A family's cells are doubled from the first number to the second, until some of the units are within the tolerance.
_FAMILY_CELLS, _PROBED, _TOLERANCE = (8, 512), 256, 1e-6

_IN_CACHE = 2**16  # cells in one block
_MANY_UNITS = 50_000  # for which padding the number of blocks would cost more than compiling does

# Units × knots up to which `predict` itself gives risks: by a walk along the failures, and by whole curves.
_MOST_WALKED, _MOST_IN_FULL = 2e9, 5e7
_FAMILY_KNOTS = 2500  # what a family's curve costs, in knots
_MOST_PATHS = 1000  # which `predict` takes one by one


class Units(NamedTuple):
    """Whom some chances are for."""

    covariates: np.ndarray  # (units, periods, k)
    strata: np.ndarray
    given: np.ndarray  # the time that each has survived, or `fleets.NEW`
    counts: np.ndarray

    def take(self, rows: Any) -> "Units":
        return Units(*(values[rows] for values in self))


def alike(*columns: np.ndarray) -> np.ndarray:
    """A code, from 0, that rows share if they agree in every column."""
    codes = np.zeros(len(columns[0]), int)
    for column in columns:
        if np.ptp(column):
            own = dense_codes(column).astype(int)
            codes = dense_codes(codes * len(own) + own).astype(int) if codes.any() else own
        if codes.max() == len(codes) - 1:
            break
    return codes


def _power_of_two(most: float) -> int:
    return 1 << max(int(most), 1).bit_length() - 1


@dataclass(frozen=True, eq=False)
class Outlook:
    """Some units, each from the time that it has survived to its own line of the times `until`, (units, horizons)."""

    solved: Solved
    request: Request
    units: Units
    until: np.ndarray
    starts: np.ndarray | None  # of the periods

    @property
    def _terms(self) -> np.ndarray:
        """Each of the units' columns of covariates."""
        return self.units.covariates.reshape(len(self.until), -1).T

    @cached_property
    def _cells(self) -> tuple[int, int]:
        """For values, and for derivatives."""
        sample, offers, count = self.solved.sample, self.solved.model.offers, len(self.until)
        if offers.family:
            cells = max(_FAMILY_CELLS[0], min(_FAMILY_CELLS[1], _power_of_two(_MOST_CELLS[0] / 8 / count)))
            while cells < _FAMILY_CELLS[1] and not self._is_enough(cells):
                cells *= 2
            return cells, max(cells // 4, 4)
        drifts = offers.between_failures == "drifts" and sample.covariates.size > 0
        failed = np.asarray(sample.candidates).any(axis=1)
        times = np.unique(sample.timeline.time if drifts else np.asarray(sample.time)[failed])
        first, last = (np.searchsorted(times, ends, "right") for ends in (self.units.given, self.until.max(axis=1)))
        steps = ((last - first).max() + (0 if self.starts is None else len(self.starts)) + 1) * (1 + drifts)
        exact = _power_of_two(2 * steps)
        values, slopes = (max(_FEWEST_CELLS, min(exact, _power_of_two(most / count))) for most in _MOST_CELLS)
        return values, slopes

    def _is_enough(self, cells: int) -> bool:
        rows = np.linspace(0, len(self.until) - 1, _PROBED).astype(int)
        some = replace(self, units=self.units.take(rows), until=self.until[rows])
        found, finest = (some._in_cells(some._laid_out(own), own, False) for own in (cells, _FAMILY_CELLS[1]))
        return not (np.abs(found - finest).sum(axis=0) > _TOLERANCE * np.abs(finest).sum(axis=0)).any()

    def _laid_out(self, cells: int) -> tuple[np.ndarray, fleets.Block]:
        """Each unit's place among the blocks' units, and the blocks, with an `until` for each horizon."""
        offers, units, count = self.solved.model.offers, self.units, len(self.until)
        room, order, sizes = _IN_CACHE if target() == "cpu" else GPU_BLOCK, np.arange(count), np.array([count])
        if not offers.family:
            groups = alike(units.strata, *(() if offers.separable else self._terms))
            order, sizes = np.lexsort((units.given, groups)), np.bincount(groups)
            room = max(room, 4 * len(self.solved.sample.time))  # each block works out its baseline again
        size = min(_power_of_two(room / cells), _power_of_two(2 * sizes.max() - 1))
        blocks, firsts = -(-sizes // size), np.cumsum(sizes) - sizes
        total = blocks.sum() if blocks.sum() == 1 or count > _MANY_UNITS else padded_count(int(blocks.sum()))
        places, source = np.empty(count, int), np.zeros(total * size, int)
        places[order] = np.arange(count) + np.repeat((np.cumsum(blocks) - blocks) * size - firsts, sizes)
        source[places[order]] = np.arange(count)
        rows = order[np.maximum.accumulate(source)].reshape(total, size)
        counts = np.bincount(places, units.counts, rows.size).reshape(rows.shape)
        covariates = np.zeros((total, units.covariates.shape[1], self.solved.sample.covariates.shape[1], size))
        for block, own in zip(covariates, rows, strict=True):  # the sample's terms may be padded
            block[:, : units.covariates.shape[2]] = units.covariates.take(own, axis=0).transpose(1, 2, 0)
        spans = rows if np.ptp(units.given) else rows[:, :1]
        shared = jax.device_put(fleets.Block(covariates, units.strata[rows[:, 0]], units.given[spans], None, counts))
        return places, shared._replace(until=self.until.T[:, spans])

    @cached_property
    def _layout(self) -> tuple[np.ndarray, fleets.Block]:
        return self._laid_out(self._cells[0])

    def _fleets(self, blocks: fleets.Block, cells: int, monotone: bool = False) -> list[fleets.Fleet]:
        """One for each horizon."""
        shared = self.starts, self.request.removed, cells, monotone
        return [fleets.Fleet(blocks._replace(until=until), *shared) for until in blocks.until]

    def _in_cells(self, layout: tuple[np.ndarray, fleets.Block], cells: int, monotone: bool) -> np.ndarray:
        def at_horizon(fleet: fleets.Fleet) -> np.ndarray:
            found: Any = to_numpy(self.solved.tabulated.run(fleets.chances, fleet, large=self.is_large))
            return found.swapaxes(0, 1).reshape(found.shape[1], -1).take(layout[0], axis=1)

        with background(self.solved.sample, however_large=True) as start:
            jobs = [start(partial(at_horizon, fleet)) for fleet in self._fleets(layout[1], cells, monotone)]
            return np.moveaxis(np.stack([job() for job in jobs]), 2, 0)

    def _as_predicted(self, monotone: bool) -> np.ndarray:
        """By the programs of `predict`."""
        units, request = self.units, replace(self.request, monotone=monotone, columns=None)
        profiles = [
            Profile(covariates, self.starts, stratum, None if given == fleets.NEW else given)
            for covariates, stratum, given in zip(units.covariates, units.strata.tolist(), units.given, strict=True)
        ]
        found = np.empty((*self.until.shape, self.solved.sample.n_causes))
        for new in np.unique(units.given == fleets.NEW):
            (rows,) = np.nonzero((units.given == fleets.NEW) == new)
            some, times = [profiles[row] for row in rows], self.until[rows[0]] if new else self.until[rows]
            for places, block in in_blocks(self.solved, request, times, some, None, errors=False):
                found[rows[places]] = block["estimate"]
        return found

    @property
    def is_large(self) -> bool:
        """Whether optimising its programs pays, however small the sample."""
        return len(self.until) > 100

    @property
    def is_settled(self) -> bool:
        """Whether every coefficient is finite. If not, only `predict` can tell which units have curves."""
        return bool(to_numpy(self.solved.solution.status) == Status.OK)

    def chances(self) -> np.ndarray:
        """(units, horizons, m): each unit's raw incidences."""
        return self._in_cells(self._layout, self._cells[0], False) if self.is_settled else self._as_predicted(False)

    def risks(self) -> np.ndarray:
        """The same as `predict` shows them, found by its own programs unless those would take minutes."""
        codes = alike(*self._terms, self.units.strata, self.units.given)
        rows = np.zeros(codes.max() + 1, int)
        rows[codes] = np.arange(len(codes))
        own, offers = replace(self, units=self.units.take(rows), until=self.until[rows]), self.solved.model.offers
        knots = _FAMILY_KNOTS if offers.family else len(self.solved.sample.timeline.time)
        walks = offers.proportional and (self.units.given == fleets.NEW).all()
        quick = len(rows) * knots <= (_MOST_WALKED if walks else _MOST_IN_FULL)
        if self.starts is not None:
            quick = len(rows) <= _MOST_PATHS
        if quick or not self.is_settled or not (offers.separable or offers.family):
            return own._as_predicted(True)[codes]
        may_fall = not (offers.proportional or offers.subdistribution)  # over a whole cell
        return own._in_cells(own._layout, own._cells[0], may_fall).clip(0, 1)[codes]

    def results(self) -> list[Result]:
        """The expected failures of each cause, at each horizon."""
        return [Statistic.by(fleets.expected, fleet) for fleet in self._fleets(self._layout[1], self._cells[1])]
