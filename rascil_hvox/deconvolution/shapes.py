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
from rascil_hvox.compiled.simd import NATIVE_BYTES, Vec, cast, fma, load, make_complex, zeros

from .sketch import Baselines

_LANES = NATIVE_BYTES // 4  # Of float32.
# A Gaussian's sums leave out the longest baselines, which hold this share of its weighted amplitude. Arbitrary.
_UNSEEN = 1e-4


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


@helper
def visibility(samples: PsfSamples, at: int, direction: np.ndarray, sigma: float) -> Vec:
    """The visibilities of a point or Gaussian of 1 Jy, on the vector of samples that starts at `at`."""
    like = zeros(samples.weight, 1)
    size = len(samples.weight)
    w = load(samples.uvw, 2 * size + at, like)
    turns = fma(load(samples.uvw, at, like), -direction[0], load(samples.uvw, size + at, like) * -direction[1])
    turns = fma(w, 1 - direction[2], turns)
    if sigma == 0:
        return phasor(turns, samples.weight)
    along = cast(w - turns, samples.weight)
    curvature = along * (2 * math.pi * sigma**2)
    damping = 1 / fma(curvature, curvature, 1)  # p is (1 + i curvature) times this.
    exponent = (load(samples.squares, at, like) - along * along) * damping * (2 * (math.pi * sigma) ** 2)
    lag = cast(exponent * curvature * (0.5 / math.pi), samples.uvw)
    amplitude = decay(exponent) * damping
    return phasor(turns - lag, samples.weight) * make_complex(amplitude, amplitude * curvature)
