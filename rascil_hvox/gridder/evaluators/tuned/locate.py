"""Places a batch of one strip's samples on a facet's grid, and sorts them by tile."""

from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, subroutine
from rascil_hvox.compiled.loops import load_pairs, unsigned
from rascil_hvox.compiled.phasor import phasor
from rascil_hvox.compiled.simd import (
    cast,
    floor,
    fma,
    following,
    imag,
    item,
    lanes,
    load,
    pairs,
    prefetch,
    real,
    store,
    store_integers,
    store_records,
    zeros,
)
from rascil_hvox.gridder.samples import Section, Tracks, section_of

from .index import GridProjection, clip, project, unpack_run
from .layout import (
    END,
    OWN_FIRST_PLANE,
    OWN_STOP_PLANE,
    RECORD,
    STOP_SECTION,
    STRIP,
    TALLY_SIZE,
    TILE_W,
    TILE_X,
    Layout,
    RowWork,
    StripIndex,
    first_layer,
    is_single,
)

# A sample's record: its offsets from the middle of its taps, its first cell, and its value.
# y counts from the first layer of the ring.
OFFSET_X, OFFSET_Y, OFFSET_W, CELL_X, CELL_Y, CELL_W, REAL, IMAG = range(RECORD)
_DOUBLES = np.zeros(1)
_AHEAD = 12  # Runs, by which memory is fetched before it is needed. Measured.


class Cursor(NamedTuple):
    """How far through a slot's runs the work has come."""

    section: int
    run: int  # among the section's runs in this strip


@helper
def _stage_run(run: int, section: Section, tracks: Tracks, vis: np.ndarray, at: int, work: RowWork) -> tuple[int, int]:
    """Append a run's coordinates and values to the batch. Returns its first sample, and its signed length."""
    track, is_mirrored, first, count = unpack_run(run)
    sign = 1 - 2 * is_mirrored
    stride = len(work.staged) // 3
    source = 3 * (section.first_track + track)
    u = item(tracks.uvw, source) * sign
    v = item(tracks.uvw, source + 1) * sign
    w = item(tracks.uvw, source + 2) * sign
    sample = section.first_sample + track * section.length + first
    scales = section.first_scale + first
    if section.length == 1:
        scale = item(tracks.scales, scales)
        work.staged[unsigned(at)] = u * scale
        work.staged[unsigned(stride + at)] = v * scale
        work.staged[unsigned(2 * stride + at)] = w * scale
        if len(vis):
            work.values[unsigned(2 * at)] = item(vis, 2 * sample)
            work.values[unsigned(2 * at + 1)] = item(vis, 2 * sample + 1) * sign
        return sample, sign
    like = zeros(_DOUBLES, 1)
    both = zeros(_DOUBLES, 2)
    conjugate = cast(pairs(1, sign, both), vis)
    k = 0
    while k < count:
        vector = load(tracks.scales, scales + k, like)
        store(work.staged, at + k, vector * u)
        store(work.staged, stride + at + k, vector * v)
        store(work.staged, 2 * stride + at + k, vector * w)
        if len(vis):
            store(work.values, 2 * (at + k), load(vis, 2 * (sample + k), both) * conjugate)
        k = following(k + lanes(like) - 1)
    return sample, count * sign


@helper
def _fetch(run: int, section: Section, tracks: Tracks, vis: np.ndarray) -> None:
    track, _, first, count = unpack_run(run)
    prefetch(tracks.uvw, 3 * (section.first_track + track) + 1)
    sample = section.first_sample + track * section.length + first
    prefetch(vis, 2 * sample)
    if section.length > 1:  # The run's middle too, and what its last vector reads beyond its end.
        prefetch(vis, 2 * sample + count)
        prefetch(vis, 2 * (sample + count) + lanes(zeros(_DOUBLES, 1)))


@helper
def _stage(
    cursor: Cursor,
    slot: np.ndarray,
    batch: int,
    tracks: Tracks,
    vis: np.ndarray,
    layout: Layout,
    index: StripIndex,
    work: RowWork,
) -> tuple[Cursor, int, int]:
    number, done = cursor
    samples = runs = 0
    while number < slot[STOP_SECTION]:
        section = section_of(tracks, number)
        tally = (number * layout.strips + slot[STRIP]) * TALLY_SIZE + END
        start = section.first_sample + (item(index.table, tally - TALLY_SIZE) if slot[STRIP] else 0)
        stop = section.first_sample + item(index.table, tally)
        at = start + done
        for ahead in range(at, min(at + _AHEAD, stop)):
            _fetch(item(index.runs, ahead), section, tracks, vis)
        while at < stop:
            if samples >= batch:
                return Cursor(number, at - start), samples, runs
            if at + _AHEAD < stop:
                _fetch(item(index.runs, at + _AHEAD), section, tracks, vis)
            first, length = _stage_run(item(index.runs, at), section, tracks, vis, samples, work)
            work.origins[unsigned(2 * runs)] = first
            work.origins[unsigned(2 * runs + 1)] = length
            samples += abs(length)
            runs += 1
            at = following(at)
        number += 1
        done = 0
    return Cursor(number, done), samples, runs


