"""The skies that the gridder serves: a regular grid, or any points of the sphere."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Any, NamedTuple, Protocol
from weakref import WeakKeyDictionary

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.loops import integer, unsigned
from rascil_hvox.compiled.simd import item

from .options import Resources
from .runs import Runs, read_only
from .team import Team, even_ranges

UNIT_TOLERANCE = 1e-6  # Admits vectors that were rounded to float32.
MOST_HELD_POINTS = 1 << 22  # Pixels, whose vectors take 100 MB. Arbitrary.
_CHECKED_AT_ONCE = 1 << 18  # Unit vectors, by one thread. Arbitrary.
_BATCH = 1 << 16  # Pixels whose vectors are made at once. Arbitrary.
_BATCH_BYTES = 256 * _BATCH  # For the temporaries of making them, generously.


class Mesh(Protocol):
    @property
    def shape(self) -> tuple[int, ...]:
        """The trailing axes of an image."""

    @property
    def visible(self) -> Runs:
        """The flat indices of the pixels that are on the sky."""

    def offsets(self, pixels: Runs) -> np.ndarray:
        """(l, m, n - 1) of visible pixels, shape (pixels.size, 3)."""


def height(r2: Any) -> Any:
    """n - 1 from l^2 + m^2 <= 1, without cancellation."""
    return -r2 / (1 + np.sqrt(1 - r2))


scalar_height = helper(height)


@dataclass(frozen=True)
class SinGrid:
    """A regular grid in direction cosines: l = -(i - nx//2) cell and m = (j - ny//2) cell at row j, column i.

    Pixels with l^2 + m^2 >= 1 invert to 0 and predict nothing.

    Parameters
    ----------
    shape : (int, int)
        Rows and columns, (ny, nx).
    cell : float
        The side of a pixel, in radians.
    """

    shape: tuple[int, int]
    cell: float

    def __post_init__(self) -> None:
        shape = tuple(self.shape) if np.iterable(self.shape) else ()
        if len(shape) != 2 or not all(isinstance(n, numbers.Integral) and n > 0 for n in shape):
            raise ValueError(f"shape must be two positive integers (ny, nx), not {self.shape!r}")
        if not isinstance(self.cell, numbers.Real) or not 0 < self.cell < math.inf:
            raise ValueError(f"cell must be a positive, finite number of radians, not {self.cell!r}")
        object.__setattr__(self, "shape", (int(shape[0]), int(shape[1])))
        object.__setattr__(self, "cell", float(self.cell))

    @cached_property
    def l(self) -> np.ndarray:
        """l of each column."""
        return -(np.arange(self.shape[1]) - self.shape[1] // 2) * self.cell

    @cached_property
    def m(self) -> np.ndarray:
        """m of each row."""
        return (np.arange(self.shape[0]) - self.shape[0] // 2) * self.cell

    @cached_property
    def spans(self) -> np.ndarray:
        """Each row's first column above the horizon, and the column after its last; shape (ny, 2)."""
        nx = self.shape[1]
        m2 = self.m**2
        reach = np.minimum(np.sqrt(np.maximum(1 - m2, 0)) / self.cell, nx).astype(np.int64) + 1
        for _ in range(3):  # The estimate can be off by rounding; the definition decides.
            reach -= (reach >= 0) & ((reach * self.cell) ** 2 + m2 >= 1)
        first = np.maximum(nx // 2 - reach, 0)
        return np.stack([first, np.maximum(np.minimum(nx // 2 + reach + 1, nx), first)], axis=1)

    @cached_property
    def visible(self) -> Runs:
        rows = np.flatnonzero(self.spans[:, 1] > self.spans[:, 0])
        return Runs.of(rows * self.shape[1] + self.spans[rows, 0], self.spans[rows, 1] - self.spans[rows, 0])

    def offsets(self, pixels: Runs) -> np.ndarray:
        out = np.empty((pixels.size, 3))
        _grid_offsets(self.l, self.m, pixels.starts, pixels.offsets, out)
        return out


@kernel
def _grid_offsets(l: np.ndarray, m: np.ndarray, starts: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    for run in range(len(starts)):
        row, column = divmod(starts[run], len(l))
        for k in range(offsets[run], offsets[run + 1]):
            if column == len(l):
                row = row + 1
                column = 0
            r2 = l[column] ** 2 + m[row] ** 2
            out[k, 0] = l[column]
            out[k, 1] = m[row]
            out[k, 2] = scalar_height(r2)
            column += 1


class Points:
    """Unit vectors (l, m, n) held in an array of shape (npix, 3)."""

    def __init__(self, vectors: np.ndarray, threads: int = 1) -> None:
        self.vectors = read_only(vectors)
        self.shape = (len(vectors),)
        self.visible = Runs.whole(len(vectors))
        parts = even_ranges(len(vectors), len(vectors) // _CHECKED_AT_ONCE)
        with Team(threads) as team:
            found = team.map(lambda rows: _least_unit(self.vectors, rows.start, rows.stop), parts)
        row, error = max(found, key=itemgetter(1), default=(0, 0.0))
        if not np.isfinite(vectors[row : row + 1]).all():
            raise ValueError(f"sky must be finite, but row {row} is {vectors[row]}")
        if not error <= 2 * UNIT_TOLERANCE:
            raise ValueError(
                f"sky must hold unit vectors (l, m, n), but row {row} has length {np.hypot.reduce(vectors[row]):.9g}"
            )
        self._normalise = error > 1e-15

    def offsets(self, pixels: Runs) -> np.ndarray:
        out = np.empty((pixels.size, 3))
        _point_offsets(self.vectors, pixels.starts, pixels.offsets, self._normalise, out)
        return out


@kernel
def _least_unit(vectors: np.ndarray, first: int, stop: int) -> tuple[int, float]:
    """Among some rows, the one whose squared length is furthest from 1, and how far. NaN is infinitely far."""
    row = first
    worst = 0.0
    for k in range(first, stop):
        error = abs(vectors[k, 0] ** 2 + vectors[k, 1] ** 2 + vectors[k, 2] ** 2 - 1)
        if not error <= worst:
            if not math.isfinite(error):
                return k, math.inf
            row = k
            worst = error
    return row, worst


@kernel
def _point_offsets(
    vectors: np.ndarray, starts: np.ndarray, offsets: np.ndarray, normalise: bool, out: np.ndarray
) -> None:
    for run in range(len(starts)):
        shift = starts[run] - offsets[run]
        for k in range(offsets[run], offsets[run + 1]):
            l = vectors[shift + k, 0]
            m = vectors[shift + k, 1]
            n = vectors[shift + k, 2]
            scale = 1 / math.sqrt(l * l + m * m + n * n) if normalise else 1.0
            out[k, 0] = l * scale
            out[k, 1] = m * scale
            out[k, 2] = n * scale - 1


class TurnedPoints:
    """Some `places` of an array of unit vectors, on the rows of `axes`. Many meshes can share the vectors."""

    def __init__(self, vectors: np.ndarray, places: np.ndarray, axes: np.ndarray) -> None:
        self.shape = (len(places),)
        self.visible = Runs.whole(len(places))
        self._vectors = read_only(vectors)
        self._places = read_only(places)
        self._axes = axes

    def offsets(self, pixels: Runs) -> np.ndarray:
        out = np.empty((pixels.size, 3))
        _turned_offsets(self._vectors, self._places, self._axes, pixels.starts, pixels.offsets, out)
        return out


@kernel
def _turned_offsets(
    vectors: np.ndarray, places: np.ndarray, axes: np.ndarray, starts: np.ndarray, offsets: np.ndarray, out: np.ndarray
) -> None:
    l = axes[0, 0], axes[0, 1], axes[0, 2]
    m = axes[1, 0], axes[1, 1], axes[1, 2]
    n = axes[2, 0], axes[2, 1], axes[2, 2]
    for run in range(len(starts)):
        shift = starts[run] - offsets[run]
        for k in range(unsigned(offsets[run]), unsigned(offsets[run + 1])):
            at = 3 * item(places, shift + integer(k))
            x, y, z = item(vectors, at), item(vectors, at + 1), item(vectors, at + 2)
            out[k, 0] = x * l[0] + y * l[1] + z * l[2]
            out[k, 1] = x * m[0] + y * m[1] + z * m[2]
            out[k, 2] = x * n[0] + y * n[1] + z * n[2] - 1


class LazyPoints:
    """Unit vectors made on demand, a batch at a time: `vectors(indices)` returns a new (len(indices), 3) array."""

    def __init__(self, size: int, vectors: Callable[[np.ndarray], np.ndarray]) -> None:
        self.shape = (size,)
        self.visible = Runs.whole(size)
        self._vectors = vectors
        self._held: Points | None = None

    def offsets(self, pixels: Runs) -> np.ndarray:
        out = np.ascontiguousarray(self._vectors(pixels.indices()))
        out[:, 2] -= 1
        return out

    def for_every_pixel(self, resources: Resources) -> Mesh:
        """The mesh for a transform that visits all the pixels, several times over: few enough are made just once."""
        (size,) = self.shape
        if size > MOST_HELD_POINTS:
            return self
        if self._held is None:
            threads = min(max(resources.nbytes // _BATCH_BYTES, 1), resources.threads)
            vectors = np.empty((size, 3))

            def make(start: int) -> None:
                stop = min(start + _BATCH, size)
                vectors[start:stop] = self._vectors(np.arange(start, stop))

            with Team(threads) as team:
                team.map(make, range(0, size, _BATCH))
            self._held = Points(vectors, threads)
        return self._held


class Bounds(NamedTuple):
    """The greatest values at any visible pixel."""

    l: float  # |l|
    m: float  # |m|
    radius: float  # of (l, m)
    depth: float  # 1 - n


@helper
def greatest_delay(u: float, v: float, w: float, bounds: Bounds) -> float:
    """A bound on |u l + v m + w (n - 1)| over the pixels."""
    in_box = abs(u) * bounds.l + abs(v) * bounds.m
    in_disc = np.sqrt(u * u + v * v) * bounds.radius
    return min(in_box, in_disc) + abs(w) * bounds.depth


_known_bounds: WeakKeyDictionary[Mesh, Bounds] = WeakKeyDictionary()


@kernel
def _bounds(offsets: np.ndarray) -> Bounds:
    l = m = radius2 = depth = 0.0
    for k in range(len(offsets)):
        l = max(l, abs(offsets[k, 0]))
        m = max(m, abs(offsets[k, 1]))
        radius2 = max(radius2, offsets[k, 0] ** 2 + offsets[k, 1] ** 2)
        depth = max(depth, -offsets[k, 2])
    return Bounds(l, m, math.sqrt(radius2), depth)


def bounds_of(mesh: Mesh, batch: int, team: Team) -> Bounds:
    """Points are visited `batch` at a time, and only once for each mesh."""
    if isinstance(mesh, SinGrid):
        l = min(float(abs(mesh.l[0])), 1.0)
        m = min(float(abs(mesh.m[0])), 1.0)
        radius = min(math.hypot(l, m), 1.0)
        return Bounds(l=l, m=m, radius=radius, depth=-float(height(radius**2)))
    if mesh not in _known_bounds:
        starts = range(0, mesh.visible.size, batch)
        parts = team.map(lambda start: _bounds(mesh.offsets(mesh.visible.section(start, start + batch))), starts)
        _known_bounds[mesh] = Bounds(*np.max(parts, axis=0).tolist())
    return _known_bounds[mesh]
