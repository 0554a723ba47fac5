"""The time and key of every row of a file, which are read once and kept in little memory.

Rows in order of time make few runs. In other orders each row may be a run, but the steps from run to run repeat, and so
they are kept compressed.
"""

import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .row_file import INDEX_ROWS, Key, RowFile, RowIndex, slices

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

    def row_numbers(self) -> np.ndarray:
        before = np.cumsum(self.length) - self.length
        return np.repeat(self.start - before, self.length) + np.arange(self.length.sum())


class _PackedRuns:
    """The runs of some rows, compressed."""

    def __init__(self, index: RowIndex, start: int) -> None:
        time = index.time.astype(float)
        codes = index.codes()
        firsts = np.flatnonzero(np.r_[True, (time[1:] != time[:-1]) | (codes[1:] != codes[:-1])])
        is_crossed = np.logical_or.reduceat(index.antenna1 != index.antenna2, firsts)
        # Steps between the times' bits are exact, as those between floats are not.
        columns = np.array([start + firsts, time[firsts].view(np.int64), codes[firsts]])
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
    def __init__(self, file: RowFile) -> None:
        if not file.nrows:
            raise ValueError(f"{file.name} has no rows")
        self.antennas = np.zeros(0, int)  # the numbers of those that have data
        self.shortest_exposure = np.inf  # seconds; of the rows whose weights leave it out
        self._packed = []
        for rows in slices(range(file.nrows), INDEX_ROWS):
            index = file.index(rows)
            if not (file.has_window_per_row or np.isfinite(index.time).all()):  # A MeasurementSet is imaged even so.
                raise ValueError(f"{file.name} has times that are not finite")
            self._packed.append(_PackedRuns(index, rows.start))
            self.antennas = np.union1d(self.antennas, np.union1d(index.antenna1, index.antenna2))
            if index.exposure is not None:
                self.shortest_exposure = index.exposure[index.exposure > 0].min(initial=self.shortest_exposure)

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
