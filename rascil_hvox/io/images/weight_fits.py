"""PREFIX-weight.fits: an image of weights, with a table of what the dirty image holds under its blanks."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from astropy.io import fits

from rascil_hvox.io.atomic import PathLike

from .fits_common import open_fits
from .formats import image_hdus

_TABLE = "BLANKED"


class Blanked(NamedTuple):
    """Pixels that have weight, but too little to be shown. They count again when nights are added up."""

    places: np.ndarray  # counted flat through (frequency, polarisation, pixel)
    values: np.ndarray

    @staticmethod
    def of(values: np.ndarray, is_cut: np.ndarray) -> "Blanked":
        places = np.flatnonzero(is_cut & np.isfinite(values))
        return Blanked(places, values.reshape(-1)[places])

    def fill(self, values: np.ndarray) -> None:
        """Put them back, unless the files have been changed so that they are no longer the blanks."""
        if self.places.max(initial=0) < values.size and np.isnan(values.flat[self.places]).all():
            values.flat[self.places] = self.values


def weight_hdus(weight: xr.Dataset, blanked: Blanked | None) -> fits.HDUList:
    hdus = image_hdus(weight)
    if blanked is not None:
        columns = [fits.Column("INDEX", "K", array=blanked.places), fits.Column("DIRTY", "D", array=blanked.values)]
        hdus.append(fits.BinTableHDU.from_columns(columns, name=_TABLE))
    return hdus


def read_blanked(path: PathLike) -> Blanked:
    with open_fits(path) as hdus:
        if _TABLE not in hdus:
            return Blanked(np.zeros(0, int), np.zeros(0))
        return Blanked(np.array(hdus[_TABLE].data["INDEX"], int), np.array(hdus[_TABLE].data["DIRTY"], float))
