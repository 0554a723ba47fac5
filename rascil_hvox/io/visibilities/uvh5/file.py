"""A UVH5 file as rows."""

import contextlib
import importlib
import math
import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT
from rascil_hvox.datamodels.polarisation import factor_to_mean_hands
from rascil_hvox.datamodels.site import DAY, are_dates, is_on_earth
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.hdf5 import open_hdf5
from rascil_hvox.io.text import text_of
from rascil_hvox.io.visibilities.all_windows import AllWindowsFile, read_once
from rascil_hvox.io.visibilities.data_units import DataUnit, scaled
from rascil_hvox.io.visibilities.row_file import (
    INDEX_ROWS,
    RowIndex,
    RowPage,
    RowReader,
    SpectralWindow,
    Values,
    slices,
)
from rascil_hvox.io.visibilities.time_scales import clock_ahead
from rascil_hvox.messages import warn

from .drift import Drift, ut1_minus_utc
from .header import read_phasings, read_site, read_windows, text
from .slabs import SlabReader, slab_reader

_MJD_ZERO = 2400000.5  # as a Julian date


def is_uvh5(path: PathLike) -> bool:
    """`path` must be that of an HDF5 file."""
    with open_hdf5(path) as file:
        return "Header" in file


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
            self._hands = text(header, "pol_convention", "avg")
            factor_to_mean_hands(self._hands, correlations)  # Refuses one that is not known.
            self._unit = DataUnit.named(text(header, "vis_units"), self.name)
            self._clock_ahead = 0.0
            if self.nrows:
                start = float(self._seconds(header["time_array"][0]))
                self._clock_ahead = clock_ahead(text(header, "timesys"), start, self.name)
            self.site = read_site(header, self.name)
            names = map(text_of, header["antenna_names"])
            self._antenna_names = dict(zip(np.ravel(header["antenna_numbers"]).tolist(), names, strict=True))
            self.telescope = text(header, "telescope_name") or None
            self._phasings = read_phasings(header)
            is_drifting = any(phasing.field.is_drifting for phasing in self._phasings.values())
            self._drift = self._drift_of(header) if is_drifting and self.nrows else None
            self._lacks_nsamples = self._is_without_nsamples(file["Data"])
        if self._lacks_nsamples:
            warn(f"{self.name} has unflagged data and no nsamples above 0, so each is taken for 1: flag what is bad")
        self._fields = {
            number: field._replace(centre=self._drift.centre) if self._drift and field.is_drifting else field
            for number, (field, _) in self._phasings.items()
        }

    @contextlib.contextmanager
    def _open(self) -> Iterator[Any]:
        with contextlib.suppress(ImportError):
            importlib.import_module("hdf5plugin")  # It brings the bitshuffle filter, which some correlators use.
        with open_hdf5(self._absolute) as file:
            try:
                yield file
            except (LookupError, TypeError, ValueError, OSError, RuntimeError) as error:
                hint = ""
                if isinstance(error, OSError):
                    hint = " (if it is compressed with bitshuffle: pip install hdf5plugin)"
                raise ValueError(f"cannot read {self.name} as UVH5: {error}{hint}") from None

    def _seconds(self, julian_dates: np.ndarray) -> np.ndarray:
        return (np.asarray(julian_dates, float) - _MJD_ZERO) * DAY - self._clock_ahead

    def _is_without_nsamples(self, data: Any) -> bool:
        """Some correlators leave them all 0. In any other file one of the first few settles it."""
        nsamples = data["nsamples"]
        if not self.nrows:
            return False
        pieces = nsamples.iter_chunks if nsamples.chunks else partial(self._page_slices, range(self.nrows))
        if any((nsamples[piece] > 0).any() for piece in pieces()):
            return False
        return not all(data["flags"][piece].all() for piece in pieces())

    def _check_shapes(self, file: Any) -> None:
        for name in "visdata", "flags", "nsamples":
            shape = file["Data"][name].shape
            if (shape[0], math.prod(shape[1:-1]), shape[-1]) != (self.nrows, *self._shape):
                raise ValueError(f"its {name} have the shape {shape}, which is not what its header describes")

    def _drift_of(self, header: Any) -> Drift:
        """The phasing of rows that drift. Their centre is the zenith at the median time."""
        stored = header["time_array"]
        parts = [np.unique(stored[rows]) for rows in slices(range(self.nrows), INDEX_ROWS)]
        times = self._seconds(np.unique(np.concatenate(parts)))
        if not (are_dates(times) and is_on_earth(self.site.position)):
            raise ValueError("it is not phased, and its times or its place on the Earth cannot be right")
        clock_error = 0.0
        if "lst_array" in header:
            clock_error = ut1_minus_utc(self.site, float(self._seconds(stored[0])), float(header["lst_array"][0]))
        return Drift.to_zenith(self.site, float(np.median(times)), clock_error)

    def _index(self, header: Any, rows: slice) -> RowIndex:
        time = self._seconds(header["time_array"][rows])
        has_ids = "phase_center_catalog" in header and "phase_center_id_array" in header
        return RowIndex(
            time=time,
            field=header["phase_center_id_array"][rows] if has_ids else np.full(len(time), min(self._phasings)),
            antenna1=header["ant_1_array"][rows].astype(int),
            antenna2=header["ant_2_array"][rows].astype(int),
            exposure=self._exposure(header, rows),
        )

    def _exposure(self, header: Any, rows: slice) -> np.ndarray:
        """Seconds; 0 if it is not stated. Old files have one for all rows."""
        stated = header.get("integration_time", np.zeros(1))
        if stated.size == self.nrows > 1:
            return stated[rows].astype(float)
        return np.full(rows.stop - rows.start, np.ravel(stated)[0], float)

    def _read_index(self, rows: slice) -> RowIndex:
        with self._open() as file:
            return self._index(file["Header"], rows)

    def indexer(self) -> Callable[[slice], RowIndex]:
        return self._read_index

    def _phase(self, uvw: np.ndarray, index: RowIndex) -> np.ndarray:
        """Turn the uvw of drifting rows, in place. Returns the delay, in metres, by which their phases advance."""
        delay = np.zeros(len(uvw))
        for number, phasing in self._phasings.items():
            rows = np.flatnonzero(index.field == number)
            if self._drift and phasing.field.is_drifting and len(rows):
                taken_out = uvw[rows, 2] if phasing.is_projected else 0.0
                uvw[rows] = self._drift.uvw(uvw[rows], index.time[rows])
                delay[rows] = uvw[rows, 2] - taken_out
        return delay

    def _stored(self, reader: SlabReader, rows: slice) -> list[np.ndarray]:
        with reader.lock, self._open() as file:
            arrays = (reader.rows(file["Data"][name], rows) for name in ("visdata", "nsamples", "flags"))
            return [array.reshape(-1, *self._shape) for array in arrays]

    def _values(
        self, stored: Callable[[], list[np.ndarray]], delay: np.ndarray, places: np.ndarray, window: SpectralWindow
    ) -> Values:
        channels = np.flatnonzero(self._window_of_channel == window.number)[window.channels]
        data, weight, flag = (array.take(channels, axis=1) for array in stored())
        if len(places) < len(data):
            data, weight, flag = data[places], weight[places], flag[places]
        data = scaled(_complex(data).conj(), self._unit.janskys(window.band, self._hands))
        if self._lacks_nsamples:
            weight = np.ones(weight.shape, np.float32)
        elif weight.dtype not in (np.float32, np.float64):  # Whole numbers could not be scaled by the exposure.
            weight = weight.astype(float)
        if delay.any():
            data *= np.exp(2j * np.pi * np.outer(delay[places], window.band.frequency / SPEED_OF_LIGHT))[..., None]
        return Values(data, weight, flag.astype(bool))

    def _page(self, header: Any, slabs: SlabReader, rows: slice) -> RowPage:
        index = self._index(header, rows)
        uvw = header["uvw_array"][rows].astype(float)
        delay = self._phase(uvw, index)
        stored = read_once(partial(self._stored, slabs, rows))

        def reader(places: np.ndarray) -> RowReader:
            return RowReader(
                row_index=partial(index.take, places),
                uvw=partial(uvw.take, places, axis=0),
                values=partial(self._values, stored, delay, places),
            )

        return RowPage(range(rows.start, rows.stop), lambda: index, reader, holds_values=True, fetch=stored)

    def pages(self, rows: range) -> Iterator[RowPage]:
        with self._open() as file, slab_reader(self) as slabs:
            for some in self._page_slices(rows):
                yield self._page(file["Header"], slabs, some)

    def intervals(self, numbers: np.ndarray) -> np.ndarray:
        with self._open() as file:
            header = file["Header"]
            return np.concatenate([self._exposure(header, slice(number, number + 1)) for number in numbers.tolist()])
