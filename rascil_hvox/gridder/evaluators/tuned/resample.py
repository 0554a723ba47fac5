"""Any points of the sphere, through a facet whose pixels are sized by the baselines, and one 2-D interpolation."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.loops import ceil_div, unsigned
from rascil_hvox.compiled.scratch import Scratch, aligned
from rascil_hvox.compiled.simd import Vec, fma, following, item, lanes, load, store, total, zeros
from rascil_hvox.gridder.blocks import PADDING
from rascil_hvox.gridder.meshes import Mesh
from rascil_hvox.gridder.runs import Runs
from rascil_hvox.gridder.team import Stages, even_ranges

from .facet import Facet, FacetBlock, task_ranges
from .kernels import Kernel, tap_table, taps_at

SUPPORTS = (16, 32)  # Of the interpolation kernel: whole vectors in either precision.
_SINGLES = np.zeros(1, np.float32)
_GROUP = 16  # Points whose taps are evaluated together. Arbitrary.
_SPACING = 67  # Points. Measured.
_PIXELS_PER_POINT = 16  # The most that the copies of a facet may have, to clear and to sum. Arbitrary.
_TAPS_LENGTH = 2 * _GROUP * max(SUPPORTS)


class Stencil(NamedTuple):
    to_pixels: np.ndarray  # (3, 4): from (l, m, n - 1, 1) to the column and row of a point's first tap, and to its z
    rows: int
    columns: int
    sheets: int
    support: int
    table: np.ndarray
    terms: int
    taps: np.ndarray  # along x and along y, for each point of a group
    starts: np.ndarray


@helper
def _coordinate(stencil: Stencil, axis: int, points: np.ndarray, k: int) -> float:
    value = item(stencil.to_pixels, 4 * axis + 3)
    for j in range(3):
        value += item(stencil.to_pixels, 4 * axis + j) * item(points, 3 * k + j)
    return value


@helper
def _place(stencil: Stencil, points: np.ndarray, point: int, slot: int, like: Vec) -> None:
    """Note a point's taps and its first pixel."""
    x = _coordinate(stencil, 0, points, point)
    y = _coordinate(stencil, 1, points, point)
    column = min(max(int(x), 0), stencil.columns - stencil.support)
    row = min(max(int(y), 0), stencil.rows - stencil.support)
    stencil.starts[unsigned(slot)] = row * stencil.columns + column
    support = lanes(like)
    store(stencil.taps, 2 * slot * support, taps_at(stencil.table, stencil.terms, x - column - 0.5, like))
    store(stencil.taps, (2 * slot + 1) * support, taps_at(stencil.table, stencil.terms, y - row - 0.5, like))


@helper
def _add_point(stencil: Stencil, slot: int, grid: np.ndarray, at: int, value: float, like: Vec) -> None:
    support = lanes(like)
    row = load(stencil.taps, 2 * slot * support, like) * value
    for y in range(support):
        store(grid, at, fma(row, item(stencil.taps, (2 * slot + 1) * support + y), load(grid, at, like)))
        at += stencil.columns


