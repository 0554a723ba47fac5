"""A file that is one table of rows, each with all the windows, as a source of chunks. UVFITS and UVH5 are such."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from rascil_hvox.datamodels.chunk import Band, Chunk
from rascil_hvox.datamodels.directions import Direction
from rascil_hvox.datamodels.provenance import Provenance, iso_date, only_one
from rascil_hvox.datamodels.site import Site
from rascil_hvox.messages import log

from .choice import MOST_LISTED, DataChoice

_INDEX_ROWS = 1 << 18  # Rows whose times and antennas are read at once. Arbitrary: it bounds the memory.
_READ_SAMPLES = 1 << 17  # Samples read at once; the same as for a MeasurementSet.


class Target(NamedTuple):
    """A field, which UVFITS calls a source and UVH5 a phase centre."""

    name: str
    centre: Direction
    is_drifting: bool = False
    refusal: str | None = None  # why it cannot be imaged; the file's other fields still can


class Index(NamedTuple):
    """Each array has an item for each of some rows."""

    time: np.ndarray  # the middle of the integration, MJD in seconds
    interval: np.ndarray  # seconds; 0 if it is not known
    field: np.ndarray
    antenna1: np.ndarray
    antenna2: np.ndarray


class Values(NamedTuple):
    """Of one window, as (row, channel, correlation)."""

    data: np.ndarray
    weight: np.ndarray
    flag: np.ndarray


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows as they were read, with all their windows."""

    index: Index
    uvw: np.ndarray  # as in a chunk
    windows: dict[int, Values]


class RowFile(Protocol):
    """What each such format offers. It holds nothing open, so it can be sent to a worker."""

    path: str
    nrows: int
    windows: dict[int, Band]  # by their numbers
    targets: dict[int, Target]  # likewise
    site: Site
    antenna_names: dict[int, str]
    provenance: Provenance  # but for the date and the object

    def index(self, rows: slice) -> Index: ...
    def read(self, rows: slice) -> Block: ...


def _slices(rows: range, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, rows.stop)) for start in range(rows.start, rows.stop, step))


@dataclass(frozen=True, eq=False)
class Chosen:
    """Some of a file's rows and channels."""

    file: RowFile
    fields: list[int]
    times: tuple[float, float]  # the first and the last
    bands: dict[int, Band]  # by window, with the chosen channels
    channels: slice

    def is_wanted(self, index: Index) -> np.ndarray:
        first, last = self.times
        return np.isin(index.field, self.fields) & (first <= index.time) & (index.time <= last)

    def chunks_of(self, block: Block) -> Iterator[tuple[int, Chunk]]:
        """A chunk for each chosen field and window in a block, after the number of its field."""
        index = block.index
        is_wanted = self.is_wanted(index)
        for field in np.unique(index.field[is_wanted]).tolist():
            is_in_field = is_wanted & (index.field == field)
            for window, band in self.bands.items():
                data, weight, flag = (array[:, self.channels] for array in block.windows[window])
                chunk = Chunk(
                    uvw=block.uvw,
                    time=index.time,
                    antenna1=index.antenna1,
                    antenna2=index.antenna2,
                    band=band,
                    phase_centre=self.file.targets[field].centre,
                    site=self.file.site,
                    is_drifting=self.file.targets[field].is_drifting,
                    data=data,
                    weight=weight,
                    flag=flag,
                )
                yield field, chunk if is_in_field.all() else chunk.rows(is_in_field)


