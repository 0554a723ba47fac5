"""Spreads sorted samples on to a strip of the grid, and gathers them from it.

Samples go a GROUP at a time, in two steps. First their taps are evaluated into `RowWork.taps`, which holds those along
x, those along w, those along y, and then, to gather, sums of the same shape as those along y. Then `stencil.py` applies
each sample's taps to the grid.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, subroutine
from rascil_hvox.compiled.loops import ceil_div, clear, integer, store_pairs, unsigned
from rascil_hvox.compiled.scratch import aligned
from rascil_hvox.compiled.simd import (
    NATIVE_BYTES,
    Vec,
    cast,
    fma,
    following,
    if_less,
    item,
    lanes,
    load,
    make_complex,
    pair_total,
    pairs,
    store,
    zeros,
)

from .kernels import Kernel
from .layout import GROUP, RECORD, TAPS, TILE_W, TILE_X, Layout, RowWork, is_single
from .locate import CELL_W, CELL_X, CELL_Y, IMAG, OFFSET_W, OFFSET_X, OFFSET_Y, REAL
from .stencil import TapCells, add_inner, add_outer

_SINGLES = np.zeros(1, np.float32)  # A native vector of these has TAPS lanes.
# Where a group's taps stand in `RowWork.taps`. In float32 a sample's x and w taps share a vector, a half each.
_ALONG_X = 0
_ALONG_W = GROUP * TAPS
_ALONG_W_SINGLE = TAPS // 2
_ALONG_Y = 2 * GROUP * TAPS
_CACHED_BYTES = 18 << 10  # Of a tile's cells, in the planes that a group works on at once in float64. Measured.
_LANE_NUMBERS = np.arange(TAPS, dtype=np.float32)


class Tables(NamedTuple):
    """The kernels' polynomials as flat (term, TAPS), with the highest power first."""

    x: np.ndarray  # In float32 it holds w too,
    y: np.ndarray  # and this has each tap twice, for a real and an imaginary part.
    w: np.ndarray
    terms: int
    sum_limit: int  # The most samples that may be summed in one cell without compensation.


def _unpadded_taps(kernel: Kernel) -> np.ndarray:
    first_term = kernel.taps.any(axis=1).argmax()
    return kernel.taps[first_term:]


def _table(terms: int, dtype: type, by_first_lane: dict[int, np.ndarray]) -> np.ndarray:
    """Polynomials with fewer terms start with zeros."""
    table = aligned(terms * TAPS, dtype).reshape(terms, TAPS)
    table.fill(0)
    for lane, taps in by_first_lane.items():
        table[-len(taps) :, lane : lane + taps.shape[1]] = taps
    return table.ravel()


@lru_cache(maxsize=64)
def tables_for(uv: Kernel, w: Kernel, dtype: type, sum_limit: int) -> Tables:
    along_uv = _unpadded_taps(uv)
    along_w = _unpadded_taps(w)
    terms = max(len(along_uv), len(along_w))
    if dtype is np.float32:
        xw = _table(terms, dtype, {0: along_uv, _ALONG_W_SINGLE: along_w})
        y = _table(terms, dtype, {0: np.repeat(along_uv, 2, axis=1)})
        return Tables(x=xw, y=y, w=xw, terms=terms, sum_limit=sum_limit)
    xy = _table(terms, dtype, {0: along_uv})
    return Tables(x=xy, y=xy, w=_table(terms, dtype, {0: along_w}), terms=terms, sum_limit=sum_limit)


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
        while term < tables.terms:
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
def _polynomials(record: int, tables: Tables, work: RowWork) -> tuple[Vec, Vec, Vec]:
    """A sample's taps along x, y and w. In one loop, the three keep the processor busy."""
    like = zeros(_SINGLES, 1)
    x = item(work.records, record + OFFSET_X)
    y = item(work.records, record + OFFSET_Y)
    w = item(work.records, record + OFFSET_W)
    along_x = load(tables.x, 0, like)
    along_y = load(tables.y, 0, like)
    along_w = load(tables.w, 0, like)
    term = 1
    while term < tables.terms:
        along_x = fma(along_x, x, load(tables.x, term * TAPS, like))
        along_y = fma(along_y, y, load(tables.y, term * TAPS, like))
        along_w = fma(along_w, w, load(tables.w, term * TAPS, like))
        term = following(term)
    return along_x, along_y, along_w


@helper
def _double_taps(
    first: int, count: int, plane_stride: int, layout: Layout, tables: Tables, work: RowWork, weigh: bool
) -> None:
    """The y taps are applied in aligned pieces, one to a layer, so they are shifted to where the sample starts."""
    zero = zeros(work.taps, 1)
    rows_of_layer = lanes(zero) // 2
    layer_stride = plane_stride // layout.layers
    length = layout.pieces * lanes(zero)
    for k in range(count):
        record = RECORD * item(work.order, first + k)
        along_x, along_y, along_w = _polynomials(record, tables, work)
        store(work.taps, _ALONG_X + k * TAPS, along_x)
        store(work.taps, _ALONG_W + k * TAPS, along_w)

        layer = _first_row(record, work) // rows_of_layer
        shift = _first_row(record, work) & (rows_of_layer - 1)
        re = item(work.records, record + REAL) if weigh else 1.0
        im = item(work.records, record + IMAG) if weigh else 1.0
        store(work.taps, _ALONG_Y + k * length, zero)
        store(work.taps, _ALONG_Y + (k + 1) * length - lanes(zero), zero)
        # What passes the end of its own pieces is zeros, which the next sample overwrites. The last
        # sample's fall on the sums of a gather, which have not begun.
        store_pairs(work.taps, _ALONG_Y + k * length + 2 * shift, make_complex(along_y * re, along_y * im))

        work.reaches[unsigned(k)] = ceil_div(shift + layout.support, rows_of_layer)
        start = _start(record, plane_stride, layout, work)
        piece = 0
        while piece < layout.pieces:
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

    Samples that start in the same place are then spread together. Narrow kernels go sample by sample, which keeps the
    overlapping stores of neighbours apart.
    """
    by_sample = is_single(grid)
    plane_bytes = layout.layers * (TILE_X + layout.support) * NATIVE_BYTES
    planes_at_once = layout.w_support if by_sample else max(_CACHED_BYTES // plane_bytes, 1)
    z = 0
    while z < layout.w_support:
        k = 0
        while k < count:
            samples = 1
            pieces = 1 if by_sample else item(work.reaches, k)
            if spreading and not by_sample:
                samples, pieces = _sharing_cells(k, count, layout, work)
            footprint = TapCells(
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


@subroutine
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
    done = 0
    if count > sum_limit:
        for tile in range(layout.tiles_x * layout.tiles_w):
            start = integer(work.ends[tile])
            stop = integer(work.ends[tile + 1])
            if stop - start > sum_limit:
                _spread(done, start, work.strip, 0, layout.plane_stride, layout, tables, work)
                _spread_compensated(start, stop, tile, layout, tables, work)
                done = stop
    _spread(done, integer(count), work.strip, 0, layout.plane_stride, layout, tables, work)


@subroutine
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
