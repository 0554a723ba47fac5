"""Some rows of a MeasurementSet's main table, read as a chunk."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.datamodels.chunk import Band, Chunk, Sampling
from rascil_hvox.datamodels.directions import rotate
from rascil_hvox.datamodels.polarisation import STOKES
from rascil_hvox.datamodels.site import Site

from .tables import Field


class Key(NamedTuple):
    """What sorts rows into groups."""

    field: int  # FIELD_ID
    description: int  # DATA_DESC_ID, which gives the spectral window and the correlations


class Columns(NamedTuple):
    """Where the values are read from."""

    data: str
    weight: str | None  # None for WEIGHT_SPECTRUM where it has values, and otherwise WEIGHT
    janskys: float  # Jy in one unit of the data


class Scales(NamedTuple):
    """What brings a file's values to our units and conventions."""

    metres: float  # for UVW
    seconds: float  # for TIME
    hands: float  # for correlations, to I = (XX + YY) / 2


class Setup(NamedTuple):
    """The chosen channels of a data description."""

    band: Band
    channels: range
    stored: int  # how many channels a cell has
    specsys: str | None


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows that share a field and a band."""

    table: Any
    numbers: np.ndarray  # in the main table
    field: Field
    setup: Setup
    scales: Scales
    site: Site
    key: Key

    @property
    def band(self) -> Band:
        return self.setup.band

    @property
    def hands_factor(self) -> float:
        return 1.0 if set(self.band.correlations) <= set(STOKES) else self.scales.hands

    def column(self, name: str) -> np.ndarray:
        return self.table.getcol(name)

    def _chosen_channels(self, name: str) -> np.ndarray:
        channels = self.setup.channels
        try:
            return self.table.getcolslice(name, [channels[0], 0], [channels[-1], len(self.band.correlations) - 1])
        except RuntimeError:  # Not every storage manager can slice.
            return self.column(name)[:, channels.start : channels.stop]

    def cube(self, name: str) -> np.ndarray:
        """The chosen channels of a column, as (row, channel, correlation)."""
        described = self.setup.stored, len(self.band.correlations)
        is_whole = len(self.setup.channels) == self.setup.stored
        values = self.column(name) if is_whole else self.table.getcol(name, 0, 1)  # One row is enough to check.
        if values.shape[1:] != described:
            raise ValueError(
                f"column {name} has cells of shape {values.shape[1:]}, but the subtables describe {described}"
            )
        return values if is_whole else self._chosen_channels(name)

    def uvw(self) -> np.ndarray:
        """Metres, with the gridder's sign, which is RASCIL's: minus the UVW column."""
        uvw = -self.scales.metres * self.column("UVW")
        return uvw if self.field.turn is None else rotate(uvw, self.field.turn)

    def flags(self) -> np.ndarray:
        flags = self.cube("FLAG")
        if "FLAG_ROW" in self.table.colnames():
            flags[self.column("FLAG_ROW")] = True
        return flags

    def weights(self, column: str | None) -> np.ndarray:
        """(row, 1 or channel, correlation). By default WEIGHT_SPECTRUM, and WEIGHT where that is absent or empty."""
        if column == "WEIGHT" or "WEIGHT_SPECTRUM" not in self.table.colnames():
            return self.column("WEIGHT")[:, None]
        try:
            return self.cube("WEIGHT_SPECTRUM")
        except (RuntimeError, ValueError):  # Some of its cells have no value, so it is read row by row.
            weights = np.repeat(self.column("WEIGHT")[:, None], len(self.band.frequency), axis=1)
        for row in range(len(weights)):
            if self.table.iscelldefined("WEIGHT_SPECTRUM", row):
                cell = self.table.getcell("WEIGHT_SPECTRUM", row)
                if cell.size:
                    weights[row] = cell[self.setup.channels.start : self.setup.channels.stop]
        return weights

    def sampling(self) -> Sampling:
        return Sampling(
            uvw=self.uvw(),
            time=self.column("TIME") * self.scales.seconds,
            antenna1=self.column("ANTENNA1"),
            antenna2=self.column("ANTENNA2"),
            band=self.band,
            phase_centre=self.field.centre,
            site=self.site,
            pointing=self.field.pointing,
        )

    def chunk(self, columns: Columns) -> Chunk:
        sampling = self.sampling()
        data = self.cube(columns.data)
        factor = columns.janskys * self.hands_factor
        return Chunk(
            **vars(sampling),
            data=data if factor == 1 else data * factor,
            weight=np.broadcast_to(self.weights(columns.weight), sampling.shape),
            flag=self.flags(),
        )
