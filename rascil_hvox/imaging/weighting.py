"""Imaging weights, as WSClean defines them."""

import math
from dataclasses import dataclass

import numpy as np

from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.pipeline.settings import Settings

_ROW = 1 << 32  # Between the numbers of two cells that are neighbours in v.
_WINDOW = 8  # Cells each way, for the rank filter.


def cells_per_wavelength(sky: Sky) -> tuple[float, float]:
    """Along u and v: the field's width, padded as WSClean pads it, by a fifth and then to a multiple of 4 pixels."""
    width, height = (4 * math.ceil(math.ceil(count * 1.2) / 4) * size for count, size in sky.extent)
    return width, height


def uv_cells(uvw: np.ndarray, sky: Sky) -> np.ndarray:
    """A number for each sample's cell. A sample and its mirror image share one."""
    sign = np.where((uvw[:, 1] < 0) | ((uvw[:, 1] == 0) & (uvw[:, 0] < 0)), -1.0, 1.0)
    x, y = (
        np.floor(uvw[:, k] * sign * scale).clip(-(2**30), 2**30).astype(np.int64)
        for k, scale in enumerate(cells_per_wavelength(sky))
    )
    return y * _ROW + x


def _local_means(cells: np.ndarray, factors: np.ndarray, empty_is_one: bool) -> np.ndarray:
    """Over the occupied cells around each; or over all of them, an empty one counting as 1."""
    padded = np.pad(np.concatenate([factors, factors > 0]), ((0, 0), (0, 1)))
    sums = np.zeros((len(padded), len(cells)))
    for row in range(-_WINDOW, _WINDOW):
        first, stop = (np.searchsorted(cells, cells + row * _ROW + side) for side in (-_WINDOW, _WINDOW))
        sums += np.add.reduceat(padded, np.column_stack([first, stop]).ravel(), axis=1)[:, ::2] * (stop > first)
    total, occupied = np.split(sums, 2)
    area = 2 * _WINDOW * (_WINDOW + np.minimum((cells + _ROW // 2) // _ROW, _WINDOW))
    return (total + area - occupied) / area if empty_is_one else total / np.maximum(occupied, 1)


@dataclass(frozen=True, eq=False)
class Density:
    """The data weight in each occupied uv cell of one frequency plane. Empty cells cost no memory."""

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
        if settings.weighting == "uniform":
            factors = np.divide(1, self.sums, out=np.zeros_like(self.sums), where=self.sums > 0)
        else:
            share = self.sums / np.maximum(self.sums.sum(axis=1, keepdims=True), 1e-300)
            mean = np.maximum((share**2).sum(axis=1, keepdims=True), 1e-300)
            factors = (share > 0) / (1 + (5 * 10.0**-settings.robust) ** 2 * share / mean)
        if settings.rank_filter:  # So that a lone sample does not dominate the noise.
            factors = np.minimum(
                factors, settings.rank_filter * _local_means(self.cells, factors, settings.weighting == "briggs")
            )
        return Density(self.cells, factors)

    def at(self, cells: np.ndarray) -> np.ndarray:
        return self.sums[:, np.minimum(np.searchsorted(self.cells, cells), len(self.cells) - 1)]


def within_uv_limits(length: np.ndarray, settings: Settings) -> np.ndarray:
    return (settings.min_uv <= length) & (length <= settings.max_uv)


def imaging_weights(
    uvw: np.ndarray, weight: np.ndarray, sky: Sky, factors: Density | None, settings: Settings
) -> np.ndarray:
    if factors is not None:
        weight = weight * factors.at(uv_cells(uvw, sky))
    if settings.taper or settings.min_uv or settings.max_uv < math.inf:
        length = np.hypot(uvw[:, 0], uvw[:, 1])
        taper = np.exp(-((np.pi * (settings.taper or 0) * length) ** 2) / (4 * math.log(2)))
        weight = weight * np.where(within_uv_limits(length, settings), taper, 0)
    return weight
