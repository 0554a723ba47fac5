"""Writes FITS files a slab at a time (FITS standard 4.0, sections 3.3, 4.4.1 and 7.3). astropy formats the cards.

astropy's own writer swaps the bytes of a whole array twice, in place, and first copies the columns of a table.
"""

import bz2
import gzip
import lzma
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from astropy.io import fits

from rascil_hvox.io.atomic import Draft

_BLOCK_BYTES = 2880
_SLAB_BYTES = 1 << 20  # Arbitrary: it stays in the processor's cache until it is written.
_BITPIX = {">u1": 8, ">i2": 16, ">i4": 32, ">i8": 64, ">f4": -32, ">f8": -64}
_COLUMN_TYPES = {"J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_READ_ONLY_SUFFIXES = (".zip", ".Z")


class Hdu(NamedTuple):
    """A header and its data."""

    header: fits.Header
    slabs: Callable[[], Iterator[np.ndarray]]  # the data as they are stored


class TableColumn(NamedTuple):
    name: str
    form: str  # its TFORM
    values: np.ndarray
    unit: str | None = None
    blank: float | None = None  # what is stored in place of NaN


def _image_slabs(pixels: np.ndarray, stored: str) -> Iterator[np.ndarray]:
    rows = max(_SLAB_BYTES // (pixels.shape[-1] * np.dtype(stored).itemsize), 1)
    for plane in np.ndindex(pixels.shape[:-2]):
        for first in range(0, pixels.shape[-2], rows):
            yield pixels[plane][first : first + rows].astype(stored, order="C")


def _primary_header(bitpix: int, shape: tuple[int, ...]) -> fits.Header:
    header = fits.Header()
    header["SIMPLE"] = True, "conforms to FITS standard"
    header["BITPIX"] = bitpix, "array data type"
    header["NAXIS"] = len(shape), "number of array dimensions"
    header.update({f"NAXIS{axis}": length for axis, length in enumerate(reversed(shape), 1)})
    header["EXTEND"] = True
    return header


def empty_primary_hdu() -> Hdu:
    return Hdu(_primary_header(bitpix=8, shape=()), slabs=lambda: iter(()))


def primary_hdu(pixels: np.ndarray) -> Hdu:
    stored = next((name for name in _BITPIX if np.can_cast(pixels.dtype, name)), None)
    if stored is None:
        raise ValueError(f"a FITS image cannot hold pixels of type {pixels.dtype}")
    return Hdu(_primary_header(_BITPIX[stored], pixels.shape), partial(_image_slabs, pixels, stored))


def _table_slabs(columns: Sequence[TableColumn], row_type: np.dtype) -> Iterator[np.ndarray]:
    count = len(columns[0].values)
    rows = max(_SLAB_BYTES // row_type.itemsize, 1)
    for first in range(0, count, rows):
        slab = np.empty(min(rows, count - first), row_type)
        for column in columns:
            values = column.values[first : first + rows]
            slab[column.name] = values
            if column.blank is not None:
                slab[column.name][np.isnan(values)] = column.blank
        yield slab


def table_hdu(name: str, columns: Sequence[TableColumn]) -> Hdu:
    row_type = np.dtype([(column.name, _COLUMN_TYPES[column.form]) for column in columns])
    header = fits.Header()
    header["XTENSION"] = "BINTABLE", "binary table extension"
    header.update(BITPIX=8, NAXIS=2, NAXIS1=row_type.itemsize, NAXIS2=len(columns[0].values))
    header.update(PCOUNT=0, GCOUNT=1, TFIELDS=len(columns))
    for number, column in enumerate(columns, 1):
        header[f"TTYPE{number}"] = column.name
        header[f"TFORM{number}"] = column.form
        if column.unit:
            header[f"TUNIT{number}"] = column.unit
    header["EXTNAME"] = name
    return Hdu(header, partial(_table_slabs, columns, row_type))


def write_hdus(hdus: Sequence[Hdu], file: BinaryIO) -> None:
    for hdu in hdus:
        file.write(hdu.header.tostring().encode("ascii"))
        nbytes = 0
        for slab in hdu.slabs():
            file.write(slab.view(np.uint8).reshape(-1).data)
            nbytes += slab.nbytes
        file.write(bytes(-nbytes % _BLOCK_BYTES))


def write_fits(hdus: Sequence[Hdu], draft: Draft) -> None:
    """The name's suffix may ask for compression."""
    with draft.writing() as path:
        if path.suffix in _READ_ONLY_SUFFIXES:
            raise OSError(f"{path.suffix} files are read, but not written: use .gz")
        with _OPENERS.get(path.suffix, open)(path, "wb") as file:
            write_hdus(hdus, file)