@helper
def _read_rows(stencil: Stencil, slot: int, grid: np.ndarray, at: int, like: Vec) -> Vec:
    """A point's pixels, summed along y."""
    along_y = (2 * slot + 1) * lanes(like)
    even = odd = load(stencil.taps, 0, like) * 0
    for y in range(lanes(like) // 2):
        even = fma(load(grid, at, like), item(stencil.taps, along_y + 2 * y), even)
        odd = fma(load(grid, at + stencil.columns, like), item(stencil.taps, along_y + 2 * y + 1), odd)
        at += 2 * stencil.columns
    return even + odd


@helper
def _apply(
    stencil: Stencil, points: np.ndarray, grid: np.ndarray, values: np.ndarray, adjoint: bool, like: Vec
) -> None:
    # To add them, a group's points lie apart in the list: a neighbour would have to wait for the last one's stores.
    spacing = _SPACING if adjoint else 1
    sheet = stencil.rows * stencil.columns
    for block in range(0, len(points), spacing * _GROUP):
        stop = min(block + spacing * _GROUP, len(points))
        for first in range(block, block + spacing):
            slot = 0
            while first + slot * spacing < stop:
                _place(stencil, points, first + slot * spacing, slot, like)
                slot = following(slot)
            slot = 0
            while first + slot * spacing < stop:
                point = first + slot * spacing
                at = item(stencil.starts, slot)
                z = _coordinate(stencil, 2, points, point) if stencil.sheets == 2 else 0.0
                if adjoint:
                    _add_point(stencil, slot, grid, at, item(values, point), like)
                    if stencil.sheets == 2:
                        _add_point(stencil, slot, grid, sheet + at, item(values, point) * z, like)
                else:
                    summed = _read_rows(stencil, slot, grid, at, like)
                    if stencil.sheets == 2:
                        summed = fma(_read_rows(stencil, slot, grid, sheet + at, like), z, summed)
                    values[unsigned(point)] = total(summed * load(stencil.taps, 2 * slot * lanes(like), like))
                slot = following(slot)


@kernel
def _interpolate(stencil: Stencil, points: np.ndarray, grid: np.ndarray, values: np.ndarray, adjoint: bool) -> None:
    """Read `values` from the grid at the points or, for the adjoint, add them to it."""
    if stencil.support == 16:
        _apply(stencil, points, grid, values, adjoint, zeros(_SINGLES, 1))
    else:
        _apply(stencil, points, grid, values, adjoint, zeros(_SINGLES, 2))


@dataclass(frozen=True, eq=False)
class Resampler:
    """Threads share the points. To predict, each has a copy of the facet, since any two points may share a pixel."""

    facet: Facet
    kernel: Kernel
    mesh: Mesh
    pixels: Runs
    dtype: type
    batch: int
    workers: int

    def _stencil(self) -> Stencil:
        facet = self.facet
        support = self.kernel.support
        axes = facet.frame / np.array([*facet.pitch, 1])[:, None]
        origin = np.array([*facet.first, 0]) + np.array([1, 1, 0]) * (support / 2 - 1)
        return Stencil(
            to_pixels=np.column_stack([axes, axes[:, 2] - origin]),
            rows=facet.shape[0],
            columns=facet.shape[1],
            sheets=facet.sheets,
            support=support,
            table=tap_table(self.kernel, self.dtype),
            terms=len(self.kernel.taps),
            taps=aligned(_TAPS_LENGTH, self.dtype),
            starts=np.empty(_GROUP, np.int64),
        )

    @property
    def _batch_count(self) -> int:
        return ceil_div(self.pixels.size, self.batch)

    def _exchange(self, grid: np.ndarray, image: np.ndarray, batches: range, adjoint: bool) -> None:
        """For some batches of points, read their values from the grid; or add them to it."""
        stencil = self._stencil()
        for number in batches:
            start = number * self.batch
            points = self.mesh.offsets(self.pixels.section(start, start + self.batch))
            _interpolate(stencil, points, grid, image[start : start + len(points)], adjoint)

    def read_points(self, grid: np.ndarray, image: np.ndarray) -> Stages:
        parts = task_ranges(self._batch_count, self.workers)
        yield [partial(self._exchange, grid, image, batches, adjoint=False) for batches in parts]

    def add_points(self, image: np.ndarray, grid: np.ndarray, spare: Scratch) -> Stages:
        """The copies take memory that the facet's transform needs only afterwards."""
        worthwhile = _PIXELS_PER_POINT * self.pixels.size // len(grid)
        most_copies = min(self.workers - 1, worthwhile, spare.most_rows(len(grid), self.dtype))
        parts = even_ranges(self._batch_count, 1 + most_copies)
        copies = spare.rows(len(parts) - 1, len(grid), self.dtype)

        def add(target: np.ndarray, batches: range) -> None:
            target.fill(0)
            self._exchange(target, image, batches, adjoint=True)

        def merge(pixels: range) -> None:
            for copy in copies:
                grid[pixels.start : pixels.stop] += copy[pixels.start : pixels.stop]

        yield [partial(add, target, batches) for target, batches in zip([grid, *copies], parts, strict=True)]
        yield [partial(merge, pixels) for pixels in even_ranges(len(grid), len(parts))]


@dataclass(eq=False)
class ResampledBlock(FacetBlock):
    evaluator = "resampled"
    mesh: Mesh
    kernel: Kernel
    batch: int

    @property
    def _resampler(self) -> Resampler:
        return Resampler(self.facet, self.kernel, self.mesh, self.pixels, self.dtype, self.batch, self.workers)

    def invert(self, vis: np.ndarray, scratch: Scratch, image: np.ndarray) -> Stages:
        grid = scratch.empty(self.facet.size + PADDING, self.dtype)
        yield from self._transform(scratch).invert(vis, grid)
        yield from self._resampler.read_points(grid, image)

    def predict(self, image: np.ndarray, scratch: Scratch, vis: np.ndarray) -> Stages:
        grid = scratch.empty(self.facet.size + PADDING, self.dtype)
        yield from self._resampler.add_points(image, grid, spare=scratch.rest())
        yield from self._transform(scratch).predict(grid, vis)
