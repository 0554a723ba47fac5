"""The weight of samples in each cell of the uv plane, with WSClean's cells.

Only occupied cells are kept, in order, so that densities add and their size does not depend on the longest baseline.
While samples are visited, cells are found through a hash table, which is a plain grid where that is small enough.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.loops import unsigned
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.gridder import Team, even_ranges, read_only

from .samples import StokesSamples

_ROW = 1 << 32  # Between the numbers of two cells that are neighbours in v.
_FURTHEST = 2.0**30  # Cells from the origin. Any beyond share the last.
_EMPTY = -(1 << 62)
_WINDOW = 8  # Cells each way, for the rank filter. WSClean's default.
_PADDING = 1.2  # Of the field's width. WSClean's default.
_LARGEST_TABLE = 1 << 24  # Slots. More samples than half of this, on a grid with more cells, are taken in parts.
_CELLS_PER_TASK = 1 << 16


def cells_per_wavelength(sky: Sky) -> tuple[float, float]:
    """Along u and v: the field's width, padded as WSClean pads it, by a fifth and then to a multiple of 4 pixels."""
    width, height = (4 * math.ceil(math.ceil(count * _PADDING) / 4) * size for count, size in sky.extent)
    return float(width), float(height)


class CellTable(NamedTuple):
    """Cell (x, y) is first looked for in slot (y columns + x + columns / 2) modulo the table's size, a power of two."""

    cells: np.ndarray  # the number of the cell in each slot
    columns: int


def _table(reach_x: int, reach_y: int, most_cells: int) -> CellTable:
    """For at most this many cells, with |x| and y up to these."""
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
        slot = (slot + ((number * 0x1E3779B97F4A7C15 >> 29) | 1)) & mask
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
    return (cell + _ROW // 2) >> 32


@kernel
def _insert(cells: np.ndarray, table: CellTable, slots: np.ndarray) -> None:
    for k in range(len(cells)):
        y = _y_of(cells[k])
        slots[k] = slot_of(cells[k] - y * _ROW, y, table)
        table.cells[slots[k]] = cells[k]


@kernel
def _local_means(
    cells: np.ndarray, factors: np.ndarray, first: int, empty_is_one: bool, means: np.ndarray, occupied: np.ndarray
) -> None:
    """For the cells from `first` on: see `Density.local_means`."""
    for k in range(len(means)):
        means[k] = occupied[k] = 0
    for row in range(-_WINDOW, _WINDOW):
        # The window slides along the sorted cells, taking in those from `start` to `stop`.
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
                if total < 1e-3 * factors[start - 1]:  # Rounding would be all that is left of the sum.
                    total = 0.0
                    for kept in range(start, stop):
                        total += factors[kept]
            means[k] += total
            occupied[k] += count
    for k in range(len(means)):
        area = 2 * _WINDOW * (_WINDOW + min(_y_of(cells[first + k]), _WINDOW))  # The window is cut off at v = 0.
        means[k] = (means[k] + area - occupied[k]) / area if empty_is_one else means[k] / max(occupied[k], 1)


@helper
def _search(cells: np.ndarray, least: int) -> int:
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

    cells: np.ndarray  # sorted
    sums: np.ndarray  # (polarisation, cell)

    @staticmethod
    def of(batch: Sequence[StokesSamples], sky: Sky) -> "Density":
        cell_scales = cells_per_wavelength(sky)
        parts = []
        for samples in batch:
            rows, channels = samples.weight.shape[1:]
            longest = samples.longest(axes=2)
            reach_x, reach_y = (int(min(longest * scale * (1 + 1e-12), _FURTHEST)) + 1 for scale in cell_scales)
            fits_as_grid = 2 * (reach_x + 1) * (reach_y + 1) < _LARGEST_TABLE
            for part in even_ranges(rows, 1 if fits_as_grid else 2 * rows * channels // _LARGEST_TABLE + 1):
                some = slice(part.start, part.stop)
                table = _table(reach_x, reach_y, most_cells=len(part) * channels)
                sums = np.zeros((len(samples.weight), len(table.cells)))
                for weight, plane in zip(samples.weight[:, some], sums, strict=True):
                    _add_samples(read_only(samples.uvw[some]), samples.scales, weight, cell_scales, table, plane)
                slots = np.flatnonzero(table.cells != _EMPTY)
                slots = slots[np.argsort(table.cells[slots], kind="stable")]
                parts.append(Density(cells=table.cells[slots], sums=sums.take(slots, axis=1)))
        return Density.summed(parts)

    @staticmethod
    def summed(parts: Sequence["Density"]) -> "Density":
        if len(parts) == 1:
            return parts[0]
        cells = np.concatenate([part.cells for part in parts])
        order = np.argsort(cells, kind="stable")  # It merges what is already sorted.
        firsts = np.flatnonzero(np.diff(cells[order], prepend=_EMPTY))
        sums = np.hstack([part.sums for part in parts]).take(order, axis=1)
        return Density(cells=cells[order[firsts]], sums=np.add.reduceat(sums, firsts, axis=1))

    def __add__(self, other: "Density") -> "Density":
        return Density.summed([self, other])

    def local_means(self, factors: np.ndarray, empty_is_one: bool, team: Team) -> np.ndarray:
        """Of (polarisation, cell), over the occupied cells around each; or over all, an empty one counting as 1."""
        means = np.empty(factors.shape)

        def fill(task: tuple[int, range]) -> None:
            pol, part = task
            out = means[pol, part.start : part.stop]
            _local_means(self.cells, factors[pol], part.start, empty_is_one, out, np.empty(len(part)))

        parts = even_ranges(len(self.cells), len(self.cells) // _CELLS_PER_TASK)
        team.map(fill, [(pol, part) for pol in range(len(factors)) for part in parts])
        return means


def cell_table(cells: np.ndarray, values: np.ndarray) -> tuple[CellTable, np.ndarray]:
    """A table of sorted cells, and their (polarisation, cell) values by slot; 0 in the empty ones."""
    y = (cells + _ROW // 2) >> 32
    table = _table(int(abs(cells - y * _ROW).max()) + 1, int(y[-1]), most_cells=len(cells))
    slots = np.empty(len(cells), np.int64)
    _insert(cells, table, slots)
    by_slot = np.zeros((len(values), len(table.cells)))
    by_slot[:, slots] = values
    return table, by_slot
