"""Surface brightness: Jy/sr, and Kelvin by the law of Rayleigh and Jeans."""

import numpy as np

from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT
from rascil_hvox.datamodels.sky import SinSky, Sky

_BOLTZMANN = 1380.649  # Jy m^2 / K
_BATCH = 1 << 18  # Pixels at a time, to bound the memory. Arbitrary.


def janskys_per_kelvin(frequency: np.ndarray | float) -> np.ndarray | float:
    """The Jy/sr of 1 K, at a frequency in Hz."""
    return 2 * _BOLTZMANN * (frequency / SPEED_OF_LIGHT) ** 2


def _on_rim(sky: SinSky, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of some pixels that are the last before a grid's horizon, and their solid angles.

    There dl dm / n grows without limit. So 1 / n is integrated instead, from the pixel's inner edge to the horizon.
    """
    l, m, n = sky.lmn(pixels).T
    dl, dm = sky.geometry.cell
    half_step = np.hypot(l * dl, m * dm)  # of n squared, from the pixel's centre to its inner edge
    is_last = n**2 < 2 * half_step
    return pixels[is_last], dl * dm * np.sqrt(n**2 + half_step)[is_last] / half_step[is_last]


def solid_angles(sky: Sky) -> np.ndarray:
    """Of every pixel; 0 for one that is not on the sky."""
    areas = np.empty(sky.size)
    for first in range(0, sky.size, _BATCH):
        pixels = np.arange(first, min(first + _BATCH, sky.size))
        areas[pixels] = np.nan_to_num(sky.solid_angles(sky.lmn(pixels)))
        if isinstance(sky, SinSky):
            rim, of_rim = _on_rim(sky, pixels)
            areas[rim] = of_rim
    return areas
