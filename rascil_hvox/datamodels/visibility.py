"""RASCIL's Visibility (BlockVisibility in 0.7), by its schema."""

from __future__ import annotations

import importlib.metadata
import re
from typing import Any

import numpy as np

from rascil_hvox.deferred import coordinates, xr

from .chunk import NO_ANTENNA, Band, Chunk
from .configuration import is_drifting, pointing_of, site_of
from .directions import SPEED_OF_LIGHT, ra_dec
from .polarisation import frame_names
from .schema import variable, with_values

DIMS = ("time", "baselines", "frequency", "polarisation")
_KIND = "a Visibility"
_SLOT = "_imaging_weight"  # where some releases of RASCIL keep the imaging weights
_LONGEST_INTEGRATION = 120.0  # Seconds. A longer one is taken for the step of an exported simulation. Arbitrary.
# The first release of ska-sdp-datamodels that is known to read and write a file's times as they are.
_FIRST_WITH_MIDPOINTS = (1, 4)
_UNIX_EPOCH = 40587 * 86400.0  # MJD in seconds


def _slot(vis: xr.Dataset) -> Any:
    try:
        return object.__getattribute__(vis, _SLOT)
    except AttributeError:
        return None


def _imaging_weight(vis: xr.Dataset) -> np.ndarray:
    """RASCIL's releases keep it in a variable, in a slot, or not at all."""
    if "imaging_weight" in vis.variables:
        return variable(vis, "imaging_weight", DIMS, _KIND)
    return variable(vis, "weight", DIMS, _KIND) if _slot(vis) is None else np.asarray(_slot(vis))


def _per_row(vis: xr.Dataset, name: str, dim: str, unknown: float) -> np.ndarray:
    """A variable along time or baselines, with a value for each row."""
    shape = vis.sizes["time"], vis.sizes["baselines"]
    values: Any = unknown
    if name in vis.variables and vis.variables[name].dims == (dim,) and vis.variables[name].dtype.kind in "fiu":
        values = vis.variables[name].values
    return np.broadcast_to(np.reshape(values, (-1, 1) if dim == "time" else (1, -1)), shape).reshape(-1)


def _readers_give_starts() -> bool:
    """Whether the readers here move a file's times from the middle of each integration to its start."""
    try:
        version = importlib.metadata.version("ska-sdp-datamodels")
    except importlib.metadata.PackageNotFoundError:
        return True
    return tuple(map(int, re.findall(r"\d+", version)[:2])) < _FIRST_WITH_MIDPOINTS


