"""A few thousand baselines that stand for all of them, so that the PSF can be had for any pair of directions.

The PSF between unit vectors r and s is sum_k w_k cos(2 pi uvw_k . (r - s)). Priority sampling (Duffield, Lund and
Thorup) estimates that sum without bias from the samples of highest weight / random number, and merges in any order.
"""

from dataclasses import dataclass

import numpy as np

SKETCH_SIZE = 16384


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
    def drawn(uvw: np.ndarray, weight: np.ndarray, random: np.random.Generator) -> "Sketch":
        """From samples with uvw (sample, 3) in wavelengths."""
        return Sketch.of(uvw, weight, priority=weight / (1 - random.random(len(weight))))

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
