"""A HEALPix template by the keywords of RASCIL's `create_image_from_visibility`."""

from dataclasses import replace
from typing import Any, cast

import xarray as xr

from rascil_hvox import defaults
from rascil_hvox.angles import positive_angle
from rascil_hvox.datamodels.healpix import HealpixImage
from rascil_hvox.datamodels.polarisation import frame_names
from rascil_hvox.imaging.conventions import NG
from rascil_hvox.imaging.templates import make_template
from rascil_hvox.io.visibilities.dataset import DatasetInput
from rascil_hvox.options.data import DataChoice
from rascil_hvox.options.pixels import PixelOptions
from rascil_hvox.options.weighting import Weighting
from rascil_hvox.pipeline.template import observation_of


def create_healpix_image_from_visibility(
    vis: xr.Dataset,
    *,
    fov: Any,
    nside: int | None = None,
    nchan: int = PixelOptions.channels_out,
    order: str = defaults.ORDER,
    frame: str = defaults.FRAME,
    polarisation_frame: Any = defaults.POLARISATION_FRAME,
) -> HealpixImage:
    """A disc of zeros about the phase centre: `create_template` with the keywords of RASCIL's own such function.

    Parameters
    ----------
    vis : Visibility
        Gives the phase centre, the frequencies and the baselines.
    fov : angle
        The disc's diameter: a Quantity, a string such as "30deg", or radians.
    nside : int, optional
        By default the least power of two with three pixels across the finest fringe of the unflagged data.
    nchan : int
        The number of planes, each of an equal number of channels.
    order : {"ring", "nested"}
        The order of the pixels.
    frame : {"icrs", "galactic"}
        The frame of the pixels.
    polarisation_frame : str or PolarisationFrame
        The polarisation planes, by RASCIL's name for them, such as "stokesI" or "stokesIQUV".

    Returns
    -------
    HealpixImage
        With `pixels` of shape (nchan, npol, npix), in Jy/pixel.
    """
    each = DatasetInput(vis, DataChoice())
    choice = PixelOptions(mesh="healpix", fov=positive_angle("fov", fov), nside=nside, order=order, frame=frame)
    (band,) = each.bands
    observation = observation_of([each], band.correlations, replace(NG, not_finite="drop"), Weighting())
    planes = observation.planes(nchan, frame_names(polarisation_frame))
    return cast(HealpixImage, make_template(choice, observation, planes))
