"""Bins points of the sphere into cells of a lattice on the faces of a cube.

A point's face is the cube's axis that it is nearest to, and its place (a, b) on that face is its gnomonic projection.
A flat lattice has one face, on which a point stands at its own first two coordinates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.simd import Vec, floor, fma, if_less, item, lanes, load_triples, store_records, zeros

_INDEX_LIMIT = 1 << 23  # So that a cell's number is exact in float64.
# Rows: the a, b and outward axes of each face. The first looks along n, with a and b along l and m.
FACES = np.array([np.roll(np.eye(3), shift, axis=1) * [[sign], [1], [sign]] for shift in (0, 1, 2) for sign in (1, -1)])


class Lattice(NamedTuple):
    rotation: np.ndarray  # from (l, m, n) to the cube's axes
    axes: np.ndarray  # (face, axis, 3): the origin, cells per unit and number of cells, in warped coordinates
    is_flat: bool


def warp(a: np.ndarray) -> np.ndarray:
    """Nearly arctan, so that cells are about equal in angle."""
    return a * (1 - 0.22 * a * a)


_warp = helper(warp)


@helper
def _index(a: Vec, lattice: np.ndarray, axis: int, face: Vec) -> Vec:
    origin, density, count = a * 0, a * 0, a * 0
    for k in range(6):
        origin = if_less(face, k, origin, item(lattice, 6 * k + 3 * axis))
        density = if_less(face, k, density, item(lattice, 6 * k + 3 * axis + 1))
        count = if_less(face, k, count, item(lattice, 6 * k + 3 * axis + 2))
    position = (_warp(a) - origin) * density
    # The lattice was fitted to a few points; others just outside it open no new cell.
    position = if_less(position, 0, if_less(position, -0.5, position, 0), position)
    position = if_less(position, count, position, if_less(position, count + 0.5, count - 1, position))
    return floor(
        if_less(
            position,
            -_INDEX_LIMIT,
            0,
            if_less(position, _INDEX_LIMIT - 1, position + _INDEX_LIMIT, 2 * _INDEX_LIMIT - 1),
        )
    )


@helper
def _project(l: Vec, m: Vec, n: Vec, lattice: Lattice) -> tuple[Vec, Vec, Vec]:
    """(a, b), and a number for the cell."""
    rotation = lattice.rotation
    x = fma(l, item(rotation, 0), fma(m, item(rotation, 1), n * item(rotation, 2)))
    y = fma(l, item(rotation, 3), fma(m, item(rotation, 4), n * item(rotation, 5)))
    z = fma(l, item(rotation, 6), fma(m, item(rotation, 7), n * item(rotation, 8)))
    face = if_less(x * x, y * y, if_less(z * z, y * y, 4, 0), if_less(z * z, x * x, 2, 0))
    a = if_less(face, 1, x, if_less(face, 3, y, z))
    b = if_less(face, 1, y, if_less(face, 3, z, x))
    out = if_less(face, 1, z, if_less(face, 3, x, y))
    face, scale = face + if_less(out, 0, 1, 0), 1 / out
    a, b = a * scale, b * scale * if_less(out, 0, -1, 1)
    if lattice.is_flat:
        a, b, face = x, y, x * 0
    column = _index(a, lattice.axes, 0, face)
    row = _index(b, lattice.axes, 1, face)
    return a, b, fma(fma(row, 2 * _INDEX_LIMIT, column), 8, face)


@kernel
def _bin(offsets: np.ndarray, lattice: Lattice, tail: np.ndarray, runs: np.ndarray) -> int:
    """Count the runs of points in one cell, and fill `runs` from row 1 on with their first point, cell and box."""
    like, count, cell = zeros(tail, 1), 0, -1.0
    n, low_a, low_b, high_a, high_b = lanes(like), 0.0, 0.0, 0.0, 0.0
    for first in range(0, len(offsets), n):
        if first + n <= len(offsets):
            l, m, height = load_triples(offsets, 3 * first, like)
        else:
            for j in range(3 * n):
                tail[j] = item(offsets, 3 * min(first + j // 3, len(offsets) - 1) + j % 3)
            l, m, height = load_triples(tail, 0, like)
        store_records(tail, 0, _project(l, m, height + 1, lattice) + (like,))  # noqa: RUF005
        for k in range(n):
            a, b = item(tail, 4 * k), item(tail, 4 * k + 1)
            if item(tail, 4 * k + 2) != cell:
                runs[count, 2], runs[count, 3], runs[count, 4], runs[count, 5] = -low_a, -low_b, high_a, high_b
                count, cell, low_a, low_b, high_a, high_b = count + 1, item(tail, 4 * k + 2), a, b, a, b
                runs[count, 0], runs[count, 1] = first + k, cell
            low_a, low_b = a if a < low_a else low_a, b if b < low_b else low_b
            high_a, high_b = a if a > high_a else high_a, b if b > high_b else high_b
    runs[count, 2], runs[count, 3], runs[count, 4], runs[count, 5] = -low_a, -low_b, high_a, high_b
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

    @staticmethod
    def joined(parts: Sequence["Cells"]) -> "Cells":
        return Cells.merged(
            *(np.concatenate(column) for column in zip(*((p.ids, p.sizes, p.boxes) for p in parts), strict=True))
        )

    @property
    def faces(self) -> np.ndarray:
        return self.ids % 8


def bin_points(offsets: np.ndarray, lattice: Lattice) -> tuple[Cells, np.ndarray, np.ndarray]:
    """The cells, and the first point and the cell of each run of points that share one.

    offsets: (l, m, n - 1).
    """
    runs: np.ndarray = np.empty((len(offsets) + 1, 6))
    runs = runs[1 : 1 + _bin(offsets, lattice, np.empty(32), runs)]
    starts, ids = runs[:, 0].astype(np.int64), runs[:, 1].astype(np.int64)
    return Cells.merged(ids, np.diff(starts, append=len(offsets)), runs[:, 2:]), starts, ids
