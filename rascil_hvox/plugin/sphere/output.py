"""Pictures and files."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from rascil_hvox.datamodels.directions import angles, frame_axes
from rascil_hvox.datamodels.healpix import is_healpix
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.images.fits_common import open_fits
from rascil_hvox.io.images.formats import write_image
from rascil_hvox.io.images.hdf5 import (
    is_healpix_group,
    read_group_provenance,
    read_healpix_group,
    write_group_provenance,
    write_healpix_group,
)
from rascil_hvox.io.images.healpix_fits import find_healpix_table, read_healpix_image

from .components import icrs_vectors, listed


def show_image(
    im: xr.Dataset,
    fig: Any = None,
    title: str = "",
    pol: int = 0,
    chan: int = 0,
    cm: Any = "Greys",
    components: Any = None,
    vmin: float | None = None,
    vmax: float | None = None,
    vscale: float = 1.0,
) -> Any:
    """On a new figure of pyplot's, as in RASCIL."""
    from matplotlib import pyplot

    from rascil_hvox.plotting.figure import colour_scale, draw_picture
    from rascil_hvox.plotting.picture import make_picture

    sky = sky_of(im)
    values = sky.values(im)[chan, pol].real
    picture = make_picture(sky, values)
    low = vscale * np.nanmin(values) if vmin is None else vmin
    high = vscale * np.nanmax(values) if vmax is None else vmax
    scale = colour_scale(picture.values, low, high, "linear")
    figure = pyplot.figure(constrained_layout=True)
    axes = draw_picture(figure, picture, scale, colours=cm, title=title, unit=im.attrs.get("unit") or "")
    if components is not None:
        vectors = icrs_vectors(listed(components)) @ frame_axes("galactic" if picture.is_galactic else "icrs").T
        x, y = picture.wcs.world_to_pixel_values(*np.degrees(angles(vectors)))
        axes.plot(x, y, "r+", scalex=False, scaley=False)
    return figure


def export_image_to_fits(im: xr.Dataset, fitsfile: PathLike = "imaging.fits") -> None:
    """As in RASCIL, it replaces a file, and keeps the real part."""
    write_image(im.assign(pixels=im["pixels"].real), fitsfile, overwrite=True)


# These four serve an Image too, or are not handed a HealpixImage, so each looks for itself whether it is needed.


def convert_image_to_hdf(original: Callable[..., Any], /, im: xr.Dataset, *args: Any, **kwargs: Any) -> Any:
    group = args[0] if args else kwargs.get("f")
    if is_healpix(im):
        write_healpix_group(im, group)
        return group
    written = original(im, *args, **kwargs)
    write_group_provenance(im, group)
    return written


def export_to_fits(original: Callable[..., Any], accessor: Any, /, *args: Any, **kwargs: Any) -> None:
    if not is_healpix(accessor._obj):
        return original(accessor, *args, **kwargs)
    return export_image_to_fits(accessor._obj, *args, *kwargs.values())


def convert_hdf_to_image(original: Callable[..., Any], /, f: Any) -> Any:
    if is_healpix_group(f):
        return read_healpix_group(f)
    image = original(f)
    if provenance := read_group_provenance(f):
        image.attrs |= provenance
    return image


def import_image_from_fits(original: Callable[..., Any], /, fitsfile: PathLike, *args: Any, **kwargs: Any) -> Any:
    try:
        return original(fitsfile, *args, **kwargs)
    except AttributeError:  # Its first HDU has no pixels.
        with open_fits(fitsfile) as hdus:
            if find_healpix_table(hdus) is None:
                raise
    return read_healpix_image(fitsfile)
