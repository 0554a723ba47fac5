"""What our FITS files of both meshes share: opening, and the cards for version, planes and beam."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.io.atomic import PathLike

FORMAT_VERSION = 1
_FORM = {"QXX": (0, 0), "QXY": (0, 1), "QXZ": (0, 2), "QYY": (1, 1), "QYZ": (1, 2), "QZZ": (2, 2)}


@contextmanager
def open_fits(path: PathLike) -> Iterator[fits.HDUList]:
    """From an open file, because astropy would download a name that looks like a URL."""
    name = os.fspath(path)
    if not os.path.isfile(name):
        raise FileNotFoundError(f"there is no file {name}")
    with open(name, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        warnings.filterwarnings("error", ".*truncated.*")
        try:
            hdus = fits.open(file, memmap=False, lazy_load_hdus=False)
        except (OSError, EOFError, AstropyWarning):
            raise ValueError(f"{name} is not a FITS file, or is cut short") from None
        with hdus:
            for version in (hdu.header["HVOXFMT"] for hdu in hdus if "HVOXFMT" in hdu.header):
                if not isinstance(version, int) or version > FORMAT_VERSION:
                    raise ValueError(
                        f"{name} has format version {version}, and this release reads up to "
                        f"{FORMAT_VERSION}: upgrade rascil_hvox"
                    )
            yield hdus


def exact_card(key: str, value: float, comment: str = "") -> fits.Card:
    """astropy would round to 16 digits or fewer."""
    return fits.Card.fromstring(f"{key:<8}= {float(value)!r:>20}".upper() + (f" / {comment}" if comment else ""))


def write_cards(header: fits.Header, image: xr.Dataset, planes: Planes) -> None:
    header["HVOXFMT"] = FORMAT_VERSION, "rascil_hvox format version"
    if image.attrs.get("unit"):
        header["BUNIT"] = image.attrs["unit"]
    header["POLCCONV"] = image.attrs.get("polarisation_convention", "IAU"), "polarisation convention"
    header["POLNAMES"] = " ".join(planes.polarisation), "polarisation planes"
    header["NCHAN"] = len(planes.frequency), "frequency planes"
    for k, frequency in enumerate(planes.frequency):
        if np.isfinite(frequency):
            header.append(exact_card(f"FREQ{k + 1}", frequency, "[Hz] centre of a plane"))
        if planes.bandwidth is not None:
            header.append(exact_card(f"BAND{k + 1}", planes.bandwidth[k], "[Hz] its width"))
    for key, value in (image.attrs.get("clean_beam") or {}).items():
        header.append(exact_card(key.upper(), value, "[deg] restoring beam at the centre"))
    if "beam_forms" in image.attrs:
        header["BEAMVARY"] = "GAUSS3D", "exp(-d.Q.d/2), d = difference of unit vectors"
        for k, (form, beam) in enumerate(zip(image.attrs["beam_forms"], image.attrs["clean_beams"], strict=True), 1):
            header.extend(exact_card(f"{key.upper()}{k}", value, "[deg] in this plane") for key, value in beam.items())
            header.extend(
                exact_card(f"{key}{k}", form[i][j], "its Q, on the ICRS axes") for key, (i, j) in _FORM.items()
            )


def read_planes(header: fits.Header) -> Planes:
    """From a file of ours."""
    numbers = range(1, header["NCHAN"] + 1)
    bandwidth = np.array([header[f"BAND{k}"] for k in numbers], float) if "BAND1" in header else None
    return Planes(
        np.array([header.get(f"FREQ{k}", np.nan) for k in numbers], float), tuple(header["POLNAMES"].split()), bandwidth
    )


def read_beam(header: fits.Header) -> dict[str, Any]:
    attrs: dict[str, Any] = {}
    if all(key in header for key in ("BMAJ", "BMIN", "BPA")):
        attrs["clean_beam"] = {key: header[key] for key in ("bmaj", "bmin", "bpa")}
    if "BEAMVARY" in header:
        numbers = range(1, header["NCHAN"] + 1)
        attrs["clean_beams"] = [{key: header[f"{key}{k}"] for key in ("bmaj", "bmin", "bpa")} for k in numbers]
        attrs["beam_forms"] = [[[header[f"Q{min(i, j)}{max(i, j)}{k}"] for j in "XYZ"] for i in "XYZ"] for k in numbers]
    return attrs
