"""Visibility chunks for the tuned path: shells of baseline length, in steps of half an octave."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel, shared
from rascil_hvox.compiled.loops import integer, unsigned
from rascil_hvox.compiled.simd import item
from rascil_hvox.gridder.samples import Samples, Section, Tracks, section_of
from rascil_hvox.gridder.team import Team, even_ranges

_STEPS = 256  # Derived: a track's step is kept in a byte.
_MANTISSA_BITS = 52
_SHORTEST = 1023 - 150  # The exponent, in float64, of the squared length below which all tracks share a step.
# Columns of a summary. The first two merge by their sum, and the rest by their maximum.
_SAMPLES, _TRACKS, _LENGTH2, _FLAT2, _U, _V, _W, _MINUS_W_MIN = range(8)
_TRACKS_PER_TASK = 1 << 16  # Arbitrary.
_MOST_TASKS = 16  # Each has a table of its own. Arbitrary.


class Greatest(NamedTuple):
    """The greatest values among some samples, in wavelengths."""

    length2: float  # u^2 + v^2 + w^2
    flat2: float  # u^2 + v^2
    u: float
    v: float
    w: float
    minus_w_min: float


@shared
def reach(extent: Greatest, x: Any, y: Any, z: Any) -> Any:
    """A bound on |uvw . (x, y, z)|: the tightest of a ball, a cylinder and a box."""
    flat = x * x + y * y
    ball = np.sqrt(extent.length2 * (flat + z * z))
    across = np.minimum(np.sqrt(extent.flat2 * flat), abs(x) * extent.u + abs(y) * extent.v)
    return np.minimum(ball, across + abs(z) * extent.w)


@helper
def _scale_limits(tracks: Tracks, section: Section) -> tuple[float, float]:
    least = greatest = tracks.scales[section.first_scale]
    for k in range(section.first_scale, section.first_scale + section.length):
        least = min(least, tracks.scales[k])
        greatest = max(greatest, tracks.scales[k])
    return least, greatest


@helper
def _raise_to(row: np.ndarray, column: int, value: float) -> None:
    if value > item(row, column):
        row[column] = value


@kernel
def _summarise(tracks: Tracks, first: int, stop: int, frame: np.ndarray, steps: np.ndarray, table: np.ndarray) -> None:
    """Note each track's step, by its longest baseline. Its extent is taken on the axes of `frame`, if there is one."""
    for number in range(first, stop):
        section = section_of(tracks, number)
        least, greatest = _scale_limits(tracks, section)
        for track in range(section.first_track, section.first_track + section.tracks):
            u = item(tracks.uvw, 3 * track) * greatest
            v = item(tracks.uvw, 3 * track + 1) * greatest
            w = item(tracks.uvw, 3 * track + 2) * greatest
            length2 = u * u + v * v + w * w
            exponent = integer(np.float64(length2).view(np.int64) >> _MANTISSA_BITS)
            step = unsigned(min(max(exponent - _SHORTEST, 0), _STEPS - 1))
            steps[unsigned(track)] = step
            if len(frame):
                u, v, w = (
                    u * frame[0, 0] + v * frame[0, 1] + w * frame[0, 2],
                    u * frame[1, 0] + v * frame[1, 1] + w * frame[1, 2],
                    u * frame[2, 0] + v * frame[2, 1] + w * frame[2, 2],
                )
            row = table[step]
            row[_SAMPLES] += section.length
            row[_TRACKS] += 1
            _raise_to(row, _LENGTH2, length2)
            _raise_to(row, _FLAT2, u * u + v * v)
            _raise_to(row, _U, abs(u))
            _raise_to(row, _V, abs(v))
            _raise_to(row, _W, abs(w))
            _raise_to(row, _MINUS_W_MIN, abs(w) * (-least / greatest))


@kernel
def _positions(steps: np.ndarray, low: int, high: int, out: np.ndarray) -> None:
    """`out` has one element to spare, which keeps the loop free of branches."""
    count = 0
    for track in range(len(steps)):
        out[unsigned(count)] = track
        count += (low <= steps[track]) & (steps[track] <= high)


@dataclass(frozen=True, eq=False)
class Shell:
    """Bounds on the samples in some consecutive steps."""

    steps: np.ndarray  # those that hold samples
    table: np.ndarray  # a row for each
    step_of_track: np.ndarray  # for all the tracks, not only its own

    @staticmethod
    def of(samples: Samples, team: Team, frame: np.ndarray | None = None) -> "Shell":
        tracks = samples.tracks
        step_of_track = np.empty(len(samples.uvw), np.uint8)
        axes = np.empty((0, 3)) if frame is None else np.ascontiguousarray(frame)

        def summarise(sections: range) -> np.ndarray:
            table = np.full((_STEPS, 8), -np.inf)
            table[:, :_LENGTH2] = 0
            _summarise(tracks, sections.start, sections.stop, axes, step_of_track, table)
            return table

        parts = even_ranges(len(tracks.sections), min(len(samples.uvw) // _TRACKS_PER_TASK, _MOST_TASKS))
        tables = np.array(team.map(summarise, parts))
        table = np.hstack([tables[..., :_LENGTH2].sum(axis=0), tables[..., _LENGTH2:].max(axis=0)])
        steps = np.flatnonzero(table[:, _SAMPLES])
        return Shell(steps=steps, table=table[steps], step_of_track=step_of_track)

    def part(self, start: int, stop: int) -> "Shell":
        return Shell(self.steps[start:stop], self.table[start:stop], self.step_of_track)

    def like(self, other: "Shell") -> "Shell":
        """The part with the same steps as another shell of these samples."""
        start = int(np.searchsorted(self.steps, other.steps[0]))
        return self.part(start, start + len(other.steps))

    def cut(self, share: float) -> int:
        """The first step from which on there is at most this share of the samples."""
        return int(np.searchsorted(np.cumsum(self.table[:, _SAMPLES]), (1 - share) * self.size)) + 1

    def pick(self, samples: Samples) -> Samples:
        if self.size == samples.size:
            return samples
        positions = np.empty(int(self.table[:, _TRACKS].sum()) + 1, np.int64)
        _positions(self.step_of_track, self.steps[0], self.steps[-1], positions)
        return samples.select(positions[:-1])

    @cached_property
    def size(self) -> int:
        return int(self.table[:, _SAMPLES].sum())

    @cached_property
    def extent(self) -> Greatest:
        return Greatest(*self.table[:, _LENGTH2:].max(axis=0).tolist())

    @property
    def w_limits(self) -> tuple[float, float]:
        """The least and greatest |w|."""
        return -self.extent.minus_w_min, self.extent.w
