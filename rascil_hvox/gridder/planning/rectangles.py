"""Sky chunks for a SinGrid: rectangles of its own pixels, each sheared to its tangent plane."""

import math
import weakref
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.gridder.blocks import Block, Budget
from rascil_hvox.gridder.evaluators.tuned.facet import Facet, FacetBlock
from rascil_hvox.gridder.evaluators.tuned.kernels import Kernel, design
from rascil_hvox.gridder.evaluators.tuned.upsample import SUPPORTS, Axis, UpsampledBlock
from rascil_hvox.gridder.meshes import SinGrid, scalar_height
from rascil_hvox.gridder.runs import Runs
from rascil_hvox.gridder.samples import Samples

from .coarse import CoarseAxis, FineRectangles, coarse_facets
from .cost import BlockSetup, Demand, kernel_tolerance, plain_sum_limit
from .shells import Shell, reach
from .tiling import Offer

_SMALLEST_SIDE = 16  # Pixels. Arbitrary.
_GROWTH = 6  # From level to level, the cuts along one axis grow by one, and by one more for so many. Arbitrary.
_SPARE_RESOLUTION = 1.1  # A facet must be this much coarser than the grid to be worth upsampling. Arbitrary.
_WELL_RESOLVED = 6  # Pixels to a half fringe, beyond which a coarse facet costs less than its interpolation. Measured.
_PIXEL_SECONDS = 2e-9  # For each pixel delivered. Measured.


@helper
def _height(l: float, m: float) -> float:
    return scalar_height(min(l * l + m * m, 1.0))


# The columns of an array of boxes.
_FIRST_ROW, _STOP_ROW, _FIRST_COLUMN, _STOP_COLUMN = range(4)


class _TangentPlanes(NamedTuple):
    """For each box, the plane that touches the sphere amid its visible pixels."""

    sizes: np.ndarray  # how many pixels are visible
    slopes: np.ndarray  # (box, l or m)
    tops: np.ndarray  # the greatest n - 1 - slopes . (l, m), which is where the plane touches
    bottoms: np.ndarray  # the least, at any visible pixel


@helper
def _visible_ends(spans: np.ndarray, row: int, box: np.ndarray) -> tuple[int, int]:
    """A row's first and last visible column within a box. If there is none, the first is beyond the last."""
    first = max(spans[row, 0], box[_FIRST_COLUMN])
    stop = min(spans[row, 1], box[_STOP_COLUMN])
    return first, stop - 1


@helper
def _middle_slopes(l: np.ndarray, m: np.ndarray, spans: np.ndarray, box: np.ndarray) -> tuple[int, float, float]:
    """A box's number of visible pixels, and the sphere's slopes at the mean of its rows' ends and middles."""
    size = 0
    sum_l = 0.0
    sum_m = 0.0
    sum_n = 1e-300  # So that an empty box has slopes of 0.
    for row in range(box[_FIRST_ROW], box[_STOP_ROW]):
        first, last = _visible_ends(spans, row, box)
        if first <= last:
            size += last + 1 - first
            for at in (l[first], (l[first] + l[last]) / 2, l[last]):
                sum_l += at
                sum_m += m[row]
                sum_n = sum_n + 1 + _height(at, m[row])
    return size, -sum_l / sum_n, -sum_m / sum_n


@kernel
def _fit_tangent_planes(
    l: np.ndarray, m: np.ndarray, spans: np.ndarray, boxes: np.ndarray, out: _TangentPlanes
) -> None:
    for k in range(len(boxes)):
        box = boxes[k]
        size, slope_l, slope_m = _middle_slopes(l, m, spans, box)
        tilt2 = slope_l**2 + slope_m**2
        top = tilt2 / (1 + math.sqrt(1 + tilt2))  # sqrt(1 + tilt2) - 1, without cancellation
        # The sphere lies below its tangent plane, and along a row lies lowest at an end.
        bottom = top
        for row in range(box[_FIRST_ROW], box[_STOP_ROW]):
            first, last = _visible_ends(spans, row, box)
            if first <= last:
                for at in (l[first], l[last]):
                    bottom = min(bottom, _height(at, m[row]) - slope_l * at - slope_m * m[row])
        out.sizes[k] = size
        out.slopes[k, 0] = slope_l
        out.slopes[k, 1] = slope_m
        out.tops[k] = top
        out.bottoms[k] = bottom


