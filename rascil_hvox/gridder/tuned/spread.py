"""Spreads sorted samples on to a strip of the grid, and gathers them from it."""

from typing import NamedTuple

import numpy as np

from ..jit import helper, kernel
from ..simd import Vec, fma, item, lanes, load, pair_total, pairs, prefetch, store, zeros
from .kernels import taps_at
from .layout import GROUP, RECORD, TAPS, TILE_W, TILE_X, Layout, Work
from .locate import CELL_W, CELL_X, CELL_Y, IMAG, OFFSET_W, OFFSET_X, OFFSET_Y, REAL

_ALONG_X, _ALONG_W, _ALONG_Y = 0, GROUP * TAPS, 2 * GROUP * TAPS  # Where a group's taps stand in `Work.taps`.
_SINGLES = np.zeros(1, np.float32)  # A native vector of these has TAPS lanes.


class Tables(NamedTuple):
    """The kernels' `tap_table`s. That for y is in pairs, shifted to every place in an aligned vector."""

    x: np.ndarray
    y: np.ndarray
    w: np.ndarray
    terms_xy: int
    terms_w: int
    crowd: int  # The most samples that may be summed in one cell without compensation.


@helper
def _evaluate_taps(first: int, count: int, plane: int, layout: Layout, tables: Tables, work: Work, window: Vec) -> None:
    """Taps for a group of samples, and where each starts in a strip whose planes are `plane` apart."""
    records, taps, like = work.records, work.taps, zeros(_SINGLES, 1)
    per_vector = lanes(zeros(taps, 1)) // 2
    for k in range(count):
        prefetch(records, RECORD * item(work.order, first + k + GROUP))
        at = RECORD * item(work.order, first + k)
        x, y, z = np.int64(item(records, at + CELL_X)), np.int64(item(records, at + CELL_Y)), np.int64(item(records, at + CELL_W))
        work.starts[k] = z * plane + x * layout.cell + 2 * (y & per_vector)
        store(taps, _ALONG_X + k * TAPS, taps_at(tables.x, 0, tables.terms_xy, item(records, at + OFFSET_X), like))
        store(taps, _ALONG_W + k * TAPS, taps_at(tables.w, 0, tables.terms_w, item(records, at + OFFSET_W), like))
        along_y = taps_at(tables.y, y & (per_vector - 1), tables.terms_xy, item(records, at + OFFSET_Y), window)
        store(taps, _ALONG_Y + k * lanes(window), along_y)


@helper
def _spread_group(
    first: int, count: int, grid: np.ndarray, origin: int, plane: int, layout: Layout, tables: Tables, work: Work, window: Vec
) -> None:
    taps, cell = work.taps, lanes(window) + lanes(zeros(grid, 1))
    _evaluate_taps(first, count, plane, layout, tables, work, window)
    for k in range(count):
        at, along_y = RECORD * item(work.order, first + k), _ALONG_Y + k * lanes(window)
        value = pairs(item(work.records, at + REAL), item(work.records, at + IMAG), window)
        store(taps, along_y, load(taps, along_y, window) * value)
    # Plane by plane, so that what the group touches stays in the first-level cache.
    for z in range(layout.depth):
        for k in range(count):
            column = load(taps, _ALONG_Y + k * lanes(window), window) * item(taps, _ALONG_W + k * TAPS + z)
            at = item(work.starts, k) - origin + z * plane
            for x in range(layout.width):
                store(grid, at + x * cell, fma(column, item(taps, _ALONG_X + k * TAPS + x), load(grid, at + x * cell, window)))


