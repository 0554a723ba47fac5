"""An image's attributes, kept true under xarray.

Slicing leaves attributes stale, arithmetic may drop them, and netCDF cannot hold all of them. Coordinates suffer none
of this. So what must follow the planes, or outlive the attributes, is kept in coordinates too.
"""

from __future__ import annotations

import importlib
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.deferred import xr

SHAPE_KEYS = ("bmaj", "bmin", "bpa")
FORM_KEYS = {"qxx": (0, 0), "qxy": (0, 1), "qxz": (0, 2), "qyy": (1, 1), "qyz": (1, 2), "qzz": (2, 2)}
BEAM_ATTRS = ("clean_beam", "clean_beams", "beam_forms")
# The attributes of which each coordinate keeps a copy.
_COPIES = {"pixel": ("ra", "dec"), "x": ("ra", "refpixel"), "y": ("dec",), "polarisation": ("polarisation_convention",)}
# A scalar coordinate, which xarray drops from the sum of two maps that differ in it.
_SCHEME = "healpix_scheme"


class Beams(NamedTuple):
    """The restoring beam of each frequency plane."""

    shapes: np.ndarray  # (plane, 3): bmaj, bmin and bpa at the centre, in degrees
    forms: np.ndarray | None = None  # (plane, 3, 3): Q, on the ICRS axes

    @staticmethod
    def from_columns(columns: Any) -> Beams:
        """The reverse of `columns`."""
        shapes = np.column_stack([np.ravel(columns[key]) for key in SHAPE_KEYS]).astype(float)
        if not all(key in columns for key in FORM_KEYS):
            return Beams(shapes)
        forms = np.empty((len(shapes), 3, 3))
        for key, (i, j) in FORM_KEYS.items():
            forms[:, i, j] = forms[:, j, i] = np.ravel(columns[key])
        return Beams(shapes, forms)

    def columns(self) -> dict[str, np.ndarray]:
        columns = dict(zip(SHAPE_KEYS, self.shapes.T, strict=True))
        if self.forms is not None:
            columns |= {key: self.forms[:, i, j] for key, (i, j) in FORM_KEYS.items()}
        return columns

    def take(self, planes: Any) -> Beams:
        return Beams(self.shapes[planes], None if self.forms is None else self.forms[planes])

    def attrs(self) -> dict[str, Any]:
        listed = [dict(zip(SHAPE_KEYS, shape, strict=True)) for shape in self.shapes.tolist()]
        forms = {} if self.forms is None else {"beam_forms": self.forms.tolist()}
        return {"clean_beam": dict(listed[0]), "clean_beams": listed, **forms}


def _shape(beam: dict[str, float]) -> list[float]:
    return [beam[key] for key in SHAPE_KEYS]


def beams_of(image: xr.Dataset) -> Beams | None:
    """The beams in the coordinates, unless someone has since set `clean_beam`, which then serves every plane."""
    count = image.sizes.get("frequency", 1)
    stated = image.attrs.get("clean_beam")
    listed = image.attrs.get("clean_beams")
    is_untouched = "clean_beam" not in image.attrs or bool(listed and stated == listed[0])
    if is_untouched and all(key in image.coords for key in SHAPE_KEYS):
        return Beams.from_columns(image.coords)
    if is_untouched and listed and len(listed) == count:
        forms = image.attrs.get("beam_forms")
        return Beams(np.array([_shape(beam) for beam in listed], float), None if forms is None else np.array(forms))
    return Beams(np.tile(np.array(_shape(stated), float), (count, 1))) if stated else None


def with_beams(image: xr.Dataset, beams: Beams | None) -> xr.Dataset:
    """A copy with these beams, or with none, that shares the pixels."""
    result = xr.Dataset.copy(image, deep=False)
    for key in {*SHAPE_KEYS, *FORM_KEYS} & set(result.coords):
        del result.coords[key]
    result.attrs = {name: value for name, value in image.attrs.items() if name not in BEAM_ATTRS}
    if beams is None:
        result.attrs["clean_beam"] = None
        return result
    result.attrs |= beams.attrs()
    for key, values in beams.columns().items():
        result.coords[key] = ("frequency", values) if "frequency" in result.dims else values[0]
    return result


def remember_attrs(image: xr.Dataset) -> None:
    """Copy into the coordinates what `attrs_of` will need if the attributes are dropped."""
    for name, keys in _COPIES.items():
        if name in image.coords:
            image.variables[name].attrs |= {key: image.attrs[key] for key in keys if key in image.attrs}
    if {"nside", "order", "frame"} <= image.attrs.keys():
        image.coords[_SCHEME] = "{nside} {order} {frame}".format(**image.attrs)


def attrs_of(image: xr.Dataset) -> dict[str, Any]:
    """Its attributes; and, if arithmetic has dropped them, those that its coordinates remember."""
    remembered: dict[str, Any] = {}
    if "data_model" not in image.attrs:
        for name in _COPIES.keys() & set(image.coords):
            copies = image.variables[name].attrs
            remembered |= {key: copies[key] for key in _COPIES[name] if key in copies}
        if _SCHEME in image.coords:
            nside, order, frame = str(image[_SCHEME].values).split()
            remembered |= {"nside": int(nside), "order": order, "frame": frame}
    return remembered | image.attrs


def __getattr__(name: str) -> Any:
    """Pickles of release 05e71b4 look for the class here."""
    if name != "ImageDataset":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(".image_classes", __package__).ImageDataset
