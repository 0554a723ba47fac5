"""A Visibility in memory, as a source of chunks."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from rascil_hvox.datamodels.chunk import Band, Chunk
from rascil_hvox.datamodels.provenance import Provenance, iso_date
from rascil_hvox.datamodels.visibility import chunk_of

from .choice import DataChoice


@dataclass(frozen=True, eq=False)
class MemoryPart:
    chunk: Chunk

    def rows_of_bands(self) -> dict[Band, int]:
        return {self.chunk.band: len(self.chunk.uvw)}

    def chunks(self) -> Iterator[Chunk]:
        yield self.chunk


def _chosen(chunk: Chunk, choice: DataChoice) -> Chunk:
    if choice.spw is not None:
        raise ValueError("spw= is for MeasurementSets, UVFITS and UVH5: a Visibility is one window")
    if choice.channel_range is not None:
        count = len(chunk.band.frequency)
        if not choice.channels(count):
            raise ValueError(f"channel_range= leaves none of the {count} channels of a Visibility")
        chunk = chunk.channels(slice(*choice.channel_range))
    if choice.time_range is not None:
        first, last = choice.time_limits(chunk.time, "a Visibility")
        chunk = chunk.rows((first <= chunk.time) & (chunk.time <= last))
    return chunk


class DatasetInput:
    def __init__(self, vis: xr.Dataset, choice: DataChoice) -> None:
        self._whole = _chosen(chunk_of(vis), choice)
        self.phase_centres = [self._whole.phase_centre]
        self.bands = [self._whole.band]
        self.has_baselines = not self._whole.is_autocorrelation().all()
        self.dish_diameter: float | None = None
        configuration = vis.attrs.get("configuration")
        if configuration is not None and "diameter" in configuration:
            self.dish_diameter = float(np.median(configuration["diameter"]))
        target = str(vis.attrs.get("source") or "unknown")
        self.provenance = Provenance(
            date_obs=iso_date(self._whole.time.min(initial=np.inf)),
            telescope=str(getattr(configuration, "attrs", {}).get("name") or "") or None,
            object=None if target in ("unknown", "anonymous") else target,
        )

    def times(self) -> np.ndarray:
        return np.unique(self._whole.time)

    def between(self, first: float, last: float) -> "DatasetInput":
        source = copy.copy(self)
        source._whole = self._whole.rows((first <= self._whole.time) & (self._whole.time <= last))
        source.provenance = self.provenance._replace(date_obs=iso_date(first))
        return source

    def parts(self, samples: int) -> list[MemoryPart]:
        rows, channels, _ = self._whole.shape
        step = max(samples // channels, 1)
        return [MemoryPart(self._whole.rows(slice(start, start + step))) for start in range(0, rows, step)]
