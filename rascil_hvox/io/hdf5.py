"""RASCIL's HDF5 files."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import astropy.units as u
import numpy as np
import xarray as xr
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits

from rascil_hvox.datamodels.polarisation import frame_names
from rascil_hvox.datamodels.visibility import make_configuration, make_visibility, set_imaging_weight

from .atomic import PathLike
from .images.sin_fits import image_from_header
from .ska_classes import as_ska_class

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_hdf5(path: PathLike) -> bool:
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(len(_SIGNATURE)) == _SIGNATURE


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


@contextmanager
def _groups(path: PathLike, *kinds: str) -> Iterator[list[Any]]:
    import h5py

    if not os.path.exists(path):
        raise FileNotFoundError(f"there is no file {path}")
    if not is_hdf5(path):
        raise ValueError(f"{path} is not an HDF5 file")
    with h5py.File(path, "r") as file:
        groups = [file[f"{kind}{k}"] for kind in kinds for k in range(len(file)) if f"{kind}{k}" in file]
        if not groups:
            raise ValueError(f"{path} holds no {kinds[0]}, but {', '.join(file) or 'nothing'}")
        try:
            yield groups
        except (KeyError, ValueError) as error:
            raise ValueError(f"cannot read the {kinds[0]} in {path}: {error}") from None


def _one(groups: list[Any], index: int | None) -> Any:
    if (index is None and len(groups) > 1) or not 0 <= (index or 0) < len(groups):
        raise ValueError(f"there are {len(groups)}, so index must be from 0 to {len(groups) - 1}")
    return groups[index or 0]


def _configuration(group: Any) -> xr.Dataset:
    attrs = {key: _text(value) for key, value in group.attrs.items()}
    antennas = {
        key: [_text(v) for v in array] if array.dtype.kind in "SO" else array[()]
        for key, array in group["configuration"].items()
    }
    location = EarthLocation(*(float(part.split()[0]) * u.m for part in attrs["location"].split(",")))
    return make_configuration(attrs["name"], location, attrs["frame"], attrs["receptor_frame"], **antennas)


def _visibility(group: Any) -> xr.Dataset:
    attrs = group.attrs
    names = "time", "integration_time", "frequency", "channel_bandwidth", "uvw", "vis", "weight", "flags"
    longitude, latitude = map(float, _text(attrs["phasecentre_coords"]).split())
    meta = _text(attrs.get("meta", "None"))
    vis = make_visibility(
        **{name: group[f"data_{name}"][()] for name in names},
        **{name: attrs[name] for name in ("source", "scan_id", "scan_intent", "execblock_id") if name in attrs},
        polarisation_frame=_text(attrs["polarisation_frame"]),
        phasecentre=SkyCoord(longitude, latitude, unit="deg", frame=_text(attrs["phasecentre_frame"])),
        configuration=_configuration(group["configuration"]),
        meta=None if meta == "None" else {"text": meta},  # It is Python source, and is not evaluated.
    )
    vis = as_ska_class(vis)
    if "data_imaging_weight" in group:
        set_imaging_weight(vis, group["data_imaging_weight"][()])
    return vis


def read_hdf5_visibilities(path: PathLike) -> list[xr.Dataset]:
    with _groups(path, "Visibility", "BlockVisibility") as groups:
        return [_visibility(group) for group in groups]


def read_hdf5_visibility(path: PathLike, *, index: int | None = None) -> xr.Dataset:
    """A Visibility that RASCIL exported. `index` chooses among several in the file."""
    with _groups(path, "Visibility", "BlockVisibility") as groups:
        return _visibility(_one(groups, index))


def read_hdf5_image(path: PathLike, *, index: int | None = None) -> xr.Dataset:
    """An Image that RASCIL exported. `index` chooses among several in the file."""
    with _groups(path, "Image") as groups:
        group = _one(groups, index)
        header = fits.Header.fromstring(_text(group.attrs["wcs"]))
        names = frame_names(_text(group.attrs["polarisation_frame"]))
        return as_ska_class(image_from_header(header, np.asarray(group["data"]), names))
