"""PREFIX-weight.fits: an image of weights, with two tables.

One has what the dirty image holds under its blanks. The other has each plane's noise scale: the sum of the imaging
weights W, over that of W^2 / w, where w are the data weights. The image times that scale is the inverse of each pixel's
variance, whatever the weighting, and so can be compared between runs.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.plain_image import PlainImage
from rascil_hvox.deferred import xr
from rascil_hvox.io.atomic import PathLike

from .fits_common import open_fits
from .formats import image_hdus
from .hdus import Hdu, TableColumn, table_hdu

_TABLE = "BLANKED"
_NOISE_TABLE = "NOISE"


class Blanked(NamedTuple):
    """Pixels that have weight, but too little to be shown. They count again when nights are added up."""

    places: np.ndarray  # counted flat through (frequency, polarisation, pixel)
    values: np.ndarray

    @staticmethod
    def of(values: np.ndarray, is_cut: np.ndarray) -> Blanked:
        places = np.flatnonzero(is_cut & np.isfinite(values))
        return Blanked(places, values.reshape(-1)[places])

    def fill(self, values: np.ndarray) -> None:
        """Put them back, unless the files have been changed so that they are no longer the blanks."""
        if self.places.max(initial=0) < values.size and np.isnan(values.flat[self.places]).all():
            values.flat[self.places] = self.values


def weight_hdus(weight: xr.Dataset | PlainImage, blanked: Blanked | None, noise_scales: np.ndarray | None) -> list[Hdu]:
    """`noise_scales` are (frequency, polarisation)."""
    hdus = image_hdus(weight)
    if blanked is not None:
        columns = [TableColumn("INDEX", "K", blanked.places), TableColumn("DIRTY", "D", blanked.values)]
        hdus.append(table_hdu(_TABLE, columns))
    if noise_scales is not None:
        hdus.append(table_hdu(_NOISE_TABLE, [TableColumn("SCALE", "D", noise_scales.ravel())]))
    return hdus


def read_noise_scales(path: PathLike, planes: tuple[int, int]) -> np.ndarray | None:
    """(frequency, polarisation); None if the file has none for so many planes."""
    with open_fits(path) as hdus:
        if _NOISE_TABLE not in hdus or len(hdus[_NOISE_TABLE].data) != math.prod(planes):
            return None
        return np.array(hdus[_NOISE_TABLE].data["SCALE"], float).reshape(planes)


def read_blanked(path: PathLike) -> Blanked:
    with open_fits(path) as hdus:
        if _TABLE not in hdus:
            return Blanked(np.zeros(0, int), np.zeros(0))
        return Blanked(np.array(hdus[_TABLE].data["INDEX"], int), np.array(hdus[_TABLE].data["DIRTY"], float))
