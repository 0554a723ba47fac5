"""The weight of samples in each cell of the uv plane, with WSClean's cells.

A sample and its mirror image share a cell, so only the half plane v >= 0 is used. Cell (x, y) has the number
y * 2^32 + x, which sorts cells row by row. Only occupied cells are kept, so the size of a density does not depend on
the longest baseline. While samples are visited, cells are found through a hash table; where the whole grid fits in
that table, no two cells collide.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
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
# The slots of a hash table, beyond which samples are taken in parts to bound the memory. Arbitrary.
_LARGEST_TABLE = 1 << 24
_CELLS_PER_TASK = 1 << 16  # Arbitrary.
_HASH_MULTIPLIER = 0x1E3779B97F4A7C15  # Any large odd number with well mixed bits would do.
_CANCELLED = 1e-3  # A running sum that falls to this share of the term just removed is summed afresh. Arbitrary.


def cells_per_wavelength(sky: Sky) -> tuple[float, float]:
    """Along u and v: the field's width, padded as WSClean pads it, by a fifth and then to a multiple of 4 pixels."""
    width, height = (4 * math.ceil(math.ceil(count * _PADDING) / 4) * size for count, size in sky.extent)
    return float(width), float(height)


class CellTable(NamedTuple):
    """Cell (x, y) is first looked for in slot (y columns + x + columns / 2) modulo the table's size, a power of two."""

    cells: np.ndarray  # the number of the cell in each slot
    columns: int


def _empty_table(reach_x: int, reach_y: int, most_cells: int) -> CellTable:
    """For up to `most_cells` cells, with |x| <= reach_x and y <= reach_y.

    It holds the whole grid, or else is at most half full, so that every search ends.
    """
    columns = 2 * reach_x + 2
    slots = min(columns * (reach_y + 1), 2 * most_cells)
    return CellTable(cells=np.full(1 << slots.bit_length(), _EMPTY), columns=columns)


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
    number = y * _ROW + x
    mask = len(table.cells) - 1
    slot = (y * table.columns + x + table.columns // 2) & mask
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
    def of(batch: Sequence[StokesSamples], sky: Sky) -> "Density":
        cell_scales = cells_per_wavelength(sky)
        return Density.summed([part for samples in batch for part in _partial_densities(samples, cell_scales)])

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


def _partial_densities(samples: StokesSamples, cell_scales: tuple[float, float]) -> Iterator[Density]:
    """The densities of runs of rows, each short enough for one hash table."""
    polarisations, row_count, channel_count = samples.weight.shape
    longest = samples.longest(axes=2)
    # The margin covers rounding, since the kernel multiplies in another order.
    reach_x, reach_y = (int(min(longest * scale * (1 + 1e-12), _FURTHEST)) + 1 for scale in cell_scales)
    fits_as_grid = 2 * (reach_x + 1) * (reach_y + 1) < _LARGEST_TABLE
    part_count = 1 if fits_as_grid else 2 * row_count * channel_count // _LARGEST_TABLE + 1
    for part in even_ranges(row_count, part_count):
        rows = slice(part.start, part.stop)
        table = _empty_table(reach_x, reach_y, most_cells=len(part) * channel_count)
        sums = np.zeros((polarisations, len(table.cells)))
        for weight, pol_sums in zip(samples.weight[:, rows], sums, strict=True):
            _add_samples(read_only(samples.uvw[rows]), samples.scales, weight, cell_scales, table, pol_sums)
        occupied = np.flatnonzero(table.cells != _EMPTY)
        in_order = occupied[np.argsort(table.cells[occupied], kind="stable")]
        yield Density(cells=table.cells[in_order], sums=sums.take(in_order, axis=1))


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
        by_slot = np.zeros((len(values), len(table.cells)))
        by_slot[:, slots] = values
        return CellLookup(table=table, values=by_slot)
