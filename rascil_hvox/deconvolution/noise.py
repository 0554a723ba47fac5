"""The noise in a residual: one value for the whole image, or one for each pixel."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.components import FWHM_PER_SIGMA
from rascil_hvox.datamodels.pixel_tree import Gaussians
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.gridder import Team

from .interface import Group

_SIGMA_PIXELS = 1 << 20  # Enough to measure the noise to 0.1%.
_PLANE_PIXELS = 1 << 16  # Likewise to 0.5%, which is enough for each of several joined planes.
_WINDOW = 25  # Beams: the FWHM of the window of the local rms, as in WSClean.
_QUIETEST = 1e-6  # Of the greatest local rms, so that a patch of zeros does not silence the rest. Arbitrary.
_SIGMA_PER_MAD = 1.4826  # For Gaussian noise, with MAD the median absolute deviation.


class Noise(NamedTuple):
    sigma: float  # Jy/beam; if it varies, its least value
    evenness: np.ndarray | None = None  # for each pixel, `sigma` over the noise there


def _median(values: np.ndarray) -> float:
    """It reorders them. NumPy's own selects three places at once, which takes several times as long as one."""
    middle = len(values) // 2
    values.partition(middle)
    return float(values[middle] if len(values) % 2 else (values[:middle].max() + values[middle]) / 2)


def _robust_sigma(values: np.ndarray) -> float:
    values = values[values != 0]  # Outside every primary beam there is no noise.
    if not len(values):
        return 0.0
    values -= _median(values)
    return _SIGMA_PER_MAD * _median(np.abs(values, out=values))


class RobustSigma:
    """Measures the standard deviation of noise by the median absolute deviation."""

    def __init__(self, sky: Sky) -> None:
        self._sky = sky

    def _spread(self, most: int) -> np.ndarray:
        """Up to so many pixels, from all over the sky."""
        pixels = np.arange(0, self._sky.size, self._sky.size // most + 1)
        return pixels[np.isfinite(self._sky.lmn(pixels)[:, 2])]

    @cached_property
    def _pixels(self) -> np.ndarray:
        return self._spread(_SIGMA_PIXELS)

    def __call__(self, residual: np.ndarray) -> Noise:
        return Noise(sigma=_robust_sigma(residual[self._pixels]))

    def of_planes(self, group: Group, residual: np.ndarray, evenness: np.ndarray | None) -> np.ndarray:
        """The sigma of each of a group's planes, after it is multiplied by the evenness."""
        pixels = self._spread(_PLANE_PIXELS)
        factors = 1 if evenness is None else evenness[pixels]
        return np.array([_robust_sigma(residual[plane][pixels] * factors) for plane in group.planes])


class LocalRms:
    """Measures the rms in a Gaussian window: first about some nodes, and from those at every pixel."""

    def __init__(self, sky: Sky, beam: float, threads: int) -> None:
        self._sky = sky
        self._threads = threads
        self._sigma = _WINDOW * max(beam, sky.pixel_size) / FWHM_PER_SIGMA / math.sqrt(2)  # of each of the two steps
        self._centres = sky.lmn(sky.nodes(self._sigma))

    def __call__(self, residual: np.ndarray) -> Noise:
        tree = self._sky.tree
        squares = np.square(residual)
        has_data = residual != 0
        with Team(self._threads) as team:
            square_sums = tree.integrals(tree.integrand(squares), self._centres, self._sigma, team)
            areas = tree.integrals(tree.integrand(has_data.astype(np.float32)), self._centres, self._sigma, team)
        peaks = np.stack([square_sums / (squares.max() or 1), areas])  # Scaled to stay within the range of float32.
        images = np.zeros((2, self._sky.size), np.float32)
        tree.add_gaussians(images, [Gaussians.round(self._centres, peaks, self._sigma)])
        smooth_squares, smooth_areas = images
        is_measured = (smooth_areas > 0) & has_data
        if not smooth_squares[is_measured].any():  # The image is smaller than the window, or is zero.
            return Noise(sigma=math.sqrt(squares[self._sky.visible()].mean()))
        rms = np.sqrt(smooth_squares[is_measured] / smooth_areas[is_measured])
        least = max(float(rms.min()), _QUIETEST * float(rms.max()))
        typical = np.median(rms[:: len(rms) // _SIGMA_PIXELS + 1])  # It stands in where there is no measure.
        evenness = np.full(self._sky.size, least / max(typical, least), np.float32)
        evenness[is_measured] = least / np.maximum(rms, least)
        return Noise(sigma=least * math.sqrt(squares.max()), evenness=evenness)
