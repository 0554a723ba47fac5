"""Images in RASCIL's HDF5 format."""

import numpy as np
import xarray as xr
from astropy.io import fits

from rascil_hvox.datamodels.polarisation import frame_names
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.hdf5 import one_of, open_groups, text_of
from rascil_hvox.io.ska_classes import as_ska_class

from .sin_fits import image_from_header


def read_hdf5_image(path: PathLike, *, index: int | None = None) -> xr.Dataset:
    """An Image that RASCIL exported.

    Parameters
    ----------
    path : str or Path
    index : int, optional
        Which to read, from 0, where the file holds several.

    Returns
    -------
    xarray.Dataset
        With `pixels` as (frequency, polarisation, y, x).
    """
    with open_groups(path, "Image") as groups:
        group = one_of(groups, index)
        header = fits.Header.fromstring(text_of(group.attrs["wcs"]))
        names = frame_names(text_of(group.attrs["polarisation_frame"]))
        return as_ska_class(image_from_header(header, np.asarray(group["data"]), fits.HDUList(), names))
