"""The sums N and S that a dirty image carries if it was made through a primary beam.

`imaging/quantities.py` defines them, and `psf.py` says how they are carried.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.imaging.sensitivity import is_seen, true_flux

KEY = "hvox_beam_sums"


@dataclass(frozen=True, eq=False)
class BeamSums:
    """Arrays are (frequency, polarisation, size)."""

    images: np.ndarray  # N
    sensitivity: np.ndarray  # S
    beam_cut: float

    def __deepcopy__(self, memo: Any) -> "BeamSums":
        return self

    def true_flux(self) -> np.ndarray:
        """Under the cut it is 0, since a NaN would stop RASCIL's CLEAN without a word."""
        return true_flux(self.images, self.sensitivity, self.beam_cut, blank=0.0)

    @staticmethod
    def of(image: xr.Dataset) -> "BeamSums | None":
        """The sums that an image carries. If its pixels have since been changed, as by a mask, N follows them."""
        carried = image.encoding.get(KEY)
        if carried is None:
            return None
        sky = sky_of(image)
        if carried.images.shape != (*Planes.of(image).shape, sky.size):
            raise ValueError("a part of a dirty image that was made with primary_beam= cannot be summed or cleaned")
        is_shown = is_seen(carried.sensitivity, carried.beam_cut)
        images = np.where(is_shown, sky.values(image) * carried.sensitivity, carried.images)
        return BeamSums(images, carried.sensitivity, carried.beam_cut)

    @staticmethod
    def of_all(images: Sequence[xr.Dataset]) -> list["BeamSums"]:
        """The sums of every image, or an empty list if none carries any. A mixture is refused."""
        carried = [sums for sums in map(BeamSums.of, images) if sums]
        if 0 < len(carried) < len(images):
            raise ValueError("some of the dirty images were made with primary_beam= or min_elevation=, and others not")
        return carried

    @staticmethod
    def gathered(planes: Sequence["BeamSums"]) -> "BeamSums":
        """Those of a cube, from those of its frequency planes."""
        images = np.concatenate([plane.images for plane in planes])
        return BeamSums(images, np.concatenate([plane.sensitivity for plane in planes]), planes[0].beam_cut)

    @staticmethod
    def summed(parts: Sequence["BeamSums"]) -> "BeamSums":
        images = np.sum([part.images for part in parts], axis=0)
        return BeamSums(images, np.sum([part.sensitivity for part in parts], axis=0), parts[0].beam_cut)
