"""Spreads sorted samples on to a strip of the grid, and gathers them from it."""

from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.simd import fma, following, item, lanes, load, pair_total, pairs, prefetch, store, zeros

from .kernels import taps_at
from .layout import GROUP, RECORD, TAPS, TILE_W, TILE_X, Layout, Work
from .locate import CELL_W, CELL_X, CELL_Y, IMAG, OFFSET_W, OFFSET_X, OFFSET_Y, REAL
from .stencil import add_inner, add_outer

_ALONG_X, _ALONG_W, _ALONG_Y = 0, GROUP * TAPS, 2 * GROUP * TAPS  # Where a group's taps stand in `Work.taps`.
_SINGLES = np.zeros(1, np.float32)  # A native vector of these has TAPS lanes.


class Tables(NamedTuple):
    """The kernels' `tap_table`s. That for y is in pairs, shifted to every place where it can start."""

    x: np.ndarray
    y: np.ndarray
    w: np.ndarray
    terms_xy: int
    terms_w: int
    crowd: int  # The most samples that may be summed in one cell without compensation.


@helper
def _is_single(array: np.ndarray) -> bool:
    """Known when compiling, unlike `layout.pieces == 1`."""
    return lanes(zeros(array, 1)) == TAPS


@helper
def _evaluate_taps(first: int, count: int, plane: int, weigh: bool, layout: Layout, tables: Tables, work: Work) -> None:
    """Taps for a group of samples, and where each starts in a strip whose planes are `plane` apart.

    With `weigh`, those along y are multiplied by the sample's value.
    """
    records, taps, like, native = work.records, work.taps, zeros(_SINGLES, 1), zeros(work.taps, 1)
    shifts = 1 if _is_single(taps) else lanes(native) // 2
    for k in range(count):
        prefetch(records, RECORD * item(work.order, first + k + GROUP))
        at = RECORD * item(work.order, first + k)
        x = np.int64(item(records, at + CELL_X))
        y = np.int64(item(records, at + CELL_Y))
        z = np.int64(item(records, at + CELL_W))
        work.starts[k] = z * plane + x * layout.cell + 2 * (y & (lanes(native) - shifts))
        store(taps, _ALONG_X + k * TAPS, taps_at(tables.x, 0, tables.terms_xy, item(records, at + OFFSET_X), like))
        store(taps, _ALONG_W + k * TAPS, taps_at(tables.w, 0, tables.terms_w, item(records, at + OFFSET_W), like))
        value, j = pairs(item(records, at + REAL), item(records, at + IMAG), native) if weigh else native + 1, 0
        while j < layout.pieces:
            along_y = taps_at(
                tables.y,
                (y & (shifts - 1)) * layout.pieces + j,
                tables.terms_xy,
                item(records, at + OFFSET_Y),
                native,
            )
            store(taps, _ALONG_Y + (k * layout.pieces + j) * lanes(native), along_y * value)
            j = following(j)


@helper
def _apply_group(
    grid: np.ndarray, origin: int, plane: int, count: int, layout: Layout, work: Work, spreading: bool
) -> None:
    """Wide kernels go plane by plane, so that what a group touches stays in the first-level cache.

    Narrow ones go sample by sample, which keeps the overlapping stores of neighbours apart.
    """
    by_sample = _is_single(grid)
    outer, outers, inners = 0, count if by_sample else layout.depth, layout.depth if by_sample else count
    taps, length = work.taps, layout.pieces * layout.lanes
    while outer < outers:
        inner = 0
        while inner < inners:
            k, z = (outer, inner) if by_sample else (inner, outer)
            at, along_w = item(work.starts, k) - origin + z * plane, item(taps, _ALONG_W + k * TAPS + z)
            if spreading:
                add_outer(grid, at, taps, _ALONG_Y + k * length, _ALONG_X + k * TAPS, along_w, layout.width)
            else:
                add_inner(grid, at, taps, _ALONG_Y + (GROUP + k) * length, _ALONG_X + k * TAPS, along_w, layout.width)
            inner = following(inner)
        outer = following(outer)


@kernel
def _spread(
    start: int, stop: int, grid: np.ndarray, origin: int, plane: int, layout: Layout, tables: Tables, work: Work
) -> None:
    for first in range(start, stop, GROUP):
        _evaluate_taps(first, min(GROUP, stop - first), plane, True, layout, tables, work)
        _apply_group(grid, origin, plane, min(GROUP, stop - first), layout, work, True)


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
            _spread_crowd(
                start, stop, tile // layout.tiles_w * TILE_X, tile % layout.tiles_w * TILE_W, layout, tables, work
            )


@kernel
def gather_strip(strip: int, layout: Layout, tables: Tables, work: Work) -> None:
    """Multiply each of the strip's samples by the grid's value there."""
    tiles, taps, records, zero = layout.tiles_x * layout.tiles_w, work.taps, work.records, zeros(work.taps, 1)
    stop, length = work.ends[(strip + 1) * tiles], layout.pieces * lanes(zero)
    for at in range(_ALONG_Y + GROUP * length, len(taps), lanes(zero)):
        store(taps, at, zero)
    for first in range(np.int64(work.ends[strip * tiles]), stop, GROUP):
        count = min(GROUP, stop - first)
        _evaluate_taps(first, count, layout.plane, False, layout, tables, work)
        _apply_group(work.strip, 0, layout.plane, count, layout, work, False)
        for k in range(count):
            value, j = zero, 0
            while j < layout.pieces:
                at = _ALONG_Y + k * length + j * lanes(zero)
                value, j = fma(load(taps, at, zero), load(taps, at + GROUP * length, zero), value), following(j)
                store(taps, at + GROUP * length, zero)
            (re, im), at = pair_total(value), RECORD * item(work.order, first + k)
            c, s = item(records, at + REAL), item(records, at + IMAG)
            records[at + REAL], records[at + IMAG] = re * c - im * s, re * s + im * c
