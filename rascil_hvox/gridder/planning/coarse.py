"""Sizes and prices the coarse facets from which rectangles of a SinGrid are upsampled."""

from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.simd import NATIVE_BYTES
from rascil_hvox.gridder.blocks import PADDING
from rascil_hvox.gridder.evaluators.tuned.kernels import Kernel
from rascil_hvox.gridder.evaluators.tuned.upsample import table_length
from rascil_hvox.gridder.meshes import scalar_height

from .shells import Greatest, reach
from .tiling import WIDEST, Interpolator, pitch_for, tilts_at

# Measured: for a block's tables, and for each byte that it multiplies.
_UPSAMPLING_SECONDS = 5e-4
_PRODUCT_BYTE_SECONDS = 0.007e-9


class FineRectangles(NamedTuple):
    column_ends: np.ndarray  # (first or last, rectangle), counted from the middle of the grid
    row_ends: np.ndarray
    slopes: np.ndarray  # (rectangle, l or m), of the tangent planes
    cell: float


class CoarseAxis(NamedTuple):
    """For each rectangle: a facet's pixels, which reach far enough beyond it to be interpolated."""

    pitch: np.ndarray
    first: np.ndarray  # counted from the middle of the grid
    size: np.ndarray


class CoarseFacets(NamedTuple):
    """Each array has a float for each rectangle."""

    x: CoarseAxis
    y: CoarseAxis
    bottom: np.ndarray  # of the sag
    filled: np.ndarray  # these three as in a `Demand`
    seconds: np.ndarray
    scratch_bytes: np.ndarray


@helper
def _cover(ends: np.ndarray, k: int, cell: float, pitch: float, support: int, axis: CoarseAxis) -> None:
    axis.pitch[k] = pitch
    axis.first[k] = np.floor(ends[0, k] * cell / pitch) - (support // 2 - 1)
    axis.size[k] = np.floor(ends[1, k] * cell / pitch) + support // 2 + 1 - axis.first[k]


@helper
def _size(fine: FineRectangles, k: int, extent: Greatest, interpolator: Interpolator, facets: CoarseFacets) -> None:
    # The pitch depends on the sphere's slope at the facet's edge, whose margin is widest at the pitch for no slope.
    margin = interpolator.support / 2 + 1
    furthest_l = max(abs(fine.column_ends[0, k]), abs(fine.column_ends[1, k])) * fine.cell
    furthest_m = max(abs(fine.row_ends[0, k]), abs(fine.row_ends[1, k])) * fine.cell
    tilt_l, tilt_m = tilts_at(
        furthest_l + margin * pitch_for(extent.u, extent.w, interpolator),
        furthest_m + margin * pitch_for(extent.v, extent.w, interpolator),
    )
    pitch_l = pitch_for(reach(extent, 1.0, 0.0, tilt_l), extent.w, interpolator)
    pitch_m = pitch_for(reach(extent, 0.0, 1.0, tilt_m), extent.w, interpolator)
    _cover(fine.column_ends, k, fine.cell, pitch_l, interpolator.support, facets.x)
    _cover(fine.row_ends, k, fine.cell, pitch_m, interpolator.support, facets.y)
    facets.filled[k] = 2 * pitch_m * reach(extent, 0.0, 1.0, fine.slopes[k, 1])


@helper
def _survey_corners(fine: FineRectangles, k: int, facets: CoarseFacets) -> bool:
    """The sag is deepest in a corner. Returns whether all are near enough to the middle of the grid."""
    x = facets.x
    y = facets.y
    radius2 = 0.0
    facets.bottom[k] = np.inf
    for column in (x.first[k], x.first[k] + x.size[k] - 1):
        for row in (y.first[k], y.first[k] + y.size[k] - 1):
            l = -column * x.pitch[k]
            m = row * y.pitch[k]
            radius2 = max(radius2, l * l + m * m)
            sag = scalar_height(min(l * l + m * m, WIDEST)) - fine.slopes[k, 0] * l - fine.slopes[k, 1] * m
            facets.bottom[k] = min(facets.bottom[k], sag)
    return radius2 <= WIDEST


@kernel
def _fill(
    fine: FineRectangles,
    extent: Greatest,
    interpolator: Interpolator,
    itemsize: int,
    sum_limit: int,
    facets: CoarseFacets,
) -> None:
    support = interpolator.support
    for k in range(len(fine.slopes)):
        _size(fine, k, extent, interpolator, facets)
        is_shallow = _survey_corners(fine, k, facets)
        columns = fine.column_ends[1, k] - fine.column_ends[0, k] + 1
        rows = fine.row_ends[1, k] - fine.row_ends[0, k] + 1
        ratio_x = facets.x.pitch[k] / fine.cell
        ratio_y = facets.y.pitch[k] / fine.cell
        between = facets.y.size[k] * (columns + 32)  # Coarse rows of fine columns.
        # A group of 4 rows, or of 16 columns, takes the coarse pixels that any of its members needs.
        products = rows * columns * (support + 4 / ratio_y) + between * (support + 16 / ratio_x)
        # Predict sums the fine pixels near a coarse one without compensation, so there must not be too many.
        is_sparse = max(min(ratio_x, columns), min(ratio_y, rows)) <= sum_limit
        facets.seconds[k] = np.inf
        if is_shallow and is_sparse and min(ratio_x, ratio_y) >= 1:
            facets.seconds[k] = _UPSAMPLING_SECONDS + products * itemsize * _PRODUCT_BYTE_SECONDS
        tables = table_length(columns, facets.x.size[k], ratio_x, support)
        tables += table_length(rows, facets.y.size[k], ratio_y, support)
        reals = facets.x.size[k] * facets.y.size[k] + PADDING + between + tables
        facets.scratch_bytes[k] = reals * itemsize + 4 * NATIVE_BYTES


def coarse_facets(
    fine: FineRectangles, extent: Greatest, interpolator: Kernel, itemsize: int, sum_limit: int
) -> CoarseFacets:
    """`sum_limit` is the most terms that may be summed without compensation."""
    count = len(fine.slopes)
    facets = CoarseFacets(
        x=CoarseAxis(*np.empty((3, count))),
        y=CoarseAxis(*np.empty((3, count))),
        bottom=np.empty(count),
        filled=np.empty(count),
        seconds=np.empty(count),
        scratch_bytes=np.empty(count),
    )
    _fill(fine, extent, Interpolator.of(interpolator), itemsize, sum_limit, facets)
    return facets
