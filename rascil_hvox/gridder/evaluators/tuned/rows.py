"""The pass between samples and the half-transformed grid: strip by strip, with FFTs along x."""

from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.loops import clear, integer
from rascil_hvox.compiled.simd import (
    item,
    lanes,
    load,
    load_complex,
    load_pairs,
    make_complex,
    store,
    store_pairs,
    transpose,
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
    TILE_W,
    Index,
    Layout,
    RowWork,
)
from .locate import Cursor, collect, locate_batch
from .spread import Tables, gather_batch, spread_batch

_SMALLEST_CROWD = 128  # With fewer samples in a tile, compensation would cost more than spreading them.


class Grid(NamedTuple):
    """All that the pass needs of a facet."""

    layout: Layout
    projection: GridProjection
    tables: Tables
    plan: FftPlan  # along x
    places: np.ndarray  # where the FFT leaves each image column, to invert; or each x cell, to predict
    columns: int
    slots: int
    batch: int


@helper
def half_offset(layout: Layout, slots: int, batch: int, plane: int, slot: int) -> int:
    return ((batch * layout.planes + plane) * slots + slot) * 2 * layout.lanes * layout.lanes


@helper
def _drain(plane: int, layout: Layout, work: RowWork) -> None:
    """Move a plane's finished rows to the FFT line, wrapping x, and start the next strip with the spare rows."""
    strip, line, zero = work.strip, work.line, zeros(work.strip, 1)
    n = lanes(zero)
    for x in range(layout.size_x + layout.width - 1):
        at = plane * layout.plane + x * layout.cell
        if x < layout.size_x:
            store(line, 2 * n * x, load_pairs(strip, at))
        else:
            store(
                line,
                2 * n * (x - layout.size_x),
                load_complex(line, 2 * n * (x - layout.size_x)) + load_pairs(strip, at),
            )
        for k in range(4):
            if k < layout.window - 1:
                store(strip, at + k * n, load(strip, at + (k + 2) * n, zero))
        store_pairs(strip, at + layout.cell - 2 * n, make_complex(zero, zero))


@helper
def _refill(plane: int, places: np.ndarray, layout: Layout, work: RowWork) -> None:
    """The transpose of `_drain`."""
    strip, zero = work.strip, zeros(work.strip, 1)
    n = lanes(zero)
    for x in range(layout.size_x + layout.width - 1):
        at = plane * layout.plane + x * layout.cell
        for k in range(3, -1, -1):
            if k < layout.window - 1:
                store(strip, at + (k + 2) * n, load(strip, at + k * n, zero))
        store_pairs(strip, at, load_complex(work.line, 2 * n * places[x if x < layout.size_x else x - layout.size_x]))


@helper
def _clear_planes(share: int, layout: Layout, index: Index, work: RowWork) -> None:
    """Those of the strip that a share uses."""
    first = layout.planes
    stop = 0
    for number in range(index.shares[share], index.shares[share + 1]):
        first = min(first, index.slots[number * SLOT_SIZE + FIRST_PLANE])
        stop = max(stop, index.slots[number * SLOT_SIZE + STOP_PLANE])
    # The compensated sum of a crowded tile passes over all the tile's planes.
    clear(work.strip, max(first - TILE_W, 0) * layout.plane, min(stop + TILE_W, layout.planes) * layout.plane)


@kernel
def invert_rows(share: int, grid: Grid, tracks: Tracks, vis: np.ndarray, index: Index, work: RowWork) -> None:
    """Fill the slots of one share."""
    layout = grid.layout
    n = lanes(zeros(work.strip, 1))
    _clear_planes(share, layout, index, work)
    for number in range(index.shares[share], index.shares[share + 1]):
        slot = index.slots[number * SLOT_SIZE :]
        # A cell's sum grows from batch to batch, so with many batches it takes fewer samples to make a crowd.
        crowd = max(grid.tables.crowd // (slot[SLOT_SAMPLES] // grid.batch + 1), _SMALLEST_CROWD)
        cursor = Cursor(slot[FIRST_SECTION], integer(0))
        while cursor.section < slot[STOP_SECTION]:
            cursor, samples, _ = locate_batch(
                cursor, slot, grid.batch, tracks, vis, grid.projection, layout, index, work
            )
            spread_batch(samples, crowd, layout, grid.tables, work)
        for plane in range(slot[FIRST_PLANE], slot[STOP_PLANE]):
            _drain(plane, layout, work)
            fft(work.line, grid.plan)
            for first in range(0, grid.columns, n):
                for k in range(n):
                    place = item(grid.places, min(first + k, grid.columns - 1))
                    store(work.square, 2 * n * k, load_complex(work.line, 2 * n * place))
                transpose(work.square, 0, index.half, half_offset(layout, grid.slots, first // n, plane, number))


@kernel
def predict_rows(share: int, grid: Grid, tracks: Tracks, vis: np.ndarray, index: Index, work: RowWork) -> None:
    """Write the visibilities of one share's samples."""
    layout = grid.layout
    n = lanes(zeros(work.strip, 1))
    _clear_planes(share, layout, index, work)
    for number in range(index.shares[share + 1] - 1, index.shares[share] - 1, -1):
        slot = index.slots[number * SLOT_SIZE :]
        for plane in range(slot[FIRST_PLANE], slot[STOP_PLANE]):
            clear(work.line, 0, 2 * n * layout.size_x)
            for first in range(0, grid.columns, n):
                transpose(index.half, half_offset(layout, grid.slots, first // n, plane, number), work.square, 0)
                for k in range(min(n, grid.columns - first)):
                    x = first + k - grid.columns // 2
                    store(work.line, 2 * n * (x if x >= 0 else x + layout.size_x), load_complex(work.square, 2 * n * k))
            fft(work.line, grid.plan)
            _refill(plane, grid.places, layout, work)
        cursor = Cursor(slot[FIRST_SECTION], integer(0))
        while cursor.section < slot[STOP_SECTION]:
            cursor, samples, runs = locate_batch(
                cursor, slot, grid.batch, tracks, vis[:0], grid.projection, layout, index, work
            )
            gather_batch(samples, layout, grid.tables, work)
            collect(runs, work, vis)
