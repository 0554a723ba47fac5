"""The direct sum: exact, and the fastest evaluator for few samples or few pixels."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from rascil_hvox.compiled.jit import kernel
from rascil_hvox.compiled.loops import ceil_div
from rascil_hvox.compiled.phasor import phasor
from rascil_hvox.compiled.scratch import Scratch
from rascil_hvox.compiled.simd import cast, fma, following, imag, item, lanes, load, real, register, store
from rascil_hvox.gridder.blocks import Block, Budget, Cost, exchange_bytes
from rascil_hvox.gridder.meshes import Mesh
from rascil_hvox.gridder.runs import Runs, read_only
from rascil_hvox.gridder.samples import Samples
from rascil_hvox.gridder.team import Stages, even_ranges

# Estimates: for a pair of a sample and a pixel, and for each of either.
_PAIR_SECONDS: dict[type, float] = {np.float32: 0.55e-9, np.float64: 1.2e-9}
_POINT_SECONDS = 10e-9
_BATCH = 4096  # Pixels whose coordinates are made at once. Arbitrary.
_LONGEST = 65536  # Samples, or pixels, in a block. Arbitrary.
_COORDINATE_BYTES = 48  # Of a sample, while the pieces of several groups are joined.
_SHORT_SUM = 32  # Terms added in the working precision before the sum moves to float64. Arbitrary.


def direct_seconds(samples: np.ndarray | int, pixels: np.ndarray | int, dtype: type) -> np.ndarray:
    return (samples + 8.0) * (pixels + 8.0) * _PAIR_SECONDS[dtype] + np.add(samples, pixels) * _POINT_SECONDS


@kernel
def _accumulate(targets: np.ndarray, sources: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    """sums[k] += sum_j weights[j] exp(2 pi i targets[k] . sources[j]), with one target to a lane.

    targets: (3, count); sources: (n, 3); weights: n pairs; sums: real parts, then imaginary parts.
    """
    zero = register(weights)
    count = targets.shape[1]
    for k in range(0, count, lanes(zero)):
        x = load(targets, k, zero)
        y = load(targets, count + k, zero)
        z = load(targets, 2 * count + k, zero)
        for first in range(0, len(sources), _SHORT_SUM):
            re = zero
            im = zero
            j = first
            stop = min(first + _SHORT_SUM, len(sources))
            while j < stop:
                turns = fma(x, item(sources, 3 * j), fma(y, item(sources, 3 * j + 1), z * item(sources, 3 * j + 2)))
                term = phasor(turns, weights)
                a = item(weights, 2 * j)
                b = item(weights, 2 * j + 1)
                re = fma(real(term), a, fma(imag(term), -b, re))
                im = fma(imag(term), a, fma(real(term), b, im))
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
    piece: int  # how many samples have their coordinates made at once

    def invert(self, vis: np.ndarray, scratch: Scratch, image: np.ndarray) -> Stages:
        yield [partial(self._invert, vis, image)]

    def predict(self, image: np.ndarray, scratch: Scratch, vis: np.ndarray) -> Stages:
        yield [partial(self._predict, image, vis)]

    def _pieces(self, vis: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The uvw of some samples at a time, and `vis` from the first of them on."""
        for first in range(0, len(self.span), self.piece):
            yield self.samples.coordinates(self.span[first : first + self.piece]), vis[2 * first :]

    def _invert(self, vis: np.ndarray, image: np.ndarray) -> None:
        image[: self.pixels.size] = 0
        for uvw, values in self._pieces(vis):
            for k, batch in enumerate(self.pixels.sections(self.batch)):
                image[k * self.batch :][: batch.size] += exponential_sum(self.mesh.offsets(batch), uvw, values)[0]

    def _predict(self, image: np.ndarray, vis: np.ndarray) -> None:
        for uvw, values in self._pieces(vis):
            self._predict_piece(image, uvw, pairs=values[: 2 * len(uvw)].reshape(-1, 2))

    def _predict_piece(self, image: np.ndarray, uvw: np.ndarray, pairs: np.ndarray) -> None:
        pairs.fill(0)
        for at in range(0, self.pixels.size, self.batch):
            lit = at + np.flatnonzero(image[at : min(at + self.batch, self.pixels.size)])
            if not len(lit):
                continue
            weights: np.ndarray = np.zeros(2 * len(lit), self.dtype)
            weights[::2] = image[lit]
            sources = -self.mesh.offsets(Runs.from_indices(self.pixels.at(lit)))
            for k in range(0, len(pairs), self.batch):
                pairs[k : k + self.batch] += exponential_sum(uvw[k : k + self.batch], sources, weights).T


def direct_block(samples: Samples, span: range, mesh: Mesh, pixels: Runs, budget: Budget) -> DirectBlock:
    batch = min(budget.batch, _BATCH)
    piece = min(budget.loose_bytes // (2 * _COORDINATE_BYTES), len(span))
    cost = Cost(
        seconds=float(direct_seconds(len(span), pixels.size, budget.dtype)),
        scratch_bytes=exchange_bytes(len(span), pixels.size, budget.itemsize),
        loose_bytes=_COORDINATE_BYTES * piece + 256 * batch,
    )
    return DirectBlock(
        samples=samples,
        span=span,
        pixels=pixels,
        dtype=budget.dtype,
        cost=cost,
        workers=1,
        mesh=mesh,
        batch=batch,
        piece=piece,
    )


def direct_blocks(samples: Samples, mesh: Mesh, pixels: Runs, budget: Budget) -> list[Block]:
    """The direct sum in pieces that fit the budget, keep every worker busy, and are short enough to interrupt."""
    seconds = float(direct_seconds(samples.size, pixels.size, budget.dtype))
    wanted = max(seconds / 2, min(seconds / 1e-3, 4 * budget.workers))
    longest = min(budget.worker_bytes // 56, _LONGEST)
    across = ceil_div(samples.size, longest)
    down = ceil_div(pixels.size, longest)
    while across * down < wanted:
        if samples.size / across > pixels.size / down:
            across += 1
        else:
            down += 1
    sections = list(pixels.sections(ceil_div(pixels.size, down)))
    spans = even_ranges(samples.size, across)
    return [direct_block(samples, span, mesh, section, budget) for span in spans for section in sections]
