"""The weight of samples in each cell of the uv plane, with WSClean's cells.

A sample and its mirror image share a cell, so only the half plane v >= 0 is used. Cell (x, y) has the number
y * 2^32 + x, which sorts cells row by row. Only occupied cells are kept, so the size of a density does not depend on
the longest baseline. While samples are visited, cells are found in a table: the whole grid if that is small, and
otherwise a hash table.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import iadd
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.loops import unsigned
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.gridder import Team, even_ranges, read_only

from .samples import StokesSamples

_ROW_BITS = 32
_ROW = 1 << _ROW_BITS  # The difference between the numbers of two cells that are neighbours in v.
_FURTHEST = 2.0**30  # Cells from the origin, so that x stays within its row. Samples beyond share the last cell.
_EMPTY = -(1 << 62)  # Marks a free slot. It is below the number of any cell.
_WINDOW = 8  # Half the side of the rank filter's window, in cells. WSClean's default.
_PADDING = 1.2  # Of the field's width. WSClean's default.
# The slots of a table, beyond which samples are taken in parts to bound the memory. Arbitrary.
_LARGEST_TABLE = 1 << 24
_SPARSEST_GRID = 8  # Slots for each cell, at which a grid takes as much memory as a hash table may.
_SAMPLES_PER_SLOT = 2  # At least, in a task that has a grid of its own. Arbitrary.
_MOST_GRIDS = 16  # Arbitrary.
_GRIDS_BYTES = 256 << 20  # Of those that are filled at once. Arbitrary.
_CELLS_PER_TASK = 1 << 16  # Arbitrary.
_HASH_MULTIPLIER = 0x1E3779B97F4A7C15  # Any large odd number with well mixed bits would do.
_CANCELLED = 1e-3  # A running sum that falls to this share of the term just removed is summed afresh. Arbitrary.


def cells_per_wavelength(sky: Sky) -> tuple[float, float]:
    """Along u and v: the field's width, padded as WSClean pads it, by a fifth and then to a multiple of 4 pixels."""
    width, height = (4 * math.ceil(math.ceil(count * _PADDING) / 4) * size for count, size in sky.extent)
    return float(width), float(height)


