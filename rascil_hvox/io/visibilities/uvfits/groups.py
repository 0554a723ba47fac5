"""The random groups of a UVFITS file, read a range at a time. astropy would scale them all at once."""

import math
import os
from typing import Any

import numpy as np

from rascil_hvox.io.visibilities.row_file import slices

_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_AXES = ("IF", "FREQ", "STOKES", "COMPLEX")  # in the order in which they are returned
_MJD_ZERO = 2400000.5  # as a Julian date
_READ_NUMBERS = 1 << 22  # Read at once when only the parameters are wanted. Arbitrary: it bounds the memory.


class Groups:
    def __init__(self, path: str, header: Any, offset: int) -> None:
        self._path = os.path.abspath(path)
        self._offset = offset
        self._header = header
        self.count = int(header["GCOUNT"])
        numbers = range(header["NAXIS"], 1, -1)
        self.axis = {str(header.get(f"CTYPE{number}", number)).strip().upper(): number for number in numbers}
        self.axis = {"IF" if name == "BAND" else name: number for name, number in self.axis.items()}
        self._shape = [header[f"NAXIS{number}"] for number in numbers]
        for name in _AXES[1:]:
            if name not in self.axis:
                raise ValueError(f"it has no {name} axis")
        for name, number in self.axis.items():
            if name not in _AXES and header[f"NAXIS{number}"] != 1:
                raise ValueError(f"its {name} axis has more than one pixel")
        if self.length("COMPLEX") not in (2, 3):
            raise ValueError("its COMPLEX axis must hold a real part, an imaginary part and perhaps a weight")
        self._names = [str(header.get(f"PTYPE{k + 1}", "")).strip().upper() for k in range(header["PCOUNT"])]
        self._scales = [float(header.get(f"PSCAL{k + 1}", 1)) for k in range(len(self._names))]
        self._zeros = [float(header.get(f"PZERO{k + 1}", 0)) for k in range(len(self._names))]
        self._value_scale = float(header.get("BSCALE", 1))
        self._value_zero = float(header.get("BZERO", 0))
        self._dtype = np.dtype(_DTYPES[header["BITPIX"]])
        self._blank = header.get("BLANK") if self._dtype.kind != "f" else None
        self._real = np.float32 if header["BITPIX"] in (8, 16, -32) else np.float64
        self._places = [1 + header["NAXIS"] - self.axis[name] for name in _AXES if name in self.axis]
        self._lengths = [self.length(name) for name in _AXES]
        self._width = len(self._names) + math.prod(self._shape)
        if os.path.getsize(path) < offset + self.count * self._width * self._dtype.itemsize:
            raise ValueError("it is cut short")

    @property
    def names(self) -> list[str]:
        """The parameters' names. One may come twice, for two numbers that add."""
        return self._names

    def length(self, axis: str) -> int:
        return self._header[f"NAXIS{self.axis[axis]}"] if axis in self.axis else 1

    def card(self, key: str, axis: str, default: float) -> float:
        return float(self._header.get(f"{key}{self.axis[axis]}", default))

    def pixels(self, axis: str) -> np.ndarray:
        """The pixels along an axis, counted from its reference pixel."""
        return np.arange(self.length(axis)) + 1 - self.card("CRPIX", axis, 1)

    def read(self, rows: slice) -> np.ndarray:
        """(row, number), as stored."""
        start = self._offset + rows.start * self._width * self._dtype.itemsize
        count = (rows.stop - rows.start) * self._width
        stored = np.fromfile(self._path, self._dtype, count, offset=start)
        if len(stored) < count:
            raise ValueError(f"{self._path} has been cut short since it was opened")
        return stored.reshape(-1, self._width)

    def read_parameters(self, rows: slice) -> np.ndarray:
        """The first columns of `read`, without holding the rest."""
        parts = slices(range(rows.start, rows.stop), _READ_NUMBERS // self._width)
        return np.concatenate([self.read(part)[:, : len(self._names)].copy() for part in parts])

    def parameter(self, stored: np.ndarray, name: str) -> np.ndarray:
        """A parameter of each row, scaled; 0 if there is none such. A DATE becomes an MJD, which keeps its digits."""
        columns = [k for k, own in enumerate(self._names) if own == name]
        zero = sum(self._zeros[k] for k in columns)
        if name == "DATE":
            zero -= _MJD_ZERO
        total = np.full(len(stored), zero, float)
        for k in columns:
            total += stored[:, k].astype(float) * self._scales[k]
        return total

    def values(self, stored: np.ndarray, rows: slice | np.ndarray, window: int, channels: slice) -> np.ndarray:
        """(row, channel, correlation, part) of one IF, scaled; NaN for a blank."""
        raw = stored[:, len(self._names) :].reshape(-1, *self._shape)
        raw = np.moveaxis(raw, self._places, range(-len(self._places), 0)).reshape(len(raw), *self._lengths)
        raw = raw[:, window, channels][rows]
        values: np.ndarray = raw.astype(self._real, order="C")
        if self._blank is not None:
            values[raw == self._blank] = np.nan
        if (self._value_scale, self._value_zero) != (1, 0):
            values *= self._value_scale
            values += self._value_zero
        return values
