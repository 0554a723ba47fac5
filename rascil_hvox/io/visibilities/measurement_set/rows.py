"""A MeasurementSet's main table, read a range of rows at a time."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.datamodels.chunk import Band, Chunk, Sampling
from rascil_hvox.datamodels.directions import rotate
from rascil_hvox.io.atomic import PathLike

from .tables import Field, field_names, open_table, read_band, read_field

FieldChoice = int | str | Sequence[int | str] | None
_SURVEY_ROWS = 1 << 18


class Columns(NamedTuple):
    """Where the values are read from."""

    data: str
    weight: str | None  # None for WEIGHT_SPECTRUM where it has values, and otherwise WEIGHT


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows that share a field and a band."""

    table: Any
    field: Field
    band: Band
    key: tuple[int, int]  # their ids

    def column(self, name: str) -> np.ndarray:
        return self.table.getcol(name)

    def cube(self, name: str) -> np.ndarray:
        values, shape = self.column(name), (self.table.nrows(), len(self.band.frequency), len(self.band.correlations))
        if values.shape != shape:
            raise ValueError(
                f"column {name} has cells of shape {values.shape[1:]}, but the subtables describe {shape[1:]}"
            )
        return values

    def uvw(self) -> np.ndarray:
        """Metres, with the gridder's sign, which is RASCIL's: minus the UVW column."""
        uvw = -self.column("UVW")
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
        except (RuntimeError, ValueError):
            weights = np.repeat(self.column("WEIGHT")[:, None], len(self.band.frequency), axis=1)
        for row in range(len(weights)):
            if (
                self.table.iscelldefined("WEIGHT_SPECTRUM", row)
                and (cell := self.table.getcell("WEIGHT_SPECTRUM", row)).size
            ):
                weights[row] = cell
        return weights

    def sampling(self) -> Sampling:
        return Sampling(
            uvw=self.uvw(),
            time=self.column("TIME"),
            antenna1=self.column("ANTENNA1"),
            antenna2=self.column("ANTENNA2"),
            band=self.band,
            phase_centre=self.field.centre,
        )

    def chunk(self, columns: Columns) -> Chunk:
        sampling = self.sampling()
        return Chunk(
            **vars(sampling),
            data=self.cube(columns.data),
            weight=np.broadcast_to(self.weights(columns.weight), sampling.shape),
            flag=self.flags(),
        )


def _keys(table: Any, start: int, count: int) -> np.ndarray:
    """Each row's field and band as one number."""
    field, band = (table.getcol(name, start, count).astype(np.int64) for name in ("FIELD_ID", "DATA_DESC_ID"))
    return (field << 32) + (band & 0xFFFFFFFF)


def _split_key(key: int) -> tuple[int, int]:
    return key >> 32, key & 0xFFFFFFFF


def _selections(table: Any, numbers: np.ndarray, step: int) -> Iterator[Any]:
    for at in range(0, len(numbers), max(step, 1)):
        with table.selectrows(numbers[at : at + max(step, 1)]) as selection:
            yield selection


def _choose_fields(path: str, present: list[int], choice: FieldChoice) -> list[int]:
    names = dict(enumerate(field_names(path)))
    listing = ", ".join(f"{k} ({names.get(k, '?')})" for k in present[:12]) + ", ..." * (len(present) > 12)
    if choice is None and len(present) > 1:
        raise ValueError(f"{path} has data for fields {listing}: choose with field= by number, by name, or all")
    chosen: set[int] = set()
    for item in ["all"] if choice is None else [choice] if isinstance(choice, int | str | np.integer) else choice:
        found = [k for k in present if str(item) == str(k)] or [k for k in present if item in (names.get(k), "all")]
        if not found:
            raise ValueError(f"{path} has no data for field {item!r}; the fields with data are {listing}")
        chosen.update(found)
    return sorted(chosen)


