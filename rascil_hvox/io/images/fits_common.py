"""What our FITS files of both meshes share: opening, and the cards for units and provenance."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from rascil_hvox.io.atomic import PathLike

FORMAT_VERSION = 2  # The latest. A file has version 1 unless it has too many planes for that.
_LONGEST_TEXT = 68  # Characters that one card holds between its quotes.
_PROVENANCE_CARDS = {"date_obs": "DATE-OBS", "telescope": "TELESCOP", "object": "OBJECT", "specsys": "SPECSYS"}


@contextmanager
def open_fits(path: PathLike) -> Iterator[fits.HDUList]:
    """astropy is given an open file, because it would download a name that looks like a URL. Images are not scaled."""
    name = os.fspath(path)
    if not os.path.isfile(name):
        raise FileNotFoundError(f"there is no file {name}")
    with open(name, "rb") as file, parse_fits(file, name) as hdus:
        yield hdus


@contextmanager
def parse_fits(file: BinaryIO, name: str) -> Iterator[fits.HDUList]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        warnings.filterwarnings("error", ".*truncated.*")
        try:
            hdus = fits.open(file, memmap=False, lazy_load_hdus=False, do_not_scale_image_data=True)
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
    """A card with all the digits of a float. astropy would round to 16 or fewer."""
    return fits.Card.fromstring(f"{key:<8}= {float(value)!r:>20}".upper() + (f" / {comment}" if comment else ""))


def write_units(header: fits.Header, attrs: dict[str, Any]) -> None:
    if attrs.get("unit"):
        header["BUNIT"] = attrs["unit"]
    header["POLCCONV"] = attrs.get("polarisation_convention", "IAU"), "polarisation convention"


def write_provenance(header: fits.Header, attrs: dict[str, Any]) -> None:
    for name, key in _PROVENANCE_CARDS.items():
        if attrs.get(name):
            printable = "".join(letter if " " <= letter <= "~" else "?" for letter in str(attrs[name]))
            header[key] = printable[:_LONGEST_TEXT]
    if attrs.get("date_obs"):
        header["TIMESYS"] = "UTC"


def read_provenance(header: fits.Header) -> dict[str, str]:
    return {name: str(header[key]).strip() for name, key in _PROVENANCE_CARDS.items() if header.get(key)}
