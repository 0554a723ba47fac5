"""The pass between samples and the half-transformed grid: strip by strip, with FFTs along x."""

from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.loops import clear, integer
from rascil_hvox.compiled.simd import (
    empty_square,
    fill_square,
    item,
    lanes,
    load,
    load_complex,
    load_pairs_from,
    make_complex,
    prefetch,
    store,
    store_pairs_to,
    zeros,
)
from rascil_hvox.gridder.samples import Tracks

from .fft import FftPlan, fft
from .index import GridProjection
from .layout import (
    FIRST_PLANE,
    FIRST_SECTION,
    SLOT_SAMPLES,
    SLOT_SIZE,
    STOP_PLANE,
    STOP_SECTION,
    STRIP,
    TILE_W,
    Layout,
    RowWork,
    StripIndex,
    first_layer,
    is_single,
)
from .locate import Cursor, collect, locate_batch
from .spread import Tables, gather_batch, spread_batch

_AHEAD = 2  # Batches of columns, by which memory is fetched before it is needed. Measured.
_LEAST_SUM_LIMIT = 128  # With fewer samples in a tile, compensation would cost more than spreading them.


class Grid(NamedTuple):
    """All that the pass needs of a facet."""

    layout: Layout
    projection: GridProjection
    tables: Tables
    plan: FftPlan  # along x
    column_places: np.ndarray  # where each image column is in the line; padded to whole vectors
    cell_places: np.ndarray  # where the FFT leaves each x cell, to predict
    columns: int
    slots: int
    batch: int


@helper
def half_offset(layout: Layout, slots: int, batch: int, plane: int, slot: int) -> int:
    return ((batch * layout.planes + plane) * slots + slot) * 2 * layout.lanes * layout.lanes


@helper
def _own_rows(strip: int, plane: int, layout: Layout) -> tuple[int, int]:
    """Where the two vectors of a strip's own rows are, at x = 0."""
    start = plane * layout.plane_stride
    if layout.layers == 1:
        return start, start + layout.lanes
    stride = layout.plane_stride // layout.layers
    layer = first_layer(strip, layout)
    return start + layer * stride, start + (layer + 1) % layout.layers * stride


@helper
def _drain(number: int, plane: int, layout: Layout, work: RowWork) -> None:
    """Move a plane's finished rows to the FFT line, wrapping x, and start the next strip with the spare rows."""
    strip = work.strip
    line = work.line
    zero = zeros(strip, 1)
    n = lanes(zero)
    low, high = _own_rows(number, plane, layout)
    for x in range(layout.size_x + layout.support - 1):
        at = x * layout.cell_stride
        rows = load_pairs_from(strip, low + at, high + at)
        if x < layout.size_x:
            store(line, 2 * n * x, rows)
        else:
            wrapped = 2 * n * (x - layout.size_x)
            store(line, wrapped, load_complex(line, wrapped) + rows)
        store_pairs_to(strip, low + at, high + at, make_complex(zero, zero))
        if is_single(strip):  # Its one layer has three vectors to a cell, whatever the support.
            store(strip, low + at, load(strip, high + at + n, zero))
            store(strip, high + at + n, zero)


@helper
def _refill(number: int, plane: int, places: np.ndarray, layout: Layout, work: RowWork) -> None:
    """The transpose of `_drain`."""
    strip = work.strip
    zero = zeros(strip, 1)
    n = lanes(zero)
    low, high = _own_rows(number, plane, layout)
    for x in range(layout.size_x + layout.support - 1):
        at = x * layout.cell_stride
        if is_single(strip):
            store(strip, high + at + n, load(strip, low + at, zero))
        place = item(places, x if x < layout.size_x else x - layout.size_x)
        store_pairs_to(strip, low + at, high + at, load_complex(work.line, 2 * n * place))


@helper
def _fetch_square(half: np.ndarray, offset: int) -> None:
    """Squares of neighbouring batches lie far apart, where the processor would not look ahead."""
    n = lanes(zeros(half, 1))
    for vector in range(2 * n):
        prefetch(half, offset + vector * n)


@helper
def _clear_planes(share: int, layout: Layout, index: StripIndex, work: RowWork) -> None:
    """Those of the strip that a share uses."""
    first = layout.planes
    stop = 0
    for number in range(index.shares[share], index.shares[share + 1]):
        first = min(first, index.slots[number * SLOT_SIZE + FIRST_PLANE])
        stop = max(stop, index.slots[number * SLOT_SIZE + STOP_PLANE])
    # The compensated sum of a crowded tile passes over all the tile's planes.
    clear(
        work.strip,
        max(first - TILE_W, 0) * layout.plane_stride,
        min(stop + TILE_W, layout.planes) * layout.plane_stride,
    )


@kernel
def invert_rows(share: int, grid: Grid, tracks: Tracks, vis: np.ndarray, index: StripIndex, work: RowWork) -> None:
    """Fill the slots of one share."""
    layout = grid.layout
    n = lanes(zeros(work.strip, 1))
    _clear_planes(share, layout, index, work)
    for number in range(index.shares[share], index.shares[share + 1]):
        slot = index.slots[number * SLOT_SIZE :]
        # A cell's sum grows from batch to batch, so with many batches fewer samples may be summed plainly.
        sum_limit = max(grid.tables.sum_limit // (slot[SLOT_SAMPLES] // grid.batch + 1), _LEAST_SUM_LIMIT)
        cursor = Cursor(slot[FIRST_SECTION], integer(0))
        while cursor.section < slot[STOP_SECTION]:
            cursor, samples, _ = locate_batch(
                cursor, slot, grid.batch, tracks, vis, grid.projection, layout, index, work
            )
            spread_batch(samples, sum_limit, layout, grid.tables, work)
        for plane in range(slot[FIRST_PLANE], slot[STOP_PLANE]):
            _drain(slot[STRIP], plane, layout, work)
            fft(work.line, grid.plan)
            for first in range(0, grid.columns, n):
                _fetch_square(index.half, half_offset(layout, grid.slots, first // n + _AHEAD, plane, number))
                square = half_offset(layout, grid.slots, first // n, plane, number)
                fill_square(index.half, square, work.line, grid.column_places, first)


@kernel
def predict_rows(share: int, grid: Grid, tracks: Tracks, vis: np.ndarray, index: StripIndex, work: RowWork) -> None:
    """Write the visibilities of one share's samples. The strip needs no clearing: all that they reach is refilled."""
    layout = grid.layout
    n = lanes(zeros(work.strip, 1))
    for number in range(index.shares[share + 1] - 1, index.shares[share] - 1, -1):
        slot = index.slots[number * SLOT_SIZE :]
        for plane in range(slot[FIRST_PLANE], slot[STOP_PLANE]):
            clear(work.line, 2 * n * (grid.columns - grid.columns // 2), 2 * n * (layout.size_x - grid.columns // 2))
            for first in range(0, grid.columns, n):
                _fetch_square(index.half, half_offset(layout, grid.slots, first // n + _AHEAD, plane, number))
                square = half_offset(layout, grid.slots, first // n, plane, number)
                empty_square(index.half, square, work.line, grid.column_places, first)
            fft(work.line, grid.plan)
            _refill(slot[STRIP], plane, grid.cell_places, layout, work)
        cursor = Cursor(slot[FIRST_SECTION], integer(0))
        while cursor.section < slot[STOP_SECTION]:
            cursor, samples, runs = locate_batch(
                cursor, slot, grid.batch, tracks, vis[:0], grid.projection, layout, index, work
            )
            gather_batch(samples, layout, grid.tables, work)
            collect(runs, work, vis)
