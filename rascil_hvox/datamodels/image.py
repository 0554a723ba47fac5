"""RASCIL's Image, by its schema."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .planes import Planes
from .polarisation import frame_of
from .schema import variable

DIMS = ("frequency", "polarisation", "y", "x")
PROJECTION = ("RA---SIN", "DEC--SIN")


@dataclass(frozen=True)
class SinGeometry:
    """A SIN projection: l = -(column - reference[0]) cell[0] and m = (row - reference[1]) cell[1] about `centre`."""

    shape: tuple[int, int]
    cell: tuple[float, float]
    centre: tuple[float, float]  # ICRS
    reference: tuple[float, float]  # from 0

    @staticmethod
    def centred(shape: tuple[int, int], cell: float, centre: tuple[float, float]) -> "SinGeometry":
        return SinGeometry(shape, (cell, cell), centre, (shape[1] // 2, shape[0] // 2))

    @staticmethod
    def of(image: xr.Dataset) -> "SinGeometry":
        ny, nx = variable(image, "pixels", DIMS, "an Image or a HealpixImage").shape[2:]
        projection = tuple(image.attrs.get("_projection", PROJECTION))
        if projection != PROJECTION:
            raise ValueError(f"an Image must have the projection {' '.join(PROJECTION)}, not {' '.join(projection)}")
        axes = [variable(image, name, (name,), "an Image").astype(float) for name in "xy"]
        steps = [float(axis[-1] - axis[0]) / (len(axis) - 1) for axis in axes if len(axis) > 1] or [1e-9]
        cell = steps[0], steps[-1]
        centre = []
        for name, axis, step in zip(("ra", "dec"), axes, cell, strict=True):
            if not (0 < step < math.inf and np.allclose(np.diff(axis), step, rtol=1e-3, atol=0)):
                raise ValueError("an Image's x and y coordinates must rise in equal steps")
            # RASCIL's own WCS takes axis[n // 2], which for an odd size is half a cell short.
            middle = axis[0] + step * len(axis) / 2
            stated = float(image.attrs.get(name, middle))
            centre.append(stated if abs(stated - middle) <= 0.501 * step else float(middle))
        column, row = np.asarray(image.attrs.get("refpixel", (nx // 2 + 1, ny // 2 + 1)), float)[:2] - 1
        return SinGeometry((ny, nx), cell, (centre[0], centre[1]), (float(column), float(row)))

    @property
    def is_centred(self) -> bool:
        """Whether it is a `SinGrid`: square cells, but for the rounding of x and y, about the middle pixel."""
        (ny, nx), mismatch = self.shape, abs(self.cell[0] - self.cell[1])
        return self.reference == (nx // 2, ny // 2) and mismatch * min(nx, ny) <= 1e-14 * max(1, abs(self.centre[0]))


def make_image(pixels: np.ndarray, geometry: SinGeometry, planes: Planes, **attrs: Any) -> xr.Dataset:
    (ny, nx), (ra, dec) = geometry.shape, geometry.centre
    axes = {
        "y": dec + (np.arange(ny) - ny / 2) * geometry.cell[1],
        "x": ra + (np.arange(nx) - nx / 2) * geometry.cell[0],
    }
    widths = np.diff(planes.frequency) if planes.bandwidth is None else planes.bandwidth
    fixed = {
        "data_model": "Image",
        "_polarisation_frame": frame_of(planes.polarisation),
        "_projection": PROJECTION,
        "spectral_type": "FREQ",
        "clean_beam": None,
        "refpixel": np.array([*geometry.reference, 0, 0]) + 1.0,
        "channel_bandwidth": float(widths.mean()) if len(widths) else 1.0,
        "ra": ra,
        "dec": dec,
    }
    return xr.Dataset({"pixels": (DIMS, pixels)}, planes.coords() | axes, fixed | attrs)
