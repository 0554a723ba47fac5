"""Images in RASCIL's HDF5 format. A HealpixImage's group holds the bytes of its FITS file."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
from astropy.io import fits

from rascil_hvox.datamodels.plain_image import PlainImage
from rascil_hvox.datamodels.polarisation import frame_names
from rascil_hvox.deferred import xr
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.hdf5 import one_of, open_groups, text_of
from rascil_hvox.io.ska_classes import as_ska_class

from .fits_common import parse_fits
from .hdus import write_hdus
from .healpix_fits import find_healpix_table, healpix_hdus, read_healpix_table
from .sin_fits import image_from_header
from .text_cards import read_provenance, write_provenance

_HEALPIX = "healpix_fits"
_PROVENANCE = "hvox_provenance"  # FITS cards, beside an Image that RASCIL has written without its attributes.


def write_group_provenance(image: xr.Dataset, group: Any) -> None:
    header = fits.Header()
    write_provenance(header, image.attrs)
    if len(header):
        group.attrs[_PROVENANCE] = header.tostring(padding=False)


def read_group_provenance(group: Any) -> dict[str, str]:
    return read_provenance(fits.Header.fromstring(text_of(group.attrs.get(_PROVENANCE, ""))))


def write_healpix_group(image: xr.Dataset, group: Any) -> None:
    content = io.BytesIO()
    write_hdus(healpix_hdus(PlainImage.of(image)), content)
    group[_HEALPIX] = np.frombuffer(content.getbuffer(), np.uint8)
    # RASCIL's own reader would take any other model for None, and lose the image. This way it fails, and says why.
    group.attrs["data_model"] = group.attrs["rascil_data_model"] = "Image"
    group.attrs["polarisation_frame"] = "of a HealpixImage: call rascil_hvox.register() before reading this file"


def is_healpix_group(group: Any) -> bool:
    return _HEALPIX in group


def read_healpix_group(group: Any) -> xr.Dataset:
    with parse_fits(io.BytesIO(group[_HEALPIX][()].tobytes()), group.name) as hdus:
        return read_healpix_table(hdus, find_healpix_table(hdus), frame=None, columns=None)


def read_hdf5_image(path: PathLike, *, index: int | None = None) -> xr.Dataset:
    """Read an Image or a HealpixImage that RASCIL exported as HDF5.

    Parameters
    ----------
    path : str or Path
        The HDF5 file.
    index : int, optional
        Which to read, from 0, where the file holds several.

    Returns
    -------
    xarray.Dataset
        With `pixels` as (frequency, polarisation, y, x) or (frequency, polarisation, pixel).
    """
    with open_groups(path, "Image") as groups:
        group = one_of(groups, index)
        if is_healpix_group(group):
            return read_healpix_group(group)
        header = fits.Header.fromstring(text_of(group.attrs["wcs"]))
        names = frame_names(text_of(group.attrs["polarisation_frame"]))
        image = image_from_header(header, np.asarray(group["data"]), fits.HDUList(), polarisation=names)
        image.attrs |= read_group_provenance(group)
        return as_ska_class(image)
