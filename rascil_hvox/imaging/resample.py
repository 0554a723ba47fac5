"""Approximate resampling between meshes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rascil_hvox.datamodels.attributes import attrs_of, beams_of, with_beams
from rascil_hvox.datamodels.directions import rotate
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.provenance import Provenance
from rascil_hvox.datamodels.sky import Sky, sky_of
from rascil_hvox.datamodels.units import JY_PER_BEAM, JY_PER_PIXEL, KELVIN, brightness_unit, standard_unit
from rascil_hvox.deferred import xr
from rascil_hvox.messages import warn

from .brightness import janskys_per_kelvin, solid_angles

_FLUX_UNITS = (None, JY_PER_PIXEL, JY_PER_BEAM)
_BATCH = 1 << 18  # Pixels at a time, to bound the memory. Arbitrary.


def directions_in(sky: Sky, pixels: np.ndarray, other: Sky) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some of a sky's pixels at a time, with their (l, m, n) about the centre of `other`."""
    for start in range(0, len(pixels), _BATCH):
        batch = pixels[start : start + _BATCH]
        yield batch, rotate(sky.lmn(batch), sky.basis @ other.basis.T)


def _moved_fluxes(values: np.ndarray, source: Sky, target: Sky) -> np.ndarray:
    """Each pixel's flux, added to the target's pixel that holds it. Arrays are (frequency, polarisation, size)."""
    result = np.zeros((*values.shape[:2], target.size))
    lit = np.flatnonzero((np.nan_to_num(values) != 0).any(axis=(0, 1)) & source.visible())
    for pixels, lmn in directions_in(source, lit, target):
        places = target.nearest(lmn)
        is_inside = places >= 0
        np.add.at(result.T, places[is_inside], np.nan_to_num(values.T[pixels[is_inside]]))
    return result


def interpolated(values: np.ndarray, source: Sky, target: Sky) -> np.ndarray:
    """Bilinearly, among the neighbours that the source has. Arrays are (frequency, polarisation, size)."""
    result = np.zeros((*values.shape[:2], target.size))
    for pixels, lmn in directions_in(target, np.flatnonzero(target.visible()), source):
        places, weights = source.neighbours(lmn)
        weights = np.where((places >= 0) & (source.nearest(lmn) >= 0), weights, 0)
        total = np.where(weights > 0, values[..., places] * weights, 0).sum(axis=2)
        result[..., pixels] = total / np.maximum(weights.sum(axis=0), 1e-300)
    return result


def _as_fluxes(image: xr.Dataset, sky: Sky) -> np.ndarray:
    """Its values, turned into Jy if they are brightnesses."""
    brightness = brightness_unit(str(image.attrs.get("unit") or ""))
    if brightness is None:
        return sky.values(image)
    unit, factor = brightness
    fluxes = sky.values(image) * (factor * solid_angles(sky))
    if unit != KELVIN:
        return fluxes
    frequency = Planes.of(image).frequency
    if np.isnan(frequency).any():
        raise ValueError("the image is in Kelvin and states no frequency, so it has no flux to conserve")
    return fluxes * janskys_per_kelvin(frequency[:, None, None])


def resample_image(image: xr.Dataset, template: xr.Dataset, *, conserve_flux: bool | None = None) -> xr.Dataset:
    """`image` on the pixels of `template`; each may be an Image or a HealpixImage. The result is approximate.

    Pixels that `image` does not cover are 0. No factor n is applied.

    Parameters
    ----------
    image : Image or HealpixImage
        A model in Jy/pixel, or an image in Jy/beam.
    template : Image or HealpixImage
        With the same planes. Only its geometry is used.
    conserve_flux : bool, optional
        True moves each pixel's flux to the pixel that holds it; False interpolates bilinearly. By default, True only
        if the image's `unit` attribute is Jy/pixel. With True, Kelvin and Jy/sr are first turned into Jy.

    Returns
    -------
    Image or HealpixImage
        Of the template's class and shape. It is in Jy/pixel if flux is conserved. Otherwise it has the unit of
        `image`, or Jy/beam if that is Jy/pixel or not stated.
    """
    source = sky_of(image)
    target = sky_of(template)
    planes = Planes.of(image)
    target_planes = Planes.of(template)
    if planes.shape != target_planes.shape or planes.polarisation != target_planes.polarisation:
        raise ValueError("the image and the template must have the same frequency and polarisation planes")
    # One plane of fluxes serves every frequency, but a temperature means another flux at another.
    needs_its_frequency = len(planes.frequency) > 1 or standard_unit(image.attrs.get("unit")) not in _FLUX_UNITS
    if needs_its_frequency and (abs(planes.frequency - target_planes.frequency) > 1e-6 * planes.frequency).any():
        warn("the result takes the template's frequencies, which are not the image's; no value is rescaled")
    if conserve_flux is None:
        conserve_flux = standard_unit(image.attrs.get("unit")) == JY_PER_PIXEL
    if conserve_flux:
        result = _moved_fluxes(_as_fluxes(image, source), source, target)
    else:
        result = interpolated(source.values(image), source, target)
    kept = "unit", "polarisation_convention", *Provenance._fields
    attrs = {name: value for name, value in attrs_of(image).items() if name in kept}
    if conserve_flux:
        attrs["unit"] = JY_PER_PIXEL
    elif standard_unit(attrs.get("unit", JY_PER_PIXEL)) == JY_PER_PIXEL:
        attrs["unit"] = JY_PER_BEAM  # Interpolated values are no longer fluxes of pixels.
    resampled = with_beams(target.filled(template, result, **attrs), beams_of(image))
    if "primary_beam" not in attrs:  # The template's says nothing of these fluxes.
        resampled.attrs.pop("primary_beam", None)
    return resampled
