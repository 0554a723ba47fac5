"""The pixels of a `HealpixImage`, and ways to make an empty one."""

from __future__ import annotations

import importlib
import math
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rascil_hvox import defaults, machine
from rascil_hvox.angles import positive_angle
from rascil_hvox.deferred import coordinates, xr

from .attributes import attrs_of, remember_attrs
from .directions import basis, frame_axes, ra_dec
from .planes import Planes
from .polarisation import frame_names, frame_of
from .schema import variable

if TYPE_CHECKING:
    from .image_classes import HealpixImage

DIMS = ("frequency", "polarisation", "pixel")
MAX_NSIDE = 1 << 29  # HEALPix's own limit, from its 64-bit indices.
PIXELS_PER_FRINGE = 3  # The default's least across the finest fringe. Conventional; Nyquist's limit is 2.


class Scheme(NamedTuple):
    """Which pixels of which HEALPix sphere an image holds."""

    nside: int
    order: str
    frame: str
    indices: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.indices.shape


def __getattr__(name: str) -> Any:
    """Pickles of release 05e71b4 look for the class here."""
    if name != "HealpixImage":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(".image_classes", __package__).HealpixImage


def is_healpix(image: Any) -> bool:
    return isinstance(image, xr.Dataset) and "pixel" in image.dims


def disc_centre(image: xr.Dataset) -> tuple[float, float] | None:
    attrs = attrs_of(image)
    return (float(attrs["ra"]), float(attrs["dec"])) if {"ra", "dec"} <= attrs.keys() else None


def pixel_size(nside: int) -> float:
    """The square root of a pixel's area, in radians."""
    return math.sqrt(math.pi / 3) / nside


def nside_for(baseline: float) -> int:
    """The least power of two that resolves a baseline, given in wavelengths."""
    least = pixel_size(1) * PIXELS_PER_FRINGE * baseline
    doublings = max(math.ceil(math.log2(least)), 0)
    return min(1 << doublings, MAX_NSIDE)


def disc_pixel_count(nside: int, fov: float) -> int:
    """About how many pixels a disc holds, by its area. `fov` is its diameter in radians."""
    return math.ceil(12 * nside**2 * math.sin(fov / 4) ** 2)


def check_scheme(nside: Any, order: Any, frame: Any) -> None:
    if not isinstance(nside, numbers.Integral) or isinstance(nside, bool) or not 1 <= int(nside) <= MAX_NSIDE:
        raise ValueError(f"nside must be an integer from 1 to 2**29, not {nside!r}")
    if order not in defaults.ORDERS:
        raise ValueError(f"order must be 'ring' or 'nested', not {order!r}")
    if frame not in defaults.FRAMES:
        raise ValueError(f"frame must be 'icrs' or 'galactic', not {frame!r}")
    if order == "nested" and nside & (nside - 1):
        raise ValueError(f"nside must be a power of two for nested order, not {nside}")


def checked_pixels(pixels: ArrayLike, nside: int) -> np.ndarray:
    indices = np.asarray(pixels)
    if indices.ndim != 1 or indices.dtype.kind not in "iu" or not indices.size:
        raise ValueError(
            f"pixels must be a non-empty list of integer HEALPix indices, not {indices.dtype} of shape {indices.shape}"
        )
    if indices.min() < 0 or indices.max() >= 12 * nside**2:
        raise ValueError(
            f"pixel indices must be from 0 to {12 * nside**2 - 1} at nside {nside}, not "
            f"{indices.min()} to {indices.max()}"
        )
    if not (indices[1:] > indices[:-1]).all() and len(np.unique(indices)) < len(indices):
        raise ValueError("a pixel index is listed twice")
    return indices.astype(np.int64, copy=False)


def checked_frequencies(frequency: ArrayLike) -> np.ndarray:
    frequencies = np.atleast_1d(np.array(frequency, float))
    if frequencies.ndim != 1 or not frequencies.size or not (np.isfinite(frequencies) & (frequencies > 0)).all():
        raise ValueError(f"frequency must be one or more positive numbers of Hz, not {frequency!r}")
    return frequencies


def scheme_of(image: xr.Dataset) -> Scheme:
    """Refuses a Dataset that is not a valid HealpixImage."""
    variable(image, "pixels", DIMS, "a HealpixImage")
    nside, order, frame = (attrs_of(image).get(name) for name in ("nside", "order", "frame"))
    check_scheme(nside, order, frame)
    assert nside and order and frame
    indices = checked_pixels(variable(image, "pixel", ("pixel",), "a HealpixImage"), int(nside))
    return Scheme(nside=int(nside), order=order, frame=frame, indices=indices)


