"""A UVH5 file as rows."""

import contextlib
import importlib
import math
import os
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT
from rascil_hvox.datamodels.polarisation import factor_to_mean_hands
from rascil_hvox.datamodels.site import DAY, are_dates, is_on_earth
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.hdf5 import text_of
from rascil_hvox.io.visibilities.all_windows import AllWindowsFile
from rascil_hvox.io.visibilities.row_file import INDEX_ROWS, Field, RowIndex, RowPage, SpectralWindow, Values, slices
from rascil_hvox.messages import warn

from .drift import Drift, ut1_minus_utc
from .header import read_phasings, read_site, read_windows, text

_MJD_ZERO = 2400000.5  # as a Julian date


def is_uvh5(path: PathLike) -> bool:
    """`path` must be that of an HDF5 file."""
    import h5py

    with h5py.File(path, "r") as file:
        return "Header" in file and "uvw_array" in file["Header"]


def _seconds(julian_dates: np.ndarray) -> np.ndarray:
    return (np.asarray(julian_dates, float) - _MJD_ZERO) * DAY


def _complex(stored: np.ndarray) -> np.ndarray:
    """A correlator's integers come as pairs."""
    return stored if stored.dtype.names is None else stored["r"] + 1j * stored["i"]


class Uvh5File(AllWindowsFile):
    """pyuvdata's baselines have our sign, and its visibilities are the conjugates of ours, as of UVFITS's."""

    def __init__(self, path: PathLike) -> None:
        self.name = os.fspath(path)
        self._absolute = os.path.abspath(path)
        with self._open() as file:
            header = file["Header"]
            self.nrows = len(header["time_array"])
            self._windows, self._window_of_channel = read_windows(header)
            correlations = self._windows[0].band.correlations
            self._shape = header["freq_array"].size, len(correlations)
            self._check_shapes(file)
            self._factor = factor_to_mean_hands(text(header, "pol_convention", "avg"), correlations)
            self.site = read_site(header, self.name)
            names = map(text_of, header["antenna_names"])
            self._antenna_names = dict(zip(np.ravel(header["antenna_numbers"]).tolist(), names, strict=True))
            self.telescope = text(header, "telescope_name") or None
            self._phasings = read_phasings(header)
            is_drifting = any(phasing.centre is None for phasing in self._phasings.values())
            self._drift = self._drift_of(header) if is_drifting and self.nrows else None
            if text(header, "vis_units").lower().startswith("k"):
                warn(f"the data of {self.name} are in {text(header, 'vis_units')}, which is taken for Jy")
        zenith = self._drift.centre if self._drift else (0.0, 0.0)
        self._fields = {
            number: Field(each.name, each.centre or zenith, is_drifting=each.centre is None, refusal=each.refusal)
            for number, each in self._phasings.items()
        }

    @contextlib.contextmanager
    def _open(self) -> Iterator[Any]:
        import h5py

        with contextlib.suppress(ImportError):
            importlib.import_module("hdf5plugin")  # It brings the bitshuffle filter, which some correlators use.
        with h5py.File(self._absolute, "r") as file:
            try:
                yield file
            except (KeyError, ValueError, OSError) as error:
                hint = ""
                if isinstance(error, OSError):
                    hint = " (if it is compressed with bitshuffle: pip install hdf5plugin)"
                raise ValueError(f"cannot read {self.name} as UVH5: {error}{hint}") from None

    def _check_shapes(self, file: Any) -> None:
        for name in "visdata", "flags", "nsamples":
            shape = file["Data"][name].shape
            if (shape[0], math.prod(shape[1:-1]), shape[-1]) != (self.nrows, *self._shape):
                raise ValueError(f"its {name} have the shape {shape}, which is not what its header describes")

    def _drift_of(self, header: Any) -> Drift:
        """The phasing of rows that drift. Their centre is the zenith at the median time."""
        stored = header["time_array"]
        parts = [np.unique(stored[rows]) for rows in slices(range(self.nrows), INDEX_ROWS)]
        times = _seconds(np.unique(np.concatenate(parts)))
        if not (are_dates(times) and is_on_earth(self.site.position)):
            raise ValueError("it is not phased, and its times or its place on the Earth cannot be right")
        clock_error = 0.0
        if "lst_array" in header:
            clock_error = ut1_minus_utc(self.site, float(_seconds(stored[0])), float(header["lst_array"][0]))
        return Drift.to_zenith(self.site, float(np.median(times)), clock_error)

    def _index(self, header: Any, rows: slice) -> RowIndex:
        time = _seconds(header["time_array"][rows])
        has_ids = "phase_center_catalog" in header and "phase_center_id_array" in header
        return RowIndex(
            time=time,
            field=header["phase_center_id_array"][rows] if has_ids else np.full(len(time), min(self._phasings)),
            antenna1=header["ant_1_array"][rows].astype(int),
            antenna2=header["ant_2_array"][rows].astype(int),
        )

    def index(self, rows: slice) -> RowIndex:
        with self._open() as file:
            return self._index(file["Header"], rows)

    def _phase(self, uvw: np.ndarray, index: RowIndex) -> np.ndarray:
        """Turn the uvw of drifting rows, in place. Returns the delay, in metres, by which their phases advance."""
        delay = np.zeros(len(uvw))
        for number, phasing in self._phasings.items():
            rows = np.flatnonzero(index.field == number)
            if self._drift and phasing.centre is None and len(rows):
                taken_out = uvw[rows, 2] if phasing.is_projected else 0.0
                uvw[rows] = self._drift.uvw(uvw[rows], index.time[rows])
                delay[rows] = uvw[rows, 2] - taken_out
        return delay

    def _stored(self, rows: slice) -> list[np.ndarray]:
        with self._open() as file:
            return [file["Data"][name][rows].reshape(-1, *self._shape) for name in ("visdata", "nsamples", "flags")]

    def _values(
        self, stored: Callable[[], list[np.ndarray]], delay: np.ndarray, places: np.ndarray, window: SpectralWindow
    ) -> Values:
        channels = np.flatnonzero(self._window_of_channel == window.number)[window.channels]
        data, weight, flag = (array.take(channels, axis=1) for array in stored())
        if len(places) < len(data):
            data, weight, flag = data[places], weight[places], flag[places]
        data = _complex(data).conj() * self._factor
        if delay.any():
            data *= np.exp(2j * np.pi * np.outer(delay[places], window.band.frequency / SPEED_OF_LIGHT))[..., None]
        return Values(data, weight, flag.astype(bool))

    def pages(self, rows: range) -> Iterator[RowPage]:
        with self._open() as file:
            for some in self._page_slices(rows):
                index = self._index(file["Header"], some)
                uvw = file["Header/uvw_array"][some].astype(float)
                delay = self._phase(uvw, index)
                stored = cache(partial(self._stored, some))  # No value is read of a page that has no selected row.
                yield RowPage(some.start, index, uvw, partial(self._values, stored, delay))

    def intervals(self, numbers: np.ndarray) -> np.ndarray:
        with self._open() as file:
            stated = file["Header/integration_time"]
            if stated.size == self.nrows > 1:
                return np.array([stated[number] for number in numbers.tolist()], float)
            return np.full(len(numbers), np.ravel(stated)[0], float)
