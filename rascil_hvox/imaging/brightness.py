"""Surface brightness: Jy/sr, and Kelvin by the law of Rayleigh and Jeans."""

import numpy as np

from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT
from rascil_hvox.datamodels.sky import Sky

_BOLTZMANN = 1380.649  # Jy m^2 / K


def janskys_per_kelvin(frequency: np.ndarray | float) -> np.ndarray | float:
    """The Jy/sr of 1 K, at a frequency in Hz."""
    return 2 * _BOLTZMANN * (frequency / SPEED_OF_LIGHT) ** 2


def solid_angles(sky: Sky) -> np.ndarray:
    """Of every pixel; 0 for one that is not on the sky."""
    return np.nan_to_num(sky.solid_angles(sky.lmn(np.arange(sky.size))))
