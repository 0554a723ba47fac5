"""Gathers chunks into Stokes samples: for each frequency plane, one array for each band."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.chunk import Band, Chunk
from rascil_hvox.datamodels.directions import Direction
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import Sky

from .conventions import Convention
from .samples import StokesSamples, shift_phases
from .stokes import write_stokes


class Selection(NamedTuple):
    """What is usable in some chunks."""

    batches: dict[int, list[StokesSamples]]  # by frequency plane; only planes that have weight
    not_finite: int  # unflagged samples that were dropped


class _BandSamples:
    """One band's samples in every plane, which are filled chunk by chunk. The planes share the arrays of the rows."""

    def __init__(self, first: Chunk, rows: int, planes: Planes, real: type) -> None:
        """The samples take the band, the phase centre and the site of the `first` chunk."""
        self.sampling = replace(
            first.in_channels(slice(None)),
            uvw=np.empty((rows, 3)),
            time=np.empty(rows),
            antenna1=np.empty(rows, np.int32),
            antenna2=np.empty(rows, np.int32),
        )
        self.filled = 0
        self._observed_rows: dict[Direction, list[slice]] = {}
        frequency = first.band.frequency
        self.channels = {plane: np.arange(len(frequency))[some] for plane, some in planes.groups(frequency)}
        self.samples = {}
        for plane, channels in self.channels.items():
            shape = len(planes.polarisation), rows, len(channels)
            self.samples[plane] = StokesSamples(
                sampling=self.sampling.in_channels(channels),
                vis=np.empty(shape, np.result_type(real, np.complex64)),
                weight=np.empty(shape, real),
                observed_rows=self._observed_rows,
            )

    def add_rows(self, chunk: Chunk, uvw: np.ndarray) -> slice:
        """Take the next rows for a chunk, and note where and when they were measured."""
        rows = slice(self.filled, self.filled + len(uvw))
        if rows.stop > len(self.sampling.uvw):  # The kernels check no bounds.
            raise ValueError("an input has more rows than when it was opened: was it changed while it was being read?")
        self.filled = rows.stop
        self._observed_rows.setdefault(chunk.phase_centre, []).append(rows)
        self.sampling.uvw[rows] = uvw
        self.sampling.time[rows] = chunk.time
        self.sampling.antenna1[rows] = chunk.antenna1
        self.sampling.antenna2[rows] = chunk.antenna2
        return rows


def select_samples(
    chunks: Iterable[Chunk],
    rows_of: Mapping[Band, int],
    planes: Planes,
    convention: Convention,
    sky: Sky | None,
    *,
    allows_single: bool,
) -> Selection:
    """Stokes samples about the centre of `sky`; without one, each chunk's stay about its own phase centre.

    `rows_of` says how many rows the chunks have in each band. With `allows_single`, float32 data stay float32.
    """
    bands: dict[Band, _BandSamples] = {}
    not_finite = 0
    for chunk in chunks:
        if chunk.band not in bands:
            is_single = allows_single and chunk.data.dtype == np.complex64 and chunk.weight.dtype == np.float32
            real = np.float32 if is_single else np.float64
            first = chunk if sky is None else replace(chunk, phase_centre=sky.centre)
            bands[chunk.band] = _BandSamples(first, rows_of[chunk.band], planes, real)
        target = bands[chunk.band]
        uvw = chunk.placed_uvw()
        delay = None
        if sky is not None:
            uvw, delay = sky.rephase(uvw, chunk.phase_centre)
        rows = target.add_rows(chunk, uvw)
        for plane, samples in target.samples.items():
            vis = samples.vis[:, rows]
            channels = target.channels[plane]
            not_finite += write_stokes(chunk, planes.polarisation, convention, channels, vis, samples.weight[:, rows])
            if delay is not None:
                shift_phases(vis, delay, samples.frequency)
    if any(target.filled < len(target.sampling.uvw) for target in bands.values()):
        raise ValueError("an input has fewer rows than when it was opened: was it changed while it was being read?")
    batches: dict[int, list[StokesSamples]] = {}
    for target in bands.values():
        for plane, samples in target.samples.items():
            if samples.has_weight():
                batches.setdefault(plane, []).append(samples)
    return Selection(batches=batches, not_finite=not_finite)
