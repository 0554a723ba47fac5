"""A whole MeasurementSet as Visibility Datasets, for scripts."""

import astropy.units as u
import numpy as np
import xarray as xr
from astropy.coordinates import EarthLocation, SkyCoord

from rascil_hvox import machine
from rascil_hvox.datamodels.polarisation import FRAMES, is_lone_hand
from rascil_hvox.datamodels.visibility import make_configuration, make_visibility
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.ska_classes import as_ska_class
from rascil_hvox.io.visibilities.choice import DataChoice, FieldChoice, RangeChoice, WindowChoice
from rascil_hvox.messages import warn

from .main_table import MeasurementSet
from .opening import open_table
from .quirks import telescope_name
from .rows import Columns, Rows
from .tables import unit_factor

_BYTES_PER_VALUE = 64


def _frame(correlations: tuple[str, ...]) -> tuple[str, list[int]]:
    """RASCIL's frame, and where each of its products stands in the file."""
    if is_lone_hand(correlations):
        return "stokesI", [0]
    for frame, names in FRAMES.items():
        if sorted(names) == sorted(correlations):
            return frame, [correlations.index(name) for name in names]
    raise ValueError(f"a Visibility has no polarisation frame for the correlations present: {' '.join(correlations)}")


def _configuration(path: str, frame: str, used: np.ndarray) -> tuple[xr.Dataset, np.ndarray]:
    """The antennas that have a name or data, and their rows in the table."""
    with open_table(path, "ANTENNA") as table:
        if used.min() < 0 or used.max() >= table.nrows():
            raise ValueError(f"the data of {path} refer to antennas that are not among its {table.nrows()}")
        rows = np.union1d(np.flatnonzero([bool(name) for name in table.getcol("NAME")]), used)
        columns = {
            "names": "NAME",
            "xyz": "POSITION",
            "diameter": "DISH_DIAMETER",
            "mount": "MOUNT",
            "offset": "OFFSET",
            "stations": "STATION",
        }
        antennas = {key: np.asarray(table.getcol(column))[rows] for key, column in columns.items()}
        for key in "xyz", "diameter", "offset":
            antennas[key] = antennas[key] * unit_factor(table, columns[key], "m")
    name = telescope_name(path) or ""
    location = EarthLocation(*antennas["xyz"].mean(axis=0) * u.m)
    receptor = "stokesI" if frame.startswith("stokes") else frame.removesuffix("np")
    return make_configuration(name, location, "ITRF", receptor, vp_type=[""] * len(rows), **antennas), rows


def _visibility(path: str, rows: Rows, columns: Columns, autocorrelations: bool) -> xr.Dataset:
    frame, products = _frame(rows.band.correlations)
    sampling = rows.sampling()
    first = sampling.antenna1
    second = sampling.antenna2
    configuration, antennas = _configuration(path, frame, np.union1d(first, second))
    low = np.searchsorted(antennas, np.minimum(first, second))
    high = np.searchsorted(antennas, np.maximum(first, second))
    baseline = low * len(antennas) - low * (low + 1) // 2 + high
    times, first_rows, time = np.unique(sampling.time, return_index=True, return_inverse=True)
    shape = len(times), len(antennas) * (len(antennas) + 1) // 2, len(rows.band.frequency), len(products)
    if len(np.unique(time * shape[1] + baseline)) < len(time):
        raise ValueError(
            f"{path} has two rows for one time and baseline, which a Visibility cannot hold; "
            "continuum_imaging can read it"
        )
    machine.require_memory(
        _BYTES_PER_VALUE * np.prod(shape, dtype=float),
        f"a Visibility of shape {shape}",
        "read a part with channel_range= or time_range=",
    )

    chunk = rows.chunk(columns)
    uvw = chunk.placed_uvw()
    flags = chunk.flag[..., products]
    vis = chunk.data[..., products].astype(complex)
    weight = chunk.weight[..., products]
    bad = ~(np.isfinite(vis) & np.isfinite(weight) & chunk.is_placed()[:, None, None])
    if (bad & ~flags).any():
        warn(f"{path}: flagged {(bad & ~flags).sum()} values whose data, weight or UVW are not finite")
    vis[bad] = 0  # As well as flagged, because RASCIL applies flags by multiplying.
    flags[bad] = True
    weight = np.where(bad | (weight < 0) | ((first == second) & (not autocorrelations))[:, None, None], 0, weight)

    # A row with its antennas the other way round is the conjugate transpose.
    swapped, mirror = first > second, [FRAMES[frame].index(name[::-1]) for name in FRAMES[frame]]
    uvw[swapped], vis[swapped] = -uvw[swapped], vis[swapped][..., mirror].conj()
    weight[swapped], flags[swapped] = weight[swapped][..., mirror], flags[swapped][..., mirror]

    def on_grid(values: np.ndarray, missing: int) -> np.ndarray:
        grid = np.full(shape[:2] + values.shape[1:], missing, values.dtype)
        grid[time, baseline] = values
        return grid

    interval = rows.column("INTERVAL")[first_rows] * unit_factor(rows.table, "INTERVAL", "s")
    return as_ska_class(
        make_visibility(
            time=times - np.median(interval) / 2,
            integration_time=interval,
            frequency=rows.band.frequency,
            channel_bandwidth=rows.band.width,
            uvw=on_grid(uvw, 0),
            vis=on_grid(vis, 0),
            weight=on_grid(weight, 0),
            flags=on_grid(flags, 0),
            polarisation_frame=frame,
            phasecentre=SkyCoord(*rows.field.centre, unit="rad"),
            configuration=configuration,
            source=rows.field.name,
            meta={"MSV2": {"FIELD_ID": rows.key[0], "DATA_DESC_ID": rows.key[1]}},
        )
    )


def read_measurement_set(
    path: PathLike,
    *,
    field: FieldChoice = "all",
    data_column: str | None = None,
    weight_column: str | None = None,
    spw: WindowChoice = None,
    channel_range: RangeChoice = None,
    time_range: RangeChoice = None,
    autocorrelations: bool = False,
) -> list[xr.Dataset]:
    """A Visibility for each field and spectral window with rows; of ska-sdp-datamodels' class if that is installed.

    As in RASCIL, uvw is minus the UVW column, time is the start of an integration, and missing rows have weight 0.

    Parameters
    ----------
    path : str or Path
    field : int, str or a list of them
        Numbers or names, or "all".
    data_column : str, optional
        By default CORRECTED_DATA if it exists, and otherwise DATA.
    weight_column : {"WEIGHT", "WEIGHT_SPECTRUM"}, optional
        By default WEIGHT_SPECTRUM where it has values, and otherwise WEIGHT.
    spw : int or a list of them, optional
        The numbers of the spectral windows, from 0. By default, all.
    channel_range : (int, int), optional
        The first channel, and one beyond the last; counted from 0 in each window, in the file's order.
    time_range : (int, int), optional
        The same among the file's distinct times, in rising order.
    autocorrelations : bool
        Keep their weights; by default they are 0.

    Returns
    -------
    list of xarray.Dataset
        With `vis` (Jy), `weight` and `flags` as (time, baselines, frequency, polarisation), and `uvw` in metres.
    """
    choice = DataChoice(
        field=field,
        data_column=data_column,
        weight_column=weight_column,
        spw=spw,
        channel_range=channel_range,
        time_range=time_range,
    )
    ms = MeasurementSet(path, choice)
    columns = ms.choose_columns()
    with open_table(path) as table:
        return [_visibility(ms.name, rows, columns, autocorrelations) for rows in ms.groups(table, range(ms.nrows))]
