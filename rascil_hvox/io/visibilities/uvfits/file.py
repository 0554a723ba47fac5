"""A UVFITS file as rows."""

import os
import re
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from astropy.io import fits

from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT
from rascil_hvox.datamodels.polarisation import factor_to_mean_hands
from rascil_hvox.datamodels.site import DAY
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.images.fits_common import open_fits
from rascil_hvox.io.visibilities.all_windows import AllWindowsFile, read_once
from rascil_hvox.io.visibilities.data_units import DataUnit, scaled
from rascil_hvox.io.visibilities.row_file import RowIndex, RowPage, RowReader, SpectralWindow, Values

from .groups import Groups
from .tables import header_text, is_by_pyuvdata, read_antennas, read_clock, read_fields, read_windows, warn_of_tables

_SIGNATURE = b"SIMPLE  ="
_WIDE_BASELINES = 1 << 16  # A BASELINE above this is 2048 first + second + this; otherwise it is 256 first + second.


def is_fits(path: PathLike) -> bool:
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(len(_SIGNATURE)) == _SIGNATURE


def _uvw_names(groups: Groups) -> list[str]:
    names = [next((name for name in groups.names if name.startswith(axis)), "") for axis in ("UU", "VV", "WW")]
    if not all(names):
        raise ValueError("its groups lack one of the parameters UU, VV and WW")
    if not all(re.fullmatch(r"..-*(SIN|L|L-SIN)?", name) for name in names):
        raise ValueError(f"its baselines are in a projection other than SIN ({names[0]})")
    return names


class UvfitsFile(AllWindowsFile):
    def __init__(self, path: PathLike) -> None:
        self.name = os.fspath(path)
        try:
            with open_fits(path) as hdus:
                header = hdus[0].header
                if not header.get("GROUPS"):
                    raise ValueError("it is a FITS file without random groups, so it is an image or FITS-IDI")
                self._groups = groups = Groups(self.name, header, offset=hdus.fileinfo(0)["datLoc"])
                self._uvw_names = _uvw_names(groups)
                if "DATE" not in groups.names or not {"BASELINE", "ANTENNA1"} & set(groups.names):
                    raise ValueError("its groups lack a DATE, or a BASELINE or antennas")
                self.nrows = groups.count
                first = groups.read(slice(0, min(self.nrows, 1)))
                self._setup = self._setups(first).max(initial=1)
                self._windows = read_windows(hdus, groups, self._setup)
                self._fields = read_fields(hdus, groups, self.name)
                self._first_source = self._whole(first, "SOURCE").sum()
                self.telescope = header_text(hdus, "TELESCOP", self.name) or None
                self.site, self._antenna_names = read_antennas(hdus, self.name, self.telescope or "")
                self._clock_ahead = read_clock(hdus, groups.parameter(first, "DATE").sum() * DAY, self.name)
                self._lacks_exposure = is_by_pyuvdata(hdus)
                self._unit = DataUnit.named(str(header.get("BUNIT", "")), self.name)
                self._hands = header.get("POLCONV", "avg")
                factor_to_mean_hands(self._hands, self._windows[0].band.correlations)  # Refuses one that is not known.
                warn_of_tables(hdus, self.name)
        except (LookupError, TypeError, ValueError, fits.VerifyError) as error:
            raise ValueError(f"cannot read {self.name} as UVFITS: {error}") from None

    def _whole(self, stored: np.ndarray, name: str) -> np.ndarray:
        """A parameter that is a whole number, though it may be stored as a float."""
        return np.rint(self._groups.parameter(stored, name)).astype(int)

    def _setups(self, stored: np.ndarray) -> np.ndarray:
        return np.maximum(self._whole(stored, "FREQSEL"), 1)

    def _antennas(self, stored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if {"ANTENNA1", "ANTENNA2"} <= set(self._groups.names):
            return self._whole(stored, "ANTENNA1"), self._whole(stored, "ANTENNA2")
        # Its hundredths count the subarray. Half of one is added, against rounding.
        baseline = np.floor(self._groups.parameter(stored, "BASELINE") + 0.005).astype(int)
        is_wide = baseline > _WIDE_BASELINES
        baseline[is_wide] -= _WIDE_BASELINES
        return np.divmod(baseline, np.where(is_wide, 2048, 256))

    def _sources(self, stored: np.ndarray) -> np.ndarray:
        numbers = self._whole(stored, "SOURCE")
        if self._fields.keys() != {0}:
            return numbers
        if (numbers != self._first_source).any():
            raise ValueError(
                f"{self.name} has rows of several sources, and no table AIPS SU to place them: it may be cut short"
            )
        return np.zeros_like(numbers)

    def _index(self, stored: np.ndarray) -> RowIndex:
        if (self._setups(stored) != self._setup).any():
            raise ValueError(f"{self.name} has several frequency setups (FREQSEL): split it into a file for each")
        first, second = self._antennas(stored)
        return RowIndex(
            time=self._groups.parameter(stored, "DATE") * DAY - self._clock_ahead,
            field=self._sources(stored),
            antenna1=first,
            antenna2=second,
            exposure=self._groups.parameter(stored, "INTTIM") if self._lacks_exposure else None,
        )

    def _read_index(self, rows: slice) -> RowIndex:
        return self._index(self._groups.read_parameters(rows))

    def indexer(self) -> Callable[[slice], RowIndex]:
        return self._read_index

    def _uvw(self, stored: np.ndarray) -> np.ndarray:
        return -SPEED_OF_LIGHT * np.column_stack([self._groups.parameter(stored, name) for name in self._uvw_names])

    def _values(self, stored: np.ndarray, places: slice | np.ndarray, window: SpectralWindow) -> Values:
        values = self._groups.values(stored, places, window.number, window.channels)
        pairs = values[..., :2].view(np.result_type(values.dtype, np.complex64))[..., 0]
        data = scaled(pairs.copy(), self._unit.janskys(window.band, self._hands))
        weight = values[..., 2].copy() if values.shape[-1] == 3 else np.ones(data.shape, values.dtype)
        return Values(data, weight, flag=weight <= 0)

    def _reader(self, page: Callable[[], np.ndarray], places: np.ndarray) -> RowReader:
        stored = page()
        rows = slice(None) if len(places) == len(stored) else places
        parameters = stored[rows, : len(self._groups.names)]
        return RowReader(
            row_index=partial(self._index, parameters),
            uvw=partial(self._uvw, parameters),
            values=partial(self._values, stored, rows),
        )

    def _page(self, rows: slice) -> RowPage:
        stored = read_once(partial(self._groups.read, rows))
        return RowPage(
            rows=range(rows.start, rows.stop),
            row_index=lambda: self._index(stored()),
            reader=partial(self._reader, stored),
            holds_values=True,
        )

    def pages(self, rows: range) -> Iterator[RowPage]:
        return map(self._page, self._page_slices(rows))

    def intervals(self, numbers: np.ndarray) -> np.ndarray:
        stored = [self._groups.read_parameters(slice(number, number + 1)) for number in numbers.tolist()]
        return self._groups.parameter(np.concatenate(stored), "INTTIM")
