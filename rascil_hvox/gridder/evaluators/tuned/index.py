"""Indexes a block's samples by strip, and divides the strips among threads.

What is sorted is not samples but *runs*: consecutive samples of one track that fall in one strip.
"""

from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.loops import integer, unsigned
from rascil_hvox.compiled.simd import (
    Vec,
    floor,
    fma,
    following,
    if_less,
    item,
    lanes,
    load_triples,
    store_integers,
    zeros,
)
from rascil_hvox.gridder.samples import Section, Tracks, section_of

from .layout import (
    CELLS_PER_SAMPLE,
    END,
    FIRST_PLANE,
    FIRST_SECTION,
    HIGH,
    LOW,
    OWN_FIRST_PLANE,
    OWN_STOP_PLANE,
    SAMPLES,
    SLOT_SAMPLES,
    SLOT_SIZE,
    STOP_PLANE,
    STOP_SECTION,
    STRIP,
    TALLY_SIZE,
    Layout,
    StripIndex,
)

_MOST_STRIPS = 1 << 14  # For `_find_single_runs`, which packs a plane, a strip and a sign into 31 bits. Arbitrary.
_DOUBLES = np.zeros(1)


class GridProjection(NamedTuple):
    """The dot product of each vector with (u, v, w) gives what its name says."""

    x_cells: np.ndarray
    y_cells: np.ndarray
    w_planes: np.ndarray
    centre_turns: np.ndarray  # the phase at the facet's middle pixel
    w_start: float  # the least |w|, in planes


@helper
def pack_run(track: int, is_mirrored: bool, first: int, count: int) -> int:
    """`track` is counted within its section, and `first` within the track.

    Derived from LONGEST_TRACK and LONGEST_SECTION: `first` and `count` take 8 bits each, and `track` 15.
    """
    return (track << 17) | (is_mirrored << 16) | (first << 8) | (count - 1)


@helper
def unpack_run(run: int) -> tuple[int, bool, int, int]:
    bits = integer(run)
    return bits >> 17, (bits >> 16) & 1 != 0, (bits >> 8) & 255, (bits & 255) + 1


@helper
def project(axis: np.ndarray, u: Vec, v: Vec, w: Vec) -> Vec:
    return fma(u, item(axis, 0), fma(v, item(axis, 1), w * item(axis, 2)))


@helper
def clip(cell: Vec, first: int, last: int) -> Vec:
    """Rounding, or uvw changed under the plan, must not lead outside the grid."""
    return if_less(first - cell, 0, if_less(cell, last, cell, last), first)


@helper
def _dot(axis: np.ndarray, uvw: np.ndarray, track: int) -> float:
    at = 3 * track
    return item(uvw, at) * item(axis, 0) + item(uvw, at + 1) * item(axis, 1) + item(uvw, at + 2) * item(axis, 2)


@helper
def _wrapped(strip: float, strips: int) -> int:
    number = integer(strip)
    number += strips * (number < 0)
    return number if unsigned(number) < unsigned(strips) else number % strips


@helper
def _first_plane(w: float, projection: GridProjection, layout: Layout) -> int:
    return min(max(integer(w - projection.w_start), 0), layout.planes - layout.w_support)


@helper
def _tally(tallies: np.ndarray, strip: int, count: int, low: int, high: int) -> None:
    at = TALLY_SIZE * strip
    tallies[unsigned(at + END)] += 1
    tallies[unsigned(at + SAMPLES)] += count
    if low < item(tallies, at + LOW):
        tallies[unsigned(at + LOW)] = low
    if high > item(tallies, at + HIGH):
        tallies[unsigned(at + HIGH)] = high


