"""The visibilities of points and Gaussians on the baselines of a sketch.

For a round Gaussian at r, let b be a baseline's part along r and c its part across. Near r the sphere is a paraboloid:

    V = p exp(-2 pi^2 sigma^2 c^2 p) exp(-2 pi i uvw . (r - z)),    p = 1 / (1 - 2 pi i sigma^2 b)
"""

import math
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.exponential import decay
from rascil_hvox.compiled.jit import helper
from rascil_hvox.compiled.phasor import phasor
from rascil_hvox.compiled.scratch import aligned
from rascil_hvox.compiled.simd import NATIVE_BYTES, Vec, cast, fma, load, make_complex, rint, store, zeros

from .sketch import Baselines

_LANES = NATIVE_BYTES // 4  # Of float32.
# A Gaussian's sums leave out the longest baselines, which hold this share of its weighted amplitude. Arbitrary.
_UNSEEN = 1e-4
TILE = 512  # Samples whose visibilities are made at once. Measured: 256 and 1024 are about as fast.
_TURNS, _CURVATURE, _AMPLITUDE = 0, TILE, 2 * TILE  # Where the rows of a tile start.


class PsfSamples(NamedTuple):
    """The baselines of some planes, for kernels: in each plane sorted by length, and padded to whole vectors."""

    uvw: np.ndarray  # (3, sample)
    squares: np.ndarray  # float32: of their lengths
    weight: np.ndarray  # float32; it sums to 1 in each plane
    variance: np.ndarray
    tags: np.ndarray
    starts: np.ndarray  # of each plane, and the end of the last

    @staticmethod
    def of(planes: list[Baselines]) -> "PsfSamples":
        tables = []
        for uvw, weight, variance, tags in planes:
            squares = (uvw**2).sum(axis=1)
            table = np.column_stack([uvw, squares, weight, variance, tags])[np.argsort(squares, kind="stable")]
            tables.append(np.pad(table, ((0, -len(table) % _LANES), (0, 0))))
        columns = np.concatenate(tables).T.copy()
        squares, weight, variance, tags = columns[3:]
        return PsfSamples(
            uvw=columns[:3],
            squares=squares.astype(np.float32),
            weight=weight.astype(np.float32),
            variance=variance,
            tags=tags.astype(np.int64),
            starts=np.cumsum([0, *map(len, tables)]),
        )

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From a value for each plane to one for each sample."""
        return np.repeat(values, np.diff(self.starts))

    def amplitudes(self, sigma: float, directions: np.ndarray) -> np.ndarray:
        """|V| of a Gaussian of 1 Jy, as (direction, sample)."""
        along = np.einsum("di,is->ds", directions, self.uvw)
        damping = 1 / (1 + (2 * math.pi * sigma**2 * along) ** 2)
        exponent = 2 * (math.pi * sigma) ** 2 * np.maximum(self.squares - along**2, 0) * damping
        return np.sqrt(damping) * np.exp(-np.minimum(exponent, 100))

    def stops(self, amplitude: np.ndarray) -> np.ndarray:
        """For each plane, where the samples end that matter to a shape of this amplitude."""
        stops = []
        for start, stop in zip(self.starts[:-1], self.starts[1:], strict=True):
            seen = np.cumsum(self.weight[start:stop] * amplitude[start:stop])
            needed = np.searchsorted(seen, (1 - _UNSEEN) * seen[-1]) + 1
            padding = -needed % _LANES
            stops.append(start + needed + padding)
        return np.array(stops)


def empty_tile() -> np.ndarray:
    return aligned(3 * TILE, np.float32)


@helper
def _trace(samples: PsfSamples, first: int, last: int, direction: np.ndarray, tile: np.ndarray) -> None:
    like = zeros(samples.weight, 1)
    size = len(samples.weight)
    l, m, sag = direction[0], direction[1], 1 - direction[2]
    for at in range(first, last, _LANES):
        w = load(samples.uvw, 2 * size + at, like)
        turns = fma(w, sag, fma(load(samples.uvw, at, like), -l, load(samples.uvw, size + at, like) * -m))
        store(tile, _TURNS + at - first, cast(turns - rint(turns), tile))
        store(tile, _CURVATURE + at - first, cast(w - turns, tile))  # It is b as yet.


@helper
def _widen(samples: PsfSamples, first: int, last: int, sigma: float, tile: np.ndarray) -> None:
    like = zeros(tile, 1)
    for at in range(0, last - first, _LANES):
        along = load(tile, _CURVATURE + at, like)
        curvature = along * (2 * math.pi * sigma**2)
        damping = 1 / fma(curvature, curvature, 1)  # p is (1 + i curvature) times this.
        exponent = (load(samples.squares, first + at, like) - along * along) * damping * (2 * (math.pi * sigma) ** 2)
        lag = exponent * curvature * (0.5 / math.pi)
        store(tile, _TURNS + at, load(tile, _TURNS + at, like) - lag)
        store(tile, _CURVATURE + at, curvature)
        store(tile, _AMPLITUDE + at, decay(exponent) * damping)


@helper
def fill_tile(
    samples: PsfSamples, first: int, last: int, direction: np.ndarray, sigma: float, tile: np.ndarray
) -> None:
    """Prepare `visibility` for a point or Gaussian of 1 Jy, on at most `TILE` samples.

    In one loop a Gaussian's chain of operations is too long for the processor to overlap, and takes twice the time.
    """
    _trace(samples, first, last, direction, tile)
    if sigma:
        _widen(samples, first, last, sigma, tile)


@helper
def visibility(tile: np.ndarray, at: int, sigma: float) -> Vec:
    """On the vector of a tile's samples that starts at `at`."""
    like = zeros(tile, 1)
    fringe = phasor(load(tile, _TURNS + at, like), tile)
    if sigma == 0:
        return fringe
    amplitude = load(tile, _AMPLITUDE + at, like)
    return fringe * make_complex(amplitude, amplitude * load(tile, _CURVATURE + at, like))
