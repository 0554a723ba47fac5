"""Sky chunks for a SinGrid: rectangles of its own pixels, each sheared to its tangent plane."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.simd import NATIVE_BYTES
from rascil_hvox.gridder.blocks import PADDING, Block, Budget
from rascil_hvox.gridder.evaluators.tuned.facet import Facet, FacetBlock
from rascil_hvox.gridder.evaluators.tuned.kernels import Kernel, design
from rascil_hvox.gridder.evaluators.tuned.upsample import WIDTHS, Axis, UpsampledBlock, table_length
from rascil_hvox.gridder.meshes import SinGrid, height, scalar_height
from rascil_hvox.gridder.runs import Runs
from rascil_hvox.gridder.samples import Samples

from .cost import Demand, Outfit, crowd_limit, kernel_tolerance
from .shells import Shell
from .tiling import WIDEST, Offer, chirp_guard

_SMALLEST_SIDE = 16
_WELL_RESOLVED = 6  # Pixels to a half fringe, beyond which a coarse facet costs less than its interpolation. Measured.
# Measured: for each pixel delivered; for an upsampled block's tables; and for each byte that it multiplies.
_PIXEL_SECONDS = 2e-9
_UPSAMPLING_SECONDS = 5e-4
_PRODUCT_BYTE_SECONDS = 0.007e-9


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


class _Coarse(NamedTuple):
    """Along one axis, for each rectangle: a facet's pixels, which reach far enough beyond it to be interpolated."""

    pitch: np.ndarray
    first: np.ndarray  # counted from the middle of the grid
    size: np.ndarray

    @property
    def ends(self) -> np.ndarray:
        """(2, rectangle), direction cosines."""
        return np.stack([self.first, self.first + self.size - 1]) * self.pitch


