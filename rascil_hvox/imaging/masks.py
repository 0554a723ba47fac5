"""Where CLEAN may look."""

from __future__ import annotations

from typing import Any

import numpy as np

from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import Sky, sky_of
from rascil_hvox.deferred import xr

from .resample import directions_in


def _channels_for(mask: Planes, planes: Planes) -> list[np.ndarray]:
    """For each of the image's frequency planes, the mask's planes that lie in it; or else the one that it lies in."""
    count = len(mask.frequency)
    if len(planes.frequency) == 1:
        return [np.arange(count)]
    if np.isnan(mask.frequency).any():
        if count != len(planes.frequency):
            raise ValueError(f"the mask has {count} planes of unknown frequency, and the image {len(planes.frequency)}")
        return list(np.arange(count)[:, None])
    widths = abs(np.gradient(planes.frequency)) if planes.bandwidth is None else planes.bandwidth
    channels = []
    for frequency, width in zip(planes.frequency, widths, strict=True):
        within = np.flatnonzero(abs(mask.frequency - frequency) < width / 2)
        try:
            channels.append(within if len(within) else mask.assign(np.array([frequency])))
        except ValueError:
            raise ValueError(f"the mask is a cube, and has no plane at {frequency / 1e6:.9g} MHz") from None
    return channels


def _polarisations_for(mask: Planes, planes: Planes) -> list[list[int]]:
    """For each of the image's polarisations, the mask's plane of that name; or, if it has none, all its planes."""
    names = mask.polarisation
    return [[names.index(name)] if name in names else list(range(len(names))) for name in planes.polarisation]


def _from_image(mask: xr.Dataset, sky: Sky, planes: Planes) -> np.ndarray:
    """(frequency, polarisation, size); an axis on which the mask has one plane has length 1."""
    source = sky_of(mask)
    own = Planes.of(mask)
    admits = np.nan_to_num(source.values(mask)) != 0
    if len(own.frequency) > 1:
        admits = np.stack([admits[channels].any(axis=0) for channels in _channels_for(own, planes)])
    if len(own.polarisation) > 1:
        admits = np.stack([admits[:, pols].any(axis=1) for pols in _polarisations_for(own, planes)], axis=1)
    allowed = np.zeros((*admits.shape[:2], sky.size), bool)
    for pixels, lmn in directions_in(sky, np.flatnonzero(sky.visible()), source):
        nearest = source.nearest(lmn)
        allowed[..., pixels] = admits[..., nearest] & (nearest >= 0)
    return allowed


def mask_on(mask: Any, sky: Sky, planes: Planes) -> np.ndarray:
    """(frequency, polarisation, size), from None, an array of the image's shape, or an image on any mesh."""
    shape = (*planes.shape, sky.size)
    if mask is None:
        return np.broadcast_to(True, shape)
    if isinstance(mask, xr.Dataset):
        allowed = _from_image(mask, sky, planes)
    elif np.shape(mask) in (sky.shape, planes.shape + sky.shape):
        leading = np.shape(mask)[: -len(sky.shape)]
        allowed = (np.nan_to_num(mask) != 0).reshape(*leading, sky.size)
    else:
        raise ValueError(
            f"mask must be an image, or an array of shape {sky.shape} or {planes.shape + sky.shape}, "
            f"not {np.shape(mask)}"
        )
    if not allowed.any():
        raise ValueError("the mask admits none of the image's pixels")
    return np.broadcast_to(allowed, shape)
