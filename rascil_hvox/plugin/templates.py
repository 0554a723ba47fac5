"""A HEALPix template by the keywords of RASCIL's `create_image_from_visibility`."""

import math
from dataclasses import replace
from typing import Any, cast

import numpy as np
import xarray as xr
from astropy.coordinates import SkyCoord

from rascil_hvox import defaults
from rascil_hvox.angles import positive_angle
from rascil_hvox.datamodels.chunk import Band
from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT, ra_dec
from rascil_hvox.datamodels.healpix import PIXELS_PER_FRINGE, checked_frequencies, nside_for
from rascil_hvox.datamodels.image_classes import HealpixImage
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.polarisation import frame_names
from rascil_hvox.datamodels.visibility import chunk_of
from rascil_hvox.imaging.conventions import NG
from rascil_hvox.imaging.templates import make_template
from rascil_hvox.io.visibilities.dataset import DatasetInput
from rascil_hvox.messages import check_count, names_unknown_options, warn
from rascil_hvox.options.data import DataChoice
from rascil_hvox.options.pixels import PixelOptions
from rascil_hvox.options.weighting import Weighting
from rascil_hvox.pipeline.template import observation_of

_NPIXEL = 512  # RASCIL's default.


def nside_for_cell(cellsize: float) -> int:
    """The least power of two whose pixels are no wider than this, in radians."""
    return nside_for(1 / (PIXELS_PER_FRINGE * cellsize))


def _cell(vis: xr.Dataset, cellsize: Any, override_cellsize: bool) -> float:
    """RASCIL's, in radians. The critical cell is half the finest fringe along u or v, flagged or not."""
    is_zero = isinstance(cellsize, int | float) and cellsize == 0
    wanted = None if cellsize is None or is_zero else positive_angle("cellsize", cellsize)
    if wanted and not override_cellsize:
        return wanted
    chunk = chunk_of(vis)
    longest = float(abs(chunk.placed_uvw()[:, :2]).max(initial=0) * chunk.band.frequency.max() / SPEED_OF_LIGHT)
    if not longest:
        raise ValueError("the Visibility has no baselines to choose pixels from: pass fov= and nside=")
    critical = 1 / (2 * longest)
    return critical / 2 if cellsize is None else min(wanted or critical, critical)


def _stated_planes(band: Band, count: int, frequency: Any, width: Any, polarisation: tuple[str, ...]) -> Planes:
    """At the listed frequencies, if there is one for each plane. Otherwise in steps from the first, as in RASCIL."""
    listed = band.frequency if frequency is None else checked_frequencies(frequency)
    widths = band.width if width is None else np.atleast_1d(np.array(width, float))
    if width is not None and not (widths.ndim == 1 and widths.size and np.isfinite(widths).all() and widths.all()):
        raise ValueError(f"channel_bandwidth must be one or more numbers of Hz, and not 0: {width!r}")
    if len(listed) == count and len(widths) == count:
        return Planes(listed, polarisation, abs(widths))
    if count == 1:
        return Planes(listed[:1], polarisation, abs(widths[:1]))
    if len(listed) == count and width is None:
        return Planes(listed, polarisation)
    return Planes(listed[0] + widths[0] * np.arange(count), polarisation)


