"""FITS images in the SIN projection, laid out as WSClean's and RASCIL's: RA, Dec, and frequency and Stokes axes."""

import math
import warnings

import astropy.units as u
import numpy as np
import xarray as xr
from astropy.io import fits

from rascil_hvox.datamodels.image import DIMS, PROJECTION, SinGeometry, make_image
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.polarisation import FITS_CODES
from rascil_hvox.datamodels.schema import variable
from rascil_hvox.datamodels.units import standard_unit

from .fits_common import exact_card, read_beam, read_planes, write_cards


def celestial_header(geometry: SinGeometry) -> fits.Header:
    header = fits.Header()
    for k, sign in enumerate((-1, 1)):
        centre = math.degrees(geometry.centre[k])
        header[f"CTYPE{k + 1}"], header[f"CUNIT{k + 1}"] = PROJECTION[k], "deg"
        header[f"CRPIX{k + 1}"] = geometry.reference[k] + 1.0
        header.append(exact_card(f"CRVAL{k + 1}", centre if k else centre % 360))
        header.append(exact_card(f"CDELT{k + 1}", sign * math.degrees(geometry.cell[k])))
    header.update(RADESYS="ICRS", LONPOLE=180.0)  # At the north pole FITS would otherwise turn the image upside down.
    return header


def sin_hdus(image: xr.Dataset) -> fits.HDUList:
    planes, header = Planes.of(image), celestial_header(SinGeometry.of(image))
    frequency, codes = planes.frequency, [FITS_CODES[name] for name in planes.polarisation]
    if len(set(np.diff(codes))) > 1:
        raise ValueError(f"a FITS Stokes axis cannot hold {' '.join(planes.polarisation)}")
    if len(frequency) > 2 and np.ptp(np.diff(frequency)) > 1e-3 * abs(np.diff(frequency)).min():
        warnings.warn(
            "the planes are unevenly spaced, which a FITS axis cannot say: their frequencies are in the cards FREQn",
            stacklevel=3,
        )
    step = np.diff(frequency).mean() if len(frequency) > 1 else image.attrs.get("channel_bandwidth", 1.0)
    header.update(CTYPE3="FREQ", CUNIT3="Hz", CRPIX3=1.0, CRVAL3=float(frequency[0]), CDELT3=float(step))
    header.update(
        CTYPE4="STOKES", CRPIX4=1.0, CRVAL4=float(codes[0]), CDELT4=float(codes[1] - codes[0] if codes[1:] else 1)
    )
    write_cards(header, image, planes)
    return fits.HDUList([fits.PrimaryHDU(variable(image, "pixels", DIMS, "an Image").swapaxes(0, 1), header)])


def _step(header: fits.Header, axis: int) -> float:
    return float(header.get(f"CD{axis}_{axis}", header.get(f"CDELT{axis}", 1.0) * header.get(f"PC{axis}_{axis}", 1.0)))


def _axis_values(header: fits.Header, axis: int, count: int) -> np.ndarray:
    return header.get(f"CRVAL{axis}", 0.0) + (np.arange(count) + 1 - header.get(f"CRPIX{axis}", 0.0)) * _step(
        header, axis
    )


def _geometry(header: fits.Header, shape: tuple[int, int]) -> SinGeometry:
    projection = header.get("CTYPE1", "none"), header.get("CTYPE2", "none")
    if projection != PROJECTION:
        raise ValueError(f"its projection is {' '.join(projection)}, not {' '.join(PROJECTION)}")
    system = str(header.get("RADESYS", header.get("RADECSYS", "ICRS"))).strip()
    equinox = header.get("EQUINOX", header.get("EPOCH", 2000))
    if system not in ("ICRS", "FK5") or equinox != 2000:
        raise ValueError(f"its frame is {system} of equinox {equinox}, not ICRS or J2000")
    turned = [key for key in ("CROTA2", "PC1_2", "PC2_1", "CD1_2", "CD2_1", "PV2_1", "PV2_2") if header.get(key, 0)]
    turned += ["LONPOLE"] * (header.get("LONPOLE", 180) != 180)
    if turned:
        raise ValueError(f"its grid is rotated or slanted ({turned[0]})")
    unit = [u.Unit(str(header.get(f"CUNIT{axis}", "")).strip().lower() or "deg").to(u.rad) for axis in (1, 2)]
    cell = -_step(header, 1) * unit[0], _step(header, 2) * unit[1]
    if min(cell) <= 0:
        raise ValueError("its axes are mirrored: RA must fall along x, and Dec rise along y")
    centre = header.get("CRVAL1", 0) * unit[0], header.get("CRVAL2", 0) * unit[1]
    return SinGeometry(shape, cell, centre, (header.get("CRPIX1", 0) - 1.0, header.get("CRPIX2", 0) - 1.0))


def image_from_header(header: fits.Header, data: np.ndarray, polarisation: tuple[str, ...] | None = None) -> xr.Dataset:
    """An Image from FITS cards and pixels in FITS order. `polarisation` overrides the Stokes axis."""
    if data.ndim < 2:
        raise ValueError("it holds no image")
    data = data.astype(np.float32 if data.dtype.str[1:] == "f4" else np.float64).reshape(
        (1,) * (4 - data.ndim) + data.shape
    )
    types = {str(header.get(f"CTYPE{axis}", "")).strip()[:4]: axis for axis in (3, 4)}
    spectral = types.get("FREQ") or types.get("MOME") or 7 - types.get("STOK", 4)
    stokes = 7 - spectral
    if data.ndim > 4 or any(
        data.shape[4 - axis] > 1 and types.get(name) != axis for name, axis in (("FREQ", spectral), ("STOK", stokes))
    ):
        raise ValueError("its axes beyond RA and Dec must be FREQ and STOKES")
    data = data.swapaxes(0, 1) if spectral == 3 else data
    if "HVOXFMT" in header:
        planes = read_planes(header)
    else:
        hertz = u.Unit(header.get(f"CUNIT{spectral}") or "Hz").to(u.Hz) if "FREQ" in types else np.nan
        codes = _axis_values(header, stokes, data.shape[1]) if "STOK" in types else [1]
        names = polarisation or tuple(name for code in codes for name, known in FITS_CODES.items() if known == code)
        if len(names) != data.shape[1]:
            raise ValueError(f"its Stokes axis has unknown codes {codes}")
        planes = Planes(_axis_values(header, spectral, len(data)) * hertz, names)
    attrs = read_beam(header) | {"channel_bandwidth": _step(header, spectral)}
    attrs |= {"unit": standard_unit(header["BUNIT"])} if "BUNIT" in header else {}
    attrs |= {"polarisation_convention": header["POLCCONV"]} if "POLCCONV" in header else {}
    return make_image(np.ascontiguousarray(data), _geometry(header, (data.shape[2], data.shape[3])), planes, **attrs)
