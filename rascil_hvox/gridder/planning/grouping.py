"""Cuts bands into tracks, and gives each track the fewest samples that can stand for its channels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rascil_hvox.compiled.jit import kernel
from rascil_hvox.compiled.loops import ceil_div, unsigned
from rascil_hvox.compiled.simd import item
from rascil_hvox.gridder.blocks import Budget
from rascil_hvox.gridder.compression import ChannelBasis, delay_points, design_basis, padded
from rascil_hvox.gridder.meshes import Bounds, Mesh, bounds_of, greatest_delay
from rascil_hvox.gridder.runs import read_only
from rascil_hvox.gridder.samples import LONGEST_TRACK, Samples, TrackGroup, UvwBand
from rascil_hvox.gridder.team import Team, even_ranges

from .cost import kernel_tolerance

_WIDEST_SPAN = 1.6  # A track's highest frequency over its lowest. A wider one would fit no shell well. Arbitrary.
_FEWEST_CHANNELS = 6  # For a basis to be tried. Arbitrary.
_MOST_NODES = 0.85  # As a share of the channels. Beyond it the change of basis costs what it saves. Measured.
# Tracks are classed by how many fringes their channels span over the field; each class has a basis.
_FRINGES = np.concatenate([[0.01, 0.1, 0.3, 0.6], 1.2 ** np.arange(31)])
_SAMPLE_SECONDS = 40e-9  # What gridding a sample costs, roughly.
_DESIGN_SECONDS = 2e-4  # What designing a basis costs, roughly; and besides that,
_DESIGN_TERM_SECONDS = 1e-9  # for each delay, channel and node.
_LEAST_RETURN = 3  # A basis must save this many times what it costs. Arbitrary.
_LIMITS_LENGTH = 64  # Derived: what the six steps of `_classify` can search.
_ROWS_PER_TASK = 1 << 16  # Arbitrary.


@kernel
def find_weighted(weight: np.ndarray, first: int, stop: int, found: np.ndarray) -> None:
    for plane in range(weight.shape[0]):
        for row in range(weight.shape[1]):
            channel = first
            while channel < stop and not found[row]:
                found[row] = weight[plane, row, channel] != 0
                channel += 1


@kernel
def _classify(uvw: np.ndarray, bounds: Bounds, limits: np.ndarray, classes: np.ndarray) -> None:
    """The first of the rising `limits` that each row's delay stays within, at every pixel; or their number.

    `limits` is padded to _LIMITS_LENGTH with infinities.
    """
    for row in range(len(uvw)):
        delay = greatest_delay(uvw[row, 0], uvw[row, 1], uvw[row, 2], bounds)
        below = 0
        for step in (32, 16, 8, 4, 2, 1):  # A binary search without branches.
            below += step * (item(limits, below + step - 1) < delay)
        classes[row] = below


@kernel
def _count(classes: np.ndarray, counts: np.ndarray) -> None:
    for number in classes:
        counts[number] += 1


@kernel
def _sort_by_basis(classes: np.ndarray, to_basis: np.ndarray, starts: np.ndarray, positions: np.ndarray) -> None:
    """A counting sort of the tracks. `starts` are where each basis's begin, and are left where they end."""
    for track in range(len(classes)):
        basis = to_basis[classes[track]]
        positions[unsigned(starts[basis])] = track
        starts[basis] += 1


def _spans(scales: np.ndarray) -> list[range]:
    """Runs of channels that each make one track of a row."""
    spans = []
    start = 0
    while start < len(scales):
        following = scales[start:]
        is_too_wide = np.maximum.accumulate(following) > _WIDEST_SPAN * np.minimum.accumulate(following)
        count = int(is_too_wide.argmax()) or len(following)
        if count > LONGEST_TRACK:  # Equal spans can share their bases.
            count = ceil_div(len(following), ceil_div(len(following), LONGEST_TRACK))
        spans.append(range(start, start + count))
        start += count
    return spans


def _whole_groups(number: int, band: UvwBand) -> list[TrackGroup]:
    groups = []
    for span in _spans(band.scales):
        rows: np.ndarray | range = range(len(band.uvw))
        if band.weight is not None:
            has_weight = np.zeros(len(band.uvw), bool)
            find_weighted(read_only(band.weight), span.start, span.stop, has_weight)
            rows = rows if has_weight.all() else np.flatnonzero(has_weight)
        groups.append(TrackGroup(band=number, rows=rows, channels=span, scales=band.scales[span.start : span.stop]))
    return [group for group in groups if len(group.rows)]


def _alike(groups: list[TrackGroup]) -> list[list[TrackGroup]]:
    """Sets of groups whose channels are spaced in the same way, to rounding, and so can share their bases."""
    sets: list[list[TrackGroup]] = []
    for group in groups:
        offsets = group.scales - group.scales[0]
        for members in sets:
            known = members[0].scales - members[0].scales[0]
            if len(known) == len(offsets) and (abs(known - offsets) <= 4 * np.spacing(group.scales.max())).all():
                members.append(group)
                break
        else:
            sets.append([group])
    return sets


