"""The direct sum: exact, and the fastest evaluator for few samples or few pixels."""

from dataclasses import dataclass

import numpy as np

from rascil_hvox.compiled.jit import kernel
from rascil_hvox.compiled.phasor import phasor
from rascil_hvox.compiled.scratch import Scratch
from rascil_hvox.compiled.simd import cast, fma, following, imag, item, lanes, load, real, store, zeros
from rascil_hvox.gridder.blocks import Block, Budget, Samples, exchange_bytes
from rascil_hvox.gridder.meshes import Mesh
from rascil_hvox.gridder.runs import Runs, read_only

_PAIR_SECONDS: dict[type, float] = {np.float32: 0.3e-9, np.float64: 0.7e-9}
_POINT_SECONDS = 10e-9
_BATCH = 4096
_SHORT_SUM = 32  # Terms added in the working precision before the sum moves to float64.


def direct_seconds(samples: np.ndarray | int, pixels: np.ndarray | int, dtype: type) -> np.ndarray:
    return (samples + 8.0) * (pixels + 8.0) * _PAIR_SECONDS[dtype] + np.add(samples, pixels) * _POINT_SECONDS


@kernel
def _accumulate(targets: np.ndarray, sources: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    """sums[k] += sum_j weights[j] exp(2 pi i targets[k] . sources[j]), with one target to a lane.

    targets: (3, count); sources: (n, 3); weights: n pairs; sums: real parts, then imaginary parts.
    """
    zero, count = zeros(weights, 1), targets.shape[1]
    for k in range(0, count, lanes(zero)):
        x, y, z = load(targets, k, zero), load(targets, count + k, zero), load(targets, 2 * count + k, zero)
        for first in range(0, len(sources), _SHORT_SUM):
            re, im, j, stop = zero, zero, first, min(first + _SHORT_SUM, len(sources))
            while j < stop:
                turns = fma(x, item(sources, 3 * j), fma(y, item(sources, 3 * j + 1), z * item(sources, 3 * j + 2)))
                term, a, b = phasor(turns, weights), item(weights, 2 * j), item(weights, 2 * j + 1)
                re, im = fma(real(term), a, fma(imag(term), -b, re)), fma(imag(term), a, fma(real(term), b, im))
                j = following(j)
            store(sums, k, load(sums, k, zero) + cast(re, sums))
            store(sums, count + k, load(sums, count + k, zero) + cast(im, sums))


def exponential_sum(targets: np.ndarray, sources: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """sum_j weights[j] exp(2 pi i targets[k] . sources[j]) as (real or imaginary, k). `weights` are pairs."""
    padded = np.zeros((3, len(targets) + -len(targets) % 16))
    padded[:, : len(targets)] = targets.T
    sums = np.zeros((2, padded.shape[1]))
    _accumulate(padded, read_only(sources), weights, sums.reshape(-1))
    return sums[:, : len(targets)]


@dataclass(eq=False)
class DirectBlock(Block):
    evaluator = "direct"
    mesh: Mesh
    batch: int

    def invert(self, vis: np.ndarray, scratch: Scratch, image: np.ndarray) -> None:
        for k, batch in enumerate(self.pixels.sections(self.batch)):
            image[k * self.batch :][: batch.size] = exponential_sum(self.mesh.offsets(batch), self.samples.uvw, vis)[0]

    def predict(self, image: np.ndarray, scratch: Scratch, vis: np.ndarray) -> None:
        pairs = vis[: 2 * self.samples.size].reshape(-1, 2)
        pairs.fill(0)
        for at in range(0, self.pixels.size, self.batch):
            lit = at + np.flatnonzero(image[at : min(at + self.batch, self.pixels.size)])
            weights: np.ndarray = np.zeros(2 * len(lit), self.dtype)
            weights[::2] = image[lit]
            sources = -self.mesh.offsets(Runs.from_indices(self.pixels.at(lit)))
            for k in range(0, len(pairs) if len(lit) else 0, self.batch):
                pairs[k : k + self.batch] += exponential_sum(self.samples.uvw[k : k + self.batch], sources, weights).T


def direct_block(samples: Samples, mesh: Mesh, pixels: Runs, budget: Budget) -> DirectBlock:
    batch = min(budget.batch, _BATCH)
    seconds = float(direct_seconds(samples.size, pixels.size, budget.dtype))
    scratch = int(exchange_bytes(samples.size, pixels.size, budget.dtype))
    loose = 2 * scratch + 256 * batch
    return DirectBlock(samples, pixels, budget.dtype, seconds, scratch, loose, mesh, batch)


def direct_blocks(samples: Samples, mesh: Mesh, pixels: Runs, budget: Budget) -> list[Block]:
    """The direct sum in pieces that fit the budget, keep every worker busy, and are short enough to interrupt."""
    longest = min(budget.loose_bytes // 56, 65536)
    seconds = float(direct_seconds(samples.size, pixels.size, budget.dtype))
    wanted = max(seconds / 2, min(seconds / 1e-3, 4 * budget.workers))
    across, down = -(-samples.size // longest), -(-pixels.size // longest)
    while across * down < wanted:
        if samples.size / across > pixels.size / down:
            across += 1
        else:
            down += 1
    parts, sections = samples.split(across), list(pixels.sections(-(-pixels.size // down)))
    return [direct_block(part, mesh, section, budget) for part in parts for section in sections]
