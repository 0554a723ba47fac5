"""The shape of a facet's working arrays.

A facet's (x, y, w) grid is never whole in memory. It is visited in *strips* of one SIMD vector of y rows, laid out as
[plane][x][y] with complex pairs, and with spare rows for the taps that reach into the next strip. A finished strip is
transformed along x, and only the wanted image columns are kept, in the *half-transformed grid*
[batch of columns][plane][y][column].
"""

from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.simd import NATIVE_BYTES

TILE_X, TILE_W = 8, 4  # Samples are sorted into tiles of one strip by this many cells and planes.
RECORD = 8  # Numbers kept per sample; see `locate`.
GROUP = 16  # Samples whose taps are evaluated together.
TAPS = 16  # Lanes for the x or w taps of one sample.
WIDTHS = {16: range(3, 9), 8: range(5, 17)}  # Of the uv kernel, by the lanes of the working precision.


class Layout(NamedTuple):
    """Integers for one facet, or arrays of them for the cost model."""

    size_x: int
    size_y: int
    planes: int
    width: int  # taps along x and y
    depth: int  # taps along w
    lanes: int

    # Numba sees no properties of a tuple, so what is derived is stored too.
    window: int  # aligned vectors that hold one sample's y taps
    pieces: int  # see `pieces_of`
    cell: int  # reals per x cell of a strip
    plane: int  # reals per plane of a strip
    strips: int  # with those that wrap round to y = 0
    tiles_x: int
    tiles_w: int


def lanes_of(dtype: type) -> int:
    return NATIVE_BYTES // np.dtype(dtype).itemsize


def window_of(width: int, lanes: int) -> int:
    """How many aligned vectors of complex pairs hold `width` taps, wherever they start."""
    return (width + lanes - 2) // (lanes // 2)


def pieces_of(width: int, lanes: int) -> int:
    """How many vectors a sample's y taps are applied in. In float32 they fit one, which is faster left unaligned."""
    return 1 if lanes == 16 else window_of(width, lanes)


def make_layout(size_x: int, size_y: int, planes: int, width: int, depth: int, lanes: int) -> Layout:
    window = window_of(width, lanes)
    cell = (window + 1) * lanes
    plane = ((size_x + width) * (window + 1) | 1) * lanes  # An odd stride keeps planes out of one another's cache sets.
    strips = size_y // lanes + window // 2
    tiles = -(-size_x // TILE_X), (planes - depth) // TILE_W + 1
    return Layout(
        size_x, size_y, planes, width, depth, lanes, window, pieces_of(width, lanes), cell, plane, strips, *tiles
    )


def working_arrays(layout: Layout, rows: int, columns: int, samples: int) -> dict[str, tuple[int, str]]:
    """Length and kind ("real" in the working precision, or a dtype) of everything a facet takes from the scratch."""
    vector = 2 * layout.lanes
    batches = -(-columns // layout.lanes)
    return {
        "records": (RECORD * (samples + layout.lanes), "real"),
        "signs": (samples + layout.lanes, "real"),
        "keys": (samples + layout.lanes, "int32"),
        "order": (samples + 2 * GROUP, "int32"),
        "ends": (layout.strips * layout.tiles_x * layout.tiles_w + 1, "int32"),
        "used": (2 * layout.strips, "int32"),
        "tail": (3 * layout.lanes, "float64"),
        "starts": (GROUP, "int64"),
        "taps": (GROUP * (2 * TAPS + 2 * layout.pieces * layout.lanes), "real"),
        "tile": ((TILE_W + layout.depth) * (TILE_X + layout.width) * layout.cell, "real"),
        "strip": (layout.planes * layout.plane, "real"),
        "line": (np.maximum(layout.size_x, layout.size_y) * vector, "real"),
        "square": (layout.lanes * vector, "real"),
        "half": (batches * layout.planes * layout.strips * layout.lanes * vector, "real"),
        "sag": (rows * layout.lanes, "float64"),
        "pixels": (2 * rows * layout.lanes, "real"),
    }


class Work(NamedTuple):
    records: np.ndarray
    signs: np.ndarray  # -1 for the samples that were mirrored to w >= 0
    keys: np.ndarray  # each sample's tile
    order: np.ndarray  # samples sorted by tile
    ends: np.ndarray  # tile k holds order[ends[k]:ends[k + 1]]
    used: np.ndarray  # each strip's first plane with data, and the plane after its last
    tail: np.ndarray  # the last, partial vector of uvw
    starts: np.ndarray  # where each sample of a group begins in the strip
    taps: np.ndarray
    tile: np.ndarray
    strip: np.ndarray
    line: np.ndarray  # one FFT's data
    square: np.ndarray
    half: np.ndarray
    sag: np.ndarray
    pixels: np.ndarray
