"""Spreads sorted samples on to a strip of the grid, and gathers them from it.

Samples go a GROUP at a time, in two steps. First their taps are evaluated into `RowWork.taps`, which holds those along
x, those along w, those along y, and then, to gather, sums of the same shape as those along y. Then `stencil.py` applies
each sample's taps to the grid.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.loops import ceil_div, clear, integer, unsigned
from rascil_hvox.compiled.scratch import aligned
from rascil_hvox.compiled.simd import (
    Vec,
    cast,
    fma,
    following,
    if_less,
    item,
    lanes,
    load,
    pair_total,
    pairs,
    store,
    zeros,
)

from .kernels import Kernel, tap_table, taps_at
from .layout import GROUP, RECORD, TAPS, TILE_W, TILE_X, Layout, RowWork, is_single, lanes_of, pieces_of
from .locate import CELL_W, CELL_X, CELL_Y, IMAG, OFFSET_W, OFFSET_X, OFFSET_Y, REAL
from .stencil import Footprint, add_inner, add_outer

_SINGLES = np.zeros(1, np.float32)  # A native vector of these has TAPS lanes.
# Where a group's taps stand in `RowWork.taps`. In float32 a sample's x and w taps share a vector, a half each.
_ALONG_X = 0
_ALONG_W = GROUP * TAPS
_ALONG_W_SINGLE = TAPS // 2
_ALONG_Y = 2 * GROUP * TAPS
_PLANES_AT_ONCE = 2  # In float64. Measured.
_LANE_NUMBERS = np.arange(TAPS, dtype=np.float32)


class Tables(NamedTuple):
    """The kernels' `tap_table`s. That for y is in pairs, shifted to every place where it can start."""

    x: np.ndarray  # In float32 it holds w too, and has as many terms as y.
    y: np.ndarray
    w: np.ndarray
    terms_xy: int
    terms_w: int
    sum_limit: int  # The most samples that may be summed in one cell without compensation.


def _unpadded_taps(kernel: Kernel) -> np.ndarray:
    first_term = kernel.taps.any(axis=1).argmax()
    return kernel.taps[first_term:]


def _blank_table(terms: int, dtype: type) -> np.ndarray:
    table = aligned(terms * TAPS, dtype).reshape(terms, TAPS)
    table.fill(0)
    return table


def _single_tables(uv: Kernel, w: Kernel, dtype: type, sum_limit: int) -> Tables:
    """The highest power comes first, so the shorter polynomials start with zeros."""
    along_uv = _unpadded_taps(uv)
    along_w = _unpadded_taps(w)
    terms = max(len(along_uv), len(along_w))
    xw = _blank_table(terms, dtype)
    xw[-len(along_uv) :, : uv.support] = along_uv
    xw[-len(along_w) :, _ALONG_W_SINGLE : _ALONG_W_SINGLE + w.support] = along_w
    y = _blank_table(terms, dtype)
    y[-len(along_uv) :, : 2 * uv.support] = np.repeat(along_uv, 2, axis=1)
    return Tables(x=xw.ravel(), y=y.ravel(), w=xw.ravel(), terms_xy=terms, terms_w=terms, sum_limit=sum_limit)


