"""Gathers chunks into Stokes samples: for each frequency plane, one array for each band."""

import threading
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.chunk import Band, Chunk, Sampling
from rascil_hvox.datamodels.directions import Direction
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.gridder import Team
from rascil_hvox.io.visibilities.row_file import MOST_READERS, READ_ROWS, READ_SAMPLES, slices

from .conventions import Convention
from .samples import StokesSamples, shift_phases
from .stokes import count_spoilt, recipes_for, write_stokes

_LOT_SAMPLES = READ_SAMPLES * 3 // 4  # The fewest in a thread's task. Arbitrary, but a full chunk or page has more.


class Selection(NamedTuple):
    """What is usable in some chunks."""

    batches: dict[int, list[StokesSamples]]  # by frequency plane; only planes that have weight
    not_finite: int  # unflagged samples that were dropped


class _BandSamples:
    """One band's samples in every plane, which threads fill side by side. The planes share the arrays of the rows."""

    def __init__(
        self, first: Chunk, rows: int, planes: Planes, convention: Convention, sky: Sky | None, allows_single: bool
    ) -> None:
        """The samples take the band and the site of the `first` chunk, and without a sky its phase centre."""
        self.sampling = Sampling(
            uvw=np.empty((rows, 3)),
            time=np.empty(rows),
            antenna1=np.empty(rows, np.int32),
            antenna2=np.empty(rows, np.int32),
            band=first.band,
            phase_centre=first.phase_centre if sky is None else sky.centre,
            site=first.site,
            pointing=first.pointing,
            is_drifting=first.is_drifting,
        )
        self.reserved = 0  # rows
        self.samples: dict[int, StokesSamples] = {}
        self._sky = sky
        self._allows_single = allows_single
        self._observed_rows: dict[Direction, list[slice]] = {}
        self._allocating = threading.Lock()
        frequency = first.band.frequency
        self._channels = {plane: np.arange(len(frequency))[some] for plane, some in planes.groups(frequency)}
        self._recipes = recipes_for(planes.polarisation, first, convention)

    def reserve(self, count: int, phase_centre: Direction) -> slice:
        """The next rows."""
        rows = slice(self.reserved, self.reserved + count)
        if rows.stop > len(self.sampling.uvw):  # The kernels check no bounds.
            raise ValueError("an input has more rows than when it was opened: was it changed while it was being read?")
        self.reserved = rows.stop
        self._observed_rows.setdefault(phase_centre, []).append(rows)
        return rows

    def _allocate(self, chunk: Chunk) -> None:
        """The precision is not known until some rows have been read. It is the same in all."""
        is_single = self._allows_single and chunk.data.dtype == np.complex64 and chunk.weight.dtype == np.float32
        real = np.float32 if is_single else np.float64
        for plane, channels in self._channels.items():
            shape = len(self._recipes), len(self.sampling.uvw), len(channels)
            self.samples[plane] = StokesSamples(
                sampling=self.sampling.in_channels(channels),
                vis=np.empty(shape, np.result_type(real, np.complex64)),
                weight=np.empty(shape, real),
                observed_rows=self._observed_rows,
            )

    def fill(self, rows: slice, chunk: Chunk) -> list[np.ndarray]:
        """Returns the counts of spoilt samples in each plane."""
        with self._allocating:
            if not self.samples:
                self._allocate(chunk)
        uvw = chunk.placed_uvw()
        delay = None
        if self._sky is not None:
            uvw, delay = self._sky.rephase(uvw, chunk.phase_centre)
        self.sampling.uvw[rows] = uvw
        self.sampling.time[rows] = chunk.time
        self.sampling.antenna1[rows] = chunk.antenna1
        self.sampling.antenna2[rows] = chunk.antenna2
        spoilt = []
        for plane, samples in self.samples.items():
            vis = samples.vis[:, rows]
            spoilt.append(write_stokes(chunk, self._recipes, self._channels[plane], vis, samples.weight[:, rows]))
            if delay is not None:
                shift_phases(vis, delay, samples.frequency)
        return spoilt


class _Transfer(NamedTuple):
    """Of some of a chunk's rows, to their place among the samples."""

    chunk: Chunk
    source_rows: slice
    target: _BandSamples
    rows: slice


def pieces_of(chunk: Chunk) -> Iterator[slice]:
    """Runs of rows that fit the processor's cache. A file's chunk is one, but a Visibility's may be of any size."""
    rows, channels, _ = chunk.shape
    return slices(range(rows), min(READ_SAMPLES // channels, READ_ROWS))


def _in_lots(transfers: Iterable[_Transfer]) -> Iterator[list[_Transfer]]:
    """Small ones go together: those of one page then share a thread, and a thread is worth waking."""
    lot = []
    samples = 0
    for transfer in transfers:
        lot.append(transfer)
        samples += (transfer.rows.stop - transfer.rows.start) * len(transfer.chunk.band.frequency)
        if samples >= _LOT_SAMPLES:
            yield lot
            lot = []
            samples = 0
    if lot:
        yield lot


def _carry_out(lot: list[_Transfer]) -> list[np.ndarray]:
    return [spoilt for chunk, some, target, rows in lot for spoilt in target.fill(rows, chunk.read(some))]


def select_samples(
    chunks: Iterable[Chunk],
    rows_of: Mapping[Band, int],
    planes: Planes,
    convention: Convention,
    sky: Sky | None,
    *,
    allows_single: bool,
    threads: int = 1,
) -> Selection:
    """Stokes samples about the centre of `sky`; without one, each chunk's stay about its own phase centre.

    `rows_of` says how many rows the chunks have in each band. With `allows_single`, float32 data stay float32.
    This thread gives the rows their places, in order. Each is then read and converted on one thread, in its cache.
    """
    bands: dict[Band, _BandSamples] = {}

    def transfers() -> Iterator[_Transfer]:
        for chunk in chunks:
            if chunk.band not in bands:
                bands[chunk.band] = _BandSamples(chunk, rows_of[chunk.band], planes, convention, sky, allows_single)
            target = bands[chunk.band]
            chunk.fetch()
            for some in pieces_of(chunk):
                yield _Transfer(chunk, some, target, target.reserve(some.stop - some.start, chunk.phase_centre))

    samples_in_all = sum(rows * len(band.frequency) for band, rows in rows_of.items())
    with Team(min(threads, MOST_READERS, 1 + samples_in_all // READ_SAMPLES)) as team:
        spoilt = [counts for of_lot in team.stream(_carry_out, _in_lots(transfers())) for counts in of_lot]
    not_finite = count_spoilt(spoilt, convention)
    if any(target.reserved < len(target.sampling.uvw) for target in bands.values()):
        raise ValueError("an input has fewer rows than when it was opened: was it changed while it was being read?")
    batches: dict[int, list[StokesSamples]] = {}
    for target in bands.values():
        for plane, samples in target.samples.items():
            if samples.has_weight():
                batches.setdefault(plane, []).append(samples)
    return Selection(batches=batches, not_finite=not_finite)
