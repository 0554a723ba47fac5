"""FITS images in the SIN projection, laid out as WSClean's and RASCIL's: RA, Dec, and frequency and Stokes axes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from astropy.io import fits

from rascil_hvox.datamodels.attributes import with_beams
from rascil_hvox.datamodels.image import PROJECTION, SinGeometry, make_image
from rascil_hvox.datamodels.plain_image import PlainImage
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.polarisation import FITS_CODES
from rascil_hvox.datamodels.units import standard_unit
from rascil_hvox.deferred import xr
from rascil_hvox.messages import warn

from .fits_common import exact_card, write_units
from .hdus import Hdu, primary_hdu
from .plane_cards import MOST_PLANES, Described, read_own_planes, read_standard_beams, write_planes
from .text_cards import read_provenance, write_provenance
from .wcs import Axes

_SPACING_TOLERANCE = 1e-3  # Of a step, by which the planes may be uneven without a warning. Arbitrary.
_PLACE_TOLERANCE = 1e-4  # Of a step, within which a frequency is that of one of our planes. Arbitrary.


def celestial_header(geometry: SinGeometry) -> fits.Header:
    ra, dec = map(math.degrees, geometry.centre)
    dl, dm = map(math.degrees, geometry.cell)
    axes = zip(PROJECTION, geometry.reference, (ra % 360, dec), (-dl, dm), strict=True)
    header = fits.Header()
    for axis, (kind, reference, centre, step) in enumerate(axes, 1):
        header[f"CTYPE{axis}"] = kind
        header[f"CUNIT{axis}"] = "deg"
        header[f"CRPIX{axis}"] = reference + 1.0
        header.append(exact_card(f"CRVAL{axis}", centre))
        header.append(exact_card(f"CDELT{axis}", step))
    header.update(RADESYS="ICRS", LONPOLE=180.0)  # At the north pole FITS would otherwise turn the image upside down.
    return header


def _mean_step(frequency: np.ndarray) -> float:
    """The step of the linear axis that stands for several planes. FITS does not allow 0."""
    return float(np.diff(frequency).mean()) or 1.0


def _write_spectral_axis(header: fits.Header, frequency: np.ndarray, width: float) -> None:
    if not np.isfinite(frequency).all():
        header["CTYPE3"] = "", "the frequencies are not known"
        return
    if len(frequency) > 2 and np.ptp(np.diff(frequency)) > _SPACING_TOLERANCE * abs(np.diff(frequency)).min():
        warn("the planes are unevenly spaced, which a FITS axis cannot say: only this package will read them rightly")
    header.update(CTYPE3="FREQ", CUNIT3="Hz", CRPIX3=1.0)
    header.append(exact_card("CRVAL3", frequency[0]))
    header.append(exact_card("CDELT3", _mean_step(frequency) if len(frequency) > 1 else width or 1.0))


def _write_stokes_axis(header: fits.Header, names: tuple[str, ...]) -> None:
    codes = [FITS_CODES[name] for name in names]
    steps = set(np.diff(codes).tolist()) or {1}
    if len(steps) > 1:
        raise ValueError(f"a FITS Stokes axis cannot hold {' '.join(names)}")
    header.update(CTYPE4="STOKES", CRPIX4=1.0, CRVAL4=float(codes[0]), CDELT4=float(steps.pop()))


def sin_hdus(image: PlainImage) -> list[Hdu]:
    assert isinstance(image.layout, SinGeometry)
    planes = image.planes
    attrs = image.attrs
    primary = primary_hdu(image.pixels.swapaxes(0, 1))  # Frequency is FITS axis 3, and Stokes 4.
    header = primary.header
    header.extend(celestial_header(image.layout))
    if attrs.get("radesys") == "FK5":
        header.update(RADESYS="FK5", EQUINOX=2000.0)
    width = attrs.get("channel_bandwidth", 1.0) if planes.bandwidth is None else planes.bandwidth[0]
    _write_spectral_axis(header, planes.frequency, width)
    _write_stokes_axis(header, planes.polarisation)
    write_units(header, attrs)
    write_provenance(header, attrs)
    version = 1 if len(planes.frequency) <= MOST_PLANES else 2
    tables = write_planes(header, Described(planes, image.beams), version)
    return [primary, *tables]


def physical_values(header: fits.Header, stored: np.ndarray) -> np.ndarray:
    """Scaled, with NaN for blanks. BLANK marks a stored integer, before BSCALE and BZERO; astropy can overlook it."""
    values: np.ndarray = stored.astype(np.float32 if stored.dtype.str[1:] == "f4" else np.float64)
    if (header.get("BSCALE", 1), header.get("BZERO", 0)) != (1, 0):
        values = values * header.get("BSCALE", 1) + header.get("BZERO", 0)
    if stored.dtype.kind in "iu" and isinstance(header.get("BLANK"), int):
        values[stored == header["BLANK"]] = np.nan
    return values


def _own_channels(written: np.ndarray, axes: Axes) -> np.ndarray | None:
    """Which of the planes that we wrote the standard axis now holds; None if it has been given other frequencies."""
    frequency = axes.frequency()
    if np.isnan(frequency).all() or len(written) == 1:
        is_same = frequency.shape == written.shape and np.allclose(frequency, written, rtol=1e-12, equal_nan=True)
        return np.arange(len(written)) if is_same else None
    step = _mean_step(written)
    places = (frequency - written[0]) / step
    channels = np.rint(np.nan_to_num(places, nan=-1)).astype(int)
    is_among = (abs(places - channels) < _PLACE_TOLERANCE) & (channels >= 0) & (channels < len(written))
    is_binned = not math.isclose(abs(axes.channel_width()), abs(step), rel_tol=1e-6)
    return channels if is_among.all() and not is_binned else None


def _described(header: fits.Header, hdus: fits.HDUList, axes: Axes, polarisation: tuple[str, ...] | None) -> Described:
    """The standard axes overrule our own cards, which go stale when other software cuts or flips a cube."""
    own = read_own_planes(header, hdus)
    lone = own.planes.polarisation if own and len(own.planes.polarisation) == 1 else ("I",)
    names = polarisation or axes.polarisation() or lone
    channels = _own_channels(own.planes.frequency, axes) if own else None
    if own and channels is not None:
        return own.take(channels, names)
    frequency = axes.frequency()
    return Described(Planes(frequency, names), read_standard_beams(header, hdus, len(frequency)))


def image_from_header(
    header: fits.Header, data: np.ndarray, hdus: fits.HDUList, polarisation: tuple[str, ...] | None = None
) -> xr.Dataset:
    """An Image from FITS cards and pixels in FITS order. `polarisation` overrides the Stokes axis."""
    if data.ndim < 2:
        raise ValueError("it holds no image")
    axes = Axes(header, hdus, data.shape)
    attrs: dict[str, Any] = read_provenance(header) | {"channel_bandwidth": axes.channel_width()}
    if axes.radesys == "FK5":
        attrs["radesys"] = "FK5"
    if axes.specsys:
        attrs["specsys"] = axes.specsys
    if "BUNIT" in header:
        attrs["unit"] = standard_unit(header["BUNIT"])
    if "POLCCONV" in header:
        attrs["polarisation_convention"] = header["POLCCONV"]
    geometry = axes.geometry()
    planes, beams = _described(header, hdus, axes, polarisation)
    pixels = np.ascontiguousarray(axes.arranged(physical_values(header, data)))
    return with_beams(make_image(pixels, geometry, planes, **attrs), beams)
