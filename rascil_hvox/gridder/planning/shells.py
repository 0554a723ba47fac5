"""Visibility chunks for the tuned path: shells of baseline length, an octave each."""

from dataclasses import dataclass

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.gridder.blocks import Samples

_OCTAVES = 1024
# Columns of a summary. All but the first merge by their maximum.
_COUNT, _LENGTH2, _FLAT2, _U, _V, _W, _MINUS_W_MIN = range(7)


@helper
def _octave(u: float, v: float, w: float) -> int:
    return int(np.float64(u * u + v * v + w * w).view(np.int64) >> 53) & (_OCTAVES - 1)


@kernel
def _summarise(uvw: np.ndarray, table: np.ndarray) -> None:
    for k in range(len(uvw)):
        u, v, w = abs(uvw[k, 0]), abs(uvw[k, 1]), abs(uvw[k, 2])
        row = _octave(u, v, w)
        table[row, _COUNT] += 1
        for column, value in enumerate((u * u + v * v + w * w, u * u + v * v, u, v, w, -w)):
            if value > table[row, column + 1]:
                table[row, column + 1] = value


@kernel
def _positions(uvw: np.ndarray, low: int, high: int, out: np.ndarray) -> None:
    """`out` has one element to spare, which keeps the loop free of branches."""
    count = 0
    for k in range(len(uvw)):
        out[count] = k
        count += low <= _octave(uvw[k, 0], uvw[k, 1], uvw[k, 2]) <= high


@dataclass(frozen=True, eq=False)
class Shell:
    """Bounds on the samples in some consecutive octaves."""

    octaves: np.ndarray  # those that hold samples
    table: np.ndarray  # a row for each

    @staticmethod
    def of(samples: Samples) -> "Shell":
        table = np.full((_OCTAVES, 7), -np.inf)
        table[:, _COUNT] = 0
        _summarise(samples.uvw, table)
        octaves = np.flatnonzero(table[:, _COUNT])
        return Shell(octaves, table[octaves])

    def part(self, start: int, stop: int) -> "Shell":
        return Shell(self.octaves[start:stop], self.table[start:stop])

    def cut(self, share: float) -> int:
        """The first octave from which on there is at most this share of the samples."""
        return int(np.searchsorted(np.cumsum(self.table[:, _COUNT]), (1 - share) * self.size)) + 1

    def pick(self, samples: Samples) -> Samples:
        if self.size == samples.size:
            return samples
        positions = np.empty(self.size + 1, np.int64)
        _positions(samples.uvw, self.octaves[0], self.octaves[-1], positions)
        return samples.select(positions[:-1])

    @property
    def size(self) -> int:
        return int(self.table[:, _COUNT].sum())

    @property
    def w_limits(self) -> tuple[float, float]:
        """The least and greatest |w|."""
        return float(-self.table[:, _MINUS_W_MIN].max()), float(self.table[:, _W].max())

    def reach(self, directions: np.ndarray) -> np.ndarray:
        """A bound on |uvw . direction| for each row: the tightest of a ball, a cylinder and a box."""
        length2, flat2, u, v, w = self.table[:, _LENGTH2:_MINUS_W_MIN].max(axis=0)
        x, y, z = np.abs(directions).T
        flat = x * x + y * y
        return np.minimum(np.sqrt(length2 * (flat + z * z)), np.minimum(np.sqrt(flat2 * flat), x * u + y * v) + z * w)
