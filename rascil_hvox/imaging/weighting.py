"""Imaging weights, as WSClean defines them: by the density of samples in uv, a taper, and limits on uv distance.

With W for the sum of the data weights in a uv cell, the weight of each sample in that cell is multiplied by

    uniform:  1 / W
    briggs:   1 / (1 + f^2 W),    f^2 = (5 * 10^-robust)^2 (sum of W) / (sum of W^2)

The rank filter then limits each cell's factor to a multiple of the mean factor around it.
"""

import math
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import kernel
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.gridder import Team, read_only
from rascil_hvox.options.weighting import Weighting

from .density import CellLookup, CellTable, Density, cell_at, cells_per_wavelength, mirrored, slot_of
from .samples import StokesSamples
from .thermal import Thermal

_TINY = 1e-300  # Keeps a polarisation that has no weight from dividing by zero.


@kernel
def _taper(
    uvw: np.ndarray, scales: np.ndarray, exponent: float, min_uv: float, max_uv: float, weight: np.ndarray
) -> None:
    """Multiply `weight` (row, channel) by exp(exponent distance^2), and make it 0 outside the uv limits."""
    for row in range(len(uvw)):
        metres = math.hypot(uvw[row, 0], uvw[row, 1])
        for channel in range(len(scales)):
            distance = metres * scales[channel]
            if not min_uv <= distance <= max_uv:
                weight[row, channel] = 0
            elif exponent:
                weight[row, channel] *= math.exp(exponent * distance**2)


@kernel
def _apply_factors(
    uvw: np.ndarray,
    scales: np.ndarray,
    cell_scales: tuple[float, float],
    table: CellTable,
    factors: np.ndarray,
    weight: np.ndarray,
) -> None:
    """Multiply `weight` (row, channel) by the factor in the slot of each sample's cell."""
    for row in range(len(uvw)):
        u, v = mirrored(uvw, row)
        for channel in range(len(scales)):
            if weight[row, channel] != 0:
                x, y = cell_at(u * scales[channel] * cell_scales[0], v * scales[channel] * cell_scales[1])
                weight[row, channel] *= factors[slot_of(x, y, table)]


@kernel
def _noise_sums(imaging: np.ndarray, given: np.ndarray) -> tuple[float, float]:
    """The sums of W^2 / w and of 2 W / w, for flat arrays of imaging weights W and data weights w."""
    variance = misfit = 0.0
    for k in range(len(given)):
        if given[k] != 0:
            factor = np.float64(imaging[k]) / given[k]
            variance += factor * imaging[k]
            misfit += 2 * factor
    return variance, misfit


def unit_noise(imaging: np.ndarray, given: np.ndarray) -> Thermal:
    """What noise gives if the `given` data weights are its inverse variances. Both are (polarisation, row, channel)."""
    variance, misfit = np.transpose(
        [_noise_sums(new.ravel(), old.ravel()) for new, old in zip(imaging, given, strict=True)]
    )
    return Thermal.of_unit_noise(variance=variance, misfit=misfit)


def taper(samples: StokesSamples, weighting: Weighting, rows: slice = slice(None)) -> None:
    """Apply the taper and the uv limits to some rows, in place."""
    if not weighting.is_tapered:
        return
    fwhm = weighting.taper or 0
    exponent = -((math.pi * fwhm) ** 2) / (4 * math.log(2))  # From the Fourier transform of a Gaussian of that FWHM.
    uvw = read_only(samples.uvw[rows])
    for weight in samples.weight[:, rows]:
        _taper(uvw, samples.scales, exponent, float(weighting.min_uv), float(weighting.max_uv), weight)


class _CellFactors(NamedTuple):
    cells: np.ndarray  # as in `Density`
    factors: np.ndarray  # (polarisation, cell)


class ImagingWeights:
    """The weighting of one frequency plane. `density` is that of all its data; natural weighting needs none."""

    def __init__(self, weighting: Weighting, sky: Sky, density: Density | None, team: Team) -> None:
        self._weighting = weighting
        self._factors = None
        if weighting.needs_density:
            assert density is not None
            self._cell_scales = cells_per_wavelength(sky)
            self._factors = _CellFactors(cells=density.cells, factors=_cell_factors(density, weighting, team))

    def apply(self, batch: list[StokesSamples], team: Team) -> list[Thermal]:
        """Turn data weights into imaging weights, in place. Returns each band's `unit_noise`, if any weight changes."""
        if self._factors is None and not self._weighting.is_tapered:
            return []
        # The table is larger than the factors, so it is not kept, or sent to workers.
        lookup = None if self._factors is None else CellLookup.of(self._factors.cells, self._factors.factors)

        def weigh_rows(samples: StokesSamples, rows: slice) -> Thermal:
            given = samples.weight[:, rows].copy()
            if lookup is not None:
                uvw = read_only(samples.uvw[rows])
                for factors, weight in zip(lookup.values, samples.weight[:, rows], strict=True):
                    _apply_factors(uvw, samples.scales, self._cell_scales, lookup.table, factors, weight)
            taper(samples, self._weighting, rows)
            return unit_noise(imaging=samples.weight[:, rows], given=given)

        return [reduce(add, team.map(partial(weigh_rows, samples), samples.row_ranges())) for samples in batch]


def _briggs_factors(sums: np.ndarray, robust: float) -> np.ndarray:
    """In terms of each cell's share of the total weight, whose square cannot overflow."""
    share = sums / np.maximum(sums.sum(axis=1, keepdims=True), _TINY)
    weighted_mean_share = np.maximum((share**2).sum(axis=1, keepdims=True), _TINY)
    strength = (5 * 10.0**-robust) ** 2
    return np.where(share > 0, 1 / (1 + strength * share / weighted_mean_share), 0)


def _cell_factors(density: Density, weighting: Weighting, team: Team) -> np.ndarray:
    """(polarisation, cell): what multiplies the weights in each cell."""
    sums = density.sums
    if weighting.scheme == "uniform":
        factors = np.divide(1, sums, out=np.zeros_like(sums), where=sums > 0)
    else:
        factors = _briggs_factors(sums, weighting.robustness)
    if not weighting.rank_filter:
        return factors
    # The filter keeps a lone sample from dominating the noise. Briggs's formula gives an empty cell a factor of 1.
    means = density.local_means(factors, empty_is_one=weighting.scheme == "briggs", team=team)
    return np.minimum(factors, weighting.rank_filter * means)
