"""The shape of a facet's working arrays.

A facet's (x, y, w) grid is never whole in memory. It is visited in *strips* of one SIMD vector of y rows, laid out as
[plane][x][y] with complex pairs, and with spare rows for the taps that reach into the next strip. A finished strip is
transformed along x, and only the wanted image columns are kept, in a *slot* of the *half-transformed grid*
[batch of columns][plane][slot][y][column]. Strips that no sample reaches have no slot. A strip that several threads
reach has one for each, and these are summed when they are read. In this folder a bare "plane" is always a w plane.

In float64 the kernels are wide, and most of a strip is spare rows, which would be slow to move. Its layout is then
[plane][layer][x][y], where a *layer* is one vector of rows. The layers form a ring, on which each strip starts two
further on than the last. In float32 there is one layer.

Each set of arrays is a record, which also serves to hold their lengths and their dtypes. The cost model and the
allocation therefore read the same list.
"""

from typing import Any, NamedTuple, TypeVar

import numpy as np

from rascil_hvox.compiled import simd
from rascil_hvox.compiled.jit import helper, shared
from rascil_hvox.compiled.loops import ceil_div
from rascil_hvox.compiled.scratch import Scratch
from rascil_hvox.compiled.simd import NATIVE_BYTES
from rascil_hvox.gridder.samples import LONGEST_TRACK

# Samples are sorted into tiles of one strip by this many cells and w planes. Arbitrary.
TILE_X = 8
TILE_W = 4
SPOTS = 2 * TILE_X * TILE_W  # Where in a tile a float64 sample can start: on either of the strip's own two layers.
RECORD = 8  # Numbers kept per sample; see `locate`.
GROUP = 16  # Samples whose taps are evaluated together. Arbitrary.
TAPS = 16  # Lanes for the x or w taps of one sample. Derived: the greatest support.
SUPPORTS = {16: range(3, 9), 8: range(5, 17)}  # Of the uv kernel, by the lanes of the working precision.
W_SUPPORTS = {16: range(1, 9), 8: range(1, 17)}  # Of the w kernel, likewise.
REAL = "real"  # In place of a dtype: the working precision.
# Measured, roughly: a cell of one w plane of a strip costs half of a sample's time to drain and transform.
CELLS_PER_SAMPLE = 2.0

# For each section and strip, the index's table holds these. Strip s has the runs from END of s - 1 to its own END.
END, SAMPLES, LOW, HIGH = range(4)
TALLY_SIZE = 4
# A slot is a strip, a range of sections, and how many samples those have there. It has two ranges of planes: those that
# its own samples reach, and those together with what earlier strips spill into it.
STRIP, FIRST_SECTION, STOP_SECTION, SLOT_SAMPLES, OWN_FIRST_PLANE, OWN_STOP_PLANE, FIRST_PLANE, STOP_PLANE = range(8)
SLOT_SIZE = 8


class Layout(NamedTuple):
    size_x: int
    size_y: int
    planes: int  # along w
    support: int  # taps along x and y
    w_support: int  # taps along w
    lanes: int

    # Numba sees no properties of a tuple, so what is derived is stored too.
    window: int  # aligned vectors that hold one sample's y taps
    pieces: int  # see `pieces_of`
    layers: int
    cell_stride: int  # reals per x cell of a layer
    plane_stride: int  # reals per w plane of a strip
    strips: int
    spill: int  # how many strips beyond its own a sample's taps may reach
    tiles_x: int
    tiles_w: int


class Load(NamedTuple):
    """Bounds on what a facet must hold of its samples, and how the work is divided."""

    samples: int
    sections: int
    section_size: int
    batch: int  # samples that are placed and sorted at a time
    strips: int  # that samples reach
    shares: int  # into which the strips are divided
    row_workers: int
    column_workers: int


def lanes_of(dtype: type) -> int:
    return NATIVE_BYTES // np.dtype(dtype).itemsize


@helper
def is_single(array: np.ndarray) -> bool:
    """Whether an array is of float32. Known when compiling, unlike anything in a `Layout`."""
    return simd.lanes(simd.zeros(array, 1)) == 16


@shared
def window_of(support: int, lanes: int) -> int:
    """How many aligned vectors of complex pairs hold `support` taps, wherever they start."""
    return (support + lanes - 2) // (lanes // 2)


@shared
def pieces_of(support: int, lanes: int) -> int:
    """How many vectors a sample's y taps are applied in. In float32 they fit one, which is faster left unaligned."""
    return 1 if lanes == 16 else window_of(support, lanes)