class MeasurementSet:
    """What a file holds. It keeps no table open, so it can be sent to another process."""

    def __init__(self, path: PathLike, field: FieldChoice = None) -> None:
        self.name, self.path = os.fspath(path), os.path.abspath(path)
        with open_table(path) as table:
            self.columns, self.nrows = table.colnames(), table.nrows()
            self.require("UVW", "TIME", "FIELD_ID", "DATA_DESC_ID", "ANTENNA1", "ANTENNA2")
            counts: Counter[int] = Counter()
            for start in range(0, self.nrows, _SURVEY_ROWS):
                keys, sizes = np.unique(_keys(table, start, _SURVEY_ROWS), return_counts=True)
                counts.update(dict(zip(keys.tolist(), sizes.tolist(), strict=True)))
        if not counts:
            raise ValueError(f"{self.name} has no rows")
        present = sorted({_split_key(key)[0] for key in counts})
        self.fields = {k: read_field(path, k) for k in _choose_fields(self.name, present, field)}
        self.counts = {
            _split_key(key): count for key, count in sorted(counts.items()) if _split_key(key)[0] in self.fields
        }
        self.bands = {k: read_band(path, k) for k in sorted({band for _, band in self.counts})}

    def require(self, *columns: str) -> None:
        for column in columns:
            if column not in self.columns:
                data = ", ".join(name for name in self.columns if name.endswith("DATA"))
                raise ValueError(
                    f"{self.name} has no column {column}" + (f"; its data columns are {data}" if data else "")
                )

    def choose_columns(self, choice: str | None, weight_column: str | None) -> Columns:
        """The data are by default CORRECTED_DATA if it exists, and otherwise DATA."""
        if weight_column not in (None, "WEIGHT", "WEIGHT_SPECTRUM"):
            raise ValueError(f"the weight column must be WEIGHT or WEIGHT_SPECTRUM, not {weight_column!r}")
        column = choice or ("CORRECTED_DATA" if "CORRECTED_DATA" in self.columns else "DATA")
        self.require(column, "FLAG", weight_column or "WEIGHT")
        with open_table(self.path) as table:
            if table.coldatatype(column) not in ("complex", "dcomplex") and column != "FLOAT_DATA":
                raise ValueError(f"column {column} of {self.name} does not hold visibilities")
        return Columns(data=column, weight=weight_column)

    @property
    def samples(self) -> int:
        return sum(count * len(self.bands[band].frequency) for (_, band), count in self.counts.items())

    def ranges(self, samples: int) -> list[range]:
        """Ranges that cover all rows, each with at most about this many chosen samples (a row's channel is one)."""
        cuts, before = [0], 0
        with open_table(self.path) as table:
            for start in range(0, self.nrows, _SURVEY_ROWS):
                keys, inverse = np.unique(_keys(table, start, _SURVEY_ROWS), return_inverse=True)
                ids = map(_split_key, keys.tolist())
                sizes = np.array(
                    [len(self.bands[band].frequency) if field in self.fields else 0 for field, band in ids]
                )[inverse]
                total = before + np.cumsum(sizes)
                passed = (total // samples > (total - sizes) // samples) & (total < self.samples)
                cuts += (start + 1 + np.flatnonzero(passed)).tolist()
                before = total[-1]
        return [range(start, stop) for start, stop in zip(cuts, [*cuts[1:], self.nrows], strict=True)]

    @staticmethod
    def _by_key(table: Any, rows: range, samples: int) -> Iterator[tuple[int, int, np.ndarray]]:
        window = max(samples, _SURVEY_ROWS)
        for start in range(rows.start, rows.stop, window):
            keys = _keys(table, start, min(window, rows.stop - start))
            for key in np.unique(keys).tolist():
                yield *_split_key(key), start + np.flatnonzero(keys == key)

    def groups(self, table: Any, rows: range, samples: int = 1 << 62) -> Iterator[Rows]:
        """The chosen rows in a range of the open table, by field and band, at most `samples` at a time."""
        for field, band, numbers in self._by_key(table, rows, samples):
            if field in self.fields:
                for selection in _selections(table, numbers, samples // len(self.bands[band].frequency)):
                    yield Rows(selection, self.fields[field], self.bands[band], (field, band))

    def rows_of_bands(self, table: Any, rows: range) -> dict[Band, int]:
        """How many of the chosen rows in a range are in each band."""
        counts: Counter[Band] = Counter()
        for field, band, numbers in self._by_key(table, rows, _SURVEY_ROWS):
            if field in self.fields:
                counts[self.bands[band]] += len(numbers)
        return dict(counts)

    def other_rows(self, table: Any, samples: int) -> Iterator[Any]:
        """The rows of the fields that were not chosen, as tables whose cells have one shape."""
        for field, _, numbers in self._by_key(table, range(self.nrows), samples):
            if field not in self.fields:
                yield from _selections(table, numbers, samples // len(table.getcell("FLAG", int(numbers[0]))))

    def dish_diameter(self) -> float | None:
        """The median, in metres."""
        with open_table(self.path, "ANTENNA") as table:
            diameters = table.getcol("DISH_DIAMETER") if table.nrows() else np.zeros(0)
        return float(np.median(diameters[diameters > 0])) if (diameters > 0).any() else None
