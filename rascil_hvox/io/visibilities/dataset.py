"""A Visibility in memory, as an input."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rascil_hvox.datamodels.chunk import Band, Chunk
from rascil_hvox.datamodels.provenance import Provenance, iso_date
from rascil_hvox.datamodels.visibility import chunk_of
from rascil_hvox.deferred import xr
from rascil_hvox.options.data import DataChoice

from .selection import chosen_channels, chosen_times
from .survey import is_within


@dataclass(frozen=True, eq=False)
class MemoryPart:
    chunk: Chunk

    def rows_of_bands(self) -> dict[Band, int]:
        return {self.chunk.band: len(self.chunk.uvw)}

    def chunks(self) -> Iterator[Chunk]:
        yield self.chunk


def chosen_in_visibility(choice: DataChoice, time: np.ndarray, channels: int) -> tuple[slice | np.ndarray, slice]:
    """Indices of the wanted items of `time`, and of the wanted channels. Where all are wanted, they copy nothing."""
    if choice.spw is not None:
        raise ValueError("spw= is for MeasurementSets, UVFITS and UVH5: a Visibility is one window")
    wanted = chosen_channels(choice, channels, "a Visibility")
    if choice.time_range is None:
        return slice(None), wanted
    return np.flatnonzero(is_within(time, chosen_times(choice, np.unique(time), "a Visibility"))), wanted


class DatasetInput:
    unit_exposure = np.inf

    def __init__(self, vis: xr.Dataset, choice: DataChoice) -> None:
        chunk = chunk_of(vis)
        rows, channels = chosen_in_visibility(choice, chunk.time, len(chunk.band.frequency))
        self._whole = (chunk if choice.channel_range is None else chunk.channels(channels)).rows(rows)
        self._is_in_order = bool((self._whole.time[1:] >= self._whole.time[:-1]).all())
        self.phase_centres = [self._whole.phase_centre]
        self.bands = [self._whole.band]
        self.has_baselines = not self._whole.is_autocorrelation().all()
        self.dish_diameter = chunk.site.dish_diameter
        configuration = vis.attrs.get("configuration")
        target = str(vis.attrs.get("source") or "unknown")
        self.provenance = Provenance(
            date_obs=iso_date(self._whole.time.min(initial=np.inf)),
            telescope=str(getattr(configuration, "attrs", {}).get("name") or "") or None,
            object=None if target in ("unknown", "anonymous") else target,
        )

    def times(self) -> np.ndarray:
        return np.unique(self._whole.time)

    def between(self, first: float, last: float) -> DatasetInput:
        interval = copy.copy(self)
        time = self._whole.time
        if self._is_in_order:  # A long series then does not look at every row for every interval.
            interval._whole = self._whole.rows(slice(time.searchsorted(first), time.searchsorted(last, "right")))
        else:
            interval._whole = self._whole.rows(is_within(time, (first, last)))
        interval.provenance = self.provenance._replace(date_obs=iso_date(first))
        return interval

    def parts(self, samples: int) -> list[MemoryPart]:
        rows, channels, _ = self._whole.shape
        step = max(samples // channels, 1)
        return [MemoryPart(self._whole.rows(slice(start, start + step))) for start in range(0, rows, step)]
