"""Which rows belong to one baseline, in order of time. A wrong answer costs speed, and never accuracy."""

from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import kernel
from rascil_hvox.compiled.loops import unsigned
from rascil_hvox.gridder.runs import read_only

FEWEST_TIMES = 8  # That nodes may stand for. Arbitrary.
ROW = np.int32  # Row numbers are kept in this.
_MOST_ANTENNAS = 2048  # Higher numbers are replaced by their ranks, since every pair has a counter. Arbitrary.
_NEAR = 0.02  # Of a baseline's length: how far it moves in five minutes.
_PROBES = 32  # Rows on which a stride is tried. Arbitrary.
_SEEDS = 3  # Probes that propose strides; any one may lie before a gap. Arbitrary.
_MOST_STRIDES = 4096  # That each proposes. Arbitrary.
_AGREEING = 0.6  # The share of the probes that must bear a stride out. Arbitrary.


class BaselineRows(NamedTuple):
    """Baseline b has counts[b] places, `step` apart from firsts[b]. A place is a row, or else indexes `listed`."""

    firsts: np.ndarray
    counts: np.ndarray
    step: int
    listed: np.ndarray  # empty if the places are rows

    def take(self, chosen: slice) -> "BaselineRows":
        return self._replace(firsts=self.firsts[chosen].copy(), counts=self.counts[chosen].copy())

    def rows_at(self, baselines: np.ndarray, times: np.ndarray) -> np.ndarray:
        places = self.firsts[baselines] + self.step * times
        return self.listed[places] if len(self.listed) else places.astype(ROW)


def _strides_from(uvw: np.ndarray, row: int, longest: int) -> np.ndarray:
    """Those that lead from a row to one that is near it."""
    limit = _NEAR * np.linalg.norm(uvw[row])
    later = uvw[row + 2 : row + longest + 1]
    axis = abs(uvw[row]).argmax()
    near = np.flatnonzero(abs(later[:, axis] - uvw[row, axis]) < limit)  # One axis rules out most rows cheaply.
    return 2 + near[np.linalg.norm(later[near] - uvw[row], axis=1) < limit][:_MOST_STRIDES]


def by_stride(uvw: np.ndarray) -> BaselineRows | None:
    """For rows that list the same baselines at one time after another; None if they do not seem to."""
    longest = len(uvw) // FEWEST_TIMES
    if longest < 2 or len(uvw) > np.iinfo(ROW).max:
        return None
    probes = np.random.default_rng(0).integers(0, len(uvw) - longest, _PROBES)
    with np.errstate(all="ignore"):  # A row with no weight may have any uvw.
        lengths = np.linalg.norm(uvw[probes], axis=1)
        is_usable = (lengths > 0) & np.isfinite(lengths)
        probes, lengths = probes[is_usable], lengths[is_usable]
        if not len(probes):
            return None
        seeds = probes[np.argsort(lengths)[-_SEEDS:]]  # Long baselines have few neighbours but their own.
        strides = np.unique(np.concatenate([_strides_from(uvw, row, longest) for row in seeds]))
        steps = np.linalg.norm(uvw[probes + strides[:, None]] - uvw[probes], axis=2)
        borne_out = strides[(steps < _NEAR * lengths).mean(axis=1) >= _AGREEING]
    if not len(borne_out):
        return None
    stride = int(borne_out[0])
    firsts = np.arange(stride)
    return BaselineRows(firsts, counts=(len(uvw) - firsts + stride - 1) // stride, step=stride, listed=np.zeros(0, ROW))


@kernel
def _list_by_pair(antenna1: np.ndarray, antenna2: np.ndarray, antennas: int, ends: np.ndarray, out: np.ndarray) -> None:
    """A counting sort of the rows. `ends` has a zero for each pair, and is left where each pair's rows end."""
    for row in range(len(out)):
        ends[unsigned(antenna1[row] * antennas + antenna2[row])] += 1
    start = 0
    for pair in range(len(ends)):
        count = ends[pair]
        ends[pair] = start
        start += count
    for row in range(len(out)):
        pair = unsigned(antenna1[row] * antennas + antenna2[row])
        out[unsigned(ends[pair])] = row
        ends[pair] += 1


def by_antennas(antenna1: np.ndarray, antenna2: np.ndarray, time: np.ndarray) -> BaselineRows | None:
    """For rows in any order. The antennas are int32, and not negative. None if the baselines have few times."""
    if not FEWEST_TIMES <= len(time) <= np.iinfo(ROW).max or time.min() == time.max():
        return None
    antennas = int(max(antenna1.max(), antenna2.max())) + 1
    if antennas > _MOST_ANTENNAS:
        numbers = np.union1d(antenna1, antenna2)
        antenna1, antenna2 = (np.searchsorted(numbers, each).astype(np.int32) for each in (antenna1, antenna2))
        antennas = len(numbers)
    if antennas > _MOST_ANTENNAS:
        return None
    ends = np.zeros(antennas**2, np.int64)
    listed = np.empty(len(time), ROW)
    _list_by_pair(read_only(antenna1), read_only(antenna2), antennas, ends, listed)
    counts = np.diff(ends, prepend=0)
    firsts = (ends - counts)[counts > 0]
    counts = counts[counts > 0]
    if counts.max() < FEWEST_TIMES:
        return None
    if (time[1:] < time[:-1]).any():
        goes_back = np.diff(time[listed]) < 0
        goes_back[firsts[1:] - 1] = False
        if goes_back.any():
            listed = np.lexsort((time, antenna2, antenna1)).astype(ROW)
    return BaselineRows(firsts, counts, step=1, listed=listed)