@lru_cache(maxsize=64)
def tables_for(uv: Kernel, w: Kernel, dtype: type, sum_limit: int) -> Tables:
    lanes = lanes_of(dtype)
    pieces = pieces_of(uv.support, lanes)
    if pieces == 1:
        return _single_tables(uv, w, dtype, sum_limit)
    return Tables(
        x=tap_table(uv, dtype, TAPS),
        y=tap_table(uv, dtype, lanes, shifts=lanes // 2, repeat=2, pieces=pieces),
        w=tap_table(w, dtype, TAPS),
        terms_xy=len(uv.taps),
        terms_w=len(w.taps),
        sum_limit=sum_limit,
    )


@helper
def _start(record: int, plane_stride: int, layout: Layout, work: RowWork) -> int:
    """Where a sample's first x cell is, in a strip whose planes are `plane_stride` apart."""
    x = integer(item(work.records, record + CELL_X))
    z = integer(item(work.records, record + CELL_W))
    return z * plane_stride + x * layout.cell_stride


@helper
def _first_row(record: int, work: RowWork) -> int:
    return integer(item(work.records, record + CELL_Y))


@helper
def _factor(record: int, weigh: bool, work: RowWork) -> Vec:
    """What multiplies a sample's y taps."""
    like = zeros(work.taps, 1)
    if weigh:
        return pairs(item(work.records, record + REAL), item(work.records, record + IMAG), like)
    return like + 1


@helper
def _offsets_xw(record: int, work: RowWork) -> Vec:
    """A sample's x offset in the lower half of the lanes, and its w offset in the upper."""
    numbers = cast(load(_LANE_NUMBERS, 0, zeros(work.taps, 1)), work.taps)
    x = item(work.records, record + OFFSET_X)
    return if_less(numbers, _ALONG_W_SINGLE, x, item(work.records, record + OFFSET_W))


@helper
def _single_taps(
    first: int, count: int, plane_stride: int, layout: Layout, tables: Tables, work: RowWork, weigh: bool
) -> None:
    """Two samples at a time, so that four polynomials keep the processor busy."""
    like = zeros(work.taps, 1)
    k = 0
    while k < count:
        one = RECORD * item(work.order, first + k)
        two = RECORD * item(work.order, first + min(k + 1, count - 1))
        one_xw = _offsets_xw(one, work)
        two_xw = _offsets_xw(two, work)
        one_y = item(work.records, one + OFFSET_Y)
        two_y = item(work.records, two + OFFSET_Y)
        one_x_taps = two_x_taps = load(tables.x, 0, like)
        one_y_taps = two_y_taps = load(tables.y, 0, like)
        term = 1
        while term < tables.terms_xy:
            along_x = load(tables.x, term * TAPS, like)
            along_y = load(tables.y, term * TAPS, like)
            one_x_taps = fma(one_x_taps, one_xw, along_x)
            two_x_taps = fma(two_x_taps, two_xw, along_x)
            one_y_taps = fma(one_y_taps, one_y, along_y)
            two_y_taps = fma(two_y_taps, two_y, along_y)
            term = following(term)
        store(work.taps, _ALONG_X + k * TAPS, one_x_taps)
        store(work.taps, _ALONG_X + (k + 1) * TAPS, two_x_taps)
        store(work.taps, _ALONG_Y + k * TAPS, one_y_taps * _factor(one, weigh, work))
        store(work.taps, _ALONG_Y + (k + 1) * TAPS, two_y_taps * _factor(two, weigh, work))
        work.starts[unsigned(k)] = _start(one, plane_stride, layout, work) + 2 * _first_row(one, work)
        work.starts[unsigned(k + 1)] = _start(two, plane_stride, layout, work) + 2 * _first_row(two, work)
        k = following(k + 1)


@helper
def _double_taps(
    first: int, count: int, plane_stride: int, layout: Layout, tables: Tables, work: RowWork, weigh: bool
) -> None:
    """The y taps are applied in aligned pieces, one to a layer, so they are shifted to where the sample starts."""
    records = work.records
    like = zeros(_SINGLES, 1)
    native = zeros(work.taps, 1)
    shifts = lanes(native) // 2
    layer_stride = plane_stride // layout.layers
    for k in range(count):
        at = RECORD * item(work.order, first + k)
        start = _start(at, plane_stride, layout, work)
        layer = _first_row(at, work) // shifts
        shift = _first_row(at, work) & (shifts - 1)
        store(work.taps, _ALONG_X + k * TAPS, taps_at(tables.x, 0, tables.terms_xy, item(records, at + OFFSET_X), like))
        store(work.taps, _ALONG_W + k * TAPS, taps_at(tables.w, 0, tables.terms_w, item(records, at + OFFSET_W), like))
        factor = _factor(at, weigh, work)
        offset_y = item(records, at + OFFSET_Y)
        work.reaches[unsigned(k)] = ceil_div(shift + layout.support, shifts)
        piece = 0
        while piece < layout.pieces:
            along_y = taps_at(tables.y, shift * layout.pieces + piece, tables.terms_xy, offset_y, native)
            store(work.taps, _ALONG_Y + (k * layout.pieces + piece) * lanes(native), along_y * factor)
            layer -= layout.layers * (layer >= layout.layers)  # Round the ring, without a branch.
            work.starts[unsigned(k * layout.pieces + piece)] = start + layer * layer_stride
            layer += 1
            piece = following(piece)


@helper
def _evaluate_taps(
    first: int, count: int, plane_stride: int, layout: Layout, tables: Tables, work: RowWork, weigh: bool
) -> None:
    """Taps for a group of samples, and where each starts. With `weigh`, those along y carry the sample's value."""
    if is_single(work.taps):
        _single_taps(first, count, plane_stride, layout, tables, work, weigh)
    else:
        _double_taps(first, count, plane_stride, layout, tables, work, weigh)


@helper
def _sharing_cells(first: int, count: int, layout: Layout, work: RowWork) -> tuple[int, int]:
    """How many of a group's samples, from `first` on, start in the same place; and the most pieces that they reach."""
    start = item(work.starts, first * layout.pieces)
    pieces = item(work.reaches, first)
    stop = first + 1
    while stop < count and item(work.starts, stop * layout.pieces) == start:
        pieces = max(pieces, item(work.reaches, stop))
        stop = following(stop)
    return stop - first, pieces


@helper
def _apply_group(
    grid: np.ndarray, origin: int, plane_stride: int, count: int, layout: Layout, work: RowWork, spreading: bool
) -> None:
    """Wide kernels go a few planes at a time, so that what a group touches stays in the first-level cache.

    Narrow ones go sample by sample, which keeps the overlapping stores of neighbours apart.
    """
    by_sample = is_single(grid)
    planes_at_once = layout.w_support if by_sample else _PLANES_AT_ONCE
    z = 0
    while z < layout.w_support:
        k = 0
        while k < count:
            if by_sample:
                samples, pieces = 1, 1
            elif spreading:
                samples, pieces = _sharing_cells(k, count, layout, work)
            else:
                samples, pieces = 1, item(work.reaches, k)
            footprint = Footprint(
                origin=z * plane_stride - origin,
                first_start=k * layout.pieces,
                plane_stride=plane_stride,
                planes=min(planes_at_once, layout.w_support - z),
                pieces=pieces,
                samples=samples,
                support=layout.support,
                along_x=_ALONG_X + k * TAPS,
                along_y=_ALONG_Y + (k if spreading else GROUP + k) * layout.pieces * layout.lanes,
                along_w=(_ALONG_W_SINGLE if by_sample else _ALONG_W) + k * TAPS + z,
            )
            if spreading:
                add_outer(grid, work.taps, work.starts, footprint)
            else:
                add_inner(grid, work.taps, work.starts, footprint)
            k = following(k + samples - 1)
        z += planes_at_once


@kernel
def _spread(
    start: int,
    stop: int,
    grid: np.ndarray,
    origin: int,
    plane_stride: int,
    layout: Layout,
    tables: Tables,
    work: RowWork,
) -> None:
    """Add some sorted records to a grid, whose first element would stand at `origin` in a whole strip of its stride."""
    for first in range(start, stop, GROUP):
        count = min(GROUP, stop - first)
        _evaluate_taps(first, count, plane_stride, layout, tables, work, weigh=True)
        _apply_group(grid, origin, plane_stride, count, layout, work, spreading=True)


@helper
def _move_tile_to_strip(x: int, z: int, tile_layer_stride: int, layout: Layout, work: RowWork) -> None:
    """Add `work.tile` to the strip at cell `x` of w plane `z`, and leave in the tile what rounding lost."""
    tile = work.tile
    strip = work.strip
    like = zeros(tile, 1)
    planes = min(TILE_W + layout.w_support - 1, layout.planes - z)
    cells = min(TILE_X, layout.size_x - x) + layout.support - 1
    strip_layer_stride = layout.plane_stride // layout.layers
    for layer in range(planes * layout.layers):  # The layers of all planes are evenly spaced.
        source = layer * tile_layer_stride
        target = z * layout.plane_stride + layer * strip_layer_stride + x * layout.cell_stride
        for at in range(0, cells * layout.cell_stride, lanes(like)):
            old = load(strip, target + at, like)
            added = load(tile, source + at, like)
            summed = old + added
            store(strip, target + at, summed)
            store(tile, source + at, added - (summed - old))


@helper
def _spread_compensated(start: int, stop: int, tile: int, layout: Layout, tables: Tables, work: RowWork) -> None:
    """Spread a crowded tile by Kahan's summation: lot by lot into a side buffer, which keeps what rounding leaves."""
    x = tile // layout.tiles_w * TILE_X
    z = tile % layout.tiles_w * TILE_W
    layer_stride = (TILE_X + layout.support) * layout.cell_stride
    plane_stride = layout.layers * layer_stride
    origin = z * plane_stride + x * layout.cell_stride
    clear(work.tile, 0, len(work.tile))
    for first in range(start, stop, tables.sum_limit):
        _spread(first, min(first + tables.sum_limit, stop), work.tile, origin, plane_stride, layout, tables, work)
        _move_tile_to_strip(x, z, layer_stride, layout, work)


@helper
def spread_batch(count: int, sum_limit: int, layout: Layout, tables: Tables, work: RowWork) -> None:
    """Add the sorted records to the strip. Tiles with more than `sum_limit` of them are summed with compensation."""
    done = integer(0)  # Not a literal, for which Numba would compile `_spread` again.
    if count > sum_limit:
        for tile in range(layout.tiles_x * layout.tiles_w):
            start = integer(work.ends[tile])
            stop = integer(work.ends[tile + 1])
            if stop - start > sum_limit:
                _spread(done, start, work.strip, integer(0), layout.plane_stride, layout, tables, work)
                _spread_compensated(start, stop, tile, layout, tables, work)
                done = stop
    _spread(done, integer(count), work.strip, integer(0), layout.plane_stride, layout, tables, work)


@kernel
def gather_batch(stop: int, layout: Layout, tables: Tables, work: RowWork) -> None:
    """Multiply each sorted record's value by the strip's value there."""
    taps = work.taps
    records = work.records
    zero = zeros(taps, 1)
    length = layout.pieces * lanes(zero)
    to_sums = GROUP * length  # From a sample's y taps to its sums over x and w.
    clear(taps, _ALONG_Y + to_sums, len(taps))
    for first in range(0, stop, GROUP):
        count = min(GROUP, stop - first)
        _evaluate_taps(first, count, layout.plane_stride, layout, tables, work, weigh=False)
        _apply_group(work.strip, 0, layout.plane_stride, count, layout, work, spreading=False)
        for k in range(count):
            value = zero
            piece = 0
            while piece < layout.pieces:
                at = _ALONG_Y + k * length + piece * lanes(zero)
                value = fma(load(taps, at, zero), load(taps, at + to_sums, zero), value)
                store(taps, at + to_sums, zero)
                piece = following(piece)
            re, im = pair_total(value)
            at = RECORD * item(work.order, first + k)
            cos = item(records, at + REAL)
            sin = item(records, at + IMAG)
            records[unsigned(at + REAL)] = re * cos - im * sin
            records[unsigned(at + IMAG)] = re * sin + im * cos
