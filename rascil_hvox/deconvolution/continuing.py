"""Splits an initial model for CLEAN to go on from.

A pixel that stands out from those around it was probably a component, and keeps a component's rights: it is in the
automatic mask, and may lose flux where negative ones are barred. So may a source list's Gaussian of one of CLEAN's
scales. Smooth emission has no such rights, or CLEAN would take every noise peak under it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.components import Components
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.imaging.drawing import Drawing, summed

_WINDOW = 2.0  # Pixels: the sigma of the Gaussian under which a pixel's surroundings are averaged. Arbitrary.
_PROMINENCE = 2.0  # A Gaussian with a sigma of under two pixels peaks at over this times that average. Arbitrary.
_SAME_WIDTH = 1e-3  # Relative. A Gaussian so near to one of CLEAN's scales is taken for it. Arbitrary.


class SplitModel(NamedTuple):
    components: Components  # in true flux
    smooth: np.ndarray | None  # (frequency, polarisation, size), the rest; None if there is none


def _peaks(flux: np.ndarray, sky: Sky) -> np.ndarray:
    """The pixels that stand out."""
    strength = abs(flux).max(axis=(0, 1))
    lit = np.flatnonzero(strength)
    sigma = _WINDOW * sky.pixel_size
    around = sky.tree.integrals(sky.tree.integrand(strength), sky.lmn(lit), sigma) / (2 * math.pi * sigma**2)
    return lit[strength[lit] > _PROMINENCE * around]


def _on_scales(gaussians: Components, widths: Sequence[float]) -> Components:
    """CLEAN knows its own by their exact widths, which a text file rounds."""
    snapped = gaussians.widths.copy()
    for width in widths:
        snapped[np.isclose(snapped, width, rtol=_SAME_WIDTH, atol=0)] = width
    return summed(replace(gaussians, widths=snapped))


def split_model(drawing: Drawing, sky: Sky, is_allowed: np.ndarray, widths: Sequence[float]) -> SplitModel:
    """Components lie only where `is_allowed` (frequency, polarisation, size). `widths` are those of CLEAN's scales."""
    pixels = _peaks(drawing.pixels, sky)
    peaks = Components.points(pixels, drawing.pixels[..., pixels] * is_allowed[..., pixels])
    smooth = drawing.pixels.copy()
    smooth[..., pixels] -= peaks.flux
    gaussians = _on_scales(drawing.gaussians, widths)
    is_free = is_allowed[..., gaussians.pixels]
    if not is_free.all():
        smooth += replace(gaussians, flux=gaussians.flux * ~is_free).image(sky)
    components = peaks + replace(gaussians, flux=gaussians.flux * is_free)
    lit = np.flatnonzero(components.flux.any(axis=(0, 1)))
    return SplitModel(components.take(lit), smooth=smooth if smooth.any() else None)