@helper
def _find_runs(
    section: Section,
    tracks: Tracks,
    projection: GridProjection,
    layout: Layout,
    tallies: np.ndarray,
    found: np.ndarray,
) -> int:
    """Fill `found` with each run and its strip in turn. Returns how many there are."""
    scales = section.first_scale
    length = section.length
    per_strip = 1 / layout.lanes
    lead = (1 - layout.support / 2) * per_strip  # From a sample to its first tap.
    count = 0
    if length == 1 and layout.planes * _MOST_STRIPS < 1 << 30 and layout.strips <= _MOST_STRIPS:
        count = _find_single_runs(section, tracks, projection, layout, tallies, found)
    for track in range(count, section.tracks):
        w = _dot(projection.w_planes, tracks.uvw, section.first_track + track)
        y = _dot(projection.y_cells, tracks.uvw, section.first_track + track) * per_strip
        is_mirrored = w < 0  # The sky is real, so a sample may stand at -uvw instead.
        y *= 1 - 2 * is_mirrored
        first = 0
        while first < length:
            least = greatest = item(tracks.scales, scales + first)
            strip = np.floor(y * least + lead)
            stop = first + 1
            while stop < length:
                scale = item(tracks.scales, scales + stop)
                if np.floor(y * scale + lead) != strip:
                    break
                least = min(least, scale)
                greatest = max(greatest, scale)
                stop = following(stop)
            number = _wrapped(strip, layout.strips)
            low = _first_plane(abs(w) * least, projection, layout)
            high = _first_plane(abs(w) * greatest, projection, layout)
            _tally(tallies, number, stop - first, low, high + layout.w_support)
            found[unsigned(2 * count)] = pack_run(track, is_mirrored, first, stop - first)
            found[unsigned(2 * count + 1)] = number
            count += 1
            first = stop
    return count


@helper
def _find_single_runs(
    section: Section, tracks: Tracks, projection: GridProjection, layout: Layout, tallies: np.ndarray, found: np.ndarray
) -> int:
    """The same for tracks of one sample, a vector at a time. Returns how many it has done, leaving under a vector."""
    like = zeros(_DOUBLES, 1)
    scale = item(tracks.scales, section.first_scale)
    per_strip = 1 / layout.lanes
    done = section.tracks - section.tracks % lanes(like)
    for first in range(0, done, lanes(like)):
        u, v, w = load_triples(tracks.uvw, 3 * (section.first_track + first), like)
        z = project(projection.w_planes, u, v, w) * scale
        sign = if_less(z, 0, -1, 1)
        y = project(projection.y_cells, u, v, w) * (scale * per_strip)
        strips = floor(fma(y, sign, (1 - layout.support / 2) * per_strip))
        wraps = floor((strips + 0.5) * (1 / layout.strips))
        strips = clip(fma(wraps, -layout.strips, strips), 0, layout.strips - 1)
        planes = clip(floor(fma(z, sign, -projection.w_start)), 0, layout.planes - layout.w_support)
        # One number holds all three, since taking a lane out of a vector is slow.
        store_integers(found, 2 * first + lanes(like), fma(fma(planes, _MOST_STRIPS, strips), 2, if_less(z, 0, 1, 0)))
        for k in range(lanes(like)):
            packed = integer(item(found, 2 * first + lanes(like) + k))
            plane, strip = divmod(unsigned(packed >> 1), unsigned(_MOST_STRIPS))
            _tally(tallies, integer(strip), 1, integer(plane), integer(plane) + layout.w_support)
            found[unsigned(2 * (first + k))] = pack_run(first + k, packed & 1, 0, 1)
            found[unsigned(2 * (first + k) + 1)] = strip
    return done


@kernel
def index_sections(
    first: int,
    stop: int,
    tracks: Tracks,
    projection: GridProjection,
    layout: Layout,
    index: StripIndex,
    found: np.ndarray,
) -> None:
    """Sort the runs of some sections by strip, with a counting sort, and fill their rows of the table."""
    size = layout.strips * TALLY_SIZE
    for number in range(first, stop):
        section = section_of(tracks, number)
        tallies = index.table[number * size :]
        for at in range(0, size, TALLY_SIZE):
            tallies[at + END] = tallies[at + SAMPLES] = tallies[at + HIGH] = 0
            tallies[at + LOW] = layout.planes
        count = _find_runs(section, tracks, projection, layout, tallies, found)
        start = 0
        for at in range(END, size, TALLY_SIZE):
            runs = tallies[at]
            tallies[at] = start
            start += runs
        runs_of_section = index.runs[section.first_sample :]
        for k in range(count):
            at = unsigned(TALLY_SIZE * item(found, 2 * k + 1) + END)
            runs_of_section[unsigned(tallies[at])] = item(found, 2 * k)
            tallies[at] += 1