@names_unknown_options
def create_healpix_image_from_visibility(
    vis: xr.Dataset,
    *,
    fov: Any = None,
    nside: int | None = None,
    nchan: int | None = None,
    order: str = defaults.ORDER,
    frame: str = defaults.FRAME,
    polarisation_frame: Any = defaults.POLARISATION_FRAME,
    npixel: int | None = None,
    cellsize: Any = None,
    override_cellsize: bool = True,
    frequency: Any = None,
    channel_bandwidth: Any = None,
    phasecentre: SkyCoord | None = None,
    imagecentre: SkyCoord | None = None,
    equinox: float | None = None,
    chunksize: Any = None,
) -> HealpixImage:
    """A disc of zeros that takes the place of the Image of RASCIL's `create_image_from_visibility`, by its keywords.

    Parameters
    ----------
    vis : Visibility
        Gives the phase centre, the frequencies and the baselines.
    fov : angle, optional
        The disc's diameter: a Quantity, a string such as "30deg", or radians. By default the disc holds the whole of
        RASCIL's square of `npixel` cells.
    nside : int, optional
        By default the least power of two whose pixels are no wider than RASCIL's cell. Given `fov` and neither
        `npixel` nor `cellsize`, the least with three pixels across the finest fringe of the unflagged data.
    nchan : int, optional
        The number of planes. They share the channels equally, unless `frequency` or `channel_bandwidth` places them.
        By default each channel has a plane, as in RASCIL. But given `fov` and none of `npixel`, `cellsize`, `frequency`
        and `channel_bandwidth`, the default is one plane, with a warning if there are several channels.
    order : {"ring", "nested"}
        The order of the pixels.
    frame : {"icrs", "galactic"}
        The frame of the pixels, in upper or lower case.
    polarisation_frame : str or PolarisationFrame
        The polarisation planes, by RASCIL's name for them, such as "stokesI" or "stokesIQUV".
    npixel : int, optional
        The cells along a side of RASCIL's square; by default 512.
    cellsize : angle, optional
        By default `fov` over `npixel` if both are given, or else a quarter of the finest fringe along u or v.
    override_cellsize : bool
        Reduce a cell to half the finest fringe, if it is wider.
    frequency : float or array, optional
        Of each plane, or of the first, in Hz. By default those of `vis`.
    channel_bandwidth : float or array, optional
        The width of each plane, or the step between planes, in Hz. By default that of `vis`.
    phasecentre : SkyCoord, optional
        The disc's centre. By default the phase centre of `vis`.
    imagecentre : SkyCoord, optional
        As in RASCIL, it moves nothing. It draws a warning if it is not the disc's centre.
    equinox, chunksize : optional
        As in RASCIL, they have no effect.

    Returns
    -------
    HealpixImage
        With `pixels` of shape (nchan, npol, npix), in Jy/pixel.
    """
    each = DatasetInput(vis, DataChoice())
    (band,) = each.bands
    observation = observation_of([each], band.correlations, replace(NG, not_finite="drop"), Weighting())
    if phasecentre is not None:
        observation = replace(observation, phase_centres=[ra_dec(phasecentre)])
    if imagecentre is not None and not np.allclose(ra_dec(imagecentre), observation.phase_centres[0], rtol=0):
        warn("imagecentre= does not move the image, here or in RASCIL: pass phasecentre=")

    is_square = fov is None or npixel is not None or cellsize is not None
    fov = None if fov is None else positive_angle("fov", fov)
    if is_square and (fov is None or nside is None):
        side = _NPIXEL if npixel is None else npixel
        check_count("npixel", side)
        cell = _cell(vis, fov / side if fov and cellsize is None else cellsize, override_cellsize)
        fov = fov or 2 * math.asin(min(side * cell / math.sqrt(2), 1))  # A SIN grid ends at the horizon.
        nside = nside_for_cell(cell) if nside is None else nside
    choice = PixelOptions(mesh="healpix", fov=fov, nside=nside, order=order, frame=str(frame).lower())

    polarisation = frame_names(defaults.POLARISATION_FRAME if polarisation_frame is None else polarisation_frame)
    channels = len(np.unique(band.frequency))
    is_placed = frequency is not None or channel_bandwidth is not None
    if nchan is None and (is_square or is_placed):
        nchan = channels
    elif nchan is None:
        nchan = 1
        if channels > 1:
            warn(
                f"the image has one plane for {channels} channels, where RASCIL's would be a cube: pass nchan=1 to "
                f"keep one plane, or nchan={channels} for the cube"
            )
    check_count("nchan", nchan)
    if is_placed or (is_square and nchan == len(band.frequency)):
        planes = _stated_planes(band, int(nchan), frequency, channel_bandwidth, polarisation)
    else:
        planes = observation.planes(int(nchan), polarisation)
    return cast(HealpixImage, make_template(choice, observation, planes).dataset())
