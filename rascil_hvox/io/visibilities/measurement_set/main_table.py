"""What a MeasurementSet's main table holds, and which of its rows are chosen."""

import copy
import math
import os
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.datamodels.chunk import Band
from rascil_hvox.datamodels.provenance import Provenance, iso_date, only_one
from rascil_hvox.datamodels.units import conversion
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.visibilities.choice import DataChoice
from rascil_hvox.messages import warn

from .marks import refuse_unfinished
from .opening import open_table
from .quirks import hands_factor, read_site, refuse_shifted_centre, telescope_name, warn_of_beam_offset
from .rows import Columns, Key, Rows, Scales, Setup
from .tables import field_names, read_field, read_window, unit_factor

# These two are arbitrary: they bound the memory.
_SURVEY_ROWS = 1 << 18  # Rows whose scalar columns are read at once.
_FILL_SAMPLES = 1 << 21  # Samples in a set of `same_shaped_rows`.
_UNCHOSEN = -(1 << 62)  # The packed key of a row outside the range of times.


def _unpack(packed: int) -> Key:
    """The reverse of `MeasurementSet._packed_keys`."""
    return Key(field=packed >> 32, description=packed & 0xFFFFFFFF)


def _selections(table: Any, numbers: np.ndarray, step: int) -> Iterator[tuple[Any, np.ndarray]]:
    for at in range(0, len(numbers), max(step, 1)):
        some = numbers[at : at + max(step, 1)]
        with table.selectrows(some) as selection:
            yield selection, some


