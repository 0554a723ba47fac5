"""RASCIL's analytic primary beams. On HEALPix they are made on the sky, never in local coordinates."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import j1

from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT, ra_dec
from rascil_hvox.datamodels.healpix import disc_centre, is_healpix
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.schema import with_values
from rascil_hvox.datamodels.sky import sky_of

_CROSS_HANDS = ("XY", "YX", "RL", "LR")


def _disc_pattern(sines: np.ndarray, wavelengths: np.ndarray) -> np.ndarray:
    """(frequency, pixel): the voltage pattern of an evenly lit disc, which is this many wavelengths across."""
    x = np.maximum(np.pi * np.outer(wavelengths, sines), 1e-9)
    return 2 * j1(x) / x


def create_vp_generic(
    model: xr.Dataset, pointingcentre: Any = None, diameter: float = 25.0, blockage: float = 1.8, use_local: bool = True
) -> xr.Dataset:
    """Of a dish with a round blockage; 0 behind it."""
    centre = disc_centre(model) if pointingcentre is None else ra_dec(pointingcentre)
    if centre is None:
        raise ValueError("the HealpixImage has no centre to point at: use create_pb_generic with pointingcentre=")
    sky = sky_of(model, centre)
    planes = Planes.of(model)
    l, m, n = sky.lmn(np.arange(sky.size)).T
    sines = np.hypot(l, m)
    scales = planes.frequency / SPEED_OF_LIGHT
    pattern = _disc_pattern(sines, diameter * scales)
    pattern -= (blockage / diameter) ** 2 * _disc_pattern(sines, blockage * scales)
    pattern[:, n < 0] = 0
    values = np.zeros((*planes.shape, sky.size), complex)
    values[:, [name not in _CROSS_HANDS for name in planes.polarisation]] = pattern[:, None]
    beam = with_values(model, "pixels", sky.dims, values)
    beam.attrs["unit"] = None
    return beam


def set_pb_header(pb: xr.Dataset, use_local: bool = True) -> xr.Dataset:
    return pb


def convert_azelvp_to_radec(vp: xr.Dataset, im: xr.Dataset, pa: float) -> xr.Dataset:
    """The beams that can be made on HEALPix are round, so no parallactic angle changes them."""
    if not (is_healpix(vp) and is_healpix(im)):
        raise ValueError(
            "a tabulated beam cannot be turned on to HEALPix pixels: convert it on to an Image, and pass that through "
            "rascil_hvox.resample_image"
        )
    return vp.copy(deep=True)


def create_low_test_vp(
    original: Callable[..., Any], model: xr.Dataset, use_local: bool = True, azel: Any = None
) -> xr.Dataset:
    if azel is not None:
        raise ValueError(
            "azel= stretches a rectangular grid: make the beam on an Image, and use rascil_hvox.resample_image"
        )
    return original(model, use_local=use_local)
