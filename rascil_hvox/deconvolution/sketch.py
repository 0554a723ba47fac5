"""A few thousand baselines that stand for all of them, so that the PSF can be had for any pair of directions.

The PSF between unit vectors r and s is sum_k w_k cos(2 pi uvw_k . (r - s)). Priority sampling (Duffield, Lund and
Thorup) estimates that sum without bias from the samples of highest weight / random number, and merges in any order.
"""

from dataclasses import dataclass

import numpy as np

from rascil_hvox.compiled.jit import kernel
from rascil_hvox.gridder import read_only

SKETCH_SIZE = 16384


@kernel
def _draw(weight: np.ndarray, seed: int, threshold: float, chosen: np.ndarray, priority: np.ndarray) -> tuple[int, int]:
    """List, as far as there is room, the samples whose priority is above a threshold.

    Returns their number, and that of all samples with weight. The random numbers are SplitMix64's.
    """
    count = positive = 0
    start = np.uint64(seed) << np.uint64(40)
    for k in range(len(weight)):
        bits = (start + np.uint64(k + 1)) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        random = (np.int64(bits >> np.uint64(11)) + 1) * 2.0**-53
        positive += weight[k] > 0
        if weight[k] > threshold * random:
            if count < len(chosen):
                chosen[count] = k
                priority[count] = weight[k] / random
            count += 1
    return count, positive


@dataclass(frozen=True, eq=False)
class Sketch:
    uvw: np.ndarray
    weight: np.ndarray
    priority: np.ndarray  # falling; one beyond SKETCH_SIZE is kept to mark the cut

    @staticmethod
    def of(uvw: np.ndarray, weight: np.ndarray, priority: np.ndarray) -> "Sketch":
        top = (
            np.argpartition(-priority, SKETCH_SIZE)[: SKETCH_SIZE + 1]
            if len(priority) > SKETCH_SIZE
            else np.arange(len(priority))
        )
        top = top[weight[top] > 0]
        top = top[np.argsort(-priority[top], kind="stable")]
        return Sketch(uvw[top], weight[top], priority[top])

    @staticmethod
    def drawn(uvw: np.ndarray, scales: np.ndarray, weight: np.ndarray, seed: int) -> "Sketch":
        """From weights (row, channel) of samples at uvw[row] * scales[channel] wavelengths."""
        flat = read_only(weight.reshape(-1))
        # At this threshold of priority a few more than are needed would pass, if no weight were above it.
        threshold = flat.sum(dtype=float) / (1.1 * SKETCH_SIZE) if len(flat) > 2 * SKETCH_SIZE else 0.0
        room = 2 * SKETCH_SIZE
        while True:
            chosen = np.empty(room, np.int64)
            priority = np.empty(room)
            count, positive = _draw(flat, seed, threshold, chosen, priority)
            if count > room:
                room = count
            elif count > SKETCH_SIZE or count == positive:
                break
            else:
                threshold *= min(0.7, count / SKETCH_SIZE + 1e-3) if positive > 2 * SKETCH_SIZE else 0
        rows, channels = np.divmod(chosen[:count], len(scales))
        return Sketch.of(uvw[rows] * scales[channels, None], flat[chosen[:count]].astype(float), priority[:count])

    def __add__(self, other: "Sketch") -> "Sketch":
        return Sketch.of(
            np.r_[self.uvw, other.uvw], np.r_[self.weight, other.weight], np.r_[self.priority, other.priority]
        )

    def estimate(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """uvw, weights that sum to 1, and each weight's variance, which is 0 if no sample was left out."""
        cut = self.priority[SKETCH_SIZE] if len(self.priority) > SKETCH_SIZE else 0.0
        true = self.weight[:SKETCH_SIZE]
        weight = np.maximum(true, cut)
        return self.uvw[:SKETCH_SIZE], weight / weight.sum(), weight / weight.sum() * (weight - true) / weight.sum()