def same_shaped_rows(table: Any) -> Iterator[np.ndarray]:
    """The numbers of all of a table's rows, in sets whose cells have one shape and fit in memory."""
    for start in range(0, table.nrows(), _SURVEY_ROWS):
        descriptions = table.getcol("DATA_DESC_ID", start, _SURVEY_ROWS)
        for description in np.unique(descriptions):
            numbers = start + np.flatnonzero(descriptions == description)
            step = max(_FILL_SAMPLES // len(table.getcell("FLAG", int(numbers[0]))), 1)
            yield from (numbers[at : at + step] for at in range(0, len(numbers), step))


def janskys_in(table: Any, column: str, name: str) -> float:
    """The Jy in one unit of a column. Uncalibrated data name their unit in many ways, and are taken as they are."""
    keywords = table.getcolkeywords(column)
    units = [*np.ravel(keywords.get("QuantumUnits", [])), *np.ravel(keywords.get("UNIT", "")), ""]
    stated = str(units[0]).strip()
    if stated.split()[:1] == ["K"]:
        warn(f"column {column} of {name} is in {stated}, which is taken for Jy")
    return conversion(stated, "Jy") or 1.0


class _Survey(NamedTuple):
    """Of the rows within the range of times, by their field and data description."""

    counts: Counter[Key]
    starts: dict[Key, float]  # the earliest TIME
    crossed: set[Key]  # those that have more than autocorrelations


class MeasurementSet:
    """What a file holds. It keeps no table open, so it can be sent to another process.

    Unless it `keeps_autocorrelations`, a window that holds nothing else is left out.
    """

    def __init__(self, path: PathLike, choice: DataChoice, keeps_autocorrelations: bool = True) -> None:
        self.name = os.fspath(path)
        self.path = os.path.abspath(path)
        self._choice = choice
        with open_table(path) as table:
            self.columns = table.colnames()
            self.nrows = table.nrows()
            self.require("UVW", "TIME", "FIELD_ID", "DATA_DESC_ID", "ANTENNA1", "ANTENNA2")
            if not self.nrows:
                raise ValueError(f"{self.name} has no rows")
            self._time_limits = self._chosen_times(table)
            survey = self._survey(table)
            metres = unit_factor(table, "UVW", "m")
            self.scales = Scales(metres=metres, seconds=unit_factor(table, "TIME", "s"), hands=hands_factor(path))
        refuse_shifted_centre(path)
        warn_of_beam_offset(path)
        self.site = read_site(path)

        present = sorted({field for field, _ in survey.counts})
        names = dict(enumerate(field_names(path)))
        fields = choice.fields({field: names.get(field, "?") for field in present}, self.name)
        self.has_all_fields = fields == present
        keys = sorted(key for key in survey.counts if key.field in fields)
        if not keeps_autocorrelations:
            keys = [key for key in keys if key in survey.crossed] or keys
        self._setups = self._chosen_setups(sorted({description for _, description in keys}))
        self.counts = {key: survey.counts[key] for key in keys if key.description in self._setups}
        self.crossed = survey.crossed & self.counts.keys()  # the chosen that have more than autocorrelations
        self.fields = {field: read_field(path, field) for field in sorted({field for field, _ in self.counts})}
        self.bands = {description: setup.band for description, setup in self._setups.items()}
        self.provenance = Provenance(
            date_obs=iso_date(min(survey.starts[key] for key in self.counts) * self.scales.seconds),
            telescope=telescope_name(path),
            object=only_one(field.name for field in self.fields.values()),
            specsys=only_one(setup.specsys for setup in self._setups.values()),
            radesys="FK5" if all(field.is_j2000 for field in self.fields.values()) else None,
        )

    def _chosen_times(self, table: Any) -> tuple[float, float] | None:
        if self._choice.time_range is None:
            return None
        times = [np.unique(table.getcol("TIME", start, _SURVEY_ROWS)) for start in range(0, self.nrows, _SURVEY_ROWS)]
        return self._choice.time_limits(np.concatenate(times), self.name)

    def times(self) -> np.ndarray:
        """The distinct times of the chosen rows, in seconds."""
        found = []
        with open_table(self.path) as table:
            for start in range(0, self.nrows, _SURVEY_ROWS):
                keys = self._packed_keys(table, start, _SURVEY_ROWS)
                chosen = [key for key in np.unique(keys).tolist() if _unpack(key) in self.counts]
                found.append(np.unique(table.getcol("TIME", start, _SURVEY_ROWS)[np.isin(keys, chosen)]))
        return np.unique(np.concatenate(found)) * self.scales.seconds

    def between(self, first: float, last: float) -> "MeasurementSet":
        """With only the chosen rows from one of its `times` to another."""
        some = copy.copy(self)
        slack = 1e-5  # Seconds, for the rounding of a change of unit.
        some._time_limits = (first - slack) / self.scales.seconds, (last + slack) / self.scales.seconds
        with open_table(self.path) as table:
            survey = some._survey(table)
        some.counts = {key: survey.counts[key] for key in self.counts if key in survey.counts}
        some.crossed = survey.crossed & some.counts.keys()
        some.fields = {field: self.fields[field] for field, _ in some.counts}
        some.provenance = self.provenance._replace(date_obs=iso_date(first))
        return some

    def _packed_keys(self, table: Any, start: int, count: int) -> np.ndarray:
        """Each row's `Key` as one number, so that NumPy can sort and compare them."""
        field = table.getcol("FIELD_ID", start, count).astype(np.int64)
        description = table.getcol("DATA_DESC_ID", start, count).astype(np.int64)
        keys = (field << 32) + (description & 0xFFFFFFFF)
        if self._time_limits:
            first, last = self._time_limits
            time = table.getcol("TIME", start, count)
            keys[~((first <= time) & (time <= last))] = _UNCHOSEN
        return keys

    def _survey(self, table: Any) -> _Survey:
        survey = _Survey(counts=Counter(), starts={}, crossed=set())
        for start in range(0, self.nrows, _SURVEY_ROWS):
            keys = self._packed_keys(table, start, _SURVEY_ROWS)
            time, first, second = (table.getcol(name, start, _SURVEY_ROWS) for name in ("TIME", "ANTENNA1", "ANTENNA2"))
            for packed in set(np.unique(keys).tolist()) - {_UNCHOSEN}:
                key = _unpack(packed)
                rows = keys == packed
                survey.counts[key] += int(rows.sum())
                survey.starts[key] = min(survey.starts.get(key, math.inf), time[rows].min())
                if (first[rows] != second[rows]).any():
                    survey.crossed.add(key)
        return survey

    def _chosen_setups(self, descriptions: list[int]) -> dict[int, Setup]:
        windows = {description: read_window(self.path, description) for description in descriptions}
        wanted = self._choice.windows({window.number for window in windows.values()}, self.name)
        setups = {}
        for description, (number, band, specsys) in windows.items():
            channels = self._choice.channels(len(band.frequency))
            if number in wanted and channels:
                chosen = band.channels(slice(channels.start, channels.stop))
                setups[description] = Setup(chosen, channels, stored=len(band.frequency), specsys=specsys)
        if not setups:
            most = max(len(window.band.frequency) for window in windows.values() if window.number in wanted)
            raise ValueError(f"channel_range= leaves none of the {most} channels of {self.name}")
        return setups

    def require(self, *columns: str) -> None:
        for column in columns:
            if column not in self.columns:
                data = ", ".join(name for name in self.columns if name.endswith("DATA"))
                raise ValueError(
                    f"{self.name} has no column {column}" + (f"; its data columns are {data}" if data else "")
                )

    def choose_columns(self) -> Columns:
        """The data are by default CORRECTED_DATA if it exists, and otherwise DATA."""
        weight_column = self._choice.weight_column
        column = self._choice.data_column or ("CORRECTED_DATA" if "CORRECTED_DATA" in self.columns else "DATA")
        self.require(column, "FLAG", weight_column or "WEIGHT")
        with open_table(self.path) as table:
            if table.coldatatype(column) not in ("complex", "dcomplex") and column != "FLOAT_DATA":
                raise ValueError(f"column {column} of {self.name} does not hold visibilities")
            refuse_unfinished(table, column, self.name)
            return Columns(data=column, weight=weight_column, janskys=janskys_in(table, column, self.name))

    @property
    def samples(self) -> int:
        return sum(count * self._channels(key) for key, count in self.counts.items())

    def _channels(self, key: Key) -> int:
        """How many are chosen in a row that has this key."""
        return len(self.bands[key.description].frequency) if key in self.counts else 0

    def ranges(self, samples: int) -> list[range]:
        """Ranges that cover all rows, each with at most about this many chosen samples (a row's channel is one)."""
        cuts = [0]
        before = 0  # chosen samples in the rows already seen
        with open_table(self.path) as table:
            for start in range(0, self.nrows, _SURVEY_ROWS):
                keys, inverse = np.unique(self._packed_keys(table, start, _SURVEY_ROWS), return_inverse=True)
                sizes = np.array([self._channels(_unpack(packed)) for packed in keys.tolist()])[inverse]
                total = before + np.cumsum(sizes)
                # A range ends with each row that takes the total past a multiple of `samples`, except the last.
                passed = (total // samples > (total - sizes) // samples) & (total < self.samples)
                cuts += (start + 1 + np.flatnonzero(passed)).tolist()
                before = total[-1]
        return [range(start, stop) for start, stop in zip(cuts, [*cuts[1:], self.nrows], strict=True)]

    def _by_key(self, table: Any, rows: range, samples: int) -> Iterator[tuple[Key, np.ndarray]]:
        """The numbers of the chosen rows, by field and data description."""
        window = max(samples, _SURVEY_ROWS)
        for start in range(rows.start, rows.stop, window):
            keys = self._packed_keys(table, start, min(window, rows.stop - start))
            for packed in np.unique(keys).tolist():
                key = _unpack(packed)
                if key in self.counts:
                    yield key, start + np.flatnonzero(keys == packed)

    def groups(self, table: Any, rows: range, samples: int = 1 << 62) -> Iterator[Rows]:
        """The chosen rows in a range of the open table, by field and band, at most `samples` at a time."""
        for key, numbers in self._by_key(table, rows, samples):
            setup = self._setups[key.description]
            for selection, some in _selections(table, numbers, step=samples // setup.stored):
                yield Rows(
                    table=selection,
                    numbers=some,
                    field=self.fields[key.field],
                    setup=setup,
                    scales=self.scales,
                    site=self.site,
                    key=key,
                )

    def rows_of_bands(self, table: Any, rows: range) -> dict[Band, int]:
        """How many of the chosen rows in a range are in each band."""
        counts: Counter[Band] = Counter()
        for key, numbers in self._by_key(table, rows, _SURVEY_ROWS):
            counts[self.bands[key.description]] += len(numbers)
        return dict(counts)
