"""Bins points of the sphere into cells of a lattice on the faces of a cube.

A point's face is the cube's axis that it is nearest to, and its place (a, b) on that face is its gnomonic projection.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..jit import helper, kernel

_INDEX_LIMIT = 1 << 26
# Rows: the a, b and outward axes of each face. The first looks along n, with a and b along l and m.
FACES = np.array([np.roll(np.eye(3), shift, axis=1) * [[sign], [1], [sign]] for shift in (0, 1, 2) for sign in (1, -1)])


def warp(a: np.ndarray) -> np.ndarray:
    """Nearly arctan, so that cells are about equal in angle."""
    return a * (1 - 0.22 * a * a)


_warp = helper(warp)


@helper
def _index(a: float, lattice: np.ndarray, face: int, axis: int) -> int:
    position, count = (_warp(a) - lattice[face, axis, 0]) * lattice[face, axis, 1], lattice[face, axis, 2]
    if -0.5 < position < count + 0.5:  # The lattice was fitted to a few points; others just outside it are no new cell.
        position = min(max(position, 0), count - 0.5)
    return np.int64(min(max(position, -_INDEX_LIMIT), _INDEX_LIMIT - 1) + _INDEX_LIMIT)


@kernel
def _bin(
    offsets: np.ndarray, turn: np.ndarray, lattice: np.ndarray, starts: np.ndarray, cells: np.ndarray, boxes: np.ndarray
) -> int:
    count = 0
    for k in range(len(offsets)):
        l, m, n = offsets[k, 0], offsets[k, 1], offsets[k, 2] + 1
        x = turn[0, 0] * l + turn[0, 1] * m + turn[0, 2] * n
        y = turn[1, 0] * l + turn[1, 1] * m + turn[1, 2] * n
        z = turn[2, 0] * l + turn[2, 1] * m + turn[2, 2] * n
        face = 0
        if abs(z) < max(abs(x), abs(y)):
            face, x, y, z = (2, y, z, x) if abs(x) >= abs(y) else (4, z, x, y)
        face += z < 0
        scale = 1 / z
        a, b = x * scale, y * math.fabs(scale)
        cell = face + 8 * (_index(a, lattice, face, 0) + 2 * _INDEX_LIMIT * _index(b, lattice, face, 1))
        if count == 0 or cell != cells[count - 1]:
            starts[count], cells[count] = k, cell
            boxes[count, 0] = boxes[count, 1] = boxes[count, 2] = boxes[count, 3] = -2
            count += 1
        for side, value in enumerate((-a, -b, a, b)):
            if value > boxes[count - 1, side]:
                boxes[count - 1, side] = value
    return count


@dataclass(frozen=True)
class Cells:
    """The cells that hold points."""

    ids: np.ndarray
    sizes: np.ndarray
    boxes: np.ndarray  # the greatest -a, -b, a and b in each

    @staticmethod
    def merged(ids: np.ndarray, sizes: np.ndarray, boxes: np.ndarray) -> "Cells":
        order = np.argsort(ids)
        first = np.flatnonzero(np.diff(ids[order], prepend=-1))
        return Cells(ids[order[first]], np.add.reduceat(sizes[order], first), np.maximum.reduceat(boxes[order], first))

    def __add__(self, other: "Cells") -> "Cells":
        return Cells.merged(np.r_[self.ids, other.ids], np.r_[self.sizes, other.sizes], np.r_[self.boxes, other.boxes])

    @property
    def faces(self) -> np.ndarray:
        return self.ids % 8


def bin_points(offsets: np.ndarray, turn: np.ndarray, lattice: np.ndarray) -> tuple[Cells, np.ndarray, np.ndarray]:
    """The cells, and the first point and the cell of each run of points that share one.

    offsets: (l, m, n - 1). turn: from there to the cube's axes.
    lattice: (face, axis, 3), the origin, cells per unit and number of cells, in warped coordinates.
    """
    starts, ids, boxes = np.empty(len(offsets), np.int64), np.empty(len(offsets), np.int64), np.empty((len(offsets), 4))
    count = _bin(offsets, turn, lattice, starts, ids, boxes)
    starts, ids = starts[:count].copy(), ids[:count].copy()
    return Cells.merged(ids, np.diff(starts, append=len(offsets)), boxes[:count]), starts, ids
