"""Places samples on a facet's grid, and sorts them by tile."""

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.phasor import phasor
from rascil_hvox.compiled.simd import (
    Vec,
    cast,
    floor,
    fma,
    if_less,
    imag,
    item,
    lanes,
    load_pairs,
    load_triples,
    make_complex,
    real,
    store,
    store_integers,
    store_records,
    zeros,
)

from .layout import RECORD, TILE_W, TILE_X, Layout, Work

# A sample's record: its offsets from the middle of its taps, its first cell, and its value.
OFFSET_X, OFFSET_Y, OFFSET_W, CELL_X, CELL_Y, CELL_W, REAL, IMAG = range(RECORD)


@helper
def _dot(matrix: np.ndarray, row: int, u: Vec, v: Vec, w: Vec) -> Vec:
    return fma(u, item(matrix, 3 * row), fma(v, item(matrix, 3 * row + 1), w * item(matrix, 3 * row + 2)))


@helper
def _clip(cell: Vec, last: int) -> Vec:
    """Rounding, or uvw changed under the plan, must not lead outside the grid."""
    return if_less(0 - cell, 0, if_less(cell, last, cell, last), 0)


@helper
def _place(position: Vec, size: int) -> tuple[Vec, Vec]:
    """The offset from the middle of the taps, and the first cell, wrapped."""
    cell = floor(position)
    return position - cell - 0.5, _clip(fma(floor((cell + 0.5) * (1 / size)), -size, cell), size - 1)


@helper
def _locate_vector(
    k: int, u: Vec, v: Vec, w: Vec, vis: np.ndarray, matrix: np.ndarray, w_start: float, layout: Layout, work: Work
) -> None:
    records, lead = work.records, 1 - layout.width / 2
    z = _dot(matrix, 2, u, v, w)
    sign = if_less(z, 0, -1, 1)  # The sky is real, so a sample may stand at -uvw instead.
    dx, x = _place(fma(_dot(matrix, 0, u, v, w), sign, lead), layout.size_x)
    dy, y = _place(fma(_dot(matrix, 1, u, v, w), sign, lead), layout.size_y)
    z = fma(z, sign, -w_start)
    plane = _clip(floor(z), layout.planes - layout.depth)
    value = phasor(_dot(matrix, 3, u, v, w) * sign, records)
    if len(vis):
        given = load_pairs(vis, 2 * k)
        value = value * make_complex(real(given), imag(given) * cast(sign, records))
    offsets = cast(dx, records), cast(dy, records), cast(z - plane - 0.5, records)
    cells = cast(x, records), cast(y, records), cast(plane, records)
    store_records(records, RECORD * k, offsets + cells + (real(value), imag(value)))
    store(work.signs, k, cast(sign, records))
    tile = fma(floor(y * (1 / lanes(u))), layout.tiles_x, floor(x * (1 / TILE_X)))
    store_integers(work.keys, k, fma(tile, layout.tiles_w, floor(plane * (1 / TILE_W))))


@helper
def _sort(count: int, keys: np.ndarray, ends: np.ndarray, order: np.ndarray) -> None:
    """A counting sort."""
    for tile in range(len(ends)):
        ends[tile] = 0
    for k in range(count):
        ends[np.uint64(item(keys, k) + 1)] += 1
    start = 0
    for tile in range(1, len(ends)):
        ends[tile], start = start, start + ends[tile]
    for k in range(count):
        slot = item(ends, item(keys, k) + 1)
        order[np.uint64(slot)], ends[np.uint64(item(keys, k) + 1)] = k, slot + 1
    for k in range(count, len(order)):
        order[k] = 0


@helper
def _mark_used(layout: Layout, ends: np.ndarray, used: np.ndarray) -> None:
    for strip in range(layout.strips):
        used[2 * strip], used[2 * strip + 1] = layout.planes, 0
    tile = 0
    for strip in range(layout.size_y // layout.lanes):
        low, high = layout.planes, 0
        for _ in range(layout.tiles_x):
            for plane in range(0, layout.tiles_w * TILE_W, TILE_W):
                if ends[tile + 1] > ends[tile]:
                    low, high = min(low, plane), max(high, min(plane + TILE_W + layout.depth - 1, layout.planes))
                tile += 1
        for reached in range(strip, strip + layout.window // 2 + 1):
            used[2 * reached], used[2 * reached + 1] = min(used[2 * reached], low), max(used[2 * reached + 1], high)


@kernel
def locate(uvw: np.ndarray, vis: np.ndarray, matrix: np.ndarray, w_start: float, layout: Layout, work: Work) -> None:
    """Fill the records and sort them. A record's value is the sample's, shifted to the facet's centre.

    matrix: (4, 3), from (u, v, w) to x and y in cells, w in planes, and the phase at the centre in turns.
    vis: pairs; empty for predict, whose records then hold the shift alone.
    """
    like = zeros(work.records, 1)
    for k in range(0, len(uvw), lanes(like)):
        if k + lanes(like) <= len(uvw):
            u, v, w = load_triples(uvw, 3 * k, like)
        else:
            for j in range(len(work.tail)):
                work.tail[j] = item(uvw, 3 * k + j) if 3 * k + j < uvw.size else 0
            u, v, w = load_triples(work.tail, 0, like)
        _locate_vector(k, u, v, w, vis, matrix, w_start, layout, work)
    _sort(len(uvw), work.keys, work.ends, work.order)
    _mark_used(layout, work.ends, work.used)


@kernel
def collect(work: Work, vis: np.ndarray) -> None:
    """Read predicted values from the records. They were summed with invert's sign, which is right if mirrored."""
    for k in range(len(vis) // 2):
        vis[2 * k] = item(work.records, RECORD * k + REAL)
        vis[2 * k + 1] = -item(work.signs, k) * item(work.records, RECORD * k + IMAG)
