"""Bins points of the sphere into cells of a lattice on the faces of a cube.

A point's face is the cube's axis that it is nearest to, and its place (a, b) on that face is its gnomonic projection.
A flat lattice has one face, on which a point stands at its own first two coordinates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.simd import (
    NATIVE_BYTES,
    Vec,
    floor,
    fma,
    if_less,
    item,
    lanes,
    load_triples,
    store_records,
    zeros,
)

# A cell's number is (row * _INDICES + column) * _FACE_SLOTS + face. Derived: it must be exact in float64.
_INDICES = 1 << 24
_FACE_SLOTS = 8
_FIRST_INDEX = _INDICES // 2  # Of the lattice's first column or row, which leaves room for points on either side.
_WARP = 0.22  # Derived: warp(1) is then nearly arctan(1).
_DOUBLES = np.zeros(1)

# Rows: the a, b and outward axes of each face. The faces look along +z, -z, +x, -x, +y and -y.
FACES = np.array([np.roll(np.eye(3), shift, axis=1) * [[sign], [1], [sign]] for shift in (0, 1, 2) for sign in (1, -1)])
_PLUS_Z, _MINUS_Z, _PLUS_X, _MINUS_X, _PLUS_Y, _MINUS_Y = range(6)
_FACE_COUNT = len(FACES)

# The last axis of `Lattice.axes`, in warped coordinates: where the cells start, cells per unit, and how many there are.
_AXIS_SIZE = 3
_ORIGIN, _DENSITY, _COUNT = range(_AXIS_SIZE)
# A projected point. Its fourth number is padding, since `store_records` takes a power of two.
_POINT_SIZE = 4
_A, _B, _POINT_CELL = range(3)
# A run of consecutive points in one cell. Its last four numbers are a row of `Cells.boxes`.
_RUN_SIZE = 6
_FIRST_POINT, _RUN_CELL, _MINUS_LOW_A, _MINUS_LOW_B, _HIGH_A, _HIGH_B = range(_RUN_SIZE)


class Lattice(NamedTuple):
    rotation: np.ndarray  # from (l, m, n) to the cube's (x, y, z)
    axes: np.ndarray  # (face, a or b, _AXIS_SIZE)
    is_flat: bool

    @staticmethod
    def of(
        rotation: np.ndarray, origins: np.ndarray, pitches: np.ndarray, counts: np.ndarray, is_flat: bool
    ) -> "Lattice":
        """The cells' origins, pitches and counts are each (face, a or b), in warped coordinates."""
        return Lattice(rotation=rotation, axes=np.stack([origins, 1 / pitches, counts], axis=-1), is_flat=is_flat)


def warp(a: np.ndarray) -> np.ndarray:
    """Nearly arctan, so that cells are about equal in angle."""
    return a * (1 - _WARP * a * a)


_warp = helper(warp)


@helper
def _rotated(rotation: np.ndarray, axis: int, l: Vec, m: Vec, n: Vec) -> Vec:
    row = 3 * axis
    return fma(l, item(rotation, row), fma(m, item(rotation, row + 1), n * item(rotation, row + 2)))


@helper
def _by_face(face: Vec, on_z: Vec, on_x: Vec, on_y: Vec) -> Vec:
    """Lane by lane, the value that goes with `face`, which is _PLUS_Z, _PLUS_X or _PLUS_Y."""
    return if_less(face, _MINUS_Z, on_z, if_less(face, _MINUS_X, on_x, on_y))


@helper
def _on_cube(x: Vec, y: Vec, z: Vec) -> tuple[Vec, Vec, Vec]:
    """A point's a, b and face."""
    y_or_z = if_less(z * z, y * y, _PLUS_Y, _PLUS_Z)
    x_or_z = if_less(z * z, x * x, _PLUS_X, _PLUS_Z)
    plus_face = if_less(x * x, y * y, y_or_z, x_or_z)
    a = _by_face(plus_face, x, y, z)
    b = _by_face(plus_face, y, z, x)
    outward = _by_face(plus_face, z, x, y)
    scale = 1 / outward
    # On the opposite face the a and outward axes are reversed, and b is not.
    b_sign = if_less(outward, 0, -1, 1)
    face = plus_face + if_less(outward, 0, 1, 0)
    return a * scale, b * scale * b_sign, face


@helper
def _index(coordinate: Vec, axes: np.ndarray, axis: int, face: Vec) -> Vec:
    """The column or row of a point's cell, from 0 to _INDICES - 1."""
    origin = density = count = coordinate * 0
    for number in range(_FACE_COUNT):  # Each lane keeps the last values that it takes, which are its own face's.
        at = (2 * number + axis) * _AXIS_SIZE
        origin = if_less(face, number, origin, item(axes, at + _ORIGIN))
        density = if_less(face, number, density, item(axes, at + _DENSITY))
        count = if_less(face, number, count, item(axes, at + _COUNT))
    position = (_warp(coordinate) - origin) * density
    # The lattice was fitted to a few points; others within half a cell of it open no new cell.
    if_below = if_less(position, -0.5, position, 0)
    position = if_less(position, 0, if_below, position)
    if_above = if_less(position, count + 0.5, count - 1, position)
    position = if_less(position, count - 0.5, position, if_above)  # Just short of `count`, it could round up.
    capped = if_less(position, _FIRST_INDEX - 1, position + _FIRST_INDEX, _INDICES - 1)
    return floor(if_less(position, -_FIRST_INDEX, 0, capped))


