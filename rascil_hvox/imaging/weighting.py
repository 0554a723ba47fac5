"""Imaging weights, as WSClean defines them: by the density of samples in uv, a taper, and limits on uv distance."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from rascil_hvox import defaults
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.messages import check_choice, check_number

from .samples import StokesSamples

SCHEMES = ("natural", "uniform", "briggs")
_ROW = 1 << 32  # Between the numbers of two cells that are neighbours in v.
_WINDOW = 8  # Cells each way, for the rank filter. WSClean's default.
_PADDING = 1.2  # Of the field's width. WSClean's default.


@dataclass(frozen=True)
class Weighting:
    """See `continuum_imaging`."""

    scheme: str = defaults.WEIGHTING
    robust: float = defaults.ROBUST
    rank_filter: float = defaults.RANK_FILTER
    taper: float | None = None  # radians
    min_uv: float = defaults.MIN_UV
    max_uv: float = defaults.MAX_UV

    def __post_init__(self) -> None:
        check_choice("weighting", self.scheme, SCHEMES)
        check_number("robust", self.robust, "from -10 to 10", lambda robust: abs(robust) <= 10)
        check_number("rank_filter", self.rank_filter, "0 or more", lambda level: 0 <= level < math.inf)
        check_number("min_uv", self.min_uv, "0 or more wavelengths", lambda limit: 0 <= limit < math.inf)
        check_number("max_uv", self.max_uv, "more wavelengths than min_uv", lambda limit: limit > self.min_uv)

    @property
    def needs_density(self) -> bool:
        return self.scheme != "natural"

    def tapered(self, samples: StokesSamples) -> StokesSamples:
        """With the taper and the uv limits applied."""
        if not (self.taper or self.min_uv or self.max_uv < math.inf):
            return samples
        distance = samples.uv_distance()
        taper = np.exp(-((np.pi * (self.taper or 0) * distance) ** 2) / (4 * math.log(2)))
        within_limits = (self.min_uv <= distance) & (distance <= self.max_uv)
        return replace(samples, weight=samples.weight * np.where(within_limits, taper, 0))


def cells_per_wavelength(sky: Sky) -> tuple[float, float]:
    """Along u and v: the field's width, padded as WSClean pads it, by a fifth and then to a multiple of 4 pixels."""
    width, height = (4 * math.ceil(math.ceil(count * _PADDING) / 4) * size for count, size in sky.extent)
    return width, height


def _uv_cells(samples: StokesSamples, sky: Sky) -> np.ndarray:
    """A number for each sample's cell, as (row, channel). A sample and its mirror image share one."""
    u, v, _ = samples.uvw.T
    mirror = np.where((v < 0) | ((v == 0) & (u < 0)), -1.0, 1.0)
    x, y = (
        np.floor(samples.in_wavelengths(metres * mirror) * scale).clip(-(2**30), 2**30).astype(np.int64)
        for metres, scale in zip((u, v), cells_per_wavelength(sky), strict=True)
    )
    return y * _ROW + x


def _window_sums(cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each occupied cell, the sum of `values` (any, cell) over the square of cells around it."""
    padded = np.pad(values, ((0, 0), (0, 1)))  # So that a window may end after the last cell.
    sums = np.zeros(values.shape)
    for row in range(-_WINDOW, _WINDOW):
        first = np.searchsorted(cells, cells + row * _ROW - _WINDOW)
        stop = np.searchsorted(cells, cells + row * _ROW + _WINDOW)
        # reduceat sums from each index to the next: every other result is a window, but is wrong for an empty one.
        along_row = np.add.reduceat(padded, np.column_stack([first, stop]).ravel(), axis=1)[:, ::2]
        sums += np.where(stop > first, along_row, 0)
    return sums


def _local_means(cells: np.ndarray, factors: np.ndarray, empty_is_one: bool) -> np.ndarray:
    """Over the occupied cells around each; or over all of them, an empty one counting as 1."""
    total, occupied = np.split(_window_sums(cells, np.concatenate([factors, factors > 0])), 2)
    if not empty_is_one:
        return total / np.maximum(occupied, 1)
    v_cell = (cells + _ROW // 2) // _ROW
    area = 2 * _WINDOW * (_WINDOW + np.minimum(v_cell, _WINDOW))  # The window is cut off at v = 0.
    return (total + area - occupied) / area


@dataclass(frozen=True, eq=False)
class Density:
    """The data weight in each occupied uv cell of one frequency plane. Empty cells cost no memory."""

    cells: np.ndarray  # sorted
    sums: np.ndarray  # (polarisation, cell)

    @staticmethod
    def of(batch: Iterable[StokesSamples], sky: Sky) -> "Density":
        cells = []
        weights = []
        for samples in batch:
            used = samples.weight.any(axis=0)
            cells.append(_uv_cells(samples, sky)[used])
            weights.append(samples.weight[:, used])
        return Density._summed(cells, weights)

    @staticmethod
    def _summed(cells: list[np.ndarray], weights: list[np.ndarray]) -> "Density":
        occupied, slots = np.unique(np.concatenate(cells), return_inverse=True)
        return Density(cells=occupied, sums=np.stack([np.bincount(slots, row) for row in np.hstack(weights)]))

    def __add__(self, other: "Density") -> "Density":
        return Density._summed([self.cells, other.cells], [self.sums, other.sums])


class ImagingWeights:
    """The weighting of one frequency plane. `density` is that of all its data; natural weighting needs none."""

    def __init__(self, weighting: Weighting, sky: Sky, density: Density | None = None) -> None:
        self._weighting = weighting
        self._sky = sky
        self._cells = None
        if weighting.needs_density:
            assert density is not None
            self._cells = density.cells
            self._factors = _cell_factors(density, weighting)

    def apply(self, samples: StokesSamples) -> StokesSamples:
        if self._cells is not None:
            slots = np.searchsorted(self._cells, _uv_cells(samples, self._sky))
            factors = self._factors[:, np.minimum(slots, len(self._cells) - 1)]
            samples = replace(samples, weight=samples.weight * factors)
        return self._weighting.tapered(samples)


def _cell_factors(density: Density, weighting: Weighting) -> np.ndarray:
    """What multiplies the weights in each cell."""
    sums = density.sums
    if weighting.scheme == "uniform":
        factors = np.divide(1, sums, out=np.zeros_like(sums), where=sums > 0)
    else:
        share = sums / np.maximum(sums.sum(axis=1, keepdims=True), 1e-300)
        mean_share = np.maximum((share**2).sum(axis=1, keepdims=True), 1e-300)
        factors = np.where(share > 0, 1 / (1 + (5 * 10.0**-weighting.robust) ** 2 * share / mean_share), 0)
    if not weighting.rank_filter:
        return factors
    # So that a lone sample does not dominate the noise.
    means = _local_means(density.cells, factors, empty_is_one=weighting.scheme == "briggs")
    return np.minimum(factors, weighting.rank_filter * means)


def weigh(batch: list[StokesSamples], sky: Sky, weighting: Weighting) -> list[StokesSamples]:
    """All the samples of one frequency plane, with their imaging weights."""
    density = Density.of(batch, sky) if weighting.needs_density else None
    weights = ImagingWeights(weighting, sky, density)
    return [weights.apply(samples) for samples in batch]
