"""A block is one (visibility chunk, sky chunk) term of the transform. Planners make blocks; the executor runs them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rascil_hvox.compiled.scratch import Scratch

from .runs import Runs, read_only

SINGLE_PRECISION_LIMIT = 1e-5
PADDING = 32  # Spare elements after a block's input and result, so that their last vectors can be moved whole.


def working_dtype(epsilon: float) -> type:
    return np.float32 if epsilon >= SINGLE_PRECISION_LIMIT else np.float64


@dataclass(frozen=True)
class Budget:
    """What a plan may use."""

    epsilon: float
    workers: int
    nbytes: int

    @property
    def dtype(self) -> type:
        return working_dtype(self.epsilon)

    @property
    def plan_bytes(self) -> int:
        """For what the plan itself holds: chunks of uvw, and lists of pixels."""
        return self.nbytes // 4

    @property
    def worker_bytes(self) -> int:
        return (self.nbytes - self.plan_bytes) // self.workers

    @property
    def scratch_bytes(self) -> int:
        """The part of `worker_bytes` that a worker keeps from block to block."""
        return self.worker_bytes * 2 // 3

    @property
    def loose_bytes(self) -> int:
        """The rest: results that wait their turn, and temporaries."""
        return self.worker_bytes - self.scratch_bytes

    @property
    def batch(self) -> int:
        """How many pixels may have their coordinates made at once."""
        return int(np.clip(self.loose_bytes // 1024, 256, 16384))


@dataclass(frozen=True, eq=False)
class Samples:
    """A chunk of visibilities: where they stand in the user's arrays, and their (u, v, w)."""

    runs: Runs
    uvw: np.ndarray

    @staticmethod
    def whole(uvw: np.ndarray) -> "Samples":
        return Samples(Runs.whole(len(uvw)), read_only(uvw))

    @property
    def size(self) -> int:
        return len(self.uvw)

    def select(self, positions: np.ndarray) -> "Samples":
        return Samples(Runs.from_indices(self.runs.at(positions)), read_only(self.uvw.take(positions, axis=0)))

    def split(self, parts: int) -> list["Samples"]:
        length = -(-self.size // parts)
        return [
            Samples(self.runs.section(at, at + length), self.uvw[at : at + length])
            for at in range(0, self.size, length)
        ]


@dataclass(eq=False)
class Block(ABC):
    """Values are flat, in `dtype`, scaled to about 1, with PADDING to spare; complex numbers are pairs."""

    evaluator: ClassVar[str]
    samples: Samples
    pixels: Runs
    dtype: type
    seconds: float  # estimated, on one core
    scratch_bytes: int  # taken from the worker's Scratch, the block's input included
    loose_bytes: int  # all else, two results included

    @abstractmethod
    def invert(self, vis: np.ndarray, scratch: Scratch, image: np.ndarray) -> None: ...

    @abstractmethod
    def predict(self, image: np.ndarray, scratch: Scratch, vis: np.ndarray) -> None: ...


def exchange_bytes(samples: np.ndarray | int, pixels: np.ndarray | int, dtype: type) -> np.ndarray:
    """The size of a block's input or result, whichever is larger."""
    return (np.maximum(2 * samples, pixels) + PADDING) * np.dtype(dtype).itemsize + 64