class CellTable(NamedTuple):
    """Cell (x, y) has the place y columns + x + columns / 2 in the grid. A hash table first looks for it there too."""

    cells: np.ndarray  # the number of the cell in each slot of a hash table; empty for the whole grid
    columns: int
    slots: int  # a power of two for a hash table. A grid's last slot stands for every cell outside it.

    def occupied(self, sums: np.ndarray) -> "Density":
        """The cells that have some weight in `sums` (polarisation, slot)."""
        slots = np.flatnonzero(sums.any(axis=0))
        if len(self.cells):
            slots = slots[np.argsort(self.cells[slots], kind="stable")]
            return Density(cells=self.cells[slots], sums=sums.take(slots, axis=1))
        y, x = np.divmod(slots, self.columns)
        return Density(cells=y * _ROW + x - self.columns // 2, sums=sums.take(slots, axis=1))


def _grid_slots(reach_x: int, reach_y: int) -> int:
    return (2 * reach_x + 2) * (reach_y + 1) + 1


def _empty_table(reach_x: int, reach_y: int, most_cells: int) -> CellTable:
    """For up to `most_cells` cells, with |x| <= reach_x and y <= reach_y.

    A hash table is at most half full, so that every search ends.
    """
    columns = 2 * reach_x + 2
    slots = _grid_slots(reach_x, reach_y)
    if slots < min(_SPARSEST_GRID * most_cells, _LARGEST_TABLE):
        return CellTable(cells=np.zeros(0, np.int64), columns=columns, slots=slots)
    slots = 1 << (2 * most_cells).bit_length()
    return CellTable(cells=np.full(slots, _EMPTY), columns=columns, slots=slots)


@helper
def cell_at(u: float, v: float) -> tuple[int, int]:
    """x and y, for a sample that is already mirrored to v >= 0 and measured in cells."""
    return int(min(max(np.floor(u), -_FURTHEST), _FURTHEST)), int(min(v, _FURTHEST))


@helper
def mirrored(uvw: np.ndarray, row: int) -> tuple[float, float]:
    """u and v. A sample and its mirror image share a cell."""
    u = uvw[row, 0]
    v = uvw[row, 1]
    return (-u, -v) if v < 0 or (v == 0 and u < 0) else (u, v)


@helper
def slot_of(x: int, y: int, table: CellTable) -> int:
    """Where a cell is; or, if it is not there, the empty slot where it belongs."""
    column = x + table.columns // 2
    place = y * table.columns + column
    if not len(table.cells):
        is_inside = (unsigned(column) < unsigned(table.columns)) & (place < table.slots)
        return unsigned(place if is_inside else table.slots - 1)
    number = y * _ROW + x
    mask = table.slots - 1
    slot = place & mask
    while table.cells[unsigned(slot)] != number and table.cells[unsigned(slot)] != _EMPTY:
        # Each cell takes odd steps of its own, so that the rows of a dense core do not pile up on one another.
        slot = (slot + ((number * _HASH_MULTIPLIER >> 29) | 1)) & mask
    return unsigned(slot)


@kernel
def _add_samples(
    uvw: np.ndarray,
    scales: np.ndarray,
    weight: np.ndarray,
    cell_scales: tuple[float, float],
    table: CellTable,
    sums: np.ndarray,
) -> None:
    """Enter each sample's cell in `table`, and add its weight (row, channel) to that slot of `sums`."""
    for row in range(len(uvw)):
        u, v = mirrored(uvw, row)
        for channel in range(len(scales)):
            if weight[row, channel] != 0:
                x, y = cell_at(u * scales[channel] * cell_scales[0], v * scales[channel] * cell_scales[1])
                slot = slot_of(x, y, table)
                if len(table.cells):
                    table.cells[slot] = y * _ROW + x
                sums[slot] += weight[row, channel]


@helper
def _y_of(cell: int) -> int:
    """x may be negative, so the cell's number is rounded to the nearest row."""
    return (cell + _ROW // 2) >> _ROW_BITS


@kernel
def _insert(cells: np.ndarray, table: CellTable, slots: np.ndarray) -> None:
    """Enter distinct cells in `table`, and note in `slots` where each went."""
    for k in range(len(cells)):
        y = _y_of(cells[k])
        slots[k] = slot_of(cells[k] - y * _ROW, y, table)
        if len(table.cells):
            table.cells[slots[k]] = cells[k]


@kernel
def _local_means(
    cells: np.ndarray, factors: np.ndarray, first: int, empty_is_one: bool, means: np.ndarray, occupied: np.ndarray
) -> None:
    """Fill `means` for the cells from `first` on; see `Density.local_means`. `occupied` is scratch of that length."""
    for k in range(len(means)):
        means[k] = occupied[k] = 0
    for row in range(-_WINDOW, _WINDOW):
        # One row of the window slides along the sorted cells. It holds cells[start:stop], whose factors sum to `total`.
        start = stop = _search(cells, cells[first] + row * _ROW - _WINDOW)
        total = 0.0
        count = 0
        for k in range(len(means)):
            middle = cells[first + k] + row * _ROW
            while stop < len(cells) and cells[stop] < middle + _WINDOW:
                total += factors[stop]
                count += factors[stop] > 0
                stop += 1
            while start < stop and cells[start] < middle - _WINDOW:
                total -= factors[start]
                count -= factors[start] > 0
                start += 1
                if total < _CANCELLED * factors[start - 1]:  # What is left may be mostly rounding error.
                    total = 0.0
                    for kept in range(start, stop):
                        total += factors[kept]
            means[k] += total
            occupied[k] += count
    for k in range(len(means)):
        area = 2 * _WINDOW * (_WINDOW + min(_y_of(cells[first + k]), _WINDOW))  # The window is cut off at v = 0.
        if empty_is_one:
            means[k] = (means[k] + area - occupied[k]) / area
        else:
            means[k] = means[k] / max(occupied[k], 1)


@helper
def _search(cells: np.ndarray, least: int) -> int:
    """The index of the first of the sorted cells that is not below `least`."""
    low = 0
    high = len(cells)
    while low < high:
        middle = (low + high) // 2
        if cells[middle] < least:
            low = middle + 1
        else:
            high = middle
    return low


@dataclass(frozen=True, eq=False)
class Density:
    """The data weight in each occupied uv cell of one frequency plane."""

    cells: np.ndarray  # their numbers, rising
    sums: np.ndarray  # (polarisation, cell)

    @staticmethod
    def of(batch: Sequence[StokesSamples], sky: Sky, team: Team) -> "Density":
        cell_scales = cells_per_wavelength(sky)
        return Density.summed([part for samples in batch for part in _partial_densities(samples, cell_scales, team)])

    @staticmethod
    def summed(parts: Sequence["Density"]) -> "Density":
        if len(parts) == 1:
            return parts[0]
        cells = np.concatenate([part.cells for part in parts])
        order = np.argsort(cells, kind="stable")  # The stable sort is quick on runs that are already sorted.
        firsts = np.flatnonzero(np.diff(cells[order], prepend=_EMPTY))
        sums = np.hstack([part.sums for part in parts]).take(order, axis=1)
        return Density(cells=cells[order[firsts]], sums=np.add.reduceat(sums, firsts, axis=1))

    def __add__(self, other: "Density") -> "Density":
        return Density.summed([self, other])

    def local_means(self, factors: np.ndarray, empty_is_one: bool, team: Team) -> np.ndarray:
        """The mean of `factors` (polarisation, cell) in the rank filter's window about each cell.

        Empty cells are left out of the mean; with `empty_is_one`, each counts as 1.
        """
        means = np.empty(factors.shape)

        def fill(task: tuple[int, range]) -> None:
            pol, part = task
            out = means[pol, part.start : part.stop]
            _local_means(self.cells, factors[pol], part.start, empty_is_one, out, np.empty(len(part)))

        parts = even_ranges(len(self.cells), len(self.cells) // _CELLS_PER_TASK)
        team.map(fill, [(pol, part) for pol in range(len(factors)) for part in parts])
        return means


def _sums_in(samples: StokesSamples, cell_scales: tuple[float, float], table: CellTable, part: range) -> np.ndarray:
    """Of some rows, as (polarisation, slot)."""
    rows = slice(part.start, part.stop)
    sums = np.zeros((len(samples.weight), table.slots))
    for weight, pol_sums in zip(samples.weight[:, rows], sums, strict=True):
        _add_samples(read_only(samples.uvw[rows]), samples.scales, weight, cell_scales, table, pol_sums)
    return sums


def _sums_on_grid(samples: StokesSamples, cell_scales: tuple[float, float], table: CellTable, team: Team) -> np.ndarray:
    """Threads fill grids of their own. Which rows each has does not depend on their number, so neither do the sums."""
    grids = min(samples.weight[0].size // (_SAMPLES_PER_SLOT * table.slots), _MOST_GRIDS)
    parts = even_ranges(len(samples.uvw), min(grids, len(samples.row_ranges())))
    at_once = min(team.threads, _GRIDS_BYTES // (8 * len(samples.weight) * table.slots) + 1)
    waves = (parts[first : first + at_once] for first in range(0, len(parts), at_once))
    return reduce(
        iadd, (sums for wave in waves for sums in team.map(partial(_sums_in, samples, cell_scales, table), wave))
    )


def _partial_densities(samples: StokesSamples, cell_scales: tuple[float, float], team: Team) -> Iterator[Density]:
    """The densities of runs of rows, each short enough for one table."""
    _, row_count, channel_count = samples.weight.shape
    longest = max(team.map(lambda rows: samples.longest(axes=2, rows=rows), samples.row_ranges()))
    # The margin covers rounding, since the kernel multiplies in another order.
    reach_x, reach_y = (int(min(longest * scale * (1 + 1e-12), _FURTHEST)) + 1 for scale in cell_scales)
    fits_as_grid = _grid_slots(reach_x, reach_y) < _LARGEST_TABLE
    for part in even_ranges(row_count, 1 if fits_as_grid else 2 * row_count * channel_count // _LARGEST_TABLE + 1):
        table = _empty_table(reach_x, reach_y, most_cells=len(part) * channel_count)
        is_hashed = len(table.cells) > 0
        yield table.occupied(
            _sums_in(samples, cell_scales, table, part)
            if is_hashed
            else _sums_on_grid(samples, cell_scales, table, team)
        )


class CellLookup(NamedTuple):
    """A value for each cell, which kernels find with `slot_of`."""

    table: CellTable
    values: np.ndarray  # (polarisation, slot); 0 in the empty slots

    @staticmethod
    def of(cells: np.ndarray, values: np.ndarray) -> "CellLookup":
        """From sorted cells and their (polarisation, cell) values."""
        y = (cells + _ROW // 2) >> _ROW_BITS
        x = cells - y * _ROW
        table = _empty_table(reach_x=int(abs(x).max()) + 1, reach_y=int(y[-1]), most_cells=len(cells))
        slots = np.empty(len(cells), np.int64)
        _insert(cells, table, slots)
        by_slot = np.zeros((len(values), table.slots))
        by_slot[:, slots] = values
        return CellLookup(table=table, values=by_slot)
