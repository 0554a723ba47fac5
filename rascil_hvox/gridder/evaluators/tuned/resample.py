"""Any points of the sphere, through a facet whose pixels are sized by the baselines, and one 2-D interpolation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.scratch import Scratch
from rascil_hvox.compiled.simd import Vec, fma, following, item, lanes, load, store, total, zeros
from rascil_hvox.gridder.blocks import PADDING, Block
from rascil_hvox.gridder.meshes import Mesh

from .facet import Facet, Recipe
from .kernels import Kernel, tap_table, taps_at

WIDTHS = (16, 32)  # Of the interpolation kernel: whole vectors in either precision.
_SINGLES = np.zeros(1, np.float32)
_GROUP = 16
TAPS_LENGTH = 2 * _GROUP * max(WIDTHS)


class Stencil(NamedTuple):
    to_pixels: np.ndarray  # (2, 4): from (l, m, n - 1, 1) to the column and row of a point's first tap
    rows: int
    columns: int
    width: int
    table: np.ndarray
    terms: int
    taps: np.ndarray
    starts: np.ndarray


@helper
def _place(stencil: Stencil, axis: int, size: int, points: np.ndarray, k: int, like: Vec) -> tuple[int, Vec]:
    matrix = stencil.to_pixels
    position = item(matrix, 4 * axis + 3)
    for j in range(3):
        position += item(matrix, 4 * axis + j) * item(points, 3 * k + j)
    first = min(max(int(position), 0), size - stencil.width)
    return first, taps_at(stencil.table, 0, stencil.terms, position - first - 0.5, like)


@helper
def _apply(
    stencil: Stencil, points: np.ndarray, grid: np.ndarray, values: np.ndarray, adjoint: bool, like: Vec
) -> None:
    # A group's points lie far apart in the list: a neighbour would have to wait for the last one's stores.
    taps, width, stride = stencil.taps, lanes(like), -(-len(points) // _GROUP) | 1
    for first in range(stride):
        k = 0
        while first + k * stride < len(points):
            x, along_x = _place(stencil, 0, stencil.columns, points, first + k * stride, like)
            y, along_y = _place(stencil, 1, stencil.rows, points, first + k * stride, like)
            stencil.starts[k] = y * stencil.columns + x
            store(taps, 2 * k * width, along_x)
            store(taps, (2 * k + 1) * width, along_y)
            k = following(k)
        k = 0
        while first + k * stride < len(points):
            at, along_x, along_y = item(stencil.starts, k), load(taps, 2 * k * width, like), (2 * k + 1) * width
            if adjoint:
                row = along_x * item(values, first + k * stride)
                for y in range(width):
                    store(grid, at, fma(row, item(taps, along_y + y), load(grid, at, like)))
                    at += stencil.columns
            else:
                even = odd = along_x * 0
                for y in range(width // 2):
                    even = fma(load(grid, at, like), item(taps, along_y + 2 * y), even)
                    odd = fma(load(grid, at + stencil.columns, like), item(taps, along_y + 2 * y + 1), odd)
                    at += 2 * stencil.columns
                values[np.uint64(first + k * stride)] = total((even + odd) * along_x)
            k = following(k)


@kernel
def _interpolate(stencil: Stencil, points: np.ndarray, grid: np.ndarray, values: np.ndarray, adjoint: bool) -> None:
    """Read `values` from the grid at the points or, for the adjoint, add them to it."""
    if stencil.width == 16:
        _apply(stencil, points, grid, values, adjoint, zeros(_SINGLES, 1))
    else:
        _apply(stencil, points, grid, values, adjoint, zeros(_SINGLES, 2))


@dataclass(eq=False)
class ResampledBlock(Block):
    evaluator = "resampled"
    facet: Facet
    recipe: Recipe
    mesh: Mesh
    kernel: Kernel
    batch: int

    def _batches(self, values: np.ndarray, scratch: Scratch) -> Iterator[tuple[Stencil, np.ndarray, np.ndarray]]:
        facet, width = self.facet, self.kernel.width
        axes = facet.frame[:2] / np.array(facet.pitch)[:, None]
        to_pixels = np.column_stack([axes, axes[:, 2] - facet.first + 1 - width / 2])
        buffers = scratch.empty(TAPS_LENGTH, self.dtype), np.empty(_GROUP, np.int64)
        table = tap_table(self.kernel, self.dtype, width)
        stencil = Stencil(to_pixels, *facet.shape, width, table, len(self.kernel.taps), *buffers)
        for k, batch in enumerate(self.pixels.sections(self.batch)):
            yield stencil, self.mesh.offsets(batch), values[k * self.batch :]

    def invert(self, vis: np.ndarray, scratch: Scratch, image: np.ndarray) -> None:
        grid = scratch.empty(self.facet.shape[0] * self.facet.shape[1] + PADDING, self.dtype)
        self.facet.invert(self.recipe, self.samples.uvw, vis, scratch, grid)
        for stencil, points, values in self._batches(image, scratch):
            _interpolate(stencil, points, grid, values, False)

    def predict(self, image: np.ndarray, scratch: Scratch, vis: np.ndarray) -> None:
        grid = scratch.zeros(self.facet.shape[0] * self.facet.shape[1] + PADDING, self.dtype)
        for stencil, points, values in self._batches(image, scratch):
            _interpolate(stencil, points, grid, values, True)
        self.facet.predict(self.recipe, self.samples.uvw, grid, scratch, vis)