@helper
def _open_slot(slots: np.ndarray, count: int, share_start: int, strip: int, section: int, layout: Layout) -> bool:
    """Start a slot with no samples. Returns whether earlier slots of its share spill into it."""
    slot = slots[count * SLOT_SIZE :]
    slot[STRIP] = strip
    slot[FIRST_SECTION] = slot[STOP_SECTION] = section
    slot[FIRST_PLANE] = layout.planes
    slot[STOP_PLANE] = slot[SLOT_SAMPLES] = 0
    for earlier in range(max(count - layout.spill, share_start), count):
        other = slots[earlier * SLOT_SIZE :]
        if other[SLOT_SAMPLES] and other[STRIP] + layout.spill >= strip:
            slot[FIRST_PLANE] = min(slot[FIRST_PLANE], other[OWN_FIRST_PLANE])
            slot[STOP_PLANE] = max(slot[STOP_PLANE], other[OWN_STOP_PLANE])
    return slot[STOP_PLANE] > 0


@helper
def _add_spill(slots: np.ndarray, count: int, share_start: int, strip: int, layout: Layout) -> int:
    """Slots for what a share's last strips spill into. Returns the new count."""
    for later in range(strip + 1, strip + 1 + layout.spill):
        if (count + 1) * SLOT_SIZE <= len(slots):
            count += _open_slot(slots, count, share_start, later, 0, layout)
    return count


@helper
def _total_work(layout: Layout, sections: int, table: np.ndarray, strip_cost: float) -> float:
    """In samples. Each strip that has any costs `strip_cost` more, to transform."""
    size = layout.strips * TALLY_SIZE
    work = 0.0
    for strip in range(layout.strips):
        samples = 0
        for section in range(sections):
            samples += table[section * size + strip * TALLY_SIZE + SAMPLES]
        if samples:
            work += samples + strip_cost
    return work


@helper
def _add_tally(slot: np.ndarray, tally: np.ndarray) -> None:
    """Give a slot one more section's samples in its strip."""
    slot[SLOT_SAMPLES] += tally[SAMPLES]
    slot[OWN_FIRST_PLANE] = min(slot[OWN_FIRST_PLANE], tally[LOW])
    slot[OWN_STOP_PLANE] = max(slot[OWN_STOP_PLANE], tally[HIGH])


@kernel
def share_strips(layout: Layout, sections: int, index: StripIndex) -> tuple[int, int]:
    """Fill the slots, and cut them into shares of about equal work. Returns how many of each; -1 on overflow."""
    table = index.table
    slots = index.slots
    size = layout.strips * TALLY_SIZE
    strip_cost = layout.size_x * layout.planes / CELLS_PER_SAMPLE
    work = _total_work(layout, sections, table, strip_cost)
    most_shares = len(index.shares) - 1
    index.shares[0] = count = shares = 0
    done = 0.0
    for strip in range(layout.strips):
        section = 0
        while section < sections:
            if (count + layout.spill + 1) * SLOT_SIZE > len(slots):
                return -1, -1
            is_reached = _open_slot(slots, count, index.shares[shares], strip, section, layout)
            slot = slots[count * SLOT_SIZE :]
            slot[OWN_FIRST_PLANE] = layout.planes
            slot[OWN_STOP_PLANE] = 0
            target = work * (shares + 1) / most_shares if shares + 1 < most_shares else np.inf
            # A strip is cut only where its samples outweigh the cost of transforming it twice.
            while section < sections and (done + slot[SLOT_SAMPLES] < target or slot[SLOT_SAMPLES] < strip_cost):
                _add_tally(slot, table[section * size + strip * TALLY_SIZE :])
                section += 1
            slot[STOP_SECTION] = section
            slot[FIRST_PLANE] = min(slot[FIRST_PLANE], slot[OWN_FIRST_PLANE])
            slot[STOP_PLANE] = max(slot[STOP_PLANE], slot[OWN_STOP_PLANE])
            if slot[SLOT_SAMPLES]:
                done += slot[SLOT_SAMPLES] + (strip_cost if slot[FIRST_SECTION] == 0 else 0)
            if is_reached or slot[SLOT_SAMPLES]:  # Otherwise the next slot takes its place.
                count += 1
            if slot[SLOT_SAMPLES] and done >= target:  # The share is full.
                count = _add_spill(slots, count, index.shares[shares], strip, layout)
                shares += 1
                index.shares[shares] = count
    count = _add_spill(slots, count, index.shares[shares], layout.strips - 1, layout)
    if count > index.shares[shares]:
        shares += 1
        index.shares[shares] = count
    return count, shares
