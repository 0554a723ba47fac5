"""Where CLEAN may look."""

from typing import Any

import numpy as np
import xarray as xr

from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import Sky, sky_of

from .resample import directions_in


def _from_image(mask: xr.Dataset, sky: Sky) -> np.ndarray:
    source = sky_of(mask)
    admits = (np.nan_to_num(source.values(mask)) != 0).any(axis=(0, 1))
    admits = np.append(admits, False)  # For the index -1, of a direction that the mask does not cover.
    allowed = np.zeros(sky.size, bool)
    for pixels, lmn in directions_in(sky, np.flatnonzero(sky.visible()), source):
        allowed[pixels] = admits[source.nearest(lmn)]
    return allowed


def mask_on(mask: Any, sky: Sky, planes: Planes) -> np.ndarray:
    """(frequency, polarisation, size), from None, an array of the image's shape, or an image on any mesh."""
    shape = (*planes.shape, sky.size)
    if mask is None:
        return np.broadcast_to(True, shape)
    if isinstance(mask, xr.Dataset):
        allowed = _from_image(mask, sky)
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
