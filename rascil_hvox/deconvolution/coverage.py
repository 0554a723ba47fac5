"""How much each baseline of a sketch sees of each part of the sky, where primary beams differ between them.

In an image whose noise is even, the PSF between r and s is sum_k w_k a_k(r) a_k(s) cos(2 pi uvw_k . (r - s)). The
amplitude a_k is baseline k's primary beam over the rms of all of them there. It is taken at the nearest of some nodes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.sky import Sky

_NODES = 512  # Over the whole sphere they are 9 degrees apart. Their table takes 2 kB for each baseline. Arbitrary.
_SCATTERED = 16  # Further nodes, for pixels that the lattice misses. Arbitrary.


def choose_nodes(sky: Sky, is_seen: np.ndarray) -> np.ndarray:
    """About `_NODES` pixels, spread evenly over those that are seen."""
    seen = np.flatnonzero(is_seen)
    lattice = sky.nodes(sky.pixel_size * math.sqrt(len(seen) / _NODES))
    return np.union1d(lattice[is_seen[lattice]], seen[np.linspace(0, len(seen) - 1, _SCATTERED).astype(int)])


class Illumination(NamedTuple):
    """The amplitudes with which the baselines see some directions."""

    amplitudes: np.ndarray  # (node, sample); empty without primary beams
    nodes: np.ndarray  # the nearest to each of some directions

    @staticmethod
    def evenly(directions: int) -> "Illumination":
        return Illumination(np.zeros((0, 0), np.float32), np.zeros(directions, np.int64))


@dataclass(frozen=True, eq=False)
class Coverage:
    nodes: np.ndarray  # (node, 3): l, m and n
    sensitivity: np.ndarray  # (frequency, polarisation, node)
    power: Callable[[int], np.ndarray]  # from a baseline's tag to its beam, as (1 or polarisation, node)
    _known: dict[int, np.ndarray] = field(default_factory=dict)

    def amplitudes(self, tags: np.ndarray, weight: np.ndarray, pol: int) -> np.ndarray:
        """(node, sample), for weights that sum to 1. All are 0 at a node that none of the samples sees."""
        distinct, inverse = np.unique(np.where(weight > 0, tags, tags[weight.argmax()]), return_inverse=True)
        for tag in set(distinct.tolist()) - self._known.keys():
            self._known[tag] = self.power(tag).astype(np.float32)
        power = np.column_stack([self._known[tag][pol % len(self._known[tag])] for tag in distinct.tolist()])
        rms = np.sqrt(np.einsum("nt,t->n", np.square(power, dtype=float), np.bincount(inverse, weight)))
        return (power / np.where(rms > 0, rms, 1)[:, None]).astype(np.float32).take(inverse, axis=1)

    def seen(self, lmn: np.ndarray, tags: np.ndarray, weight: np.ndarray, pol: int) -> Illumination:
        """For each direction, the nearest node that some baseline sees."""
        from scipy.spatial import KDTree

        amplitudes = self.amplitudes(tags, weight, pol)
        is_seen = amplitudes.any(axis=1)
        if not is_seen.any():
            return Illumination.evenly(len(lmn))
        _, nearest = KDTree(self.nodes[is_seen]).query(lmn)
        return Illumination(amplitudes, nodes=np.flatnonzero(is_seen)[nearest])
