"""Matching pursuit on a few thousand samples: the inner loop of CLEAN, on any points of the sphere."""

import numpy as np

from rascil_hvox.compiled.jit import kernel
from rascil_hvox.compiled.loops import load_pairs, store_pairs
from rascil_hvox.compiled.phasor import phasor
from rascil_hvox.compiled.simd import NATIVE_BYTES, fma, imag, lanes, load, real, total, zeros

_LANES = NATIVE_BYTES // 4  # Of float32.


@kernel
def _visit(
    points: np.ndarray,
    values: np.ndarray,
    level: float,
    gain: float,
    limit: int,
    uvw: np.ndarray,
    weight: np.ndarray,
    model: np.ndarray,
    fringe: np.ndarray,
    steps: np.ndarray,
) -> int:
    like, size, taken = zeros(weight, 1), len(weight), 0
    for k in range(len(points)):
        explained = like
        for j in range(0, size, lanes(like)):
            turns = load(uvw, j, like) * points[k, 0] + load(uvw, size + j, like) * points[k, 1]
            z = phasor(fma(load(uvw, 2 * size + j, like), points[k, 2] - 1, turns) * -1, weight)
            v = load_pairs(model, 2 * j)
            store_pairs(fringe, 2 * j, z)
            explained = fma(real(z) * real(v) + imag(z) * imag(v), load(weight, j, like), explained)
        value = values[k] - total(explained)
        if abs(value) >= level:
            steps[k], taken = gain * value, taken + 1
            for j in range(0, 2 * size, 2 * lanes(like)):
                store_pairs(model, j, load_pairs(model, j) + load_pairs(fringe, j) * steps[k])
            if taken == limit:
                break
    return taken


class Pursuit:
    """A growing set of point sources, held as their visibilities `vis` in float32. `weight` sums to 1."""

    def __init__(self, uvw: np.ndarray, weight: np.ndarray) -> None:
        padding = -len(weight) % _LANES
        self._uvw = np.pad(uvw, ((0, padding), (0, 0))).T.copy()
        self._weight = np.pad(weight, (0, padding)).astype(np.float32)
        self._model, self._fringe = np.zeros((2, 2 * len(self._weight)), np.float32)
        self.vis = self._model.view(np.complex64)[: len(weight)]

    def visit(self, points: np.ndarray, values: np.ndarray, level: float, gain: float, limit: int) -> np.ndarray:
        """At each point in turn, take `gain` of what the sources so far leave of its value, if that reaches `level`.

        Stops after `limit` new sources, and returns the flux taken at each point.
        """
        steps = np.zeros(len(points))
        _visit(points, values, level, gain, limit, self._uvw, self._weight, self._model, self._fringe, steps)
        return steps