@helper
def _place(
    at: int, first_row: int, weigh: bool, slot: np.ndarray, projection: GridProjection, layout: Layout, work: RowWork
) -> None:
    """Make the records of one vector of staged samples."""
    records = work.records
    like = zeros(records, 1)
    stride = len(work.staged) // 3
    u = load(work.staged, at, like)
    v = load(work.staged, stride + at, like)
    w = load(work.staged, 2 * stride + at, like)
    lead = 1 - layout.support / 2

    x = project(projection.x_cells, u, v, w) + lead
    unwrapped = floor(x)
    wraps = floor((unwrapped + 0.5) * (1 / layout.size_x))
    cell_x = clip(fma(wraps, -layout.size_x, unwrapped), 0, layout.size_x - 1)
    # The index chose the strip and the planes. A sample that rounds to just outside them is left just outside its cell.
    y = project(projection.y_cells, u, v, w) + (lead - slot[STRIP] * lanes(like))
    y = fma(floor(fma(y - lanes(like) / 2, 1 / layout.size_y, 0.5)), -layout.size_y, y)
    cell_y = clip(floor(y), 0, lanes(like) - 1)
    z = project(projection.w_planes, u, v, w) - projection.w_start
    cell_w = clip(floor(z), slot[OWN_FIRST_PLANE], slot[OWN_STOP_PLANE] - layout.w_support)

    value = phasor(project(projection.centre_turns, u, v, w), records)
    if weigh:
        value = value * load_pairs(work.values, 2 * at)
    offsets = cast(x - unwrapped - 0.5, records), cast(y - cell_y - 0.5, records), cast(z - cell_w - 0.5, records)
    cells = cast(cell_x, records), cast(cell_y + first_row, records), cast(cell_w, records)
    store_records(records, RECORD * at, offsets + cells + (real(value), imag(value)))
    tile_x = floor(cell_x * (1 / TILE_X))
    tile_w = floor(cell_w * (1 / TILE_W))
    store_integers(work.keys, at, fma(tile_x, layout.tiles_w, tile_w))
    if not is_single(records):
        layer = floor(cell_y * (2 / lanes(like)))
        x_in_tile = cell_x - tile_x * TILE_X
        w_in_tile = cell_w - tile_w * TILE_W
        store_integers(work.spots, at, (2 * w_in_tile + layer) * TILE_X + x_in_tile)


@helper
def _sort(
    count: int, keys: np.ndarray, given: np.ndarray | None, ends: np.ndarray, order: np.ndarray, work: RowWork
) -> None:
    """A counting sort. Samples with equal keys stay in the order `given`, or else in their own."""
    for key in range(len(ends)):
        ends[key] = 0
    for k in range(count):
        following_key = unsigned(item(keys, k if given is None else item(given, k)) + 1)
        work.ranks[k] = ends[following_key]
        ends[following_key] += 1
    start = 0
    for key in range(len(ends)):
        start += ends[key]
        ends[key] = start
    for k in range(count):  # With the ranks known, no sample waits for the one before it.
        sample = k if given is None else item(given, k)
        order[unsigned(item(ends, item(keys, sample)) + item(work.ranks, k))] = sample


@subroutine
def locate_batch(
    cursor: Cursor,
    slot: np.ndarray,
    batch: int,
    tracks: Tracks,
    vis: np.ndarray,
    projection: GridProjection,
    layout: Layout,
    index: StripIndex,
    work: RowWork,
) -> tuple[Cursor, int, int]:
    """Make sorted records of a slot's next samples. Returns where to go on, and the numbers of samples and runs.

    A record's value is the sample's, shifted to the facet's centre. To predict, `vis` is empty, and it is the shift.
    """
    cursor, samples, runs = _stage(cursor, slot, batch, tracks, vis, layout, index, work)
    if samples:
        first_row = first_layer(slot[STRIP], layout) * layout.lanes // 2
        for at in range(0, samples, lanes(zeros(work.records, 1))):
            _place(at, first_row, len(vis) > 0, slot, projection, layout, work)
        if len(vis) and not is_single(vis):  # Samples that start in the same place are spread together.
            _sort(samples, work.spots, None, work.spot_ends, work.by_spot, work)
            _sort(samples, work.keys, work.by_spot, work.ends, work.order, work)
        else:
            _sort(samples, work.keys, None, work.ends, work.order, work)
    return cursor, samples, runs


@helper
def collect(runs: int, work: RowWork, vis: np.ndarray) -> None:
    """Write a batch's predicted values. They were summed with invert's sign, which is right for a mirrored sample."""
    record = 0
    for run in range(runs):
        prefetch(vis, 2 * item(work.origins, 2 * min(run + _AHEAD, runs - 1)))
        sample = item(work.origins, 2 * run)
        length = item(work.origins, 2 * run + 1)
        sign = 1 - 2 * (length > 0)
        stop = sample + abs(length)
        while sample < stop:
            vis[unsigned(2 * sample)] = item(work.records, record + REAL)
            vis[unsigned(2 * sample + 1)] = item(work.records, record + IMAG) * sign
            record += RECORD
            sample = following(sample)
