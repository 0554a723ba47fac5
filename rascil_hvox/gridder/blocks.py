"""A block is one (visibility chunk, sky chunk) term of the transform. Planners make blocks; the executor runs them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import shared
from rascil_hvox.compiled.scratch import Scratch
from rascil_hvox.compiled.simd import NATIVE_BYTES

from .runs import Runs
from .samples import LONGEST_SECTION, LONGEST_TRACK, Samples
from .team import Stages

SINGLE_PRECISION_LIMIT = 1e-5
# Both are arbitrary.
AMPLE_ARENA = 64 << 20  # Beyond it, no block waits in memory for its turn.
_SIDE_BY_SIDE_BYTES = 128 << 20  # Beyond it, blocks take turns in memory, and threads share each one instead.
PADDING = 32  # Spare elements after a block's input and result, so that their last vectors can be read whole.


def working_dtype(epsilon: float) -> type:
    return np.float32 if epsilon >= SINGLE_PRECISION_LIMIT else np.float64


@dataclass(frozen=True)
class Budget:
    """What a plan may use. The shares of its memory are arbitrary."""

    epsilon: float
    workers: int
    nbytes: int

    @property
    def dtype(self) -> type:
        return working_dtype(self.epsilon)

    @property
    def itemsize(self) -> int:
        return np.dtype(self.dtype).itemsize

    @property
    def plan_bytes(self) -> int:
        """For what the plan itself holds: chunks of uvw, and lists of rows and pixels."""
        return self.nbytes // 4

    @property
    def value_bytes(self) -> int:
        """For the values of the samples that are being transformed."""
        return self.nbytes // 8

    @property
    def scratch_bytes(self) -> int:
        """For the blocks that are running, together."""
        return self.nbytes // 2

    @property
    def loose_bytes(self) -> int:
        """For each worker's temporaries."""
        return self.nbytes // 8 // self.workers

    @property
    def worker_bytes(self) -> int:
        """What a block may take in all, if every worker is to run one."""
        return self.scratch_bytes // self.workers + self.loose_bytes

    def blocks_at_once(self, scratch_bytes: float) -> int:
        """How many of this size may run side by side."""
        return max(int(min(_SIDE_BY_SIDE_BYTES, self.scratch_bytes) // scratch_bytes), 1)

    @property
    def batch(self) -> int:
        """How many pixels may have their coordinates made at once."""
        return int(np.clip(self.loose_bytes // 512, 256, 16384))

    @property
    def section_size(self) -> int:
        """How many samples a task indexes at once."""
        return int(np.clip(self.loose_bytes // 64, 2 * LONGEST_TRACK, LONGEST_SECTION))

    @property
    def most_samples(self) -> int:
        """In one chunk."""
        return max(self.value_bytes // (2 * self.itemsize) - PADDING, LONGEST_TRACK)


class Cost(NamedTuple):
    seconds: float  # estimated, on one core
    scratch_bytes: int  # taken from the arena, the block's pixels and its result included
    loose_bytes: int  # all else, for each thread that works on it


@dataclass(eq=False)
class Block(ABC):
    """Values are flat, in `dtype`, scaled to about 1, with PADDING to spare; complex numbers are pairs.

    `predict` leaves the padding as it is, since it may be writing straight into the values of a chunk.
    """

    evaluator: ClassVar[str]
    samples: Samples
    span: range  # which of them
    pixels: Runs
    dtype: type
    cost: Cost
    workers: int  # how many threads may share its work

    @abstractmethod
    def invert(self, vis: np.ndarray, scratch: Scratch, image: np.ndarray) -> Stages: ...

    @abstractmethod
    def predict(self, image: np.ndarray, scratch: Scratch, vis: np.ndarray) -> Stages: ...


@shared
def exchange_bytes(samples: int, pixels: int, itemsize: int) -> int:
    """For a block's pixels, and for its own result when it predicts."""
    return (2 * samples + pixels + 2 * PADDING) * itemsize + 2 * NATIVE_BYTES
