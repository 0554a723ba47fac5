"""A MeasurementSet as a source of chunks."""

from collections.abc import Iterator
from dataclasses import dataclass

from rascil_hvox.datamodels.chunk import Band, Chunk
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.messages import log

from .rows import Columns, FieldChoice, MeasurementSet
from .tables import open_table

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
    def __init__(self, path: PathLike, field: FieldChoice, data_column: str | None, weight_column: str | None) -> None:
        self.ms = MeasurementSet(path, field)
        self._columns = self.ms.choose_columns(data_column, weight_column)
        self.phase_centres = [field.centre for field in self.ms.fields.values()]
        self.bands = list(self.ms.bands.values())
        self.dish_diameter = self.ms.dish_diameter()
        fields = ", ".join(f"{number} ({field.name})" for number, field in self.ms.fields.items())
        log.info(
            "%s: column %s, field %s, %s samples", self.ms.name, self._columns.data, fields, f"{self.ms.samples:,}"
        )

    def parts(self, samples: int) -> list[FilePart]:
        return [FilePart(self.ms, rows, self._columns) for rows in self.ms.ranges(samples)]
