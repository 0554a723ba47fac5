"""Sums of dirty images."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from ..models.healpix import is_healpix
from .sky import sky_of

_GEOMETRY = ("nside", "order", "frame", "ra", "dec", "refpixel")


def _same_pixels(first: xr.Dataset, second: xr.Dataset) -> bool:
    axes = "polarisation", *(["pixel"] if is_healpix(first) else ["x", "y"])
    return (
        first["pixels"].shape == second["pixels"].shape
        and all(axis in second.coords and np.array_equal(first[axis], second[axis]) for axis in axes)
        and all(
            np.array_equal(first.attrs.get(name, 0), second.attrs.get(name, 0))
            for name in (_GEOMETRY[:3] if is_healpix(first) else _GEOMETRY[3:])
        )
    )


def sum_invert_results(results: Iterable[tuple[xr.Dataset, np.ndarray] | None]) -> tuple[xr.Dataset, np.ndarray]:
    """The weighted mean of normalised (image, sumwt) pairs on the same pixels, and the total sumwt. None is skipped."""
    pairs = [result for result in results if result is not None]
    if not pairs:
        raise ValueError("there are no images to sum")
    first = pairs[0][0]
    if not all(_same_pixels(first, image) for image, _ in pairs):
        raise ValueError("the images to sum must have the same pixels and planes")
    sky, sumwt = sky_of(first), sum(np.asarray(weight, float) for _, weight in pairs)
    total, weight = (
        sum(sky.values(image) * np.asarray(weight)[..., None] for image, weight in pairs),
        np.asarray(sumwt)[..., None],
    )
    return sky.filled(first, np.divide(total, weight, out=np.zeros(np.shape(total)), where=weight > 0)), np.asarray(
        sumwt
    )