class Rectangles:
    def __init__(self, family: "RectangleFamily", row_cuts: np.ndarray, column_cuts: np.ndarray) -> None:
        grid = family.grid
        boxes = np.hstack([np.repeat(row_cuts, len(column_cuts), axis=0), np.tile(column_cuts, (len(row_cuts), 1))])
        planes = np.empty((len(boxes), 5))
        _tangent_planes(grid.l, grid.m, grid.spans, boxes, planes)
        seen = planes[:, 0] > 0
        self._family = family
        self._boxes = boxes[seen]
        self._slopes = planes[seen, 1:3]
        self._tops = planes[seen, 3]
        self._bottoms = planes[seen, 4]
        self.sizes = planes[seen, 0].astype(np.int64)
        # The first and last column and row, as (2, rectangle), counted from the middle of the grid.
        self._column_ends = (self._boxes[:, 2:] - [0, 1] - grid.shape[1] // 2).T.astype(float)
        self._row_ends = (self._boxes[:, :2] - [0, 1] - grid.shape[0] // 2).T.astype(float)
        self._columns = self._column_ends[1] - self._column_ends[0] + 1
        self._rows = self._row_ends[1] - self._row_ends[0] + 1

    def exact(self) -> "Rectangles":
        return self

    def pixels(self, chunk: int) -> Runs:
        grid = self._family.grid
        top, bottom, left, right = self._boxes[chunk]
        first, stop = np.clip(grid.spans[top:bottom], left, right).T
        rows = np.flatnonzero(stop > first)
        return Runs.of((top + rows) * grid.shape[1] + first[rows], (stop - first)[rows])

    def _half_sags(self, bottoms: np.ndarray) -> np.ndarray:
        return (self._tops - bottoms) / 2 + 1e-15 * self._tops + 1e-100

    def _common(self, chunk: int, samples: Samples, outfit: Outfit) -> dict[str, Any]:
        """What every kind of block has."""
        top, bottom, left, right = self._boxes[chunk].tolist()
        starts = np.arange(top, bottom) * self._family.grid.shape[1] + left
        return {
            "samples": samples,
            "span": range(samples.size),
            "pixels": Runs(starts, np.arange(len(starts) + 1) * (right - left)),
            "dtype": outfit.recipe.dtype,
            "cost": outfit.cost,
            "crew": outfit.crew,
            "recipe": outfit.recipe,
        }

    def _as_they_stand(self, shell: Shell) -> Offer:
        grid = self._family.grid
        w_min, w_max = shell.w_limits
        half_sags = self._half_sags(self._bottoms)
        area = self._rows * self._columns

        def block(chunk: int, samples: Samples, outfit: Outfit) -> Block:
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
            return FacetBlock(facet=facet, **self._common(chunk, samples, outfit))

        demand = Demand(
            rows=self._rows,
            columns=self._columns,
            turns=(w_max - w_min) * 2 * half_sags,
            filled=2 * grid.cell * shell.reach(0, 1, self._slopes[:, 1]),
            pixels=area,
            seconds=area * _PIXEL_SECONDS,
            scratch_bytes=np.zeros(len(area)),
        )
        return Offer(demand, block, w_min)

    def _coarse_axes(self, shell: Shell, interpolator: Kernel) -> tuple[_Coarse, _Coarse]:
        cell = self._family.grid.cell
        guard = chirp_guard(shell.extent.w, interpolator)
        fine_ends = np.stack([self._column_ends, self._row_ends]) * cell  # (axis, end, rectangle)
        # The pitch depends on the sphere's slope at the facet's edge, whose margin is widest at the pitch for no slope.
        widest = 0.5 / interpolator.sigma / (np.array([[shell.extent.u], [shell.extent.v]]) + guard)
        edges = abs(fine_ends).max(axis=1) + (interpolator.width / 2 + 1) * widest
        tilt_l, tilt_m = edges / np.sqrt(1 - np.minimum((edges**2).sum(axis=0), WIDEST))
        bands = np.stack([shell.reach(1, 0, tilt_l), shell.reach(0, 1, tilt_m)]) + guard
        pitch = np.maximum(0.5 / interpolator.sigma / bands, 1e-300)
        first = np.floor(fine_ends[:, 0] / pitch) - (interpolator.width // 2 - 1)
        count = np.floor(fine_ends[:, 1] / pitch) + interpolator.width // 2 + 1 - first
        return _Coarse(pitch[0], first[0], count[0]), _Coarse(pitch[1], first[1], count[1])

    def _upsampled(self, shell: Shell, interpolator: Kernel) -> Offer:
        cell = self._family.grid.cell
        itemsize = self._family.budget.itemsize
        w_min, w_max = shell.w_limits
        x, y = self._coarse_axes(shell, interpolator)
        l = -x.ends[:, None]
        m = y.ends[None, :]
        radius2 = l * l + m * m  # At the corners, where the sag is deepest.
        sags = height(np.minimum(radius2, WIDEST)) - self._slopes[:, 0] * l - self._slopes[:, 1] * m
        bottoms = sags.min(axis=(0, 1))
        half_sags = self._half_sags(bottoms)

        def block(chunk: int, samples: Samples, outfit: Outfit) -> Block:
            def axis(coarse: _Coarse, ends: np.ndarray, fine: np.ndarray) -> Axis:
                step = cell / coarse.pitch[chunk]
                start = ends[0, chunk] * step - coarse.first[chunk]
                return Axis(start=start, step=step, fine=int(fine[chunk]), coarse=int(coarse.size[chunk]))

            facet = Facet(
                frame=np.eye(3),
                shape=(int(y.size[chunk]), int(x.size[chunk])),
                first=(int(x.first[chunk]), int(y.first[chunk])),
                pitch=(-x.pitch[chunk], y.pitch[chunk]),
                slope=tuple(self._slopes[chunk]),
                height=(self._tops[chunk] + bottoms[chunk]) / 2,
                half_sag=half_sags[chunk],
            )
            return UpsampledBlock(
                facet=facet,
                x=axis(x, self._column_ends, self._columns),
                y=axis(y, self._row_ends, self._rows),
                kernel=interpolator,
                **self._common(chunk, samples, outfit),
            )

        area = self._rows * self._columns
        between = y.size * (self._columns + 32)
        ratio_x = x.pitch / cell
        ratio_y = y.pitch / cell
        width = interpolator.width
        products = area * (width + 4 / ratio_y) + between * (width + 16 / ratio_x)
        seconds = _UPSAMPLING_SECONDS + area * _PIXEL_SECONDS + products * itemsize * _PRODUCT_BYTE_SECONDS
        # Predict sums the fine pixels near a coarse one without compensation, so there must not be too many.
        is_sparse = (
            np.maximum(np.minimum(ratio_x, self._columns), np.minimum(ratio_y, self._rows)) <= self._family.crowd
        )
        is_possible = (radius2.max(axis=(0, 1)) <= WIDEST) & (np.minimum(ratio_x, ratio_y) >= 1) & is_sparse
        tables = table_length(self._columns, x.size, ratio_x, width) + table_length(self._rows, y.size, ratio_y, width)
        demand = Demand(
            rows=y.size,
            columns=x.size,
            turns=(w_max - w_min) * 2 * half_sags,
            filled=2 * y.pitch * shell.reach(0, 1, self._slopes[:, 1]),
            pixels=area,
            seconds=np.where(is_possible, seconds, np.inf),
            scratch_bytes=(x.size * y.size + PADDING + between + tables) * itemsize + 4 * NATIVE_BYTES,
        )
        return Offer(demand, block, w_min)

    def offers(self, shell: Shell) -> list[Offer]:
        """Of the interpolators, only the two that suit how far the pixels over-resolve the shell."""
        resolution = 0.5 / self._family.grid.cell / max(shell.extent.u, shell.extent.v, 1e-300)
        useful = [kernel for kernel in self._family.interpolators if 1.1 * kernel.sigma < resolution]
        suited = useful[-2:] if resolution < _WELL_RESOLVED else useful[-3:-1] or useful
        return [self._as_they_stand(shell), *(self._upsampled(shell, kernel) for kernel in suited)]


class RectangleFamily:
    """Ever finer cuts of the part of a grid that is above the horizon, as square as they can be."""

    def __init__(self, grid: SinGrid, budget: Budget) -> None:
        rows = np.flatnonzero(grid.spans[:, 1] > grid.spans[:, 0])
        self.grid = grid
        self.budget = budget
        self.crowd = crowd_limit(budget)
        self.rows = rows[0], rows[-1] + 1
        self.columns = tuple(grid.spans[grid.shape[0] // 2])
        self._counts = [(1, 1)]
        self._made: dict[int, Rectangles] = {}

    @cached_property
    def interpolators(self) -> list[Kernel]:
        """From the narrowest."""
        designs = (design(width, kernel_tolerance(self.budget.epsilon), tapered=False) for width in WIDTHS)
        return [kernel for kernel in designs if kernel]

    def tiling(self, level: int) -> Rectangles | None:
        rows, columns = self.rows[1] - self.rows[0], self.columns[1] - self.columns[0]
        while len(self._counts) <= level:
            down, across = self._counts[-1]
            if max(rows / down, columns / across) <= _SMALLEST_SIDE:
                return None
            taller = rows / down >= columns / across
            self._counts.append((down + 1 + down // 6, across) if taller else (down, across + 1 + across // 6))
        if level not in self._made:
            down, across = self._counts[level]
            self._made[level] = Rectangles(self, _cuts(self.rows, down), _cuts(self.columns, across))
        return self._made[level]
