"""Places samples on a facet's grid, and sorts them by tile."""

import numpy as np

from ..jit import helper, kernel
from ..phasor import phasor
from ..simd import Vec, cast, floor, fma, if_less, imag, item, lanes, load, real, store, zeros
from .layout import BATCH, RECORD, TILE_W, TILE_X, Layout, Work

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
def _place(position: Vec, size: int, fields: np.ndarray, offset_at: int, cell_at: int) -> None:
    cell = floor(position)
    store(fields, offset_at, cast(position - cell - 0.5, fields))
    store(fields, cell_at, cast(_clip(fma(floor((cell + 0.5) * (1 / size)), -size, cell), size - 1), fields))


@helper
def _locate_batch(matrix: np.ndarray, w_start: float, layout: Layout, coordinates: np.ndarray, fields: np.ndarray) -> None:
    like, lead = zeros(fields, 1), 1 - layout.width / 2
    for k in range(0, BATCH, lanes(like)):
        u, v, w = load(coordinates, k, like), load(coordinates, BATCH + k, like), load(coordinates, 2 * BATCH + k, like)
        z = _dot(matrix, 2, u, v, w)
        sign = if_less(z, 0, -1, 1)  # The sky is real, so a sample may stand at -uvw instead.
        store(coordinates, 3 * BATCH + k, sign)
        x, y = fma(_dot(matrix, 0, u, v, w), sign, lead), fma(_dot(matrix, 1, u, v, w), sign, lead)
        _place(x, layout.size_x, fields, OFFSET_X * BATCH + k, CELL_X * BATCH + k)
        _place(y, layout.size_y, fields, OFFSET_Y * BATCH + k, CELL_Y * BATCH + k)
        z = fma(z, sign, -w_start)
        plane = _clip(floor(z), layout.planes - layout.depth)
        store(fields, OFFSET_W * BATCH + k, cast(z - plane - 0.5, fields))
        store(fields, CELL_W * BATCH + k, cast(plane, fields))
        shift = phasor(_dot(matrix, 3, u, v, w) * sign, fields)
        store(fields, REAL * BATCH + k, real(shift))
        store(fields, IMAG * BATCH + k, imag(shift))


@helper
def _sort(keys: np.ndarray, ends: np.ndarray, order: np.ndarray) -> None:
    """A counting sort. `ends` comes in with tile k's count at k + 1."""
    start = 0
    for tile in range(1, len(ends)):
        ends[tile], start = start, start + ends[tile]
    for k in range(len(keys)):
        slot = np.uint64(keys[k] + 1)
        order[np.uint64(ends[slot])] = k
        ends[slot] += 1
    for k in range(len(keys), len(order)):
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
    coordinates, fields, records, ends = work.coordinates, work.fields, work.records, work.ends
    like = zeros(fields, 1)
    for tile in range(len(ends)):
        ends[tile] = 0
    for first in range(0, len(uvw), BATCH):
        count = min(BATCH, len(uvw) - first)
        for k in range(BATCH):
            for axis in range(3):
                coordinates[axis * BATCH + k] = item(uvw, 3 * (first + min(k, count - 1)) + axis)
        _locate_batch(matrix, w_start, layout, coordinates, fields)
        for k in range(count):
            sample, sign = np.uint64(first + k), fields.dtype.type(item(coordinates, 3 * BATCH + k))
            for field in range(RECORD):
                records[np.uint64(RECORD * (first + k) + field)] = item(fields, field * BATCH + k)
            if len(vis):
                c, s = item(fields, REAL * BATCH + k), item(fields, IMAG * BATCH + k)
                re, im = item(vis, 2 * (first + k)), item(vis, 2 * (first + k) + 1) * sign
                records[np.uint64(RECORD * (first + k) + REAL)] = re * c - im * s
                records[np.uint64(RECORD * (first + k) + IMAG)] = re * s + im * c
            x, y = np.int64(item(fields, CELL_X * BATCH + k)), np.int64(item(fields, CELL_Y * BATCH + k))
            plane = np.int64(item(fields, CELL_W * BATCH + k))
            key = (y // lanes(like) * layout.tiles_x + x // TILE_X) * layout.tiles_w + plane // TILE_W
            work.keys[sample], work.flipped[sample] = key, sign < 0
            ends[np.uint64(key + 1)] += 1
    _sort(work.keys, ends, work.order)
    _mark_used(layout, ends, work.used)


@kernel
def collect(work: Work, vis: np.ndarray) -> None:
    """Read predicted values from the records. They were summed with invert's sign, which is right if mirrored."""
    for k in range(len(work.flipped)):
        im = item(work.records, RECORD * k + IMAG)
        vis[2 * k], vis[2 * k + 1] = item(work.records, RECORD * k + REAL), im if work.flipped[k] else -im
