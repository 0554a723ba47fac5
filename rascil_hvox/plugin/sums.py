"""Sums of dirty images."""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from rascil_hvox.datamodels.attributes import attrs_of
from rascil_hvox.datamodels.healpix import is_healpix
from rascil_hvox.datamodels.sky import sky_of

from .beamed import BeamSums
from .psf import carrying, summed_baselines


def same_mesh(first: xr.Dataset, second: xr.Dataset) -> bool:
    axes = ["pixel"] if is_healpix(first) else ["x", "y"]
    attrs = ["nside", "order", "frame"] if is_healpix(first) else ["ra", "dec", "refpixel"]
    return _same_axes(first, second, axes) and all(
        np.array_equal(attrs_of(first).get(name, 0), attrs_of(second).get(name, 0)) for name in attrs
    )


def _same_axes(first: xr.Dataset, second: xr.Dataset, axes: list[str]) -> bool:
    return all(axis in second.coords and np.array_equal(first[axis], second[axis]) for axis in axes)


def _same_pixels(first: xr.Dataset, second: xr.Dataset, axes: list[str]) -> bool:
    is_same_shape = first["pixels"].shape == second["pixels"].shape
    return is_same_shape and _same_axes(first, second, axes) and same_mesh(first, second)


def sum_invert_results(results: Iterable[tuple[xr.Dataset, np.ndarray] | None]) -> tuple[xr.Dataset, np.ndarray]:
    """The weighted mean of dirty images: sum of sumwt * image, over sum of sumwt, in each plane.

    Images that were made through a primary beam are weighted by it too, pixel by pixel.

    Parameters
    ----------
    results : iterable of (image, sumwt)
        As `invert_hvox` returns them: normalised images in Jy/beam, all on the same pixels, each with its
        (nchan, npol) sum of weights. None is skipped.

    Returns
    -------
    image : Image or HealpixImage
        Of the first one's class and shape, in Jy/beam.
    sumwt : (nchan, npol) float
        The total of the weights.
    """
    pairs = [result for result in results if result is not None]
    if not pairs:
        raise ValueError("there are no images to sum")
    # One plane may be summed over frequencies; the planes of cubes must agree.
    first, _ = pairs[0]
    return weighted_mean(pairs, compares_frequencies=first.sizes.get("frequency", 1) > 1)


def weighted_mean(
    pairs: Sequence[tuple[xr.Dataset, np.ndarray]], *, compares_frequencies: bool
) -> tuple[xr.Dataset, np.ndarray]:
    """The mean of (image, sumwt) pairs, with the first image's labels, and the total weight."""
    first, _ = pairs[0]
    axes = ["polarisation", "frequency"] if compares_frequencies else ["polarisation"]
    if not all(_same_pixels(first, image, axes) for image, _ in pairs):
        raise ValueError("the images to sum must have the same pixels and planes")
    sky = sky_of(first)
    sumwt = np.sum([weight for _, weight in pairs], axis=0, dtype=float)
    if beamed := BeamSums.of_all([image for image, _ in pairs]):
        summed = BeamSums.summed(beamed)
        return carrying(sky.filled(first, summed.true_flux()), baselines=None, sums=summed), sumwt
    total = np.zeros(sky.values(first).shape)
    for image, weight in pairs:
        total += sky.values(image) * np.asarray(weight)[..., None]
    total /= np.where(sumwt > 0, sumwt, np.inf)[..., None]
    return carrying(sky.filled(first, total), summed_baselines(pairs)), sumwt
