"""The time and key of every row of a file, which are read once and kept in little memory.

Rows in order of time make few runs. In other orders each row may be a run, but the steps from run to run repeat, and so
they are kept compressed.
"""

import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rascil_hvox.gridder import Team

from .row_file import INDEX_ROWS, MOST_READERS, Key, RowFile, RowIndex, slices

_MOST_MARKED = 1 << 16  # Antenna numbers below this are found by marking a table. Arbitrary.
TimeLimits = tuple[float, float] | None  # The first and the last time. None takes all, even those that are not finite.


def is_within(time: np.ndarray, limits: TimeLimits) -> np.ndarray:
    if limits is None:
        return np.ones(len(time), bool)
    return (limits[0] <= time) & (time <= limits[1])


class RowRuns(NamedTuple):
    """Each run is some rows that follow each other, and share a time and a key."""

    start: np.ndarray
    length: np.ndarray
    time: np.ndarray
    code: np.ndarray  # of the key
    is_crossed: np.ndarray  # whether any of its rows is not an autocorrelation


def _distinct(numbers: np.ndarray) -> np.ndarray:
    """As `np.unique`, which takes several times as long."""
    if numbers.min() < 0 or numbers.max() >= _MOST_MARKED:
        return np.unique(numbers)
    return np.flatnonzero(np.bincount(numbers))


class _PackedRuns:
    """The runs of some rows, compressed."""

    def __init__(self, index: RowIndex, start: int) -> None:
        time = index.time.astype(float, copy=False)
        is_first = np.r_[True, time[1:] != time[:-1]]
        for column in index.field, np.broadcast_to(index.setup, time.shape):
            is_first[1:] |= column[1:] != column[:-1]
        firsts = np.flatnonzero(is_first)
        is_crossed = np.logical_or.reduceat(index.antenna1 != index.antenna2, firsts)
        # Steps between the times' bits are exact, as those between floats are not.
        columns = np.array([start + firsts, time[firsts].view(np.int64), index.take(firsts).codes()])
        self._steps = zlib.compress(np.diff(columns, prepend=0).tobytes(), level=1)
        self._is_crossed = zlib.compress(is_crossed.tobytes(), level=1)
        self._stop = start + len(time)
        self.earliest = time.min()
        self.latest = time.max()

    def unpack(self) -> RowRuns:
        start, bits, code = np.frombuffer(zlib.decompress(self._steps), np.int64).reshape(3, -1).cumsum(axis=1)
        is_crossed = np.frombuffer(zlib.decompress(self._is_crossed), bool)
        length = np.diff(start, append=self._stop)
        return RowRuns(start=start, length=length, time=bits.view(float), code=code, is_crossed=is_crossed)


class Tally(NamedTuple):
    """Of the rows that share a key."""

    rows: int = 0
    earliest: float = np.inf
    is_crossed: bool = False


class RowSurvey:
    def __init__(self, file: RowFile, threads: int = 1) -> None:
        if not file.nrows:
            raise ValueError(f"{file.name} has no rows")
        read_index = file.indexer()

        def surveyed(rows: slice) -> tuple[_PackedRuns, np.ndarray, float]:
            index = read_index(rows)
            if not (file.has_window_per_row or np.isfinite(index.time).all()):  # A MeasurementSet is imaged even so.
                raise ValueError(f"{file.name} has times that are not finite")
            antennas = np.union1d(_distinct(index.antenna1), _distinct(index.antenna2))
            exposure = np.zeros(0) if index.exposure is None else index.exposure
            return _PackedRuns(index, rows.start), antennas, exposure[exposure > 0].min(initial=np.inf)

        with Team(min(threads, MOST_READERS)) as team:
            pages = team.map(surveyed, list(slices(range(file.nrows), INDEX_ROWS)))
        self._packed, antennas, exposures = zip(*pages, strict=True)
        self.antennas = np.unique(np.concatenate(antennas)).astype(int)  # the numbers of those that have data
        self.shortest_exposure = min(exposures)  # seconds; of the rows whose weights leave it out

    def runs(self, limits: TimeLimits = None, keys: list[Key] | None = None) -> Iterator[RowRuns]:
        """In the file's order, some at a time. By default, those of all times and keys."""
        for packed in self._packed:
            if limits and (packed.latest < limits[0] or packed.earliest > limits[1]):
                continue
            runs = packed.unpack()
            is_wanted = is_within(runs.time, limits)
            if keys is not None:
                is_wanted &= np.isin(runs.code, [key.code for key in keys])
            if is_wanted.any():
                yield RowRuns(*(array[is_wanted] for array in runs))

    def times(self, limits: TimeLimits = None, keys: list[Key] | None = None) -> np.ndarray:
        """The distinct ones, rising."""
        return np.unique(np.concatenate([np.unique(runs.time) for runs in self.runs(limits, keys)]))

    def tallies(self, limits: TimeLimits = None, keys: list[Key] | None = None) -> dict[Key, Tally]:
        """For each key that has rows, in rising order."""
        tallies: dict[Key, Tally] = {}
        for runs in self.runs(limits, keys):
            for key, places in places_of_keys(runs.code):
                before = tallies.get(key, Tally())
                tallies[key] = Tally(
                    rows=before.rows + int(runs.length[places].sum()),
                    earliest=min(before.earliest, runs.time[places].min()),
                    is_crossed=before.is_crossed or bool(runs.is_crossed[places].any()),
                )
        return dict(sorted(tallies.items()))


def places_of_keys(codes: np.ndarray) -> Iterator[tuple[Key, np.ndarray]]:
    """Each key that occurs among some codes, in rising order, and where it does."""
    order = np.argsort(codes, kind="stable")
    for places in np.split(order, 1 + np.flatnonzero(np.diff(codes[order]))):
        field, setup = divmod(int(codes[places[0]]), 1 << 32)
        yield Key(field, setup), places
