"""Visibilities in RASCIL's HDF5 format."""

from __future__ import annotations

from typing import Any

import astropy.units as u

from rascil_hvox.datamodels.configuration import instrument_meta_in
from rascil_hvox.datamodels.visibility import make_configuration, make_visibility, set_imaging_weight
from rascil_hvox.deferred import coordinates, xr
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.hdf5 import one_of, open_groups
from rascil_hvox.io.ska_classes import as_ska_class
from rascil_hvox.io.text import text_of
from rascil_hvox.options.data import DataChoice

from .dataset import chosen_in_visibility


def _configuration(group: Any) -> xr.Dataset:
    attrs = {key: text_of(value) for key, value in group.attrs.items()}
    antennas = {
        key: [text_of(v) for v in array] if array.dtype.kind in "SO" else array[()]
        for key, array in group["configuration"].items()
    }
    location = coordinates.EarthLocation(*(float(part.split()[0]) * u.m for part in attrs["location"].split(",")))
    return make_configuration(attrs["name"], location, attrs["frame"], attrs["receptor_frame"], **antennas)


def _visibility(group: Any, choice: DataChoice) -> xr.Dataset:
    attrs = group.attrs
    times, channels = chosen_in_visibility(choice, group["data_time"][()], len(group["data_frequency"]))
    longitude, latitude = map(float, text_of(attrs["phasecentre_coords"]).split())
    meta = text_of(attrs.get("meta", "None"))
    names: dict[str, Any] = {name: text_of(attrs[name]) for name in ("source", "scan_intent") if name in attrs}
    vis = make_visibility(
        **{name: group[f"data_{name}"][times] for name in ("time", "integration_time", "uvw")},
        **{name: group[f"data_{name}"][channels] for name in ("frequency", "channel_bandwidth")},
        **{name: group[f"data_{name}"][times, :, channels] for name in ("vis", "weight", "flags")},
        **{name: attrs[name] for name in ("scan_id", "execblock_id") if name in attrs},
        **names,
        polarisation_frame=text_of(attrs["polarisation_frame"]),
        phasecentre=coordinates.SkyCoord(longitude, latitude, unit="deg", frame=text_of(attrs["phasecentre_frame"])),
        configuration=_configuration(group["configuration"]),
        meta=None if meta == "None" else {"text": meta} | instrument_meta_in(meta),
    )
    vis = as_ska_class(vis)
    if "data_imaging_weight" in group:
        set_imaging_weight(vis, group["data_imaging_weight"][times, :, channels])
    return vis


def read_hdf5_visibilities(path: PathLike, choice: DataChoice) -> list[xr.Dataset]:
    with open_groups(path, "Visibility", "BlockVisibility") as groups:
        return [_visibility(group, choice) for group in groups]


def read_hdf5_visibility(path: PathLike, *, index: int | None = None) -> xr.Dataset:
    """Read a Visibility that RASCIL exported as HDF5.

    Parameters
    ----------
    path : str or Path
        The HDF5 file.
    index : int, optional
        Which to read, from 0, where the file holds several.

    Returns
    -------
    xarray.Dataset
        With `vis` (Jy), `weight` and `flags` as (time, baselines, frequency, polarisation), and `uvw` in metres.
    """
    with open_groups(path, "Visibility", "BlockVisibility") as groups:
        return _visibility(one_of(groups, index), DataChoice())
