"""The gridder's options, checked."""

import math
import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rascil_hvox import defaults, machine
from rascil_hvox.progress import Progress

METHODS = ("auto", "paper", "monolithic", "direct")
TIGHTEST_EPSILON = 1e-12
LEAST_MEMORY = 1 << 20


def _is_number(value: Any, kind: type = numbers.Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


class Resources(NamedTuple):
    threads: int
    nbytes: int


@dataclass(frozen=True)
class Options:
    """See `Gridder`."""

    epsilon: float = defaults.ARRAY_EPSILON
    threads: int | None = None
    max_memory: float | None = None
    method: str = defaults.METHOD
    w_term: bool = True
    linear: bool = False
    vis_chunks: Sequence[ArrayLike] | None = None
    sky_chunks: Sequence[ArrayLike] | None = None
    anisotropy: float = defaults.ANISOTROPY
    direct_below: int | None = None
    progress: Progress | None = None
    logs_plans: bool = False

    def __post_init__(self) -> None:
        epsilon: Any = self.epsilon
        if not (_is_number(epsilon) and (epsilon == 0 or TIGHTEST_EPSILON * 0.999 <= epsilon <= 0.1001)):
            raise ValueError(f"epsilon must be from 1e-12 to 1e-1, or 0 for the direct sum, not {epsilon!r}")
        if self.threads is not None and not (_is_number(self.threads, numbers.Integral) and self.threads >= 1):
            raise ValueError(f"threads must be a positive integer, not {self.threads!r}")
        if self.max_memory is not None and not (
            _is_number(self.max_memory) and LEAST_MEMORY <= self.max_memory < math.inf
        ):
            raise ValueError(f"max_memory must be a number of bytes, at least {LEAST_MEMORY}, not {self.max_memory!r}")
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}, not {self.method!r}")
        if not (_is_number(self.anisotropy) and 1 <= self.anisotropy < math.inf):
            raise ValueError(f"anisotropy must be a number from 1 up, not {self.anisotropy!r}")
        if self.direct_below is not None and not (_is_number(self.direct_below) and self.direct_below >= 0):
            raise ValueError(f"direct_below must be a number of sample-pixel pairs, not {self.direct_below!r}")
        if self.method == "monolithic" and (self.vis_chunks is not None or self.sky_chunks is not None):
            raise ValueError('method="monolithic" is one block, and takes no vis_chunks or sky_chunks')

    def resources(self) -> Resources:
        """With the machine's defaults filled in."""
        threads = self.threads or machine.default_threads()
        return Resources(threads=int(threads), nbytes=int(self.max_memory or machine.default_memory()))


def checked_partition(name: str, chunks: Sequence[ArrayLike], size: int) -> Iterator[np.ndarray]:
    """Non-empty, sorted index arrays that hold each of range(size) once; one at a time, to spare memory."""
    seen = np.zeros(size, bool)
    for array in (np.asarray(chunk) for chunk in chunks if np.size(chunk)):
        if array.ndim != 1 or array.dtype.kind not in "iu":
            raise ValueError(f"{name} must be a list of one-dimensional arrays of integer indices")
        if not (array[1:] > array[:-1]).all():
            array = np.sort(array)
        if array[0] < 0 or array[-1] >= size:
            raise ValueError(f"{name} holds an index outside 0 to {size - 1}")
        repeated = seen[array]
        repeated[1:] |= array[1:] == array[:-1]
        if repeated.any():
            raise ValueError(f"{name} must hold every index once, but holds {array[repeated.argmax()]} twice")
        seen[array] = True
        yield array.astype(np.int64, copy=False)
    if not seen.all():
        raise ValueError(f"{name} must hold every index once, but lacks {seen.argmin()}")
