"""The samples of a transform, held as tracks.

A row's channels lie on a line through the origin of uvw, so a *track* of them needs only the row's three numbers and a
list of scales, which it shares with other tracks. Coordinates are made as they are needed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import kernel, shared
from rascil_hvox.compiled.simd import item

from .compression import ChannelBasis
from .runs import read_only
from .team import Team

LONGEST_TRACK = 256  # Samples. With LONGEST_SECTION, it lets the index keep a run of samples in 32 bits.
LONGEST_SECTION = 32768
_SPARE_SCALES = 8  # So that a track's last scales can be loaded as a whole vector.


@dataclass(frozen=True, eq=False)
class UvwBand:
    """Rows that share their channels. The sample of a row in a channel stands at uvw[row] * scales[channel]."""

    uvw: np.ndarray  # (row, 3), float64
    scales: np.ndarray  # (channel,), to wavelengths
    weight: np.ndarray | None = None  # (1 or image plane, row, channel); rows with none are left out of the plan

    @staticmethod
    def plain(uvw: np.ndarray) -> "UvwBand":
        """Samples with uvw in wavelengths, as rows of one channel."""
        return UvwBand(uvw=uvw, scales=np.ones(1))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.uvw), len(self.scales)

    @property
    def size(self) -> int:
        return len(self.uvw) * len(self.scales)


@dataclass(frozen=True, eq=False)
class TrackGroup:
    """Tracks that take the same channels of one band, in the same way."""

    band: int
    rows: np.ndarray | range  # rising
    channels: range
    scales: np.ndarray  # of a track's samples
    basis: ChannelBasis | None = None  # how fewer samples stand for the channels; None if each has its own

    def with_rows(self, positions: np.ndarray | slice) -> "TrackGroup":
        """Some of its tracks."""
        if isinstance(positions, slice):
            return replace(self, rows=self.rows[positions])
        if isinstance(self.rows, range):
            return replace(self, rows=positions + self.rows.start if self.rows.start else positions)
        return replace(self, rows=self.rows[positions])


class Tracks(NamedTuple):
    """What kernels see. A section is some consecutive tracks of one group; its samples are consecutive too."""

    uvw: np.ndarray  # (track, 3)
    scales: np.ndarray  # those of every group, one after another
    sections: np.ndarray  # a row for each, with the fields of a `Section`


class Section(NamedTuple):
    first_track: int
    tracks: int
    first_scale: int
    length: int  # of each track
    first_sample: int
    group: int


@shared
def section_of(tracks: Tracks, number: int) -> Section:
    row = tracks.sections[number]
    return Section(row[0], row[1], row[2], row[3], row[4], row[5])


@kernel
def _take_rows(uvw: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(rows)):
        for axis in range(3):
            out[k, axis] = item(uvw, 3 * rows[k] + axis)


def take_rows(uvw: np.ndarray, rows: np.ndarray, out: np.ndarray) -> np.ndarray:
    """out = uvw[rows]. NumPy takes twice as long."""
    _take_rows(read_only(uvw), rows, out)
    return out


class Samples:
    """A chunk of visibilities. Its samples are numbered group by group, and track by track."""

    def __init__(self, groups: Sequence[TrackGroup], uvw: np.ndarray, section_size: int) -> None:
        self.groups = [group for group in groups if len(group.rows)]
        self.uvw = read_only(uvw)  # (track, 3)
        self.section_size = section_size
        self.size = sum(len(group.rows) * len(group.scales) for group in self.groups)
        self.first_tracks = np.cumsum([0, *(len(group.rows) for group in self.groups)])  # of each group

    @staticmethod
    def of(groups: Sequence[TrackGroup], bands: Sequence[UvwBand], section_size: int, team: Team) -> "Samples":
        if len(groups) == 1 and isinstance(groups[0].rows, range):
            rows = groups[0].rows
            return Samples(groups, bands[groups[0].band].uvw[rows.start : rows.stop], section_size)
        starts = np.cumsum([0, *(len(group.rows) for group in groups)])
        uvw = np.empty((starts[-1], 3))

        def copy(number: int) -> None:
            rows = groups[number].rows
            source = bands[groups[number].band].uvw
            target = uvw[starts[number] : starts[number + 1]]
            if isinstance(rows, range):
                target[:] = source[rows.start : rows.stop]
            else:
                take_rows(source, rows, target)

        team.map(copy, range(len(groups)))
        return Samples(groups, uvw, section_size)

    @cached_property
    def tracks(self) -> Tracks:
        sections = []
        first_scale = 0
        first_sample = 0
        for number, (group, first_track) in enumerate(zip(self.groups, self.first_tracks.tolist(), strict=False)):
            length = len(group.scales)
            step = max(self.section_size // length, 1)
            for start in range(0, len(group.rows), step):
                count = min(step, len(group.rows) - start)
                section = Section(
                    first_track=first_track + start,
                    tracks=count,
                    first_scale=first_scale,
                    length=length,
                    first_sample=first_sample,
                    group=number,
                )
                sections.append(section)
                first_sample += count * length
            first_scale += length
        scales = np.concatenate([*(group.scales for group in self.groups), np.zeros(_SPARE_SCALES)])
        return Tracks(
            uvw=self.uvw, scales=scales, sections=np.array(sections, np.int64).reshape(-1, len(Section._fields))
        )

    @cached_property
    def _longest_track(self) -> int:
        return max(len(group.scales) for group in self.groups)

    def most_sections(self, size: int) -> int:
        """A bound on the sections of any chunk that has `size` of these samples."""
        return size // max(self.section_size - self._longest_track + 1, 1) + len(self.groups)

    def coordinates(self, span: range) -> np.ndarray:
        """uvw in wavelengths of some consecutive samples, as (sample, 3)."""
        pieces = []
        first_sample = 0
        for group, first_track in zip(self.groups, self.first_tracks.tolist(), strict=False):
            length = len(group.scales)
            start = max(span.start - first_sample, 0)
            stop = min(span.stop - first_sample, len(group.rows) * length)
            first_sample += len(group.rows) * length
            if start < stop:
                uvw = self.uvw[first_track + start // length : first_track + (stop - 1) // length + 1]
                if length > 1 or group.scales[0] != 1:
                    uvw = (uvw[:, None] * group.scales[:, None]).reshape(-1, 3)
                pieces.append(uvw[start % length :][: stop - start])
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def select(self, tracks: np.ndarray) -> "Samples":
        """Those of some tracks, in rising order."""
        cuts = np.searchsorted(tracks, self.first_tracks)
        groups = [
            group.with_rows(tracks[cuts[k] : cuts[k + 1]] - self.first_tracks[k]) for k, group in enumerate(self.groups)
        ]
        return Samples(groups, take_rows(self.uvw, tracks, np.empty((len(tracks), 3))), self.section_size)

    def split(self, most: int) -> list["Samples"]:
        """Into chunks of consecutive tracks, with at most `most` samples each; which is at least a track's."""
        if self.size <= most:
            return [self]
        chunks = []
        groups: list[TrackGroup] = []
        first_track = 0
        room = most
        for group in self.groups:
            start = 0
            while start < len(group.rows):
                count = min(room // len(group.scales), len(group.rows) - start)
                if count:
                    groups.append(group.with_rows(slice(start, start + count)))
                    start += count
                    room -= count * len(group.scales)
                else:
                    chunks.append(self._consecutive(groups, first_track))
                    first_track += len(chunks[-1].uvw)
                    groups = []
                    room = most
        return [*chunks, self._consecutive(groups, first_track)]

    def _consecutive(self, groups: list[TrackGroup], first_track: int) -> "Samples":
        count = sum(len(group.rows) for group in groups)
        return Samples(groups, self.uvw[first_track : first_track + count], self.section_size)

    def arrays(self) -> list[np.ndarray]:
        """What it keeps in memory."""
        arrays = [self.uvw, *(group.rows for group in self.groups if not isinstance(group.rows, range))]
        for group in self.groups:
            if group.basis:
                arrays += [group.basis.to_nodes, group.basis.to_channels]
        return arrays
