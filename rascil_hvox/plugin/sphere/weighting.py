"""RASCIL's own weighting, on the uv cells of a SIN grid that has the same field and pixel size."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from rascil_hvox import machine
from rascil_hvox.datamodels.image import SinGeometry, make_image
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.io.ska_classes import as_ska_class

_CELL_BYTES = 32  # RASCIL's grid is complex, and it makes a copy.


def _grid_like(image: xr.Dataset) -> xr.Dataset:
    """Its pixels take no memory."""
    planes = Planes.of(image)
    (count, cell), _ = sky_of(image).extent
    side = count + count % 2
    machine.require_memory(
        _CELL_BYTES * side**2 * math.prod(planes.shape),
        what=f"RASCIL's grid of {side} x {side} weights",
        remedy="weight with a smaller or coarser image, or use rascil_hvox.continuum_imaging",
    )
    pixels = np.broadcast_to(0.0, (*planes.shape, side, side))
    geometry = SinGeometry.centred((side, side), cell, centre=(0.0, 0.0))
    return as_ska_class(make_image(pixels, geometry, planes, rascil_data_model="Image"))


def create_griddata_from_image(original: Callable[..., Any], im: xr.Dataset, *args: Any, **kwargs: Any) -> Any:
    return original(_grid_like(im), *args, **kwargs)


def weight_visibility(
    original: Callable[..., Any], vis: xr.Dataset, model: xr.Dataset, *args: Any, **kwargs: Any
) -> xr.Dataset:
    return original(vis, _grid_like(model), *args, **kwargs)
