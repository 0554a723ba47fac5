"""A file's rows as Visibility Datasets, which have a place for every time and pair of antennas."""

from __future__ import annotations

from dataclasses import replace

import astropy.units as u
import numpy as np

from rascil_hvox import machine
from rascil_hvox.datamodels.antenna import Antenna
from rascil_hvox.datamodels.chunk import Chunk
from rascil_hvox.datamodels.configuration import instrument_meta
from rascil_hvox.datamodels.polarisation import FRAMES, is_lone_hand
from rascil_hvox.datamodels.visibility import make_configuration, make_visibility, times_as_read
from rascil_hvox.deferred import coordinates, xr
from rascil_hvox.io.ska_classes import as_ska_class
from rascil_hvox.messages import warn

from .file_input import FileInput
from .row_file import Key
from .selection import RowSelection

_BYTES_PER_VALUE = 64  # A value, its weight and its flag take 32 in a Visibility; twice that allows for copies.


def _frame_and_order(correlations: tuple[str, ...], name: str) -> tuple[str, list[int]]:
    """RASCIL's frame, and where each of its products stands in the file."""
    if is_lone_hand(correlations):
        return "stokesI", [0]
    for frame, names in FRAMES.items():
        if sorted(names) == sorted(correlations):
            return frame, [correlations.index(product) for product in names]
    raise ValueError(
        f"{name}: a Visibility has no polarisation frame for the correlations present: {' '.join(correlations)}"
    )


def _configuration(telescope: str, frame: str, columns: dict[str, np.ndarray]) -> xr.Dataset:
    location = coordinates.EarthLocation(*columns["xyz"].mean(axis=0) * u.m)
    receptor = "stokesI" if frame.startswith("stokes") else frame.removesuffix("np")
    return make_configuration(telescope, location, "ITRF", receptor, vp_type=[""] * len(columns["xyz"]), **columns)


def _visibility(opened: FileInput, key: Key, chunk: Chunk, numbers: np.ndarray, autocorrelations: bool) -> xr.Dataset:
    """`numbers` are those of the chunk's rows in the file."""
    file = opened.selection.file
    in_rows = np.union1d(chunk.antenna1, chunk.antenna2)
    antennas, antenna_columns = file.antennas(in_rows=in_rows, in_file=opened.survey.antennas)
    frame, products = _frame_and_order(chunk.band.correlations, file.name)
    first = chunk.antenna1
    second = chunk.antenna2
    low = np.searchsorted(antennas, np.minimum(first, second))
    high = np.searchsorted(antennas, np.maximum(first, second))
    baseline = low * len(antennas) - low * (low + 1) // 2 + high  # The pair's place in np.triu_indices.
    times, first_rows, time = np.unique(chunk.time, return_index=True, return_inverse=True)
    pairs = len(antennas) * (len(antennas) + 1) // 2
    shape = len(times), pairs, len(chunk.band.frequency), len(products)
    if len(np.unique(time * pairs + baseline)) < len(time):
        raise ValueError(
            f"{file.name} has two rows for one time and baseline, which a Visibility cannot hold; "
            "continuum_imaging can read it"
        )
    machine.require_memory(
        _BYTES_PER_VALUE * np.prod(shape, dtype=float),
        f"a Visibility of shape {shape} from {file.name}",
        "read a part with channel_range= or time_range=",
    )

    uvw = chunk.placed_uvw().copy()
    flags = chunk.flag[..., products]
    vis = chunk.data[..., products].astype(complex)
    weight = chunk.weight[..., products]
    bad = ~(np.isfinite(vis) & np.isfinite(weight) & chunk.is_placed()[:, None, None])
    if (bad & ~flags).any():
        warn(f"{file.name}: flagged {(bad & ~flags).sum()} values whose data, weight or UVW are not finite")
    vis[bad] = 0  # As well as flagged, because RASCIL applies flags by multiplying.
    flags[bad] = True
    is_unwanted = np.zeros(len(first), bool) if autocorrelations else first == second
    weight = np.where(bad | (weight < 0) | is_unwanted[:, None, None], 0, weight)

    # A row with its antennas the other way round is the conjugate transpose.
    swapped = first > second
    mirror = [FRAMES[frame].index(name[::-1]) for name in FRAMES[frame]]
    uvw[swapped] = -uvw[swapped]
    vis[swapped] = vis[swapped][..., mirror].conj()
    weight[swapped] = weight[swapped][..., mirror]
    flags[swapped] = flags[swapped][..., mirror]

    def on_grid(values: np.ndarray) -> np.ndarray:
        """A missing row is all zeros, and so has no weight."""
        grid = np.zeros((len(times), pairs, *values.shape[1:]), values.dtype)
        grid[time, baseline] = values
        return grid

    hardware = [file.site.hardware.get(number, Antenna()) for number in antennas.tolist()]
    meta = file.meta(key) | instrument_meta(hardware, chunk.pointing, chunk.is_drifting)
    intervals = file.intervals(numbers[first_rows])
    return as_ska_class(
        make_visibility(
            time=times_as_read(times, intervals),
            integration_time=intervals,
            frequency=chunk.band.frequency,
            channel_bandwidth=chunk.band.width,
            uvw=on_grid(uvw),
            vis=on_grid(vis),
            weight=on_grid(weight),
            flags=on_grid(flags),
            polarisation_frame=frame,
            phasecentre=coordinates.SkyCoord(*chunk.phase_centre, unit="rad"),
            configuration=_configuration(file.telescope or "", frame, antenna_columns),
            source=opened.selection.fields[key.field].name,
            meta=meta or None,
        )
    )


def _require_memory_for_rows(selection: RowSelection) -> None:
    """Refuse rows that could not fit in memory, before they are read. A window with its own rows is judged alone."""
    all_rows = sum(tally.rows for tally in selection.tallies.values())
    for key, tally in selection.tallies.items():
        rows = tally.rows if selection.file.has_window_per_row else all_rows
        correlations = selection.windows[key.setup][0].band.correlations
        machine.require_memory(
            _BYTES_PER_VALUE * float(rows) * selection.channels(key) * len(correlations),
            f"a Visibility of {rows:,} rows from {selection.file.name}",
            "read a part with channel_range= or time_range=, or let continuum_imaging read the file",
        )


def _joined(chunks: list[Chunk]) -> Chunk:
    names = [name for name, value in vars(chunks[0]).items() if isinstance(value, np.ndarray)]
    arrays = {name: np.concatenate([getattr(chunk, name) for chunk in chunks]) for name in names}
    return replace(chunks[0], **arrays)  # type: ignore[arg-type]


def read_datasets(opened: FileInput, autocorrelations: bool = False) -> list[xr.Dataset]:
    """One for each field and window."""
    selection = opened.selection
    _require_memory_for_rows(selection)
    (whole,) = opened.parts(selection.samples)
    chunks: dict[tuple[Key, int], list[Chunk]] = {}
    numbers: dict[tuple[Key, int], list[np.ndarray]] = {}
    for group in whole.groups():
        chunks.setdefault((group.key, group.window.number), []).append(group.chunk())
        numbers.setdefault((group.key, group.window.number), []).append(group.numbers)
    datasets = []
    for key, window in sorted(chunks):
        chunk = _joined(chunks.pop((key, window)))
        datasets.append(_visibility(opened, key, chunk, np.concatenate(numbers[key, window]), autocorrelations))
    return datasets
