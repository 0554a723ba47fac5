"""A few thousand baselines that stand for all of them, so that the PSF can be had for any pair of directions.

The PSF between unit vectors r and s is sum_k w_k cos(2 pi uvw_k . (r - s)). Priority sampling (Duffield, Lund and
Thorup) estimates that sum without bias from the samples of highest weight / random number, and merges in any order.

Extended sources are seen by the few short baselines alone. For them each octave of length has a draw of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import kernel
from rascil_hvox.compiled.loops import unsigned
from rascil_hvox.datamodels.directions import rotate
from rascil_hvox.gridder import Team, even_ranges, read_only

SKETCH_SIZE = 16384  # Baselines. The PSF's error falls as the root of this, and CLEAN's time rises with it.
_TASK_SAMPLES = 1 << 20  # Arbitrary.
_LEAST_SHARE = 1 / 8  # Of the size, that an octave has whatever its weight. Arbitrary.


@kernel
def _draw(
    weight: np.ndarray, start: int, stop: int, seed: int, threshold: float, chosen: np.ndarray, priority: np.ndarray
) -> tuple[int, int]:
    """List, as far as there is room, the samples whose priority is above a threshold.

    Returns their number, and that of all samples with weight. The random numbers are SplitMix64's.
    """
    count = positive = 0
    for k in range(unsigned(start), unsigned(stop)):
        bits = (np.uint64(seed) + k + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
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


class _Listed(NamedTuple):
    chosen: np.ndarray  # flat indices
    priority: np.ndarray
    positive: int  # how many samples have weight, whether chosen or not


def _above(weight: np.ndarray, seed: int, threshold: float, room: int, part: range) -> _Listed:
    """The samples in part of a flat array whose priority is above a threshold. They are expected to fit the `room`."""
    chosen = np.empty(room, np.int64)
    priority = np.empty(room)
    count, positive = _draw(weight, part.start, part.stop, seed, threshold, chosen, priority)
    if count > room:
        return _above(weight, seed, threshold, count, part)
    return _Listed(chosen[:count], priority[:count], positive)


class Baselines(NamedTuple):
    """Samples that stand for all."""

    uvw: np.ndarray  # (sample, 3), wavelengths
    weight: np.ndarray  # They sum to 1.
    variance: np.ndarray  # of each weight; 0 if no sample was left out
    tags: np.ndarray  # whole numbers, which say what primary beam each has

    @staticmethod
    def combined(parts: Sequence["Baselines"], shares: Sequence[float] | np.ndarray) -> "Baselines":
        """`shares` sum to 1."""
        return Baselines(
            uvw=np.concatenate([part.uvw for part in parts]),
            weight=np.concatenate([part.weight * share for part, share in zip(parts, shares, strict=True)]),
            variance=np.concatenate([part.variance * share**2 for part, share in zip(parts, shares, strict=True)]),
            tags=np.concatenate([part.tags for part in parts]),
        )


@dataclass(frozen=True, eq=False)
class Draw:
    """The samples of highest priority, in wavelengths, with their own weights."""

    uvw: np.ndarray
    weight: np.ndarray
    priority: np.ndarray  # falling; one beyond the capacity is kept to mark the cut
    capacity: int
    tags: np.ndarray | None = None

    @staticmethod
    def of(
        uvw: np.ndarray,
        weight: np.ndarray,
        priority: np.ndarray,
        capacity: int = SKETCH_SIZE,
        tags: np.ndarray | None = None,
    ) -> "Draw":
        """Keep those of highest priority, as many as there is capacity for."""
        top = np.arange(len(priority))
        if len(priority) > capacity:
            top = np.argpartition(-priority, capacity)[: capacity + 1]
        top = top[weight[top] > 0]
        top = top[np.argsort(-priority[top], kind="stable")]
        return Draw(uvw[top], weight[top], priority[top], capacity, None if tags is None else tags[top])

    @staticmethod
    def drawn(
        uvw: np.ndarray,
        scales: np.ndarray,
        weight: np.ndarray,
        seed: int,
        capacity: int = SKETCH_SIZE,
        team: Team | None = None,
    ) -> "Draw":
        """From weights (row, channel) of samples at uvw[row] * scales[channel] wavelengths."""
        flat = read_only(weight.reshape(-1))
        parts = even_ranges(len(flat), len(flat) // _TASK_SAMPLES)
        each = map if team is None else team.map
        threshold = 0.0
        if len(flat) > 2 * capacity:  # At this priority a few more than are needed would pass, were no weight above it.
            total = sum(each(lambda part: flat[part.start : part.stop].sum(dtype=float), parts))
            threshold = max(total, 0) / (1.1 * capacity)
        while True:
            lists = list(each(partial(_above, flat, seed, threshold, 2 * capacity), parts))
            count = sum(len(found.chosen) for found in lists)
            positive = sum(found.positive for found in lists)
            if count > capacity or count == positive:
                break
            # Too few passed. The factors are arbitrary, and affect only the speed.
            threshold *= min(0.7, count / capacity + 1e-3) if positive > 2 * capacity else 0.0
        chosen = np.concatenate([np.zeros(0, np.int64), *(found.chosen for found in lists)])
        priority = np.concatenate([np.zeros(0), *(found.priority for found in lists)])
        rows, channels = np.divmod(chosen, len(scales))
        wavelengths = uvw[rows] * scales[channels, None]
        return Draw.of(wavelengths, flat[chosen].astype(float), priority, capacity)

    def __add__(self, other: "Draw") -> "Draw":
        return Draw.of(
            uvw=np.r_[self.uvw, other.uvw],
            weight=np.r_[self.weight, other.weight],
            priority=np.r_[self.priority, other.priority],
            capacity=min(self.capacity, other.capacity),
            tags=None if self.tags is None or other.tags is None else np.r_[self.tags, other.tags],
        )

    def _weights(self, size: int) -> np.ndarray:
        """The weights of the first `size` samples, raised to make up for the rest."""
        return np.maximum(self.weight[:size], self.priority[size] if len(self.priority) > size else 0.0)

    def total_weight(self) -> float:
        return float(self._weights(self.capacity).sum())

    def estimate(self, size: int) -> Baselines:
        size = min(size, self.capacity)
        weight = self._weights(size)
        total = weight.sum()
        excess = weight - self.weight[:size]
        tags = np.broadcast_to(0, len(weight)) if self.tags is None else self.tags[:size]
        return Baselines(self.uvw[:size], weight=weight / total, variance=weight / total * (excess / total), tags=tags)


@dataclass(frozen=True, eq=False)
class Sketch:
    draws: dict[int, Draw]  # by octave of length; or one for all lengths

    @staticmethod
    def drawn(
        uvw: np.ndarray,
        scales: np.ndarray,
        weight: np.ndarray,
        seed: Sequence[int],
        by_length: bool = False,
        capacity: int = SKETCH_SIZE,
        team: Team | None = None,
    ) -> "Sketch":
        """See `Draw.drawn`. Sketches that will be added must have different seeds."""
        rows_of: dict[int, np.ndarray | slice] = {0: slice(None)}
        if by_length:
            wavelengths = np.hypot(uvw[:, 0], uvw[:, 1]) * scales.mean()
            _, octaves = np.frexp(np.maximum(wavelengths, 1))
            rows_of = {octave: np.flatnonzero(octaves == octave) for octave in np.unique(octaves).tolist()}
        draws = {}
        for octave, rows in rows_of.items():
            (number,) = np.random.SeedSequence([*seed, octave]).generate_state(1, np.uint64).tolist()
            signed_seed = number >> 1  # The kernel takes an int64.
            draws[octave] = Draw.drawn(uvw[rows], scales, weight[rows], seed=signed_seed, capacity=capacity, team=team)
        return Sketch({octave: draw for octave, draw in draws.items() if len(draw.weight)})

    def __add__(self, other: "Sketch") -> "Sketch":
        shared = {octave: self.draws[octave] + other.draws[octave] for octave in self.draws.keys() & other.draws.keys()}
        return Sketch(dict(sorted((self.draws | other.draws | shared).items())))

    def turned(self, matrix: np.ndarray) -> "Sketch":
        """With `uvw @ matrix` for its baselines."""
        return Sketch({octave: replace(draw, uvw=rotate(draw.uvw, matrix)) for octave, draw in self.draws.items()})

    def tagged(self, tag: int) -> "Sketch":
        return Sketch(
            {octave: replace(draw, tags=np.full(len(draw.weight), tag)) for octave, draw in self.draws.items()}
        )

    def total_weight(self) -> float:
        return sum(draw.total_weight() for draw in self.draws.values())

    def with_total_weight(self, total: float) -> "Sketch":
        factor = total / self.total_weight()
        draws = {
            octave: replace(draw, weight=factor * draw.weight, priority=factor * draw.priority)
            for octave, draw in self.draws.items()
        }
        return Sketch(draws)

    def _shares(self) -> np.ndarray:
        totals = np.array([draw.total_weight() for draw in self.draws.values()])
        return totals / totals.sum()

    def estimate(self, size: int = SKETCH_SIZE) -> Baselines:
        """Of `size` samples if there is one draw, and up to about twice as many if there are several."""
        shares = self._shares()
        sizes = [round(size * max(share, _LEAST_SHARE)) for share in shares]
        return Baselines.combined(list(map(Draw.estimate, self.draws.values(), sizes)), shares)

    def best_estimate(self) -> Baselines:
        """Of all the samples that it holds."""
        return Baselines.combined([draw.estimate(draw.capacity) for draw in self.draws.values()], self._shares())