def _worth_designing(counts: np.ndarray, channels: int) -> list[int]:
    """The classes that save more than their basis costs. The tracks of any other join the next one up."""
    chosen = []
    tracks = 0
    for number, fringes in enumerate(_FRINGES):
        tracks += counts[number]
        nodes = fringes + 4
        saving = tracks * (_MOST_NODES * channels - nodes) * _SAMPLE_SECONDS
        cost = _DESIGN_SECONDS + _DESIGN_TERM_SECONDS * delay_points(fringes) * channels * nodes
        if saving > _LEAST_RETURN * cost:  # Else the next class up, which is nearly as good, is the better buy.
            chosen.append(number)
            tracks = 0
    return chosen


def _affordable(chosen: list[int], channels: int, budget: Budget, room: int) -> list[int]:
    """As many of some classes as can be designed within the budget, and kept in `room` bytes."""

    def kept_bytes(number: int) -> int:
        return 2 * padded(channels) * padded(int(min(_FRINGES[number] + 16, channels))) * budget.itemsize

    def design_bytes(number: int) -> int:
        return 8 * (2 * delay_points(_FRINGES[number]) + channels) * padded(channels)

    chosen = [number for number in chosen if design_bytes(number) <= budget.worker_bytes]
    while sum(map(kept_bytes, chosen)) > room:
        chosen = chosen[1::2] if len(chosen) > 2 else chosen[:-1]
    return chosen


def _compressed(
    groups: list[TrackGroup], bands: Sequence[UvwBand], bounds: Bounds, budget: Budget, room: int, team: Team
) -> list[TrackGroup]:
    """For groups that are alike, whose bases may take `room` bytes."""
    scales = groups[0].scales
    delays = _FRINGES / (2 * max(np.ptp(scales), 1e-30))
    limits = np.pad(delays, (0, _LIMITS_LENGTH - len(delays)), constant_values=np.inf)
    classes_of_rows = {band: np.empty(len(bands[band].uvw), np.uint8) for band in {group.band for group in groups}}

    def classify(task: tuple[int, range]) -> None:
        band, rows = task
        part = slice(rows.start, rows.stop)
        _classify(read_only(bands[band].uvw[part]), bounds, limits, classes_of_rows[band][part])

    lengths = {band: len(classes) for band, classes in classes_of_rows.items()}
    tasks = [(band, rows) for band, count in lengths.items() for rows in even_ranges(count, count // _ROWS_PER_TASK)]
    team.map(classify, tasks)
    classes = [
        classes_of_rows[group.band] if isinstance(group.rows, range) else classes_of_rows[group.band][group.rows]
        for group in groups
    ]
    counts = np.zeros((len(groups), len(delays) + 1), np.int64)
    team.map(lambda member: _count(classes[member], counts[member]), range(len(groups)))
    chosen = _affordable(_worth_designing(counts.sum(axis=0), len(scales)), len(scales), budget, room)

    def design(number: int) -> ChannelBasis | None:
        most = int(_MOST_NODES * len(scales))
        return design_basis(scales, delays[number], kernel_tolerance(budget.epsilon), most, budget.dtype)

    designed = zip(chosen[::-1], team.map(design, chosen[::-1]), strict=True)  # The slowest first.
    bases = {number: basis for number, basis in sorted(designed, key=lambda pair: pair[0]) if basis}
    to_basis = np.searchsorted(list(bases), np.arange(len(delays) + 1)).astype(np.uint8)

    def divide(member: int) -> list[TrackGroup]:
        group = groups[member]
        sizes = np.bincount(to_basis, weights=counts[member], minlength=len(bases) + 1).astype(np.int64)
        ends = np.cumsum(sizes)
        by_basis = np.empty(len(group.rows), np.int64)
        _sort_by_basis(classes[member], to_basis, ends - sizes, by_basis)
        *positions, rest = np.split(by_basis, ends[:-1])
        parts = [
            replace(group.with_rows(some), scales=group.scales[basis.nodes], basis=basis)
            for some, basis in zip(positions, bases.values(), strict=True)
        ]
        return [*parts, group.with_rows(rest)]

    if not bases:
        return groups
    return [part for parts in team.map(divide, range(len(groups))) for part in parts]


def group_samples(bands: Sequence[UvwBand], mesh: Mesh, budget: Budget, team: Team, *, compress: bool) -> Samples:
    """Every sample that has a weight, or that shares a track with one that has."""
    groups = []
    whole = [group for number, band in enumerate(bands) for group in _whole_groups(number, band)]
    sets = _alike(whole) if compress else [whole]
    for members in sets:
        channels = len(members[0].scales) if members else 0
        samples = channels * sum(len(group.rows) for group in members)
        if compress and channels >= _FEWEST_CHANNELS and samples * _SAMPLE_SECONDS > _LEAST_RETURN * _DESIGN_SECONDS:
            room = budget.plan_bytes // 3 // len(sets)
            members = _compressed(members, bands, bounds_of(mesh, budget.batch, team), budget, room, team)
        groups += members
    return Samples.of(groups, bands, budget.section_size, team)
