"""A MeasurementSet as a source of chunks."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rascil_hvox.datamodels.chunk import Band, Chunk
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.visibilities.choice import DataChoice
from rascil_hvox.messages import log

from .main_table import MeasurementSet
from .opening import open_table
from .quirks import dish_diameter
from .rows import Columns

_READ_SAMPLES = 1 << 17  # Few enough that all correlations of them stay in the processor's cache.


@dataclass(frozen=True, eq=False)
class FilePart:
    ms: MeasurementSet
    rows: range
    columns: Columns

    def rows_of_bands(self) -> dict[Band, int]:
        with open_table(self.ms.path) as table:
            return self.ms.rows_of_bands(table, self.rows)

    def chunks(self) -> Iterator[Chunk]:
        with open_table(self.ms.path) as table:
            for rows in self.ms.groups(table, self.rows, _READ_SAMPLES):
                yield rows.chunk(self.columns)


class MeasurementSetSource:
    def __init__(self, path: PathLike, choice: DataChoice) -> None:
        self._describe(MeasurementSet(path, choice, keeps_autocorrelations=False))
        self._columns = self.ms.choose_columns()
        self.bands = list(self.ms.bands.values())
        self.dish_diameter = dish_diameter(path)
        fields = ", ".join(f"{number} ({field.name})" for number, field in self.ms.fields.items())
        log.info(
            "%s: column %s, field %s, %s samples", self.ms.name, self._columns.data, fields, f"{self.ms.samples:,}"
        )

    def _describe(self, ms: MeasurementSet) -> None:
        self.ms = ms
        self.has_baselines = bool(ms.crossed)
        self.provenance = ms.provenance
        self.phase_centres = [field.centre for field in ms.fields.values()]

    def times(self) -> np.ndarray:
        return self.ms.times()

    def between(self, first: float, last: float) -> "MeasurementSetSource":
        source = copy.copy(self)
        source._describe(self.ms.between(first, last))
        return source

    def parts(self, samples: int) -> list[FilePart]:
        return [FilePart(self.ms, rows, self._columns) for rows in self.ms.ranges(samples)]
