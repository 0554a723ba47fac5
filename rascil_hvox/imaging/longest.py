"""Finds the longest baseline that would be imaged, reading values only in the rows that could hold it."""

import threading
from collections.abc import Iterator

import numpy as np

from rascil_hvox.datamodels.chunk import Chunk, Sampling
from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.gridder import Team
from rascil_hvox.io.visibilities.inputs import Part
from rascil_hvox.io.visibilities.row_file import MOST_READERS
from rascil_hvox.options.weighting import Weighting
from rascil_hvox.progress import Progress

from .conventions import Convention
from .selection import pieces_of, select_samples
from .weighting import taper

_FIRST_ROWS = 4  # Of a chunk, whose values are read first. Arbitrary.
_GROWTH = 8  # Of that number, each time that they settle nothing. Arbitrary.
_SLACK = 1 + 1e-12  # The uv limits are widened by this, so that rounding hides no row.


def _bounds(sampling: Sampling, limits: Weighting) -> np.ndarray:
    """For each row, the longest baseline that it has within the uv limits, in wavelengths, if nothing is flagged."""
    scales = np.sort(sampling.band.frequency / SPEED_OF_LIGHT)
    u, v, w = sampling.placed_uvw().T
    in_plane = u**2 + v**2
    metres = np.sqrt(in_plane + w**2)
    if not limits.is_tapered:
        return metres * scales[-1]
    projected = np.sqrt(in_plane)
    with np.errstate(divide="ignore", invalid="ignore"):
        allowed = scales.searchsorted(_SLACK * limits.max_uv / projected, "right")  # how many channels
    highest = np.r_[0.0, scales][allowed]
    return np.where(_SLACK * projected * highest >= limits.min_uv, metres * highest, 0.0)


class _Search:
    """Threads share what has been found, which spares them reads, and does not change the result."""

    def __init__(self, planes: Planes, convention: Convention, limits: Weighting) -> None:
        self._planes = planes
        self._convention = convention
        self._limits = limits
        self._lock = threading.Lock()
        self.longest = 0.0

    def _measure(self, chunk: Chunk) -> None:
        rows_of = {chunk.band: len(chunk.uvw)}
        selection = select_samples([chunk], rows_of, self._planes, self._convention, sky=None, allows_single=True)
        for (samples,) in selection.batches.values():
            taper(samples, self._limits)
            own = samples.longest(axes=3)
            with self._lock:
                self.longest = max(self.longest, own)

    def look_in(self, chunk: Chunk) -> int:
        """From its longest row down, until none is left that could be longer. Returns how many samples it has."""
        bounds = _bounds(chunk.in_channels(slice(None)), self._limits)
        count = _FIRST_ROWS
        while len(rows := np.flatnonzero(bounds > self.longest)):
            if len(rows) > count:
                rows = np.sort(rows[np.argpartition(bounds[rows], -count)[-count:]])
            self._measure(chunk.read(rows))
            bounds[rows] = 0
            count *= _GROWTH
        return len(bounds) * len(chunk.band.frequency)


def _small_chunks(part: Part) -> Iterator[Chunk]:
    for chunk in part.chunks():
        pieces = list(pieces_of(chunk))
        yield from [chunk] if len(pieces) == 1 else map(chunk.rows, pieces)


def longest_imaged(
    part: Part, planes: Planes, convention: Convention, limits: Weighting, threads: int, progress: Progress | None
) -> float:
    """In (u, v, w), in wavelengths, among the samples that have weight; 0 if there is none."""
    search = _Search(planes, convention, limits)
    total = sum(rows * len(band.frequency) for band, rows in part.rows_of_bands().items())
    done = 0
    with Team(min(threads, MOST_READERS)) as team:
        for samples in team.stream(search.look_in, _small_chunks(part)):
            done += samples
            if progress:
                progress(done / total)
    return search.longest