@shared
def mean_pieces(support: int, lanes: int) -> float:
    """How many of them the taps reach, on average over where they start."""
    return 1.0 if lanes == 16 else 1 + (support - 1) / (lanes // 2)


@shared
def make_layout(size_x: int, size_y: int, planes: int, support: int, w_support: int, lanes: int) -> Layout:
    window = window_of(support, lanes)
    layers = 1 if lanes == 16 else window + 1
    cell_vectors = (window + 1) // layers
    layer_vectors = (size_x + support) * cell_vectors | 1  # An odd stride keeps the layers out of one cache set.
    return Layout(
        size_x=size_x,
        size_y=size_y,
        planes=planes,
        support=support,
        w_support=w_support,
        lanes=lanes,
        window=window,
        pieces=pieces_of(support, lanes),
        layers=layers,
        cell_stride=cell_vectors * lanes,
        plane_stride=layers * layer_vectors * lanes,
        strips=size_y // lanes,
        spill=window // 2,
        tiles_x=ceil_div(size_x, TILE_X),
        tiles_w=(planes - w_support) // TILE_W + 1,
    )


@shared
def first_layer(strip: int, layout: Layout) -> int:
    return 2 * strip % layout.layers


@shared
def most_slots(layout: Layout, load: Load) -> int:
    """Each share may start within a strip, and ends with those that it spills into. So does each side of y = 0."""
    return load.strips + load.shares * (layout.spill + 1) + layout.spill


class StripIndex(NamedTuple):
    """Shared by a block's threads."""

    runs: Any  # of one track's samples in one strip; each section's are sorted by strip
    table: Any  # (section, strip, TALLY_SIZE)
    slots: Any  # (slot, SLOT_SIZE)
    shares: Any  # share k has the slots from shares[k] to shares[k + 1]
    half: Any


INDEX_DTYPES = StripIndex(runs="uint32", table="int32", slots="int64", shares="int64", half=REAL)


@shared
def index_lengths(layout: Layout, load: Load, columns: int) -> StripIndex:
    slots = most_slots(layout, load)
    return StripIndex(
        runs=load.samples,
        table=load.sections * layout.strips * TALLY_SIZE,
        slots=slots * SLOT_SIZE,
        shares=load.shares + 1,
        half=ceil_div(columns, layout.lanes) * layout.planes * slots * 2 * layout.lanes**2,
    )


class RowWork(NamedTuple):
    """One thread's, while it indexes samples or works on strips."""

    unsorted: Any  # a section's runs, each followed by its strip
    staged: Any  # the u, then the v, then the w of a batch of samples; mirrored to w >= 0
    values: Any  # their values, as pairs
    origins: Any  # for each run of the batch: its first sample, and its length, which is negative if it was mirrored
    records: Any
    keys: Any  # each sample's tile
    ranks: Any  # while sorting: how many samples before each have its key
    spots: Any  # in float64, where in its tile each sample starts
    spot_ends: Any  # as `ends` and `order` below, for a first sort by spot
    by_spot: Any
    order: Any  # samples sorted by tile
    ends: Any  # tile k holds order[ends[k]:ends[k + 1]]
    starts: Any  # where each piece of each sample of a group begins in the strip
    reaches: Any  # how many pieces each sample of a group reaches
    taps: Any
    tile: Any
    strip: Any
    line: Any  # one FFT's data, and a spare point


ROW_DTYPES = RowWork(
    unsorted="uint32",
    staged="float64",
    values=REAL,
    origins="int64",
    records=REAL,
    keys="int32",
    ranks="int32",
    spots="int32",
    spot_ends="int32",
    by_spot="int32",
    order="int32",
    ends="int32",
    starts="int64",
    reaches="int64",
    taps=REAL,
    tile=REAL,
    strip=REAL,
    line=REAL,
)


@shared
def row_lengths(layout: Layout, load: Load) -> RowWork:
    batch = 16 * ceil_div(load.batch + LONGEST_TRACK + 16, 16)  # Its last run may overshoot, by a whole vector more.
    spotted = batch if layout.pieces > 1 else 0
    return RowWork(
        unsorted=2 * min(load.section_size, load.samples),
        staged=3 * batch,
        values=2 * batch,
        origins=2 * batch,
        records=RECORD * batch,
        keys=batch,
        ranks=batch,
        spots=spotted,
        spot_ends=SPOTS + 1,
        by_spot=spotted,
        order=batch + 2 * GROUP,
        ends=layout.tiles_x * layout.tiles_w + 1,
        starts=GROUP * layout.pieces,
        reaches=GROUP,
        taps=GROUP * (2 * TAPS + 2 * layout.pieces * layout.lanes),
        tile=(TILE_W + layout.w_support) * layout.layers * (TILE_X + layout.support) * layout.cell_stride,
        strip=layout.planes * layout.plane_stride,
        line=(layout.size_x + 1) * 2 * layout.lanes,
    )


class ColumnWork(NamedTuple):
    """One thread's, while it works on batches of columns."""

    line: Any
    sag: Any
    pixels: Any  # two arrays of (row, lane) for each sheet


COLUMN_DTYPES = ColumnWork(line=REAL, sag="float64", pixels=REAL)


@shared
def column_lengths(layout: Layout, rows: int, sheets: int) -> ColumnWork:
    return ColumnWork(
        line=layout.size_y * 2 * layout.lanes, sag=rows * layout.lanes, pixels=2 * sheets * rows * layout.lanes
    )


Arrays = TypeVar("Arrays", StripIndex, RowWork, ColumnWork)


def itemsizes(dtypes: Arrays, real: type) -> tuple[int, ...]:
    return tuple(np.dtype(real if dtype == REAL else dtype).itemsize for dtype in dtypes)


@shared
def total_bytes(lengths: Any, itemsizes: Any) -> int:
    nbytes = 0
    for k in range(len(lengths)):
        nbytes += lengths[k] * itemsizes[k] + NATIVE_BYTES
    return nbytes


def allocate(lengths: Arrays, dtypes: Arrays, real: type, scratch: Scratch, copies: int) -> list[Arrays]:
    """Array by array, not copy by copy: this is Python, for which every thread waits."""
    pairs = zip(lengths, dtypes, strict=True)
    tables = [scratch.rows(copies, length, real if dtype == REAL else dtype) for length, dtype in pairs]
    return [type(lengths)(*arrays) for arrays in zip(*tables, strict=True)]
