"""A SkyModel whose image is a HealpixImage, through a mask and primary beams."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from rascil_hvox.datamodels.directions import basis, ra_dec
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.datamodels.units import JY_PER_BEAM

from .components import icrs_vectors
from .images import filled, normalise_sumwt, require_one_mesh

GetPb = Callable[[xr.Dataset, xr.Dataset], xr.Dataset | None]


def _without_blanks(image: xr.Dataset | None) -> xr.Dataset | None:
    if image is None or not np.isnan(image["pixels"].values).any():
        return image
    sky = sky_of(image)
    return filled(sky, image, np.nan_to_num(sky.values(image)))


def _checked(skymodel: Any) -> Any:
    """A copy. RASCIL would take an image with one NaN for empty, and predict nothing."""
    require_one_mesh([skymodel.image, skymodel.mask], "a SkyModel's image and its mask")
    checked = copy.copy(skymodel)
    checked.image = _without_blanks(skymodel.image)
    checked.mask = _without_blanks(skymodel.mask)
    return checked


def _checking(get_pb: GetPb) -> GetPb:
    def checked(vis: xr.Dataset, image: xr.Dataset) -> xr.Dataset | None:
        beam = get_pb(vis, image)
        require_one_mesh([image, beam], "a SkyModel's image and what get_pb returns")
        return _without_blanks(beam)

    return checked


def skymodel_predict_calibrate(
    original: Callable[..., Any],
    bvis: xr.Dataset,
    skymodel: Any,
    context: str = "ng",
    docal: bool = False,
    inverse: bool = True,
    get_pb: GetPb | None = None,
    **kwargs: Any,
) -> xr.Dataset:
    if (icrs_vectors(skymodel.components) @ basis(*ra_dec(bvis.attrs["phasecentre"]))[2] < 0).any():
        raise ValueError(
            "RASCIL would mirror a component that is over 90 degrees from the phase centre: put it in the image with "
            "insert_skycomponent"
        )
    get_pb = None if get_pb is None else _checking(get_pb)
    return original(bvis, _checked(skymodel), context=context, docal=docal, inverse=inverse, get_pb=get_pb, **kwargs)


def skymodel_calibrate_invert(
    original: Callable[..., Any],
    bvis: xr.Dataset,
    skymodel: Any,
    context: str = "ng",
    docal: bool = False,
    get_pb: GetPb | None = None,
    normalise: bool = True,
    flat_sky: bool = False,
    **kwargs: Any,
) -> tuple[xr.Dataset, Any]:
    """With `get_pb`, the sums over times of B D and of W B^2, where B is the beam times the mask."""
    skymodel = _checked(skymodel)
    if get_pb is None or skymodel.image is None:
        return original(bvis, skymodel, context=context, docal=docal, **kwargs)
    sky = sky_of(skymodel.image)
    mask = 1.0 if skymodel.mask is None else sky.values(skymodel.mask)
    total, weights = np.zeros((2, *sky.values(skymodel.image).shape))
    for _, snapshot in bvis.groupby("time", squeeze=False):
        masked, sumwt = original(snapshot, skymodel, context=context, docal=docal, **kwargs)
        beam = _checking(get_pb)(snapshot, skymodel.image)
        response = 1.0 if beam is None else sky.values(beam)
        total += response * sky.values(masked) * sumwt[..., None]
        weights += (response * mask) ** 2 * sumwt[..., None]
    dirty = filled(sky, masked, total, unit=JY_PER_BEAM)
    sensitivity = filled(sky, masked, weights, unit=None)
    if normalise:
        normalise_sumwt(dirty, sensitivity, flat_sky=flat_sky)
        sensitivity["pixels"].data **= 0.5
    return dirty, sensitivity