@helper
def _project(l: Vec, m: Vec, n: Vec, lattice: Lattice) -> tuple[Vec, Vec, Vec]:
    """A point's a and b, and the number of its cell."""
    x = _rotated(lattice.rotation, 0, l, m, n)
    y = _rotated(lattice.rotation, 1, l, m, n)
    z = _rotated(lattice.rotation, 2, l, m, n)
    a, b, face = _on_cube(x, y, z)
    if lattice.is_flat:
        a = x
        b = y
        face = x * 0
    column = _index(a, lattice.axes, 0, face)
    row = _index(b, lattice.axes, 1, face)
    return a, b, fma(fma(row, _INDICES, column), _FACE_SLOTS, face)


@helper
def _load_points(offsets: np.ndarray, first: int, buffer: np.ndarray) -> tuple[Vec, Vec, Vec]:
    """(l, m, n - 1) of a vector of points. Beyond the end the last point is repeated, so it starts no new run."""
    like = zeros(_DOUBLES, 1)
    if first + lanes(like) <= len(offsets):
        return load_triples(offsets, 3 * first, like)
    for k in range(3 * lanes(like)):
        point = min(first + k // 3, len(offsets) - 1)
        buffer[k] = item(offsets, 3 * point + k % 3)
    return load_triples(buffer, 0, like)


@helper
def _close_run(runs: np.ndarray, run: int, low_a: float, low_b: float, high_a: float, high_b: float) -> None:
    runs[run, _MINUS_LOW_A] = -low_a
    runs[run, _MINUS_LOW_B] = -low_b
    runs[run, _HIGH_A] = high_a
    runs[run, _HIGH_B] = high_b


@kernel
def _find_runs(offsets: np.ndarray, lattice: Lattice, buffer: np.ndarray, runs: np.ndarray) -> int:
    """Fill `runs` from row 1 on, and return how many there are. Row 0 takes the empty run that the first point ends."""
    padding = zeros(_DOUBLES, 1)
    run = 0
    run_cell = -1.0
    low_a = low_b = high_a = high_b = 0.0
    for first in range(0, len(offsets), lanes(padding)):
        l, m, height = _load_points(offsets, first, buffer)
        all_a, all_b, cells = _project(l, m, height + 1, lattice)
        store_records(buffer, 0, (all_a, all_b, cells, padding))
        for k in range(lanes(padding)):
            a = item(buffer, _POINT_SIZE * k + _A)
            b = item(buffer, _POINT_SIZE * k + _B)
            cell = item(buffer, _POINT_SIZE * k + _POINT_CELL)
            if cell != run_cell:
                _close_run(runs, run, low_a, low_b, high_a, high_b)
                run += 1
                run_cell = cell
                runs[run, _FIRST_POINT] = first + k
                runs[run, _RUN_CELL] = cell
                low_a = high_a = a
                low_b = high_b = b
            low_a = a if a < low_a else low_a
            low_b = b if b < low_b else low_b
            high_a = a if a > high_a else high_a
            high_b = b if b > high_b else high_b
    _close_run(runs, run, low_a, low_b, high_a, high_b)
    return run


@dataclass(frozen=True)
class Cells:
    """The cells that hold points."""

    ids: np.ndarray
    sizes: np.ndarray
    boxes: np.ndarray  # the greatest -a, -b, a and b in each, so that boxes merge by their maximum

    @staticmethod
    def merged(ids: np.ndarray, sizes: np.ndarray, boxes: np.ndarray) -> "Cells":
        """From parts of cells, of which several may have one id."""
        order = np.argsort(ids)
        first = np.flatnonzero(np.diff(ids[order], prepend=-1))
        return Cells(
            ids=ids[order[first]],
            sizes=np.add.reduceat(sizes[order], first),
            boxes=np.maximum.reduceat(boxes[order], first),
        )

    @staticmethod
    def joined(parts: Sequence["Cells"]) -> "Cells":
        return Cells.merged(
            ids=np.concatenate([part.ids for part in parts]),
            sizes=np.concatenate([part.sizes for part in parts]),
            boxes=np.concatenate([part.boxes for part in parts]),
        )

    @property
    def faces(self) -> np.ndarray:
        return self.ids % _FACE_SLOTS

    @property
    def low(self) -> np.ndarray:
        """The least a and b in each."""
        return -self.boxes[:, :2]

    @property
    def high(self) -> np.ndarray:
        return self.boxes[:, 2:]


class BinnedPoints(NamedTuple):
    """Points, as runs of consecutive ones that share a cell."""

    cells: Cells
    starts: np.ndarray  # each run's first point
    ids: np.ndarray  # and its cell


def bin_points(offsets: np.ndarray, lattice: Lattice) -> BinnedPoints:
    """`offsets` is (l, m, n - 1) of each point."""
    table = np.empty((len(offsets) + 1, _RUN_SIZE))
    buffer = np.empty(_POINT_SIZE * NATIVE_BYTES // _DOUBLES.itemsize)
    count = _find_runs(offsets, lattice, buffer, table)
    runs = table[1 : count + 1]
    starts = runs[:, _FIRST_POINT].astype(np.int64)
    ids = runs[:, _RUN_CELL].astype(np.int64)
    cells = Cells.merged(ids=ids, sizes=np.diff(starts, append=len(offsets)), boxes=runs[:, _MINUS_LOW_A:])
    return BinnedPoints(cells=cells, starts=starts, ids=ids)