@dataclass(frozen=True, eq=False)
class RowPart:
    chosen: Chosen
    rows: range
    wanted: int  # how many of them are chosen

    def rows_of_bands(self) -> dict[Band, int]:
        return dict.fromkeys(self.chosen.bands.values(), self.wanted)

    def chunks(self) -> Iterator[Chunk]:
        file = self.chosen.file
        stored = sum(len(band.frequency) for band in file.windows.values())
        for rows in _slices(self.rows, max(_READ_SAMPLES // stored, 1)):
            yield from (chunk for _, chunk in self.chosen.chunks_of(file.read(rows)))


class _Runs(NamedTuple):
    """Sets of rows that follow each other, and share a time and a field. With them the rows are surveyed only once."""

    start: np.ndarray
    stop: np.ndarray
    time: np.ndarray
    field: np.ndarray
    is_crossed: np.ndarray  # whether any of its rows is not an autocorrelation

    @staticmethod
    def of(file: RowFile) -> "_Runs":
        parts = []
        for rows in _slices(range(file.nrows), _INDEX_ROWS):
            index = file.index(rows)
            firsts = np.flatnonzero(np.r_[True, (np.diff(index.time) != 0) | (np.diff(index.field) != 0)])
            runs = _Runs(
                start=rows.start + firsts,
                stop=np.r_[rows.start + firsts[1:], rows.stop],
                time=index.time[firsts],
                field=index.field[firsts],
                is_crossed=np.logical_or.reduceat(index.antenna1 != index.antenna2, firsts),
            )
            parts.append(runs)
        return _Runs(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, chosen: np.ndarray) -> "_Runs":
        return _Runs(*(array[chosen] for array in self))

    def between(self, first: float, last: float) -> "_Runs":
        return self.take((first <= self.time) & (self.time <= last))


def _chosen_bands(file: RowFile, choice: DataChoice, channels: slice) -> dict[int, Band]:
    bands = {number: file.windows[number].channels(channels) for number in choice.windows(file.windows, file.path)}
    bands = {number: band for number, band in bands.items() if len(band.frequency)}
    if not bands:
        most = max(len(band.frequency) for band in file.windows.values())
        raise ValueError(f"channel_range= leaves none of the {most} channels of {file.path}")
    if not all((np.isfinite(band.frequency) & (band.frequency > 0)).all() for band in bands.values()):
        raise ValueError(f"{file.path} has frequencies that are not positive and finite")
    return bands


class RowSource:
    def __init__(self, file: RowFile, choice: DataChoice) -> None:
        if choice.data_column not in (None, "DATA") or choice.weight_column is not None:
            raise ValueError(f"data_column= and weight_column= are for MeasurementSets, and {file.path} is not one")
        if not file.nrows:
            raise ValueError(f"{file.path} has no rows")
        runs = _Runs.of(file)
        if not np.isfinite(runs.time).all():
            raise ValueError(f"{file.path} has times that are not finite")
        first, last = choice.time_limits(runs.time, file.path)
        runs = runs.between(first, last)
        present = set(np.unique(runs.field).tolist())
        if present - file.targets.keys():
            raise ValueError(
                f"{file.path} has rows of source {min(present - file.targets.keys())}, and does not list it"
            )
        fields = choice.fields({number: file.targets[number].name for number in sorted(present)}, file.path)
        for number in fields:
            if file.targets[number].refusal:
                raise ValueError(f"cannot read {file.path}: {file.targets[number].refusal}")
        channels = slice(None) if choice.channel_range is None else slice(*choice.channel_range)
        bands = _chosen_bands(file, choice, channels)
        self.chosen = Chosen(file, fields=fields, times=(first, last), bands=bands, channels=channels)
        self.bands = list(self.chosen.bands.values())
        self.dish_diameter = file.site.dish_diameter
        self._describe(runs.take(np.isin(runs.field, fields)))
        listed = ", ".join(f"{number} ({file.targets[number].name})" for number in fields[:MOST_LISTED])
        samples = self._channels * int((self._runs.stop - self._runs.start).sum())
        log.info("%s: field %s, %s samples", file.path, listed, f"{samples:,}")

    def _describe(self, runs: _Runs) -> None:
        file = self.chosen.file
        targets = [file.targets[number] for number in np.unique(runs.field).tolist()]
        self._runs = runs
        self._channels = sum(len(band.frequency) for band in self.bands)
        self.has_baselines = bool(runs.is_crossed.any())
        self.phase_centres = [target.centre for target in targets]
        self.provenance = file.provenance._replace(
            date_obs=iso_date(runs.time.min()), object=only_one(target.name or None for target in targets)
        )

    def times(self) -> np.ndarray:
        return np.unique(self._runs.time)

    def between(self, first: float, last: float) -> "RowSource":
        source = copy.copy(self)
        source._describe(self._runs.between(first, last))
        source.chosen = replace(self.chosen, times=(source._runs.time.min(), source._runs.time.max()))
        return source

    def parts(self, samples: int) -> list[RowPart]:
        starts = self._runs.start
        ends = np.cumsum(self._runs.stop - starts)  # among the chosen rows

        def row_of(chosen: int) -> int:
            """The file's number for a row that is counted among the chosen ones."""
            run = np.searchsorted(ends, chosen, side="right")
            return int(self._runs.stop[run] - (ends[run] - chosen))

        return [
            RowPart(self.chosen, range(row_of(some.start), row_of(some.stop - 1) + 1), wanted=some.stop - some.start)
            for some in _slices(range(int(ends[-1])), max(samples // self._channels, 1))
        ]