def _tangent_planes(grid: SinGrid, boxes: np.ndarray) -> _TangentPlanes:
    count = len(boxes)
    planes = _TangentPlanes(
        sizes=np.empty(count, np.int64), slopes=np.empty((count, 2)), tops=np.empty(count), bottoms=np.empty(count)
    )
    _fit_tangent_planes(grid.l, grid.m, grid.spans, boxes, planes)
    return planes


def _ends(firsts: np.ndarray, stops: np.ndarray, pixels: int) -> np.ndarray:
    """As (first or last, rectangle), counted from the middle of an axis of so many pixels."""
    return np.array([firsts, stops - 1], float) - pixels // 2


def _cuts(limits: tuple[int, ...], count: int) -> np.ndarray:
    """Even parts of a range, as (part, start or stop)."""
    start, stop = limits
    edges = start + np.arange(count + 1) * (stop - start) // count
    return np.stack([edges[:-1], edges[1:]], axis=1)


class Rectangles:
    def __init__(self, family: "RectangleFamily", row_cuts: np.ndarray, column_cuts: np.ndarray) -> None:
        grid = family.grid
        boxes = np.hstack([np.repeat(row_cuts, len(column_cuts), axis=0), np.tile(column_cuts, (len(row_cuts), 1))])
        tangent_planes = _tangent_planes(grid, boxes)
        seen = tangent_planes.sizes > 0
        self._family: RectangleFamily = weakref.proxy(family)  # It keeps its tilings, and a cycle would linger.
        self._boxes = boxes[seen]
        self._slopes = tangent_planes.slopes[seen]
        self._tops = tangent_planes.tops[seen]
        self._bottoms = tangent_planes.bottoms[seen]
        self.sizes = tangent_planes.sizes[seen]
        self._column_ends = _ends(self._boxes[:, _FIRST_COLUMN], self._boxes[:, _STOP_COLUMN], grid.shape[1])
        self._row_ends = _ends(self._boxes[:, _FIRST_ROW], self._boxes[:, _STOP_ROW], grid.shape[0])
        self._columns = self._column_ends[1] - self._column_ends[0] + 1
        self._rows = self._row_ends[1] - self._row_ends[0] + 1
        self._areas = self._rows * self._columns

    def exact(self) -> "Rectangles":
        return self

    def pixels(self, chunk: int) -> Runs:
        grid = self._family.grid
        top, bottom, left, right = self._boxes[chunk]
        first, stop = np.clip(grid.spans[top:bottom], left, right).T
        rows = np.flatnonzero(stop > first)
        return Runs.of((top + rows) * grid.shape[1] + first[rows], (stop - first)[rows])

    def _half_sags(self, bottoms: np.ndarray) -> np.ndarray:
        """Rounded up, and never 0."""
        return (self._tops - bottoms) / 2 + 1e-15 * self._tops + 1e-100

    def _common(self, chunk: int, samples: Samples, setup: BlockSetup) -> dict[str, Any]:
        """What every kind of block has."""
        top, bottom, left, right = self._boxes[chunk].tolist()
        starts = np.arange(top, bottom) * self._family.grid.shape[1] + left
        return {
            "samples": samples,
            "span": range(samples.size),
            "pixels": Runs(starts, np.arange(len(starts) + 1) * (right - left)),
            "dtype": setup.recipe.dtype,
            "cost": setup.cost,
            "workers": setup.workers,
            "recipe": setup.recipe,
        }

    def _as_they_stand(self, shell: Shell) -> Offer:
        grid = self._family.grid
        w_min, w_max = shell.w_limits
        half_sags = self._half_sags(self._bottoms)

        def block(chunk: int, samples: Samples, setup: BlockSetup) -> Block:
            top, bottom, left, right = self._boxes[chunk].tolist()
            facet = Facet(
                frame=np.eye(3),
                shape=(bottom - top, right - left),
                first=(left - grid.shape[1] // 2, top - grid.shape[0] // 2),
                pitch=(-grid.cell, grid.cell),
                slope=tuple(self._slopes[chunk]),
                height=(self._tops[chunk] + self._bottoms[chunk]) / 2,
                half_sag=half_sags[chunk],
                spans=grid.spans[top:bottom] - grid.shape[1] // 2,
            )
            return FacetBlock(facet=facet, **self._common(chunk, samples, setup))

        demand = Demand(
            rows=self._rows,
            columns=self._columns,
            turns=(w_max - w_min) * 2 * half_sags,
            filled=2 * grid.cell * reach(shell.extent, 0, 1, self._slopes[:, 1]),
            pixels=self._areas,
            seconds=self._areas * _PIXEL_SECONDS,
            scratch_bytes=np.zeros(len(self._areas)),
        )
        return Offer(demand, block, w_min)

    def _upsampled(self, shell: Shell, interpolator: Kernel) -> Offer:
        family = self._family
        w_min, w_max = shell.w_limits
        fine = FineRectangles(self._column_ends, self._row_ends, self._slopes, family.grid.cell)
        coarse = coarse_facets(fine, shell.extent, interpolator, family.budget.itemsize, family.sum_limit)
        half_sags = self._half_sags(coarse.bottom)

        def block(chunk: int, samples: Samples, setup: BlockSetup) -> Block:
            def axis(of_facet: CoarseAxis, ends: np.ndarray, pixels: np.ndarray) -> Axis:
                step = fine.cell / of_facet.pitch[chunk]
                start = ends[0, chunk] * step - of_facet.first[chunk]
                return Axis(start=start, step=step, fine=int(pixels[chunk]), coarse=int(of_facet.size[chunk]))

            facet = Facet(
                frame=np.eye(3),
                shape=(int(coarse.y.size[chunk]), int(coarse.x.size[chunk])),
                first=(int(coarse.x.first[chunk]), int(coarse.y.first[chunk])),
                pitch=(-coarse.x.pitch[chunk], coarse.y.pitch[chunk]),
                slope=tuple(self._slopes[chunk]),
                height=(self._tops[chunk] + coarse.bottom[chunk]) / 2,
                half_sag=half_sags[chunk],
            )
            return UpsampledBlock(
                facet=facet,
                x=axis(coarse.x, self._column_ends, self._columns),
                y=axis(coarse.y, self._row_ends, self._rows),
                kernel=interpolator,
                **self._common(chunk, samples, setup),
            )

        demand = Demand(
            rows=coarse.y.size,
            columns=coarse.x.size,
            turns=(w_max - w_min) * 2 * half_sags,
            filled=coarse.filled,
            pixels=self._areas,
            seconds=coarse.seconds + self._areas * _PIXEL_SECONDS,
            scratch_bytes=coarse.scratch_bytes,
        )
        return Offer(demand, block, w_min)

    def offers(self, shell: Shell) -> list[Offer]:
        """Of the interpolators, only the two that suit how far the pixels over-resolve the shell."""
        resolution = 0.5 / self._family.grid.cell / max(shell.extent.u, shell.extent.v, 1e-300)
        useful = [
            kernel for kernel in self._family.interpolators if _SPARE_RESOLUTION * kernel.oversampling < resolution
        ]
        widest = useful[-2:]  # These allow the coarsest facets.
        next_widest = useful[-3:-1] or useful
        suited = widest if resolution < _WELL_RESOLVED else next_widest
        return [self._as_they_stand(shell), *(self._upsampled(shell, kernel) for kernel in suited)]


class RectangleFamily:
    """Ever finer cuts of the part of a grid that is above the horizon, as square as they can be."""

    def __init__(self, grid: SinGrid, budget: Budget) -> None:
        rows = np.flatnonzero(grid.spans[:, 1] > grid.spans[:, 0])
        self.grid = grid
        self.budget = budget
        self.sum_limit = plain_sum_limit(budget)
        self.rows = rows[0], rows[-1] + 1
        self.columns = tuple(grid.spans[grid.shape[0] // 2])
        self._counts = [(1, 1)]
        self._made: dict[int, Rectangles] = {}

    @cached_property
    def interpolators(self) -> list[Kernel]:
        """From the narrowest."""
        designs = (design(support, kernel_tolerance(self.budget.epsilon), corrected=False) for support in SUPPORTS)
        return [kernel for kernel in designs if kernel]

    def tiling(self, level: int) -> Rectangles | None:
        rows = self.rows[1] - self.rows[0]
        columns = self.columns[1] - self.columns[0]
        while len(self._counts) <= level:
            down, across = self._counts[-1]
            if max(rows / down, columns / across) <= _SMALLEST_SIDE:
                return None
            if rows / down >= columns / across:
                down += 1 + down // _GROWTH
            else:
                across += 1 + across // _GROWTH
            self._counts.append((down, across))
        if level not in self._made:
            down, across = self._counts[level]
            self._made[level] = Rectangles(self, _cuts(self.rows, down), _cuts(self.columns, across))
        return self._made[level]
