"""Imaging weights, as WSClean defines them."""

import math
from dataclasses import dataclass

import numpy as np

from .settings import Settings


def uv_cells(uvw: np.ndarray, extent: tuple[float, float]) -> np.ndarray:
    """A number for each sample's cell, which is 1 / field width across. A sample and its mirror image share one."""
    sign = np.where((uvw[:, 1] < 0) | ((uvw[:, 1] == 0) & (uvw[:, 0] < 0)), -1.0, 1.0)
    x, y = (np.floor(uvw[:, k] * sign * extent[k]).clip(-(2**30), 2**30).astype(np.int64) for k in (0, 1))
    return (y << 32) + x


@dataclass(frozen=True, eq=False)
class Density:
    """The data weight in each occupied uv cell of one frequency plane. Only those are held, however long the baselines."""

    cells: np.ndarray  # sorted
    sums: np.ndarray  # (polarisation, cell)

    @staticmethod
    def of(cells: np.ndarray, weights: np.ndarray) -> "Density":
        occupied, inverse = np.unique(cells, return_inverse=True)
        return Density(occupied, np.stack([np.bincount(inverse, row) for row in weights]))

    def __add__(self, other: "Density") -> "Density":
        return Density.of(np.r_[self.cells, other.cells], np.hstack([self.sums, other.sums]))

    def factors(self, settings: Settings) -> "Density":
        """What multiplies the weights in each cell."""
        total = self.sums.sum(axis=1, keepdims=True)
        share = self.sums / np.where(total > 0, total, 1)
        if settings.weighting == "uniform":
            return Density(self.cells, np.divide(1, self.sums, out=np.zeros_like(share), where=self.sums > 0))
        mean = np.maximum((share**2).sum(axis=1, keepdims=True), 1e-300)
        return Density(self.cells, 1 / (1 + (5 * 10.0**-settings.robust) ** 2 * share / mean))

    def at(self, cells: np.ndarray) -> np.ndarray:
        return self.sums[:, np.minimum(np.searchsorted(self.cells, cells), len(self.cells) - 1)]


def within_uv_limits(length: np.ndarray, settings: Settings) -> np.ndarray:
    return (settings.min_uv <= length) & (length <= settings.max_uv)


def imaging_weights(
    uvw: np.ndarray, weight: np.ndarray, extent: tuple[float, float], factors: Density | None, settings: Settings
) -> np.ndarray:
    if factors is not None:
        weight = weight * factors.at(uv_cells(uvw, extent))
    if settings.taper or settings.min_uv or settings.max_uv < math.inf:
        length = np.hypot(uvw[:, 0], uvw[:, 1])
        taper = np.exp(-((np.pi * (settings.taper or 0) * length) ** 2) / (4 * math.log(2)))
        weight = weight * np.where(within_uv_limits(length, settings), taper, 0)
    return weight
