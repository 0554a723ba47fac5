"""Stokes samples: a chunk as it is weighted and gridded."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT, rotate
from rascil_hvox.datamodels.sky import delay_phasors


@dataclass(frozen=True, eq=False)
class StokesSamples:
    """Rows of one band, with the channels that fall in one frequency plane. A sample is one channel of one row."""

    uvw: np.ndarray  # (row, 3), metres, finite
    frequency: np.ndarray  # (channel,), Hz
    vis: np.ndarray  # (polarisation, row, channel), Jy; 0 where the sample is dropped
    weight: np.ndarray  # likewise

    @staticmethod
    def all_of(uvw: np.ndarray, frequency: np.ndarray) -> "StokesSamples":
        """Every channel of these rows, with weight 1 and no data."""
        shape = 1, len(uvw), len(frequency)
        return StokesSamples(uvw, frequency, vis=np.broadcast_to(0j, shape), weight=np.broadcast_to(1.0, shape))

    def point_source(self, direction: np.ndarray) -> "StokesSamples":
        """The first polarisation, holding 1 Jy at (l, m, n) in place of the data."""
        offset = np.array([0, 0, 1]) - direction
        vis = np.broadcast_to(1 + 0j, self.vis.shape[1:])
        if offset.any():
            vis = delay_phasors(rotate(self.uvw, offset[:, None])[:, 0], self.frequency)
        return StokesSamples(self.uvw, self.frequency, vis=vis[None], weight=self.weight[:1])

    def in_wavelengths(self, metres: np.ndarray) -> np.ndarray:
        """A length for each row, as (row, channel)."""
        return metres[:, None] * (self.frequency / SPEED_OF_LIGHT)

    def uv_distance(self) -> np.ndarray:
        """(row, channel), wavelengths."""
        return self.in_wavelengths(np.hypot(self.uvw[:, 0], self.uvw[:, 1]))

    def longest(self, axes: int) -> float:
        """The longest baseline with weight, in wavelengths: in (u, v) for 2 axes, or in (u, v, w) for 3."""
        metres = np.sqrt((self.uvw[:, :axes] ** 2).sum(axis=1))
        return float(self.in_wavelengths(metres).max(where=self.weight.any(axis=0), initial=0))


def sum_of_weights(batch: Iterable[StokesSamples]) -> np.ndarray:
    """For each polarisation."""
    return np.sum([samples.weight.sum(axis=(1, 2)) for samples in batch], axis=0)
