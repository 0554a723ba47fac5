"""A Visibility in memory, as a source of chunks."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from rascil_hvox.datamodels.chunk import Band, Chunk
from rascil_hvox.datamodels.visibility import chunk_of


@dataclass(frozen=True, eq=False)
class MemoryPart:
    chunk: Chunk

    def rows_of_bands(self) -> dict[Band, int]:
        return {self.chunk.band: len(self.chunk.uvw)}

    def chunks(self) -> Iterator[Chunk]:
        yield self.chunk


class DatasetSource:
    def __init__(self, vis: xr.Dataset) -> None:
        self._whole = chunk_of(vis)
        self.phase_centres = [self._whole.phase_centre]
        self.bands = [self._whole.band]
        self.dish_diameter: float | None = None
        configuration = vis.attrs.get("configuration")
        if configuration is not None and "diameter" in configuration:
            self.dish_diameter = float(np.median(configuration["diameter"]))

    def parts(self, samples: int) -> list[MemoryPart]:
        rows, channels, _ = self._whole.shape
        step = max(samples // channels, 1)
        return [MemoryPart(self._whole.rows(slice(start, start + step))) for start in range(0, rows, step)]
