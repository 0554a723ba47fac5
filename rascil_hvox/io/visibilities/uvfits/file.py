"""A UVFITS file as rows."""

import os
import re

import numpy as np

from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT, rotate
from rascil_hvox.datamodels.polarisation import factor_to_mean_hands
from rascil_hvox.datamodels.provenance import Provenance
from rascil_hvox.datamodels.site import DAY
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.images.fits_common import open_fits
from rascil_hvox.io.visibilities.row_file import Block, Index, Values

from .groups import Groups
from .tables import read_antennas, read_sources, read_windows, warn_of_flag_tables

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


class UvfitsFile:
    def __init__(self, path: PathLike) -> None:
        self.path = os.fspath(path)
        with open_fits(path) as hdus:
            header = hdus[0].header
            try:
                if not header.get("GROUPS"):
                    raise ValueError("it is a FITS file without random groups, so it is an image or FITS-IDI")
                self._groups = groups = Groups(self.path, header, offset=hdus.fileinfo(0)["datLoc"])
                self._uvw_names = _uvw_names(groups)
                if "DATE" not in groups.names or not {"BASELINE", "ANTENNA1"} & set(groups.names):
                    raise ValueError("its groups lack a DATE, or a BASELINE or antennas")
                self.nrows = groups.count
                self._setup = self._setups(groups.read(slice(0, min(self.nrows, 1)))).max(initial=1)
                self.windows = read_windows(hdus, groups, self._setup)
                self._sources = read_sources(hdus, groups)
                self.site, self.antenna_names, self._clock_ahead = read_antennas(hdus, self.path)
                warn_of_flag_tables(hdus, self.path)
                self._factor = factor_to_mean_hands(header.get("POLCONV", "avg"), self.windows[0].correlations)
            except (KeyError, ValueError) as error:
                raise ValueError(f"cannot read {self.path} as UVFITS: {error}") from None
        self.targets = {number: placed.target for number, placed in self._sources.items()}
        is_j2000 = all(placed.turn is None for placed in self._sources.values())
        self.provenance = Provenance(
            telescope=str(header.get("TELESCOP", "")).strip() or None,
            specsys=str(header.get("SPECSYS", "")).strip() or None,
            radesys="FK5" if is_j2000 and str(header.get("RADESYS", "")).strip().upper() != "ICRS" else None,
        )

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

    def _index(self, stored: np.ndarray) -> Index:
        if (self._setups(stored) != self._setup).any():
            raise ValueError(f"{self.path} has several frequency setups (FREQSEL): split it into a file for each")
        first, second = self._antennas(stored)
        return Index(
            time=self._groups.parameter(stored, "DATE") * DAY - self._clock_ahead,
            interval=self._groups.parameter(stored, "INTTIM"),
            field=np.zeros(len(stored), int) if self._sources.keys() == {0} else self._whole(stored, "SOURCE"),
            antenna1=first,
            antenna2=second,
        )

    def index(self, rows: slice) -> Index:
        return self._index(self._groups.read_parameters(rows))

    def read(self, rows: slice) -> Block:
        stored = self._groups.read(rows)
        index = self._index(stored)
        uvw = -SPEED_OF_LIGHT * np.column_stack([self._groups.parameter(stored, name) for name in self._uvw_names])
        for number, placed in self._sources.items():
            if placed.turn is not None:
                uvw[index.field == number] = rotate(uvw[index.field == number], placed.turn)
        values = self._groups.values(stored)
        data = (values[..., 0] + 1j * values[..., 1]) * self._factor
        weight = values[..., 2] if values.shape[-1] == 3 else np.ones(data.shape, values.dtype)
        windows = {k: Values(data[:, k], weight[:, k], flag=weight[:, k] <= 0) for k in self.windows}
        return Block(index, uvw, windows)
