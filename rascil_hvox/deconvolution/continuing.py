"""Splits an initial model for CLEAN to go on from.

A pixel that stands out from those around it was probably a component, and keeps a component's rights: it is in the
automatic mask, and may lose flux where negative ones are barred. Smooth emission has no such rights, or CLEAN would
take every noise peak under it.
"""

import math
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.components import Components
from rascil_hvox.datamodels.sky import Sky

_WINDOW = 2.0  # Pixels: the sigma of the Gaussian under which a pixel's surroundings are averaged. Arbitrary.
_PROMINENCE = 2.0  # A Gaussian with a sigma of under two pixels peaks at over this times that average. Arbitrary.


class SplitModel(NamedTuple):
    peaks: Components  # points, in true flux
    smooth: np.ndarray | None  # (frequency, polarisation, size), the rest; None if there is none


def split_model(flux: np.ndarray, sky: Sky, is_allowed: np.ndarray) -> SplitModel:
    """Only pixels that are allowed, in their own planes, may be peaks. Both arrays have the shape of the image."""
    strength = abs(flux).max(axis=(0, 1))
    lit = np.flatnonzero(strength)
    sigma = _WINDOW * sky.pixel_size
    around = sky.tree.integrals(sky.tree.integrand(strength), sky.lmn(lit), sigma) / (2 * math.pi * sigma**2)
    pixels = lit[strength[lit] > _PROMINENCE * around]
    peaks = Components.points(pixels, flux[..., pixels] * is_allowed[..., pixels])
    smooth = flux.copy()
    smooth[..., pixels] -= peaks.flux
    return SplitModel(peaks, smooth=smooth if smooth.any() else None)
