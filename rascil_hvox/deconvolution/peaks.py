"""Searches of a whole residual image, which make no copy of it."""

from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import kernel
from rascil_hvox.gridder import read_only


class Peak(NamedTuple):
    pixel: int
    height: float


@kernel
def _peak(values: np.ndarray, mask: np.ndarray) -> tuple[int, float]:
    pixel = 0
    peak = 0.0
    for k in range(len(values)):
        if abs(values[k]) > peak and mask[k]:
            pixel = k
            peak = abs(values[k])
    return pixel, peak


def find_peak(residual: np.ndarray, mask: np.ndarray) -> Peak:
    """The greatest magnitude of a flat image where a mask is True; 0 if it is nowhere."""
    return Peak(*_peak(read_only(residual), read_only(mask)))


def peak_within(residual: np.ndarray, mask: np.ndarray) -> float:
    return find_peak(residual, mask).height


def pixels_above(residual: np.ndarray, mask: np.ndarray, level: float) -> np.ndarray:
    """The pixels of the mask whose magnitude reaches a level."""
    pixels = np.flatnonzero((residual >= level) | (residual <= -level))
    return pixels[mask[pixels]]