def make_healpix_image(
    values: np.ndarray, indices: np.ndarray, planes: Planes, nside: int, order: str, frame: str, **attrs: Any
) -> HealpixImage:
    from .image_classes import HealpixImage

    fixed = {
        "data_model": "HealpixImage",
        "nside": int(nside),
        "order": order,
        "frame": frame,
        "unit": "Jy/pixel",
        "_polarisation_frame": frame_of(planes.polarisation),
        "polarisation_convention": "IAU",
        "clean_beam": None,
    }
    image = HealpixImage({"pixels": (DIMS, values)}, planes.coords() | {"pixel": indices}, fixed | attrs)
    remember_attrs(image)
    return image


def disc_pixels(nside: int, order: str, frame: str, direction: np.ndarray, radius: float) -> np.ndarray:
    """The pixels whose centres are within `radius` of an ICRS unit vector, or else the one that holds it."""
    import healpy

    vector = frame_axes(frame) @ direction
    nest = order == "nested"
    found = healpy.query_disc(nside, vector, min(radius, math.pi), nest=nest)
    return found if len(found) else np.array([healpy.vec2pix(nside, *vector, nest=nest)])


def chosen_scheme(
    nside: int,
    planes: Planes,
    order: str,
    frame: str,
    disc: tuple[tuple[float, float], float] | None,
    pixels: ArrayLike | None = None,
) -> Scheme:
    """A disc, the listed `pixels`, or else the whole sphere. `disc` is its centre and diameter."""
    check_scheme(nside, order, frame)
    nside = int(nside)
    centre, diameter = disc or (None, 2 * math.pi)
    if pixels is None:
        count = disc_pixel_count(nside, diameter)
        nbytes = 8 * count * (1 + math.prod(planes.shape))  # an index, and a value in each plane
        machine.require_memory(nbytes, f"a HEALPix image of {count:,} pixels", "lower nside= or fov=")
    if centre is not None:
        indices = disc_pixels(nside, order, frame, direction=basis(*centre)[2], radius=diameter / 2)
    elif pixels is None:
        indices = np.arange(12 * nside**2)
    else:
        indices = checked_pixels(pixels, nside).copy()
    return Scheme(nside=nside, order=order, frame=frame, indices=indices)


def create_healpix_image(
    nside: int,
    *,
    centre: coordinates.SkyCoord | None = None,
    fov: Any = None,
    pixels: ArrayLike | None = None,
    order: str = defaults.ORDER,
    frame: str = defaults.FRAME,
    frequency: float | Sequence[float] | np.ndarray = 1e8,
    polarisation_frame: Any = defaults.POLARISATION_FRAME,
) -> HealpixImage:
    """An image of zeros: a disc (`centre` and `fov`), a list of `pixels`, or, with neither, the whole sphere.

    Parameters
    ----------
    nside : int
        The resolution: the whole sphere has 12 nside^2 pixels.
    centre : SkyCoord, optional
        The middle of a disc.
    fov : Quantity, str or float, optional
        The disc's diameter. A string has a unit, as in "30deg", and a bare number is radians.
    pixels : (npix,) int, optional
        HEALPix indices, in any order.
    order : {"ring", "nested"}
        How the pixels are numbered. For "nested", nside must be a power of two.
    frame : {"icrs", "galactic"}
        The frame in which the pixels are laid out.
    frequency : float or (nchan,) float
        Of each plane, in Hz. An image of one plane takes data of any frequency.
    polarisation_frame : str or PolarisationFrame
        One of RASCIL's, such as "stokesIQUV".

    Returns
    -------
    HealpixImage
        With `pixels` of shape (nchan, npol, npix), in Jy/pixel.
    """
    if (centre is None) != (fov is None) or (centre is not None and pixels is not None):
        raise ValueError("give both centre and fov for a disc, or pixels alone, or none of them for the whole sphere")
    frequencies = checked_frequencies(frequency)
    disc = None if centre is None else (ra_dec(centre), positive_angle("fov", fov))
    planes = Planes(frequencies, frame_names(polarisation_frame))
    indices = chosen_scheme(nside, planes, order=order, frame=frame, disc=disc, pixels=pixels).indices
    attrs = {} if disc is None else dict(zip(("ra", "dec"), disc[0], strict=True))
    zeros = np.zeros((*planes.shape, len(indices)))
    return make_healpix_image(zeros, indices, planes, nside=nside, order=order, frame=frame, **attrs)