@helper
def _gather_group(first: int, count: int, layout: Layout, tables: Tables, work: Work, window: Vec) -> None:
    taps, records, cell = work.taps, work.records, lanes(window) + lanes(zeros(work.strip, 1))
    sums = _ALONG_Y + GROUP * lanes(window)
    _evaluate_taps(first, count, layout.plane, layout, tables, work, window)
    for k in range(count):
        store(taps, sums + k * lanes(window), window)
    for z in range(layout.depth):
        for k in range(count):
            column, at = window, item(work.starts, k) + z * layout.plane
            for x in range(layout.width):
                column = fma(load(work.strip, at + x * cell, window), item(taps, _ALONG_X + k * TAPS + x), column)
            at = sums + k * lanes(window)
            store(taps, at, fma(column, item(taps, _ALONG_W + k * TAPS + z), load(taps, at, window)))
    for k in range(count):
        re, im = pair_total(load(taps, sums + k * lanes(window), window) * load(taps, _ALONG_Y + k * lanes(window), window))
        at = RECORD * item(work.order, first + k)
        c, s = item(records, at + REAL), item(records, at + IMAG)
        records[at + REAL], records[at + IMAG] = re * c - im * s, re * s + im * c


@kernel
def _spread(start: int, stop: int, grid: np.ndarray, origin: int, plane: int, layout: Layout, tables: Tables, work: Work) -> None:
    for first in range(start, stop, GROUP):
        count = min(GROUP, stop - first)
        if layout.window == 2:
            _spread_group(first, count, grid, origin, plane, layout, tables, work, zeros(grid, 2))
        elif layout.window == 3:
            _spread_group(first, count, grid, origin, plane, layout, tables, work, zeros(grid, 3))
        elif layout.window == 4:
            _spread_group(first, count, grid, origin, plane, layout, tables, work, zeros(grid, 4))
        else:
            _spread_group(first, count, grid, origin, plane, layout, tables, work, zeros(grid, 5))


@helper
def _spread_crowd(start: int, stop: int, x: int, z: int, layout: Layout, tables: Tables, work: Work) -> None:
    """Spread a crowded tile by Kahan's summation: lot by lot into a side buffer, which keeps what rounding leaves."""
    tile, strip, like = work.tile, work.strip, zeros(work.tile, 1)
    plane = (TILE_X + layout.width) * layout.cell
    for at in range(0, len(tile), lanes(like)):
        store(tile, at, like)
    for first in range(start, stop, tables.crowd):
        _spread(first, min(first + tables.crowd, stop), tile, z * plane + x * layout.cell, plane, layout, tables, work)
        for p in range(min(TILE_W + layout.depth - 1, layout.planes - z)):
            target = (z + p) * layout.plane + x * layout.cell
            for at in range(0, (min(TILE_X, layout.size_x - x) + layout.width - 1) * layout.cell, lanes(like)):
                old, new = load(strip, target + at, like), load(tile, p * plane + at, like)
                store(strip, target + at, old + new)
                store(tile, p * plane + at, new - ((old + new) - old))


@helper
def spread_strip(strip: int, layout: Layout, tables: Tables, work: Work) -> None:
    tiles = layout.tiles_x * layout.tiles_w
    done = np.int64(work.ends[strip * tiles])
    for tile in range(tiles):
        start, stop = np.int64(work.ends[strip * tiles + tile]), np.int64(work.ends[strip * tiles + tile + 1])
        crowded = stop - start > tables.crowd
        if crowded or tile == tiles - 1:
            _spread(done, start if crowded else stop, work.strip, np.int64(0), layout.plane, layout, tables, work)
            done = stop
        if crowded:
            _spread_crowd(start, stop, tile // layout.tiles_w * TILE_X, tile % layout.tiles_w * TILE_W, layout, tables, work)


@kernel
def gather_strip(strip: int, layout: Layout, tables: Tables, work: Work) -> None:
    tiles, grid = layout.tiles_x * layout.tiles_w, work.strip
    stop = np.int64(work.ends[(strip + 1) * tiles])
    for first in range(np.int64(work.ends[strip * tiles]), stop, GROUP):
        count = min(GROUP, stop - first)
        if layout.window == 2:
            _gather_group(first, count, layout, tables, work, zeros(grid, 2))
        elif layout.window == 3:
            _gather_group(first, count, layout, tables, work, zeros(grid, 3))
        elif layout.window == 4:
            _gather_group(first, count, layout, tables, work, zeros(grid, 4))
        else:
            _gather_group(first, count, layout, tables, work, zeros(grid, 5))
