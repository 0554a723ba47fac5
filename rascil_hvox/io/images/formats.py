"""Images of either mesh, by what the file or the Dataset is."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rascil_hvox.datamodels.image import SinGeometry
from rascil_hvox.datamodels.plain_image import PlainImage
from rascil_hvox.deferred import xr
from rascil_hvox.io.atomic import PathLike, replacing
from rascil_hvox.io.errors import naming_system_errors
from rascil_hvox.io.hdf5 import is_hdf5
from rascil_hvox.io.ska_classes import as_ska_class

from .fits_common import naming_faults, open_fits
from .hdf5 import read_hdf5_image
from .hdus import Hdu, write_fits
from .healpix_fits import find_healpix_table, healpix_hdus, read_healpix_image
from .sin_fits import image_from_header, sin_hdus


def read_image(
    path: PathLike, *, frame: str | None = None, columns: Sequence[str | int] | str | int | None = None
) -> xr.Dataset:
    """Read a HEALPix or SIN FITS file, or an Image in RASCIL's HDF5 format.

    Parameters
    ----------
    path : str or Path
        The file. Its format is told from its contents.
    frame : {"icrs", "galactic"}, optional
        The sky frame of a HEALPix file that does not state one. It must agree with a frame that is stated.
    columns : str, int or a list of them, optional
        The HEALPix columns to read, by name or by number (from 0, not counting the pixel index). By default, all.
        Other kinds of file ignore both keywords.

    Returns
    -------
    HealpixImage or Image
        With `pixels` as (frequency, polarisation, pixel) or (frequency, polarisation, y, x), in the file's unit.
    """
    with naming_system_errors(f"cannot read {path}"):
        is_rascils = is_hdf5(path)
    if is_rascils:
        return read_hdf5_image(path)
    with open_fits(path) as hdus:
        if find_healpix_table(hdus) is None:
            with naming_faults(path):
                hdu = next((hdu for hdu in hdus if hdu.is_image and hdu.header.get("NAXIS")), hdus[0])
                return as_ska_class(image_from_header(hdu.header, np.asarray(hdu.data), hdus))
    return read_healpix_image(path, frame=frame, columns=columns)


def image_hdus(image: xr.Dataset | PlainImage) -> list[Hdu]:
    plain = PlainImage.of(image)
    return sin_hdus(plain) if isinstance(plain.layout, SinGeometry) else healpix_hdus(plain)


def write_image(image: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Write an Image or a HealpixImage as FITS.

    Parameters
    ----------
    image : Image or HealpixImage
        With `pixels` as (frequency, polarisation, y, x) or (frequency, polarisation, pixel). Its unit and restoring
        beams are written too.
    path : str or Path
        The file appears whole or not at all, and is gzipped if its name ends in .gz.
    overwrite : bool
        Replace a file that exists.
    """
    hdus = image_hdus(image)
    with replacing([path], overwrite) as (draft,):
        write_fits(hdus, draft)
