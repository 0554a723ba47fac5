"""pyuvdata's beamfits files, as tables of power over the sky above the ground."""

import os
import re
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from rascil_hvox.datamodels.polarisation import PARALLEL_HANDS, names_of_codes
from rascil_hvox.datamodels.units import conversion

from .atomic import PathLike
from .images.fits_common import open_fits


class BeamGrid(NamedTuple):
    """Radians. As in pyuvdata, azimuth runs from east through north."""

    zenith_angle: np.ndarray
    azimuth: np.ndarray


class BeamPixels(NamedTuple):
    """HEALPix, with the zenith for its pole and azimuth for its longitude."""

    nside: int
    is_nested: bool
    indices: np.ndarray


class BeamFile(NamedTuple):
    # By feed, "X", "Y", "R" or "L". Each is (frequency, zenith angle, azimuth) or (frequency, pixel).
    power: dict[str, np.ndarray]
    frequency: np.ndarray  # Hz, rising
    mesh: BeamGrid | BeamPixels
    x_is_east: bool | None


def _axis(header: fits.Header, kind: str, unit: str | None = None) -> np.ndarray:
    """The coordinates along the axis whose CTYPE is `kind`."""
    numbers = [k for k in range(1, header["NAXIS"] + 1) if str(header.get(f"CTYPE{k}", "")).strip().upper() == kind]
    if not numbers:
        raise ValueError(f"it has no {kind} axis")
    number = numbers[0]
    pixels = np.arange(header[f"NAXIS{number}"]) + 1 - header.get(f"CRPIX{number}", 1)
    factor = 1.0 if unit is None else conversion(header.get(f"CUNIT{number}", unit), unit)
    if factor is None:
        raise ValueError(f"its {kind} axis is in {header[f'CUNIT{number}']}")
    return factor * (header[f"CRVAL{number}"] + pixels * header[f"CDELT{number}"])


def _listed(header: fits.Header, key: str) -> list[str]:
    return re.findall(r"[^\s,\[\]']+", str(header.get(key, "")))


def _mesh(hdus: fits.HDUList) -> BeamGrid | BeamPixels:
    header = hdus[0].header
    system = str(header.get("COORDSYS", "az_za")).strip().lower()
    if system == "az_za":
        zenith_angle = np.radians(_axis(header, "ZENANGLE", "deg"))
        azimuth = np.radians(_axis(header, "AZIMUTH", "deg"))
        return BeamGrid(zenith_angle, azimuth)
    if system != "healpix":
        raise ValueError(f"its coordinates are {system}; only az_za and healpix are read")
    indices = np.array(hdus["HPX_INDS"].data["hpx_inds"], np.int64)
    is_nested = str(header["ORDERING"]).lower().startswith("nest")
    return BeamPixels(nside=int(header["NSIDE"]), is_nested=is_nested, indices=indices)


def _power_of_fields(hdus: fits.HDUList, fields: np.ndarray) -> np.ndarray:
    """From (real or imaginary, basis vector, feed, frequency, ...), to (feed, frequency, ...)."""
    if "BASISVEC" in hdus:  # They need not be orthogonal.
        fields = np.einsum("rvfn...,vc...->rcfn...", fields, np.asarray(hdus["BASISVEC"].data, float))
    return np.square(fields).sum(axis=(0, 1))


def _power(hdus: fits.HDUList, mesh_axes: int) -> dict[str, Any]:
    header = hdus[0].header
    data = np.asarray(hdus[0].data, float)
    # (real or imaginary, basis vector, window, feed or product, frequency, ...)
    data = data.reshape((1,) * (5 + mesh_axes - data.ndim) + data.shape)
    if data.shape[2] != 1:
        raise ValueError("it has several spectral windows")
    if str(header.get("BTYPE", "power")).strip().lower() == "efield":
        feeds = [{"E": "X", "N": "Y"}.get(feed.upper(), feed.upper()) for feed in _listed(header, "FEEDLIST")]
        return dict(zip(feeds, _power_of_fields(hdus, data[:, :, 0]), strict=True))
    products = names_of_codes(np.rint(_axis(header, "STOKES")).astype(int).tolist())
    power = dict(zip(products, data[0, :, 0].sum(axis=0), strict=True))
    hands = {name[0]: power[name] for name in products if name in PARALLEL_HANDS}
    if not hands and "I" not in power:
        raise ValueError(f"it holds the power of {' '.join(products)}, and of no parallel hand")
    return hands or dict.fromkeys("XYRL", power["I"])


def _x_is_east(header: fits.Header) -> bool | None:
    is_field = str(header["BTYPE"]).strip().lower() == "efield"
    if is_field and {"E", "N"} & set(map(str.upper, _listed(header, "FEEDLIST"))):
        return True  # These are renamed X and Y, whatever XORIENT says.
    angles = dict(zip(map(str.upper, _listed(header, "FEEDLIST")), _listed(header, "FEEDANG"), strict=False))
    if "X" in angles:
        return bool(abs(np.sin(float(angles["X"]))) > np.sqrt(0.5))
    stated = str(header.get("XORIENT", "")).strip().lower()
    return stated[0] == "e" if stated else None


def _is_usable(power: np.ndarray) -> bool:
    """Whether it is finite, and has a peak above 0 at every frequency."""
    return bool(np.isfinite(power).all() and power.reshape(len(power), -1).max(axis=1).min() > 0)


def read_beam_file(path: PathLike) -> BeamFile:
    with open_fits(path) as hdus:
        header = hdus[0].header
        try:
            if hdus[0].data is None or "BTYPE" not in header or header.get("GROUPS"):
                raise ValueError("it lacks the pixels, or the card BTYPE, of pyuvdata's format")
            if str(header.get("MNTSTA", "fixed")).strip().lower() not in ("fixed", "phased"):
                raise ValueError(
                    f"its mount is {header['MNTSTA']}, and only a beam that is fixed to the ground is read"
                )
            mesh = _mesh(hdus)
            power = _power(hdus, mesh_axes=2 if isinstance(mesh, BeamGrid) else 1)
            frequency = _axis(header, "FREQ", "Hz")
            if not all(map(_is_usable, power.values())):
                raise ValueError("its power is not finite, or is nowhere above 0")
        except (KeyError, ValueError) as error:
            raise ValueError(f"cannot read {os.fspath(path)} as a beamfits file: {error}") from None
        rising = np.argsort(frequency)
        return BeamFile(
            power={feed: each[rising] for feed, each in power.items()},
            frequency=frequency[rising],
            mesh=mesh,
            x_is_east=_x_is_east(header),
        )
