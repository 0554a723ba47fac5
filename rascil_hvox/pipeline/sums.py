"""What a pass over some of the data yields. Each record adds to its like, in any order, so any runner can reduce it."""

from dataclasses import dataclass, is_dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from rascil_hvox.deconvolution.sketch import Sketch

Record = TypeVar("Record")


def array_bytes(value: Any) -> int:
    """Of the arrays in records, lists and dicts, however deep."""
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, dict):
        return array_bytes(list(value.values()))
    if isinstance(value, list | tuple):
        return sum(map(array_bytes, value))
    return array_bytes(vars(value)) if is_dataclass(value) else 0


@dataclass(frozen=True)
class LongestBaseline:
    wavelengths: float

    def __add__(self, other: "LongestBaseline") -> "LongestBaseline":
        return LongestBaseline(max(self.wavelengths, other.wavelengths))


@dataclass(frozen=True, eq=False)
class Residual:
    """Of the data less the model, in one frequency plane."""

    image: np.ndarray  # (polarisation, size), not normalised
    misfit: np.ndarray  # (polarisation,), the weighted sum of |data - model|^2

    def __add__(self, other: "Residual") -> "Residual":
        return Residual(image=self.image + other.image, misfit=self.misfit + other.misfit)


@dataclass(frozen=True, eq=False)
class FirstLook:
    """What the first pass learns of one frequency plane."""

    dirty: Residual
    psf: np.ndarray  # (1 or polarisation, size), not normalised
    sumwt: np.ndarray  # (polarisation,)
    longest: LongestBaseline  # in (u, v)
    sketches: list[Sketch]  # for each polarisation; without CLEAN, for the first

    def __add__(self, other: "FirstLook") -> "FirstLook":
        return FirstLook(
            dirty=self.dirty + other.dirty,
            psf=self.psf + other.psf,
            sumwt=self.sumwt + other.sumwt,
            longest=self.longest + other.longest,
            sketches=[ours + theirs for ours, theirs in zip(self.sketches, other.sketches, strict=True)],
        )


@dataclass(frozen=True, eq=False)
class ByPlane(Generic[Record]):
    """A record for each frequency plane that has data."""

    planes: dict[int, Record]
    not_finite: int = 0  # unflagged samples that were dropped
    crosses_horizon: bool = False

    def __sizeof__(self) -> int:
        """Dask schedules and spills by this."""
        return array_bytes(self.planes)

    def __add__(self, other: "ByPlane[Record]") -> "ByPlane[Record]":
        planes: dict[int, Any] = dict(self.planes)
        for plane, record in other.planes.items():
            planes[plane] = planes[plane] + record if plane in planes else record
        return ByPlane(
            planes,
            not_finite=self.not_finite + other.not_finite,
            crosses_horizon=self.crosses_horizon or other.crosses_horizon,
        )
