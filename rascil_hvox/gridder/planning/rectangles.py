"""Sky chunks for a SinGrid: rectangles of its own pixels, each sheared to its tangent plane."""

import math
from collections.abc import Iterator

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.gridder.blocks import Block, Samples
from rascil_hvox.gridder.evaluators.tuned.facet import Facet, FacetBlock
from rascil_hvox.gridder.meshes import SinGrid, scalar_height
from rascil_hvox.gridder.runs import Runs

from .cost import Demand, Estimate
from .shells import Shell

_SMALLEST_SIDE = 16
_PIXEL_SECONDS = 2e-9


@helper
def _height(l: float, m: float) -> float:
    return scalar_height(min(l * l + m * m, 1.0))


@kernel
def _tangent_planes(l: np.ndarray, m: np.ndarray, spans: np.ndarray, boxes: np.ndarray, out: np.ndarray) -> None:
    """For each box (rows from, to, columns from, to): visible pixels, slopes, and the top and bottom of the sag."""
    for k in range(len(boxes)):
        count, x, y, z = 0, 0.0, 0.0, 1e-300
        for row in range(boxes[k, 0], boxes[k, 1]):
            first, last = max(spans[row, 0], boxes[k, 2]), min(spans[row, 1], boxes[k, 3]) - 1
            if first <= last:
                count += last + 1 - first
                for at in (l[first], (l[first] + l[last]) / 2, l[last]):
                    x, y, z = x + at, y + m[row], z + 1 + _height(at, m[row])
        # The sphere lies below its tangent plane, and along a row lies lowest at an end.
        slope_l, slope_m = -x / z, -y / z
        tilt = slope_l**2 + slope_m**2
        top = bottom = tilt / (1 + math.sqrt(1 + tilt))
        for row in range(boxes[k, 0], boxes[k, 1]):
            first, last = max(spans[row, 0], boxes[k, 2]), min(spans[row, 1], boxes[k, 3]) - 1
            if first <= last:
                for at in (l[first], l[last]):
                    bottom = min(bottom, _height(at, m[row]) - slope_l * at - slope_m * m[row])
        out[k, 0], out[k, 1], out[k, 2], out[k, 3], out[k, 4] = count, slope_l, slope_m, top, bottom


def _cuts(limits: tuple[int, ...], count: int) -> np.ndarray:
    start, stop = limits
    edges = start + np.arange(count + 1) * (stop - start) // count
    return np.stack([edges[:-1], edges[1:]], axis=1)


class Rectangles:
    def __init__(self, grid: SinGrid, row_cuts: np.ndarray, column_cuts: np.ndarray) -> None:
        boxes = np.hstack([np.repeat(row_cuts, len(column_cuts), axis=0), np.tile(column_cuts, (len(row_cuts), 1))])
        planes = np.empty((len(boxes), 5))
        _tangent_planes(grid.l, grid.m, grid.spans, boxes, planes)
        seen = planes[:, 0] > 0
        self.grid, self.boxes, self.slopes = grid, boxes[seen], planes[seen, 1:3]
        self.sizes = planes[seen, 0].astype(np.int64)
        top, bottom = planes[seen, 3:].T
        self.heights, self.half_sags = (top + bottom) / 2, (top - bottom) / 2 + 1e-15 * top + 1e-100

    def exact(self) -> "Rectangles":
        return self

    def demands(self, shell: Shell) -> list[Demand]:
        rows, columns = self.boxes[:, 1] - self.boxes[:, 0], self.boxes[:, 3] - self.boxes[:, 2]
        w_min, w_max = shell.w_limits
        along_m = np.column_stack([np.zeros(len(rows)), np.ones(len(rows)), self.slopes[:, 1]])
        filled, area = 2 * self.grid.cell * shell.reach(along_m), rows * columns
        return [
            Demand(rows, columns, (w_max - w_min) * 2 * self.half_sags, filled, area, area * _PIXEL_SECONDS, 0 * area)
        ]

    def pixels(self, chunk: int) -> Runs:
        top, bottom, left, right = self.boxes[chunk]
        first, stop = np.clip(self.grid.spans[top:bottom], left, right).T
        rows = np.flatnonzero(stop > first)
        return Runs.of((top + rows) * self.grid.shape[1] + first[rows], (stop - first)[rows])

    def blocks(
        self, chunks: np.ndarray, shell: Shell, way: int, cost: Estimate, parts: list[Samples]
    ) -> Iterator[Block]:
        (ny, nx), cell, frame = self.grid.shape, self.grid.cell, np.eye(3)
        spans = self.grid.spans - nx // 2
        for k in chunks:
            top, bottom, left, right = self.boxes[k].tolist()
            shape = bottom - top, right - left
            facet = Facet(
                frame,
                shape,
                (left - nx // 2, top - ny // 2),
                (-cell, cell),
                tuple(self.slopes[k]),
                self.heights[k],
                self.half_sags[k],
                spans[top:bottom],
            )
            pixels = Runs(np.arange(top, bottom) * nx + left, np.arange(shape[0] + 1) * shape[1])
            recipe = cost.recipe(k, shell.w_limits[0])
            for part in parts:
                yield FacetBlock(part, pixels, recipe.dtype, *cost.of(k), facet, recipe)


class RectangleFamily:
    """Ever finer cuts of the part of a grid that is above the horizon, as square as they can be."""

    def __init__(self, grid: SinGrid) -> None:
        rows = np.flatnonzero(grid.spans[:, 1] > grid.spans[:, 0])
        self.grid, self.rows, self.columns = grid, (rows[0], rows[-1] + 1), tuple(grid.spans[grid.shape[0] // 2])
        self._counts = [(1, 1)]
        self._made: dict[int, Rectangles] = {}

    def tiling(self, level: int) -> Rectangles | None:
        height, width = self.rows[1] - self.rows[0], self.columns[1] - self.columns[0]
        while len(self._counts) <= level:
            down, across = self._counts[-1]
            if max(height / down, width / across) <= _SMALLEST_SIDE:
                return None
            taller = height / down >= width / across
            self._counts.append((down + 1 + down // 6, across) if taller else (down, across + 1 + across // 6))
        if level not in self._made:
            down, across = self._counts[level]
            self._made[level] = Rectangles(self.grid, _cuts(self.rows, down), _cuts(self.columns, across))
        return self._made[level]
