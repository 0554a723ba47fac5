"""What our FITS files of both meshes share: opening, and the cards for numbers and units."""

import errno
import lzma
import os
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.errors import naming_system_errors

FORMAT_VERSION = 2  # The latest. A file has version 1 unless it has too many planes for that.
# What astropy and the decompressors raise at a file that breaks the standard.
_DAMAGE = (
    *(fits.VerifyError, AssertionError, AttributeError, ArithmeticError, LookupError, TypeError),
    *(EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile),
)


@contextmanager
def open_fits(path: PathLike) -> Iterator[fits.HDUList]:
    """astropy is given an open file, because it would download a name that looks like a URL. Images are not scaled."""
    name = os.fspath(path)
    if os.path.isdir(name):
        raise FileNotFoundError(f"there is no file {name}: it is a folder")
    if not os.path.isfile(name):
        raise FileNotFoundError(f"there is no file {name}")
    with naming_system_errors(f"cannot read {name}"), open(name, "rb") as file, parse_fits(file, name) as hdus:
        yield hdus


class UnstatedFrameError(ValueError):
    """A map does not say in which frame its pixels are, and neither did the caller."""


@contextmanager
def naming_faults(path: PathLike) -> Iterator[None]:
    """What is wrong with an open file's content is given with its name."""
    try:
        yield
    except ValueError as error:
        kind = UnstatedFrameError if isinstance(error, UnstatedFrameError) else ValueError
        raise kind(f"cannot read {path}: {error}") from None
    except _DAMAGE as error:
        raise ValueError(f"cannot read {path}: it is damaged, or is not standard FITS ({error})") from error


@contextmanager
def parse_fits(file: BinaryIO, name: str) -> Iterator[fits.HDUList]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        warnings.filterwarnings("error", ".*truncated.*")
        try:
            hdus = fits.open(file, memmap=False, lazy_load_hdus=False, do_not_scale_image_data=True)
            versions = [hdu.header["HVOXFMT"] for hdu in hdus if "HVOXFMT" in hdu.header]
        except (OSError, ValueError, AstropyWarning, *_DAMAGE) as error:
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):  # The disk's fault.
                raise
            raise ValueError(f"{name} is not a FITS file, or is cut short") from None
        with hdus:
            for version in versions:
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