def times_as_read(midpoints: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    """A file's times as the installed RASCIL would read them, and as its writer expects them."""
    return midpoints - np.median(intervals) / 2 if _readers_give_starts() else midpoints


def _is_from_file(vis: xr.Dataset) -> bool:
    """RASCIL's reader leaves a note in `meta`, which HDF5 turns to text. Ours gives the frame "ITRF"."""
    frame = getattr(vis.attrs.get("configuration"), "attrs", {}).get("frame")
    return frame == "ITRF" or "MSV2" in str(vis.attrs.get("meta"))


def _middle_times(vis: xr.Dataset) -> np.ndarray:
    """A simulation's times are those of its uvw. A reader may have given the start of each integration."""
    time = _per_row(vis, "time", "time", np.nan)
    if not (_is_from_file(vis) and _readers_give_starts()):
        return time.astype(float)
    interval = _per_row(vis, "integration_time", "time", 0.0)
    return time + np.where(interval <= _LONGEST_INTEGRATION, interval / 2, 0)


def chunk_of(vis: xr.Dataset) -> Chunk:
    """A whole Visibility, with time and baselines merged into rows. Its imaging weights are the chunk's weights."""
    data = variable(vis, "vis", DIMS, _KIND)
    uvw = variable(vis, "uvw", ("time", "baselines", "spatial"), _KIND)
    weight = _imaging_weight(vis)
    flag = variable(vis, "flags", DIMS, _KIND)
    if weight.shape != data.shape:
        raise ValueError(f"the imaging weights have shape {weight.shape}, but the visibilities {data.shape}")
    if "phasecentre" not in vis.attrs:
        raise ValueError("expected a Visibility, but the Dataset has no attribute 'phasecentre'")
    frequency = variable(vis, "frequency", ("frequency",), _KIND).astype(float)
    if not (np.isfinite(frequency) & (frequency > 0)).all():
        raise ValueError(f"frequencies must be positive and finite, not {frequency}")
    width = vis["channel_bandwidth"].values if "channel_bandwidth" in vis.variables else np.zeros(len(frequency))
    correlations = tuple(map(str, variable(vis, "polarisation", ("polarisation",), _KIND)))
    times, baselines, *cell = data.shape
    shape = times * baselines, *cell
    return Chunk(
        uvw=uvw.reshape(-1, 3).astype(float, copy=False),
        time=_middle_times(vis),
        antenna1=_per_row(vis, "antenna1", "baselines", NO_ANTENNA),
        antenna2=_per_row(vis, "antenna2", "baselines", NO_ANTENNA),
        band=Band(frequency=frequency, width=width, correlations=correlations),
        phase_centre=ra_dec(vis.attrs["phasecentre"]),
        site=site_of(vis),
        pointing=pointing_of(vis),
        is_drifting=is_drifting(vis),
        data=data.reshape(shape),
        weight=weight.reshape(shape),
        flag=flag.reshape(shape),
    )


def set_imaging_weight(vis: xr.Dataset, weight: np.ndarray) -> None:
    """Put the weights where the Dataset's class will look for them."""
    if hasattr(type(vis), _SLOT):
        object.__setattr__(vis, _SLOT, xr.DataArray(weight, dims=DIMS))
    else:
        vis["imaging_weight"] = DIMS, weight


def wavelengths(uvw: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """(row, 3) in metres to (row * channel, 3) in wavelengths."""
    return (uvw[:, None, :] * (frequency / SPEED_OF_LIGHT)[:, None]).reshape(-1, 3)


def with_vis(vis: xr.Dataset, values: np.ndarray) -> xr.Dataset:
    """A copy with new visibilities, given as (row, frequency, polarisation)."""
    old = variable(vis, "vis", DIMS, _KIND)
    new = values.reshape(old.shape).astype(np.result_type(old, np.complex64), copy=False)
    result = with_values(vis, "vis", DIMS, new)
    if hasattr(type(vis), _SLOT):
        object.__setattr__(result, _SLOT, None if _slot(vis) is None else _slot(vis).copy())
    return result


def make_configuration(
    name: str, location: coordinates.EarthLocation, frame: str, receptor_frame: str, **antennas: Any
) -> xr.Dataset:
    """`antennas`: names, xyz, diameter, mount, vp_type, offset and stations, a row per antenna."""
    variables = {key: (("id", "spatial")[: np.ndim(value)], np.asarray(value)) for key, value in antennas.items()}
    attrs = {
        "data_model": "Configuration",
        "name": name,
        "location": location,
        "receptor_frame": receptor_frame,
        "frame": frame,
    }
    return xr.Dataset(variables, {"id": np.arange(len(antennas["names"])), "spatial": ["X", "Y", "Z"]}, attrs)


def make_visibility(
    *,
    time: np.ndarray,
    integration_time: np.ndarray,
    frequency: np.ndarray,
    channel_bandwidth: np.ndarray,
    uvw: np.ndarray,
    vis: np.ndarray,
    weight: np.ndarray,
    flags: np.ndarray,
    polarisation_frame: str,
    phasecentre: coordinates.SkyCoord,
    configuration: xr.Dataset,
    **attrs: Any,
) -> xr.Dataset:
    """Baselines are all pairs of the configuration's antennas with antenna1 <= antenna2. `time`: MJD in seconds."""
    antenna1, antenna2 = np.triu_indices(configuration.sizes["id"])
    datetime = np.datetime64("1970-01-01", "ns") + np.rint((time - _UNIX_EPOCH) * 1e9).astype("timedelta64[ns]")
    variables = {
        "integration_time": ("time", integration_time, {"units": "s"}),
        "datetime": ("time", datetime),
        "vis": (DIMS, vis.astype(complex, copy=False), {"units": "Jy"}),
        "weight": (DIMS, weight.astype(float, copy=False)),
        "flags": (DIMS, flags.astype(np.int64, copy=False)),
        "uvw": (("time", "baselines", "spatial"), uvw, {"units": "m"}),
        "channel_bandwidth": ("frequency", channel_bandwidth, {"units": "Hz"}),
    }
    coords = {
        "time": time,
        "antenna1": ("baselines", antenna1),
        "antenna2": ("baselines", antenna2),
        "frequency": frequency,
        "polarisation": list(frame_names(polarisation_frame)),
        "spatial": ["u", "v", "w"],
    }
    defaults = {"source": "unknown", "scan_id": 0, "scan_intent": "none", "execblock_id": 0, "meta": None}
    fixed = {"configuration": configuration, "phasecentre": phasecentre, "_polarisation_frame": polarisation_frame}
    dataset = xr.Dataset(variables, coords, {"data_model": "Visibility", **fixed, **defaults, **attrs})
    return dataset.set_index(baselines=["antenna1", "antenna2"])
