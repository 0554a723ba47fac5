"""RASCIL's Image, by its schema."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.deferred import xr
from rascil_hvox.messages import warn

from .attributes import attrs_of, remember_attrs
from .planes import Planes
from .polarisation import frame_of
from .schema import variable

DIMS = ("frequency", "polarisation", "y", "x")
PROJECTION = ("RA---SIN", "DEC--SIN")
_SLACK = 1e-3  # Of a cell, by which coordinates may be off their grid. Arbitrary.
_ROUNDING = 1e-14  # Of a coordinate: some tens of times the precision of float64. Arbitrary.
_LONE_PIXEL_STEP = 1e-9  # Radians, for an image of one pixel, which has no step. Arbitrary.


class _Axis(NamedTuple):
    """The x or y coordinate. One of ours keeps these as attributes, so that a cut-out knows what it was cut from."""

    first: float
    step: float
    size: int

    @property
    def middle(self) -> float:
        """RASCIL's own WCS takes pixel size // 2, which for an odd size is half a cell short."""
        return self.first + self.step * self.size / 2


def _axes(image: xr.Dataset) -> list[_Axis]:
    """The x and y axes. An axis of a single pixel borrows the other's step."""
    coordinates = [variable(image, name, (name,), "an Image").astype(float) for name in "xy"]
    steps = [float(each[-1] - each[0]) / (len(each) - 1) for each in coordinates if len(each) > 1]
    steps = steps or [_LONE_PIXEL_STEP]
    axes = []
    for values, step in zip(coordinates, (steps[0], steps[-1]), strict=True):
        if not (0 < step < math.inf and np.allclose(np.diff(values), step, rtol=_SLACK, atol=0)):
            raise ValueError("an Image's x and y coordinates must rise in equal steps")
        axes.append(_Axis(first=float(values[0]), step=step, size=len(values)))
    return axes


class _Cut(NamedTuple):
    """Pixel k of an axis is pixel start + k stride of the whole."""

    whole: _Axis
    start: int = 0
    stride: int = 1


def _cut(axis: _Axis, attrs: dict[str, Any]) -> _Cut:
    """How an axis was sliced from the one that its attributes describe."""
    if not set(_Axis._fields) <= attrs.keys():
        return _Cut(axis)
    whole = _Axis(first=float(attrs["first"]), step=float(attrs["step"]), size=int(attrs["size"]))
    if whole.size == axis.size:  # The stated step is free of the coordinates' rounding.
        drift = abs(axis.step - whole.step) * (axis.size - 1)
        return _Cut(whole if axis.first == whole.first and drift <= _ROUNDING * max(1, abs(axis.first)) else axis)
    start = (axis.first - whole.first) / whole.step
    stride = axis.step / whole.step if axis.size > 1 else 1
    if max(abs(start - round(start)), abs(stride - round(stride)) * axis.size) > _SLACK:
        raise ValueError("an Image's x and y coordinates must be some of those that it was made with: resample it")
    return _Cut(whole, start=round(start), stride=round(stride))


def _centre_along(axis: _Axis, name: str, attrs: dict[str, Any]) -> float:
    """The attribute "ra" or "dec", if it is within half a cell of the axis's middle; otherwise that middle."""
    stated = float(attrs.get(name, axis.middle))
    if abs(stated - axis.middle) <= 0.501 * axis.step:
        return stated
    warn(
        f"the Image's coordinates are not centred on its attribute {name!r}, which is ignored. If it was cut out of "
        "one of RASCIL's with isel or sel, its sources have moved"
    )
    return axis.middle


@dataclass(frozen=True)
class SinGeometry:
    """A SIN projection: l = -(column - reference[0]) cell[0] and m = (row - reference[1]) cell[1] about `centre`."""

    shape: tuple[int, int]  # rows and columns
    cell: tuple[float, float]  # along x and y, radians
    centre: tuple[float, float]  # ICRS, radians
    reference: tuple[float, float]  # the column and row of the centre, from 0

    @staticmethod
    def centred(shape: tuple[int, int], cell: float, centre: tuple[float, float]) -> SinGeometry:
        ny, nx = shape
        return SinGeometry(shape=shape, cell=(cell, cell), centre=centre, reference=(nx // 2, ny // 2))

    @staticmethod
    def of(image: xr.Dataset) -> SinGeometry:
        ny, nx = variable(image, "pixels", DIMS, "an Image or a HealpixImage").shape[2:]
        attrs = attrs_of(image)
        stated = attrs.get("_projection", PROJECTION)
        projection = tuple(stated.split() if isinstance(stated, str) else stated)
        if projection != PROJECTION:
            raise ValueError(f"an Image must have the projection {' '.join(PROJECTION)}, not {' '.join(projection)}")
        x, y = (_cut(axis, image.variables[name].attrs) for name, axis in zip("xy", _axes(image), strict=True))
        middle = x.whole.size // 2 + 1, y.whole.size // 2 + 1
        column, row = (np.asarray(attrs.get("refpixel", middle), float)[:2] - 1).tolist()
        return SinGeometry(
            shape=(ny, nx),
            cell=(x.whole.step * x.stride, y.whole.step * y.stride),
            centre=(_centre_along(x.whole, "ra", attrs), _centre_along(y.whole, "dec", attrs)),
            reference=((column - x.start) / x.stride, (row - y.start) / y.stride),
        )

    @property
    def is_centred(self) -> bool:
        """Whether it is a `SinGrid`: square cells, with the centre on the middle pixel."""
        ny, nx = self.shape
        # The cells come from coordinates that hold RA plus an offset, and so carry the rounding of RA.
        rounding = _ROUNDING * max(1, abs(self.centre[0]))
        is_square = abs(self.cell[0] - self.cell[1]) * min(nx, ny) <= rounding
        return self.reference == (nx // 2, ny // 2) and is_square


def _coordinate(name: str, middle: float, step: float, size: int) -> xr.Variable:
    values = middle + (np.arange(size) - size / 2) * step
    return xr.Variable(name, values, attrs=_Axis(first=float(values[0]), step=step, size=size)._asdict())


def make_image(pixels: np.ndarray, geometry: SinGeometry, planes: Planes, **attrs: Any) -> xr.Dataset:
    from .image_classes import ImageDataset

    ny, nx = geometry.shape
    ra, dec = geometry.centre
    axes = {"y": _coordinate("y", dec, geometry.cell[1], ny), "x": _coordinate("x", ra, geometry.cell[0], nx)}
    widths = np.diff(planes.frequency) if planes.bandwidth is None else planes.bandwidth
    fixed = {
        "data_model": "Image",
        "_polarisation_frame": frame_of(planes.polarisation),
        "_projection": PROJECTION,
        "spectral_type": "FREQ",
        "clean_beam": None,
        "refpixel": np.array([*geometry.reference, 0, 0]) + 1.0,
        "channel_bandwidth": float(widths.mean()) if len(widths) else 1.0,
        "ra": ra,
        "dec": dec,
    }
    image = ImageDataset({"pixels": (DIMS, pixels)}, planes.coords() | axes, fixed | attrs)
    remember_attrs(image)
    return image
